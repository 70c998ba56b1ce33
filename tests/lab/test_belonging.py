"""Whatever belongs to a connection follows it: errors, refusals, echo replies and fragments."""

import contextlib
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


def deploy(lab, *chains, ethertype):
    for chain in chains:
        chain["match"]["ethertype"] = ethertype
    deployed = lab.call("POST", "/v1/chains", list(chains))
    lab.wait_for_flow_caches()
    return deployed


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


@pytest.mark.parametrize(("ethertype", "prefix"), [("IPv4", "10.9.0."), ("IPv6", "fd00:9::")])
@pytest.mark.parametrize("vnfs", ["firewall", "nat", "firewall nat ids"])
def test_uploads_pass_a_link_with_a_smaller_mtu(lab, far, vnfs, ethertype, prefix):
    deploy(lab, request("web", vnfs, 1200, "tcp", 443), ethertype=ethertype)
    with listening(lab, 443, far) as listener:
        # Each goes to an address of its own, for which the client has yet to learn the MTU.
        for host in range(1, 13):
            client, server = connect(lab, listener, f"{prefix}{host}")
            with client, server, server.makefile("rb") as upload:
                assert client.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) > 1400
                client.sendall(bytes(20_000))
                assert upload.read(20_000) == bytes(20_000)


@pytest.mark.parametrize("ethertype", FAMILIES)
@pytest.mark.parametrize(("vnfs", "symmetric"), [("ids nat firewall", True), ("firewall", False)])
def test_a_client_hears_a_firewalls_refusal(lab, vnfs, symmetric, ethertype):
    chains = [request(p, vnfs, 600, p, 81, symmetric=symmetric) for p in ("tcp", "udp")]
    chains[0]["match"]["destination_port_range_max"] = 82
    deploy(lab, *chains, ethertype=ethertype)
    rules = ("tcp dport 81 reject with tcp reset", "tcp dport 82 reject", "udp dport 81 reject")
    in_instances(
        lab, "firewall", "nft", "; ".join(f"insert rule inet firewall filter {rule}" for rule in rules)
    )
    anywhere, to = FAMILIES[ethertype]
    with Capture(lab, ["internet"]) as beyond:
        for kind, port in [(socket.SOCK_STREAM, 81), (socket.SOCK_STREAM, 82), (socket.SOCK_DGRAM, 81)] * 8:
            with client_socket(lab, 0, anywhere, kind) as flow, pytest.raises(ConnectionRefusedError):
                flow.connect((to, port))
                flow.send(b"?")
                flow.recv(1)
        assert [seen for seen in beyond.frames() if seen.frame[0] == 0x0A] == []


@pytest.mark.parametrize("ethertype", FAMILIES)
def test_a_closed_port_is_heard_of_through_a_nat_and_in_a_one_way_chain(lab, ethertype):
    chains = [request(f"c{port}", "nat", 600, "udp", port, symmetric=port == 90) for port in (90, 91)]
    deploy(lab, *chains, ethertype=ethertype)
    anywhere, to = FAMILIES[ethertype]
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
    chains = deploy(
        lab, request("a", "monitor", 10, "sctp", 1), request("b", "ids", 10, "sctp", 2), ethertype="IPv4"
    )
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


@pytest.mark.parametrize("vnfs", ["monitor", "nat firewall"])
@pytest.mark.parametrize(
    ("ethertype", "mtu", "size"),
    [
        ("IPv4", 1500, 65_000),
        ("IPv4", 576, 9000),
        ("IPv4", 68, 1000),
        ("IPv6", 1500, 65_000),
        ("IPv6", 1280, 9000),
    ],
)
def test_fragments_of_any_size_follow_their_datagram(lab, vnfs, ethertype, mtu, size):
    if mtu < 400 and lab.datapath == "user":
        pytest.skip("the userspace datapath cannot be made to take fragments under 400 bytes")
    chain = request("c", vnfs, 1200, "udp", 7000)
    chain["match"] |= {"source_port_range_min": 7100, "source_port_range_max": 7199}
    deploy(lab, chain, ethertype=ethertype)
    anywhere, to = FAMILIES[ethertype]
    with lab.inside("internet"):
        server = socket.socket(socket.AF_INET6 if ":" in to else socket.AF_INET, socket.SOCK_DGRAM)
    nats = "fd00:3::/64 via fd00:1::1" if ":" in to else "10.3.0.0/16 via 10.1.0.1 onlink"
    with server, path_mtu(lab, mtu, (to, nats if "nat" in vnfs else to.replace("2", "1"))):
        server.settimeout(30)
        server.bind((to, 7000))
        for port, sizes in enumerate([(size, size), (10, size), (size, 10)] * 2, 7100):
            with client_socket(lab, port, anywhere) as flow:
                for _ in range(2):
                    flow.sendto(bytes(sizes[0]), (to, 7000))
                    question, asker = server.recvfrom(65535)
                    server.sendto(bytes(sizes[1]), asker)
                    assert (len(question), len(flow.recv(65535))) == sizes
