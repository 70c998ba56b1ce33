"""Changes to a few chains of the plan in force."""

import gc
import random
import weakref
from dataclasses import replace

import pytest
from pytest import approx

from stringer_engine import Incumbent, Layout, Objective, Path, Vnf, evaluate, replan
from tests.engine import oracle
from tests.engine.problems import EXTENSIONS, chain, irregular, regular, with_endpoints, with_servers
from tests.engine.random_cases import draw_case

SMALL, LARGE = {"racks": 4, "servers": 2}, {"pods": 4, "racks": 20, "servers": 2}
both_sizes = pytest.mark.parametrize("size", [SMALL, LARGE], ids=["small", "large"])


def planned(problem):
    return Incumbent(problem, replan(problem, Layout()))


def placed(problem, **servers):
    """Each named chain on one path, whose servers are given as one string."""
    paths = {name: (Path(tuple(own.split()), 1.0),) for name, own in servers.items()}
    placement = {}
    for request in problem.chains:
        for server, vnf in zip(servers.get(request.name, "").split(), request.vnfs, strict=False):
            placement[server] = tuple({*placement.get(server, ()), vnf})
    return Incumbent(problem, evaluate(problem, Layout(placement, paths)))


def servers_of(incumbent, name):
    return {server for path in incumbent.chain(name).paths for server in path.servers}


def instances(plan):
    return {(server, vnf) for server, vnfs in plan.layout.placement.items() for vnf in vnfs}


def amended(before, put=(), remove=(), target=0.7):
    """The successor, if there is one, held to all that `amend` promises."""
    after = before.amend(put, remove, Objective(target_utilization=target))
    if after is None:
        return None
    chains = {c.name: c for c in before.problem.chains if c.name not in remove} | {c.name: c for c in put}
    assert after.problem == replace(before.problem, chains=tuple(chains.values()))
    plan, changed = after.plan, {*remove, *(c.name for c in put)}
    oracle.check(after.problem, plan)
    assert plan.rejected == {name: why for name, why in before.plan.rejected.items() if name not in changed}
    assert all(plan.layout.paths[n] == own for n, own in before.plan.layout.paths.items() if n not in changed)
    assert instances(plan) <= instances(before.plan)
    for server in plan.layout.placement:
        assert plan.utilization[server] <= max(target, before.plan.utilization[server]) * oracle.SLACK
    expected = evaluate(after.problem, plan.layout)
    assert (after.servers_used, after.max_utilization) == approx(
        (expected.servers_used, expected.max_utilization)
    )
    assert (plan.method, plan.lower_bound) == ("replan", approx(expected.lower_bound))
    assert plan.rejections_proven == (not plan.rejected)
    for name in {*chains, *remove}:
        ours, theirs = after.chain(name), expected.chains.get(name)
        assert (ours and ours.paths) == (theirs and theirs.paths)
        if ours and chains[name].rate:
            assert (ours.latency, ours.loss) == approx((theirs.latency, theirs.loss))
            assert plan.utilization[ours.bottleneck] == approx(plan.utilization[theirs.bottleneck])
    return after


def amend_at_random(problem, draw, rounds):
    """Returns how many amendments with chains to put succeeded."""
    incumbent, names, succeeded = planned(problem), [c.name for c in problem.chains], 0
    for _ in range(rounds):
        put = [
            replace(c, rate=c.rate * draw.choice([0.05, 0.3, 1, 1.3]), name=draw.choice([c.name, *names[:2]]))
            for c in draw.sample(problem.chains, min(draw.choice([0, 1, 1, 1, 3]), len(names)))
        ]
        put = [
            replace(c, apart_from=tuple(n for n in c.apart_from if n != c.name))
            for c in {c.name: c for c in put}.values()
        ]
        remove = draw.sample(names, draw.choice([0, 0, 1]))
        after = amended(incumbent, put, remove, draw.choice([0.7, 0.9, 1]))
        assert after or put or any(server.slots > 1 for server in problem.servers)
        incumbent, succeeded = after or incumbent, succeeded + bool(after and put)
    return succeeded


@pytest.mark.parametrize("servers", [8, 60])
@pytest.mark.parametrize("seed", range(4))
def test_random_amendments_keep_every_rule(seed, servers):
    extensions = (*EXTENSIONS, "max_latency", "endpoints")
    problem = irregular(seed, extensions, servers=servers, chains=servers // 4 + 8, load=0.2)
    assert amend_at_random(problem, random.Random(seed), 15) >= 2


def test_random_amendments_of_unusual_problems_keep_every_rule():
    cases = [draw_case(seed) for seed in range(30)]
    problems = [case.problem for case in cases if case.size in ("tiny", "small")]
    assert sum(amend_at_random(problem, random.Random(n), 6) for n, problem in enumerate(problems)) > 20


@pytest.mark.parametrize("seed", range(3))
def test_chains_are_admitted_for_as_long_as_their_vnfs_have_room(seed):
    draw = random.Random(seed)
    requests = [chain(f"c{n}", draw.sample("abc", draw.randint(1, 3)), 300) for n in range(60)]
    incumbent, outcomes = planned(regular(*requests, **LARGE)).amend([], ["c1", "c20", "c40"]), set()
    for n in range(40):
        new = chain(f"n{n}", draw.sample("abc", draw.randint(1, 3)), draw.uniform(10, 250))
        plan, room = incumbent.plan, dict.fromkeys("abc", 0)
        for server, vnf in instances(plan):
            room[vnf] += 700 - 1000 * plan.utilization[server]
        after = incumbent.amend([new], [])
        assert (after is not None) == all(room[vnf] >= new.rate for vnf in new.vnfs)
        incumbent = after or incumbent
        outcomes.add(after is None)
    assert outcomes == {True, False}
    oracle.check(incumbent.problem, incumbent.plan)


def test_the_one_instance_with_room_is_found_among_thousands():
    full = [chain(f"c{n}", "a", 600 if n == 1777 else 700) for n in range(2400)]
    problem = regular(*full, pods=10, racks=20, servers=12)
    incumbent = placed(problem, **{f"c{n}": f"s{n}" for n in range(2400)})
    assert servers_of(incumbent.amend([chain("new", "a", 100)], []), "new") == {"s1777"}
    assert incumbent.amend([chain("new", "a", 101)], []) is None


def test_a_busy_server_is_used_if_the_links_of_all_idler_ones_are_too_slow():
    problem = regular(*(chain(f"c{n}", "a", 500 if n == 33 else 10) for n in range(40)), **LARGE)
    slow = [s if s.name == "s33" else replace(s, link_rate=50) for s in problem.servers]
    incumbent = placed(replace(problem, servers=tuple(slow)), **{f"c{n}": f"s{n}" for n in range(40)})
    assert servers_of(amended(incumbent, [chain("new", "a", 100, splittable=False)]), "new") == {"s33"}


def test_a_fresh_incumbent_has_what_it_was_given_even_after_it_is_amended():
    problem = regular(chain("x", "a", 300), chain("huge", "a", 5000))
    plan = replan(problem, Layout())
    incumbent = Incumbent(problem, plan)
    assert amended(incumbent, [chain("y", "a", 300)]).max_utilization == approx(0.6)
    assert incumbent.plan is plan and incumbent.problem is problem
    assert (incumbent.chain("y"), incumbent.chain("huge")) == (None, None)
    assert incumbent.chain("x").latency == approx(plan.chains["x"].latency)
    assert amended(incumbent, [chain("z", "a", 400)]).max_utilization == approx(0.7)
    assert not amended(incumbent, remove=["huge", "unknown"]).plan.rejected
    assert not amended(incumbent, [chain("huge", "a", 5)]).plan.rejected


@both_sizes
def test_no_instance_starts_and_no_server_passes_the_target(size):
    incumbent = placed(with_servers(regular(chain("x", "a", 600), **size), slots=2), x="s0")
    assert amended(incumbent, [chain("y", "b", 1)]) is None
    assert amended(incumbent, [chain("y", "a", 1, fixed_paths=(Path(("s1",), 1.0),))]) is None
    assert amended(incumbent, [chain("y", "a", 1, fixed_paths=(Path(("gone",), 1.0),))]) is None
    assert amended(incumbent, [chain("y", "a", 150)]) is None
    assert amended(incumbent, [chain("y", "a", 150)], target=0.8)
    assert amended(incumbent, [chain("y", "a", 700)], ["x"])


@both_sizes
def test_a_replaced_chain_keeps_its_path_as_far_as_it_has_room(size):
    incumbent = placed(regular(chain("x", "a", 800), chain("y", "a", 10), **size), x="s0", y="s5")
    for rate in (100, 800):
        assert servers_of(amended(incumbent, [chain("x", "a", rate)]), "x") == {"s0"}
    assert servers_of(amended(incumbent, [chain("x", "a", 1000)]), "x") == {"s0", "s5"}


@both_sizes
@pytest.mark.parametrize("asker", ["x", "new"])
def test_chains_stay_apart_whichever_of_them_asks(size, asker):
    x = chain("x", "a", 10, apart_from=("new",) * (asker == "x"))
    new = chain("new", "a", 10, apart_from=("x",) * (asker == "new"))
    incumbent = placed(regular(x, chain("y", "a", 600), chain("z", "a", 10), **size), x="s0", y="s2", z="s1")
    assert servers_of(amended(incumbent, [new]), "new") == {"s2"}
    cornered = amended(incumbent, remove=["y"])
    assert amended(cornered, [new]) is None
    assert amended(cornered, [new], ["x"])


@both_sizes
def test_a_new_chain_avoids_the_server_of_one_that_it_would_make_late(size):
    # At 100 packets/s s0 takes 1.11 ms, and at 200 it would take 1.25 ms.
    problem = regular(chain("x", "a", 100, max_latency=0.0012), chain("y", "a", 500), **size)
    incumbent = placed(problem, x="s0", y="s2")
    assert servers_of(amended(incumbent, [chain("new", "a", 100, splittable=False)]), "new") == {"s2"}
    assert amended(amended(incumbent, remove=["y"]), [chain("new", "a", 100)]) is None


@both_sizes
def test_a_chain_may_not_be_made_late_by_a_switch_that_it_shares(size):
    # x passes tor0 twice: for 1.1 ms in all as it is, and for 2.5 ms with the new chain.
    chains = chain("x", "a", 100, max_latency=0.003), chain("y", "b", 1)
    incumbent = placed(regular(*chains, switch_rate=2000, **size), x="s0", y="s1")
    assert amended(incumbent, [chain("new", "b", 500)]) is None
    assert amended(incumbent, [chain("new", "b", 50)])


@both_sizes
def test_a_hop_limit_is_met_from_an_endpoint(size):
    problem = with_endpoints(regular(chain("x", "a", 600), chain("y", "a", 10), **size), "tor0")
    local = chain("new", "a", 100, max_hops=2, ingress="at-tor0", egress="at-tor0")
    incumbent = placed(problem, x="s0", y="s2")
    assert servers_of(amended(incumbent, [local]), "new") == {"s0"}
    assert amended(incumbent, [replace(local, rate=101)]) is None


def test_a_removal_that_makes_another_chain_late_is_left_to_replan():
    # The mean packet takes 1 ms with the fast chain, and 10 ms without.
    problem = regular(chain("slow", "a", 10, max_latency=0.005), chain("fast", "b", 100))
    problem = with_servers(replace(problem, vnfs=(Vnf("a", 100), Vnf("b", 10_000))), slots=2)
    incumbent = placed(problem, slow="s0", fast="s0")
    assert amended(incumbent, remove=["fast"]) is None
    assert amended(incumbent, remove=["slow"])


def test_under_strict_priority_a_rejected_chain_blocks_lower_ones():
    chains = chain("x", "a", 100, priority=2), chain("huge", "a", 5000, priority=1)
    incumbent = planned(regular(*chains, strict_priority=True))
    assert amended(incumbent, [chain("low", "a", 1)]) is None
    assert amended(incumbent, [chain("low", "a", 1)], ["huge"])


def test_many_chains_at_once_are_left_to_replan():
    incumbent, many = planned(regular(chain("x", "a", 1))), [chain(f"c{n}", "a", 1) for n in range(65)]
    assert amended(incumbent, many[:64])
    assert amended(incumbent, many) is None


@pytest.mark.parametrize(
    ("put", "message"),
    [([chain("y", "z", 1)], "y: unknown VNF 'z'"), ([chain("y", "a", 1)] * 2, "two chains are called 'y'")],
)
def test_a_chain_that_makes_no_sense_is_named(put, message):
    with pytest.raises(ValueError, match=message):
        planned(regular()).amend(put, [])


def test_amendments_leave_no_rounding_and_no_predecessor_behind():
    draw, incumbent = random.Random(0), planned(regular(chain("x", "a", 0.1)))
    incumbent = incumbent.amend([], [])
    first, peak = weakref.ref(incumbent), incumbent.max_utilization
    for _ in range(100):
        put = [chain(name, "a", draw.uniform(0, 200)) for name in draw.sample("pqr", 2)]
        incumbent = incumbent.amend(put, draw.sample("pqr", 1))
    gc.collect()
    assert first() is None
    assert incumbent.amend([], list("pqr")).max_utilization == peak
    empty = incumbent.amend([], list("pqrx"))
    assert (empty.max_utilization, empty.servers_used, empty.plan.chains) == (0, 0, {})


def adjusted(before, put=(), lost=(), closed=(), ceiling=0.7):
    """The successor, if there is one, held to all that `adjust` promises."""
    network = replace(before.problem, servers=tuple(s for s in before.problem.servers if s.name not in lost))
    found = before.adjust(put, (), network=network, closed=closed, ceiling=ceiling)
    if found is None:
        return None
    after, moved = found
    chains = {c.name: c for c in (*before.problem.chains, *put)}
    assert after.problem == replace(network, chains=tuple(chains.values()))
    oracle.check(after.problem, plan := after.plan)
    assert plan.layout.paths == {**before.plan.layout.paths, **moved}
    assert not {server for server, _ in instances(plan) - instances(before.plan)}.intersection(closed)
    assert all(plan.utilization[server] <= ceiling * oracle.SLACK for server in plan.layout.placement)
    expected = evaluate(after.problem, plan.layout)
    assert (after.servers_used, after.max_utilization) == approx(
        (expected.servers_used, expected.max_utilization)
    )
    for name in moved:
        if chains[name].rate:
            assert after.chain(name).latency == approx(expected.chains[name].latency)
    return after


def test_adjusting_to_lost_servers_keeps_every_rule_and_equals_a_full_evaluation():
    succeeded = 0
    for seed in range(120):
        draw, incumbent = random.Random(seed), planned(draw_case(seed).problem)
        for _ in range(3):
            names = [server.name for server in incumbent.problem.servers]
            if len(names) < 2 or any(c.fixed_paths for c in incumbent.problem.chains):
                break
            lost, closed = draw.sample(names, 1), draw.sample(names, draw.randrange(2))
            put = [replace(c, rate=c.rate * 1.5) for c in incumbent.problem.chains[: draw.randrange(2)]]
            if after := adjusted(incumbent, put, lost, closed, draw.choice([0.7, 1.0])):
                incumbent, succeeded = after, succeeded + 1
    assert succeeded > 40
