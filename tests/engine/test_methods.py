"""What sets each method apart."""

import math
import os
import time
from dataclasses import replace

import highspy
import pytest
from pytest import approx

from stringer_engine import Objective, solve
from stringer_engine.generator import KINDS, generate
from stringer_engine.mip.compact import CompactModel
from stringer_engine.mip.runs import run_model
from stringer_engine.search.child import stream
from stringer_engine.search.task import Task
from tests.engine import brute_force, oracle
from tests.engine.problems import chain, irregular, regular

EVERY_SERVER = Objective(max_servers=10**6)


def start_by_round_robin(problem):
    task = Task.start(problem, EVERY_SERVER, None, 120)
    return task, task.candidate(solve(problem, EVERY_SERVER, method="round-robin").layout.paths)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("servers", [32, 128, 512, 2048])
def test_the_heuristic_deploys_everything_near_the_bound_on_few_paths(kind, servers):
    problem = generate(servers, kind)
    plan = solve(problem, EVERY_SERVER, method="heuristic", time_limit=120)
    oracle.check(problem, plan)
    assert not plan.rejected
    assert plan.max_utilization <= plan.lower_bound * (1.08 if kind == "switches" else 1.01)
    assert sum(len(result.paths) for result in plan.chains.values()) <= len(problem.chains) + 2 * servers


@pytest.mark.parametrize(("method", "servers"), [("heuristic", 16), ("heuristic", 256), ("random", 64)])
def test_the_same_seed_gives_the_same_plan(method, servers):
    problem = generate(servers, "switches", seed=3)
    first, second = (solve(problem, EVERY_SERVER, method=method, seed=5, time_limit=120) for _ in range(2))
    assert first.layout == second.layout


def test_random_placement_follows_its_seed_and_never_splits():
    plans = [solve(generate(32), method="random", seed=seed) for seed in (0, 1)]
    assert plans[0].layout != plans[1].layout
    assert {len(paths) for plan in plans for paths in plan.layout.paths.values()} == {1}


def test_round_robin_takes_the_racks_in_turn_and_shares_instances():
    problem = regular(*(chain(f"c{n}", "a", 100) for n in range(4)), racks=3)
    paths = solve(problem, method="round-robin").layout.paths
    assert [paths[f"c{n}"][0].servers for n in range(4)] == [("s0",), ("s2",), ("s4",), ("s0",)]


def test_round_robin_splits_at_its_limit_and_raises_it_when_all_servers_are_full():
    plan = solve(regular(chain("x", "a", 1000)), method="round-robin")
    assert [path.share for path in plan.chains["x"].paths] == approx([0.7, 0.3])
    plan = solve(regular(chain("x", "a", 1700)), method="round-robin")
    assert 0.85 <= plan.max_utilization <= 0.85 * 1.02


def solved_without_a_start(problem, budget, peaks=(0.01, 1.0)):
    """The model's own peak and bound, with no help from the heuristic; infinite if it has no solution."""
    task = Task.start(problem, EVERY_SERVER, None, 120)

    def build():
        model = CompactModel(task, budget, peaks)
        model.aim_at([(model.headroom, -1)])
        return model

    run = run_model(task, build, None, "")
    if run.bound == math.inf:
        return math.inf, math.inf
    return task.candidate(run.routings[-1]).peak, -1 / run.bound


@pytest.mark.parametrize("seed", range(3))
def test_chains_that_share_a_flow_have_the_optimum_of_separate_ones(seed):
    problem = generate(8, "switches", seed, chains=16)
    # Different limits keep the chains apart in the model, and these are too high to bind.
    apart = tuple(replace(c, max_hops=1000 + n) for n, c in enumerate(problem.chains))
    optimum = solved_without_a_start(replace(problem, chains=apart), 8)[0]
    assert solved_without_a_start(problem, 8) == approx((optimum, optimum), rel=2e-4)


def test_a_tiny_chain_is_not_lost_beside_a_large_one():
    problem = regular(chain("large", "ab", 900), chain("small", "ba", 1e-7), chain("other", "aab", 1e-7))
    assert solved_without_a_start(problem, 2) == approx((0.9, 0.9), rel=2e-4)


def test_the_start_reaches_the_solver():
    task, start = start_by_round_robin(generate(16))

    def build():
        model = CompactModel(task, 16, (0.1, 1.0))
        model.aim_at([(model.headroom, -1)])
        return model

    first, *_, last = run_model(task, build, start.routing, "test").routings
    assert (task.figures(first).running.sum(axis=1) == start.figures.running.sum(axis=1)).all()
    assert task.figures(last).peak < task.figures(first).peak <= start.peak * oracle.SLACK


@pytest.mark.parametrize("method", ["auto", "mip", "hierarchical"])
def test_with_no_time_at_all_there_is_still_a_plan(method):
    problem = generate(32, "switches")
    plan = solve(problem, EVERY_SERVER, method=method, time_limit=0)
    oracle.check(problem, plan)
    assert not plan.rejected


def test_a_solver_that_ignores_its_deadline_is_ended():
    def job(send):
        send(os.getpid())
        time.sleep(3600)

    (child,) = filter(None, stream(job, time.monotonic() + 2))
    with pytest.raises(ProcessLookupError):
        os.kill(child, 0)


def test_a_solver_that_dies_leaves_what_it_had_found():
    def job(send):
        send("a solution")
        os._exit(1)

    assert list(filter(None, stream(job, math.inf))) == ["a solution"]


@pytest.mark.parametrize("method", ["heuristic", "paper-mip"])
def test_highs_still_runs_after_other_code_has_used_it_with_more_threads(method):
    problem = irregular(0)
    optimum = brute_force.lowest_peak(problem, 4)
    highspy.Highs.resetGlobalScheduler(True)
    other = highspy.Highs()
    other.silent()
    other.setOptionValue("threads", 3)
    other.minimize(other.addVariable())
    assert solve(problem, EVERY_SERVER, method=method, time_limit=60).max_utilization == approx(
        optimum, rel=1e-3
    )


def test_cbc_proves_the_same_optimum():
    problem = regular(chain("x", "aaab", 200, max_hops=12), racks=2)
    plan = solve(problem, EVERY_SERVER, method="mip", solver="cbc", time_limit=60)
    oracle.check(problem, plan)
    assert (plan.max_utilization, plan.status) == (approx(0.3, rel=1e-4), "optimal")


@pytest.mark.parametrize("option", [{"method": "magic"}, {"solver": "magic"}])
def test_an_unknown_method_or_solver_is_named(option):
    with pytest.raises(ValueError, match="'magic'"):
        solve(regular(), **option)
