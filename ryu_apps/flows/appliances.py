"""The rules for VNFs that Stringer does not start.

A bridge keeps the tag. A router does not, so its switch keeps the tag in the connection's mark, in a zone of
that router, and writes it again on what comes back. The mark has the direction of the connection's first
packet, and conntrack says whether a packet goes that way. So its own resets and ICMP errors turn round.
"""

import itertools
from collections.abc import Iterator

from ryu_apps.flows.actions import Action, Copy, Output, Report, Set, Track
from ryu_apps.flows.addresses import FABRIC_MAC, PORT_MASK, TAG_DIRECTION, Addressing, tag, tags
from ryu_apps.flows.fields import CT_MARK, ETH_DST, ETH_SRC, MARK
from ryu_apps.flows.neighbours import ANSWER_ARP
from ryu_apps.flows.protocols import ARP_REQUEST, FRAGMENT, SOLICITATION, WHOLE
from ryu_apps.flows.rules import Match, Placed, Rule, fixed, ip_rules
from ryu_apps.flows.tables import Table
from ryu_apps.flows.tracking import RELATED, RELEASE_FRAGMENTS, REPLY, RETURNED, TRACKED, track_copy
from ryu_apps.flows.transit import PROBE_DATAGRAM, PROBE_SOURCE, delivery_rules, port_meter
from ryu_apps.model.attachments import Appliance
from ryu_apps.model.classifier import DIRECTIONS
from ryu_apps.model.site_file import Site
from ryu_apps.model.wiring import Port

KEPT_TAG = ETH_SRC.part(0, 32)
KEPT_DIRECTION, MARKED = CT_MARK.part(TAG_DIRECTION.offset), CT_MARK.part(31)
"""MARKED is the top bit of a path's id. That is always set, so it shows that the mark holds a tag."""


def return_ports(site: Site, server: str, direction: int) -> tuple[Port, ...]:
    """Where a packet comes back from a server or an appliance. A router's own routes decide that."""
    appliance = site.appliance.get(server)
    return (
        (appliance.sides[1 - direction].at,)
        if appliance and appliance.mode == "bridge"
        else site.ports_of(server)
    )


def appliance_rules(site: Site, addressing: Addressing) -> Iterator[Placed]:
    for appliance in site.appliances:
        addressed: Match = {"eth_dst": (addressing.of_port(appliance.inside.at), PORT_MASK)}
        rules: list[Rule] = []
        if appliance.mode == "router":
            zone, report = addressing.zone(appliance.name), Report(port_meter(site, appliance.inside.at))
            rules += (
                *_through(appliance, addressed, zone),
                *_ports(appliance, zone, addressing.vnfs[appliance.vnf], report),
            )
        else:
            for direction, side in enumerate(appliance.sides):
                rules += delivery_rules({**addressed, "eth_src": tags(direction)}, side.port)
        yield from itertools.product([appliance.inside.switch], rules)


def _through(router: Appliance, addressed: Match, zone: int) -> Iterator[Rule]:
    yield from ip_rules(Table.ROUTE, 200, addressed, Track(zone))
    for kind, release in ((WHOLE, ()), (FRAGMENT, RELEASE_FRAGMENTS)):
        yield from ip_rules(
            Table.TRACKED, 250, {"ct_zone": zone, "ip_frag": kind}, *release, goto=Table.ROUTER
        )
    own: Match = {"ct_zone": zone}
    for direction, is_reply in itertools.product(DIRECTIONS, (0, 1)):
        side, first_direction = router.sides[direction], direction ^ is_reply
        state = {**own, "ct_state": (TRACKED | REPLY * is_reply, TRACKED | REPLY)}
        going: Match = {**state, **addressed, "eth_src": tags(direction)}
        send: tuple[Action, ...] = (Set(ETH_SRC, FABRIC_MAC), Set(ETH_DST, side.mac or 0), Output(side.port))
        mark = (Copy(KEPT_TAG, MARK), Set(MARK.part(TAG_DIRECTION.offset), first_direction))
        keep = track_copy(zone, (Copy(MARK, CT_MARK),))
        yield from ip_rules(Table.ROUTER, 100, going, *mark, keep, *send)
        if not is_reply:
            # An ICMP error must not move the connection that it quotes.
            yield fixed(Table.ROUTER, 200, {**going, "ct_state": (RELATED, RELATED)}, *send)

        returned: Match = {**state, "eth_src": RETURNED, MARKED: 1, KEPT_DIRECTION: first_direction}
        restore = (Set(ETH_SRC, tag(0, 0)), Copy(CT_MARK, KEPT_TAG), Set(TAG_DIRECTION, direction))
        yield fixed(Table.ROUTER, 100, returned, *restore, goto=Table.STEP)
    yield fixed(Table.ROUTER, 0, {**own, "eth_src": RETURNED}, goto=Table.STEP)


def _ports(router: Appliance, zone: int, vnf: int, report: Report) -> Iterator[Rule]:
    """Whatever next hop the router asks for, the fabric is it."""

    def rule(priority: int, match: Match, *actions: Action) -> Rule:
        return fixed(Table.PORTS, priority, {**port, **match}, *actions)

    for side in dict.fromkeys(router.sides):
        port: Match = {"in_port": side.port, "vlan_vid": 0}
        yield rule(140, {**PROBE_DATAGRAM, "ipv4_src": PROBE_SOURCE}, Set(ETH_SRC, tag(vnf, 0)), report)
        yield rule(131, {**ARP_REQUEST, "arp_spa": 0})
        yield rule(130, {**ARP_REQUEST, "arp_tpa": side.address or 0})
        yield rule(120, ARP_REQUEST, *ANSWER_ARP)
        yield rule(120, SOLICITATION, report)
        yield from ip_rules(Table.PORTS, 110, port, Set(ETH_SRC, RETURNED), Set(ETH_DST, 0), Track(zone))
