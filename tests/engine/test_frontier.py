"""The menu of plans, by each of the three sweeps."""

from itertools import pairwise

import pytest
from pytest import approx

from stringer_engine import frontier
from stringer_engine.generator import generate
from stringer_engine.planning.sweeps import SWEEPS
from tests.engine import brute_force, oracle
from tests.engine.problems import chain, irregular, regular

# VNF a has 1,800 visits a second and b has 600, so a fifth server helps neither enough.
PROBLEM = regular(chain("x", "ab", 600), chain("y", "aa", 600), pods=4, servers=2)


def points(plans):
    return {plan.servers_used: plan.max_utilization for plan in plans}


@pytest.mark.parametrize("method", ["auto", "heuristic", "mip"])
def test_the_budget_sweep_misses_no_point(method):
    assert points(frontier(PROBLEM, method=method)) == approx({3: 0.9, 4: 0.6, 6: 0.45, 7: 0.36, 8: 0.3})


def test_the_weight_sweep_finds_the_convex_hull():
    assert points(frontier(PROBLEM, by="weight")) == approx({3: 0.9, 4: 0.6, 7: 0.36, 8: 0.3})


def test_the_subnetwork_sweep_leaves_out_pod_after_pod():
    assert points(frontier(PROBLEM, by="subnetwork", method="heuristic")) == approx({4: 0.6, 6: 0.45, 8: 0.3})


@pytest.mark.parametrize("seed", range(3))
def test_the_frontier_matches_brute_force(seed):
    problem = irregular(300 + seed, load=0.2)
    menu = points(frontier(problem, time_limit=120))
    for budget in range(1, 5):
        lowest = min((peak for servers, peak in menu.items() if servers <= budget), default=float("inf"))
        assert lowest == approx(brute_force.lowest_peak(problem, budget), rel=2e-4)


@pytest.mark.parametrize("by", SWEEPS)
@pytest.mark.parametrize("method", ["auto", "hierarchical", "round-robin", "random", "paper-mip"])
def test_every_point_is_valid_and_none_is_dominated(method, by):
    problem = generate(16, "mixed")
    plans = frontier(problem, method=method, by=by, time_limit=0.5)
    for plan in plans:
        oracle.check(problem, plan)
    for fewer, more in pairwise(plans):
        assert fewer.servers_used < more.servers_used
        assert fewer.max_utilization > more.max_utilization


def test_every_point_rejects_the_same_chains():
    plans = frontier(regular(chain("x", "a", 900), chain("huge", "b", 9000), servers=3))
    assert points(plans) == approx({1: 0.9, 2: 0.45, 3: 0.3})
    assert [list(plan.rejected) for plan in plans] == [["huge"]] * 3
