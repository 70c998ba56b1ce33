"""The border switch's rules that are the same for any set of chains."""

from collections.abc import Iterator

from ryu_apps.config.site_file import Gateways
from ryu_apps.fabric.fabric import Fabric
from ryu_apps.steering.addresses import Addressing
from ryu_apps.steering.connections import connection_rules
from ryu_apps.steering.fragments import fragment_rules
from ryu_apps.steering.hashing import hash_rules
from ryu_apps.steering.rules import (
    ETHERTYPE,
    Match,
    Output,
    Placed,
    Resubmit,
    Rule,
    Set,
    Singly,
    Stage,
    Track,
)
from ryu_apps.steering.spreading import way_bits
from ryu_apps.steering.tables import DIRECTION, FORWARD, REVERSE, Table
from ryu_apps.steering.tally import MILESTONES, tally_rules
from ryu_apps.steering.tracking import ARRIVED, ZONE
from ryu_apps.steering.upgrade import inheritance_rules

ARP = 0x0806
ICMPV6, NEIGHBOUR_DISCOVERY = 58, (135, 136)


def border_rules(fabric: Fabric, addressing: Addressing, inherited: bool) -> Iterator[Placed]:
    """`inherited` says that the switch holds pins which an earlier release has learned."""
    site = fabric.site
    if site.gateways:
        own: Match = {"eth_dst": addressing.of_switch(site.gateways.inside.switch)}
        rules = [
            Rule(Stage.FRAME, Table.ROUTE, 200, own, (Resubmit(Table.EXIT),)),
            *_gateways(site.gateways),
            *connection_rules(),
            *fragment_rules(),
            *hash_rules(way_bits(fabric)),
            *tally_rules(),
            *(inheritance_rules() if inherited else ()),
        ]
        if site.unmatched == "pass":
            # Written with the classifiers: ahead of them it would let a chain's traffic through.
            rules.append(Rule(Stage.SWITCHOVER, Table.CLASSIFY, 0, {}, goto=Table.OUT))
        yield from ((site.gateways.inside.switch, rule) for rule in rules)


def _gateways(gateways: Gateways) -> Iterator[Rule]:
    """To the two routers the fabric is one wire, so they find each other by ARP and neighbour discovery."""
    for direction, near, far in (
        (FORWARD, gateways.inside, gateways.outside),
        (REVERSE, gateways.outside, gateways.inside),
    ):
        untagged: Match = {"in_port": near.port, "vlan_vid": 0}
        on_link: Match = {**untagged, "eth_type": ETHERTYPE[6], "ip_proto": ICMPV6, "nw_ttl": 255}
        for match in (
            {**untagged, "eth_type": ARP},
            *({**on_link, "icmpv6_type": t} for t in NEIGHBOUR_DISCOVERY),
        ):
            yield Rule(Stage.FRAME, Table.PORTS, 150, match, (Output(far.port),))
        # Traffic is let in last, when every rule that it needs is there.
        look_up = (Set("eth_dst", ARRIVED | direction), Track(ZONE[direction]))
        for ethertype in ETHERTYPE.values():
            ip: Match = {**untagged, "eth_type": ethertype}
            yield Rule(Stage.SWITCHOVER, Table.PORTS, 110, ip, look_up)
            # This lookup is the one that counts a client's packets. A server's are counted as they leave.
            for priority, flags in enumerate(MILESTONES if direction == FORWARD else (), 111):
                yield Rule(Stage.SWITCHOVER, Table.PORTS, priority, {**ip, **flags}, (Singly(), *look_up))
        leave = (Set("eth_src", near.mac), Set("eth_dst", far.mac), Output(far.port))
        yield Rule(Stage.FRAME, Table.OUT, 100, {DIRECTION: direction}, leave)
