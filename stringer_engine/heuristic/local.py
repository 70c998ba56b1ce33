"""A routing in which no path leaves its rack, for networks too big to search whose switches are tight."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from stringer_engine.heuristic.bulk import IDLE, Bulk
from stringer_engine.heuristic.scaling import Scaling, rounds_for
from stringer_engine.model.flows import Flow, share_out
from stringer_engine.model.tree import Floats, Ints
from stringer_engine.task import Task

_MOST_PAIRS = 2_000_000
"""Of a mix and a rack."""
_EXACT_PAIRS = 1800
"""Up to about 1,000 servers, the linear program, started from a sample of the pairs, is quick enough."""
_CHOICE = 2


def route_locally(task: Task, bulk: Bulk, placement: Ints, floor: float) -> tuple[list[Flow], float] | None:
    """The flows and their peak; None if some chain fits in no single rack.

    Within a rack the order of the steps is free, so chains with the same *mix* of VNFs are alike.
    """
    mixes, mix_of = np.unique(bulk.visits, axis=0, return_inverse=True)
    racks = np.unique(bulk.tree.rack[placement != IDLE])
    if len(mixes) * len(racks) > _MOST_PAIRS:
        return None
    capacity, busy = (bulk.pool_totals(placement, weight)[:, racks] for weight in (1.0, bulk.work))
    possible = (mixes > 0) @ (capacity <= 0) == 0
    if not possible.any(axis=1).all():
        return None

    classes = np.bincount(mix_of.ravel(), bulk.rates).astype(float), mixes.sum(axis=1), mixes
    scaling, rounds = Scaling(bulk, racks, classes, (capacity, busy)), rounds_for(possible.size, task.effort)
    spread, _ = scaling.balance(possible * capacity.sum(axis=0), floor, rounds)
    # Each pair that carries traffic splits one more path, and so does each server after a pool's first.
    pairs = int((placement != IDLE).sum() + (capacity > 0).sum())
    draw, solved = np.random.default_rng(task.seed), None
    if pairs <= _EXACT_PAIRS * task.effort:
        solved = scaling.solve(possible, _thinned(spread, _CHOICE * pairs, draw) > 0, task.seconds_left)
    flow, peak = solved or scaling.balance(_thinned(spread, pairs, draw), floor, rounds)

    members: dict[int, list[int]] = defaultdict(list)
    for mix, group in zip(mix_of.ravel().tolist(), bulk.groups, strict=True):
        members[mix] += group.members
    flows = []
    for mix, length in enumerate(classes[1].astype(int).tolist()):
        used = np.flatnonzero(flow[mix] > flow[mix].max() * 1e-4)
        routes = zip(np.repeat(racks[used, None], length, 1).tolist(), flow[mix, used].tolist(), strict=True)
        flows += share_out(bulk.chains, members[mix], list(routes))
    return flows, peak


def _thinned(flow: Floats, pairs: int, draw: np.random.Generator) -> Floats:
    """About `pairs` of the flows, sampled so that every mix and every rack keeps about its total."""
    piece = flow.sum() / pairs
    thinned, owed = np.zeros(flow.shape), np.zeros(len(flow))
    for rack, own in enumerate(flow.T / piece):
        chance = own * np.exp(np.clip(2 * owed, -4, 4))
        marks = np.floor(np.cumsum(chance) * own.sum() / max(chance.sum(), 1e-200) + draw.random())
        thinned[:, rack] = np.diff(marks, prepend=0)
        owed += own - thinned[:, rack]
    missed = np.flatnonzero(~thinned.any(axis=1))
    thinned[missed, flow[missed].argmax(axis=1)] = 1
    return thinned
