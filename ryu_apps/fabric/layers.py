"""Layers, pods and racks, from the wiring alone.

A switch's depth is its distance from the border. The switches of one depth that are joined through the
layers below form a group: the cores, or one pod's aggregation switches. The groups form the paper's tree.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import networkx as nx

from ryu_apps.config.wiring import Link

Group = frozenset[int]
MOST_REPAIRS = 8


@dataclass(frozen=True)
class Layering:
    depth: Mapping[int, int]
    """Of each switch that lies between the border and a server."""
    parent: Mapping[Group, Group | None]
    """Every group, from the border down."""
    miscabled: Mapping[Link, str]
    gaps: tuple[tuple[int, Group], ...]
    """Switches that lack a link to a group below their own."""
    spare: frozenset[int]

    @property
    def oddities(self) -> int:
        return len(self.miscabled) + len(self.gaps) + len(self.spare)


@lru_cache(maxsize=4)
def find_layers(links: tuple[Link, ...], border: int, racks: frozenset[int]) -> Layering:
    """The most regular reading of the wiring, leaving out the fewest links. `links` go oldest first."""
    best = _arrange(links, border, racks, {})
    for _ in range(MOST_REPAIRS):
        if not best.oddities:
            break
        removed = {link: why for link, why in best.miscabled.items() if why == _OUT_OF_PATTERN}
        kept = [link for link in links if link not in removed]
        trials = (
            _arrange(links, border, racks, removed | dict.fromkeys(suspects, _OUT_OF_PATTERN))
            for suspects in _suspects(kept, best)
        )
        reached = racks & best.depth.keys()
        better = min((t for t in trials if reached <= t.depth.keys()), key=lambda t: t.oddities, default=best)
        if better.oddities >= best.oddities:
            break
        best = better
    return best


_OUT_OF_PATTERN = "skips a layer or joins two pods"


def _arrange(
    links: tuple[Link, ...], border: int, racks: frozenset[int], removed: Mapping[Link, str]
) -> Layering:
    graph = nx.Graph((a.switch, b.switch) for a, b in links if (a, b) not in removed)
    graph.add_node(border)
    distance = nx.single_source_shortest_path_length(graph, border)
    depth: dict[int, int] = {}
    below: dict[int, list[int]] = {}
    for switch in sorted(distance, key=distance.__getitem__, reverse=True):
        below[switch] = [other for other in graph[switch] if depth.get(other) == distance[switch] + 1]
        if below[switch] or switch in racks or switch == border:
            depth[switch] = distance[switch]

    joined = nx.utils.UnionFind()
    group_of: dict[int, Group] = {}
    for level in range(max(depth.values()), -1, -1):
        switches = [switch for switch in depth if depth[switch] == level]
        for switch in switches:
            joined.union(switch, *below[switch])
        members = defaultdict(list)
        for switch in switches:
            members[joined[switch]].append(switch)
        group_of |= {switch: group for group in map(frozenset, members.values()) for switch in group}

    parent: dict[Group, Group | None] = {group_of[border]: None}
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
