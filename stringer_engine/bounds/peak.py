"""A lower bound on the peak utilization of any plan, for each server budget."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from stringer_engine.bounds.allocation import Allocation, Allocator
from stringer_engine.model.problem import Chain
from stringer_engine.model.tree import Floats, Tree

_LINK_ROUNDS = 12


class PeakBound:
    """The highest of what the servers alone, each layer of switches alone and single chains force."""

    def __init__(self, tree: Tree, chains: Sequence[Chain]) -> None:
        self.tree = tree
        rates = np.array([chain.rate for chain in chains], dtype=float)
        steps = np.array([tree.vnf_index[vnf] for chain in chains for vnf in chain.vnfs], dtype=np.int64)
        visits = np.repeat(rates, [len(chain.vnfs) for chain in chains])
        self.demand: Floats = np.bincount(steps, visits, len(tree.vnf_names)).astype(float)
        """The visits that each VNF receives in a second."""
        self.traffic = float(rates.sum())
        self._stock = np.bincount(tree.kind)
        rates = np.minimum(tree.kind_rate, tree.kind_link) if tree.links_in_peak else tree.kind_rate
        self._allocator = Allocator(self.demand, rates, self._stock)
        self._allocations: dict[int, Allocation] = {}
        self._whole_servers = bool((tree.slots == 1).all())
        self._layers = self._find_layers() if tree.server_count else []
        fastest = np.maximum(tree.kind_rate.max(axis=1, initial=0), 1e-200)
        self._unsplit = max(
            (c.rate / float(fastest[list(tree.steps(c.vnfs))].min()) for c in chains if not c.splittable),
            default=0.0,
        )

    def at(self, budget: int) -> float:
        """No plan on at most `budget` servers has a lower peak. Infinite if there is no plan at all."""
        return max(self.of_servers(budget), self.of_network(budget))

    def of_servers(self, budget: int) -> float:
        return max(self._proven_by(self.allocation(budget)), self._unsplit)

    def of_network(self, budget: int) -> float:
        # Each server in use brings at most one node of a layer into use.
        in_use = [load / rates[:budget].sum() for load, rates in self._layers if budget > 0]
        return float(max(in_use, default=0.0))

    def allocation(self, budget: int) -> Allocation:
        budget = min(budget, self.tree.server_count)
        if budget not in self._allocations:
            self._allocations[budget] = self._within_links(self._allocator.allocate(budget), budget)
        return self._allocations[budget]

    def _proven_by(self, allocation: Allocation) -> float:
        return allocation.bound if self._whole_servers else allocation.shared_bound

    def _within_links(self, allocation: Allocation, budget: int) -> Allocation:
        """At a peak of p, a server whose link carries r is no better than one with a rate of r / p.

        So each bound on the peak slows such servers, which proves a higher bound.
        """
        tree, peak = self.tree, 0.0
        for _ in range(0 if tree.links_in_peak else _LINK_ROUNDS):
            if not peak * (1 + 1e-5) < (peak := self._proven_by(allocation)) <= 1:
                break
            if (tree.kind_link / peak >= tree.kind_rate).all():
                break
            rates = np.minimum(tree.kind_rate, tree.kind_link / peak)
            allocation = Allocator(self.demand, rates, self._stock).allocate(budget)
        return allocation

    def _find_layers(self) -> list[tuple[float, Floats]]:
        """Sets of nodes that all traffic must pass: their least total load and their rates, highest first."""
        tree, visits = self.tree, float(self.demand.sum())
        servers = np.arange(tree.switch_count, tree.size)
        # A rack switch takes each visit on its way back, and each packet at least once from above.
        layers = [(self.traffic + visits, tree.switch_rate[np.unique(tree.rack)])]
        for depth in range(int(tree.depth[servers].min())):
            layer = np.unique(tree.ancestor[servers, depth])
            layers.append((2 * self.traffic, tree.switch_rate[layer]))
            if tree.links_in_peak:
                layers.append((self.traffic, tree.link_rate[layer]))
        if tree.links_in_peak:
            layers.append((visits, tree.link_rate[servers]))
        return [(load, np.sort(rates)[::-1]) for load, rates in layers]
