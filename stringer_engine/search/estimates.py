"""Guesses at the loads that a plan will have, before there is one."""

from __future__ import annotations

import numpy as np

from stringer_engine.bounds.peak import PeakBound
from stringer_engine.model.tree import Flags, Floats, Ints
from stringer_engine.search import parameters
from stringer_engine.search.draft import Draft


def server_level(bound: PeakBound, budget: int) -> float:
    """The servers' utilization if nothing but their own rates limited them."""
    allocation = bound.allocation(budget)
    level = allocation.peak if (bound.tree.slots == 1).all() else allocation.shared_bound
    return min(max(level, 1e-12), 1.0)


def likely_peak(draft: Draft, chains: Ints, bound: PeakBound) -> float:
    """For these chains: their bound, raised for the servers that latency limits keep idler."""
    budget, size, bearable = int(draft.terms["budget"]), draft.size[chains], bearable_load(draft)[chains]
    level = server_level(bound, budget)
    if (tight := bearable < level * parameters.TIGHT).any() and np.isinf(draft.tree.kind_link).all():
        left = float(size.sum() / level - size / bearable @ tight)
        level = max(float(size @ ~tight) / max(left, 1e-9), level)
    return float(min(max(level, bound.at(budget)), 1.0))


def bearable_load(draft: Draft) -> Floats:
    """For each chain, about how busy its servers may be if it stays in a typical rack."""
    tree, chains, switches = draft.tree, draft.chains, draft.tree.switch_count
    loads = network_loads(draft, np.flatnonzero(draft.possible), np.ones(len(draft.hosts), bool))[:switches]
    delay = tree.members[:switches] / tree.switch_rate / (1 - np.minimum(loads, parameters.BUSIEST))
    descent = np.append(delay, 0)[np.minimum(tree.ancestor[tree.rack], switches)].sum(axis=1)
    outside = _ends_at_root(draft)
    network = outside * np.median(descent) + (chains["length"] + 1 - outside) * np.median(delay[tree.rack])
    service = np.clip(draft.typical_service * chains["length"], draft.least_latency, draft.service)
    # Those are the fastest servers' times, and most servers may be slower.
    service *= _slowness(draft)
    spare = np.maximum(chains["max_latency"] - network, 1e-100)
    return np.asarray(np.maximum(1 - service / spare, parameters.IDLEST))


def _slowness(draft: Draft) -> float:
    """How many times slower the mean server is than the fastest, for the VNFs that it can run."""
    rates = draft.tree.kind_rate
    speeds = rates / np.maximum(rates.max(axis=1, keepdims=True), 1e-100)
    stock = np.bincount(draft.tree.kind) * (rates > 0)
    return float(stock.sum() / max((speeds * stock).sum(), 1e-100))


def network_loads(draft: Draft, chains: Ints, hosts: Flags) -> Floats:
    """Of each switch and switch's link, if these chains were shared evenly among these hosts."""
    tree, own, switches = draft.tree, draft.chains[chains], draft.tree.switch_count
    share, lines = hosts / max(hosts.sum(), 1), np.minimum(tree.ancestor[tree.rack], switches)
    under = np.bincount(lines.ravel(), np.repeat(share, lines.shape[1]), switches + 1)[:-1]
    passes = own["rate"] @ _ends_at_root(draft)[chains]
    packets = np.zeros((3, tree.size))
    returns = np.bincount(tree.rack, share, switches) * (own["rate"] @ (own["length"] + 1) - passes)
    packets[:, :switches] = passes * under + returns, passes * under / 2, 0 * under
    return np.asarray(packets.ravel()[: len(draft.nodes)] * draft.nodes["each"])


def _ends_at_root(draft: Draft) -> Ints:
    """For each chain, how many of its ingress and egress are at the root."""
    return np.asarray((draft.chains["ingress"] == 0) * 1 + (draft.chains["egress"] == 0))
