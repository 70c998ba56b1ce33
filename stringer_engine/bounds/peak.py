"""A lower bound on the peak utilization of any plan, for each server budget."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from stringer_engine.bounds.allocation import Allocation, Allocator
from stringer_engine.model.figures import Figures
from stringer_engine.model.plan import TOLERANCE
from stringer_engine.model.problem import Chain, Path
from stringer_engine.model.rules import may_take
from stringer_engine.model.tree import Floats, Ints, Tree

_LINK_ROUNDS = 12


class PeakBound:
    """The highest of what the servers alone, each layer of switches alone and single chains force."""

    def __init__(self, tree: Tree, chains: Sequence[Chain]) -> None:
        self.tree = tree
        rates = np.array([chain.rate for chain in chains], dtype=float)
        steps = np.array([tree.vnf_index[vnf] for chain in chains for vnf in chain.vnfs], dtype=np.int64)
        owner = np.repeat(np.arange(len(chains)), [len(chain.vnfs) for chain in chains])
        self.demand: Floats = np.bincount(steps, rates[owner], len(tree.vnf_names)).astype(float)
        """The visits that each VNF receives in a second."""
        self._stock = np.bincount(tree.kind)
        speeds = np.minimum(tree.kind_rate, tree.kind_link) if tree.links_in_peak else tree.kind_rate
        self._allocator = Allocator(self.demand, speeds, self._stock)
        self._allocations: dict[int, Allocation] = {}
        self._whole_servers = bool((tree.slots == 1).all())
        ends = np.array([tree.ends(chain) for chain in chains], dtype=np.int64).reshape(-1, 2)
        self._layers = self._find_layers(rates, tree.depth[ends]) if tree.server_count else []
        whole = rates * np.array([not chain.splittable for chain in chains], dtype=bool)
        fastest = np.maximum(tree.kind_rate.max(axis=1, initial=0), 1e-200)
        self._unsplit = float((whole[owner] / fastest[steps]).max(initial=0))
        self._fewest = _fewest_servers(tree, chains, np.unique(steps))
        self._forced, self._forced_on_network = _forced_peaks(tree, chains)

    def at(self, budget: int) -> float:
        """No plan on at most `budget` servers has a lower peak. Above 1, there is no plan at all."""
        if budget < self._fewest:
            return np.inf
        return max(self.of_servers(budget), self.of_network(budget), self._forced)

    def of_servers(self, budget: int) -> float:
        return max(self._proven_by(self.allocation(budget)), self._unsplit)

    def of_network(self, budget: int) -> float:
        # Each server in use brings at most one node of a layer into use.
        in_use = [load / rates[:budget].sum() for load, rates in self._layers if budget > 0]
        return float(max([*in_use, self._forced_on_network]))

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
            rates = np.minimum(tree.kind_rate, tree.kind_link * (1 + TOLERANCE) / peak)
            allocation = Allocator(self.demand, rates, self._stock).allocate(budget)
        return allocation

    def _find_layers(self, rates: Floats, end_depths: Ints) -> list[tuple[float, Floats]]:
        """Sets of nodes that traffic must pass: their least total load and their rates, highest first."""
        tree, visits = self.tree, float(self.demand.sum())
        servers = np.arange(tree.switch_count, tree.size)
        # A rack switch takes each visit on its way back, and each packet before its first visit.
        layers = [(float(rates.sum()) + visits, tree.switch_rate[np.unique(tree.rack)])]
        for depth in range(int(tree.depth[servers].min())):
            layer = np.unique(tree.ancestor[servers, depth])
            # Only a leg that starts or ends no deeper than the layer is sure to pass it.
            layers.append(((rates @ (end_depths <= depth)).sum(), tree.switch_rate[layer]))
            if tree.links_in_peak:
                layers.append(((rates @ (end_depths < depth)).max(), tree.link_rate[layer]))
        if tree.links_in_peak:
            layers.append((visits, tree.link_rate[servers]))
        return [(load, np.sort(speeds)[::-1]) for load, speeds in layers]


def _fewest_servers(tree: Tree, chains: Sequence[Chain], vnfs: Ints) -> float:
    """Fewer cannot hold the fixed paths, or an instance of each of `vnfs`. Infinite if no number can."""
    fewest = len({server for chain in chains for path in chain.fixed_paths for server in path.servers})
    can_run = tree.kind_rate[vnfs] > 0
    # The VNFs that run only on certain kinds of server must fit in the slots of those kinds.
    for kinds in {row.tobytes(): row for row in np.vstack([can_run, can_run.any(axis=0)])}.values():
        confined = can_run[(can_run <= kinds).all(axis=1)]
        room = np.sort(np.minimum(tree.slots, confined.sum(axis=0)[tree.kind]))[::-1]
        if room.sum() < len(confined):
            return np.inf
        fewest = max(fewest, int((room.cumsum() - room < len(confined)).sum()))
    return fewest


def _forced_peaks(tree: Tree, chains: Sequence[Chain]) -> tuple[float, float]:
    """The peak from fixed paths and the way between other chains' ends: in all, and without the servers."""
    fixed = [chain for chain in chains if chain.fixed_paths]
    for chain in fixed:
        paths = chain.fixed_paths
        if not may_take(tree, chain, paths):
            return np.inf, 0.0
    between: dict[tuple[str | None, str | None], float] = defaultdict(float)
    for chain in chains:
        between[chain.ingress, chain.egress] += 0 if chain.fixed_paths else chain.rate
    direct = [Chain("", (), rate, ingress=ends[0], egress=ends[1]) for ends, rate in between.items()]
    known = Figures(tree, fixed, {chain.name: chain.fixed_paths for chain in fixed})
    passing = Figures(tree, direct, {"": (Path((), 1.0),)})
    load = (known.load + passing.load)[: tree.switch_count]
    for chain in direct:
        # Where the first switch is also the last, a packet enters it both before and after its servers.
        first, last = tree.ends(chain)
        load[first] += chain.rate * (first == last)
    links = float((np.maximum(known.down + passing.down, known.up + passing.up) / tree.link_rate).max())
    network = max(float((load / tree.switch_rate).max()), links * tree.links_in_peak)
    is_cut_off = links > 1 + TOLERANCE or (known.instances > tree.slots).any()
    return np.inf if is_cut_off else max(network, known.peak), network
