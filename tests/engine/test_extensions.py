"""Each optional field changes the plan in the way that a hand calculation says."""

import re
from dataclasses import replace

import pytest
from pytest import approx

from stringer_engine import Layout, Objective, Path, Rejection, Vnf, solve
from stringer_engine.generator import generate
from tests.engine import oracle
from tests.engine.problems import chain, regular, with_servers


@pytest.fixture(params=["heuristic", "mip"])
def plan_for(request):
    def plan_for(problem, current=None, **goal):
        plan = solve(problem, Objective(**goal), method=request.param, time_limit=60, current=current)
        oracle.check(problem, plan, goal.get("max_servers"))
        return plan

    return plan_for


def test_a_slow_link_spreads_a_chain_over_more_servers(plan_for):
    plan = plan_for(with_servers(regular(chain("x", "a", 600), servers=4), link_rate=200))
    assert (plan.servers_used, plan.max_utilization) == (3, approx(0.2))


def test_a_slow_uplink_limits_what_a_rack_takes(plan_for):
    problem = regular(chain("x", "a", 600), racks=2, servers=1)
    switches = tuple(replace(s, link_rate=100) if s.name == "tor0" else s for s in problem.switches)
    plan = plan_for(replace(problem, switches=switches), max_servers=2)
    assert plan.max_utilization == approx(0.5, rel=0.01)


def test_links_count_in_the_peak_on_request(plan_for):
    problem = with_servers(regular(chain("x", "a", 600), servers=4), link_rate=400)
    plan = plan_for(replace(problem, links_in_peak=True))
    assert (plan.servers_used, plan.max_utilization, plan.status) == (3, approx(0.5), "optimal")


def test_a_hop_limit_keeps_a_chain_in_one_rack(plan_for):
    # Across racks, a would get three of the four servers.
    problem = regular(chain("x", "aaab", 200), racks=2)
    assert plan_for(problem, max_servers=4).max_utilization == approx(0.2)
    limited = replace(problem, chains=(chain("x", "aaab", 200, max_hops=12),))
    assert plan_for(limited, max_servers=4).max_utilization == approx(0.3, rel=0.01)


def test_vnfs_share_a_server_that_has_the_slots(plan_for):
    plan = plan_for(with_servers(regular(chain("x", "abc", 200)), slots=3))
    assert (plan.servers_used, plan.max_utilization) == (1, approx(0.6))


def test_an_unsplittable_chain_takes_one_path(plan_for):
    problem = regular(chain("x", "a", 600, splittable=False), chain("y", "a", 200))
    assert plan_for(problem, max_servers=2).max_utilization == approx(0.6)


@pytest.mark.parametrize("region", ["rack", "pod"])
def test_chains_kept_apart_get_instances_of_their_own(plan_for, region):
    apart = chain("y", "a", 100, apart_from=("x",), apart_by=region)
    plan = plan_for(regular(chain("x", "a", 100), apart, pods=2, racks=2))
    assert (plan.servers_used, plan.rejected) == (2, {})


def test_new_chains_fit_around_fixed_ones(plan_for):
    fixed = chain("old", "a", 600, fixed_paths=(Path(("s2",), 1.0),))
    plan = plan_for(regular(fixed, chain("new", "a", 300), servers=3), max_servers=3)
    assert (plan.max_utilization, plan.utilization["s2"]) == approx((0.6, 0.6))


def test_running_instances_stay_where_that_costs_nothing(plan_for):
    placement = {"s5": ("a",), "s6": ("b",)}
    current = Layout(placement, {"x": (Path(("s5", "s6"), 1.0),)})
    plan = plan_for(regular(chain("x", "ab", 600), chain("y", "a", 600), pods=2, servers=4), current)
    assert plan.servers_used == 3
    assert placement.items() <= plan.layout.placement.items()


def test_fewest_changes_prefers_running_instances_to_fewer_servers(plan_for):
    problem = replace(
        regular(chain("x", "a", 1000), servers=3), vnfs=(Vnf("a", {"slow": 1000, "fast": 2000}),)
    )
    fast, *slow = problem.servers
    problem = replace(
        problem,
        servers=(replace(fast, type="fast"), *(replace(s, type="slow", running=("a",)) for s in slow)),
    )
    assert list(plan_for(problem).layout.placement) == ["s0"]
    assert list(plan_for(replace(problem, fewest_changes=True)).layout.placement) == ["s1", "s2"]


def test_a_latency_limit_adds_instances(plan_for):
    # On n servers it takes 1 / (1000 - 600 / n) seconds: 2.5, 1.43 and 1.25 ms.
    plan = plan_for(regular(chain("x", "a", 600, max_latency=0.0013), servers=6))
    assert (plan.servers_used, plan.rejected) == (3, {})


def test_a_latency_limit_out_of_reach_is_refused_with_what_can_be_reached(plan_for):
    reason = plan_for(regular(chain("x", "a", 600, max_latency=0.0012))).rejected["x"].reason
    reached = re.fullmatch(r"its max_latency of 1.2 ms cannot be met; the best found is (.*) ms", reason)
    assert float(reached[1]) == approx(1e3 / 700, rel=0.05)


def test_a_chain_that_would_break_anothers_limit_is_refused(plan_for):
    problem = regular(chain("x", "a", 100, max_latency=0.0015, priority=1), chain("y", "a", 500), servers=1)
    assert plan_for(problem).rejected == {"y": Rejection("it would take x above its max_latency", "rate")}


@pytest.mark.parametrize(
    "restrict",
    [
        pytest.param(lambda p: with_servers(p, link_rate=700), id="links"),
        pytest.param(
            lambda p: replace(with_servers(p, link_rate=1000), links_in_peak=True), id="links in peak"
        ),
        pytest.param(
            lambda p: replace(p, chains=tuple(replace(c, max_hops=2 * len(c.vnfs) + 4) for c in p.chains)),
            id="every chain within one rack",
        ),
    ],
)
def test_a_large_restricted_problem_stays_near_its_bound(restrict):
    problem = restrict(generate(1280))
    plan = solve(problem, Objective(max_servers=1280), method="heuristic", time_limit=60)
    oracle.check(problem, plan)
    assert not plan.rejected
    assert plan.max_utilization <= plan.lower_bound * 1.02


def test_idle_chains_alone_are_planned_beside_running_instances(plan_for):
    plan = plan_for(with_servers(regular(chain("x", "a", 0)), running=("b",)))
    assert (list(plan.chains), plan.max_utilization) == (["x"], 0)
