"""A lower bound on the peak utilization of any plan, for each server budget."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from stringer_engine.bounds.allocation import Allocation, Allocator
from stringer_engine.model.problem import Chain
from stringer_engine.model.tree import Floats, Tree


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
        self._allocator = Allocator(self.demand, tree.kind_rate, np.bincount(tree.kind))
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
        allocation = self.allocation(budget)
        return max(allocation.bound if self._whole_servers else allocation.shared_bound, self._unsplit)

    def of_network(self, budget: int) -> float:
        # Each server in use brings at most one node of a layer into use.
        in_use = [load / rates[:budget].sum() for load, rates in self._layers if budget > 0]
        return float(max(in_use, default=0.0))

    def allocation(self, budget: int) -> Allocation:
        budget = min(budget, self.tree.server_count)
        if budget not in self._allocations:
            self._allocations[budget] = self._allocator.allocate(budget)
        return self._allocations[budget]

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
