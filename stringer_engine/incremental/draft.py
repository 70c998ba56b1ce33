"""A routing that is being edited, with its loads kept up to date."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from stringer_engine.model.figures import Figures
from stringer_engine.model.plan import TOLERANCE, Routing
from stringer_engine.model.problem import Chain, Path
from stringer_engine.model.rules import partners
from stringer_engine.model.tree import Flags, Floats, Ints, Tree


class Draft:
    """Some of `chains` with their paths, and the terms on which more may be placed."""

    def __init__(self, tree: Tree, chains: Sequence[Chain], routing: Routing, budget: int) -> None:
        self.tree, self.chains, self.budget = tree, chains, budget
        self.partners = partners(chains)
        self.routing = {chain.name: routing[chain.name] for chain in chains if chain.name in routing}
        figures = Figures(tree, chains, routing)
        self._figures: Figures | None = figures
        self.entries: Floats = figures.entries.copy()
        self.work: Floats = figures.work.copy()
        self.visits: Ints = np.zeros(tree.vnf_rate.shape, dtype=np.int64)
        """By VNF and host, how many steps of paths the instance serves; 0 where none runs."""
        np.add.at(self.visits, (figures.visit_vnf, figures.visit_host), 1)
        self.allowed: Flags = tree.vnf_rate > 0
        """By VNF and host, where an instance may be started."""
        self.preferred: Flags = np.zeros_like(self.allowed)
        """Where starting one costs less, because it is running already."""
        self.ceiling: Floats = np.ones(tree.server_count)
        """The utilization that each host must stay under for the sake of a latency limit."""
        self.deadline = math.inf
        """On the clock of `time.monotonic`. After it, nothing more is placed."""

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() > self.deadline

    def copy(self) -> Draft:
        twin = copy.copy(self)
        twin.routing, twin.entries, twin.work = dict(self.routing), self.entries.copy(), self.work.copy()
        twin.visits, twin.ceiling = self.visits.copy(), self.ceiling.copy()
        return twin

    @property
    def figures(self) -> Figures:
        if self._figures is None:
            self._figures = Figures(self.tree, self.chains, self.routing)
        return self._figures

    @property
    def servers_used(self) -> int:
        return int(self.visits.any(axis=0).sum())

    @property
    def switch_utilization(self) -> Floats:
        return self.tree.switch_load(self.entries) / self.tree.switch_rate

    @cached_property
    def has_latency_limits(self) -> bool:
        return any(chain.max_latency is not None for chain in self.chains)

    def is_overloaded(self) -> bool:
        """Whether some node or link is over its capacity, or more instances run than there is room for."""
        tree = self.tree
        utilization = np.concatenate([self.switch_utilization, self.work, self.entries / tree.link_rate])
        crowded = ((self.visits > 0).sum(axis=0) > tree.slots).any() or self.servers_used > self.budget
        return bool(crowded or utilization.max() > 1 + TOLERANCE)

    def room(self, vnf: int, level: float) -> float:
        """The most traffic that a VNF could still take with servers at `level`, new instances included."""
        instances = (self.visits > 0).sum(axis=0)
        room = np.maximum(level - self.work, 0) * self.tree.vnf_rate[vnf]
        shared = (self.visits[vnf] > 0) | ((instances > 0) & (instances < self.tree.slots))
        spare = max(self.budget - np.count_nonzero(instances), 0)
        return float(room[shared].sum() + np.sort(room[instances == 0])[::-1][:spare].sum())

    def missing(self) -> list[Chain]:
        return [chain for chain in self.chains if chain.name not in self.routing]

    def hosts(self, paths: Sequence[Path]) -> list[int]:
        return sorted({self.tree.host(server) for path in paths for server in path.servers})

    def latency(self, chain: Chain) -> float:
        loads = np.maximum(self.entries, 0), np.maximum(self.work, 0)
        return float(Figures(self.tree, [chain], self.routing, loads).latency[0])

    def add(self, chain: Chain, paths: tuple[Path, ...]) -> None:
        self.routing[chain.name] = paths
        self._carry_all(chain, paths, 1)

    def remove(self, chain: Chain) -> tuple[Path, ...]:
        paths = self.routing.pop(chain.name)
        self._carry_all(chain, paths, -1)
        return paths

    def carry(self, steps: Sequence[int], hosts: Sequence[int], flow: float, sign: int = 1) -> None:
        """Adds one path's load, or with a sign of -1 takes it away."""
        tree = self.tree
        self._figures = None
        nodes = [tree.switch_count + host for host in hosts]
        for node in tree.switches_entered([tree.parents[node] for node in nodes]) + nodes:
            self.entries[node] += sign * flow
        for vnf, host in zip(steps, hosts, strict=True):
            self.work[host] += sign * flow / tree.vnf_rate[vnf, host]
            self.visits[vnf, host] += sign

    def _carry_all(self, chain: Chain, paths: tuple[Path, ...], sign: int) -> None:
        steps = self.tree.steps(chain.vnfs)
        for path in paths:
            self.carry(steps, [self.tree.host(s) for s in path.servers], chain.rate * path.share, sign)
