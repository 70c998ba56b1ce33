"""The rules of every edge switch that are the same for any endpoints and any chains."""

from collections.abc import Iterator

from ryu_apps.fabric.fabric import Fabric
from ryu_apps.steering.addresses import Addressing
from ryu_apps.steering.bypass import bypass_rules
from ryu_apps.steering.connections import connection_rules
from ryu_apps.steering.fragments import fragment_rules
from ryu_apps.steering.hashing import hash_rules
from ryu_apps.steering.neighbours import NEIGHBOUR_MESSAGES
from ryu_apps.steering.rules import Action, Copy, Placed, Resubmit, Rule, Set, Singly, Stage, Track
from ryu_apps.steering.spreading import way_bits
from ryu_apps.steering.tables import ENDPOINT, Table
from ryu_apps.steering.tally import MILESTONES, tally_rules
from ryu_apps.steering.tracking import ARRIVED, ip_rules
from ryu_apps.steering.upgrade import inheritance_rules


def edge_rules(fabric: Fabric, addressing: Addressing, inherited: bool) -> Iterator[Placed]:
    """`inherited` says that the gateways' switch holds pins which an earlier release has learned."""
    site = fabric.site
    common = [
        *_admit(),
        *connection_rules(),
        *fragment_rules(),
        *hash_rules(way_bits(fabric)),
        *tally_rules(),
        *bypass_rules(spread=site.sole_edge is None),
    ]
    for switch in site.endpoints_on:
        own = Rule(
            Stage.FRAME, Table.ROUTE, 200, {"eth_dst": addressing.of_switch(switch)}, (Resubmit(Table.EXIT),)
        )
        old_pins = inheritance_rules() if inherited and switch == site.gateway_switch else ()
        yield from ((switch, rule) for rule in (own, *common, *old_pins))


def _admit() -> Iterator[Rule]:
    for match in NEIGHBOUR_MESSAGES:
        yield Rule(Stage.FRAME, Table.ADMIT, 200, match, goto=Table.RELAY)
    # Fragments meet again only if they resume with empty registers, so the address alone holds the zone.
    arrived = (Set("eth_src", ARRIVED), Copy(ENDPOINT, "eth_src", 16), Set(ENDPOINT, 0))
    look_up: tuple[Action, ...] = (*arrived, Track("eth_src"))
    yield from ip_rules(Table.ADMIT, 100, {}, *look_up)
    # This lookup is the one that counts a client's packets. A server's are counted as they leave.
    for priority, flags in enumerate(MILESTONES, 101):
        yield from ip_rules(Table.ADMIT, priority, flags, Singly(), *look_up)
