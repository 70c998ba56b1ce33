"""Which servers run which VNF at first: the bound's counts, mixed so that chains can stay in one rack."""

from __future__ import annotations

import numpy as np

from stringer_engine.model.rules import can_run
from stringer_engine.model.tree import Flags, Floats, Ints, Tree
from stringer_engine.search import parameters
from stringer_engine.search.relaxation.pools import Pools
from stringer_engine.search.relaxation.scaling import balance
from stringer_engine.search.task import Task

_ROUNDS = 20
"""Of scaling a table so that its rows and its columns have given sums."""
_BLOCK = 8192
"""Groups whose visits are scaled at once."""
_MOST_PAIRS = 1_000_000
"""Of a class and a rack."""


def place_instances(task: Task) -> Flags:
    """By VNF and host, instances for the chains. As many running ones stay as the counts allow."""
    tree, bound, chains, budget = task.tree, task.bound, task.chains, task.budget
    allocation = bound.allocation(budget)
    placed, counts = np.zeros(tree.shape, dtype=bool), allocation.counts.copy()
    for chain in chains:
        for path in chain.fixed_paths:
            for server, name in zip(path.servers, chain.vnfs, strict=False):
                if can_run(tree, server, name):
                    placed[tree.vnf_index[name], tree.host(server)] = True
    for vnf, host in np.argwhere(placed & (placed.cumsum(axis=0, dtype=np.int16) == 1)).tolist():
        _charge(tree, bound.demand, counts, vnf, tree.kind[host])
    taken = np.asarray(placed.any(axis=0))
    for vnf, host in np.argwhere(task.running).tolist():
        if not taken[host] and counts[vnf, tree.kind[host]] > 0:
            placed[vnf, host] = taken[host] = True
            counts[vnf, tree.kind[host]] -= 1
    if counts.any():
        peaks = max(min(allocation.peak, bound.of_servers(budget) * 1.1, 1), 1e-12), bound.of_network(budget)
        pools = Pools(tree, chains, max(peaks))
        chosen = _choose_hosts(pools, taken, counts.sum(axis=0), max(peaks))
        servers = np.bincount(tree.rack, chosen | taken, tree.switch_count).astype(float)
        wanted = _blend(pools, servers, counts.sum(axis=1) + placed.sum(axis=1), peaks)
        if tree.endpoints:
            wanted = _near_ends(pools, wanted)
        vnfs, hosts = np.nonzero(placed)
        np.subtract.at(wanted, (tree.rack[hosts], vnfs), 1)
        _deal(tree, placed, chosen, counts, np.maximum(wanted, 1e-3 if tree.endpoints else 0.02))
    for vnf in np.flatnonzero((bound.demand > 0) & ~placed.any(axis=1)).tolist():
        # There are more VNFs than servers, so some must share.
        free = (tree.slots - placed.sum(axis=0)) * placed.any(axis=0) * tree.rate(vnf)
        placed[vnf, free.argmax()] = free.max() > 0
    return (
        placed
        & (placed.cumsum(axis=0, dtype=np.int16) <= tree.slots)
        & (placed.any(axis=0).cumsum() <= budget)
    )


def _charge(tree: Tree, demand: Floats, counts: Ints, vnf: int, kind: int) -> None:
    """Takes a server that is spoken for out of the counts: from its VNF, or where it is missed least."""
    givers = (counts > 0) & ((np.arange(counts.shape[1]) == kind) | ~counts[:, kind].any())
    headroom = ((counts * tree.kind_rate).sum(axis=1)[:, None] - tree.kind_rate) / (demand[:, None] + 1e-20)
    headroom[vnf] = np.inf
    if givers.any():
        counts.flat[np.argmax(np.where(givers, headroom, -np.inf))] -= 1


def _choose_hosts(pools: Pools, in_use: Flags, needed: Ints, peak: float) -> Flags:
    """The free hosts, `needed` of each kind, that strain the switches least."""
    tree, links, servers = pools.tree, pools.link_rate, needed.sum() + in_use.sum()
    traffic, visits = pools.rates.sum() / servers, pools.demand.sum() / servers
    scarcity = (needed / np.maximum(np.bincount(tree.kind, ~in_use), 1))[tree.kind]
    hosts = np.flatnonzero(in_use | (scarcity > 0))
    rack_rate = np.minimum(tree.switch_rate / (traffic + visits), links / traffic)
    upper_rate = np.minimum(tree.switch_rate / 2, links) / traffic
    # A host's strain: the highest utilization above it if it is used along with all that come before it.
    strain = np.full(len(hosts), parameters.COMFORT * peak)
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
    hosts = hosts[np.lexsort((~company, strain, -tree.slots[hosts]))]
    chosen = np.zeros(tree.server_count, dtype=bool)
    for kind, count in enumerate(needed):
        chosen[hosts[(tree.kind[hosts] == kind) & ~in_use[hosts]][:count]] = True
    return chosen


def _blend(pools: Pools, servers: Floats, totals: Ints, peaks: tuple[float, float]) -> Floats:
    """By switch and VNF, the servers it would want if they could be divided and every chain stayed local.

    Racks behind slow switches lean towards slow VNFs and long chains, which keep servers busy with few
    packets. `peaks` are what the servers alone force, and what the switches alone do.
    """
    tree, rates, racks, (server_peak, network_peak) = pools.tree, pools.rates, np.flatnonzero(servers), peaks
    per_visit = totals / np.maximum(pools.demand, 1e-200)
    blocks = [slice(first, first + _BLOCK) for first in range(0, len(rates), _BLOCK)]
    usage = np.concatenate([(pools.visits[block] * per_visit).sum(axis=1) for block in blocks])
    # Groups that load servers and switches alike move together, so a few classes stand for all.
    for fineness in (8, 1, 0):
        shape = np.stack([pools.visits.sum(axis=1), np.round(fineness * np.log(usage + 1e-200))])
        shapes, member = np.unique(shape, axis=1, return_inverse=True)
        if shapes.shape[1] * len(racks) <= _MOST_PAIRS:
            break
    rate = np.bincount(member.ravel(), rates).astype(float)
    class_usage = np.zeros((len(rate), len(totals)))
    for block in blocks:
        np.add.at(class_usage, member.ravel()[block], pools.visits[block] * per_visit * rates[block, None])
    class_usage /= rate[:, None]
    classes, prior = (rate, shapes[0], class_usage.sum(axis=1)), np.ones((len(rate), 1)) * servers[racks]

    # Whole servers fit the mix only roughly, so leave the switches a margin if that can be had.
    for level in dict.fromkeys([max(network_peak, max(peaks) * parameters.SWITCH_MARGIN), max(peaks)]):
        capacity = servers[None, racks] / server_peak * max(peaks) / level
        flow, reached = balance(pools, racks, classes, capacity, prior, level * 1.002)
        if reached <= level * 1.02:
            break
    wanted = np.zeros((tree.switch_count, len(totals)))
    wanted[racks] = flow.T @ class_usage + 1e-200
    wanted *= (servers / np.maximum(wanted.sum(axis=1), 1e-200))[:, None]
    return wanted


def _near_ends(pools: Pools, wanted: Floats) -> Floats:
    """The same totals, with the traffic that has an end in a rack served there."""
    tree, (near, forced) = pools.tree, np.zeros((2, *wanted.shape))
    for group, visits in zip(pools.groups, pools.visits, strict=True):
        chain = pools.chains[group.members[0]]
        racks = {end for end in tree.ends(chain) if wanted[end].any()}
        for rack in racks:
            near[rack] += visits * group.rate / len(racks)
            if len(racks) == 1 and chain.max_hops == tree.fewest_hops(chain):
                forced[rack] += visits * group.rate
    per_visit = wanted.sum(axis=0) / np.maximum(pools.demand, 1e-200)
    # Traffic that cannot go elsewhere needs whole servers. The others share what is left.
    least = np.ceil(forced * per_visit - parameters.NEGLIGIBLE) if forced.any() else near * per_visit
    by_rack, by_vnf = (np.maximum(wanted.sum(axis) - least.sum(axis), 1e-9) for axis in (1, 0))
    rest = np.maximum(near * per_visit - least, 0) + 0.02
    for _ in range(_ROUNDS):
        rest *= by_vnf / rest.sum(axis=0)
        rest *= (by_rack / rest.sum(axis=1))[:, None]
    return np.asarray(least + rest)


def _deal(tree: Tree, placed: Flags, chosen: Flags, counts: Ints, wanted: Floats) -> None:
    """Rounds the wanted mix to whole servers, carrying each rack's error over to its neighbour."""
    for kind in np.flatnonzero(counts.any(axis=0)):
        hosts = np.flatnonzero(chosen & (tree.kind == kind))
        vnfs = np.flatnonzero(counts[:, kind])
        shares, left = wanted[np.ix_(tree.rack[hosts], vnfs)], counts[vnfs, kind].tolist()
        for _ in range(_ROUNDS if len(hosts) else 0):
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
        placed[vnfs[dealt], hosts] = True
