"""What becomes of connections when plans, policies and servers change, on the model network."""

from collections import Counter

import pytest

from ryu_apps.steering.tables import Counter as PathCounter
from tests.controller.model.network import datagram, reply_to, segment, with_flags
from tests.controller.model.rig import Rig
from tests.controller.test_pipeline import udp
from topologies.lab.held import request

HOUR = 3600


@pytest.fixture
def rig():
    return Rig()


class Tcp:
    """A connection that has been opened."""

    def __init__(self, rig, flow, port=80):
        self.network, self.header = rig.network, segment(flow, port, "S")
        opening = self.send("S")
        self.visits, self.outside = opening.visits, opening.arrived
        assert self.answer("SA").arrived and self.send("A").arrived

    def send(self, flags):
        return self.network.send(with_flags(self.header, flags))

    def answer(self, flags):
        return self.network.send(with_flags(reply_to(self.outside), flags), "internet")

    def is_intact(self):
        """The server speaks first, as it may after any silence."""
        there_and_back = self.answer("A"), self.send("A")
        return [j.visits for j in there_and_back if j.arrived] == [self.visits[::-1], self.visits]

    def close(self):
        self.send("FA"), self.answer("FA"), self.send("A")


def web(vnfs="nat", rate=100, **more):
    return request("web", vnfs, rate, "tcp", 80, **more)


def pass_time(rig, seconds):
    for step in (0, seconds, 2):
        rig.wait(step)


def phases(rig, name="web"):
    return [path.phase for path in rig.services[name].paths]


def scale_in(rig, **more):
    """Connections over three instances, of which the plan then gives up two."""
    rig.put(web(rate=2000, **more))
    connections = [Tcp(rig, flow) for flow in range(30)]
    rig.put(web(**more))
    rig.set_policy(target_utilization=0.8)
    assert phases(rig) == ["active", "draining", "draining"]
    return connections


def events(rig):
    return [event.message for event in rig.controller.journal.events]


def test_a_better_plan_waits_for_open_connections_for_days_and_no_longer(rig):
    connections = scale_in(rig)
    for _ in range(30):
        pass_time(rig, 2 * HOUR + 230)
        assert all(connection.is_intact() for connection in connections)
    for connection in connections:
        connection.close()
    pass_time(rig, 4)
    assert phases(rig) == ["active"]
    assert rig.controller.pins.total == 0


def test_a_path_whose_connections_have_vanished_goes_after_the_idle_timeout(rig):
    scale_in(rig)
    pass_time(rig, 2 * HOUR + 240)
    assert phases(rig) == ["active"]
    assert rig.controller.pins.total == 0


@pytest.mark.parametrize("restarted", ["controller", "border"])
def test_idle_connections_are_waited_for_across_a_restart(rig, restarted):
    connections = scale_in(rig)
    rig.wait(5)
    if restarted == "border":
        # Its rules are restored, and the kernel has kept its connections, but the counters are lost.
        rig.border.hits.clear()
        rig.border.written_at = dict.fromkeys(rig.border.written_at, rig.now)
    else:
        rig.restart()
    pass_time(rig, HOUR)
    assert all(connection.is_intact() for connection in connections)


@pytest.mark.parametrize(
    "ending",
    [
        [("send", "FA"), ("send", "FA"), ("answer", "FA"), ("answer", "FA"), ("send", "A")],
        [("answer", "FA"), ("send", "FA"), ("send", "FA"), ("answer", "A")],
        [("send", "RA"), ("send", "R"), ("send", "R")],
        [("answer", "SA"), ("answer", "RA"), ("answer", "RA")],
        [("send", "FA"), ("send", "R"), ("send", "R")],
    ],
)
def test_a_connection_counts_once_however_it_ends(rig, ending):
    rig.put(web())
    _, _, ends = (Tcp(rig, flow) for flow in range(3))
    rig.wait(1)
    assert rig.controller.pins.of_chain == {"web": 3}
    for side, flags in ending:
        getattr(ends, side)(flags)
    rig.wait(1)
    assert rig.controller.pins.of_chain == {"web": 2}


@pytest.mark.parametrize("late", ["SYNS", "OPENED", "ENDING"])
@pytest.mark.parametrize("seconds", [4, 3 * HOUR])
def test_a_counter_that_lags_behind_the_others_leaves_no_trace(rig, monkeypatch, late, seconds):
    rig.put(web())
    (path,), counter, read = rig.services["web"].active, PathCounter[late], rig.border.path_counters
    rig.wait(seconds)
    Tcp(rig, 0)

    def lagging():
        counters = read()
        counters[path.id][counter] = earlier
        return counters

    with monkeypatch.context() as patch:
        patch.setattr(rig.border, "path_counters", lagging)
        for _ in range(10):
            earlier = read()[path.id][counter]
            for flow in range(1, 6):
                Tcp(rig, flow).close()
            rig.wait(1)
    for _ in range(5):
        rig.wait(1)
        assert rig.controller.pins.total == 1


def test_steady_churn_hides_no_connection():
    rig = Rig(pins={"idle_timeout": 10, "tcp_idle_timeout": 10})
    rig.put(web())
    for _ in range(25):
        for flow in range(5):
            Tcp(rig, flow).close()
        rig.wait(1)
    for flow in range(8):
        Tcp(rig, flow)
    rig.wait(1)
    assert rig.controller.pins.total == 8


def test_a_handshake_that_is_repeated_counts_once_and_on_the_path_that_it_ends_on(rig):
    rig.put(web("ids"))
    Tcp(rig, 1)
    rig.put(web("monitor"))
    connection = [Tcp(rig, 1) for _ in range(2)][-1]
    pass_time(rig, 4)
    assert (phases(rig), rig.controller.pins.total) == (["active"], 1)
    # Nothing need answer a stray SYN, and the connection is still open.
    connection.send("S")
    rig.set_drained(connection.visits[0][0])
    pass_time(rig, 4)
    assert connection.is_intact()
    connection.close()
    pass_time(rig, 4)
    assert (phases(rig), rig.controller.pins.total) == (["active"], 0)


def test_a_handshake_from_outside_that_is_repeated_counts_once(rig):
    rig.put(web("ids"))
    inside = segment(1, 80, "SA")
    for _ in range(3):
        assert rig.network.send(with_flags(reply_to(inside), "S"), "internet").arrived
        assert rig.network.send(inside).arrived
    rig.wait(1)
    assert rig.controller.pins.total == 1


@pytest.mark.parametrize("first", ["send", "answer"])
def test_a_path_goes_soon_after_its_clients_abort_what_was_half_closed(rig, first):
    for connection in scale_in(rig):
        getattr(connection, first)("FA"), connection.send("RA"), connection.send("RA")
    pass_time(rig, 4)
    assert (phases(rig), rig.controller.pins.total) == (["active"], 0)


def test_connections_count_again_once_those_too_old_to_count_have_closed(rig):
    rig.put(web())
    old = [Tcp(rig, flow) for flow in range(10)]
    pass_time(rig, 3 * HOUR)
    assert rig.controller.pins.total == 0
    for connection in old:
        connection.close()
    pass_time(rig, 2)
    Tcp(rig, 10)
    rig.wait(1)
    assert rig.controller.pins.total == 1


def test_a_chain_is_degraded_while_a_connection_of_any_age_is_stalled(rig):
    rig.put(web())
    connection = Tcp(rig, 1)
    for _ in range(3):
        pass_time(rig, HOUR)
        assert connection.is_intact()
    rig.wait(1)
    rig.set_down(connection.visits[0][0], link_only=True)
    rig.wait(3)
    assert not connection.is_intact()
    assert rig.reported == {"web": "degraded"}


def test_a_one_way_chain_is_degraded_while_a_connection_whose_replies_go_elsewhere_is_stalled(rig):
    rig.put(web("ids", symmetric=False))
    ((server, _),) = rig.network.send(segment(1, 80, "S")).visits
    rig.set_down(server, link_only=True)
    rig.wait(3)
    assert not rig.network.send(segment(1, 80, "A")).arrived
    assert rig.reported == {"web": "degraded"}


def test_a_half_closed_connection_keeps_its_path(rig):
    connections = scale_in(rig)
    for connection in connections:
        connection.send("FA")
    pass_time(rig, HOUR)
    assert all(connection.answer("A").visits == connection.visits for connection in connections)


@pytest.mark.parametrize("wish", ["drain", "vnfs", "fixed_paths", "max_servers"])
def test_the_drain_limit_runs_from_when_the_operator_asks(rig, wish):
    connections = scale_in(rig)
    pass_time(rig, HOUR)
    active, draining, _ = (path.servers[0] for path in rig.services["web"].paths)
    doomed = next(connection for connection in connections if connection.visits[0][0] == draining)
    {
        "drain": lambda: rig.set_drained(draining, True),
        "vnfs": lambda: rig.put(web("nat ids")),
        "fixed_paths": lambda: rig.put(web(fixed_paths=[{"servers": [active]}])),
        "max_servers": lambda: rig.set_policy(max_servers=1),
    }[wish]()
    pass_time(rig, 290)
    assert doomed.is_intact()
    pass_time(rig, 10)
    assert not doomed.is_intact()
    assert "nat" not in rig.network.running[draining].values()


def test_a_drain_that_is_undone_cuts_nothing(rig):
    rig.put(web())
    connection = Tcp(rig, 1)
    for drained in (True, False):
        rig.set_drained(connection.visits[0][0], drained)
        pass_time(rig, 200)
    assert connection.is_intact()


def test_a_narrower_chain_takes_only_its_own_connections_from_a_broader_one(rig):
    broad = {"name": "all", "vnfs": ["nat"], "rate": 100, "match": {"protocol": "tcp"}}
    rig.put(broad)
    taken, others = Tcp(rig, 1), [Tcp(rig, flow, port=443) for flow in range(20)]
    rig.put(broad | {"rate": 3000})
    rig.put(web("ids"))
    assert taken.is_intact()
    pass_time(rig, 300)
    assert phases(rig, "all")[-1] == "replying"
    assert taken.send("A").vnfs == ["ids"]
    assert all(connection.is_intact() for connection in others)


def test_a_syn_meets_the_policy_of_now_on_the_ports_of_an_open_connection(rig):
    rig.put(web("monitor"))
    old = Tcp(rig, 1)
    rig.put(web("monitor firewall"))
    assert old.is_intact()
    new = Tcp(rig, 1)
    assert [vnf for _, vnf in new.visits] == ["monitor", "firewall"]
    assert new.is_intact()


def test_a_connection_of_a_deleted_chain_does_not_follow_its_paths_id_into_another(rig):
    rig.put(udp("old", "ids", 10, 1))
    (old,) = rig.services["old"].paths
    assert rig.network.send(datagram(1, 1)).arrived
    rig.records = {}
    rig.now += 1.5
    rig.restart()
    rig.put(udp("new", "ids", 10, 2))
    assert [path.id for path in rig.services["new"].paths] == [old.id]
    assert not rig.network.send(datagram(1, 1)).arrived


def test_across_a_short_cut_tcp_waits_udp_makes_a_detour_and_both_keep_their_instance(rig):
    rig.put(web(), udp("dns", "nat", 100, 53))
    connection, before = Tcp(rig, 1), rig.network.send(datagram(1, 53)).visits
    ((server, _),) = before
    rig.set_down(server, link_only=True)
    rig.wait(9)
    detour = rig.network.send(datagram(1, 53))
    assert rig.network.send(reply_to(detour.arrived), "internet").visits == detour.visits != before
    assert connection.send("A").visits == []
    assert Tcp(rig, 2).is_intact()
    rig.set_down(server, down=False)
    pass_time(rig, 20)
    assert connection.is_intact()
    assert rig.network.send(datagram(1, 53)).visits == before


def test_after_a_long_cut_tcp_moves_on(rig):
    rig.put(web("ids"))
    connection = Tcp(rig, 1)
    rig.set_down(connection.visits[0][0])
    rig.wait(10)
    assert connection.answer("A").arrived and connection.send("A").arrived
    rig.wait(1)
    assert rig.controller.pins.total == 1


def test_a_client_keeps_its_instances_through_a_change_of_plan_until_they_must_go(rig):
    def servers():
        def of(client, port):
            return rig.network.send(segment(client, 80, "S") | {"tcp_src": port}).visits[0][0]

        return [{of(client, port) for port in range(2000, 2003)} for client in range(60)]

    rig.put(web(rate=1200, affinity="client"))
    before = servers()
    assert {len(used) for used in before} == {1}
    assert min(Counter(map(min, before)).values()) > 20
    rig.put(web(rate=4000, affinity="client"))
    assert servers() == before
    assert len({Tcp(rig, client).visits[0] for client in range(100, 200)}) == len(rig.services["web"].active)
    (drained,) = before[0]
    rig.set_drained(drained, True)
    assert all(now == then or then == {drained} != now for now, then in zip(servers(), before, strict=True))
    assert {drained} not in servers()


def test_a_client_that_connects_during_a_short_cut_keeps_its_instances(rig):
    rig.put(web(affinity="client"))
    first = Tcp(rig, 1)
    ((server, _),) = first.visits

    def next_connection(port):
        return rig.network.send(segment(1, 80, "S") | {"tcp_src": port}).visits

    rig.set_down(server, link_only=True)
    assert next_connection(2000) not in ([], first.visits)
    rig.set_down(server, down=False)
    assert next_connection(2001) == first.visits


def test_any_switch_would_choose_the_same_paths_and_the_same_cores(rig):
    rig.put(web(rate=2000))

    def journeys():
        return [
            rig.network.send(segment(flow % 7, 80, "A") | {"tcp_src": 5000 + flow}) for flow in range(100)
        ]

    before = journeys()
    rig.border.connections.clear()
    assert journeys() == before


@pytest.mark.parametrize("paths", [2, 3, 7, 16])
@pytest.mark.parametrize("ports", [range(32768, 33792, 2), range(1000, 2024)], ids=["even", "consecutive"])
def test_the_connections_between_two_hosts_split_evenly(paths, ports):
    rig = Rig()
    rig.put(udp("a", "ids", 690 * paths, 1))
    journeys = [rig.network.send(datagram(1, 1) | {"udp_src": port}) for port in ports]
    taken, cores = Counter(j.visits[0][0] for j in journeys), Counter(j.switches[1] for j in journeys)
    planned = {path.servers[0]: path.share for path in rig.services["a"].active}
    assert {server: count / len(ports) for server, count in taken.items()} == pytest.approx(planned, abs=0.01)
    assert list(cores.values()) == [len(ports) / 4] * 4


def test_a_chain_at_its_limit_gets_no_new_pins_and_harms_nothing_else():
    rig = Rig(pins={"limit": 20})
    rig.put(web(), udp("flood", "nat", 100, 53))
    first = [rig.network.send(datagram(flow, 53)) for flow in range(20)]
    rig.wait(1)
    assert "Too many connections in flood (20)" in events(rig)[-1]
    held = len(rig.border.connections)
    assert all(rig.network.send(datagram(flow, 53)).arrived for flow in range(20, 100))
    assert len(rig.border.connections) == held
    assert all(rig.network.send(reply_to(j.arrived), "internet").visits == j.visits for j in first)
    assert Tcp(rig, 1).is_intact()
    rig.wait(61)
    assert events(rig)[-1] == "New connections are pinned again in flood"


@pytest.mark.parametrize("cause", ["reply_limit", "table"])
def test_when_all_chains_together_have_too_many_only_the_large_ones_are_limited(cause):
    rig = Rig(pins={"reply_limit": 30} if cause == "reply_limit" else {})
    rig.put(udp("large", "ids", 100, 1), udp("small", "ids", 100, 2))
    for flow in range(30):
        rig.network.send(datagram(flow, 1 if flow > 2 else 2))
    rig.table_is_full = cause == "table"
    for _ in range(5):
        rig.wait(1)
    assert {name: service.full for name, service in rig.services.items()} == {"large": True, "small": False}
    assert any("tracking table is full" in event for event in events(rig)) == (cause == "table")
