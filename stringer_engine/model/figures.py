"""Loads, utilizations, latencies and losses of a set of paths, for all paths at once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from stringer_engine.model.plan import Routing
from stringer_engine.model.problem import Chain
from stringer_engine.model.queueing import delay_and_drop
from stringer_engine.model.tree import ROOT, Floats, Ints, Tree

Queues = tuple[Floats, Floats]
"""Each node's mean delay and its chance of dropping a packet, and a final 0 for the padding."""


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
        self.visit_path: Ints = np.repeat(np.arange(len(paths)), self.length)
        index, vnf_index = tree.index, tree.vnf_index
        self.visit_node: Ints = np.array([index[s] for path in paths for s in path.servers], dtype=np.int64)
        self.visit_vnf: Ints = np.array(
            [vnf_index[v] for c, own in zip(self.chains, own_paths, strict=True) for v in c.vnfs * len(own)],
            dtype=np.int64,
        )
        self.first_leg: Ints = np.cumsum(self.length + 1) - self.length - 1
        self.leg_path: Ints = np.repeat(np.arange(len(paths)), self.length + 1)
        self.climbed, self.descended, self.left = climbed, descended, left = self._trace_legs()
        self.leg_nodes: Ints = np.concatenate([climbed, descended])
        """One column for each leg: the nodes that it enters in order, padded with `tree.size`."""

        self.visit_host: Ints = self.visit_node - tree.switch_count
        self.visit_service = 1 / tree.vnf_rate[self.visit_vnf, self.visit_host]
        self.work: Floats = _sum_by(
            self.visit_host, self.flow[self.visit_path] * self.visit_service, tree.server_count
        )
        """The utilization of each host."""
        self.down, self.up = self._traffic(descended), self._traffic(left)
        """The traffic in each direction on the link above each node."""
        self.load: Floats = self.down + self._traffic(climbed)
        self.down[ROOT] = self.rate @ np.array([chain.ingress is None for chain in self.chains], dtype=float)
        self.up[ROOT] = self.rate @ np.array([chain.egress is None for chain in self.chains], dtype=float)
        self.utilization: Floats = np.concatenate(
            [self.load[: tree.switch_count] / tree.switch_rate, self.work]
        )
        self.link_utilization: Floats = np.maximum(self.down, self.up) / tree.link_rate
        self.peak = float(max(self.utilization.max(), tree.links_in_peak * self.link_utilization.max()))

    def _trace_legs(self) -> tuple[Ints, Ints, Ints]:
        """By level and leg, the nodes entered going up, those entered going down, and those left going up."""
        tree = self.tree
        arrival = np.arange(len(self.visit_node)) + self.visit_path
        source, target = np.empty((2, len(self.leg_path)), dtype=np.int64)
        target[arrival] = source[arrival + 1] = self.visit_node
        ends = np.array([tree.ends(chain) for chain in self.chains], dtype=np.int64).reshape(-1, 2)
        source[self.first_leg], target[self.first_leg + self.length] = ends[self.owner].T
        above, below = tree.ancestor[source].T, tree.ancestor[target].T
        level = np.arange(len(above))[:, None]
        # A leg turns at the deepest switch above both ends. A first leg enters the switch where it starts.
        is_switch = above < tree.switch_count
        turn = ((above == below) & is_switch).sum(axis=0) - 1
        climbed = np.where(is_switch & (level >= turn), above, tree.size)[::-1]
        descended, left = (np.where(level > turn, side, tree.size)[1:] for side in (below, above))
        return climbed, descended, left

    def _traffic(self, nodes: Ints) -> Floats:
        return _sum_by(nodes.ravel(), np.tile(self.flow[self.leg_path], len(nodes)), self.tree.size + 1)[:-1]

    @cached_property
    def running(self) -> Ints:
        """By VNF and host, 1 where some path uses an instance."""
        running = np.zeros(self.tree.vnf_rate.shape, dtype=np.int64)
        running[self.visit_vnf, self.visit_host] = 1
        return running

    @property
    def servers_used(self) -> int:
        return int(self.running.any(axis=0).sum())

    @cached_property
    def service_time(self) -> Floats:
        """The mean time that each node takes to serve one packet."""
        tree = self.tree
        idle = np.zeros(tree.size)
        idle[: tree.switch_count] = 1 / tree.switch_rate
        idle[self.visit_node] = self.visit_service
        np.divide(self.utilization, self.load, out=idle, where=self.load > 0)
        return idle * tree.members

    @cached_property
    def queues(self) -> Queues:
        delay, drop = delay_and_drop(self.utilization, self.service_time, self.tree.buffer)
        return np.append(delay, 0.0), np.append(drop, 0.0)

    @cached_property
    def latency(self) -> Floats:
        """Each chain's mean latency, counting that a dropped packet is sent again from the start."""
        return self.latency_through(self.queues)

    def latency_through(self, queues: Queues) -> Floats:
        delay, drop = queues
        attempts = 1 / (1 - drop)
        stretch, added = np.ones(len(self.leg_path)), np.zeros(len(self.leg_path))
        time = np.zeros(len(self.share))
        with np.errstate(over="ignore", invalid="ignore"):
            for nodes in self.leg_nodes:
                stretch *= attempts[nodes]
                added = delay[nodes] + added * attempts[nodes]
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
        log_survival = np.log1p(-queues[1])[self.leg_nodes].sum(axis=0)
        lost = -np.expm1(_sum_by(self.leg_path, log_survival, len(self.share)))
        return _sum_by(self.owner, lost * self.share, len(self.chains))

    @cached_property
    def bottleneck(self) -> Ints:
        """The most utilized node on each chain's paths."""
        by_load = np.argsort(self.utilization, kind="stable")
        rank = np.full(self.tree.size + 1, -1)
        rank[by_load] = np.arange(self.tree.size)
        worst = np.zeros(len(self.chains), dtype=np.int64)
        np.maximum.at(worst, self.owner[self.leg_path], rank[self.leg_nodes].max(axis=0, initial=0))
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
        legs = self.leg_nodes[:, self.first_leg[path] : self.first_leg[path] + self.length[path] + 1]
        return [node for node in legs.T.ravel().tolist() if node < self.tree.size]


def _sum_by(keys: Ints, values: Floats, size: int) -> Floats:
    return np.bincount(keys, values, minlength=size).astype(float, copy=False)
