"""The rules that follow from the endpoints: what each may send, and how each is reached."""

import ipaddress
import itertools
from collections.abc import Iterator, Mapping

from ryu_apps.config.attachments import SiteEndpoint
from ryu_apps.config.prefixes import GROUPS, VNFS, Network
from ryu_apps.config.site_file import Site
from ryu_apps.steering.addresses import ANY_PASSED, FABRIC_MAC, PASSED, PATH_OFFSET, PORT_MASK, Addressing
from ryu_apps.steering.bypass import TAGGED
from ryu_apps.steering.neighbours import (
    ADVERTISEMENT,
    ANSWER_ARP,
    ARP_REQUEST,
    BROADCAST,
    ICMP,
    ICMPV6,
    NEIGHBOUR_MESSAGES,
    SOLICITATION,
)
from ryu_apps.steering.rules import (
    ARP,
    ETHERTYPE,
    Action,
    Clone,
    Copy,
    Match,
    Meter,
    Output,
    Placed,
    Report,
    Resubmit,
    Rule,
    Set,
    Stage,
    prefix_match,
)
from ryu_apps.steering.tables import ENDPOINT, NOBODY, PEER, Table
from ryu_apps.steering.tracking import ip_rules
from ryu_apps.steering.transit import port_meter

REPORT_RATE = 20
BY_HEADER, BY_TARGET, UNSPECIFIED = 100, 300, 500
"""Priorities, to which a prefix's length is added."""
ICMP_ERRORS: tuple[Match, ...] = (
    *({**ICMP, "icmpv4_type": kind} for kind in (3, 11, 12)),
    *({**ICMPV6, "icmpv6_type": kind} for kind in (1, 2, 3, 4)),
)


def endpoint_rules(site: Site, addressing: Addressing) -> Iterator[Placed]:
    """Those that no MAC address has a part in."""
    everywhere = [
        *_unlisted(site),
        Rule(Stage.FRAME, Table.ADDRESSEE, 100, {"eth_dst": FABRIC_MAC}, (Set(PEER, NOBODY),)),
    ]
    for network, owner in site.owners.of.items():
        peer = {VNFS: NOBODY, GROUPS: 0}.get(owner)
        everywhere += _owned(network, addressing.zone(owner) if peer is None else peer)
    for endpoint in site.endpoint.values():
        everywhere.append(_send(endpoint, addressing, 100, {}))
        yield from ((endpoint.switch, item) for item in _own(endpoint, site, addressing))
    yield from itertools.product(site.endpoints_on, everywhere)


def mac_holders(site: Site, macs: Mapping[str, int]) -> set[str]:
    """The endpoints to which their MAC address leads: of two that use one, the gateway or the older."""
    holders = {mac: name for name, mac in reversed(list(macs.items()))}
    gateways = {macs[name]: name for name in site.default_owners if name in macs}
    if len(gateways) < sum(name in macs for name in site.default_owners):
        return {name for mac, name in holders.items() if mac not in gateways}
    return set((holders | gateways).values())


def mac_rules(
    endpoint: SiteEndpoint, mac: int | None, is_holder: bool, site: Site, addressing: Addressing
) -> Iterator[Placed]:
    zone = addressing.zone(endpoint.name)
    sent: Match = {"eth_src": (PASSED | zone << PATH_OFFSET, 0xFFFF_FFFF_0000)}
    everywhere = [Rule(Stage.FRAME, Table.SIGN, 100, sent, (Set("eth_src", mac or FABRIC_MAC),))]
    if mac and is_holder:
        # Outside a VLAN the unlisted addresses are the gateways', whoever a host has been told has them.
        where = TAGGED if site.default_owners and endpoint.prefixes else {}
        everywhere.append(
            Rule(Stage.FRAME, Table.ADDRESSEE, 50, {"eth_dst": mac, **where}, (Set(PEER, zone),))
        )
        if (
            any(n.version == 6 for n in endpoint.networks)
            and (local := _link_local(mac)) not in site.owners.of
        ):
            everywhere += _owned(local, zone)
    yield from itertools.product(site.endpoints_on, everywhere)
    deliver = (
        Resubmit(Table.SIGN),
        Set("eth_dst", mac or BROADCAST),
        Resubmit(Table.GROUP),
        Output(endpoint.port),
    )
    for rule in (
        Rule(Stage.FRAME, Table.DELIVER, 100, {ENDPOINT: zone}, deliver),
        *_watch(endpoint, mac, site),
    ):
        yield endpoint.switch, rule


def _own(endpoint: SiteEndpoint, site: Site, addressing: Addressing) -> Iterator[Rule | Meter]:
    zone, port = addressing.zone(endpoint.name), {"in_port": endpoint.port}
    itself: Match = {ENDPOINT: zone}
    # Traffic is let in last, when every rule that it needs is there.
    screen = (Set(ENDPOINT, zone), Resubmit(Table.SOURCE))
    yield Rule(Stage.SWITCHOVER, Table.PORTS, 110, {**port, "vlan_vid": 0}, screen, Table.SCREEN)
    may_use_others = not endpoint.prefixes or not site.default_owners
    for owner in (zone, 0) if may_use_others else (zone,):
        admit = (Set(PEER, 0), Resubmit(Table.SENDER))
        yield Rule(Stage.FRAME, Table.SCREEN, 100, {**itself, PEER: owner}, admit, Table.ADMIT)
    yield (meter := Meter(port_meter(site, endpoint.at), REPORT_RATE, REPORT_RATE))
    for match in NEIGHBOUR_MESSAGES:
        yield Rule(Stage.FRAME, Table.SENDER, 200, {**port, **match}, (Report(meter.id),))
    if site.unmatched == "pass":
        # Written with the classifiers: ahead of them it would let a chain's traffic through.
        yield Rule(Stage.SWITCHOVER, Table.CLASSIFY, 0, itself, goto=Table.PASS)
        yield Rule(
            Stage.SWITCHOVER, Table.PORTS, 109, {**port, **TAGGED}, (Set(ENDPOINT, zone),), Table.RELAY
        )
        # A host takes VLAN 0 for no VLAN, so such a frame would be a way round the chains.
        yield Rule(Stage.SWITCHOVER, Table.PORTS, 110, {**port, "vlan_vid": 0x1000})

    arrived: Match = {"eth_dst": (addressing.of_port(endpoint.at), PORT_MASK)}
    yield Rule(Stage.FRAME, Table.ROUTE, 200, arrived, (Set(ENDPOINT, zone),), Table.LEAVE)
    yield _send(endpoint, addressing, 300, {"eth_src": ANY_PASSED})
    yield Rule(Stage.FRAME, Table.SEND, 200, {PEER: zone}, (Output(endpoint.port),))
    if gateways := [addressing.zone(name) for name in site.default_owners if name != endpoint.name]:
        copies = tuple(Clone((Set(PEER, gateway), Resubmit(Table.SEND))) for gateway in gateways)
        yield Rule(Stage.FRAME, Table.SEND, 100, {**itself, PEER: 0}, copies)
        yield Rule(Stage.FRAME, Table.SEND, 200, {**itself, PEER: 0, "eth_src": ANY_PASSED}, copies[-1:])


def _send(endpoint: SiteEndpoint, addressing: Addressing, priority: int, match: Match) -> Rule:
    address = Set("eth_dst", addressing.of_port(endpoint.at))
    return Rule(
        Stage.FRAME,
        Table.SEND,
        priority,
        {PEER: addressing.zone(endpoint.name), **match},
        (address,),
        Table.ROUTE,
    )


def _watch(endpoint: SiteEndpoint, mac: int | None, site: Site) -> Iterator[Rule]:
    """Report the IP packets whose source address could change what the endpoint's is taken to be."""
    port: Match = {"in_port": endpoint.port}
    report = Report(port_meter(site, endpoint.at))
    if mac is None or endpoint.is_host:
        yield from ip_rules(Table.SENDER, 50, port, report)
        if mac is not None:
            yield Rule(Stage.FRAME, Table.SENDER, 100, {**port, "eth_src": mac})
    elif endpoint.mac not in (None, mac):
        yield from ip_rules(Table.SENDER, 50, {**port, "eth_src": endpoint.mac or 0}, report)


def _owned(network: Network, peer: int) -> Iterator[Rule]:
    """A chain's packet may be addressed to a VNF, as to any address that no endpoint lists."""

    def rule(table: Table, priority: int, match: Match, field: str, *actions: Action) -> Rule:
        return Rule(
            Stage.FRAME, table, priority + network.prefixlen, match | prefix_match(field, network), actions
        )

    ip: Match = {"eth_type": ETHERTYPE[network.version]}
    owner = Set(PEER, peer)
    yield rule(Table.SOURCE, BY_HEADER, ip, f"ipv{network.version}_src", owner)
    yield rule(
        Table.DESTINATION,
        BY_HEADER,
        ip,
        f"ipv{network.version}_dst",
        Set(PEER, 0 if peer == NOBODY else peer),
    )
    if network.version == 6:
        yield rule(Table.SOURCE, BY_TARGET + 1, ADVERTISEMENT, "ipv6_nd_target", owner)
        yield rule(Table.DESTINATION, BY_TARGET, SOLICITATION, "ipv6_nd_target", owner)
        return
    yield rule(Table.SOURCE, BY_HEADER, {"eth_type": ARP}, "arp_spa", owner)
    if peer == NOBODY:
        yield rule(Table.DESTINATION, BY_HEADER, ARP_REQUEST, "arp_tpa", *ANSWER_ARP, owner)
    else:
        yield rule(Table.DESTINATION, BY_HEADER, {"eth_type": ARP}, "arp_tpa", owner)


def _unlisted(site: Site) -> Iterator[Rule]:
    """Anyone may ask whether an address is free, and an advertisement is judged by its target alone."""
    if site.owners.of:
        asking: tuple[Match, ...] = ({**ARP_REQUEST, "arp_spa": 0}, {**SOLICITATION, "ipv6_src": 0})
        for match in asking:
            yield Rule(Stage.FRAME, Table.SOURCE, UNSPECIFIED, match, (Copy(ENDPOINT, PEER, 16),))
        yield Rule(Stage.FRAME, Table.SOURCE, BY_TARGET, ADVERTISEMENT)
        # A router beyond an endpoint reports errors from an address of its own.
        for error in ICMP_ERRORS:
            yield Rule(Stage.FRAME, Table.SCREEN, 50, {**error, PEER: 0}, goto=Table.ADMIT)


def _link_local(mac: int) -> Network:
    """The address that RFC 4291 derives from it."""
    identifier = (mac >> 24 ^ 0x02_0000) << 40 | 0xFFFE << 24 | mac & 0xFF_FFFF
    return ipaddress.IPv6Network(0xFE80 << 112 | identifier)
