"""The best routing in which no path leaves its rack: one linear program, for networks too big to search."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from stringer_engine.bounds.program import Program
from stringer_engine.heuristic.bulk import Bulk
from stringer_engine.model.flows import Flow, share_out
from stringer_engine.model.tree import ROOT, Ints

_RACKS_PER_MIX = 64
"""Offered to a mix of average traffic. More racks cost time and gain next to nothing."""


class LocalRouter:
    """Within a rack the order of the steps is free, so chains with the same *mix* of VNFs are alike."""

    def __init__(self, bulk: Bulk, placement: Ints) -> None:
        self.bulk, self.placement = bulk, placement
        self.mixes, mix_of = np.unique(bulk.visits, axis=0, return_inverse=True)
        self.mix_of = mix_of.ravel()
        self.size = len(self.mixes) * len(np.unique(bulk.tree.rack))

    def route(self, seed: int, seconds: float) -> list[Flow] | None:
        """None if some chain fits in no single rack, or time runs out."""
        bulk, tree = self.bulk, self.bulk.tree
        capacity, rates = bulk.pool_totals(self.placement), np.bincount(self.mix_of, bulk.rates)
        possible = (self.mixes > 0) @ (capacity <= 0) == 0
        if not possible.any(axis=1).all():
            return None
        chance = _RACKS_PER_MIX * np.maximum(rates / rates.mean(), 0.5) / possible.sum(axis=1)
        mix, rack = np.nonzero(
            possible & (np.random.default_rng(seed).random(possible.shape) < chance[:, None])
        )

        # Rows: each mix's demand, each pool, each switch, each link. The first column is the headroom.
        unit, switches = float(rates.mean()), tree.switch_count
        pools, network = len(rates), len(rates) + capacity.size
        limits = [np.zeros(len(rates)), capacity.ravel(), tree.switch_rate, bulk.link_rate]
        program = Program(np.concatenate(limits) / unit, interior=True, seconds=seconds)
        busy = bulk.pool_totals(bulk.locked, bulk.work).ravel()
        demand = [np.maximum(rates, 1e-5 * unit), busy, bulk.switch_load, bulk.entries]
        program.add_columns(np.concatenate(demand)[None] / unit, np.ones(1))
        line, visits = tree.ancestor[rack], self.mixes[mix]
        entered = (line < switches) * 1.0
        load = np.where(line == rack[:, None], visits.sum(axis=1, keepdims=True) + 1, 2 * entered)
        line = np.where(entered, line, ROOT)
        pool = pools + np.arange(len(capacity)) * switches + rack[:, None]
        program.add_columns(
            np.hstack([-np.ones((len(mix), 1)), visits, load, entered]),
            np.zeros(len(mix)),
            rows=np.hstack([mix[:, None], pool, network + line, network + switches + line]),
        )
        if not program.solve():
            return None
        routes = defaultdict(list)
        for column in np.flatnonzero(program.values[1:] > 1e-9).tolist():
            length = int(visits[column].sum())
            routes[int(mix[column])].append(([int(rack[column])] * length, float(program.values[1 + column])))
        if len(routes) < len(rates):
            return None
        members: dict[int, list[int]] = defaultdict(list)
        for number, group in zip(self.mix_of.tolist(), bulk.groups, strict=True):
            members[number] += group.members
        return [
            flow for number, own in routes.items() for flow in share_out(bulk.chains, members[number], own)
        ]
