"""Random packets, most of them aimed at some chain's match, and what a back end reports of each."""

from ipaddress import ip_address, ip_network
from typing import NamedTuple

from ryu_apps.model.fate import Packet
from tests.fates.contract import ICMP, PROTOCOLS, link_local_address, owner_of
from tests.fates.requests import PORTS, matches_of, ports_of

TCP, UDP, SCTP, GRE = 6, 17, 132, 47
WITH_PORTS = (TCP, UDP, SCTP)
_PAIRS = (
    *((f"10.4.0.{host}", f"fd00:4::{host}") for host in (1, 2, 3, 4, 77)),
    ("10.5.0.9", "fd00:5::9"),
    ("10.5.1.127", "fd00:5:0:1::7"),
    ("10.5.1.128", "fd00:5:0:1:8000::"),
    ("10.6.0.9", "fd00:6::9"),
    *((f"10.{side}.0.{host}", f"fd00:{side}::{host}") for side in (1, 2) for host in (1, 9)),
    ("10.2.0.100", "fd00:2::100"),
    ("10.3.9.9", "fd00:3::99:9"),
    ("198.51.100.7", "2001:db8::7"),
)
ADDRESSES = {4: [ip_address(one) for one, _ in _PAIRS], 6: [ip_address(other) for _, other in _PAIRS]}
GROUPS = {
    4: [ip_address("224.0.0.5"), ip_address("239.1.1.1")],
    6: [ip_address("ff02::5"), ip_address("ff05::9")],
}
FAR_ROUTER = {4: ip_address("203.0.113.1"), 6: ip_address("2001:db8:ffff::1")}


class Sending(NamedTuple):
    """What an endpoint sends. An echo's identifier is its opener's port."""

    packet: Packet
    flags: str = ""
    """Of TCP, such as "SA"."""
    is_answer: bool = False
    is_fragmented: bool = False
    quoted: "Sending | None" = None
    """What an ICMP error is about."""


class Outcome(NamedTuple):
    """Of one frame. A fragmented packet is two."""

    visits: tuple[tuple[str, str], ...]
    """The server and VNF of each."""
    receivers: tuple[str, ...]
    """The machines that got it, sorted."""
    packet: Packet
    """As the VNFs have left it."""

    @property
    def vnfs(self):
        return tuple(vnf for _, vnf in self.visits)


def turned(packet, sender):
    return Packet(
        sender,
        packet.protocol,
        packet.destination,
        packet.source,
        packet.destination_port,
        packet.source_port,
    )


def connection_of(packet):
    """What connection tracking knows it by. That of the userspace datapath sees no ports in SCTP."""
    ends = (packet.source, packet.source_port), (packet.destination, packet.destination_port)
    return packet.protocol, frozenset(
        (address, 0 if packet.protocol == SCTP else port) for address, port in ends
    )


def error_about(sending, sender, source):
    packet = sending.packet
    return Sending(
        Packet(sender, ICMP[source.version], source, packet.source, is_icmp_error=True), quoted=sending
    )


def draw_packet(chance, edge, requests, in_reverse=False):
    request = chance.choice(requests) if requests and chance.random() < 0.85 else {"match": {}}
    match = chance.choice(matches_of(request))
    near, far = ("source", "ingress"), ("destination", "egress")
    if in_reverse or chance.random() < 0.3:
        near, far = far, near

    prefix = match.get("source_ip_prefix") or match.get("destination_ip_prefix")
    version = ip_network(prefix).version if prefix else chance.choice([4, 6])
    source = _draw_address(chance, edge, version, match.get(f"{near[0]}_ip_prefix"), request.get(near[1]))
    destination = _draw_address(chance, edge, version, match.get(f"{far[0]}_ip_prefix"), request.get(far[1]))
    if chance.random() < 0.07:
        destination = chance.choice(GROUPS[version])
    if source.is_multicast or source == destination:
        source = chance.choice([address for address in ADDRESSES[version] if address != destination])

    protocol = match.get("protocol") if chance.random() < 0.9 else None
    protocol = protocol or chance.choice(["tcp", "tcp", "tcp", "udp", "udp", "udp", "sctp", "icmp", GRE])
    protocol = ICMP[version] if protocol == "icmp" else PROTOCOLS.get(protocol, protocol)
    if protocol in WITH_PORTS:
        ports = _draw_port(chance, ports_of(match, near[0])), _draw_port(chance, ports_of(match, far[0]))
    else:
        ports = 0 if protocol == GRE else chance.randrange(1, 65536), 0
    return Packet(_draw_sender(chance, edge, source), protocol, source, destination, *ports)


def _draw_address(chance, edge, version, prefix, names):
    addresses = ADDRESSES[version]
    if version == 6:
        addresses = [*addresses, link_local_address(chance.choice(list(edge.macs.values())))]
    if prefix and chance.random() < 0.9:
        network = ip_network(prefix)
        addresses = [address for address in addresses if address in network] or [network[0]]
    if chance.random() < 0.85:
        wanted = [names] if isinstance(names, str) else names or [chance.choice(list(edge.prefixes))]
        owners = {name if edge.prefixes.get(name) else None for name in wanted}
        addresses = [address for address in addresses if owner_of(address, edge) in owners] or addresses
    return chance.choice(addresses)


def _draw_sender(chance, edge, source):
    """Usually one that may use the address."""
    owner = owner_of(source, edge)
    gateways = [name for name, prefixes in edge.prefixes.items() if not prefixes]
    rightful = [owner] if owner in edge.prefixes else gateways
    return chance.choice(rightful if rightful and chance.random() < 0.92 else list(edge.prefixes))


def _draw_port(chance, named):
    """At or just beyond an end of some range that chains name, or else any."""
    if not named and chance.random() < 0.7:
        return chance.randrange(1024, 65536)
    low, high = named or chance.choice(PORTS)
    return max(1, chance.choice([low, high] * 4 + [low - 1, high + 1]))
