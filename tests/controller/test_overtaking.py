"""A repair runs beside a request or a reload, and goes forward from what is written."""

import gc
import random
import weakref
from unittest import mock

import eventlet
import pytest
from eventlet.event import Event
from eventlet.patcher import original

from ryu_apps.flows import edges
from ryu_apps.flows.rules import Block
from ryu_apps.model.site_file import parse_site
from ryu_apps.reconcile.planning import proposals
from ryu_apps.runtime.errors import ChangeFailed
from tests.controller.model.rig import Connection, Rig, putting, site_document, until
from tests.controller.test_pipeline import udp
from tests.controller.test_random_events import Trial
from tests.controller.test_recovery import delivered, first_server

WITNESS = udp("witness", "firewall", 100, 1)
MANY = [udp(f"c{port}", "ids", 1, port) for port in range(100, 220)]


@pytest.fixture
def rig():
    rig = Rig("leaf-spine", k=4)
    rig.put(WITNESS)
    return rig


@pytest.fixture
def hold(monkeypatch):
    """`hold(is_held)` makes the first such batch wait for the event that it returns."""

    def hold(is_held):
        gate, write = Event(), Connection.write
        gate.reached = False

        def held_write(connection, batch):
            if not gate.reached and is_held(batch):
                gate.reached = True
                gate.wait()
            write(connection, batch)

        monkeypatch.setattr(Connection, "write", held_write)
        return gate

    return hold


def is_large_bundle(batch):
    return batch.atomic and len(batch.add) + len(batch.delete) > len(MANY)


def lose_and_await_repair(rig, name):
    rig.set_down(lost := first_server(rig, name), settle=False)
    until(lambda: first_server(rig, name) != lost and rig.reported[name] == "active", "the repair")


@pytest.mark.parametrize("pruning", [False, True])
def test_a_lost_server_is_repaired_while_a_large_request_is_half_written(rig, hold, pruning):
    if pruning:
        rig.put(*MANY)
    before, gate = set(rig.services), hold(is_large_bundle)
    request = rig.begin(putting(WITNESS, prune=True) if pruning else putting(*MANY))
    until(lambda: gate.reached, "the request's bundle")
    written = rig.controller.dataplane.rules_written
    lose_and_await_repair(rig, "witness")
    assert (delivered(rig, 1), request.dead, set(rig.services)) == (100, False, before)
    assert rig.controller.dataplane.rules_written - written < 100
    gate.send()
    assert request.wait().after
    rig.settle()
    rig.restart()
    assert (delivered(rig, 1), delivered(rig, 100)) == (100, 0 if pruning else 100)
    assert rig.controller.dataplane.rules_written == 0


def test_a_repair_holds_when_the_request_that_it_overtook_is_undone(rig, hold):
    gate = hold(is_large_bundle)
    request = rig.begin(putting(*MANY))
    until(lambda: gate.reached, "the request's bundle")
    lose_and_await_repair(rig, "witness")
    repaired = rig.services["witness"].active
    rig.disk_is_full = True
    gate.send()
    assert isinstance(request.wait(), ChangeFailed)
    rig.settle()
    assert (rig.reported, rig.services["witness"].active) == ({"witness": "active"}, repaired)
    assert (delivered(rig, 1), delivered(rig, 100)) == (100, 0)
    assert set(rig.deployment.plan.chains) == {"witness"}


def test_chains_that_a_request_has_yet_to_move_are_repaired_before_it_ends(rig, hold):
    rig.put(*MANY)
    gate = hold(lambda batch: batch.atomic)
    request = rig.begin(putting(*(chain | {"vnfs": ["nat"]} for chain in MANY)))
    until(lambda: gate.reached, "the request's first bundle")
    lose_and_await_repair(rig, "witness")
    assert not request.dead
    gate.send()
    assert request.wait().after
    rig.settle()
    assert {vnf for s in rig.services.values() for vnf in s.active_vnfs} == {"firewall", "nat"}
    assert set(rig.reported.values()) == {"active"}


def test_a_repair_that_is_undone_leaves_the_request_that_it_overtook_in_the_store(rig):
    def records_at_the_reply():
        rig.controller.submit(putting(udp("exempt", "", 1, 2) | {"vnfs": []}))
        return rig.records

    rig.store_stall = stall = Event()
    rig.controller.store_again()
    rig.settle()
    request = eventlet.spawn(records_at_the_reply)
    until(lambda: delivered(rig, 2) == 100, "the request's rules")
    rig.settle()
    rig.refusing.update(rig.site.servers_on)
    rig.set_down(first_server(rig, "witness"), settle=False)
    until(lambda: rig.controller.repairs.fault, "the repair to fail")
    rig.store_stall = stall.send()
    assert "chain/exempt" in request.wait()


def test_an_idle_server_that_flaps_does_not_keep_a_request_from_its_end(rig):
    spare = max(rig.site.server.keys() - {first_server(rig, "witness")})
    planning, flapped = original("queue").Queue(), original("queue").Queue()

    def slow_edit(state, site):
        planning.put(None)
        flapped.get(timeout=60)
        return putting(udp("new", "firewall", 100, 2))(state, site)

    request, reconciler, flaps = rig.begin(slow_edit), rig.controller.reconciler, 0
    while until(lambda: request.dead or not planning.empty(), "a plan") or not request.dead:
        planning.get()
        flaps, before = flaps + 1, reconciler.planned
        rig.set_down(spare, down=spare not in rig.network.down, settle=False)
        until(lambda before=before: reconciler.planned is not before, "the repair")
        flapped.put(None)
    assert (list(request.wait().after.state.services), flaps) == (["witness", "new"], 1)
    rig.settle()
    assert spare not in {server.name for server in rig.deployment.problem.servers}


def test_a_lost_server_is_repaired_while_a_reload_makes_its_rules(rig, monkeypatch):
    rig.put(*MANY)
    site, gate, make = (
        parse_site(site_document(rig.network.cabling) | {"unmatched": "pass"}),
        Event(),
        edges.chain_rules,
    )
    waiting = []

    def chain_rules(service, own_site, *others):
        if own_site is site and service.request.name == "c150":
            waiting.append(service)
            gate.wait()
        return make(service, own_site, *others)

    monkeypatch.setattr(edges, "chain_rules", chain_rules)
    with mock.patch("ryu_apps.reconcile.controller.read_site", return_value=site):
        reload = eventlet.spawn(rig.controller.reload)
        until(lambda: waiting, "the reload")
    lose_and_await_repair(rig, "witness")
    assert (delivered(rig, 1), delivered(rig, 7), reload.dead) == (100, 0, False)
    gate.send()
    reload.wait()
    rig.settle()
    assert (delivered(rig, 1), delivered(rig, 7), set(rig.reported.values())) == (100, 100, {"active"})


def test_a_new_instance_and_a_lost_server_plan_only_the_chains_that_they_touch(rig, monkeypatch):
    rig.put(*MANY, udp("wide", "monitor", 1000, 3))
    untouched = rig.services["c100"]
    monkeypatch.setattr(proposals, "_planned", mock.Mock(side_effect=AssertionError("the whole problem")))
    rig.put(udp("new", "nat", 100, 2))
    rig.set_down(first_server(rig, "witness"))
    rig.set_down(first_server(rig, "wide"))
    assert [delivered(rig, port) for port in (1, 2, 3)] == [100] * 3
    assert rig.deployment.plan.max_utilization <= 0.7 + 1e-6
    assert rig.services["c100"] is untouched


@pytest.mark.parametrize("restarted", [False, True])
def test_deleted_chains_do_not_stay_in_memory(rig, restarted):
    rig.put(*MANY)
    if restarted:
        rig.restart()
        rig.put(*(chain | {"rate": 2} for chain in MANY))
    rig.set_down(first_server(rig, "c100"))
    rig.wait(1)
    chains = [weakref.ref(rig.services[chain["name"]].request) for chain in MANY]
    rig.put(WITNESS, prune=True)
    rig.wait(1)
    gc.collect()
    assert not any(chain() for chain in chains)


def test_a_site_file_that_was_replaced_does_not_stay_in_memory(rig):
    sites = []
    for rule_limit in range(100_000, 100_005):
        sites.append(weakref.ref(rig.controller.site))
        rig.reload(rule_limit=rule_limit)
    rig.wait(1)
    gc.collect()
    assert not any(site() for site in sites)


def test_the_routes_round_a_failure_do_not_stay_in_memory():
    rig = Rig("fat-tree", k=4)

    def blocks():
        gc.collect()
        return {item for item in gc.get_objects() if isinstance(item, Block)}

    before = blocks()
    rig.set_down(link := rig.network.cabling.blueprint.links[-1])
    assert blocks() - before
    rig.set_down(link, down=False)
    assert not blocks() - before


def test_a_snapshot_stays_as_it_was(rig):
    before = rig.controller.snapshot()
    instances, counts = dict(before.instances.statuses), dict(before.rule_counts)
    rig.put(udp("new", "nat", 100, 2))
    rig.set_down(first_server(rig, "witness"))
    rig.wait(1)
    assert (list(before.state.services), before.instances.statuses, before.rule_counts) == (
        ["witness"],
        instances,
        counts,
    )
    assert len(before.fabric.reachable_servers) == 8
    assert rig.controller.snapshot().instances.statuses != instances


class Overlapping(Trial):
    """Now and then something fails in the middle of a write, and a switch takes its time over the next."""

    def __init__(self, seed):
        super().__init__(seed)
        self.dice, self.is_armed = random.Random(seed), False

    def attempt(self, ask):
        def armed():
            self.is_armed, self.lossless = True, False
            self.established.clear()
            ask()
            self.rig.settle()
            self.is_armed = False

        super().attempt(armed)

    def trace_between_writes(self):
        super().trace_between_writes()
        busy = sorted({instance.server for instance in self.rig.state.instances} - self.network.down)
        if self.is_armed and busy and self.dice.random() < 0.2:
            self.is_armed = False
            self.tally["lost in mid-write"] += 1
            self.rig.set_down(self.dice.choice(busy), settle=False)
            writer = self.rig.controller.writer
            state = writer.state
            # A repair that needs the chains of this very write cannot end, so the wait is bounded.
            self.rig.controller.scheduler.wait_until(lambda: writer.state is not state, 0.2)
            self.tally["overtaken"] += writer.state is not state


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 4))])
def test_random_events_keep_every_promise_when_servers_fail_in_the_middle_of_writes(monkeypatch, seed):
    monkeypatch.setattr("ryu_apps.reconcile.flow_writer.CHAINS_AT_ONCE", 1)
    trial = Overlapping(seed)
    while trial.tally["overtaken"] < 3:
        trial.event()
        for server in sorted(trial.network.down.intersection(trial.rig.site.server))[2:]:
            trial.lossless = False
            trial.rig.set_down(server, down=False)
            trial.land()
    trial.clear_up()
