"""How connections are kept, cut and forgotten, with the settings that users get."""

import contextlib
import errno
import re
import socket
import struct
import time
from collections import Counter

import pytest

from tests.lab.wire import (
    TCP,
    UDP,
    Capture,
    carries,
    client_socket,
    connect,
    echoed,
    failures,
    from_client,
    instance_namespaces,
    listening,
    metric,
    pace,
    tables,
    tracked,
)
from topologies.flows import Traffic
from topologies.lab import faults
from topologies.lab.errors import wait_for
from topologies.lab.held import request

TCP_REPAIR = 19


def deploy(lab, *chains):
    lab.call("PUT", "/v1/chains", list(chains))
    lab.wait_for_flow_caches()
    return lab.get(f"chains/{chains[0]['name']}")


@pytest.fixture
def opened(lab):
    """Opens a connection to port 80, and returns its two ends."""
    ends = []

    def open_one(**options):
        ends.extend(connect(lab, listener, **options))
        return tuple(ends[-2:])

    with listening(lab, 80) as listener:
        yield open_one
    # An end that lingered would retransmit into the next test's chains.
    for end in ends:
        with end, contextlib.suppress(OSError):
            end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def pins(lab):
    return metric(lab, "pins")


def upcalls(lab):
    return int(re.search(r"missed:(\d+)", lab.run("fabric", "ovs-appctl", "dpctl/show"))[1])


@pytest.mark.slow
def test_dns_through_a_nat_is_answered_for_two_minutes_and_harms_no_bystander(lab):
    deploy(lab, request("dns", "nat", 2400, "udp", 53), request("other", "firewall", 100, "udp", 5000))
    rate, seconds, earlier = 1100 * pace(lab), 120 if pace(lab) == 1 else 20, failures(lab)
    with (
        Traffic(lab, "internet", "serve", port=[53, 5000]),
        from_client(lab, "udp", port=5000, flows=5, rate=50 * pace(lab)) as bystander,
    ):
        dns = from_client(lab, "ask", port=53, rate=rate, count=int(rate * seconds), patience=2).result()
        other = bystander.stop()
    print(dns, other)
    assert dns["answered"] == dns["sent"] == int(rate * seconds)
    assert dns["seconds"] < 1.05 * seconds
    assert other["echoed"] == other["sent"]
    assert failures(lab) == earlier


@contextlib.contextmanager
def patient_cache(lab):
    """An emulated machine is so slow that the datapath would drop what it has cached between two uses."""
    settings = ("other_config:max-idle=600000", "other_config:min-revalidate-pps=0")
    lab.run("fabric", "ovs-vsctl", "set", "Open_vSwitch", ".", *settings)
    yield
    lab.run(
        "fabric", "ovs-vsctl", "remove", "Open_vSwitch", ".", "other_config", "max-idle", "min-revalidate-pps"
    )


@pytest.mark.slow
@pytest.mark.kernel
def test_new_connections_from_many_clients_cause_few_upcalls(lab):
    assert len(deploy(lab, request("web", "firewall", 1200, "tcp", 8084))["paths"]) > 1

    def open_and_close(clients):
        for client in clients:
            for end in connect(lab, listener, address=f"10.1.{4 + client // 250}.{1 + client % 250}"):
                end.close()

    with listening(lab, 8084) as listener, patient_cache(lab):
        open_and_close(range(400))
        before = upcalls(lab)
        open_and_close(range(400, 800))
        assert (upcalls(lab) - before) / 400 < 0.5


@pytest.mark.slow
def test_open_connections_are_counted_and_closed_ones_are_soon_forgotten(lab):
    assert len(deploy(lab, request("web", "nat", 1200, "tcp", 8081))["paths"]) > 1
    with listening(lab, 8081) as listener:
        held = [connect(lab, listener) for _ in range(200)]
        wait_for(lambda: pins(lab) == 200, "all to be counted")
        entries = tracked(lab, "dport=8081")
        assert len(entries) == 400
        assert min(int(re.search(r"timeout=(\d+)", entry)[1]) for entry in entries) > 2 * 3600
        for client, server in held:
            client.close(), server.close()
    wait_for(lambda: pins(lab) == 0, "none to be counted")
    assert (
        max(
            (int(re.search(r"timeout=(\d+)|$", entry)[1] or 0) for entry in tracked(lab, "dport=8081")),
            default=0,
        )
        <= 10
    )


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["crossing", "cancelled"])
def test_connections_that_end_in_a_burst_hide_no_open_one(lab, opened, ending):
    deploy(lab, request("web", "nat", 1200, "tcp", 80))
    idle = [opened(port=port) for port in range(2000, 2024, 2)]
    assert len({server.getpeername()[0] for _, server in idle}) == 2
    for _ in range(3):
        burst = [opened() for _ in range(40)]
        for client, server in burst:
            server.sendall(bytes(10_000))
            if ending == "cancelled":
                client.close()
                continue
            client.sendall(bytes(3000))
            client.shutdown(socket.SHUT_WR), server.shutdown(socket.SHUT_WR)
    wait_for(lambda: pins(lab) == 12, "the open ones alone to be counted")
    deploy(lab, request("web", "nat", 300, "tcp", 80))
    lab.call("PUT", "/v1/policy", {"target_utilization": 0.8})  # which plans afresh
    retired = time.monotonic()
    while time.monotonic() - retired < 7:  # longer than an empty path is kept
        assert lab.get("chains/web")["draining"]
        time.sleep(0.5)
    assert pins(lab) == 12
    assert all(carries(server, client) for client, server in idle)


def retransmissions(end):
    """`tcpi_total_retrans` of Linux's `struct tcp_info`."""
    return struct.unpack_from("I", end.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 104), 100)[0]


@pytest.mark.parametrize(
    ("opener", "source_port", "other", "address"),
    [("client", 0, "internet", ("10.2.0.1", 8082)), ("internet", 8083, "client", ("10.1.0.1", 7001))],
    ids=["from inside", "from outside"],
)
def test_a_connection_whose_syn_ack_was_lost_counts_once(lab, opener, source_port, other, address):
    deploy(lab, {"name": "web", "vnfs": ["monitor"], "rate": 100, "match": {"protocol": "tcp"}})
    loss = f"type filter hook input priority 0; tcp sport {address[1]} drop;"
    with lab.inside(opener):
        near = socket.socket()
    with near, listening(lab, address[1], other) as listener:
        near.bind(("", source_port))
        near.setblocking(False)
        lab.run(opener, "nft", f"add table ip loss {{ chain input {{ {loss} }}; }}")
        try:
            near.connect_ex(address)
            wait_for(lambda: retransmissions(near), "the SYN to repeat")
        finally:
            lab.run(opener, "nft", "delete table ip loss")
        far = listener.accept()[0]
        with far:
            near.settimeout(30), far.settimeout(30)
            assert carries(near, far) and carries(far, near)
            wait_for(lambda: pins(lab) == 1, "it to be counted")


@pytest.mark.kernel
def test_a_new_connection_meets_the_policy_of_now_on_a_port_just_used(lab):
    deploy(lab, request("telnet", "monitor", 100, "tcp", 23))
    with listening(lab, 23) as listener:
        for port in range(4000, 4006):
            client, server = connect(lab, listener, port=port)
            # Half of them vanish without a word, so that the border still takes them for open.
            for end in (client, server) if port % 2 else ():
                end.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, 1)
            server.close()
            assert port % 2 or client.recv(1) == b""
            client.close()
        deploy(lab, request("telnet", "monitor firewall", 100, "tcp", 23))
        with Capture(lab) as servers, Capture(lab, ["internet"]) as beyond:
            for port in range(4000, 4006):
                with client_socket(lab, port, kind=socket.SOCK_STREAM) as again:
                    again.setblocking(False)
                    wait_for(
                        lambda a=again: a.connect_ex(("10.2.0.1", 23)) == errno.EINPROGRESS,
                        "the port to be free",
                    )
            firewall = lab.get("chains/telnet")["paths"][0]["servers"][1]
            wait_for(
                lambda: len([s for s in servers.packets(TCP, 23) if s.host == firewall]) >= 6, "the SYNs"
            )
            assert [seen for seen in beyond.packets(TCP, 23) if seen.frame[47] == 0x02] == []


@pytest.mark.slow
def test_a_new_connection_works_on_the_ports_of_one_that_has_vanished(lab):
    deploy(lab, request("web", "monitor", 100, "tcp", 8085))
    with listening(lab, 8085) as listener:
        for _ in range(3):
            client, server = connect(lab, listener, port=4100)
            with client, server:
                assert carries(client, server) and carries(server, client)
                for end in (client, server):
                    end.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, 1)


@pytest.mark.slow
def test_an_instance_is_freed_soon_after_a_reset_has_ended_its_last_connection(lab, opened):
    def shown():
        return next(node["vnfs"] for node in lab.get("nodes") if node["name"] == old)

    (old,) = deploy(lab, request("web", "nat", 100, "tcp", 80))["paths"][0]["servers"]
    client, server = opened()
    other = next(s["name"] for s in lab.get("topology")["servers"] if s["name"] != old)
    deploy(lab, request("web", "nat", 100, "tcp", 80, fixed_paths=[{"servers": [other]}]))
    assert shown() == ["nat"] and carries(server, client)
    server.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    server.close()
    wait_for(lambda: not shown(), "the old instance to be freed", 90)
    wait_for(lambda: len(instance_namespaces(lab)) == 1, "it to stop")


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy", [{"drain_limit": 5}, pytest.param({}, marks=pytest.mark.long)], ids=["short", "default"]
)
def test_the_optimiser_waits_for_connections_beyond_the_drain_limit(lab, opened, policy):
    lab.call("PUT", "/v1/policy", policy)
    limit = lab.get("policy")["drain_limit"]
    for name, port in (("first", 81), ("second", 82), ("web", 80)):
        lab.call("POST", "/v1/chains", request(name, "nat", 300, "tcp", port))
    lab.wait_for_flow_caches()
    with (
        Traffic(lab, "internet", "serve", port=82, seconds=900),
        from_client(lab, "tcp", port=82, flows=20, rate=20, seconds=900) as busy,
    ):
        idle = [opened() for _ in range(20)]
        lab.call("DELETE", "/v1/chains/first")
        lab.call("PUT", "/v1/policy", {"optimize": True})
        wait_for(lambda: lab.get("plan")["servers_used"] == 1, "the better plan", 180)
        moved = time.monotonic()
        while time.monotonic() - moved < limit + 7:
            assert any(chain["draining"] for chain in lab.get("chains"))
            time.sleep(0.5)
        assert all(carries(server, client) for client, server in idle)
        assert busy.stop()["intact"] == 20
    for client, server in idle:
        client.close(), server.close()
    wait_for(lambda: len(instance_namespaces(lab)) == 1, "the spare instance to stop")


@pytest.mark.parametrize("seconds", [0.1, 1, pytest.param(4, marks=pytest.mark.slow)])
def test_connections_stay_on_their_instances_across_a_cut_link(lab, opened, seconds):
    deploy(lab, request("dns", "nat", 100, "udp", 53), request("busy", "nat", 300, "tcp", 81))
    (path,) = deploy(lab, request("web", "nat", 200, "tcp", 80))["paths"]
    idle = [opened() for _ in range(5)]
    with (
        Traffic(lab, "internet", "serve", port=[53, 81]),
        from_client(lab, "tcp", port=81, flows=30, rate=600 * pace(lab)) as busy,
        client_socket(lab) as flow,
        Capture(lab, ["internet"]) as capture,
    ):

        def public_address():
            flow.sendto(b"\1", ("10.2.0.1", 53))
            flow.settimeout(0.05 / pace(lab))
            with contextlib.suppress(TimeoutError):
                return flow.recv(1) and capture.packets(UDP, 53)[-1].frame[26:30]

        before = wait_for(public_address, "an answer")
        with faults.dead_server(lab, path["servers"][0]):
            mended = time.monotonic() + seconds
            while time.monotonic() < mended:
                public_address()
        lab.wait_until_whole()
        wait_for(lambda: public_address() == before, "the UDP flow to be back")
        assert all(carries(server, client) for client, server in idle)
        assert busy.stop()["intact"] == 30


def test_with_client_affinity_a_client_has_one_public_address_also_after_scaling(lab, opened):
    def public(clients):
        return [{opened(address=f"10.1.3.{n}")[1].getpeername()[0] for _ in range(2)} for n in clients]

    assert len(deploy(lab, request("ftp", "nat", 2000, "tcp", 80, affinity="client"))["paths"]) == 3
    before = public(range(1, 31))
    assert {len(addresses) for addresses in before} == {1}
    assert len(set().union(*before)) == 3
    deploy(lab, request("ftp", "nat", 3400, "tcp", 80, affinity="client"))
    assert public(range(1, 31)) == before
    assert len(set().union(*public(range(31, 71)))) == 5
    lab.call("DELETE", "/v1/chains/ftp")
    assert not [rule for rule in tables(lab)["border"] if "table=34," in rule]


@contextlib.contextmanager
def limits(lab, **settings):
    for pins in (settings, {}):
        with lab.editing_site() as site:
            site["pins"] = pins
        lab.call("POST", "/v1/reload")
        if pins:
            yield


@pytest.mark.slow
def test_a_chain_at_its_limit_is_reported_and_harms_only_its_own_new_connections(lab, opened):
    with limits(lab, limit=50), Traffic(lab, "internet", "serve", port=5053):
        deploy(lab, request("flood", "firewall", 1200, "udp", 5053), request("web", "nat", 100, "tcp", 80))
        old = opened()
        assert from_client(lab, "ask", port=5053, count=60).result()["answered"] == 60
        wait_for(lambda: "Too many connections in flood (" in failures(lab)[0], "the report")
        wait_for(lambda: metric(lab, 'chain_pins_full{chain="flood"}'), "the limit")
        lab.wait_for_flow_caches()
        held = len(tracked(lab, "dport=5053"))
        assert from_client(lab, "udp", port=5053, flows=20, count=20, patience=0.3).result()["echoed"] == 0
        assert lab.get("chains/flood")["state"] == "degraded"
        assert len(tracked(lab, "dport=5053")) <= held
        assert carries(*old) and carries(*opened())


@pytest.mark.slow
def test_datagrams_that_nobody_asked_for_use_up_none_of_a_chains_limit(lab, opened):
    with limits(lab, limit=50):
        deploy(lab, {"name": "all", "vnfs": ["nat"], "rate": 100, "match": {}})
        public = opened()[1].getpeername()[0].removeprefix("::ffff:")
        with client_socket(lab, host="internet") as stranger:
            for port in range(20_000, 20_200):
                stranger.sendto(b"unasked", (public, port))
        wait_for(lambda: len(tracked(lab, "dport=20")) >= 200, "all to have arrived")
        opened()
        wait_for(lambda: pins(lab) == 2, "the two connections alone to be counted")
        assert all(carries(*opened()) for _ in range(8))
        assert lab.get("chains/all")["state"] == "active"


@pytest.mark.slow
def test_a_full_table_is_reported_and_harms_only_new_connections(lab, opened):
    if lab.datapath == "kernel":
        pytest.skip("the kernel's table has one size for the whole machine")
    deploy(
        lab,
        request("web", "nat", 1200, "tcp", 80),
        {"name": "plain", "vnfs": ["monitor"], "rate": 1200, "match": {"protocol": "udp"}},
    )
    old = [opened() for _ in range(5)]
    lab.run("fabric", "ovs-appctl", "dpctl/ct-set-maxconns", "1")
    try:
        wait_for(lambda: metric(lab, "pin_table_full"), "the report")
        assert any("connection tracking table is full" in message for message in failures(lab))
        assert all(carries(server, client) for client, server in old)
        assert echoed(lab, 5000) == 20
    finally:
        lab.run("fabric", "ovs-appctl", "dpctl/ct-set-maxconns", "3000000")
    wait_for(lambda: not metric(lab, "pin_table_full"), "the all-clear")


@pytest.mark.slow
def test_rules_survive_ovs_save_and_a_restart_with_no_controller(lab, opened):
    chain = request("web", "nat firewall", 1500, "tcp", 80, affinity="client")
    deploy(lab, chain, request("udp", "ids", 1000, "udp", 5000))
    lab.call("PUT", "/v1/policy", {"police": True})
    ends = opened()
    wait_for(lambda: "reg11" in lab.ofctl("dump-flows", "border", "table=34"), "the client to be learned")
    before, dump = tables(lab), lab.ofctl
    lab.controller("kill")
    try:
        faults.restart_open_vswitch(lab)
        for switch, held in before.items():
            restored = Counter(dump("dump-flows", switch, "--no-stats").splitlines())
            assert restored == Counter(rule for rule in held if "actions=" in rule and "meter:" not in rule)
        assert carries(*ends) and carries(*opened())
        assert echoed(lab, 5000) == 20
    finally:
        lab.controller("start")
    wait_for(lambda: tables(lab) == before, "the meters to be back")
    assert carries(*ends)
    # The next tests need the lab as it was. A change of type empties a switch.
    lab.controller("kill")
    for switch in before:
        lab.run("fabric", "ovs-vsctl", "clear", "Controller", switch, "type")
    lab.controller("start")


@pytest.mark.slow
def test_connections_survive_a_crash_of_open_vswitch_whoever_speaks_first(new_lab):
    lab = new_lab("--topology=leaf-spine")
    assert len(deploy(lab, request("web", "firewall", 1200, "tcp", 80))["paths"]) > 1
    with listening(lab, 80) as listener:
        connections = [connect(lab, listener) for _ in range(40)]
    faults.crash_open_vswitch(lab)
    for number, ends in enumerate(connections):
        first, second = ends[:: 1 if number % 2 else -1]
        with first, second:
            assert carries(first, second) and carries(second, first)
