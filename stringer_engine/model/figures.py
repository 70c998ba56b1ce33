"""Loads, utilizations, latencies and losses of a set of paths, for all paths at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stringer_engine.model.plan import Routing
from stringer_engine.model.problem import Chain
from stringer_engine.model.queueing import Queues, node_queues
from stringer_engine.model.tree import ROOT, Flags, Floats, Ints, Tree

_MOST_CELLS = 2**18
"""Legs times levels that are traced at once."""


class Legs(NamedTuple):
    """Each leg is a column, padded with `tree.size`."""

    path: Ints
    nodes: Ints
    """Those that it enters, in order."""
    left: Ints
    """Those that it leaves going up."""

    @property
    def climbed(self) -> Ints:
        return self.nodes[: len(self.left) + 1]

    @property
    def descended(self) -> Ints:
        return self.nodes[len(self.left) + 1 :]


class Figures:
    """What the model says of the chains that `routing` deploys. Per-chain arrays follow `chains`.

    A path with n steps is n + 1 *legs*: from its first switch, between its servers, and to its last switch.
    """

    def __init__(self, tree: Tree, chains: Sequence[Chain], routing: Routing) -> None:
        self.tree = tree
        self.chains = [chain for chain in chains if chain.name in routing]
        own_paths = [routing[chain.name] for chain in self.chains]
        paths = [path for own in own_paths for path in own]
        self.owner: Ints = np.repeat(np.arange(len(own_paths)), [len(own) for own in own_paths])
        self.share: Floats = np.array([path.share for path in paths], dtype=float)
        self.rate: Floats = np.array([chain.rate for chain in self.chains], dtype=float)
        self.flow = self.share * self.rate[self.owner]

        self.length: Ints = np.array([len(path.servers) for path in paths], dtype=np.int64)
        index, vnf_index, visits = tree.index, tree.vnf_index, int(self.length.sum())
        self.visit_node: Ints = np.array([index[s] for path in paths for s in path.servers], dtype=np.int64)
        self.visit_vnf: Ints = np.array(
            [vnf_index[v] for c, own in zip(self.chains, own_paths, strict=True) for v in c.vnfs * len(own)],
            dtype=np.int64,
        )
        self.first_leg: Ints = np.cumsum(self.length + 1) - self.length - 1
        self._ends = np.array([tree.ends(chain) for chain in self.chains], dtype=np.int64).reshape(-1, 2)
        cells = (visits + len(paths)) * tree.ancestor.shape[1]
        self._block = max(len(paths) * _MOST_CELLS // max(cells, _MOST_CELLS), 1)
        self.weight = 24 * visits + 300 * len(paths) + 100 * tree.size + 24 * cells * (cells <= _MOST_CELLS)
        """About the bytes that these figures and their paths take."""

        self.work: Floats = _sum_by(
            self.visit_host, np.repeat(self.flow, self.length) * self.visit_service, tree.server_count
        )
        """The utilization of each host."""
        self.down, self.up = np.zeros(tree.size), np.zeros(tree.size)
        """The traffic in each direction on the link above each node."""
        climbing = np.zeros(tree.size)
        for legs in self._blocks():
            flow = self.flow[legs.path]
            for total, nodes in ((self.down, legs.descended), (self.up, legs.left), (climbing, legs.climbed)):
                total += _sum_by(nodes.ravel(), np.tile(flow, len(nodes)), tree.size + 1)[:-1]
        self.load: Floats = self.down + climbing
        self.down[ROOT] = self.rate @ np.array([chain.ingress is None for chain in self.chains], dtype=float)
        self.up[ROOT] = self.rate @ np.array([chain.egress is None for chain in self.chains], dtype=float)
        self.utilization: Floats = np.concatenate(
            [self.load[: tree.switch_count] / tree.switch_rate, self.work]
        )
        self.link_utilization: Floats = np.maximum(self.down, self.up) / tree.link_rate
        self.peak = float(max(self.utilization.max(), tree.links_in_peak * self.link_utilization.max()))

    @property
    def visit_host(self) -> Ints:
        return self.visit_node - self.tree.switch_count

    @property
    def visit_service(self) -> Floats:
        return 1 / self.tree.rate(self.visit_vnf, self.visit_host)

    @cached_property
    def legs(self) -> Legs:
        """Of all paths at once, which for many long ones in a deep tree takes gigabytes."""
        return self._trace(0, len(self.share))

    def _blocks(self) -> Iterator[Legs]:
        """The legs of so many paths at a time as take little memory."""
        if self._block >= len(self.share):
            yield self.legs
        else:
            for first in range(0, len(self.share), self._block):
                yield self._trace(first, first + self._block)

    def _trace(self, first: int, stop: int) -> Legs:
        tree, length = self.tree, self.length[first:stop]
        paths, first_leg = np.arange(len(length)), np.cumsum(length + 1) - length - 1
        arrival = np.arange(length.sum()) + np.repeat(paths, length)
        visited = self.visit_node[self.first_leg[first] - first if first else 0 :][: len(arrival)]
        source, target = np.empty((2, len(arrival) + len(paths)), dtype=np.int64)
        target[arrival] = source[arrival + 1] = visited
        source[first_leg], target[first_leg + length] = self._ends[self.owner[first:stop]].T
        above, below = tree.ancestor[source].T, tree.ancestor[target].T
        level = np.arange(len(above))[:, None]
        # A leg turns at the deepest switch above both ends. A first leg enters the switch where it starts.
        is_switch = above < tree.switch_count
        turn = ((above == below) & is_switch).sum(axis=0) - 1
        climbed = np.where(is_switch & (level >= turn), above, tree.size)[::-1]
        descended, left = (np.where(level > turn, side, tree.size)[1:] for side in (below, above))
        return Legs(np.repeat(paths + first, length + 1), np.concatenate([climbed, descended]), left)

    @property
    def running(self) -> Flags:
        """By VNF and host, where some path uses an instance."""
        running = np.zeros(self.tree.shape, dtype=bool)
        running[self.visit_vnf, self.visit_host] = True
        return running

    @cached_property
    def instances(self) -> Ints:
        """How many each host runs."""
        return np.asarray(self.running.sum(axis=0))

    @property
    def servers_used(self) -> int:
        return int(np.count_nonzero(self.instances))

    @cached_property
    def service_time(self) -> Floats:
        """The mean time that each node takes for one packet, with all its members."""
        service = np.zeros(self.tree.size)
        service[: self.tree.switch_count] = 1 / self.tree.switch_rate
        service[self.visit_node] = self.visit_service
        return np.divide(self.utilization, self.load, out=service, where=self.load > 0)

    @cached_property
    def queues(self) -> Queues:
        return node_queues(self.tree, self.utilization, self.service_time)

    @cached_property
    def latency(self) -> Floats:
        """Each chain's mean latency, counting that a dropped packet is sent again from the start."""
        return self.latency_through(self.queues)

    def latency_through(self, queues: Queues) -> Floats:
        delay, drop = queues
        attempts = 1 / (1 - drop)
        count, done = len(self.visit_node) + len(self.share), 0
        stretch, added, time = np.ones(count), np.zeros(count), np.zeros(len(self.share))
        with np.errstate(over="ignore", invalid="ignore"):
            for legs in self._blocks():
                own = slice(done, done := done + len(legs.path))
                for nodes in legs.nodes:
                    stretch[own] *= attempts[nodes]
                    added[own] = delay[nodes] + added[own] * attempts[nodes]
            for step in range(int(self.length.max(initial=-1)) + 1):
                going = np.flatnonzero(self.length >= step)
                leg = self.first_leg[going] + step
                time[going] = added[leg] + time[going] * stretch[leg]
        return _sum_by(self.owner, time * self.share, len(self.chains))

    @cached_property
    def loss(self) -> Floats:
        """Each chain's chance of losing a packet on its first attempt."""
        return self.loss_through(self.queues)

    def loss_through(self, queues: Queues) -> Floats:
        at_nodes, log_survival = np.log1p(-queues[1]), np.zeros(len(self.share))
        for legs in self._blocks():
            log_survival += _sum_by(legs.path, at_nodes[legs.nodes].sum(axis=0), len(self.share))
        return _sum_by(self.owner, -np.expm1(log_survival) * self.share, len(self.chains))

    @cached_property
    def bottleneck(self) -> Ints:
        """The most utilized node on each chain's paths."""
        by_load = np.argsort(self.tree.reserved.added_to(self.utilization), kind="stable")
        rank = np.full(self.tree.size + 1, -1)
        rank[by_load] = np.arange(self.tree.size)
        worst = np.zeros(len(self.chains), dtype=np.int64)
        for legs in self._blocks():
            np.maximum.at(worst, self.owner[legs.path], rank[legs.nodes].max(axis=0, initial=0))
        return by_load[worst]

    @property
    def mean_latency(self) -> float:
        """The latency of a packet picked at random from all the traffic."""
        total = self.rate.sum()
        return float((self.rate * self.latency).sum() / total) if total else 0.0

    def late(self) -> list[int]:
        """The chains, by position, whose latency is above their limit."""
        limited = [(i, c.max_latency) for i, c in enumerate(self.chains) if c.max_latency is not None]
        return [i for i, limit in limited if not self.latency[i] <= limit]

    def route(self, path: int) -> list[int]:
        """Every node that a path enters, in order."""
        nodes = self._trace(path, path + 1).nodes.T
        return list(nodes[nodes < self.tree.size].tolist())


def _sum_by(keys: Ints, values: Floats, size: int) -> Floats:
    return np.bincount(keys, values, minlength=size).astype(float, copy=False)
