"""Every shortest way to each switch with a server or an endpoint, over the links that work.

A set of destinations is an integer: the bit `hops * width + n` stands for the switch numbered n, that many
hops away. One operation on such integers treats all destinations at once.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache, reduce
from operator import or_

from ryu_apps.flows.actions import Output, OutputByTag, Set
from ryu_apps.flows.addresses import FABRIC_PREFIX, SWITCH_MASK, TO_SWITCH
from ryu_apps.flows.rules import Block, Match, Order, Rule, shared
from ryu_apps.flows.spreading import choice_name, spread_rules
from ryu_apps.flows.tables import Table
from ryu_apps.model.fabric import Fabric

MANY_PORTS = 8
"""A detour over more ports than this is shared by a hash, since even shares would take many rules."""
BLOCK = 64
"""The routes to this many targets are made and cached together."""
Towards = list[int]
"""For each port of a switch, the destinations that are nearer beyond it."""


def towards(fabric: Fabric, targets: Mapping[int, int], width: int) -> dict[int, Towards]:
    """A breadth-first search from all targets at once. Each has its number, which is below `width`."""
    graph = fabric.graph
    seen = {switch: 1 << targets[switch] if switch in targets else 0 for switch in graph}
    placed, everything, hops = dict(seen), reduce(or_, seen.values(), 0), 0
    while searching := [switch for switch, found in seen.items() if found != everything]:
        hops += 1
        known = seen.copy().__getitem__
        for switch in searching:
            if new := reduce(or_, map(known, graph[switch].values())) & ~seen[switch]:
                seen[switch] |= new
                placed[switch] |= new << hops * width
    beyond = {switch: own << width for switch, own in placed.items()}.__getitem__
    return {s: list(map(placed[s].__and__, map(beyond, ports.values()))) for s, ports in graph.items()}


def _next_hops(ports: Iterable[int], nearer: Towards) -> dict[int, list[int]]:
    """The destinations in classes, each with the ports that are equally good for all of it."""
    alike = defaultdict(list)
    for port, destinations in zip(ports, nearer, strict=True):
        alike[destinations].append(port)
    classes: dict[int, list[int]] = {}
    covered = 0
    for destinations, more in alike.items():
        for members in (
            [members for members in classes if members & destinations] if covered & destinations else ()
        ):
            others = classes.pop(members)
            classes[members & destinations] = others + more
            if members & ~destinations:
                classes[members & ~destinations] = others
        if destinations & ~covered:
            classes[destinations & ~covered] = more
        covered |= destinations
    return classes


def _is_detour(fabric: Fabric, switch: int, ports: tuple[int, ...]) -> bool:
    """Whether they lead round a failure. One failed link asks that of many switches, so it must be cheap."""
    cables = fabric.graph[switch]
    if switch in fabric.access_switches and switch != fabric.layering.border:
        return len(ports) < len(cables)
    if len(ports) <= MANY_PORTS:
        return False
    # A border that only feeds the cores is in no group.
    group = fabric.group_of.get(cables[ports[0]], frozenset())
    return set(ports) != {port for port, other in cables.items() if other in group}


def switch_rules(
    fabric: Fabric, switch: int, nearer: Towards, to_border: int, width: int, way_bits: int
) -> Iterator[Block]:
    """A switch's routes, and the rules of SPREAD that they lead to.

    `to_border` has the border at every distance. All traffic may go there, so it is always spread evenly.
    """
    cables, depth = fabric.graph[switch], fabric.layering.depth.get(switch, 0)
    action: Output | OutputByTag | Set
    for destinations, hops in _next_hops(cables, nearer).items():
        if len(ports := tuple(sorted(hops))) == 1:
            action = Output(ports[0])
        elif not destinations & to_border and _is_detour(fabric, switch, ports):
            action = OutputByTag(ports)
        else:
            action = choice_name(tuple(sorted(map(cables.__getitem__, ports))), depth, way_bits)
            yield spread_rules(action, ports, depth, way_bits)
        # A failure changes few destinations, so the blocks of the others are found in the cache.
        while destinations:
            distance, last = divmod(destinations.bit_length() - 1, width)
            first = last - last % BLOCK
            first_bit = distance * width + first
            yield _block(action, distance, first, destinations >> first_bit)
            destinations &= (1 << first_bit) - 1


@shared
def _block(action: Output | OutputByTag | Set, distance: int, first: int, chosen: int) -> Block:
    numbers = (first + n for n in range(chosen.bit_length()) if chosen >> n & 1)
    return Block(_route(action, number, distance) for number in numbers)


@lru_cache(maxsize=65536)
def _route(action: Output | OutputByTag | Set, number: int, distance: int) -> Rule:
    """The switches of one group have the same routes, and share the objects.

    Routes change nearest the destination first. A packet that meets a new route then meets only new ones,
    so no mix of old and new can loop.
    """
    goto = Table.SPREAD if isinstance(action, Set) else None
    match: Match = {"eth_dst": (FABRIC_PREFIX | number << TO_SWITCH.offset, SWITCH_MASK)}
    return Rule(Order.ROUTE, Table.ROUTE, 100, match, (action,), goto, wave=distance)
