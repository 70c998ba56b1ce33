"""What happens to a packet. docs/packets.md says it in words, and the flow entries must do just this."""

import ipaddress
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from ryu_apps.model.attachments import GATEWAYS
from ryu_apps.model.classifier import DIRECTIONS, FORWARD, PORT_PROTOCOLS, REVERSE, Classifier
from ryu_apps.model.prefixes import GROUPS, link_local
from ryu_apps.model.scope import Side, gateway_for, is_whole
from ryu_apps.model.service import Service
from ryu_apps.model.site_file import Site

Address = ipaddress.IPv4Address | ipaddress.IPv6Address
MOST_COPIES = 128
"""Of one multicast packet. Open vSwitch limits how many actions a packet may cause."""


class Packet(NamedTuple):
    """A packet of the endpoint that opened its connection."""

    sender: str
    protocol: int
    source: Address
    destination: Address
    source_port: int = 0
    destination_port: int = 0
    has_vlan_tag: bool = False
    is_icmp_error: bool = False


class Fate(NamedTuple):
    """These VNFs and then this endpoint, unless it is `dropped`."""

    vnfs: tuple[str, ...] = ()
    receiver: str | None = None
    """It holds unless a VNF changes the destination. None if only such a change can lead to an endpoint."""
    chain: Service | None = None
    direction: int = FORWARD
    dropped: str | None = None
    """The cause."""
    copies: frozenset[str] = frozenset()
    """The further endpoints that get a multicast packet, through no VNF."""


def fate_of(packet: Packet, site: Site, chains: Collection[Service], macs: Mapping[str, int]) -> Fate:
    """`macs` are the endpoints' MAC addresses, from which their link-local addresses follow."""
    if packet.has_vlan_tag:
        return Fate(dropped="it has a VLAN tag")
    if not _may_send(packet, owner_of(packet.source, site, macs), site):
        return Fate(dropped=f"{packet.sender} may not send from {packet.source}")
    owner = owner_of(packet.destination, site, macs)
    if owner == packet.sender:
        return Fate(dropped=f"{packet.destination} is the sender's own address")

    listed = owner if owner in site.endpoint else None
    fate = _by_chain(packet, listed, site, chains) or _unmatched(packet, listed, site)
    if owner == GROUPS and not (fate.chain and _names_group(fate.chain, packet)):
        neighbours = multicast_neighbours(chains, site).get(packet.sender, ())
        listeners = (name for name in neighbours if packet.source.version in site.endpoint[name].versions)
        as_unicast = filter(None, (_by_chain(packet, name, site, chains) for name in listeners))
        fate = fate._replace(copies=frozenset(f.receiver for f in as_unicast if f.receiver and not f.vnfs))
    return fate


def owner_of(address: Address, site: Site, macs: Mapping[str, int]) -> str | None:
    network = ipaddress.ip_network(address)
    if address.is_link_local and network not in site.owners.of:
        for name, mac in macs.items():
            if link_local(mac) == network and name in site.endpoint and 6 in site.endpoint[name].versions:
                return name
    return site.owners.holder(network)


def multicast_neighbours(chains: Iterable[Service], site: Site) -> dict[str, frozenset[str]]:
    """By sender, the listed endpoints at the far end of its chains without VNFs."""
    found: dict[str, frozenset[str]] = {}
    for chain in chains:
        for entry in () if chain.request.vnfs else chain.entries:
            for direction in DIRECTIONS[: 1 + entry.reversible]:
                far = entry.sides[1 - direction].names.difference(site.default_owners)
                for sender in entry.sides[direction].names if 0 < len(far) <= MOST_COPIES else ():
                    found[sender] = found.get(sender, frozenset()) | far - {sender}
    return {sender: far for sender, far in found.items() if len(far) <= MOST_COPIES}


def _may_send(packet: Packet, owner: str | None, site: Site) -> bool:
    if owner:
        return owner == packet.sender
    return packet.sender in site.default_owners or not site.default_owners or packet.is_icmp_error


def _unmatched(packet: Packet, listed: str | None, site: Site) -> Fate:
    if site.unmatched == "drop":
        return Fate(dropped="no chain matches it, and the site drops unmatched traffic")
    receiver = listed or gateway_for(packet.sender, GATEWAYS, site)
    return Fate(receiver=receiver, dropped=None if receiver else "no endpoint has its destination")


def _by_chain(packet: Packet, listed: str | None, site: Site, chains: Collection[Service]) -> Fate | None:
    """The most specific chain that matches forwards, or else the most specific that matches in reverse."""
    header = _header(packet)
    for direction in DIRECTIONS:
        matching: dict[int, Fate] = {}
        for chain in chains:
            for position, entry in enumerate(chain.entries):
                near, far = entry.sides[direction], entry.sides[1 - direction]
                wanted = entry.classifier.mirrored() if direction == REVERSE else entry.classifier
                if (
                    (direction == FORWARD or entry.reversible)
                    and wanted._replace(source=header.source, destination=header.destination).contains(header)
                    and _sends(near, packet, site)
                    and _receives(far, packet, listed, site)
                ):
                    # If no address leads anywhere, the far end's only endpoint or only gateway gets it.
                    defaults = chain.scope.defaults(site)[1 - direction] if chain.scope else ()
                    sole = defaults[0] if len(defaults) == 1 else None
                    receiver = listed or gateway_for(packet.sender, far.names, site) or sole
                    vnfs = chain.request.vnfs[::-1] if direction == REVERSE else chain.request.vnfs
                    if receiver == packet.sender and not vnfs:
                        receiver = None  # A switch sends nothing straight back.
                    matching[chain.height(position)] = Fate(vnfs, receiver, chain, direction)
        if matching:
            return matching[min(matching)]
    return None


def _sends(side: Side, packet: Packet, site: Site) -> bool:
    if packet.sender not in side.names or side.foreign:
        return False
    return packet.source in side.prefix or is_whole(site.endpoint[packet.sender], side.prefix)


def _receives(side: Side, packet: Packet, listed: str | None, site: Site) -> bool:
    if packet.destination not in side.prefix:
        return False
    if listed:
        return listed in side.names and not side.foreign
    return side.foreign or gateway_for(packet.sender, side.names, site) is not None


def _names_group(chain: Service, packet: Packet) -> bool:
    sides = (entry.sides[1] for entry in chain.entries)
    return any(side.foreign and packet.destination in side.prefix for side in sides)


def _header(packet: Packet) -> Classifier:
    ports = (
        (packet.source_port, packet.destination_port)
        if packet.protocol in PORT_PROTOCOLS.values()
        else (0, 0)
    )
    values = (packet.source.version, packet.protocol, int(packet.source), int(packet.destination), *ports)
    return Classifier(*((value, value) for value in values))
