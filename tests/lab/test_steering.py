"""Real packets take the planned paths."""

import hashlib
import http.client
import http.server
import random
import re
import socket
import threading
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
    first_packet,
    from_client,
    instance_namespaces,
    listening,
    pace,
    packets_into,
    raw_socket,
    tables,
    vnf_behind,
)
from topologies.flows import Traffic
from topologies.lab.errors import wait_for
from topologies.lab.held import request


def test_the_controller_runs_under_the_genuine_ryu_manager(lab):
    pid = (lab.directory / "controller.pid").read_text()
    assert "ryu-manager\0ryu_apps.stringer" in lab.run("fabric", "cat", f"/proc/{pid}/cmdline")
    assert "Stringer on Ryu" in lab.log.read_text()


@pytest.mark.parametrize(
    "vnfs",
    [
        "firewall monitor ids",
        pytest.param("ids monitor ids", marks=pytest.mark.kernel),
        "monitor monitor firewall firewall",
    ],
)
def test_packets_visit_the_vnfs_in_order_and_replies_in_reverse(lab, vnfs):
    (path,) = lab.call("POST", "/v1/chains", request("c", vnfs, 100, "udp", 5000))["paths"]
    with Capture(lab) as capture:
        assert echoed(lab, 5000) == 20
        first = [seen for seen in capture.packets(UDP, 5000) if seen.sequence == 0]
        assert [vnf_behind(lab, seen) for seen in first] == vnfs.split()
        assert capture.journeys(5000) == dict.fromkeys(range(20), tuple(path["servers"]))
        assert capture.journeys(5000, replies=True) == dict.fromkeys(range(20), tuple(path["servers"][::-1]))
    # A repeated VNF is a second visit to the same instance.
    assert len(set(path["servers"])) == len(set(vnfs.split()))


def test_two_chains_share_an_instance_and_part_after_it(lab):
    chains = [
        request("a", "monitor ids", 100, "udp", 5001),
        request("b", "monitor firewall", 100, "udp", 5002),
    ]
    lab.call("POST", "/v1/chains", chains)
    with Capture(lab) as capture:
        assert [echoed(lab, port) for port in (5001, 5002)] == [20, 20]
        (a,), (b,) = (set(capture.journeys(port).values()) for port in (5001, 5002))
    assert a[0] == b[0]
    assert a[1] != b[1]


def test_each_classifier_of_a_list_steers_and_a_connection_outlives_an_edit_of_the_list(lab):
    def match(protocol, port, **more):
        return request("", "", 0, protocol, port)["match"] | more

    kept = [match("tcp", 5001), match("tcp", 5001, ethertype="IPv6")]
    overlapping = [match("udp", 5002), match("udp", 5001, destination_port_range_max=5002)]
    chain = request("c", "firewall", 100, "udp", 1) | {"match": [*kept, *overlapping]}
    (path,) = lab.call("POST", "/v1/chains", chain)["paths"]
    with Capture(lab) as capture:
        assert echoed(lab, 5002) == 20
        assert capture.journeys(5002) == dict.fromkeys(range(20), tuple(path["servers"]))
        assert capture.journeys(5002, replies=True) == dict.fromkeys(range(20), tuple(path["servers"]))
    with listening(lab, 5001) as listener:
        connections = [connect(lab, listener, to) for to in ("10.2.0.1", "fd00:2::1")]
    lab.call("PUT", "/v1/chains/c", chain | {"match": [match("udp", 5003), *kept]})
    assert echoed(lab, 5003) == 20
    assert echoed(lab, 5001, patience=0.3) == 0
    for client, server in connections:
        with client, server:
            assert carries(server, client) and carries(client, server)


def sources(ports):
    """4,000 addresses and ports."""
    if ports == "random":
        return [("10.1.0.1", port) for port in random.Random(1).sample(range(32768, 61000), 4000)]
    return [(f"10.1.{1 + host // 250}.{1 + host % 250}", 40_000) for host in range(4000)]


@pytest.mark.parametrize(
    ("protocol", "ports"),
    [
        ("tcp", "random"),
        ("udp", "fixed"),
        pytest.param("tcp", "fixed", marks=pytest.mark.kernel),
        pytest.param("udp", "random", marks=pytest.mark.kernel),
    ],
)
def test_a_big_chain_splits_in_its_shares_at_every_step_and_over_all_cores(lab, protocol, ports):
    # Each instance takes an emulated machine a while to start.
    steps = ["monitor", "ids", "firewall"][: 3 if lab.datapath == "user" else 1]
    lab.call("POST", "/v1/chains", request("small", " ".join(steps[:2]), 450, "udp", 1))
    paths = lab.call("POST", "/v1/chains", request("big", " ".join(steps), 1900, protocol, 6000))["paths"]
    assert all(len({path["servers"][step] for path in paths}) > 1 for step in range(len(steps)))
    cores = [switch["name"] for switch in lab.get("topology")["switches"] if switch["layer"] == "core"]
    before = [packets_into(lab, core) for core in cores]
    number, flows = TCP if protocol == "tcp" else UDP, {}
    lab.wait_for_flow_caches()
    with Capture(lab) as capture, raw_socket(lab, "client") as link:

        def visits():
            for seen in capture.take():
                if seen.is_ipv4 and seen.protocol == number and seen.ports[1] == 6000:
                    flows.setdefault((seen.frame[26:30], seen.ports[0]), []).append(seen)
            return sum(map(len, flows.values()))

        for sent, source in enumerate(sources(ports), 1):
            link.send(first_packet(number, source, 6000))
            if sent % 100 == 0:
                wait_for(lambda sent=sent: visits() >= len(steps) * sent, "the last packet")
    taken = Counter(tuple(seen.host for seen in sorted(visited)) for visited in flows.values())
    print({servers: count / 4000 for servers, count in taken.items()}, paths)
    assert taken.total() == 4000
    assert set(taken) == {tuple(path["servers"]) for path in paths}
    for path in paths:
        assert taken[tuple(path["servers"])] / 4000 == pytest.approx(path["share"], abs=0.03)
    carried = [packets_into(lab, core) - earlier for core, earlier in zip(cores, before, strict=True)]
    assert len(carried) == 4
    assert min(carried) > 0.2 * sum(carried)


@pytest.mark.kernel
def test_an_http_download_arrives_whole_in_full_size_packets(lab):
    content = random.Random(1).randbytes(3_000_000)

    class Download(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(content)

    lab.call("POST", "/v1/chains", request("web", "firewall ids nat", 500, "tcp", 80))
    with lab.inside("internet"):
        server = http.server.HTTPServer(("10.2.0.1", 80), Download, bind_and_activate=False)
        server.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        server.socket.bind(("10.2.0.1", 80))
        server.socket.listen()
    with server, Capture(lab) as capture:
        threading.Thread(target=server.handle_request, daemon=True).start()
        with lab.inside("client"):
            client = http.client.HTTPConnection("10.2.0.1", timeout=30)
            client.request("GET", "/")
        assert hashlib.sha256(client.getresponse().read()).digest() == hashlib.sha256(content).digest()
        full = Counter()
        for seen in capture.packets(TCP, 80, replies=True):
            # With offloads on, several cross a link as one.
            full[seen.host] += (int.from_bytes(seen.frame[16:18], "big") - 52) // 1448
    assert len(full) == 3
    assert min(full.values()) > 1500


def test_the_firewall_drops_port_23_and_passes_its_neighbours(lab):
    match = {"protocol": "tcp", "destination_port_range_min": 22, "destination_port_range_max": 24}
    chain = lab.call(
        "POST", "/v1/chains", {"name": "c", "vnfs": ["firewall", "ids"], "rate": 10, "match": match}
    )
    firewall, ids = chain["paths"][0]["servers"]
    with Capture(lab) as capture:
        ports = (21, 22, 23, 24, 25)
        # The ports that answer go last: by then the other packets have gone as far as they can.
        knocks = {port: from_client(lab, "knock", port=port, patience=0.3).result() for port in (21, 23, 25)}
        knocks |= {port: from_client(lab, "knock", port=port).result() for port in (22, 24)}
        reached = [{seen.host for seen in capture.packets(TCP, port)} for port in ports]
    assert [knocks[port]["refused"] for port in ports] == [0, 1, 0, 1, 0]
    assert reached == [set(), {firewall, ids}, {firewall}, {firewall, ids}, set()]


def test_deleting_a_chain_leaves_the_tables_and_servers_as_they_were(lab):
    wait_for(lambda: not instance_namespaces(lab), "earlier instances to stop")
    lab.call("POST", "/v1/chains", request("stays", "monitor", 100, "udp", 5003))
    before, instances = tables(lab), instance_namespaces(lab)
    lab.call("POST", "/v1/chains", request("goes", "monitor firewall", 1500, "udp", 5004))
    assert echoed(lab, 5004) == 20
    assert tables(lab) != before
    lab.call("DELETE", "/v1/chains/goes")
    assert tables(lab) == before
    wait_for(lambda: instance_namespaces(lab) == instances, "its instances to stop")


@pytest.mark.kernel
def test_no_data_reaches_the_controller_and_unmatched_traffic_goes_nowhere(lab):
    lab.call("POST", "/v1/chains", request("c", "monitor", 100, "udp", 5005))
    with Capture(lab) as servers, Capture(lab, ["internet"]) as far_end:
        from_client(lab, "udp", port=5006, count=50, rate=500, one_way=True).result()
        assert echoed(lab, 5005) == 20
        assert servers.packets(UDP, 5006) == far_end.packets(UDP, 5006) == []
    rules = [rule for held in tables(lab).values() for rule in held]
    to_controller = [rule for rule in rules if "controller" in rule.lower().partition("actions=")[2]]
    assert to_controller
    probes_and_neighbours = "dl_type=0x88cc|dl_src=06:53:00:00:00:00/|nw_dst=192.0.2.2,|,arp[, ]|,icmp6[, ]"
    assert [rule for rule in to_controller if not re.search(probes_and_neighbours, rule)] == []
    assert not [rule for rule in rules if re.search("FLOOD|NORMAL|ALL", rule)]


def test_200_connections_cross_several_balancers_nats_and_firewalls(lab):
    chain = lab.call("POST", "/v1/chains", request("web", "balancer nat firewall", 1500, "tcp", 8080))
    with Capture(lab) as capture, Traffic(lab, "internet", "serve", port=8080) as server:
        report = from_client(lab, "tcp", to="10.2.0.100", port=8080, flows=200, seconds=1).result()
        far_end = server.stop()
        first_at = {seen.host: seen for seen in capture.packets(TCP, 8080)}
    assert report["intact"] == 200
    assert min(Counter(vnf_behind(lab, seen) for seen in first_at.values()).values()) >= 2
    assert set(first_at) == {server for path in chain["paths"] for server in path["servers"]}
    with lab.editing_site() as site:
        address = {server["name"]: server["variables"]["nat4"] for server in site["servers"]}
    assert set(far_end["peers"]) == {address[path["servers"][1]] for path in chain["paths"]}
    assert set(far_end["addresses"]) == {"10.2.0.11", "10.2.0.12"}


@pytest.mark.parametrize(("ethertype", "to"), [("IPv4", "10.2.0.1"), ("IPv6", "fd00:2::1")])
@pytest.mark.parametrize("vnfs", ["monitor ids", "nat firewall"])
def test_tcp_fragmented_udp_and_ping_cross_a_split_chain(lab, ethertype, to, vnfs):
    chains = [request(p, vnfs, 900, p, 7000) for p in ("tcp", "udp")]
    chains.append({**chains[0], "name": "ping", "rate": 10, "match": {"protocol": "icmp"}})
    for chain in chains:
        chain["match"] |= {"ethertype": ethertype, "destination_ip_prefix": to}
    assert len(lab.call("POST", "/v1/chains", chains)[1]["paths"]) > 1
    with Traffic(lab, "internet", "serve", port=7000):
        assert from_client(lab, "tcp", to=to, port=7000, flows=20, seconds=0.1).result()["intact"] == 20
        options = {"flows": 20, "count": 40, "size": 4000, "rate": 100 * pace(lab)}
        report = from_client(lab, "udp", to=to, port=7000, **options).result()
    assert report["echoed"] == 40
    # One at a time: after the first reply, ping waits only two round trips for the last.
    for size in (56, 3000, 3000):
        assert " 1 received" in lab.run("client", "ping", "-c1", "-W30", f"-s{size}", to)


def test_the_more_specific_classifier_wins_even_for_a_flow_already_seen(lab):
    broad = {"name": "broad", "vnfs": ["monitor"], "rate": 100, "match": {"protocol": "udp"}}
    (wide,) = lab.call("POST", "/v1/chains", broad)["paths"]
    lab.call("PUT", "/v1/policy", {"drain_limit": 0})
    lab.wait_for_flow_caches()
    with client_socket(lab, 40_000) as flow, Capture(lab) as capture:
        flow.sendto(b"before", ("10.2.0.1", 5007))
        assert capture.wait_for(b"before")[0].host == wide["servers"][0]
        (narrow,) = lab.call("POST", "/v1/chains", request("narrow", "ids", 100, "udp", 5007))["paths"]
        wait_for(
            lambda: [path["phase"] for path in lab.get("chains/broad")["draining"]] == ["replying"],
            "the pinned flow to be let go",
        )
        lab.wait_for_flow_caches()
        flow.sendto(b"after", ("10.2.0.1", 5007))
        flow.sendto(b"other", ("10.2.0.1", 5008))
        assert capture.wait_for(b"after")[0].host == narrow["servers"][0]
        assert capture.wait_for(b"other")[0].host == wide["servers"][0]


def test_packets_wait_for_a_switch_that_has_stalled(lab):
    if lab.datapath == "kernel":
        pytest.skip("the kernel forwards without the daemon")
    lab.call("POST", "/v1/chains", request("c", "monitor", 100, "udp", 5000))
    lab.wait_for_flow_caches()
    signal = "kill -{} $(cat /run/openvswitch/ovs-vswitchd.pid)"
    with client_socket(lab, 40_000) as flow, Capture(lab, ["internet"]) as capture:
        lab.run("fabric", "sh", "-c", signal.format("STOP"))
        try:
            for _ in range(2000):
                flow.sendto(b"", ("10.2.0.1", 5000))
        finally:
            lab.run("fabric", "sh", "-c", signal.format("CONT"))
        wait_for(lambda: len(capture.packets(UDP, 5000)) == 2000, "every datagram")


@pytest.mark.parametrize("topology", ["tree", "leaf-spine"])
@pytest.mark.slow
def test_other_fabrics_carry_a_split_chain(new_lab, topology):
    lab = new_lab(f"--topology={topology}", "--shuffle=3")
    paths = lab.call("POST", "/v1/chains", request("c", "nat monitor", 1500, "udp", 5000))["paths"]
    with Capture(lab) as capture:
        assert echoed(lab, 5000, flows=200, count=200) == 200
        assert set(capture.journeys(5000).values()) == {tuple(path["servers"]) for path in paths}
