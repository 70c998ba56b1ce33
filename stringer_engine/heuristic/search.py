"""Local search over placements, steered by the router's prices."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from stringer_engine.heuristic.bulk import IDLE, Bulk
from stringer_engine.heuristic.routing import Router
from stringer_engine.model.flows import Flow
from stringer_engine.model.tree import Floats, Ints
from stringer_engine.task import Task

_MOST_ROWS = 300
_ESTIMATES_KEPT = 40
_PATIENCE = 6
"""Neighbours tried in vain before the search steps to the best of them anyway."""
_GAIN = 1e-8


def racks_to_search(bulk: Bulk, placement: Ints) -> Ints | None:
    """All racks if the program stays small, else those in use, else None."""
    tree = bulk.tree
    for racks in (np.unique(tree.rack), np.unique(tree.rack[placement != IDLE])):
        rows = len(bulk.groups) + len(racks) * len(bulk.demand) + tree.switch_count
        if rows <= _MOST_ROWS and len(racks) <= 48:
            return racks
    return None


class Search:
    """Swaps the VNFs of two servers, or changes that of one.

    The prices of each placement that was routed bound the value of every other placement from above.
    The next one tried is the neighbour that all these estimates together allow to be best.
    """

    def __init__(self, task: Task, bulk: Bulk, racks: Ints, budget: int, reference: float) -> None:
        self.task, self.bulk, self.racks, self.budget = task, bulk, racks, budget
        self.router = Router(bulk, racks, reference)
        self.random = np.random.default_rng(task.seed)
        self.hosts = np.flatnonzero(np.isin(bulk.tree.rack, racks) & ~bulk.taken)
        self.rack = np.searchsorted(racks, bulk.tree.rack)
        # One more row, of zeros, is what index IDLE finds.
        self.rate = np.vstack([bulk.host_rate, np.zeros(bulk.tree.server_count)])

    def improve(self, placement: Ints, fill: Floats, work: float, enough: float = np.inf) -> Ints:
        """The best placement found when each VNF may use only the fraction `fill` of its capacity."""
        router, stop = self.router, self.router.work + work
        self.estimates: list[tuple[float, Floats]] = []
        self.seen: set[bytes] = set()
        best = here = placement
        best_value = value = self._value(here, fill, -np.inf)
        headroom = router.headroom
        while headroom < enough and router.work < stop and self.task.seconds_left > 0:
            runner_up: tuple[float, Ints] | None = None
            for tried, neighbour in enumerate(self._neighbours(here, fill), 1):
                outcome = self._value(neighbour, fill, value)
                if runner_up is None or outcome > runner_up[0]:
                    runner_up = outcome, neighbour
                if outcome > value + _GAIN or tried == _PATIENCE or router.work >= stop:
                    break
            if runner_up is None:
                break
            value, here = runner_up
            if value > best_value + _GAIN:
                best, best_value, headroom = here, value, router.headroom
        return best

    def route(self, placement: Ints, fill: Floats) -> tuple[list[Flow] | None, float]:
        """The best flows on a placement, and their headroom."""
        self.router.solve(self._capacity(placement) * fill[:, None])
        return self.router.flows(), self.router.headroom

    def _capacity(self, placement: Ints) -> Floats:
        return self.bulk.pool_totals(placement)[:, self.racks]

    def _value(self, placement: Ints, fill: Floats, floor: float) -> float:
        capacity = self._capacity(placement)
        value = self.router.solve(capacity * fill[:, None], floor)
        prices = self.router.capacity_prices() * fill[:, None]
        self.estimates = [
            *self.estimates[-_ESTIMATES_KEPT:],
            (value - float((prices * capacity).sum()), prices),
        ]
        self.seen.add(capacity.tobytes())
        return value

    def _moves(self, placement: Ints) -> tuple[Ints, Ints]:
        """For each move, two hosts and their new VNFs. A move of one host names it twice."""
        tree, hosts = self.bulk.tree, self.random.permutation(self.hosts)
        alike = (
            (self.rack[hosts] * len(tree.kind_rate.T) + tree.kind[hosts]) * len(self.rate)
            + placement[hosts]
            + 1
        )
        hosts = hosts[np.unique(alike, return_index=True)[1]]
        one, other = (hosts[side] for side in np.triu_indices(len(hosts), 1))
        place = self.rack * len(tree.kind_rate.T) + tree.kind
        swap = (placement[one] != placement[other]) & (place[one] != place[other])
        one, other = one[swap], other[swap]
        if np.count_nonzero((placement != IDLE) | self.bulk.taken) >= self.budget:
            hosts = hosts[placement[hosts] != IDLE]
        vnf, single = (a.ravel() for a in np.meshgrid(np.flatnonzero(self.bulk.demand), hosts))
        pairs = np.array([np.concatenate([one, single]), np.concatenate([other, single])])
        vnfs = np.array([np.concatenate([placement[other], vnf]), np.concatenate([placement[one], vnf])])
        possible = (((self.rate[vnfs, pairs] > 0) | (vnfs == IDLE)) & (vnfs != placement[pairs])).all(axis=0)
        return pairs[:, possible], vnfs[:, possible]

    def _neighbours(self, placement: Ints, fill: Floats) -> Iterator[Ints]:
        """Placements one move away that have not been tried, the most promising first."""
        pairs, vnfs = self._moves(placement)
        capacity, racks = self._capacity(placement), self.rack[pairs]
        counted = np.array([np.ones(pairs.shape[1]), pairs[0] != pairs[1]])
        gained, lost = self.rate[vnfs, pairs] * counted, self.rate[placement[pairs], pairs] * counted

        def estimate(base: float, prices: Floats) -> Floats:
            padded = np.vstack([prices, np.zeros(len(self.racks))])
            change = padded[vnfs, racks] * gained - padded[placement[pairs], racks] * lost
            self.router.work += 25 + change.size / 100
            return np.asarray(base + (prices * capacity).sum() + change.sum(axis=0))

        promise = np.full(pairs.shape[1], np.inf)
        for vnf in np.flatnonzero(self.bulk.demand):
            prices = np.zeros(capacity.shape)
            prices[vnf] = fill[vnf] * self.router.reference / self.bulk.demand[vnf]
            promise = np.minimum(promise, estimate(0.0, prices))
        estimates = [estimate(*known) for known in self.estimates]
        # Among moves that the estimates cap at the same value, prefer what the latest one favours.
        tie_break = 1e-4 * np.minimum(estimates[-1], 2) + 1e-9 * self.random.random(len(promise))
        promise = np.minimum(promise, np.min(estimates, axis=0))
        while len(promise) and promise.max() > 0:
            move = int(np.argmax(promise + tie_break))
            promise[move] = -np.inf
            neighbour = placement.copy()
            neighbour[pairs[:, move]] = vnfs[:, move]
            if self._capacity(neighbour).tobytes() not in self.seen:
                yield neighbour
                promise = np.minimum(promise, estimate(*self.estimates[-1]))
