"""Seeded irregular problems, held to brute force and to the independent validator."""

import math

import pytest
from pytest import approx

from stringer_engine import Objective, solve
from stringer_engine.bounds.peak import PeakBound
from stringer_engine.model.tree import Tree
from stringer_engine.planning.methods import METHODS
from tests.engine import brute_force, oracle
from tests.engine.problems import EXTENSIONS, irregular, some_extensions

EACH_ALONE = [(), *((extension,) for extension in EXTENSIONS)]


def cases(seeds, mixes, *more):
    chosen = [(seed, extensions) for extensions in EACH_ALONE for seed in range(seeds)]
    chosen += [(seed, some_extensions(seed, *more)) for seed in range(mixes)]
    return [pytest.param(*case, id="-".join([str(case[0]), *case[1]])) for case in chosen]


@pytest.mark.parametrize(("seed", "extensions"), cases(4, 16))
def test_both_mips_prove_the_brute_force_optimum(seed, extensions):
    problem, budget = irregular(seed, extensions, chains=2 + seed % 2), 4 - seed // 2 % 2
    optimum = brute_force.lowest_peak(problem, budget)
    for method in ("mip", "paper-mip"):
        plan = solve(problem, Objective(max_servers=budget), method=method, time_limit=120)
        oracle.check(problem, plan, budget)
        assert bool(plan.rejected) == math.isinf(optimum)
        if not plan.rejected:
            assert plan.lower_bound <= optimum * oracle.SLACK
        # The paper's model can limit only a chain's mean path length, so it may miss that optimum.
        if not plan.rejected and (method == "mip" or "max_hops" not in extensions):
            assert (plan.max_utilization, plan.status) == (approx(optimum, rel=2e-4), "optimal")


@pytest.mark.parametrize(("seed", "extensions"), cases(6, 20))
def test_no_bound_exceeds_the_brute_force_optimum(seed, extensions):
    problem = irregular(100 + seed, extensions, load=0.25)
    bound = PeakBound(Tree(problem), problem.chains)
    for budget in range(1, 5):
        assert bound.at(budget) <= brute_force.lowest_peak(problem, budget) * oracle.SLACK


@pytest.mark.parametrize("seed", range(5))
def test_the_weighted_and_the_target_objective_match_brute_force(seed):
    problem = irregular(200 + seed, load=0.2)
    peaks = {budget: brute_force.lowest_peak(problem, budget) for budget in range(1, 5)}
    target = min(peaks[4] * 1.4, 1)
    for method in ("mip", "paper-mip"):
        plan = solve(problem, Objective(beta=0.3), method=method, time_limit=120)
        weighted = min(0.7 * peak + 0.3 * budget / 4 for budget, peak in peaks.items())
        assert 0.7 * plan.max_utilization + 0.3 * plan.servers_used / 4 == approx(weighted, rel=2e-4)
        plan = solve(problem, Objective(target_utilization=target), method=method, time_limit=120)
        assert plan.servers_used == min(budget for budget, peak in peaks.items() if peak <= target)


@pytest.mark.parametrize(("seed", "extensions"), cases(1, 10, "max_latency", "strict"))
def test_every_plan_of_every_method_is_valid(seed, extensions):
    variety = seed + len("".join(extensions))
    problem = irregular(
        seed, extensions, servers=7 + variety % 6, chains=4 + variety % 3, load=0.2 + variety % 4 / 8
    )
    objective = [Objective(), Objective(beta=0.4), Objective(max_servers=6)][variety % 3]
    for method in METHODS:
        oracle.check(problem, solve(problem, objective, method=method, time_limit=0.3), objective.max_servers)
