"""What a chain covers, read from the requests and the site's prefixes alone.

`fate_of` and the flow entries share the module `scope`, so a fault there would be in both.
"""

from functools import cache, lru_cache
from ipaddress import IPv6Address, ip_network

from tests.fates.requests import matches_of, ports_of
from tests.fates.sites import GATEWAYS

PROTOCOLS, ICMP = {"tcp": 6, "udp": 17, "sctp": 132}, {4: 1, 6: 58}
NO_ENDPOINT = "VNFs or a group"
_network = cache(ip_network)


@cache
def link_local_address(mac):
    octets = (mac ^ 1 << 41).to_bytes(6, "big")
    return IPv6Address(b"\xfe\x80" + bytes(6) + octets[:3] + b"\xff\xfe" + octets[3:])


def owner_of(address, edge):
    """None for an address that only the gateways have."""
    if address.is_multicast:
        return NO_ENDPOINT
    for name, prefixes in edge.prefixes.items() if address.is_link_local else ():
        if address == link_local_address(edge.places[name].mac) and any(":" in own for own in prefixes):
            return name
    return _longest_match(address, (*edge.prefixes.items(), (NO_ENDPOINT, edge.vnf_prefixes)))


@lru_cache(maxsize=4096)
def _longest_match(address, claims):
    holders = [
        (_network(prefix).prefixlen, name)
        for name, prefixes in claims
        for prefix in prefixes
        if address in _network(prefix)
    ]
    return max(holders)[1] if holders else None


def may_send(packet, edge):
    if owner := owner_of(packet.source, edge):
        return owner == packet.sender
    return packet.is_icmp_error or packet.sender in _gateways(edge) or not _gateways(edge)


def breach(packet, fate, edge, requests):
    """The rule that this fate breaks, if any."""
    owner = owner_of(packet.destination, edge)
    if packet.has_vlan_tag or not may_send(packet, edge) or owner == packet.sender:
        return None if fate.dropped else "a tagged, forged or self-addressed packet is not dropped"
    if not fate.dropped and owner in edge.prefixes and fate.receiver != owner:
        return f"it is not delivered to {owner}, which owns its destination"

    def is_covered_by(request, in_reverse, surely):
        return any(_covers(request, match, packet, edge, in_reverse, surely) for match in matches_of(request))

    for name, request in requests.items():
        if (not fate.chain or fate.direction) and is_covered_by(request, in_reverse=False, surely=True):
            return f"{name} matches it forwards"
        if not fate.chain and is_covered_by(request, in_reverse=True, surely=True):
            return f"{name} matches it in reverse"
    if not fate.chain:
        return None if fate.dropped or edge.unmatched == "pass" else "unmatched traffic is not dropped"
    request = requests[fate.chain.request.name]
    if not is_covered_by(request, bool(fate.direction), surely=False):
        return f"{request['name']} admits a connection that it does not cover"
    if list(fate.vnfs) != request["vnfs"][:: -1 if fate.direction else 1]:
        return f"these are not the VNFs of {request['name']}"
    return None


def _gateways(edge):
    return [name for name, prefixes in edge.prefixes.items() if not prefixes]


def _covers(request, match, packet, edge, in_reverse, surely):
    """With `surely`, whether the chain must cover the packet, and else whether it may.

    The two differ only for addresses that are in no endpoint's prefixes and are no gateway's either.
    """
    if in_reverse and (not request["symmetric"] or ports_of(match, "destination")):
        return False
    near, far = ("destination", "source") if in_reverse else ("source", "destination")
    if not _has_header(match, packet, {near: packet.source_port, far: packet.destination_port}):
        return False

    sides = _sides(request, match, edge)
    sender, owner = packet.sender, owner_of(packet.destination, edge)
    if not _side_has(*sides[near], sender, packet.source, edge, surely):
        return False
    # A side leaves out an endpoint that has no address of this IP version, unless it is an ingress in a site
    # without gateways. It can then still send from an unlisted address, if only ICMP errors.
    versions = {_network(prefix).version for prefix in edge.prefixes[sender]} or {4, 6}
    if surely and packet.source.version not in versions and (in_reverse or _gateways(edge)):
        return False
    if owner in edge.prefixes:
        return _side_has(*sides[far], owner, packet.destination, edge, surely)
    prefix = sides[far][1]
    if owner == NO_ENDPOINT and not surely:
        return not prefix or packet.destination in prefix
    if owner == NO_ENDPOINT and in_reverse:
        return False
    receivers = (name for name in _gateways(edge) if name != sender)
    return any(_side_has(*sides[far], name, packet.destination, edge, surely) for name in receivers)


def _has_header(match, packet, ports):
    version = packet.source.version
    protocol = match.get("protocol", packet.protocol)
    return (
        match.get("ethertype", f"IPv{version}") == f"IPv{version}"
        and all((":" in value) == (version == 6) for field, value in match.items() if "prefix" in field)
        and {**PROTOCOLS, "icmp": ICMP[version]}.get(protocol, protocol) == packet.protocol
        and all(
            low <= ports[side] <= high
            for side in ports
            for low, high in [ports_of(match, side) or (0, 65535)]
        )
    )


def _sides(request, match, edge):
    """For the source and the destination: its names, its prefix, and the gateway that a bare prefix means."""
    names = [request.get("ingress"), request.get("egress")]
    prefixes = [match.get("source_ip_prefix"), match.get("destination_ip_prefix")]
    if not any(names + prefixes) and all(name in edge.prefixes for name in GATEWAYS):
        names = GATEWAYS
    return {
        side: ([named] if isinstance(named, str) else named, prefix and _network(prefix), gateway)
        for side, named, prefix, gateway in zip(
            ("source", "destination"), names, prefixes, GATEWAYS, strict=True
        )
    }


def _side_has(names, prefix, gateway, endpoint, address, edge, surely):
    if names and endpoint not in names:
        return False
    if not prefix:
        return True
    own = [_network(one) for one in edge.prefixes[endpoint] if _network(one).version == prefix.version]
    if not edge.prefixes[endpoint]:
        is_sure = owner_of(address, edge) is None or not surely
        return is_sure and address in prefix and (bool(names) or endpoint == gateway)
    if surely:
        return address in prefix and any(address in network for network in own)
    # A prefix that holds all of an endpoint's own may stand for it, and so for its link-local address too.
    return address in prefix or (bool(own) and all(network.subnet_of(prefix) for network in own))
