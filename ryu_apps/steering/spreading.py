"""Spread traffic over equal links by the way in its tag, so that no switch reads a connection's header."""

import zlib
from collections.abc import Iterator
from functools import lru_cache

from ryu_apps.fabric.fabric import Fabric
from ryu_apps.steering.addresses import PATH_OFFSET, WAY_OFFSET
from ryu_apps.steering.rules import Match, OutputFirstLive, Rule, Set, Stage, masked_blocks
from ryu_apps.steering.tables import SELECTOR, WAY_BITS, Table

SPARE_BITS = 2
"""Beyond those that number the links. They keep the shares near even when a link has failed."""
FALLBACKS = 7
PATH_ID_BITS = 4


def way_bits(fabric: Fabric) -> int:
    """Each value of the way is an entry in an edge switch's cache, so a small fabric uses few."""
    widest = max(map(len, fabric.groups), default=1)
    return min((widest - 1).bit_length() + SPARE_BITS, WAY_BITS)


@lru_cache(maxsize=1024)
def choice_name(neighbours: tuple[int, ...], depth: int, way_bits: int) -> Set:
    """The action by which a route names a choice among the links to these switches."""
    return Set(SELECTOR, zlib.crc32(repr((neighbours, depth, way_bits)).encode()))


def spread_rules(name: Set, ports: tuple[int, ...], depth: int, way_bits: int) -> Iterator[Rule]:
    """The rules of SPREAD that make that choice."""
    way = [WAY_OFFSET + WAY_BITS - 1 - bit for bit in range(way_bits)]
    # With the same bits first, each layer would repeat the choice of the one below.
    if depth:
        way = way[depth % 2 :: 2] + way[1 - depth % 2 :: 2]
    needed = (len(ports) - 1).bit_length()
    exact = len(ports) == 1 << needed
    bits = (*way, *range(PATH_OFFSET, PATH_OFFSET + PATH_ID_BITS))[
        : needed + (0 if exact else SPARE_BITS + 1)
    ]

    def in_tag(number: int) -> int:
        return sum(1 << bit for place, bit in enumerate(reversed(bits)) if number >> place & 1)

    edges = [round(index * 2 ** len(bits) / len(ports)) for index in range(len(ports) + 1)]
    for index in range(len(ports)):
        send = OutputFirstLive((ports[index:] + ports[:index])[: 1 + FALLBACKS])
        for value, mask in masked_blocks(edges[index], edges[index + 1] - 1, len(bits)):
            match: Match = {SELECTOR: name.value, "eth_src": (in_tag(value), in_tag(mask))}
            yield Rule(Stage.FRAME, Table.SPREAD, 100, match, (send,))
