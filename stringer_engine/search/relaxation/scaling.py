"""Sharing traffic among racks by iterative scaling, if every path stays in one rack.

Every pool of servers, switch and link has a price. Traffic leans towards cheap racks, and the price of
whatever is above the common level rises. This comes close to the linear program, in linear time.
"""

from __future__ import annotations

import numpy as np

from stringer_engine.model.plan import Routing
from stringer_engine.model.tree import ROOT, Floats, Ints
from stringer_engine.search import parameters
from stringer_engine.search.relaxation.pools import Pools


def scaled_plan(pools: Pools, placement: Ints, floor: float, seed: int) -> Routing | None:
    """None if some chain fits in no single rack, or if there are too many of them."""
    if len(pools.demand) * pools.tree.switch_count > parameters.MOST_CELLS:
        return None
    mixes, rates, _ = pools.mixes
    racks = np.flatnonzero((capacity := pools.capacity(placement)).any(axis=0))
    capacity, classes = capacity[:, racks], (rates, mixes.sum(axis=1), mixes)
    if len(mixes) * len(racks) > parameters.MOST_CELLS:
        return None
    if not (possible := (mixes > 0) @ (capacity <= 0) == 0).any(axis=1).all():
        return None
    flow = balance(pools, racks, classes, capacity, possible * capacity.sum(axis=0), floor)[0]
    # Each pair that carries traffic splits one more path, and so does each server after a pool's first.
    flow = _thinned(flow, int((placement >= 0).sum() + (capacity > 0).sum()), seed)
    flows = pools.local_flows(balance(pools, racks, classes, capacity, flow, floor)[0], racks)
    return pools.routing(placement, flows) if flows else None


def balance(
    pools: Pools,
    racks: Ints,
    classes: tuple[Floats, Floats, Floats],
    servers: Floats,
    prior: Floats,
    floor: float,
) -> tuple[Floats, float]:
    """By class and rack, flows close to the proportions of `prior` with a low peak, and that peak.

    `classes` has the rate of each, its steps, and what one of its packets takes of each kind of pool.
    `servers` is the capacity by kind of pool and rack. No peak below `floor` is sought.
    """
    tree, (rates, length, work), switches = pools.tree, classes, pools.tree.switch_count
    usage = np.column_stack([work, length - 1, np.ones(len(length))])
    lines = np.minimum(tree.ancestor[racks], switches)
    capacity = np.concatenate([servers.ravel() + 1e-200, tree.switch_rate, pools.link_rate])
    mean = rates @ usage / rates.sum()
    weight = np.concatenate(
        [np.full(servers.size, mean[:-2].sum()), np.full(switches, 2.0), np.ones(switches)]
    )
    weight[servers.size + racks] += mean[-2]
    step = parameters.SCALING_STEP / weight
    step[servers.size + ROOT :: switches] *= ROOT in racks  # All traffic passes the root, wherever it goes.

    best, lowest, rounds = prior, np.inf, int(np.clip(2e6 / prior.size, 130, 400))
    preference, prices, last = np.log(prior + 1e-300), np.zeros(len(capacity)), np.zeros(len(capacity))
    for done in range(rounds):
        ahead = np.maximum(prices + parameters.SCALING_MOMENTUM * (prices - last), 0)
        switch, link = ahead[servers.size :].reshape(2, -1)
        entry = np.append(2 * switch + link, 0)[lines].sum(axis=1)
        # Not by `@`: the threads of BLAS wait long for a core on a busy machine.
        flow = np.einsum(
            "ck,kr->cr",
            usage,
            np.vstack([ahead[: servers.size].reshape(servers.shape), switch[racks], entry]),
        )
        flow = preference - flow
        flow = np.exp(np.maximum(flow - flow.max(axis=1, keepdims=True), -200)) * (prior > 0)
        flow *= (rates / flow.sum(axis=1))[:, None]
        taken = np.einsum("ck,cr->kr", usage, flow)
        entries = np.bincount(lines.ravel(), np.repeat(taken[-1], lines.shape[1]), switches + 1)[:-1]
        load = np.concatenate(
            [taken[:-2].ravel(), 2 * entries + np.bincount(racks, taken[-2], switches), entries]
        )
        if (peak := float((load / capacity).max())) < lowest:
            best, lowest = flow, peak
        if peak <= floor * (1 + 2e-4):
            break
        # What has a price cannot all be brought below its mean utilization, weighted by that price.
        mean_load = (ahead * load).sum() / ((ahead[ahead > 0] * capacity[ahead > 0]).sum() + 1e-200)
        level = max(floor, mean_load * (1 - parameters.SCALING_PRESSURE * (1 - done / rounds) ** 2))
        change = step * np.log(np.clip(load / capacity / level, 0.3, 3))
        last, prices = prices, np.maximum(ahead + change, 0)
        # A price that has overshot loses some of its momentum.
        last += parameters.SCALING_BRAKE * (prices - last) * (change * (prices - last) < 0)
    return best, lowest


def _thinned(flow: Floats, pairs: int, seed: int) -> Floats:
    """About `pairs` of the flows, sampled so that every mix and every rack keeps about its total."""
    piece, draw = flow.sum() / pairs, np.random.default_rng(seed)
    kept, owed = np.zeros(flow.shape), np.zeros(len(flow))
    for rack, own in enumerate(flow.T / piece):
        chance = own * np.exp(np.clip(2 * owed, -4, 4))
        marks = np.floor(np.cumsum(chance) * own.sum() / max(chance.sum(), 1e-200) + draw.random())
        kept[:, rack] = np.diff(marks, prepend=0)
        owed += own - kept[:, rack]
    missed = np.flatnonzero(~kept.any(axis=1))
    kept[missed, flow[missed].argmax(axis=1)] = 1
    return kept
