"""The next plan for a live network."""

import random
from dataclasses import replace

import pytest
from pytest import approx

from stringer_engine import Layout, Objective, Path, Rejection, replan
from tests.engine import oracle
from tests.engine.problems import chain, irregular, regular, some_extensions


def step(problem, current=None, **options):
    plan = replan(problem, current.layout if current else Layout(), **options)
    oracle.check(problem, plan)
    return plan


def with_chains(problem, *chains):
    return replace(problem, chains=(*problem.chains, *chains))


def test_a_new_chain_shares_running_instances_and_its_removal_restores_the_layout():
    problem = regular(chain("x", "ab", 300), racks=2, servers=4)
    before = step(problem)
    grown = step(with_chains(problem, chain("y", "bc", 300)), before)
    assert (grown.servers_used, grown.layout.paths["x"]) == (3, before.layout.paths["x"])
    assert step(problem, grown).layout == before.layout


def test_a_chain_that_outgrows_the_target_gets_more_instances():
    before = step(regular(chain("x", "a", 600), servers=4))
    after = step(regular(chain("x", "a", 1800), servers=4), before)
    assert after.servers_used == 3
    assert after.max_utilization <= 0.7 * oracle.SLACK
    assert before.layout.placement.items() <= after.layout.placement.items()


def test_a_stale_layout_is_tolerated():
    stale = Layout(
        {"gone": ("a",), "s0": ("retired",), "s1": ("a", "b")},
        {"x": (Path(("gone",), 1.0),), "y": (Path(("s1", "s1"), 1.0),), "deleted": (Path(("s1",), 1.0),)},
    )
    problem = regular(chain("x", "a", 100), chain("y", "b", 100))
    plan = replan(problem, stale)
    oracle.check(problem, plan)
    assert not plan.rejected


def test_a_chain_in_force_gives_way_only_with_preemption():
    problem = regular(chain("low", "a", 800), servers=1)
    before, crowded = step(problem), with_chains(problem, chain("high", "a", 800, priority=5))
    assert list(step(crowded, before).rejected) == ["high"]
    assert list(step(crowded, before, preempt=True).rejected) == ["low"]


def test_when_a_server_is_lost_the_lowest_priority_goes_and_later_returns():
    problem = regular(chain("low", "a", 600), chain("high", "a", 600, priority=1))
    after = step(replace(problem, servers=problem.servers[:1]), step(problem), preempt=True)
    assert list(after.rejected) == ["low"]
    assert not step(problem, after).rejected


def test_load_is_consolidated_to_free_a_server_for_a_new_vnf():
    problem = regular(chain("x", "a", 900))
    before = step(problem)
    after = step(with_chains(problem, chain("y", "b", 100)), before)
    assert (before.servers_used, after.rejected, after.max_utilization) == (2, {}, approx(0.9))


def test_the_server_budget_holds():
    plan = step(regular(chain("x", "a", 900), servers=4), objective=Objective(max_servers=1))
    assert (plan.servers_used, plan.rejected) == (1, {})


def test_a_new_chain_keeps_off_the_servers_that_a_latency_limit_needs():
    problem = regular(chain("x", "a", 100, max_latency=0.0012))
    after = step(with_chains(problem, chain("y", "a", 400)), step(problem))
    assert (after.servers_used, after.rejected) == (2, {})


def test_a_chain_is_refused_rather_than_break_anothers_latency_limit():
    problem = regular(chain("x", "a", 100, max_latency=0.0012), servers=1)
    after = step(with_chains(problem, chain("y", "a", 400, priority=9)), step(problem))
    assert after.rejected == {"y": Rejection("it would take x above its max_latency", "rate")}


def test_a_latency_limit_out_of_reach_says_what_can_be_reached():
    reason = step(regular(chain("x", "a", 500, max_latency=0.0015), servers=1)).rejected["x"].reason
    assert reason == "its max_latency of 1.5 ms cannot be met; the best found is 2.002 ms"


@pytest.mark.parametrize("seed", range(16))
def test_random_changes_keep_the_plan_valid_and_stable(seed):
    draw, extensions = random.Random(seed), some_extensions(seed, "max_latency") if seed % 2 else ()
    whole = irregular(seed, extensions, servers=10, chains=10, load=0.5)
    plan, chains = None, {}
    for _ in range(12):
        request = draw.choice(whole.chains)
        if chains.pop(request.name, None) is None:
            chains[request.name] = request
        problem = replace(whole, chains=tuple(chains.values()))
        in_force, plan = set(plan.chains if plan else ()), step(problem, plan)
        assert in_force.isdisjoint(plan.rejected)
        assert step(problem, plan).layout == plan.layout


def test_a_chain_in_force_does_not_give_way_to_more_chains_of_its_own_priority():
    problem = regular(chain("old", "a", 800, priority=2), servers=1)
    crowded = with_chains(
        problem, *(chain(name, "a", 400, priority=2) for name in "xy"), chain("z", "a", 100)
    )
    assert list(step(crowded, step(problem), preempt=True).chains) == ["old", "z"]


def test_under_strict_priority_a_request_that_cannot_fit_evicts_nothing():
    problem = regular(chain("old", "a", 300), servers=1, strict_priority=True)
    crowded = with_chains(problem, chain("huge", "a", 5000, priority=1), chain("new", "a", 10))
    assert list(replan(crowded, step(problem).layout, preempt=True).chains) == ["old"]


@pytest.mark.parametrize("racks", [8, 300])
def test_on_a_large_tree_running_instances_fill_before_others_start(racks):
    # 7,000 visits of each VNF fill ten servers to the target.
    problem = regular(*(chain(f"c{n}", "abc", 69) for n in range(100)), racks=racks, servers=8)
    assert step(problem).servers_used == 30


def test_load_above_the_target_is_spread():
    problem = regular(chain("x", "a", 6400), racks=2, servers=4)
    assert step(with_chains(problem, chain("y", "a", 240)), step(problem)).max_utilization <= 0.85


@pytest.mark.parametrize("racks", [12, 288])
def test_many_servers_a_little_above_the_target_share_one_new_instance(racks):
    problem = regular(racks=racks, servers=12)
    busy = [server.name for server in problem.servers[:: racks // 3]]
    paths = {f"{server} {n}": (Path((server,), 1.0),) for server in busy for n in range(71)}
    problem = with_chains(problem, *(chain(name, "a", 10) for name in paths))
    plan = replan(problem, Layout(dict.fromkeys(busy, ("a",)), paths))
    oracle.check(problem, plan)
    assert plan.max_utilization <= 0.7 * oracle.SLACK
    assert plan.servers_used == len(busy) + 1
    assert sum(plan.layout.paths[name] != paths[name] for name in paths) <= 3 * len(busy)
