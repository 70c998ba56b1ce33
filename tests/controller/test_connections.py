"""What becomes of connections when plans, policies and servers change, on the model network."""

from collections import Counter

import pytest

from ryu_apps.fabric.census import Listing
from tests.controller.model.network import datagram, reply_to, segment, with_flags
from tests.controller.model.rig import Rig
from tests.controller.test_pipeline import udp
from topologies.lab.held import request

HOUR = 3600
CLOSED = 11
"""Seconds after which a switch has forgotten a connection that has closed."""
ENDINGS = [
    [("send", "FA"), ("send", "FA"), ("answer", "FA"), ("answer", "FA"), ("send", "A")],
    [("answer", "FA"), ("send", "FA"), ("send", "FA"), ("answer", "A")],
    [("send", "RA"), ("send", "R"), ("send", "R")],
    [("answer", "SA"), ("answer", "RA"), ("answer", "RA")],
    [("answer", "R")],
    [("send", "FA"), ("send", "R"), ("send", "R")],
]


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
    pass_time(rig, CLOSED)
    assert phases(rig) == ["active"]
    assert rig.controller.pins.total == 0


@pytest.mark.parametrize("lists_connections", [True, False])
def test_a_path_whose_connections_have_vanished_goes_after_the_idle_timeout(rig, lists_connections):
    rig.lists_connections = lists_connections
    scale_in(rig)
    pass_time(rig, 2 * HOUR + 230)
    assert phases(rig) == ["active", "draining", "draining"]
    pass_time(rig, 20)
    assert phases(rig) == ["active"]
    assert rig.controller.pins.total == (0 if lists_connections else None)
    assert sum("cannot be listed" in event for event in events(rig)) == (not lists_connections)


def test_the_listing_of_another_machine_closes_no_path(rig):
    connections = scale_in(rig)
    rig.controller.census.list_connections = lambda *_: Listing(
        [b"udp,orig=(src=198.18.0.1,dst=192.0.2.2,sport=1,dport=9),zone=21269,mark=1"]
    )
    for _ in range(3):
        pass_time(rig, 600)
    assert all(connection.is_intact() for connection in connections)
    assert any("did not list the test connection" in event for event in events(rig))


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


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_connection_counts_once_however_it_ends(rig, ending):
    rig.put(web())
    _, _, ends = (Tcp(rig, flow) for flow in range(3))
    rig.wait(1)
    assert rig.controller.pins.of_chain == {"web": 3}
    for side, flags in ending:
        getattr(ends, side)(flags)
    rig.wait(1)
    assert rig.controller.pins.of_chain == {"web": 2}


def test_steady_churn_hides_no_connection(rig):
    rig.put(web())
    for _ in range(25):
        for flow in range(5):
            Tcp(rig, flow).close()
        rig.wait(1)
    for flow in range(8):
        Tcp(rig, flow)
    rig.wait(1)
    assert rig.controller.pins.total == 8


def test_a_path_with_a_live_connection_stays_whatever_ports_were_reused(rig):
    rig.put(web("ids"))
    for _ in range(3):
        Tcp(rig, 1).close()
    connection = [Tcp(rig, 1) for _ in range(2)][-1]
    # Nothing need answer a stray SYN, and the connection is still open.
    connection.send("S")
    rig.set_policy(drain_limit=HOUR)
    rig.set_drained(connection.visits[0][0])
    pass_time(rig, 600)
    assert connection.is_intact()
    connection.close()
    pass_time(rig, CLOSED)
    assert (phases(rig), rig.controller.pins.total) == (["active"], 0)


def test_a_handshake_from_outside_that_is_repeated_counts_once(rig):
    rig.put(web("ids") | {"match": {"protocol": "tcp"}})
    inside = segment(1, 80, "SA")
    for _ in range(3):
        assert rig.network.send(with_flags(reply_to(inside), "S"), "internet").arrived
        assert rig.network.send(inside).arrived
    rig.wait(1)
    assert rig.controller.pins.total == 1


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_path_goes_soon_after_its_connections_however_they_end(rig, ending):
    for connection in scale_in(rig):
        for side, flags in ending:
            getattr(connection, side)(flags)
    pass_time(rig, CLOSED)
    assert (phases(rig), rig.controller.pins.total) == (["active"], 0)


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


@pytest.mark.parametrize("wish", ["drain", "fixed_paths", "max_servers"])
def test_the_drain_limit_runs_from_when_the_operator_asks(rig, wish):
    connections = scale_in(rig)
    pass_time(rig, HOUR)
    active, draining, _ = (path.servers[0] for path in rig.services["web"].paths)
    doomed = next(connection for connection in connections if connection.visits[0][0] == draining)
    {
        "drain": lambda: rig.set_drained(draining, True),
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
    assert taken.send("A").vnfs == ["ids"]
    assert all(connection.is_intact() for connection in others)
    pass_time(rig, HOUR)
    assert all(connection.is_intact() for connection in others)


@pytest.mark.parametrize("first", ["send", "answer"])
@pytest.mark.parametrize("lists_connections", [True, False])
def test_an_open_connection_takes_a_new_vnf_at_once_and_keeps_its_nat(rig, first, lists_connections):
    rig.lists_connections = lists_connections
    connections = scale_in(rig)
    rig.put(web("nat ids"))
    pass_time(rig, HOUR)
    for connection in connections:
        journey = getattr(connection, first)("A")
        visits = journey.visits if first == "send" else journey.visits[::-1]
        assert journey.arrived and visits[0] == connection.visits[0] and visits[1][1] == "ids"
        connection.visits = visits
        assert connection.is_intact()
    pass_time(rig, 1.5 * HOUR)
    assert "replying" not in phases(rig)
    assert not any(path.takes_over for path in rig.services["web"].paths)
    assert all(connection.is_intact() for connection in connections)


@pytest.mark.parametrize("edit", ["rename", "narrower", "broader"])
def test_a_connection_that_moves_to_a_chain_with_the_same_vnfs_is_not_disturbed(rig, edit):
    everything = {"name": "all", "vnfs": ["nat"], "rate": 1, "match": {"protocol": "tcp"}}
    rig.put(everything | {"rate": 2000} if edit == "narrower" else web(rate=2000))
    connections = [Tcp(rig, flow) for flow in range(30)]
    rig.put(
        {"rename": web() | {"name": "www"}, "narrower": web(), "broader": everything}[edit],
        prune=edit != "narrower",
    )
    for _ in range(2):
        assert all(connection.is_intact() for connection in connections)
        pass_time(rig, HOUR)


def test_an_answer_behind_a_nat_cannot_outlive_its_connections_place_in_the_chain(rig):
    def clients(prefix):
        return {"name": "c", "vnfs": ["nat"], "rate": 1, "match": {"source_ip_prefix": prefix}}

    rig.put(clients("11.0.0.0/30"))
    kept, dropped = Tcp(rig, 1), Tcp(rig, 2)
    rig.put(clients("11.0.0.0/31"))
    assert not dropped.answer("A").arrived and not dropped.send("A").arrived
    assert kept.is_intact()


def test_after_a_switch_has_lost_its_pins_a_server_may_speak_first_for_a_while(rig):
    rig.put(web("ids"))
    early, late = Tcp(rig, 1), Tcp(rig, 2)
    stranger = with_flags(reply_to(segment(3, 80, "A")), "A")
    assert not rig.network.send(stranger, "internet").arrived
    rig.set_down("border")
    rig.set_down("border", down=False)
    assert early.is_intact()
    assert not rig.network.send(with_flags(stranger, "S"), "internet").arrived
    pass_time(rig, 130)
    assert not rig.network.send(stranger, "internet").arrived
    assert late.send("A").arrived and late.is_intact()


def test_a_server_may_no_longer_speak_first_once_every_path_has_gone(rig):
    rig.put(web("ids"))
    stranger = with_flags(reply_to(segment(3, 80, "A")), "A")
    rig.set_down("border")
    rig.set_down("border", down=False)
    assert rig.network.send(stranger, "internet").arrived
    rig.delete("web")
    rig.put(web("ids"))
    assert not rig.network.send(stranger, "internet").arrived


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


@pytest.mark.parametrize("varying", ["ports", "clients", "both"])
def test_small_fixed_shares_get_their_part(rig, varying):
    shares = {"s0-0-0": 0.988, "s1-0-0": 0.01, "s2-0-0": 0.002}
    rig.put(udp("a", "ids", 100, 1, fixed_paths=[{"servers": [s], "share": n} for s, n in shares.items()]))
    flows = (
        datagram(n * (varying != "ports"), 1) | {"udp_src": 2000 + n * (varying != "clients")}
        for n in range(6000)
    )
    taken = Counter(rig.network.send(flow).visits[0][0] for flow in flows)
    for server, share in shares.items():
        assert abs(taken[server] - 6000 * share) < 3 * (6000 * share * (1 - share)) ** 0.5


def test_a_chain_at_its_limit_refuses_new_connections_and_harms_nothing_else():
    rig = Rig(pins={"limit": 20})
    rig.put(web(), udp("flood", "nat", 100, 53))
    first = [rig.network.send(datagram(flow, 53)) for flow in range(20)]
    rig.wait(1)
    assert rig.reported["flood"] == "active", "nothing has been answered"
    assert all(rig.network.send(reply_to(j.arrived), "internet").arrived for j in first)
    rig.wait(1)
    assert "Too many connections in flood (20)" in events(rig)[-1]
    held = len(rig.border.connections)
    assert rig.reported == {"web": "active", "flood": "degraded"}
    assert [flow for flow in range(100) if rig.network.send(datagram(flow, 53)).arrived] == [*range(20)]
    assert len(rig.border.connections) == held
    assert all(rig.network.send(reply_to(j.arrived), "internet").visits == j.visits for j in first)
    assert Tcp(rig, 1).is_intact()
    rig.wait(61)
    assert events(rig)[-1] == "New connections are taken again in flood"


def test_when_all_chains_together_have_too_many_only_the_large_ones_are_limited():
    rig = Rig(pins={"reply_limit": 30})
    rig.put(udp("large", "ids", 100, 1), udp("small", "ids", 100, 2))
    for flow in range(30):
        asked = rig.network.send(datagram(flow, 1 if flow > 2 else 2))
        rig.network.send(reply_to(asked.arrived), "internet")
    rig.wait(1)
    assert {name: service.full for name, service in rig.services.items()} == {"large": True, "small": False}


def test_a_full_table_is_reported_and_its_connections_are_still_counted(rig):
    rig.put(web())
    Tcp(rig, 1)
    rig.wait(1)
    rig.table_is_full = True
    for _ in range(5):
        rig.wait(30)
    assert "tracking table is full" in events(rig)[-1]
    assert (rig.controller.pins.total, rig.reported) == (1, {"web": "active"})
