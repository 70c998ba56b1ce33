"""Layers, pods and racks, from the wiring alone.

A switch's depth is its distance from the top: the border if there is one, and else the switches in the middle
of the wiring. The switches of one depth that are joined through the layers below form a group: the cores, or
one pod's aggregation switches. The groups form the paper's tree.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import networkx as nx

from ryu_apps.model.wiring import Link

Group = frozenset[int]
MOST_REPAIRS = 8


@dataclass(frozen=True)
class Layering:
    depth: Mapping[int, int]
    """The depth of each switch that lies between the top and a server or an endpoint."""
    parent: Mapping[Group, Group | None]
    """The parent of every group, listed from the top down."""
    miscabled: Mapping[Link, str]
    gaps: tuple[tuple[int, Group], ...]
    """Switches that lack a link to a group below their own."""
    spare: frozenset[int]
    border: int | None = None

    @property
    def fault_count(self) -> int:
        return len(self.miscabled) + len(self.gaps) + len(self.spare)


@lru_cache(maxsize=4)
def find_layers(
    links: tuple[Link, ...], racks: frozenset[int], edges: frozenset[int], gateways: int | None
) -> Layering:
    """`racks` have servers, `edges` have endpoints, and `gateways` both gateways. `links` go oldest first.

    The groups are the same from whichever end one looks, so all that is in question is which is on top. It is
    the one that puts everything else at one depth. Failing that, it is the gateways' switch, or the middle.
    """
    ends = racks | edges

    def is_level(layering: Layering, switches: frozenset[int]) -> bool:
        return len({layering.depth[switch] for switch in switches if switch in layering.depth}) <= 1

    def under(border: int) -> tuple[Layering, bool]:
        layering = replace(_most_regular(links, frozenset([border]), ends), border=border)
        return layering, is_level(layering, racks or ends - {border})

    first, is_right = under(_best_connected(links, ends) if gateways is None else gateways)
    if gateways is not None and is_right:
        return first
    centred = _most_regular(links, _middle(first, ends), ends)
    if is_level(centred, ends):
        return centred
    if gateways is not None:
        return first
    highest = min(centred.depth[switch] for switch in ends if switch in centred.depth)
    tops = [switch for switch in ends if centred.depth.get(switch) == highest]
    if len(tops) == 1 and tops[0] not in racks and (bordered := under(tops[0]))[1]:
        return bordered[0]
    return centred


def _best_connected(links: tuple[Link, ...], ends: frozenset[int]) -> int:
    graph = nx.Graph((a.switch, b.switch) for a, b in links)
    graph.add_nodes_from(sorted(ends))
    most = max((ends & part for part in nx.connected_components(graph)), key=len)
    return int(max(sorted(most), key=graph.degree))


def _middle(layering: Layering, ends: frozenset[int]) -> Group:
    tree = nx.Graph(pair for pair in layering.parent.items() if pair[1])
    tree.add_nodes_from(layering.parent)
    middle: Group = max(nx.center(tree, usebounds=True), key=lambda g: (ends.isdisjoint(g), len(g), -min(g)))
    return middle


def _most_regular(links: tuple[Link, ...], top: Group, racks: frozenset[int]) -> Layering:
    """The most regular reading of the wiring, leaving out the fewest links."""
    best = _arrange(links, top, racks, {})
    for _ in range(MOST_REPAIRS):
        if not best.fault_count:
            break
        removed = {link: why for link, why in best.miscabled.items() if why == _OUT_OF_PATTERN}
        kept = [link for link in links if link not in removed]
        trials = (
            _arrange(links, top, racks, removed | dict.fromkeys(suspects, _OUT_OF_PATTERN))
            for suspects in _suspects(kept, best)
        )
        reached = racks & best.depth.keys()
        better = min(
            (t for t in trials if reached <= t.depth.keys()), key=lambda t: t.fault_count, default=best
        )
        if better.fault_count >= best.fault_count:
            break
        best = better
    return best


_OUT_OF_PATTERN = "skips a layer or joins two pods"


def _arrange(
    links: tuple[Link, ...], top: Group, racks: frozenset[int], removed: Mapping[Link, str]
) -> Layering:
    graph = nx.Graph((a.switch, b.switch) for a, b in links if (a, b) not in removed)
    graph.add_nodes_from(top)
    distance = {
        switch: hops for hops, layer in enumerate(nx.bfs_layers(graph, sorted(top))) for switch in layer
    }
    depth: dict[int, int] = {}
    below: dict[int, list[int]] = {}
    for switch in sorted(distance, key=distance.__getitem__, reverse=True):
        below[switch] = [other for other in graph[switch] if depth.get(other) == distance[switch] + 1]
        if below[switch] or switch in racks or switch in top:
            depth[switch] = distance[switch]

    joined = nx.utils.UnionFind()
    group_of: dict[int, Group] = {}
    for level in range(max(depth.values()), -1, -1):
        switches = [switch for switch in depth if depth[switch] == level]
        for switch in switches:
            joined.union(switch, *below[switch])
        joined.union(*(() if level else top))
        members = defaultdict(list)
        for switch in switches:
            members[joined[switch]].append(switch)
        group_of |= {switch: group for group in map(frozenset, members.values()) for switch in group}

    parent: dict[Group, Group | None] = {top: None}
    for switch in reversed(depth):
        parent |= {group_of[other]: group_of[switch] for other in below[switch]}
    gaps = tuple(
        (s, group) for group, above in parent.items() for s in above or () if group.isdisjoint(below[s])
    )
    level_links = {
        (a, b): "joins two switches of one layer"
        for a, b in links
        if a.switch in depth and depth[a.switch] == depth.get(b.switch)
    }
    return Layering(
        depth, parent, {**level_links, **removed}, gaps, frozenset(distance.keys() - depth.keys())
    )


def _suspects(links: list[Link], layering: Layering) -> list[list[Link]]:
    """Sets of links to try leaving out, newest first.

    In a Clos fabric every link lies on a cycle of four between its two layers, and a stray one seldom does.
    Swapped cables only show when all such links go at once.
    """
    graph = nx.Graph((a.switch, b.switch) for a, b in links)
    near = {switch: set(graph[switch]) for switch in graph}

    depth = layering.depth

    def on_square(a: int, b: int) -> bool:
        like_a = {switch for switch in near[b] - {a} if depth.get(switch) == depth.get(a)}
        return any(near[c] & like_a for c in near[a] - {b} if depth.get(c) == depth.get(b))

    lone = [(a, b) for a, b in reversed(links) if not on_square(a.switch, b.switch)]
    odd = {switch for switch, _ in layering.gaps}
    swapped = [(a, b) for a, b in lone if {a.switch, b.switch} & odd]
    return [*([link] for link in lone), swapped]
