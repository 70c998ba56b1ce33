"""A bound is a proof: no plan may be below it."""

import math
from dataclasses import replace
from itertools import product

import pytest
from pytest import approx

from stringer_engine import Layout, Objective, Path, Problem, Server, Switch, Vnf, evaluate, solve
from stringer_engine.bounds.peak import PeakBound
from stringer_engine.model.tree import Tree
from stringer_engine.planning.evaluation import FalseBoundWarning
from tests.engine import brute_force
from tests.engine.problems import chain, regular, with_servers
from tests.engine.random_cases import draw_case
from tests.engine.test_methods import solved_without_a_start


def test_lightly_used_vnfs_leave_the_other_servers_to_the_busy_one():
    problem = regular(chain("busy", "a", 1500), chain("light", "bc", 5), servers=5)
    plan = solve(problem, Objective(max_servers=5), method="heuristic")
    assert (plan.max_utilization, plan.lower_bound, plan.servers_used) == (approx(0.5), approx(0.5), 5)


@pytest.mark.parametrize("rates", [(900, 1, 1), (2000, 700, 0.01), (5, 3000, 40), (300, 300, 300)], ids=str)
def test_the_bound_on_equal_servers_is_that_of_the_best_division(rates):
    problem = regular(*(chain(vnf, vnf, rate) for vnf, rate in zip("abc", rates, strict=True)), servers=9)
    bound = PeakBound(Tree(problem), problem.chains)
    for budget in range(3, 10):
        divisions = (counts for counts in product(range(1, 8), repeat=3) if sum(counts) <= budget)
        best = min(
            max(rate / 1000 / n for rate, n in zip(rates, counts, strict=True)) for counts in divisions
        )
        assert bound.at(budget) == approx(best)


def bounds(problem, *budgets):
    return [PeakBound(Tree(problem), problem.chains).at(budget) for budget in budgets]


def test_there_is_no_plan_without_a_slot_for_each_vnf():
    problem = with_servers(regular(chain("x", "abc", 100)), slots=2)
    assert bounds(problem, 0, 1, 2) == approx([math.inf, math.inf, 0.15])


def test_an_idle_chain_needs_its_instances_too():
    assert bounds(regular(chain("x", "a", 100), chain("idle", "b", 0)), 1) == [math.inf]
    assert bounds(regular(chain("idle", "b", 0)), 0, 1) == [math.inf, 0]


def test_slots_count_only_for_the_vnfs_that_their_server_can_run():
    servers = (Server("s0", "w", "rare", slots=2), *(Server(f"s{n}", "w", "usual", slots=4) for n in (1, 2)))
    vnfs = (*(Vnf(name, {"rare": 1000}) for name in "abc"), Vnf("d", 1000))
    problem = Problem((Switch("w", 1e6),), servers, vnfs, (chain("x", "abcd", 1),))
    assert bounds(problem, 3) == [math.inf]
    assert bounds(replace(problem, chains=(chain("x", "abd", 1),)), 1, 2) == approx([math.inf, 0.002])


def test_a_rate_near_the_smallest_float_does_not_overflow():
    problem = regular(chain("x", "a", 500), chain("faded", "b", 1e-310))
    assert 0.25 <= bounds(problem, 2)[0] <= 0.5


def test_the_load_on_fixed_paths_is_a_bound():
    paths = (Path(("s0",), 0.75), Path(("s1",), 0.25))
    problem = regular(chain("x", "a", 800, fixed_paths=paths), servers=8)
    assert bounds(problem, 1, 2, 8) == approx([math.inf, 0.6, 0.6])
    assert bounds(regular(*problem.chains, racks=4, switch_rate=2000), 8) == approx([0.8])


@pytest.mark.parametrize(
    "request_",
    [
        chain("x", "ab", 1, fixed_paths=(Path(("s0", "s0"), 1.0),)),
        chain("x", "a", 1, fixed_paths=(Path(("gone",), 1.0),)),
        chain("x", "a", 1, fixed_paths=(Path(("s0",), 1.0),), max_hops=5),
    ],
    ids=["slots", "no such server", "hops"],
)
def test_there_is_no_plan_with_fixed_paths_that_break_a_rule(request_):
    assert bounds(regular(request_), 2) == [math.inf]


def test_the_mip_is_feasible_when_its_optimum_is_just_inside_the_range_of_peaks():
    problem = draw_case(3587).problem
    optimum = brute_force.lowest_peak(problem, len(problem.servers))
    for peaks in ((optimum / (1 + 1e-6), 1 + 1e-6), (0.01, optimum * (1 + 1e-6))):
        assert solved_without_a_start(problem, len(problem.servers), peaks) == approx(
            (optimum, optimum), rel=2e-4
        )


def test_the_mip_gives_an_idle_chain_a_path():
    problem = regular(chain("x", "a", 600), chain("idle", "b", 0), racks=4, servers=1)
    assert solved_without_a_start(problem, 4) == approx((0.2, 0.2), rel=2e-4)


def test_the_mip_has_no_solution_if_the_hop_limit_is_below_the_visits_alone():
    problem = Problem((Switch("w", 1e6),), (Server("s", "w"),), (Vnf("a", 1000),), ())
    assert (
        solved_without_a_start(replace(problem, chains=(chain("x", "aa", 100, max_hops=3),)), 1)[1]
        == math.inf
    )


HALVES = Layout({"s0": ("a",), "s1": ("a",)}, {"x": (Path(("s0",), 0.5), Path(("s1",), 0.5))})


def test_a_bound_above_a_valid_plan_is_reported_and_not_believed(monkeypatch):
    monkeypatch.setattr(PeakBound, "at", lambda *_: 0.4001)
    problem = regular(chain("x", "a", 800))
    with pytest.warns(FalseBoundWarning, match=r"0\.4001 is above this plan's peak of 0\.4,"):
        plan = evaluate(problem, HALVES)
    assert (plan.lower_bound, plan.status) == (0, "feasible")
    with pytest.raises(FalseBoundWarning):
        evaluate(problem, HALVES)


def test_a_bound_that_is_above_a_plan_by_rounding_proves_it_optimal(monkeypatch):
    monkeypatch.setattr(PeakBound, "at", lambda *_: 0.4 + 1e-9)
    plan = evaluate(regular(chain("x", "a", 800)), HALVES)
    assert (plan.lower_bound, plan.status) == (plan.max_utilization, "optimal")


def test_a_layout_that_breaks_a_rule_may_be_below_the_bound():
    plan = evaluate(regular(chain("x", "a", 800, splittable=False)), HALVES)
    assert (plan.max_utilization, plan.lower_bound, plan.status) == (approx(0.4), 0, "infeasible")
