"""The three objectives and partial deployment, on problems small enough to work out by hand."""

import re
from dataclasses import replace

import pytest
from pytest import approx

from stringer_engine import Objective, Path, Server, Vnf, solve
from tests.engine import oracle
from tests.engine.problems import chain, regular, with_servers

ours = pytest.mark.parametrize("method", ["auto", "heuristic", "mip", "hierarchical"])
exact_too = pytest.mark.parametrize("method", ["heuristic", "mip", "paper-mip"])


def checked(problem, method, **goal):
    plan = solve(problem, Objective(**goal), method=method, time_limit=60)
    oracle.check(problem, plan, goal.get("max_servers"))
    return plan


# VNF a has 1,800 visits a second and b has 600.
TWO_CHAINS = regular(chain("x", "ab", 600), chain("y", "aa", 600), pods=2, servers=4)


@ours
@pytest.mark.parametrize(
    ("goal", "servers", "peak"),
    [
        ({}, 4, 0.6),
        ({"target_utilization": 0.9}, 3, 0.9),
        ({"target_utilization": 0.5}, 6, 0.45),
        pytest.param({"target_utilization": 0.1}, 8, 0.3, id="out of reach"),
        ({"max_servers": 7}, 7, 0.36),
        ({"max_servers": 100}, 8, 0.3),
        ({"beta": 0}, 8, 0.3),
        ({"beta": 0.5}, 4, 0.6),
        ({"beta": 1}, 3, 0.9),
    ],
    ids=str,
)
def test_each_objective_finds_its_optimum(method, goal, servers, peak):
    plan = checked(TWO_CHAINS, method, **goal)
    assert (plan.servers_used, plan.max_utilization, plan.status) == (servers, approx(peak), "optimal")


@ours
def test_each_vnf_gets_the_type_of_server_that_speeds_it_most(method):
    problem = replace(
        regular(chain("x", "ab", 600)),
        servers=(Server("small", "tor0", "small"), Server("large", "tor0", "large")),
        vnfs=(Vnf("a", {"small": 1000, "large": 3000}), Vnf("b", {"small": 700, "large": 1200})),
    )
    assert checked(problem, method).layout.placement == {"small": ("a",), "large": ("b",)}


@ours
def test_a_tie_on_the_peak_goes_to_the_lower_latency(method):
    problem = regular(chain("x", "a", 400), servers=4)
    problem = replace(problem, switches=(replace(problem.switches[0], rate=1000), *problem.switches[1:]))
    plan = checked(problem, method, max_servers=4)
    assert plan.max_utilization == approx(0.8)
    assert [plan.utilization[f"s{n}"] for n in range(4)] == approx([0.1] * 4, rel=1e-3)


@exact_too
def test_the_higher_priority_is_deployed_first(method):
    problem = regular(
        chain("low1", "a", 400), chain("low2", "a", 400), chain("high", "a", 900, priority=1), servers=1
    )
    assert list(checked(problem, method).chains) == ["high"]


@exact_too
def test_among_equal_priorities_as_many_as_possible_are_deployed(method):
    problem = regular(chain("big", "a", 900), chain("x", "a", 400), chain("y", "a", 400), servers=1)
    assert list(checked(problem, method).rejected) == ["big"]


@pytest.mark.parametrize("method", ["heuristic", "mip", "round-robin", "random", "paper-mip"])
def test_a_chain_that_never_fits_blocks_lower_ones_only_under_the_papers_rule(method):
    problem = regular(chain("huge", "a", 5000, priority=1), chain("small", "a", 10))
    assert list(checked(problem, method).chains) == ["small"]
    assert (
        "strict_priority: huge"
        in checked(replace(problem, strict_priority=True), method).rejected["small"].reason
    )


@pytest.mark.parametrize(
    ("problem", "reason", "field"),
    [
        (
            regular(chain("x", "a", 2500)),
            "no server capacity for a: it needs 2,500 packets/s and 2,000 are left",
            "rate",
        ),
        (regular(chain("x", "abc", 10)), "too few servers are left for a, b, c", "rate"),
        (regular(chain("x", "a", 600), switch_rate=100), "switch core is full", "rate"),
        (regular(chain("x", "a", 600), switch_rate=1000), "switch tor0 is full", "rate"),
        (with_servers(regular(chain("x", "a", 600)), link_rate=100), "the link above s. is full", "rate"),
        (replace(regular(chain("x", "a", 1)), vnfs=(Vnf("a", {"gpu": 5}),)), "no server can run a", "vnfs"),
        (replace(regular(chain("x", "a", 1)), servers=()), "no server can run a", "vnfs"),
        (regular(chain("x", "a", 1500, splittable=False)), "not splittable", "splittable"),
        (regular(chain("x", "a", 10, max_hops=4)), "max_hops of 4", "max_hops"),
        (
            regular(chain("y", "a", 1, priority=1), chain("x", "a", 1, apart_from=("y",))),
            "apart from y",
            "apart_from",
        ),
        (
            regular(chain("x", "a", 1500, fixed_paths=(Path(("s0",), 1.0),))),
            "its fixed paths has no room",
            "fixed_paths",
        ),
        (regular(chain("x", "a", 10, max_latency=1e-5)), "max_latency of 0.01 ms", "max_latency"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("method", ["heuristic", "mip"])
def test_a_rejection_says_what_ran_out(problem, reason, field, method):
    why = checked(problem, method).rejected["x"]
    assert re.search(reason, why.reason)
    assert why.field == field


@ours
def test_no_chains_need_no_servers(method):
    plan = checked(regular(), method)
    assert (plan.servers_used, plan.max_utilization, plan.latency) == (0, 0, 0)
