"""The chains that may be split freely, and the network that is left for them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from stringer_engine.incremental.draft import Draft
from stringer_engine.model.flows import Flow, group_chains, to_routing
from stringer_engine.model.plan import Routing
from stringer_engine.model.problem import Chain
from stringer_engine.model.tree import Flags, Floats, Ints

IDLE = -1
"""A *placement* here is an array with each host's VNF, or this."""


class Bulk:
    """Chains to be routed rack to rack, on top of what a draft already carries."""

    def __init__(self, draft: Draft, chains: Sequence[Chain], expected_peak: float) -> None:
        tree = self.tree = draft.tree
        self.chains, self.placed = chains, draft.routing
        self.groups = group_chains(tree, chains)
        self.visits: Floats = np.zeros((len(self.groups), len(tree.vnf_names)))
        """By group and VNF, how often one packet comes."""
        for row, group in zip(self.visits, self.groups, strict=True):
            for vnf in group.steps:
                row[vnf] += 1
        self.rates: Floats = np.array([group.rate for group in self.groups])
        self.demand: Floats = self.rates @ self.visits

        self.work, self.entries = np.maximum(draft.work, 0), np.maximum(draft.entries[: tree.switch_count], 0)
        self.switch_load = tree.switch_load(draft.entries)
        instances = draft.visits > 0
        self.taken: Flags = instances.sum(axis=0) > 0
        shared = (instances.sum(axis=0) == 1) & (draft.ceiling >= expected_peak)
        self.locked: Ints = np.where(shared, instances.argmax(axis=0), IDLE)
        """The VNF of each taken host that has room for more of it."""

        # A link that only has to stay within its rate is like one that counts in the peak and is faster.
        links = tree.link_rate / (1 if tree.links_in_peak else expected_peak)
        self.link_rate: Floats = links[: tree.switch_count]
        self.host_rate: Floats = np.minimum(tree.vnf_rate, links[tree.switch_count :])

    def pool_totals(self, placement: Ints, weight: Floats | float = 1.0) -> Floats:
        """By VNF and switch, the sum of the hosts' rates, each times its weight."""
        hosts = np.flatnonzero(placement != IDLE)
        totals = np.zeros((len(self.demand), self.tree.switch_count))
        np.add.at(
            totals,
            (placement[hosts], self.tree.rack[hosts]),
            (self.host_rate * weight)[placement[hosts], hosts],
        )
        return totals

    def server_levels(self, placement: Ints) -> Floats:
        """Each VNF's utilization if its load were spread evenly over its instances."""
        load = self.demand + self.pool_totals(placement, self.work).sum(axis=1)
        return np.asarray(load / np.maximum(self.pool_totals(placement).sum(axis=1), 1e-200))

    def routing(self, placement: Ints, flows: Sequence[Flow]) -> Routing:
        pools = defaultdict(list)
        for host, pool in enumerate(zip(self.tree.rack.tolist(), placement.tolist(), strict=True)):
            pools[pool].append(host)
        return {**self.placed, **to_routing(self.tree, self.chains, flows, pools, self.work, self.host_rate)}
