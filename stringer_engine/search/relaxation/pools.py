"""The relaxed problem, in which the servers of a rack that run the same VNF are one pool."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from stringer_engine.model.flows import Flow, group_chains, share_out, to_routing
from stringer_engine.model.plan import Routing
from stringer_engine.model.problem import Chain
from stringer_engine.model.tree import ALL, Floats, Ints, Tree
from stringer_engine.search import parameters

IDLE = -1
"""A *placement* here is an array with each host's one VNF, or this."""


class Pools:
    def __init__(self, tree: Tree, chains: Sequence[Chain], expected_peak: float) -> None:
        self.tree, self.chains = tree, chains
        self.groups = group_chains(tree, chains, [(c.ingress, c.egress, c.max_hops) for c in chains])
        self.visits: Floats = np.zeros((len(self.groups), len(tree.vnf_names)))
        """By group and VNF, how often one packet comes."""
        for row, group in zip(self.visits, self.groups, strict=True):
            for vnf in group.steps:
                row[vnf] += 1
        self.rates: Floats = np.array([group.rate for group in self.groups])
        self.demand: Floats = self.rates @ self.visits
        # A link that only has to stay within its rate is like one that counts in the peak and is faster.
        links = tree.link_rate / (1 if tree.links_in_peak else expected_peak * parameters.PEAK_MARGIN)
        self.link_rate: Floats = links[: tree.switch_count]
        self.host_links = links[tree.switch_count :]

    @cached_property
    def host_rate(self) -> Floats:
        """By VNF and host, what the server and its link allow."""
        rates = self.tree.rate(ALL)
        return np.minimum(rates, self.host_links, out=rates)

    def rows(self, racks: Ints) -> int:
        """About those of a linear program that routes among these racks."""
        return len(self.groups) + len(racks) * len(self.demand) + self.tree.switch_count

    @cached_property
    def mixes(self) -> tuple[Floats, Floats, Ints]:
        """The distinct rows of `visits`, their rates, and each group's. In one rack, order is free."""
        mixes, mix_of = np.unique(self.visits, axis=0, return_inverse=True)
        return mixes, np.bincount(mix_of.ravel(), self.rates).astype(float), mix_of.ravel()

    def capacity(self, placement: Ints) -> Floats:
        """By VNF and switch, the sum of the hosts' rates."""
        hosts = np.flatnonzero(placement != IDLE)
        totals = np.zeros((len(self.demand), self.tree.switch_count))
        np.add.at(totals, (placement[hosts], self.tree.rack[hosts]), self.host_rate[placement[hosts], hosts])
        return totals

    def local_flows(self, flow: Floats, racks: Ints) -> list[Flow] | None:
        """Each chain's part of the flows by mix and rack. None if some mix has none."""
        mixes, _, mix_of = self.mixes
        members: dict[int, list[int]] = defaultdict(list)
        for mix, group in zip(mix_of.tolist(), self.groups, strict=True):
            members[mix] += group.members
        flows = []
        for mix, steps in enumerate(mixes.sum(axis=1).astype(int).tolist()):
            if not len(used := np.flatnonzero(flow[mix] > flow[mix].max() * 1e-7)):
                return None
            routes = zip(
                np.repeat(racks[used, None], steps, 1).tolist(), flow[mix, used].tolist(), strict=True
            )
            flows += share_out(self.chains, members[mix], list(routes))
        return flows

    def routing(self, placement: Ints, flows: Sequence[Flow]) -> Routing:
        pools = defaultdict(list)
        for host, pool in enumerate(zip(self.tree.rack.tolist(), placement.tolist(), strict=True)):
            pools[pool].append(host)
        return to_routing(self.tree, self.chains, flows, pools, self.host_rate)


def whole_servers(pools: Pools, hosts: Ints, shares: Floats, stock: Ints, budget: int) -> Ints:
    """By VNF and site, the shares rounded. Each spare server goes to the VNF that has the least headroom.

    `hosts` has one host of each site.
    """
    headroom = pools.host_rate[:, hosts] / np.where(pools.demand > 0, pools.demand, np.inf)[:, None]
    counts = np.floor(shares * (1 - 1e-6)).astype(np.int64)
    speed = headroom / np.maximum(headroom.max(axis=1, keepdims=True), 1e-200)
    for _ in range(budget - int(counts.sum())):
        is_open = (headroom > 0) & (counts.sum(axis=0) < stock)
        if not is_open.any():
            break
        vnf = np.argmin(np.where(is_open.any(axis=1), (counts * headroom).sum(axis=1), np.inf))
        owed = np.maximum(shares[vnf] - counts[vnf], 0) + speed[vnf] / 10
        counts[vnf, np.argmax(np.where(is_open[vnf], owed, -1))] += 1
    return counts
