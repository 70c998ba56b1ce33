"""The paths of the chains that have a `max_latency`, as arrays, so that all are checked at once."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import filterfalse

import numpy as np

from stringer_engine.model.figures import Figures
from stringer_engine.model.loads import Loads
from stringer_engine.model.queueing import Queues
from stringer_engine.model.tree import Floats, Ints

_ROUNDING = 1e-12
"""`Figures` adds in another order, and must not find late a chain that is in time here."""


@dataclass(frozen=True, eq=False)
class LatencyLimits:
    names: tuple[str, ...] = ()
    limit: Floats = field(default_factory=lambda: np.zeros(0))
    owner: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """For each path, the position of its chain."""
    share: Floats = field(default_factory=lambda: np.zeros(0))
    routes: Ints = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int64))
    """One column for each path: the nodes that it enters in order, and then -1, which is the padding."""

    def plus(self, paths: Figures) -> LatencyLimits:
        limited = np.array([chain.max_latency is not None for chain in paths.chains], dtype=bool)
        if not limited.any():
            return self
        chains, own = [c for c in paths.chains if c.max_latency is not None], limited[paths.owner]
        added, count = _routes(paths)[:, own], len(self.share)
        routes = np.full((max(len(self.routes), len(added)), count + added.shape[1]), -1)
        routes[: len(self.routes), :count], routes[: len(added), count:] = self.routes, added
        return LatencyLimits(
            self.names + tuple(chain.name for chain in chains),
            np.append(self.limit, np.array([chain.max_latency for chain in chains], dtype=float)),
            np.append(self.owner, len(self.names) + np.cumsum(limited)[paths.owner[own]] - 1),
            np.append(self.share, paths.share[own]),
            routes,
        )

    def minus(self, paths: Figures) -> LatencyLimits:
        if not (gone := {chain.name for chain in paths.chains if chain.max_latency is not None}):
            return self
        stays = ~np.fromiter(map(gone.__contains__, self.names), bool, len(self.names))
        names = tuple(filterfalse(gone.__contains__, self.names))
        own = stays[self.owner]
        owner = np.cumsum(stays)[self.owner[own]] - 1
        routes = self.routes.compress(own, axis=1)
        return LatencyLimits(names, self.limit[stays], owner, self.share[own], routes)

    def renumbered(self, numbers: Ints) -> LatencyLimits:
        """`numbers` has the new number of each node."""
        return replace(self, routes=np.append(numbers, -1)[self.routes])

    def late(self, loads: Loads) -> set[str]:
        """The chains that are above their limits."""
        if not self.names:
            return set()
        in_time = self._latency(_all_queues(loads)) <= self.limit * (1 - _ROUNDING)
        return {self.names[position] for position in np.flatnonzero(~in_time).tolist()}

    def bearable_work(self, loads: Loads, part: float) -> Floats:
        """For each host, about the utilization at which it takes that part of some chain's spare time."""
        queues, hosts = _all_queues(loads), slice(loads.tree.switch_count, loads.tree.size)
        spare = np.maximum(self.limit - self._latency(queues), 0)[self.owner] * part
        least = np.full(loads.tree.size + 1, np.inf)
        for nodes in self.routes:
            np.minimum.at(least, nodes, spare)
        delay = queues[0][hosts]
        return np.asarray(1 - (1 - loads.work) * delay / np.maximum(delay + least[hosts], 1e-300))

    def _latency(self, queues: Queues) -> Floats:
        delay, attempts, time = queues[0], 1 / (1 - queues[1]), np.zeros(len(self.share))
        with np.errstate(over="ignore", invalid="ignore"):
            for nodes in self.routes:
                time *= attempts[nodes]
                time += delay[nodes]
        return np.bincount(self.owner, time * self.share, len(self.names)).astype(float, copy=False)


def _all_queues(loads: Loads) -> Queues:
    return loads.queues(np.arange(loads.tree.size))


def _routes(paths: Figures) -> Ints:
    legs = paths.legs.nodes.T
    leg, level = np.nonzero(legs < paths.tree.size)
    path = paths.legs.path[leg]
    lengths = np.bincount(path)
    routes = np.full((lengths.max(), len(lengths)), -1)
    routes[np.arange(len(path)) - (np.cumsum(lengths) - lengths)[path], path] = legs[leg, level]
    return routes
