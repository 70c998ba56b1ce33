"""Which servers run which VNF, given how many of each kind every VNF gets."""

from __future__ import annotations

import numpy as np

from stringer_engine.heuristic.bulk import IDLE, Bulk
from stringer_engine.heuristic.scaling import Scaling, rounds_for
from stringer_engine.model.tree import Flags, Floats, Ints

_COMFORT = 0.6
"""Servers are packed into few racks while that keeps the switches below this fraction of the peak."""
_SWITCH_MARGIN = 0.92

Peaks = tuple[float, float]
"""What the servers alone force, and what the switches alone do."""


def place_instances(bulk: Bulk, counts: Ints, peaks: Peaks, keep: Flags | None, effort: float) -> Ints:
    """A placement with `counts` servers by VNF and kind, in which chains can stay within their racks.

    As many of the instances in `keep` stay as the counts allow.
    """
    tree, peak = bulk.tree, max(peaks)
    placement, counts = bulk.locked.copy(), _after_taken_hosts(bulk, counts)
    for vnf, host in [] if keep is None else np.argwhere(keep & ~bulk.taken).tolist():
        if placement[host] == IDLE and counts[vnf, tree.kind[host]] > 0:
            placement[host] = vnf
            counts[vnf, tree.kind[host]] -= 1
    if counts.any():
        chosen = _choose_hosts(bulk, (placement != IDLE) | bulk.taken, counts.sum(axis=0), peak)
        totals = counts.sum(axis=1) + np.bincount(placement[placement != IDLE], minlength=len(counts))
        servers = np.bincount(tree.rack, chosen | (placement != IDLE), tree.switch_count).astype(float)
        wanted = _blend(bulk, servers, totals, peaks, effort)
        held = np.flatnonzero(placement != IDLE)
        np.subtract.at(wanted, (tree.rack[held], placement[held]), 1)
        _deal(bulk, placement, chosen, counts, np.maximum(wanted, 0.02))
    return placement


def _after_taken_hosts(bulk: Bulk, counts: Ints) -> Ints:
    """What is left of the counts once the hosts that are already in use have been charged to them."""
    tree, left = bulk.tree, counts.copy()
    capacity = bulk.pool_totals(bulk.locked, 1 - bulk.work).sum(axis=1)
    owing = []
    for host in np.flatnonzero(bulk.taken):
        vnf, kind = bulk.locked[host], tree.kind[host]
        if vnf != IDLE and left[vnf, kind]:
            left[vnf, kind] -= 1
        else:
            owing.append(kind)
    stock = np.bincount(tree.kind, ~bulk.taken)
    for _ in owing:
        overdrawn = left.sum(axis=0) > stock
        givers = (left > 0) & (overdrawn if overdrawn.any() else True)
        if givers.any():
            total = capacity + (left * tree.kind_rate).sum(axis=1)
            headroom = (total[:, None] - tree.kind_rate + 1e-9) / (bulk.demand[:, None] + 1e-20)
            left[np.unravel_index(np.argmax(np.where(givers, headroom, -np.inf)), left.shape)] -= 1
    return left


def _choose_hosts(bulk: Bulk, in_use: Flags, needed: Ints, peak: float) -> Flags:
    """The free hosts, `needed` of each kind, that strain the switches least."""
    tree = bulk.tree
    servers = needed.sum() + in_use.sum()
    traffic, visits = bulk.rates.sum() / servers, bulk.demand.sum() / servers
    scarcity = (needed / np.maximum(np.bincount(tree.kind, ~in_use), 1))[tree.kind]
    hosts = np.flatnonzero(in_use | (scarcity > 0))
    rack_rate = np.minimum(tree.switch_rate / (traffic + visits), bulk.link_rate / traffic)
    upper_rate = np.minimum(tree.switch_rate / 2, bulk.link_rate) / traffic
    # A host's strain: the highest utilization above it if it is used along with all that come before it.
    strain = np.full(len(hosts), _COMFORT * peak)
    order = -scarcity[hosts] - 2.0 * in_use[hosts]
    for above in range(1, tree.ancestor.shape[1] - 1):
        depth = tree.depth[tree.switch_count + hosts] - above
        switch = tree.ancestor[tree.switch_count + hosts, np.maximum(depth, 0)]
        ranked = np.lexsort((strain, order, switch))
        place = np.empty(len(hosts))
        place[ranked] = np.arange(len(hosts)) - np.searchsorted(switch[ranked], switch[ranked]) + 1
        rate = (rack_rate if above == 1 else upper_rate)[switch]
        strain = np.where(depth > 0, np.maximum(strain, place / rate), strain)
    company = np.bincount(tree.rack[hosts], in_use[hosts] | (scarcity[hosts] >= 1))[tree.rack[hosts]] > 0
    hosts = hosts[np.lexsort((~company, strain))]
    chosen = np.zeros(tree.server_count, dtype=bool)
    for kind, count in enumerate(needed):
        chosen[hosts[(tree.kind[hosts] == kind) & ~in_use[hosts]][:count]] = True
    return chosen


def _blend(bulk: Bulk, servers: Floats, totals: Ints, peaks: Peaks, effort: float) -> Floats:
    """By switch and VNF, the servers it would want if they could be divided and every chain stayed local.

    Iterative scaling finds the most even mix that fits: racks behind slow switches lean towards slow
    VNFs and long chains, which keep servers busy with few packets.
    """
    tree = bulk.tree
    racks = np.flatnonzero(servers)
    servers_per_visit = totals / np.maximum(bulk.demand, 1e-200) * (bulk.demand > 0)
    usage = bulk.visits * servers_per_visit
    # Groups that load servers and switches alike move together, so a few classes stand for all.
    shape = np.stack([bulk.visits.sum(axis=1), np.round(8 * np.log(usage.sum(axis=1) + 1e-200))])
    shapes, member = np.unique(shape, axis=1, return_inverse=True)
    rate = np.bincount(member.ravel(), bulk.rates).astype(float)
    class_usage = np.zeros((len(rate), len(totals)))
    np.add.at(class_usage, member.ravel(), usage * bulk.rates[:, None])
    class_usage /= rate[:, None]
    classes, prior = (rate, shapes[0], class_usage.sum(axis=1)), np.ones((len(rate), 1)) * servers[racks]

    # Whole servers fit the mix only roughly, so leave the switches a margin if that can be had.
    server_peak, network_peak = peaks
    peak = max(peaks)
    for switch_peak in dict.fromkeys([max(network_peak, peak * _SWITCH_MARGIN), peak]):
        capacity = servers[None, racks] / server_peak * peak / switch_peak
        scaling = Scaling(bulk, racks, classes, (capacity, 0 * capacity))
        flow, reached = scaling.balance(prior, switch_peak * 1.002, rounds_for(prior.size, effort))
        if reached <= switch_peak * 1.02:
            break
    wanted = np.zeros((tree.switch_count, len(totals)))
    wanted[racks] = flow.T @ class_usage + 1e-200
    wanted *= (servers / np.maximum(wanted.sum(axis=1), 1e-200))[:, None]
    return wanted


def _deal(bulk: Bulk, placement: Ints, chosen: Flags, counts: Ints, wanted: Floats) -> None:
    """Rounds the wanted mix to whole servers, carrying each rack's error over to its neighbour."""
    tree = bulk.tree
    for kind in np.flatnonzero(counts.any(axis=0)):
        hosts = np.flatnonzero(chosen & (tree.kind == kind))
        vnfs = np.flatnonzero(counts[:, kind])
        shares, left = wanted[tree.rack[hosts]][:, vnfs], counts[vnfs, kind].tolist()
        for _ in range(20):
            shares *= counts[vnfs, kind] / shares.sum(axis=0)
            shares /= shares.sum(axis=1, keepdims=True)
        owed = [0.0] * len(vnfs)
        _, starts, sizes = np.unique(tree.rack[hosts], return_index=True, return_counts=True)
        dealt = []
        for start, size in zip(starts.tolist(), sizes.tolist(), strict=True):
            owed = [
                o + s * size if n else -np.inf
                for o, s, n in zip(owed, shares[start].tolist(), left, strict=True)
            ]
            for _ in range(size):
                pick = owed.index(max(owed))
                dealt.append(pick)
                left[pick] -= 1
                owed[pick] = owed[pick] - 1 if left[pick] else -np.inf
        placement[hosts] = vnfs[dealt]
