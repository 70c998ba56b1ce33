"""Whatever belongs to a connection follows it: errors, refusals, echo replies and fragments."""

import contextlib
import itertools
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.lab.wire import (
    SCTP,
    Capture,
    client_socket,
    connect,
    first_packet,
    in_instances,
    listening,
    raw_socket,
)
from topologies.lab.errors import wait_for
from topologies.lab.held import request

FAMILIES = {"IPv4": ("0.0.0.0", "10.2.0.1"), "IPv6": ("::", "fd00:2::1")}


def each_family(lab, *chains):
    """Deploy the chains for IPv4 and then for IPv6, on the same instances, and yield each one's addresses."""
    for ethertype, addresses in FAMILIES.items():
        for chain in chains:
            chain["match"]["ethertype"] = ethertype
        lab.call("PUT", "/v1/chains", list(chains))
        lab.wait_for_flow_caches()
        yield addresses


def _ip(lab, host, *commands, namespace=None):
    lab.run(
        host,
        "ip",
        *(("-n", namespace) if namespace else ()),
        "-batch",
        "-",
        script="\n".join(commands) + "\n",
    )


def _link_up(name, host):
    addresses = (
        f"address add 169.254.9.{host}/24 dev {name}",
        f"address add fe80::{host}/64 dev {name} nodad",
    )
    return "link set lo up", f"link set {name} up", *addresses


@pytest.fixture
def far(lab):
    """A host with 10.9.0.0/16 and fd00:9::/64, to which the outside router can send 1,400 bytes."""
    pid = lab.description["hosts"]["internet"]
    _ip(
        lab,
        "fabric",
        "netns add far",
        f"link add near netns {pid} mtu 1400 type veth peer name far netns far",
    )
    _ip(
        lab,
        "internet",
        *_link_up("near", 1),
        "route add 10.9.0.0/16 via 169.254.9.2",
        "route add fd00:9::/64 via fe80::2 dev near",
    )
    _ip(
        lab,
        "fabric",
        *_link_up("far", 2),
        "route add 0/0 via 169.254.9.1",
        "route add ::/0 via fe80::1 dev far",
        "route add local 10.9.0.0/16 dev lo",
        *(f"address add fd00:9::{host}/128 dev lo" for host in range(1, 13)),
        namespace="far",
    )
    forwarding = (
        "sysctl -qw net.ipv4.ip_forward={0} net.ipv6.conf.all.forwarding={0} net.ipv6.icmp.ratelimit=0"
    )
    lab.run("internet", "sh", "-c", forwarding.format(1))
    yield "far"
    lab.run("internet", "sh", "-c", forwarding.format(0) + "; ip link delete near")
    lab.run("fabric", "ip", "netns", "delete", "far")
    lab.run("client", "sh", "-c", "ip route flush cache; ip -6 route flush cache")


@pytest.mark.parametrize("vnfs", ["firewall", "nat", pytest.param("firewall nat", marks=pytest.mark.kernel)])
def test_uploads_pass_a_link_with_a_smaller_mtu(lab, far, vnfs):
    with listening(lab, 443, far) as listener:
        for _, near in each_family(lab, request("web", vnfs, 1200, "tcp", 443)):
            # Each goes to an address of its own, for which the client has yet to learn the MTU.
            for host in range(1, 13):
                client, server = connect(
                    lab, listener, f"fd00:9::{host}" if ":" in near else f"10.9.0.{host}"
                )
                with client, server, server.makefile("rb") as upload:
                    assert client.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) > 1400
                    client.sendall(bytes(20_000))
                    assert upload.read(20_000) == bytes(20_000)


@pytest.mark.parametrize(
    ("vnfs", "symmetric"),
    [
        ("ids nat firewall", True),
        ("firewall", False),
        pytest.param("nat firewall", True, marks=pytest.mark.kernel),
    ],
)
def test_a_client_hears_a_firewalls_refusal(lab, vnfs, symmetric):
    chains = [request(p, vnfs, 300, p, 81, symmetric=symmetric) for p in ("tcp", "udp")]
    chains[0]["match"]["destination_port_range_max"] = 82
    rules = ("tcp dport 81 reject with tcp reset", "tcp dport 82 reject", "udp dport 81 reject")
    for anywhere, to in each_family(lab, *chains):
        in_instances(
            lab, "firewall", "nft", "; ".join(f"insert rule inet firewall filter {r}" for r in rules)
        )
        with Capture(lab, ["internet"]) as beyond:
            for kind, port in [
                (socket.SOCK_STREAM, 81),
                (socket.SOCK_STREAM, 82),
                (socket.SOCK_DGRAM, 81),
            ] * 8:
                with client_socket(lab, 0, anywhere, kind) as flow, pytest.raises(ConnectionRefusedError):
                    flow.connect((to, port))
                    flow.send(b"?")
                    flow.recv(1)
            assert [seen for seen in beyond.frames() if seen.frame[0] == 0x0A] == []


def test_a_closed_port_is_heard_of_through_a_nat_and_in_a_one_way_chain(lab):
    chains = [request(f"c{port}", "nat", 300, "udp", port, symmetric=port == 90) for port in (90, 91)]
    for anywhere, to in each_family(lab, *chains):
        for port in (90, 91):
            with client_socket(lab, 0, anywhere) as flow:
                flow.connect((to, port))
                flow.send(b"?")
                with pytest.raises(ConnectionRefusedError):
                    flow.recv(1)


@pytest.mark.parametrize(
    ("to", "sources"), [("10.2.0.1", ("10.1.1.1", "10.1.2.1")), ("fd00:2::1", ("fd00:1::11", "fd00:1::12"))]
)
def test_two_chains_that_share_a_nat_each_get_their_own_echo_replies(lab, to, sources):
    chains = [
        {
            "name": vnf,
            "vnfs": [vnf, "nat"],
            "rate": 100,
            "match": {"protocol": "icmp", "source_ip_prefix": source},
        }
        for vnf, source in zip(("firewall", "monitor"), sources, strict=True)
    ]
    first, second = (chain["paths"][0]["servers"] for chain in lab.call("POST", "/v1/chains", chains))
    assert first[1] == second[1]
    lab.wait_for_flow_caches()

    def ping(source, marker):
        once = f"ping -c1 -W30 -p{marker} -I{source} {to}"
        return lab.run("client", "sh", "-ec", f"for n in $(seq 40); do {once}; done")

    with Capture(lab) as capture, ThreadPoolExecutor() as pool:
        assert all(report.count(" 1 received") == 40 for report in pool.map(ping, sources, ("aa", "bb")))
        for server, marker in ((first[0], b"\xaa"), (second[0], b"\xbb")):
            replies = [
                seen.frame[-1:] for seen in capture.frames() if (seen.host, seen.frame[10]) == (server, 1)
            ]
            assert replies == [marker] * 40


def test_sctp_between_two_hosts_takes_the_chain_of_each_port(lab):
    chains = [request("a", "monitor", 10, "sctp", 1), request("b", "ids", 10, "sctp", 2)]
    chains = lab.call("POST", "/v1/chains", chains)
    lab.wait_for_flow_caches()
    with Capture(lab) as capture, raw_socket(lab, "client") as link:
        for sent, port in enumerate((1, 2, 1, 2), 1):
            link.send(first_packet(SCTP, ("10.1.0.1", 5000), port))
            wait_for(
                lambda sent=sent: len(capture.packets(SCTP, 1) + capture.packets(SCTP, 2)) == sent,
                "the packet",
            )
        for port, chain in enumerate(chains, 1):
            assert [seen.host for seen in capture.packets(SCTP, port)] == chain["paths"][0]["servers"] * 2


@contextlib.contextmanager
def path_mtu(lab, mtu, ends):
    routes = [
        (host, f"{other} dev {host}-eth0 metric 1")
        for host, other in zip(("client", "internet"), ends, strict=True)
    ]
    for host, route in routes:
        lab.run(host, "ip", "route", "add", *route.split(), "mtu", "lock", mtu)
    yield
    for host, route in routes:
        lab.run(host, "ip", "route", "delete", *route.split())


@pytest.mark.parametrize("vnf", ["monitor", pytest.param("nat", marks=pytest.mark.kernel)])
def test_fragments_of_any_size_follow_their_datagram(lab, vnf):
    chain = request("c", vnf, 1200, "udp", 7000)
    chain["match"] |= {"source_port_range_min": 7100, "source_port_range_max": 7199}
    # The userspace datapath cannot be made to take fragments under 400 bytes.
    smallest = 68 if lab.datapath == "kernel" else 420
    for anywhere, to in each_family(lab, chain):
        nats = "fd00:3::/64 via fd00:1::1" if ":" in to else "10.3.0.0/16 via 10.1.0.1 onlink"
        back = nats if vnf == "nat" else to.replace("2", "1")
        with lab.inside("internet"):
            server = socket.socket(socket.AF_INET6 if ":" in to else socket.AF_INET, socket.SOCK_DGRAM)
        with server:
            server.settimeout(30)
            server.bind((to, 7000))
            ports = itertools.count(7100)
            small = [(1280, 9000)] if ":" in to else [(576, 9000), (smallest, 1000)]
            for mtu, size in [(1500, 65_000), *small]:
                with path_mtu(lab, mtu, (to, back)):
                    for sizes in [(size, size), (10, size), (size, 10)] * 2:
                        with client_socket(lab, next(ports), anywhere) as flow:
                            assert [exchange(flow, server, sizes) for _ in range(2)] == [sizes] * 2


def exchange(flow, server, sizes):
    """The sizes that arrive when a question and an answer of these sizes are sent."""
    flow.sendto(bytes(sizes[0]), server.getsockname())
    question, asker = server.recvfrom(65535)
    server.sendto(bytes(sizes[1]), asker)
    return len(question), len(flow.recv(65535))
