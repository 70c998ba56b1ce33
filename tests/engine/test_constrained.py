"""Skewed, constrained and overloaded problems, against plans that are known to exist."""

import json
import random
from dataclasses import replace
from itertools import product

import pytest
from pytest import approx

from stringer_engine import Layout, Objective, Path, Vnf, evaluate, frontier, problem_to_json, replan, solve
from stringer_engine.generator import PLANTED_KINDS, generate, plant
from stringer_engine.inputs.problems import parse_problem
from tests.engine import oracle
from tests.engine.problems import chain, regular, with_servers

NO_HURRY = 600
"""The heuristic ends by its own count of effort, so that these results do not depend on the machine."""


def checked(problem, method="heuristic", time_limit=NO_HURRY, **goal):
    plan = solve(problem, Objective(**goal), method=method, time_limit=time_limit)
    oracle.check(problem, plan, goal.get("max_servers"))
    return plan


def hot_servers(plan, level=0.7):
    return [server for server in plan.layout.placement if plan.utilization[server] > level * oracle.SLACK]


@pytest.mark.parametrize("servers", [16, 96])
@pytest.mark.parametrize("kind", [*PLANTED_KINDS, "hops+unsplittable", "endpoints+hops", "latency+apart"])
@pytest.mark.slow
def test_the_heuristic_deploys_every_planted_chain_near_the_planted_peak(kind, servers):
    problem, layout = plant(servers, kind)
    known = evaluate(problem, layout)
    plan = checked(problem, max_servers=known.servers_used)
    assert known.chains.keys() <= plan.chains.keys()
    assert known.rejected or plan.max_utilization <= known.max_utilization * 1.1


def test_a_large_mix_of_constraints_is_deployed_whole():
    problem, layout = plant(2048, "mix")
    assert not checked(problem, max_servers=len(layout.placement)).rejected


@pytest.mark.slow
def test_chains_that_ask_too_much_leave_the_others_deployed():
    # At 4 ms a server may be half full, so 12 servers take 30 of these chains.
    problem = regular(*(chain(f"c{n}", "ab", 99, max_latency=0.004) for n in range(45)), racks=2, servers=6)
    plan = checked(problem)
    assert len(plan.chains) == 30
    assert not any("time limit" in why.reason for why in plan.rejected.values())


def test_slow_links_on_shared_servers_still_reach_the_target_on_few_of_them():
    # 20 servers at 70% serve the 14,000 visits, if none of them passes its link's 750.
    chains = (chain(f"c{n}", "abc"[n % 3] + "abc"[n // 3 % 3], 100) for n in range(70))
    plan = checked(with_servers(regular(*chains, racks=6, servers=8), slots=2, link_rate=750))
    assert (plan.rejected, plan.servers_used, plan.max_utilization) == ({}, 20, approx(0.7))


@pytest.mark.parametrize("method", ["heuristic", "auto"])
def test_one_hot_server_leaves_the_others_under_the_target_and_few(method):
    small = (chain(f"c{n}", "a", 230, splittable=False) for n in range(12))
    plan = checked(regular(chain("big", "a", 960, splittable=False), *small, servers=20), method, 20)
    assert (plan.max_utilization, len(hot_servers(plan)), plan.servers_used) == (approx(0.96), 1, 5)


def test_where_the_root_sets_the_peak_the_servers_are_divided_for_latency():
    # With n servers for a and 8 - n for b it takes 1 / (1000 - 1800 / n) + 1 / (3000 - 1800 / (8 - n)).
    problem = replace(regular(chain("x", "ab", 1800), servers=8), vnfs=(Vnf("a", 1000), Vnf("b", 3000)))
    problem = replace(problem, switches=(replace(problem.switches[0], rate=4000), *problem.switches[1:]))
    plan = checked(problem, max_servers=8)
    assert sorted(vnfs for (vnfs,) in plan.layout.placement.values()) == list("aaaaaabb")
    assert plan.latency == approx(1 / 700 + 1 / 2100 + 2 / 400, rel=0.005)


def test_a_latency_limit_gets_idle_servers_while_the_others_run_hot():
    # The voice chains need a server at 20% or less, so the bulk must fit on the other three.
    voice = (chain(f"voice{n}", "a", 50, max_latency=0.00127) for n in range(4))
    plan = checked(regular(chain("bulk", "a", 2400), *voice, servers=4), max_servers=4)
    assert (plan.rejected, plan.max_utilization) == ({}, approx(0.8, rel=0.01))


def shuffled(value, draw):
    if isinstance(value, dict):
        return {key: shuffled(value[key], draw) for key in draw.sample(list(value), len(value))}
    return [shuffled(item, draw) for item in value] if isinstance(value, list) else value


@pytest.mark.parametrize(
    "problem", [generate(16, "mixed"), plant(16, "skewed+slots")[0]], ids=["mixed", "slots"]
)
def test_the_order_of_a_files_keys_changes_nothing(problem):
    document = json.loads(json.dumps(problem_to_json(problem)))
    plans = [checked(parse_problem(shuffled(document, random.Random(seed)))) for seed in range(3)]
    assert plans[0].layout == plans[1].layout == plans[2].layout


@pytest.mark.parametrize("method", ["heuristic", "auto", "mip"])
@pytest.mark.parametrize("time_limit", [0.001, 0.3])
def test_no_time_limit_deploys_less_than_the_construction(method, time_limit):
    problem = plant(128, "tiers+hops+unsplittable")[0]
    constructed = checked(problem, time_limit=0)
    assert (
        len(checked(problem, method, time_limit).chains)
        >= len(constructed.chains)
        > 0.8 * len(problem.chains)
    )


def test_a_rejection_for_lack_of_time_says_so_and_claims_no_proof():
    problem = plant(128, "tiers+hops+unsplittable")[0]
    plan = checked(problem, time_limit=0)
    assert plan.rejected
    assert all(why.reason.startswith("the time limit ran out") for why in plan.rejected.values())
    assert (plan.rejections_proven, plan.status) == (False, "feasible")


def test_a_rejection_that_the_bound_proves_does_not_blame_the_time_limit():
    plan = checked(regular(chain("x", "a", 900, priority=1), chain("y", "a", 200), servers=1), time_limit=0)
    assert plan.rejected["y"].reason.startswith("no server capacity for a")
    assert (plan.rejections_proven, plan.status) == (True, "optimal")


def test_a_rejection_that_the_bound_cannot_prove_takes_the_solver():
    problem = regular(*(chain(name, "a", 600, splittable=False) for name in "xyz"))
    plans = [checked(problem, method) for method in ("heuristic", "mip")]
    assert [(len(p.rejected), p.rejections_proven, p.status) for p in plans] == [
        (1, False, "feasible"),
        (1, True, "optimal"),
    ]


def test_the_frontier_of_unsplittable_chains_has_many_points():
    problem = generate(64, chains=400)
    problem = replace(problem, chains=tuple(replace(c, splittable=False) for c in problem.chains))
    assert len(frontier(problem, method="heuristic", time_limit=NO_HURRY)) >= 20


def test_where_a_switch_is_short_the_small_chains_go_first():
    # The root takes 1,000 packets a second, in and out: 50 small chains, or one large.
    chains = [chain(f"large{n}", "a", 1000) for n in range(3)] + [chain(f"c{n}", "a", 20) for n in range(50)]
    problem = regular(*chains, servers=8)
    problem = replace(problem, switches=(replace(problem.switches[0], rate=2000), *problem.switches[1:]))
    assert list(checked(problem).rejected) == ["large0", "large1", "large2"]


def test_a_slow_vnf_meets_a_limit_below_its_own_service_time_beside_a_fast_one():
    # The queue's mean packet takes (1 / 100 + 99 / 10,000) / 100 s, and its utilization is 2%.
    problem = regular(chain("slow", "a", 1, max_latency=0.001), chain("fast", "b", 99, priority=1), servers=1)
    problem = replace(with_servers(problem, slots=2), vnfs=(Vnf("a", 100), Vnf("b", 10_000)))
    assert checked(problem).chains["slow"].latency == approx(1.99e-4 / 0.9801, rel=0.02)


def test_no_room_for_one_more_is_no_proof_where_smaller_chains_could_take_the_place():
    problem = regular(chain("large", "a", 900), chain("x", "a", 400), chain("y", "a", 400), servers=1)
    plan = replan(problem, Layout({"s0": ("a",)}, {"large": (Path(("s0",), 1.0),)}))
    assert (list(plan.chains), plan.rejections_proven, plan.status) == (["large"], False, "feasible")
    assert checked(problem).rejections_proven


@pytest.mark.parametrize("seed", range(3))
def test_two_types_of_server_are_divided_within_two_percent_of_the_best_division(seed):
    problem = generate(8, "mixed", seed, chains=12)
    root, *others = (replace(switch, rate=1e12) for switch in problem.switches)
    traffic, problem = sum(c.rate for c in problem.chains), with_servers(problem, parent="tor0")
    problem = replace(problem, switches=(replace(root, rate=2 * traffic / 0.95, buffer=10_000), *others))

    def waiting(vnf, servers):
        """The fewest packets in these servers' queues, by the square root rule. The slowest may idle."""
        demand = sum(c.rate * c.vnfs.count(vnf.name) for c in problem.chains)
        rates = sorted(vnf.rate_on(server.type) for server in servers)
        while sum(rates) > demand / 0.95:
            scale = (sum(rates) - demand) / sum(rate**0.5 for rate in rates)
            if scale <= rates[0] ** 0.5:
                return sum(rate**0.5 / scale - 1 for rate in rates)
            rates.pop(0)
        return float("inf")

    least = min(
        sum(
            waiting(vnf, [s for s, own in zip(problem.servers, choice, strict=True) if own is vnf])
            for vnf in problem.vnfs
        )
        for choice in product(problem.vnfs, repeat=8)
    )
    in_root = 0.95 / 0.05
    assert checked(problem, max_servers=8).latency * traffic - in_root == approx(least, rel=0.02)
