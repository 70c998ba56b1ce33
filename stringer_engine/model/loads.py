"""The load on every node and link, as totals to which paths are added and from which they are taken."""

from __future__ import annotations

import numpy as np

from stringer_engine.model.figures import Figures
from stringer_engine.model.plan import TOLERANCE
from stringer_engine.model.queueing import Queues, node_queues
from stringer_engine.model.tree import ALL, ROOT, Flags, Floats, Ints, Tree

_GRIDS = (2.0**-8, 2.0**-40, 2.0**-72)
"""Each amount is cut into a multiple of each. Floats add those exactly, so a path leaves no trace when it
goes, up to 3e13 packets a second and four million visits at one node."""
_PACKETS, _DOWN, _UP, _WORK = _ROWS = range(4)


class Loads:
    """Immutable. The arrays mean what they do in `Figures`."""

    def __init__(self, tree: Tree, parts: Floats, visits: Ints) -> None:
        self.tree, self._parts, self._visits = tree, parts, visits
        totals = parts.sum(axis=0).reshape(len(_ROWS), -1)
        self.load, self.down, self.up = totals[_PACKETS], totals[_DOWN], totals[_UP]
        self.work: Floats = totals[_WORK, tree.switch_count :]
        self.running: Flags = visits > 0
        self.utilization: Floats = np.concatenate(
            [self.load[: tree.switch_count] / tree.switch_rate, self.work]
        )
        self.link_utilization: Floats = np.maximum(self.down, self.up) / tree.link_rate

    @classmethod
    def idle(cls, tree: Tree) -> Loads:
        parts = np.zeros((len(_GRIDS), len(_ROWS) * tree.size))
        return cls(tree, parts, np.zeros(tree.shape, dtype=np.int64))

    def plus(self, paths: Figures) -> Loads:
        return self._changed(paths, 1)

    def minus(self, paths: Figures) -> Loads:
        return self._changed(paths, -1)

    def _changed(self, paths: Figures, sign: int) -> Loads:
        places, amounts = _contributions(paths)
        parts, visits = self._parts.copy(), self._visits.copy()
        for part, grid in zip(parts, _GRIDS, strict=True):
            multiples = np.rint(amounts / grid) * grid
            np.add.at(part, places, sign * multiples)
            amounts = amounts - multiples
        np.add.at(visits, (paths.visit_vnf, paths.visit_host), sign)
        return Loads(self.tree, parts, visits)

    def on(self, tree: Tree) -> Loads:
        """The same loads on a tree with other servers. Instances that are gone or changed are left out."""
        origin = tree.numbers_in(self.tree)
        parts = self._parts.reshape(len(_GRIDS), len(_ROWS), -1)[:, :, origin] * (origin >= 0)
        hosts = np.maximum(origin[tree.switch_count :] - self.tree.switch_count, 0)
        is_same = (origin[tree.switch_count :] >= 0) & (tree.rate(ALL) == self.tree.rate(ALL, hosts))
        return Loads(tree, parts.reshape(len(_GRIDS), -1), self._visits[:, hosts] * is_same)

    @property
    def peak(self) -> float:
        """With what is reserved."""
        return self.tree.peak_with_reserved(self.utilization, self.link_utilization)

    @property
    def servers_used(self) -> int:
        return int(np.count_nonzero(self.running.any(axis=0)))

    @property
    def is_overloaded(self) -> bool:
        return bool(max(self.utilization.max(), self.link_utilization.max()) > 1 + TOLERANCE)

    def queues(self, nodes: Ints) -> Queues:
        """Those of these nodes, with 0 for all others."""
        tree, service = self.tree, np.zeros(self.tree.size)
        service[: tree.switch_count] = 1 / tree.switch_rate
        np.divide(self.utilization, self.load, out=service, where=self.load > 0)
        # A server with idle chains alone has no mean packet. Its slowest VNF is the safe stand-in.
        idle = nodes[service[nodes] == 0] - tree.switch_count
        rates = np.where(self.running[:, idle], tree.rate(ALL, idle), np.inf)
        service[idle + tree.switch_count] = 1 / rates.min(axis=0, initial=np.inf)
        return node_queues(tree, self.utilization, service, nodes)


def _contributions(paths: Figures) -> tuple[Ints, Floats]:
    """Each place in the totals that the paths add to, and how much."""
    size, leg_flow = paths.tree.size, paths.flow[paths.legs.path]
    entering = np.array([ROOT if chain.ingress is None else size for chain in paths.chains], dtype=np.int64)
    leaving = np.array([ROOT if chain.egress is None else size for chain in paths.chains], dtype=np.int64)
    terms = (
        (_PACKETS, paths.legs.nodes, leg_flow),
        (_DOWN, paths.legs.descended, leg_flow),
        (_DOWN, entering[None], paths.rate),
        (_UP, paths.legs.left, leg_flow),
        (_UP, leaving[None], paths.rate),
        (_WORK, paths.visit_node[None], np.repeat(paths.flow, paths.length) * paths.visit_service),
    )
    places = np.concatenate([row * size + nodes[nodes < size] for row, nodes, _ in terms])
    return places, np.concatenate([amounts[np.nonzero(nodes < size)[1]] for _, nodes, amounts in terms])
