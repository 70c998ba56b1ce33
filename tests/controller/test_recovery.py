"""Failures that come together, or that the controller cannot mend, on the model network."""

import pytest

from ryu_apps.flows.tables import Table
from ryu_apps.openflow.session import SwitchError
from ryu_apps.runtime.errors import ChangeFailed, Conflict
from stringer_engine import problem_to_json
from stringer_engine.inputs.problems import parse_problem
from tests.controller.model.network import datagram
from tests.controller.model.rig import Rig
from tests.controller.test_pipeline import states, udp


@pytest.fixture
def rig():
    return Rig()


def first_server(rig, chain):
    return rig.services[chain].active[0].servers[0]


def delivered(rig, port):
    return sum(bool(rig.network.send(datagram(flow, port)).arrived) for flow in range(100))


def test_a_vnf_that_starts_nowhere_costs_only_its_own_chains_and_they_return(rig):
    rig.put(udp("gold", "ids", 100, 1, priority=5), udp("other", "firewall", 100, 2))
    rig.broken_vnfs = {"ids"}
    rig.set_down(first_server(rig, "gold"))
    for _ in range(20):
        assert states(rig) == {"gold": "waiting", "other": "active"}
        assert delivered(rig, 2) == 100
        rig.wait(31)
    assert "no such program" in rig.services["gold"].waiting
    problem = rig.deployment.problem
    assert parse_problem(problem_to_json(problem)) == problem
    rig.broken_vnfs = set()
    rig.wait(601)
    assert delivered(rig, 1) == 100


def test_a_request_whose_vnf_does_not_start_leaves_the_servers_to_others(rig):
    rig.broken_vnfs = {"ids"}
    with pytest.raises(ChangeFailed):
        rig.put(udp("big", "ids", 12_000, 1))
    with pytest.raises(Conflict, match="ids did not start"):
        rig.put(udp("big", "ids", 12_000, 1))
    assert rig.put(udp("other", "firewall", 11_000, 2)).after.plan.servers_used == 16


def test_a_lost_servers_share_moves_before_its_replacement_has_started(rig, monkeypatch):
    rig.put(udp("a", "ids", 1000, 1))
    seen, drive = [], rig.controller.drive
    monkeypatch.setattr(rig.controller, "drive", lambda *call: seen.append(delivered(rig, 1)) or drive(*call))
    rig.set_down(first_server(rig, "a"))
    assert seen == [100]


def test_a_chain_can_be_deleted_to_free_the_table_that_recovery_needs(rig, monkeypatch):
    rig.put(udp("a", "ids", 100, 1), udp("b", "nat", 100, 2))
    border = rig.network.switches["border"]

    def write(batch, write=border.write):
        if "b" in rig.controller.writer.state.services and any(
            rule.table == Table.COUNT for rule in batch.add
        ):
            raise SwitchError(border.dpid, "is full")
        write(batch)

    monkeypatch.setattr(border, "write", write)
    rig.set_down(first_server(rig, "a"))
    assert rig.reported == {"a": "down", "b": "active"}
    assert "is full" in rig.controller.snapshot().obstacles[0]
    rig.delete("b")
    rig.wait(0)
    assert (delivered(rig, 1), delivered(rig, 2)) == (100, 0)


def test_the_higher_priority_returns_first_whatever_the_order_of_failures():
    rig = Rig("leaf-spine", k=4)
    one, two, _, *others = rig.site.server
    for server in others:
        rig.set_down(server)
    rig.put(udp("gold", "ids nat", 600, 1, priority=9), udp("low", "firewall", 600, 2))
    rig.set_down(one)
    rig.set_down(two)
    assert states(rig) == {"gold": "waiting", "low": "active"}
    assert "servers down, failed or drained: 7" in rig.services["gold"].waiting
    rig.set_down(one, down=False)
    assert states(rig) == {"gold": "active", "low": "waiting"}


def test_raising_a_waiting_chains_priority_evicts_no_other():
    rig = Rig("leaf-spine", k=2)
    rig.put(udp("a", "ids", 600, 1, priority=1), udp("b", "nat", 600, 2))
    rig.set_down(first_server(rig, "b"))
    rig.put(udp("b", "nat", 600, 2, priority=9))
    rig.wait(0)
    assert states(rig) == {"a": "active", "b": "waiting"}


def test_a_waiting_chain_can_be_made_to_fail_open_or_to_fit():
    rig = Rig("leaf-spine", k=2)
    rig.put(udp("a", "ids", 1500, 1))
    rig.set_down("s0-0")
    assert delivered(rig, 1) == 0
    rig.put(udp("a", "ids", 1500, 1, fail_open=True))
    assert (states(rig), delivered(rig, 1)) == ({"a": "waiting"}, 100)
    rig.put(udp("a", "ids", 500, 1))
    assert rig.network.send(datagram(1, 1)).vnfs == ["ids"]


def test_a_draining_server_keeps_its_flows_when_its_replacement_dies():
    rig = Rig("leaf-spine", k=2)
    rig.put(udp("a", "nat", 100, 1))
    before = rig.network.send(datagram(1, 1)).visits
    rig.set_drained(first_server(rig, "a"), True)
    rig.set_down(first_server(rig, "a"))
    assert rig.network.send(datagram(1, 1)).visits == before
    assert not rig.network.send(datagram(2, 1)).arrived
