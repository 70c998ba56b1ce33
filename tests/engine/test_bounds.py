"""A bound is a proof: no plan may be below it."""

from itertools import product

import pytest
from pytest import approx

from stringer_engine import Objective, solve
from stringer_engine.bounds.peak import PeakBound
from stringer_engine.model.tree import Tree
from tests.engine.problems import chain, regular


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
