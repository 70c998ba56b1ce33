"""Routings in which no path leaves its rack, for trees too large for anything finer."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from stringer_engine.bounds.program import Program
from stringer_engine.model.flows import Flow, share_out
from stringer_engine.model.tree import ROOT, Flags, Floats, Ints
from stringer_engine.relaxation.pools import Pools
from stringer_engine.relaxation.scaling import balance, thinned

_EXACT_PAIRS, _MOST_PAIRS = 10_000, 2_000_000
"""Of a mix and a rack: for the linear program, and for scaling."""
_MOST_POOLS = 200_000
_BLOCK = 1024
"""Servers matched at once, so that the time grows no faster than the tree."""


def route_locally(pools: Pools, placement: Ints, floor: float, seed: int) -> list[Flow] | None:
    """None if some chain fits in no single rack, or if there are too many of them."""
    if max(pools.visits.size, len(pools.demand) * pools.tree.switch_count) > _MOST_PAIRS:
        return None
    mixes, rates, mix_of = pools.mixes()
    racks = np.flatnonzero((capacity := pools.capacity(placement)).any(axis=0))
    capacity, length, pairs = capacity[:, racks], mixes.sum(axis=1), len(mixes) * len(racks)
    if pairs > _MOST_PAIRS or not (possible := (mixes > 0) @ (capacity <= 0) == 0).any(axis=1).all():
        return None
    if pairs <= _EXACT_PAIRS and capacity.size <= _MOST_POOLS:
        flow = _solve(pools, racks, capacity, np.zeros(0, np.int64))[0] * possible
    else:
        flow = balance(
            pools, racks, (rates, length, mixes), capacity, possible * capacity.sum(axis=0), floor
        )[0]
        # Each pair that carries traffic splits one more path, and so does each server after a pool's first.
        flow = thinned(flow, int((placement >= 0).sum() + (capacity > 0).sum()), seed)
        flow = balance(pools, racks, (rates, length, mixes), capacity, flow, floor)[0]
    members: dict[int, list[int]] = defaultdict(list)
    for mix, group in zip(mix_of.tolist(), pools.groups, strict=True):
        members[mix] += group.members
    flows = []
    for mix, steps in enumerate(length.astype(int).tolist()):
        if not len(used := np.flatnonzero(flow[mix] > flow[mix].max() * 1e-7)):
            return None
        routes = zip(np.repeat(racks[used, None], steps, 1).tolist(), flow[mix, used].tolist(), strict=True)
        flows += share_out(pools.chains, members[mix], list(routes))
    return flows


def match_hosts(pools: Pools, hosts: Ints) -> Flags:
    """By VNF and host, what suits each host's rates and its rack. Too many mixes get none."""
    placed = np.zeros(pools.tree.shape, dtype=bool)
    if pools.visits.size > _MOST_PAIRS:
        return placed
    for block in np.array_split(hosts, -(-len(hosts) // _BLOCK)):
        if len(pools.mixes()[0]) * len(racks := np.unique(pools.tree.rack[block])) <= _EXACT_PAIRS:
            shares = _solve(pools, racks, np.zeros((len(placed), len(racks))), block)[1]
            placed[shares.argmax(axis=0), block] = shares.any(axis=0)
    return placed


def _solve(pools: Pools, racks: Ints, capacity: Floats, hosts: Ints) -> tuple[Floats, Floats]:
    """The flows by mix and rack with the most headroom, and by VNF the share of each of `hosts`.

    Rows: each mix, each pool, each switch, each switch's link and each host. Columns: the headroom, the
    flows and the shares.
    """
    tree, (mixes, rates, _), unit = pools.tree, pools.mixes(), pools.rates.mean()
    limits = [0 * rates, capacity.ravel(), tree.switch_rate, pools.link_rate, np.full(len(hosts), unit)]
    pool_row, switch_row, link_row, host_row, _ = np.cumsum([len(part) for part in limits])
    program = Program(np.minimum(np.concatenate(limits) / unit, 1e9), interior=True)
    program.add_columns(np.maximum(rates / unit, 1e-5)[None], np.full(1, 100.0))
    mix, rack = np.divmod(np.arange(len(mixes) * len(racks)), len(racks))
    line = tree.ancestor[racks[rack]]
    # All traffic passes the root, wherever it goes. What it allows says nothing of what is best below it.
    entered = (line < tree.switch_count) & ((line != ROOT) | (ROOT in racks))
    load = entered * (2 + (mixes.sum(axis=1)[mix, None] - 1) * (line == racks[rack, None]))
    pool = pool_row + np.arange(len(capacity)) * len(racks) + rack[:, None]
    rows = np.column_stack([mix, pool, switch_row + line, link_row + line])
    program.add_columns(
        np.column_stack([-np.ones(len(mix)), mixes[mix], load, entered]), np.zeros(len(mix)), rows
    )
    vnf, host = np.nonzero(pools.host_rate[:, hosts])
    rows = np.column_stack(
        [pool_row + vnf * len(racks) + np.searchsorted(racks, tree.rack[hosts[host]]), host_row + host]
    )
    columns = np.column_stack([-pools.host_rate[vnf, hosts[host]] / unit, np.ones(len(vnf))])
    program.add_columns(columns, np.zeros(len(vnf)), rows)
    program.solve()
    shares = np.zeros((len(capacity), len(hosts)))
    shares[vnf, host] = program.values[1 + len(mix) :] + 1e-9
    return program.values[1 : 1 + len(mix)].reshape(len(mixes), -1), shares
