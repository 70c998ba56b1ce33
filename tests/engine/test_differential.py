"""The methods, the bounds and brute force, held to each other on widely drawn problems.

`STRINGER_SEEDS=0:20000 pytest tests/engine/test_differential.py` runs that range of seeds instead.
"""

import os
import random
from dataclasses import replace

import numpy as np
import pytest

from stringer_engine import solve
from stringer_engine.bounds.allocation import Allocator
from stringer_engine.bounds.peak import PeakBound
from stringer_engine.model.tree import Tree
from stringer_engine.planning.evaluation import FalseBoundWarning
from tests.engine import brute_force, oracle
from tests.engine.random_cases import FEATURES, SIZES, draw_case

USUAL_SEEDS = range(300)
SEEDS = range(*map(int, chosen.split(":"))) if (chosen := os.getenv("STRINGER_SEEDS")) else USUAL_SEEDS[:100]

NO_TIME_FOR_A_SOLVER = 0.01
TIME_FOR_A_SOLVER = 0.25
BASELINES = ("round-robin", "random", "paper-mip")


class FalseBound(AssertionError):
    pass


def plans_for(case, seed):
    """By method. Every case gets `auto` and `round-robin`, and some get others too."""
    draw = random.Random(f"methods {seed}")
    limits = {"auto": NO_TIME_FOR_A_SOLVER, "round-robin": NO_TIME_FOR_A_SOLVER}
    if draw.random() < 0.2:
        limits[draw.choice(["heuristic", "random"])] = NO_TIME_FOR_A_SOLVER
    if case.size in ("tiny", "small") and draw.random() < 0.12:
        limits[draw.choice(["auto", "mip", "mip", "hierarchical", "paper-mip"])] = TIME_FOR_A_SOLVER
    return {
        method: solve(case.problem, case.objective, method=method, time_limit=limit, seed=seed)
        for method, limit in limits.items()
        if not (case.problem.endpoints and method in BASELINES)
    }


def require(bound, peak, claim):
    if not bound <= peak * oracle.SLACK:
        raise FalseBound(f"{claim} is {bound}, but {peak} can be had")


def check_bounds(case, plans):
    """A bound for some chains and a budget is above no plan for those chains within that budget."""
    tree, servers = Tree(case.problem), len(case.problem.servers)
    # Also for all the chains: a bound above 1 is what justifies rejecting some.
    everything = frozenset(chain.name for chain in case.problem.chains)
    for names in {everything, *(frozenset(plan.chains) for plan in plans.values())}:
        chains = tuple(chain for chain in case.problem.chains if chain.name in names)
        alike = {method: plan for method, plan in plans.items() if set(plan.chains) == names}
        reached = [(plan.servers_used, plan.max_utilization) for plan in alike.values()]
        if case.size == "tiny" and not any(chain.max_latency for chain in chains):
            part = replace(case.problem, chains=chains)
            reached += [(budget, brute_force.lowest_peak(part, budget)) for budget in range(1, servers + 1)]

        bound = PeakBound(tree, chains)
        budgets = {
            budget for used, _ in reached for budget in (used, used + 1, (used + servers) // 2, servers)
        }
        claims = [(f"PeakBound at {budget}", budget, bound.at(budget)) for budget in budgets]
        for method, plan in alike.items():
            budget = plan.servers_used if case.objective.max_servers is None else case.objective.max_servers
            claims.append((f"the lower_bound of {method}", budget, plan.lower_bound))
        for claim, budget, value in claims:
            require(value, min((peak for used, peak in reached if used <= budget), default=np.inf), claim)


def deployed_by_priority(problem, plan):
    priorities = sorted({chain.priority for chain in problem.chains}, reverse=True)
    return [sum(c.name in plan.chains for c in problem.chains if c.priority == p) for p in priorities]


@pytest.mark.parametrize("seed", SEEDS)
def test_plans_are_valid_bounds_are_true_and_auto_deploys_no_less_than_round_robin(seed):
    case = draw_case(seed)
    plans = plans_for(case, seed)
    for plan in plans.values():
        oracle.check(case.problem, plan, case.objective.max_servers)
    check_bounds(case, plans)
    counts = {method: deployed_by_priority(case.problem, plan) for method, plan in plans.items()}
    assert all(counts[method] == max(counts.values()) for method in plans if plans[method].rejections_proven)
    least = counts.get("round-robin", [])
    if counts["auto"] < least:
        # It has had next to no time. Given some, the heuristic or else the solver must do as well.
        limits = (("heuristic", 600), ("auto", 20))
        unhurried = (
            solve(case.problem, case.objective, method=m, time_limit=t, seed=seed) for m, t in limits
        )
        assert any(deployed_by_priority(case.problem, plan) >= least for plan in unhurried)


def test_a_bound_that_starves_lightly_used_vnfs_is_caught(monkeypatch):
    def from_shares_of_the_whole_budget(self, budget):
        """The formula that was once released."""
        fastest = self._yield.max(axis=1)
        counts = np.floor(budget / fastest / (1 / fastest).sum() * (1 - 1e-9))
        for _ in range(budget - int(counts.sum())):
            counts[np.argmin(counts * fastest)] += 1
        return float((counts * fastest).min())

    monkeypatch.setattr(Allocator, "_headroom_on_fastest", from_shares_of_the_whole_budget)
    with pytest.raises((FalseBound, FalseBoundWarning)):
        for seed in USUAL_SEEDS:
            case = draw_case(seed)
            check_bounds(case, plans_for(case, seed))


def test_the_usual_seeds_draw_every_size_feature_and_objective():
    cases = [draw_case(seed) for seed in USUAL_SEEDS]
    assert {case.size for case in cases} == set(SIZES)
    assert {feature for case in cases for feature in case.features} == set(FEATURES)
    goals = {name for case in cases for name, goal in vars(case.objective).items() if goal is not None}
    assert goals == {"max_servers", "beta", "target_utilization"}
    assert max(len(case.problem.vnfs) for case in cases) >= 45
    assert max(len({server.type for server in case.problem.servers}) for case in cases) == 6
    rates = [[chain.rate for chain in case.problem.chains if chain.rate] for case in cases]
    assert max(max(own) / min(own) for own in rates) > 5e5
