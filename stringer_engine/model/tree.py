"""A problem's network as arrays."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from stringer_engine.model.problem import Chain, Problem, Region, Server, Switch

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

ROOT = 0
ALL = slice(None)
TINY_RATE = 1e-9
"""Stands in for a rate of zero, so that nothing divides by it."""
_MOST_KINDS = 40


class Reserved:
    """By node, turns a utilization of the rate that is left into one of the whole rate."""

    def __init__(self, size: int) -> None:
        self.part_left, self._part_reserved = np.ones(size), np.zeros(size)

    def note(self, node: int, rate: float, reserved: float, left: float) -> None:
        whole = max(rate, TINY_RATE)
        self.part_left[node], self._part_reserved[node] = left / whole, reserved / whole

    def added_to(self, utilization: Floats) -> Floats:
        return utilization * self.part_left + self._part_reserved


class Tree:
    """Nodes numbered depth first, all switches before all servers.

    The servers under any switch are therefore one run of numbers. Arrays over servers alone are
    indexed by `node - switch_count`, which the code calls a *host*.
    """

    def __init__(self, problem: Problem) -> None:
        self.switches, self.servers = _depth_first(problem)
        nodes: list[Switch | Server] = [*self.switches, *self.servers]
        self.switch_count, self.server_count, self.size = len(self.switches), len(self.servers), len(nodes)
        self.names = [node.name for node in nodes]
        self.index = {name: number for number, name in enumerate(self.names)}
        self.parents = [ROOT if node.parent is None else self.index[node.parent] for node in nodes]
        self.parent: Ints = np.array(self.parents)
        self.rack: Ints = self.parent[self.switch_count :]
        self.lineage: list[tuple[int, ...]] = [(ROOT,)]
        """For each switch, the switches from the root down to it."""
        for switch in range(1, self.switch_count):
            self.lineage.append((*self.lineage[self.parents[switch]], switch))

        self.switch_rate: Floats = np.array(
            [max(s.rate * s.ceiling - s.reserved, TINY_RATE) for s in self.switches], dtype=float
        )
        """Like `link_rate`, it is what the reservations leave for planned paths."""
        self.link_rate: Floats = np.array(
            [np.inf if n.link_rate is None else max(n.link_rate, TINY_RATE) for n in nodes], dtype=float
        )
        self.reserved, self.link_reserved = Reserved(self.size), Reserved(self.size)
        self._note_reservations()
        self.has_links = bool(np.isfinite(self.link_rate).any())
        self.links_in_peak = problem.links_in_peak
        self.members: Ints = np.array([s.members for s in self.switches] + [1] * self.server_count)
        self.buffer: Ints = np.array([node.buffer or problem.buffer for node in nodes])
        self.slots: Ints = np.array([server.slots for server in self.servers], dtype=np.int64)

        self.endpoints = problem.endpoints
        self.spreads = {end.name: end.spread for end in problem.endpoints if end.spread}
        self._attached = {None: ROOT} | {end.name: self.index[end.parent] for end in problem.endpoints}

        # By name, so that the order of a file's keys decides no tie.
        vnfs = sorted(problem.vnfs, key=lambda vnf: vnf.name)
        self.vnf_names = [vnf.name for vnf in vnfs]
        self.vnf_index = {name: number for number, name in enumerate(self.vnf_names)}
        types = dict.fromkeys(server.type for server in self.servers)
        rates_on = {name: tuple(vnf.rate_on(name) for vnf in vnfs) for name in types}
        kinds: dict[tuple[tuple[float, ...], float], int] = {}
        traits = zip(self.servers, self._limiting_links(rates_on), strict=True)
        self.kind: Ints = np.array(
            [kinds.setdefault((rates_on[server.type], link), len(kinds)) for server, link in traits], np.int64
        )
        """For each host. Servers with the same rate for every VNF and the same limiting link are one kind."""
        self.kind_rate: Floats = np.array([k[0] for k in kinds], float).reshape(len(kinds), len(vnfs)).T
        self.kind_link: Floats = np.array([link for _, link in kinds], dtype=float)
        self.shape = len(vnfs), self.server_count
        """Of an array by VNF and host."""

    def _note_reservations(self) -> None:
        for node, switch in enumerate(self.switches):
            if switch.reserved or switch.ceiling < 1:
                self.reserved.note(node, switch.rate, switch.reserved, self.switch_rate[node])
            if switch.link_reserved and switch.link_rate is not None:
                self.link_rate[node] = max(switch.link_rate - switch.link_reserved, TINY_RATE)
                self.link_reserved.note(node, switch.link_rate, switch.link_reserved, self.link_rate[node])

    def numbers_in(self, other: Tree) -> Ints:
        """For each node, its number in the other tree, or -1."""
        return np.array([other.index.get(name, -1) for name in self.names], dtype=np.int64)

    def is_wired_like(self, other: Tree) -> bool:
        """Whether the two differ only in rates and in which servers they have."""
        switches = self.switch_count
        if (self.names[:switches], self.endpoints, self.vnf_names) != (
            other.names[: other.switch_count],
            other.endpoints,
            other.vnf_names,
        ):
            return False
        origin = self.numbers_in(other)
        both = np.flatnonzero(origin >= 0)
        hosts = both[switches:]
        return bool(
            (self.parent[both] == other.parent[origin[both]]).all()
            and (self.slots[hosts - switches] == other.slots[origin[hosts] - switches]).all()
        )

    def peak_with_reserved(self, utilization: Floats, link_utilization: Floats) -> float:
        """The peak that a plan reports. The methods lower that of the rates that are left."""
        of_links = self.link_reserved.added_to(link_utilization).max() if self.links_in_peak else 0.0
        return float(max(self.reserved.added_to(utilization).max(), of_links))

    def rate(self, vnf: int | Ints | slice, host: int | Ints | slice = ALL) -> Floats:
        """0 where the server cannot run the VNF. For all of both that is up to 200 MB, so none is kept."""
        if isinstance(vnf, slice):
            return self.kind_rate[vnf].take(self.kind[host], axis=1)
        return np.asarray(self.kind_rate[vnf, self.kind[host]])

    @cached_property
    def vnf_rate(self) -> Floats:
        """Every `rate`, by VNF and host, for the models that grow faster than that anyway."""
        return self.rate(ALL)

    def _limiting_links(self, rates_on: Mapping[str | None, tuple[float, ...]]) -> list[float]:
        """For each host, the rate of its link if that can cap its one VNF; else infinity."""
        links = self.link_rate[self.switch_count :]
        if self.has_links:
            fastest = np.array([max(rates_on[server.type], default=0) for server in self.servers])
            links = np.where((links < fastest) & (self.slots == 1), links, np.inf)
        # Many different rates are rounded up to a few, each of which stands for as many servers.
        limiting = np.sort(links[np.isfinite(links)])
        most = max(_MOST_KINDS // max(len(set(rates_on.values())), 1), 1)
        if len(np.unique(limiting)) > most:
            marks = np.append(limiting[np.arange(1, most + 1) * len(limiting) // most - 1], np.inf)
            links = marks[np.searchsorted(marks, links)]
        return list(links.tolist())

    @cached_property
    def depth(self) -> Ints:
        """Links between the root and each node."""
        of_switches = np.array([len(line) - 1 for line in self.lineage])
        return np.concatenate([of_switches, of_switches[self.rack] + 1])

    @cached_property
    def ancestor(self) -> Ints:
        """By node and depth, the node's ancestor there (itself at its own depth), or `size` below it."""
        table = np.full((self.size, int(self.depth.max()) + 1), self.size)
        for switch, line in enumerate(self.lineage):
            table[switch, : len(line)] = line
        servers = np.arange(self.switch_count, self.size)
        table[servers] = table[self.rack]
        table[servers, self.depth[servers]] = servers
        return table

    @cached_property
    def children(self) -> list[list[int]]:
        """For each switch, the switches right below it."""
        children: list[list[int]] = [[] for _ in self.switches]
        for switch in range(1, self.switch_count):
            children[self.parents[switch]].append(switch)
        return children

    @cached_property
    def levels(self) -> list[Ints]:
        """The switches below the root, one array for each depth, from the top."""
        depth = self.depth[: self.switch_count]
        return [np.flatnonzero(depth == level) for level in range(1, int(depth.max()) + 1)]

    @cached_property
    def hosts_under(self) -> list[slice]:
        """For each switch, the hosts in its subtree."""
        own = np.bincount(self.rack, minlength=self.switch_count)
        first, total = (np.cumsum(own) - own).tolist(), own.tolist()
        for switch in range(self.switch_count - 1, 0, -1):
            total[self.parents[switch]] += total[switch]
        return [slice(start, start + count) for start, count in zip(first, total, strict=True)]

    @cached_property
    def pod(self) -> Ints:
        """For each host, the child of the root that it is under; the root for a server wired to it."""
        return np.array([line[:2][-1] for line in self.lineage])[self.rack]

    def region(self, kind: Region) -> Ints:
        """For each host, the switch that stands for its rack or its pod."""
        return self.rack if kind == "rack" else self.pod

    def host(self, server: str) -> int:
        """A server's place in the arrays over servers; negative if there is no such server."""
        return self.index.get(server, -1) - self.switch_count

    def steps(self, vnfs: Iterable[str]) -> tuple[int, ...]:
        """A chain's VNFs by number."""
        return tuple([self.vnf_index[name] for name in vnfs])

    def ends(self, chain: Chain) -> tuple[int, int]:
        """The first switch that a chain's packets enter, and the last."""
        return self._attached[chain.ingress], self._attached[chain.egress]

    def crossings(self, chain: Chain, hosts: Sequence[int]) -> tuple[list[int], list[int]]:
        """The links, by their lower ends, that a path crosses going down and going up, once for each time.

        The root's link, to the outside, is not among them.
        """
        servers = [self.switch_count + host for host in hosts]
        (first, last), down, up = self.ends(chain), list(servers), list(servers)
        for here, there in pairwise(
            self.lineage[s] for s in (first, *(self.parents[n] for n in servers), last)
        ):
            if here is not there:
                down += [switch for switch in there if switch not in here]
                up += [switch for switch in here if switch not in there]
        return down, up

    def hops(self, chain: Chain, hosts: Sequence[int]) -> int:
        """The links that a path crosses from its first switch to its last."""
        return sum(map(len, self.crossings(chain, hosts)))

    def fewest_hops(self, chain: Chain) -> int:
        """Of any path: the direct way between its ends, and a detour to the nearest rack."""
        first, last = (self.lineage[end] for end in self.ends(chain))
        shared = len(set(first) & set(last))
        way = first[shared - 1 :] + last[shared:]
        return len(way) - 1 + 2 * min(self._to_rack[switch] for switch in way) + 2 * len(chain.vnfs)

    @cached_property
    def _to_rack(self) -> list[int]:
        """For each switch, the links to the nearest one that has servers."""
        links = np.full(self.switch_count, self.size)
        links[self.rack] = 0
        for level in reversed(self.levels):
            np.minimum.at(links, self.parent[level], links[level] + 1)
        for level in self.levels:
            links[level] = np.minimum(links[level], links[self.parent[level]] + 1)
        return list(links.tolist())

    def most_descents(self, chain: Chain) -> int | None:
        """`max_hops` as how often a path may go down to a switch; None if no path could break it."""
        if chain.max_hops is None:
            return None
        first, last = [len(self.lineage[end]) - 1 for end in self.ends(chain)]
        most = (chain.max_hops - first + last) // 2 - len(chain.vnfs)
        return most if most < len(chain.vnfs) * len(self.levels) + last else None


def _depth_first(problem: Problem) -> tuple[list[Switch], list[Server]]:
    children: dict[str | None, list[Switch]] = defaultdict(list)
    for switch in problem.switches:
        children[switch.parent].append(switch)
    racks: dict[str, list[Server]] = defaultdict(list)
    for server in problem.servers:
        racks[server.parent].append(server)
    switches, servers, pending = [], [], children[None][:1]
    while pending:
        switch = pending.pop()
        switches.append(switch)
        servers += racks.pop(switch.name, [])
        pending += reversed(children.pop(switch.name, []))
    if not switches or len(switches) != len(problem.switches) or racks:
        cause = _why_no_tree(problem, {switch.name for switch in switches})
        raise ValueError(f"the switches and servers must form one tree under a single root, but {cause}")
    return switches, servers


def _why_no_tree(problem: Problem, reached: Container[str]) -> str:
    names, roots = {s.name for s in problem.switches}, [s.name for s in problem.switches if s.parent is None]
    nodes: list[Switch | Server] = [*(s for s in problem.switches if s.parent is not None), *problem.servers]
    for node in nodes:
        if node.parent not in names:
            return f"the parent of {node.name}, {node.parent!r}, is no switch"
    if len(roots) != 1:
        return f"{len(roots)} switches have no parent"
    return f"the parents of {next(n.name for n in nodes if n.name not in reached)} form a loop"
