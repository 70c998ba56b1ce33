"""What the pipeline promises about single changes, on the model network."""

import eventlet
import pytest

from ryu_apps.flows import paths, writes
from ryu_apps.runtime.errors import ChangeFailed, Conflict
from tests.controller import test_random_events
from tests.controller.model.network import datagram, reply_to
from tests.controller.model.rig import Rig, to_ports
from topologies.lab.held import request


@pytest.fixture
def rig():
    """Two servers of 1,000 packets a second."""
    return Rig("leaf-spine", k=2)


def udp(name, vnfs, rate, port, **more):
    return request(name, vnfs, rate, "udp", port, **more)


def states(rig):
    return rig.reported


def test_a_refused_batch_changes_nothing(rig):
    rig.put(udp("a", "ids", 500, 1))
    before = rig.network.contents(), dict(rig.records)
    with pytest.raises(Conflict, match="no room for big"):
        rig.put(udp("small", "ids", 10, 2), udp("big", "nat", 1500, 3))
    assert (rig.network.contents(), rig.records) == before


def test_a_dry_run_predicts_and_changes_nothing(rig):
    before = rig.network.contents(), dict(rig.records)
    assert rig.put(udp("a", "ids", 500, 1), dry_run=True).after.plan.max_utilization == pytest.approx(0.5)
    assert (rig.network.contents(), rig.records) == before
    assert not any(rig.network.running.values())


def test_a_higher_priority_evicts_only_when_the_policy_says_so(rig):
    rig.put(udp("low", "ids nat", 600, 1))
    gold = udp("gold", "firewall", 600, 2, priority=5)
    with pytest.raises(Conflict, match="no room for gold"):
        rig.put(gold)
    rig.set_policy(preempt=True)
    with pytest.raises(Conflict):
        rig.put(gold | {"priority": 0})
    rig.put(gold)
    assert states(rig) == {"low": "waiting", "gold": "active"}
    assert any("Chain low is waiting" in event.message for event in rig.controller.journal.events)
    rig.delete("gold")
    rig.wait(0)
    assert states(rig) == {"low": "active"}


def test_neither_a_smaller_budget_nor_a_drain_evicts_a_chain(rig):
    rig.put(udp("a", "ids nat", 100, 1))
    with pytest.raises(Conflict, match="would evict the chain a"):
        rig.set_policy(max_servers=1)
    with pytest.raises(Conflict, match="would evict the chain a"):
        rig.set_drained("s0-0", True)
    assert rig.network.send(datagram(1, 1)).vnfs == ["ids", "nat"]


def test_a_latency_limit_adds_an_instance_and_is_defended(rig):
    # One server gives 1 / (1000 - 600) = 2.5 ms, two give 1 / (1000 - 300) = 1.4 ms, the switches 1 ms more.
    assert rig.put(udp("a", "ids", 600, 1), dry_run=True).after.plan.servers_used == 1
    plan = rig.put(udp("a", "ids", 600, 1, max_latency=0.004)).after.plan
    assert plan.servers_used == 2
    assert plan.chains["a"].latency <= 0.004
    with pytest.raises(Conflict, match="latency"):
        rig.put(udp("b", "ids", 700, 2))
    with pytest.raises(Conflict, match=r"latency.* ms"):
        rig.put(udp("c", "ids", 1, 3, max_latency=0.0005))
    assert states(rig) == {"a": "active"}


def test_the_controller_takes_the_extensions_that_belong_to_a_chain():
    rig = Rig()
    rig.put(udp("a", "ids", 100, 1), udp("whole", "nat", 900, 2, splittable=False))
    rig.put(udp("far", "ids", 100, 3, apart_from=["a"], apart_by="pod"))
    rig.put(udp("short", "firewall monitor", 100, 4, max_hops=8))
    rig.put(udp("fixed", "queue", 100, 5, fixed_paths=[{"servers": ["s3-1-1"]}]))

    def servers(port):
        return {server for flow in range(40) for server, _ in rig.network.send(datagram(flow, port)).visits}

    assert len(servers(2)) == 1
    assert {name[:2] for name in servers(1)}.isdisjoint(name[:2] for name in servers(3))
    assert len({name[:4] for name in servers(4)}) == 1
    assert servers(5) == {"s3-1-1"}


def test_concurrent_requests_never_overbook(rig):
    def ask(port):
        try:
            return bool(rig.put(udp(f"c{port}", "ids", 300, port)))
        except Conflict:
            return False

    assert sum(eventlet.GreenPool().imap(ask, range(1, 21))) == len(rig.services) == 6


def test_core_and_aggregation_tables_do_not_grow_with_the_chains():
    rig = Rig()
    before = rig.network.contents()
    rig.put(*(udp(f"c{port}", "ids nat firewall", 10, port) for port in range(1, 201)))
    changed = {name for name, held in rig.network.contents().items() if held != before[name]}
    assert {name.rstrip("-0123456789") for name in changed} == {"border", "tor"}


def test_a_restart_writes_no_rule_and_keeps_everything(rig):
    rig.set_policy(target_utilization=0.5, police=True)
    rig.put(udp("a", "ids", 700, 1, priority=3))
    before = rig.state
    rig.restart()
    assert rig.controller.dataplane.rules_written == 0
    assert rig.state.policy == before.policy
    assert [(s.request, s.paths) for s in rig.services.values()] == [
        (s.request, s.paths) for s in before.services.values()
    ]


def test_a_change_is_undone_whichever_write_fails_and_survives_a_crash_at_any(rig):
    old, new = udp("a", "ids", 100, 1), udp("a", "ids nat", 100, 1)
    for fatally in (False, True):
        for number in range(100):
            rig.put(old)
            rig.wait(400), rig.wait(2)
            before = rig.network.contents()
            rig.fail_write(number, fatally)
            try:
                rig.put(new)
            except ChangeFailed:
                if fatally:
                    rig.restart()
                rig.wait(0)
                assert rig.network.contents() == before
                assert [vnf for held in rig.network.running.values() for vnf in held.values()] == ["ids"]
            else:
                break
            finally:
                rig.fail_write(None)
        assert 4 <= number < 99


@pytest.mark.parametrize(("unmatched", "arrives"), [("drop", False), ("pass", True)])
def test_unmatched_traffic_is_dropped_unless_the_site_passes_it(unmatched, arrives):
    rig = Rig("tree", k=2, unmatched=unmatched)
    rig.put(udp("a", "ids", 100, 1))
    assert rig.network.send(datagram(1, 1)).vnfs == ["ids"]
    for journey in (rig.network.send(datagram(1, 2)), rig.network.send(reply_to(datagram(1, 2)), "internet")):
        assert (journey.visits, bool(journey.arrived)) == ([], arrives)


def test_a_port_range_matches_exactly_its_ports(rig):
    chain = udp("a", "ids", 100, 1001)
    chain["match"]["destination_port_range_max"] = 1230
    rig.put(chain)
    assert [p for p in range(900, 1400) if rig.network.send(datagram(1, p)).arrived] == [*range(1001, 1231)]


@pytest.mark.parametrize(
    ("match", "refusal"),
    [
        ({"protocol": "udp", "source_ip_prefix": "10.0.0.0/8"}, "matches the same traffic as the chain a"),
        ({"protocol": "udp", "destination_ip_prefix": "10.0.0.0/8"}, "overlaps the chain a"),
        ({"source_ip_prefix": "10.1.0.0/16"}, "overlaps the chain a"),
        ({"protocol": "udp", "source_ip_prefix": "10.1.0.0/16"}, None),
        ({"protocol": "udp"}, None),
        ({"protocol": "tcp", "destination_ip_prefix": "10.0.0.0/8"}, None),
        ({"protocol": "udp", "destination_ip_prefix": "fd00::/8"}, None),
    ],
)
def test_classifiers_may_nest_but_not_cross(rig, match, refusal):
    chain = {"vnfs": ["ids"], "rate": 1}
    rig.put(chain | {"name": "a", "match": {"protocol": "udp", "source_ip_prefix": "10.0.0.0/8"}})
    if refusal:
        with pytest.raises(Conflict, match=refusal):
            rig.put(chain | {"name": "b", "match": match})
    else:
        rig.put(chain | {"name": "b", "match": match})
    assert len(rig.services) == (1 if refusal else 2)


def backwards(*arguments, ordered=writes.ordered_writes, **options):
    return ordered(*arguments, **options)[::-1]


def first_step_only(path, direction, visits=paths._visits):
    return visits(path, direction)[:1]


@pytest.mark.parametrize(
    ("target", "fault"),
    [("openflow.dataplane.ordered_writes", backwards), ("flows.paths._visits", first_step_only)],
)
def test_the_random_events_catch_a_planted_fault(monkeypatch, target, fault):
    monkeypatch.setattr(f"ryu_apps.{target}", fault)
    with pytest.raises((AssertionError, ChangeFailed)):
        test_random_events.test_no_loop_no_skipped_vnf_no_false_state_and_no_leak(seed=0)


def test_a_rack_that_refuses_a_draining_paths_new_number_fails_the_request_and_loses_no_packet():
    def on(server, name, low, high):
        paths = [{"servers": [server], "share": 1}]
        return udp(name, "firewall", 10, low) | {"match": to_ports("udp", low, high), "fixed_paths": paths}

    rig = Rig()
    rig.put(on("s0-0-0", "outer", 4000, 6000))
    assert rig.network.send(datagram(1, 5000)).arrived
    rig.put(on("s3-0-0", "outer", 4000, 6000))
    rig.refusing = {rig.network.cabling.dpids["tor0-0"]}
    with pytest.raises(ChangeFailed):
        rig.put(on("s3-0-0", "inner", 5003, 5003))
    journey = rig.network.send(datagram(1, 5000))
    assert (bool(journey.arrived), journey.visits) == (True, [("s0-0-0", "firewall")])
