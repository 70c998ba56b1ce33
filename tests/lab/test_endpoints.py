"""Chains between hosts on the racks, and what those hosts can and cannot do to each other."""

import contextlib
import socket
import struct
from collections import defaultdict

import pytest

from tests.lab.wire import (
    UDP,
    Capture,
    carries,
    checksum,
    client_socket,
    connect,
    ipv4,
    listening,
    raw_socket,
)
from topologies.flows import Traffic
from topologies.lab.errors import LabError, wait_for
from topologies.lab.faults import cut_link, dead_server
from topologies.lab.held import request

pytestmark = pytest.mark.slow
A, BESIDE_A, B, C = "h0-0-0", "h0-0-1", "h3-1-0", "h2-0-0"
BROADCAST, ALL_ROUTERS = b"\xff" * 6, bytes.fromhex("333300000002")


@pytest.fixture
def lab(lab_with_hosts):
    return lab_with_hosts


def address(lab, host, version=4):
    return lab.description["addresses"][host][version == 6]


def endpoint(lab, name):
    return next(end for end in lab.get("topology")["endpoints"] if end["name"] == name)


def mac(lab, name):
    return bytes.fromhex(endpoint(lab, name)["mac"].replace(":", ""))


def deploy(lab, *chains):
    replies = lab.call("POST", "/v1/chains", list(chains))
    lab.wait_for_flow_caches()
    return replies


def set_site(lab, **keys):
    with lab.editing_site() as site:
        site.update(keys)
    lab.call("POST", "/v1/reload")
    lab.wait_for_flow_caches()


def pings(lab, host, to, *options):
    return " 1 received" in lab.run(host, "sh", "-c", f"ping -c1 -W30 {' '.join(options)} {to}; true")


def arrivals(capture, marker):
    return [seen.host for seen in capture.frames() if marker in seen.frame]


def udp_frame(to_mac, from_mac, source, destination, payload, port=5000):
    header = struct.pack("!HHHH", 40000, port, 8 + len(payload), 0)
    return to_mac + from_mac + ipv4(UDP, source, header + payload, destination)


def arp_frame(to_mac, from_mac, operation, sender, target):
    ends = from_mac + socket.inet_aton(sender) + bytes(6) + socket.inet_aton(target)
    return to_mac + from_mac + struct.pack("!HHHBBH", 0x0806, 1, 0x0800, 6, 4, operation) + ends


def loads_agree(lab):
    """By the nodes of the plan. One with nothing planned may see a few probes."""
    totals = defaultdict(lambda: [0, 0])
    for node in lab.get("nodes"):
        totals[node["node"] or node["name"]][0] += node["planned_rate"]
        totals[node["node"] or node["name"]][1] += node["measured_rate"] or 0
    errors = {
        name: abs(measured - planned) / max(planned, 40) for name, (planned, measured) in totals.items()
    }
    return max(errors.values()) <= 0.05 and (max(errors.values()), totals)


@pytest.mark.kernel
def test_chains_across_pods_in_a_rack_and_to_a_gateway_are_split_symmetric_and_loaded_as_planned(lab):
    routes = {5001: (A, B, address(lab, B)), 5002: ("h1-0-0", "h1-0-1", address(lab, "h1-0-1"))}
    routes[5003] = (C, "internet", "10.2.0.1")
    with lab.editing_site() as site:
        site["vnfs"]["firewall"]["rate"] = 100
    lab.call("POST", "/v1/reload")
    chains = [request(f"c{port}", "firewall", 100, "udp", port) for port in routes]
    for chain, (sender, _, to) in zip(chains, routes.values(), strict=True):
        chain["match"] |= {"source_ip_prefix": address(lab, sender), "destination_ip_prefix": to}
    ends = [(chain["ingress"], chain["egress"]) for chain in deploy(lab, *chains)]
    assert ends == [(A, B), ("h1-0-0", "h1-0-1"), (C, "outside")]

    def in_use():
        return {path["servers"][0] for chain in lab.get("chains") for path in chain["paths"]}

    def check(first_port):
        wait_for(lambda: {chain["state"] for chain in lab.get("chains")} == {"active"}, "every chain")
        lab.wait_for_flow_caches()
        planned = {
            chain["name"]: {tuple(p["servers"]) for p in chain["paths"]} for chain in lab.get("chains")
        }
        with contextlib.ExitStack() as stack, Capture(lab) as capture:
            options = {"flows": 128, "rate": 50, "first_port": first_port, "patience": 30}
            senders = [
                stack.enter_context(Traffic(lab, sender, "udp", to=to, port=port, **options))
                for port, (sender, _, to) in routes.items()
            ]
            wait_for(lambda: all(len(capture.packets(UDP, port)) > 256 for port in routes), "a full window")
            worst, totals = wait_for(lambda: loads_agree(lab), "the measured loads to be the planned ones")
            print(f"off by at most {worst:.1%} at {sum(p > 0 for p, _ in totals.values())} nodes")
            reports = [sender.stop() for sender in senders]
            for port, report in zip(routes, reports, strict=True):
                forward, back = capture.journeys(port), capture.journeys(port, replies=True)
                assert report["echoed"] == report["sent"] == len(forward)
                assert forward == back
                assert set(forward.values()) == planned[f"c{port}"]
                assert len(planned[f"c{port}"]) > 1

    with contextlib.ExitStack() as stack:
        for port, (_, receiver, _) in routes.items():
            stack.enter_context(Traffic(lab, receiver, "serve", port=port, seconds=900))
        check(first_port=10_000)
        lost, count = lab.get("chains/c5001")["paths"][0]["servers"][0], len(in_use())
        with cut_link(lab, "agg0-0", "tor0-0"), cut_link(lab, "core3", "agg3-1"), dead_server(lab, lost):
            # The survivors take the traffic at once, and give some up when a new instance has started.
            wait_for(
                lambda: (
                    len(in_use() - {lost}) == count
                    and sum(link["state"] == "down" for link in lab.get("topology")["links"]) == 2
                ),
                "the repair",
            )
            check(first_port=20_000)
    lab.wait_until_whole()


@pytest.mark.parametrize("receiver", [B, BESIDE_A])
def test_a_connection_between_hosts_gets_nat_fragments_errors_and_refusals(lab, receiver):
    between = {"vnfs": ["firewall", "nat"], "rate": 800, "ingress": A, "egress": receiver}
    chains = deploy(lab, *({"name": f"v{v}", "match": {"ethertype": f"IPv{v}"}, **between} for v in (4, 6)))
    assert all(len(chain["paths"]) > 1 for chain in chains)
    for version, nat in ((4, "10.3."), (6, "fd00:3::")):
        to = address(lab, receiver, version)
        with Traffic(lab, receiver, "serve", port=7000) as server:
            assert (
                Traffic(lab, A, "tcp", to=to, port=7000, flows=20, seconds=0.1, patience=30).result()[
                    "intact"
                ]
                == 20
            )
            options = {"flows": 20, "count": 40, "size": 4000, "patience": 30}
            assert Traffic(lab, A, "udp", to=to, port=7000, **options).result()["echoed"] == 40
            assert all(peer.startswith(nat) for peer in server.stop()["peers"])
        assert pings(lab, A, to) and pings(lab, A, to, "-s60000")
        for kind in (socket.SOCK_DGRAM, socket.SOCK_STREAM):
            flow = client_socket(lab, 0, "::" if version == 6 else "0.0.0.0", kind, A)
            with flow, pytest.raises(ConnectionRefusedError):
                flow.connect((to, 7001))
                flow.send(b"anyone?")
                flow.recv(1)


def test_an_error_from_a_router_beyond_an_endpoint_follows_its_connection(lab):
    deploy(lab, request("c", "firewall nat", 10, "udp", 5000, ingress=A, egress=B))
    with Capture(lab, [B]) as capture, client_socket(lab, host=A) as flow, raw_socket(lab, B) as link:
        with client_socket(lab, 5000, host=B):
            flow.connect((address(lab, B), 5000))
            flow.send(b"too far")
            quoted = capture.wait_for(b"too far")[0].frame[14:42]
        error = b"\3\x0d" + checksum(b"\3\x0d" + quoted) + bytes(4) + quoted
        link.send(mac(lab, A) + mac(lab, B) + ipv4(1, "198.51.100.1", error, socket.inet_ntoa(quoted[12:16])))
        with pytest.raises(OSError, match="No route to host"):
            flow.recv(1)


def test_two_hosts_each_open_connections_through_their_own_chain(lab):
    there, back, one_way = deploy(
        lab,
        {"name": "there", "vnfs": ["monitor"], "rate": 10, "match": {}, "ingress": A, "egress": B},
        request("back", "ids", 10, "tcp", 80, ingress=B, egress=A),
        request("one-way", "firewall", 10, "tcp", 80, ingress=C, egress=A, symmetric=False),
    )
    set_site(lab, unmatched="pass")
    for client, server, port, chain in ((A, B, 80, there), (B, A, 80, back), (B, A, 81, there)):
        with listening(lab, port, server) as listener, Capture(lab) as capture:
            near, far = connect(lab, listener, address(lab, server), host=client)
            with near, far:
                assert carries(near, far) and carries(far, near)
                own = near.getsockname()[1]
            for replies in (False, True):
                met = {seen.host for seen in capture.packets(6, port, replies) if own in seen.ports}
                assert met == set(chain["paths"][0]["servers"])

    (one_way,) = lab.call("PUT", "/v1/chains/one-way", {**one_way, "vnfs": ["ids"]})["paths"]
    lab.wait_for_flow_caches()
    with listening(lab, 80, A) as listener, Capture(lab) as capture:
        near, far = connect(lab, listener, address(lab, A), host=C)
        with near, far:
            assert all(carries(near, far) and carries(far, near) for _ in range(3))
            own = near.getsockname()[1]
        assert {seen.host for seen in capture.packets(6, 80) if own in seen.ports} == set(one_way["servers"])
        assert not [seen for seen in capture.packets(6, 80, replies=True) if own in seen.ports]


def test_unmatched_traffic_passes_between_all_endpoints_and_nothing_is_flooded(lab):
    hosts = [A, BESIDE_A, B, "client", "internet"]
    # No other test uses it, so no neighbour is left to probe it and no connection to close.
    fresh, bystanders = "h2-1-0", ["h2-1-1", C, "s2-1-0"]
    with Capture(lab, [*hosts, *bystanders]) as capture, client_socket(lab, host=fresh) as flow:
        flow.sendto(b"unmatched", (address(lab, B), 9))
        wait_for(lambda: "lladdr" in lab.run(fresh, "ip", "neighbour", "show", address(lab, B)), "ARP")
        set_site(lab, unmatched="pass")
        assert pings(lab, fresh, address(lab, B)) and pings(lab, fresh, address(lab, B, 6))
        # Linux also solicits routers at this address, whenever its timer runs out.
        lab.run(fresh, "bash", "-c", f"echo to all routers >/dev/udp/ff02::2%{fresh}-eth0/9")
        capture.wait_for(b"to all routers")
        own = mac(lab, fresh)
        sent = [seen for seen in capture.frames() if seen.frame[6:12] == own]
        assert {seen.host for seen in sent if seen.frame[:6] == ALL_ROUTERS} == {"internet"}
        assert {seen.host for seen in sent if seen.frame[:6] != ALL_ROUTERS} == {B}
        assert arrivals(capture, b"unmatched") == []
    addresses = {
        **lab.description["addresses"],
        "client": ["10.1.0.1", "fd00:1::1"],
        "internet": ["10.2.0.1", "fd00:2::1"],
    }
    for host in hosts:
        others = [to for other in hosts if other != host for to in addresses[other]]
        lab.run(host, "sh", "-ec", f"for to in {' '.join(others)}; do ping -c1 -W30 $to; done")


def test_no_host_takes_anothers_address_or_forges_a_tag(lab):
    (chain,) = deploy(lab, request("c", "monitor ids", 10, "udp", 5000, ingress=A, egress=B))
    set_site(lab, unmatched="pass")
    a, b, c = (address(lab, host) for host in (A, B, C))
    own, victim = mac(lab, C), mac(lab, B)
    with Capture(lab, [*chain["paths"][0]["servers"]]) as capture, client_socket(lab, host=A) as flow:
        flow.sendto(b"genuine", (b, 5000))
        wait_for(lambda: len(arrivals(capture, b"genuine")) >= 2, "a real tag")
        last = capture.wait_for(b"genuine")[1].frame
    advertisement = bytes.fromhex("86dd 60000000 0018 3aff") + b"".join(
        socket.inet_pton(socket.AF_INET6, address(lab, host, 6)) for host in (C, A)
    )
    advertisement += bytes.fromhex("8800000020000000") + socket.inet_pton(socket.AF_INET6, address(lab, B, 6))
    forgeries = [
        udp_frame(victim, own, a, b, b""),
        udp_frame(victim, own, "10.2.0.1", b, b""),
        udp_frame(victim, own, "10.3.0.1", b, b""),
        arp_frame(mac(lab, A), own, 2, b, a),
        arp_frame(BROADCAST, own, 1, "10.2.0.1", a),
        arp_frame(last[:6], last[6:12], 1, c, b),
        mac(lab, A) + own + advertisement,
    ]
    with (
        Capture(lab, [A, B, "client", "internet", *chain["paths"][0]["servers"]]) as capture,
        raw_socket(lab, C) as link,
    ):
        for frame in forgeries:
            link.send(frame + b"forged")
        link.send(udp_frame(last[:6], last[6:12], c, b, b"tagged"))
        link.send(udp_frame(BROADCAST, victim, c, a, b"as another"))
        capture.wait_for(b"as another")
        assert [(seen.host, seen.frame[:6]) for seen in capture.wait_for(b"tagged")] == [(B, victim)]
        assert pings(lab, A, b)
        assert arrivals(capture, b"forged") == []
    wait_for(lambda: pings(lab, C, a, "-W0.3"), "the forger to be given its own MAC address again")


def test_a_replaced_host_or_router_is_followed_and_remembered(lab):
    deploy(
        lab,
        *(
            {"name": end, "vnfs": ["monitor"], "rate": 10, "match": {}, "ingress": A, "egress": end}
            for end in (B, "outside")
        ),
    )
    for host, name, to in ((B, B, address(lab, B)), ("internet", "outside", "10.2.0.1")):
        old = endpoint(lab, name)["mac"]
        for new in ("0a:00:00:00:77:01", old):
            assert pings(lab, A, to)
            lab.run(host, "ip", "link", "set", f"{host}-eth0", "address", new)
            lab.run(A, "ip", "neighbour", "flush", "all")
            wait_for(lambda to=to: pings(lab, A, to, "-W0.3"), "the new address to be followed")
            assert endpoint(lab, name)["mac"] == new
            if name == "outside" and new != old:
                lab.call("PUT", "/v1/policy", {"drain_limit": 299})  # answered once all is stored
                lab.controller("kill")
                lab.run(A, "ip", "neighbour", "flush", "all")
                assert pings(lab, A, to)
                lab.controller("start")
                assert endpoint(lab, name)["mac"] == new


def test_exempt_chains_carry_the_routers_own_protocols(lab):
    exempt = {"vnfs": [], "match": {"protocol": 89}}
    chains = deploy(
        lab,
        {"name": "rest", "vnfs": ["firewall"], "rate": 10, "match": {}},
        {"name": "ospf", **exempt},
        {"name": "bgp", "vnfs": [], "match": request("", "", 0, "tcp", 179)["match"]},
        *({"name": end, **exempt, "ingress": A, "egress": end} for end in (B, BESIDE_A)),
    )
    assert {chain["state"] for chain in chains} == {"active"}
    group = bytes.fromhex("01005e000005")
    with Capture(lab) as servers, Capture(lab, [A, BESIDE_A, B, C, "client", "internet"]) as capture:
        for sender, name, source, receivers in (
            ("client", "inside", "10.1.0.1", ["internet"]),
            ("internet", "outside", "10.2.0.1", ["client"]),
            (A, A, address(lab, A), [BESIDE_A, B]),
            (B, B, address(lab, B), [A]),
        ):
            hello = (
                group
                + mac(lab, name)
                + ipv4(89, source, b"hello from %s" % name.encode().ljust(20), "224.0.0.5")
            )
            with raw_socket(lab, sender) as link:
                link.send(hello)
            wait_for(lambda h=hello, r=receivers: sorted(arrivals(capture, h)) == r, f"a hello from {name}")
        with listening(lab, 179) as listener:
            near, far = connect(lab, listener)
            with near, far:
                assert carries(near, far) and carries(far, near)
        assert arrivals(servers, b"hello") == servers.packets(6, 179) == []
    assert lab.get("trace?protocol=89&source=10.1.0.1&destination=224.0.0.5")["verdict"] == "passed"


def test_a_reload_adds_moves_and_removes_endpoints(lab):
    with lab.editing_site() as site:
        everyone = {end["name"]: end for end in site["endpoints"]}
    set_site(lab, endpoints=[end for name, end in everyone.items() if name != B])
    chain = {
        "name": "c",
        "vnfs": ["monitor"],
        "rate": 10,
        "ingress": A,
        "match": {"destination_ip_prefix": address(lab, B)},
    }
    assert deploy(lab, chain)[0]["egress"] == "outside"
    assert not pings(lab, A, address(lab, B), "-W0.3")
    free = wait_for(lambda: lab.get("topology")["free_ports"], "the host's port to be free")
    assert [(port["dpid"], port["port"]) for port in free] == [(everyone[B]["switch"], everyone[B]["port"])]

    set_site(lab, endpoints=list(everyone.values()))
    assert lab.get("chains/c")["egress"] == B
    wait_for(lambda: pings(lab, A, address(lab, B), "-W0.3"), "the chain to follow")
    with pytest.raises(LabError, match=f"delete c first: without {A}, .* unknown endpoint '{A}'"):
        set_site(lab, endpoints=[end for name, end in everyone.items() if name != A])

    # The address moves to the machine on another port.
    lab.run(C, "ip", "address", "add", f"{address(lab, B)}/32", "dev", f"{C}-eth0")
    moved = {**everyone[B], "switch": everyone[C]["switch"], "port": everyone[C]["port"]}
    set_site(lab, endpoints=[moved, *(end for name, end in everyone.items() if name not in (B, C))])
    with Capture(lab, [B, C]) as capture:
        wait_for(
            lambda: pings(lab, A, address(lab, B), "-W0.3", "-p6d6f766564"), "the endpoint to be followed"
        )
        assert set(arrivals(capture, b"movedmoved")) == {C}
    lab.run(C, "ip", "address", "delete", f"{address(lab, B)}/32", "dev", f"{C}-eth0")
