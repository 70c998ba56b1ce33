"""The first plan is whole and decent, and every later stage only improves it."""

from dataclasses import replace
from itertools import pairwise

import pytest
from engine_benchmark.workloads import OPERATORS, workload

from stringer_engine import Objective, Vnf, evaluate, plan_to_json, replan, solve
from stringer_engine.generator import plant
from stringer_engine.planning import methods
from stringer_engine.search.task import Task
from tests.engine import oracle
from tests.engine.problems import chain, regular

NO_HURRY = 600


@pytest.mark.parametrize("servers", [256, 1024])
def test_with_no_time_at_all_an_isp_with_thin_uplinks_gets_every_chain_near_the_bound(servers):
    problem = workload("isp", servers, load=0.55)
    plan = solve(problem, time_limit=0)
    oracle.check(problem, plan)
    assert not plan.rejected
    assert plan.servers_used <= 1.05 * plan.servers_lower_bound < servers
    assert plan.max_utilization <= 0.77


@pytest.mark.parametrize("kind", OPERATORS)
def test_with_no_time_at_all_few_of_any_operators_chains_are_rejected(kind):
    problem = workload(kind, 256)
    plan = solve(problem, time_limit=0)
    oracle.check(problem, plan)
    assert len(plan.rejected) <= 0.05 * len(problem.chains)


@pytest.mark.slow
def test_an_isp_meets_its_target_on_few_more_servers_than_any_plan_needs():
    plan = solve(workload("isp", 256, load=0.55), method="heuristic", time_limit=NO_HURRY)
    assert plan.max_utilization <= 0.7 * oracle.SLACK
    assert plan.servers_lower_bound <= plan.servers_used <= 1.04 * plan.servers_lower_bound


@pytest.mark.parametrize("method", ["auto", "mip"])
def test_a_method_with_a_solver_goes_through_the_heuristics_own_plans_first(method):
    class Enough(Exception):
        pass

    def hear(message):
        heard.append(message)
        if len(heard) == len(expected):
            raise Enough

    problem, expected, heard = workload("tenants", 16, load=0.5), [], []
    solve(problem, method="heuristic", time_limit=NO_HURRY, progress=expected.append)
    with pytest.raises(Enough):
        solve(problem, method=method, time_limit=NO_HURRY, progress=hear)
    assert len(expected) > 1
    assert heard == expected


def test_a_stage_that_offers_a_worse_plan_is_ignored():
    problem = regular(chain("x", "a", 600), chain("y", "a", 600), servers=4)
    task = Task.start(problem, Objective(max_servers=4), None, NO_HURRY)
    good = methods.run(methods.HEURISTIC, task, task.nothing())
    crowded = solve(problem, Objective(max_servers=2)).layout.paths
    for routing in (crowded, {"x": crowded["x"]}):
        step = methods.Step(lambda task, _, routing=routing: task.candidate(routing))
        assert methods.run([step], task, good) is good
        assert methods.run([step], task, task.nothing()).routing == routing


def test_with_fewer_servers_than_vnfs_the_vnf_that_the_fewest_chains_need_is_left_out():
    # Five VNFs and four servers. Without `e`, all chains fit but the one that needs it.
    chains = [chain(f"c{n}", vnfs, 60 + 10 * n) for n, vnfs in enumerate(["ab", "abc", "abd", "acd", "bcd"])]
    problem = replace(
        regular(servers=6),
        vnfs=tuple(Vnf(name, 1000) for name in "abcde"),
        chains=(*chains, chain("odd", "ae", 400)),
    )
    assert list(solve(problem, Objective(max_servers=4), method="heuristic").rejected) == ["odd"]


@pytest.mark.parametrize("kind", ["tiers+links", "tiers+priority", "slots+links"])
def test_pairs_of_tight_limits_are_deployed_whole_near_the_known_peak(kind):
    problem, layout = plant(128, kind)
    known = evaluate(problem, layout)
    task = Task.start(problem, Objective(max_servers=known.servers_used), None, NO_HURRY)
    found = methods.run(methods.HEURISTIC[:2], task, task.nothing())
    assert known.chains.keys() <= found.routing.keys()
    assert known.rejected or found.peak <= 1.15 * known.max_utilization


@pytest.mark.parametrize("method", ["auto", "heuristic", "round-robin"])
def test_a_plan_under_a_target_says_how_many_servers_any_plan_needs(method):
    # At 70%, a's 1,800 visits a second take three servers, and b's 600 take one.
    problem = regular(chain("x", "ab", 600), chain("y", "aa", 600), servers=8)
    plan = solve(problem, method=method)
    assert plan.servers_lower_bound == plan_to_json(plan)["servers_lower_bound"] == 4
    assert replan(problem, plan.layout).servers_lower_bound == 4
    assert solve(problem, Objective(max_servers=8), method=method).servers_lower_bound is None


def test_a_higher_target_never_needs_more_servers():
    problem = workload("cloud", 32, load=0.4)
    plans = [solve(problem, Objective(target_utilization=u), time_limit=0) for u in (0.5, 0.7, 0.9)]
    assert all(low.servers_lower_bound > high.servers_lower_bound for low, high in pairwise(plans))
