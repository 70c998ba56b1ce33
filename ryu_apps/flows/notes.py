"""Rules that no packet meets. They tell a controller what it must know before it trusts a switch.

One names the store whose controllers own the switch. The others are notes of instances that may be running
and may not forward, which the store cannot record while it is failing.
A note matches the server's port. Its priority has the VNF's number, and above that how far the number of
the server's rack is from that of the rack that holds the note.
"""

from collections.abc import Collection, Iterable, Iterator
from functools import cache

from ryu_apps.flows.addresses import Addressing
from ryu_apps.flows.rules import Order, Placed, Rule
from ryu_apps.flows.tables import Table
from ryu_apps.model.service import Instance
from ryu_apps.model.site_file import Site
from ryu_apps.model.wiring import Port

COPIES = 3
"""Of the note of an instance that nothing else records. A rack that loses power loses its rules."""
VNF_NUMBERS, FARTHEST = 256, 127


def owner_rule(addressing: Addressing) -> Rule:
    """It is told from the notes in its table by having no subject."""
    return Rule(Order.FRAME, Table.LAUNCHED, 1, {"metadata": addressing.store_id})


def note_rules(
    unrecorded: Collection[Instance],
    missing: Collection[Instance],
    connected: Collection[int],
    site: Site,
    addressing: Addressing,
) -> Iterator[Placed]:
    """They go to the connected racks whose numbers are nearest, so first to the instance's own."""
    numbers = addressing.switches

    @cache
    def holders(own: int) -> list[tuple[int, int]]:
        offsets = ((numbers[own] - numbers[rack], rack) for rack in site.servers_on if rack in connected)
        return sorted((pair for pair in offsets if abs(pair[0]) <= FARTHEST), key=lambda pair: abs(pair[0]))

    for instance in {*unrecorded, *missing}:
        if site.hosts(*instance):
            own, port = site.server[instance.server].at
            for offset, rack in holders(own)[: COPIES if instance in unrecorded else 1]:
                priority = (offset + FARTHEST) * VNF_NUMBERS + addressing.vnfs[instance.vnf]
                yield rack, Rule(Order.FRAME, Table.LAUNCHED, priority, {"in_port": port}, subject=port)


def noted(holder: int, notes: Iterable[tuple[int, int]], site: Site, addressing: Addressing) -> set[Instance]:
    """The site's instances that a switch's notes name. Each is given by its port and its priority."""
    found = set()
    for port, priority in notes if holder in addressing.switches else ():
        place, vnf = divmod(priority, VNF_NUMBERS)
        rack = addressing.numbered_switches.get(addressing.switches[holder] + place - FARTHEST)
        if rack is not None and (server := site.server_at.get(Port(rack, port))):
            found.add(Instance(server, addressing.vnf_names.get(vnf, "")))
    return {instance for instance in found if site.hosts(*instance)}
