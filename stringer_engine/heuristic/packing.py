"""Greedy routing on a given placement, fast enough for any size."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice

import numpy as np

from stringer_engine.heuristic.bulk import Bulk
from stringer_engine.model.flows import Flow, rate_of
from stringer_engine.model.tree import ROOT, Floats, Ints, Tree

_LENGTH_BIAS = 1.0
_CHILDREN_COMPARED = 16


class Packer:
    """Routes chains within single racks while it can, and the rest across as few switches as it can."""

    def __init__(self, bulk: Bulk, placement: Ints) -> None:
        self.bulk, self.tree = bulk, bulk.tree
        self.capacity, self.busy = bulk.pool_totals(placement), bulk.pool_totals(placement, bulk.work)
        self.rates = np.array([rate_of(chain) for chain in bulk.chains])
        self.mean_length = bulk.demand.sum() / bulk.rates.sum()
        self.steps: list[tuple[int, ...]] = [()] * len(bulk.chains)
        by_mix: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for group in bulk.groups:
            by_mix[tuple(sorted(group.steps))] += group.members
            for position in group.members:
                self.steps[position] = group.steps
        # Within a rack the order of the steps is free. Chains of few VNFs go last, to fill the gaps.
        self.batches = [
            (*np.unique(mix, return_counts=True), np.array(sorted(members, key=lambda p: -self.rates[p])))
            for mix, members in sorted(by_mix.items(), key=lambda item: (-len(set(item[0])), -len(item[0])))
        ]

    def pack(self, server_level: Floats | float, switch_level: float) -> tuple[list[Flow], float]:
        """Flows within these utilizations (for servers, by VNF), and the share of traffic left over."""
        bulk, slack = self.bulk, 1 + 1e-8
        self.pool_room = np.maximum(self.capacity * np.reshape(server_level, (-1, 1)) * slack - self.busy, 0)
        self.switch_room = np.maximum(self.tree.switch_rate * switch_level * slack - bulk.switch_load, 0)
        self.link_room = np.maximum(bulk.link_rate * switch_level * slack - bulk.entries, 0)
        self.dust = 1e-11 * float(self.pool_room.max())
        left = self.rates.copy()
        flows: list[Flow] = []
        for vnfs, times, members in self.batches:
            while len(members) and self._pack_locally(vnfs, times, members, left, flows):
                members = members[left[members] > 0]
        crossing, unrouted = _Crossing(self), 0.0
        for position in np.flatnonzero(left).tolist():
            unrouted += crossing.route(position, float(left[position]), flows)
        return flows, unrouted / float(self.rates.sum())

    def _pack_locally(self, vnfs: Ints, times: Ints, members: Ints, left: Floats, flows: list[Flow]) -> bool:
        """Gives each of the next few chains to one of the racks with the most room for it."""
        tree, length = self.tree, int(times.sum())
        room = self.pool_room[vnfs]
        entry_room = np.minimum(self.switch_room / 2, self.link_room)
        fit = np.minimum((room / times[:, None]).min(axis=0), self.switch_room / (length + 1))
        fit = np.minimum(fit, _least_above(tree, entry_room))
        open_racks = np.flatnonzero(fit > self.dust)
        if not len(open_racks):
            return False
        ease = self._ease(entry_room)
        # Where switches are short, servers cannot all be filled, and long chains fill them best.
        score = (
            times
            @ room
            * np.minimum(ease, 1)
            * np.clip(ease, 0.7, 1.4) ** (_LENGTH_BIAS * (self.mean_length - length))
        )
        score = score[open_racks] * np.minimum(fit[open_racks] / left[members[0]], 1) ** 0.25
        count = min(len(members), max(1, len(open_racks) // 4))
        top = np.flatnonzero(score >= np.partition(score, -count)[-count])
        racks, members = open_racks[top[np.argsort(-score[top], kind="stable")[:count]]], members[:count]
        amount = np.minimum(left[members], fit[racks])
        lines = np.minimum(tree.ancestor[racks], tree.switch_count)
        passing = np.bincount(lines.ravel(), np.repeat(amount, lines.shape[1]), tree.switch_count + 1)
        if (overfull := passing > np.append(entry_room * (1 + 1e-12), np.inf)).any():
            # Each fits alone, so under a switch that cannot take them all, the first goes.
            going = overfull[lines].sum(axis=1) == 0
            going[going.argmin()] = True
            racks, members, amount, lines = racks[going], members[going], amount[going], lines[going]
            passing = np.bincount(lines.ravel(), np.repeat(amount, lines.shape[1]), tree.switch_count + 1)
        self.pool_room[vnfs[:, None], racks] -= times[:, None] * amount
        self.link_room -= passing[: tree.switch_count]
        self.switch_room -= 2 * passing[: tree.switch_count]
        self.switch_room[racks] -= (length - 1) * amount
        left[members] -= amount
        flows += zip(
            members.tolist(), np.repeat(racks[:, None], length, 1).tolist(), amount.tolist(), strict=True
        )
        return True

    def _ease(self, entry_room: Floats) -> Floats:
        """For each rack, its switches' room as a multiple of what filling its servers would take."""
        tree = self.tree
        visits = np.maximum(self.pool_room.sum(axis=0), 0) + self.dust
        below = visits.copy()
        for level in reversed(tree.levels):
            below += np.bincount(tree.parent[level], below[level], tree.switch_count)
        upper = entry_room * self.mean_length / below
        upper[ROOT] = np.inf
        own = self.switch_room / (visits * (1 + 1 / self.mean_length))
        return np.asarray(np.maximum(np.minimum(own, _least_above(tree, upper)), 0))


def _least_above(tree: Tree, values: Floats) -> Floats:
    """For each switch, the least value from the root down to it."""
    least = values.copy()
    for level in tree.levels:
        least[level] = np.minimum(least[level], least[tree.parent[level]])
    return least


class _Crossing:
    """Routes what fits in no single rack. Each step stays in the smallest subtree that has room."""

    def __init__(self, packer: Packer) -> None:
        tree = self.tree = packer.tree
        self.steps, self.dust = packer.steps, packer.dust
        self.switch_room: list[float] = packer.switch_room.tolist()
        self.link_room: list[float] = packer.link_room.tolist()
        enterable = _least_above(tree, np.minimum(packer.switch_room, packer.link_room)) > self.dust
        below = np.maximum(packer.pool_room * enterable, 0).T.copy()
        self.own: list[list[float]] = below.tolist()
        for level in reversed(tree.levels):
            np.add.at(below, tree.parent[level], below[level])
        self.below: list[list[float]] = below.tolist()
        self.children = [list(children) for children in tree.children]

    def route(self, position: int, left: float, flows: list[Flow]) -> float:
        """Adds flows for this much of a chain and returns what found no room."""
        steps = self.steps[position]
        while left > 0:
            racks, here = [], ROOT
            for step in range(len(steps)):
                found = self._next_rack(here, steps[step:], left)
                if found is None:
                    return left
                racks.append(here := found)
            amount = self._push(steps, racks, left)
            flows.append((position, racks, amount))
            left -= amount
        return 0.0

    def _next_rack(self, here: int, steps: Sequence[int], wanted: float) -> int | None:
        for top in reversed(self.tree.lineage[here]):
            if (
                self.below[top][steps[0]] > self.dust
                and (rack := self._descend(top, steps, wanted)) is not None
            ):
                return rack
        return None

    def _descend(self, switch: int, steps: Sequence[int], wanted: float) -> int | None:
        first, below, dust = steps[0], self.below, self.dust
        if self.own[switch][first] > dust:
            return switch

        def promise(child: int) -> float:
            """Grows with how many of the coming steps the subtree can take, and how much of them."""
            run, total, room = min(self.switch_room[child] / 3, self.link_room[child]), 0.0, below[child]
            for vnf in steps:
                if room[vnf] < run:
                    run = max(room[vnf], 0.0)
                total += run / (run + wanted)
            return total

        children = self.children[switch]
        while options := list(islice((c for c in children if below[c][first] > dust), _CHILDREN_COMPARED)):
            if len(options) == _CHILDREN_COMPARED:
                children[:] = children[_CHILDREN_COMPARED:] + children[:_CHILDREN_COMPARED]
            if (rack := self._descend(max(options, key=promise), steps, wanted)) is not None:
                return rack
        below[switch][first] = 0.0
        return None

    def _push(self, steps: Sequence[int], racks: Sequence[int], amount: float) -> float:
        tree = self.tree
        entered = tree.switches_entered(racks)
        loaded = entered + [tree.parents[switch] for switch in entered[1:]] + list(racks)
        pools = list(zip(racks, steps, strict=True))
        amount = min(
            amount,
            *[self.own[rack][vnf] / pools.count((rack, vnf)) for rack, vnf in pools],
            *[self.switch_room[switch] / loaded.count(switch) for switch in set(loaded)],
            *[self.link_room[switch] / entered.count(switch) for switch in entered if tree.has_links],
        )
        for rack, vnf in pools:
            self.own[rack][vnf] -= amount
            for switch in tree.lineage[rack]:
                self.below[switch][vnf] -= amount
        for switch in loaded:
            self.switch_room[switch] -= amount
        for switch in entered:
            self.link_room[switch] -= amount
            if self.switch_room[switch] <= self.dust or self.link_room[switch] <= self.dust:
                self._close(switch)
        return amount

    def _close(self, switch: int) -> None:
        lost, nothing = self.below[switch], [0.0] * len(self.below[switch])
        for above in self.tree.lineage[switch][:-1]:
            self.below[above] = [room - gone for room, gone in zip(self.below[above], lost, strict=True)]
        self.below[switch], self.own[switch] = nothing, nothing.copy()
