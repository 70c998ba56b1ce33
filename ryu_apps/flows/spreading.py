"""Spread traffic over equal links by the way in its tag, so that no switch reads a connection's header."""

import zlib
from collections.abc import Iterator
from functools import lru_cache

from ryu_apps.flows.actions import OutputFirstLive, Set
from ryu_apps.flows.addresses import PASSED, PASSED_WAY, TAG_PATH, TAG_WAY
from ryu_apps.flows.fields import SELECTOR, WAY, Field
from ryu_apps.flows.rules import Block, Match, Rule, fixed, masked_blocks, shared
from ryu_apps.flows.tables import Table
from ryu_apps.model.fabric import Fabric

SPARE_BITS = 2
"""The way has this many bits more than it takes to number the links, so shares stay even after a failure."""
FALLBACKS = 7
PATH_ID_BITS = 4


def way_bits(fabric: Fabric) -> int:
    """Each value of the way is an entry in an edge switch's cache, so a small fabric uses few."""
    widest = max(map(len, fabric.groups), default=1)
    return min((widest - 1).bit_length() + SPARE_BITS, WAY.bits)


@lru_cache(maxsize=1024)
def choice_name(neighbours: tuple[int, ...], depth: int, way_bits: int) -> Set:
    """The action by which a route names a choice among the links to these switches."""
    return Set(SELECTOR, zlib.crc32(repr((neighbours, depth, way_bits)).encode()))


@shared
def spread_rules(name: Set, ports: tuple[int, ...], depth: int, way_bits: int) -> Block:
    """The rules of SPREAD that make that choice."""
    # With the same bits first, each layer would repeat the choice of the one below.
    places = [WAY.bits - 1 - bit for bit in range(way_bits)]
    if depth:
        places = places[depth % 2 :: 2] + places[1 - depth % 2 :: 2]
    tagged = [*map(TAG_WAY.part, places), *map(TAG_PATH.part, range(PATH_ID_BITS))]
    passed = list(map(PASSED_WAY.part, places))
    choice: Match = {SELECTOR: name.value}
    passing: Match = {**choice, PASSED: 1}
    return Block((*_shared_out(ports, tagged, 100, choice), *_shared_out(ports, passed, 200, passing)))


def _shared_out(ports: tuple[int, ...], bits: list[Field], priority: int, match: Match) -> Iterator[Rule]:
    """Each port gets an equal range of the number that these bits spell."""
    needed = (len(ports) - 1).bit_length()
    bits = bits[: needed + (0 if len(ports) == 1 << needed else SPARE_BITS + 1)]
    edges = [round(index * 2 ** len(bits) / len(ports)) for index in range(len(ports) + 1)]
    for index in range(len(ports)):
        send = OutputFirstLive((ports[index:] + ports[:index])[: 1 + FALLBACKS])
        for value, mask in masked_blocks(edges[index], edges[index + 1] - 1, len(bits)):
            spelled: Match = {
                bit: value >> place & 1 for place, bit in enumerate(reversed(bits)) if mask >> place & 1
            }
            yield fixed(Table.SPREAD, priority, {**match, **spelled}, send)
