"""Local search over placements, steered by the router's prices."""

from __future__ import annotations

from collections.abc import Iterator
from math import prod

import numpy as np

from stringer_engine.model.figures import Figures
from stringer_engine.model.plan import TOLERANCE, Routing
from stringer_engine.model.tree import Flags, Floats, Ints
from stringer_engine.search import parameters
from stringer_engine.search.relaxation.matching import routed_plan
from stringer_engine.search.relaxation.pools import IDLE, Pools
from stringer_engine.search.relaxation.routing import Router
from stringer_engine.search.relaxation.scaling import scaled_plan
from stringer_engine.search.task import Task

_GAIN = 1e-8
_OVERTIME = 0.2
"""Seconds for routing the best placement once more, without which the search would be lost."""


def work_for(task: Task) -> float:
    return min(parameters.RELAXATION_WORK * task.budget, parameters.MOST_RELAXATION_WORK) * task.effort


def relaxed_routing(task: Task, placed: Flags) -> Routing | None:
    """A low peak on about these instances. It heeds capacities, but no other rule than hop limits."""
    tree, floor = task.tree, min(max(task.bound.at(task.budget), 1e-12), 1)
    pools, placement = Pools(tree, task.chains, floor), _placement(placed)
    if (racks := _racks(pools, placement, task.effort)) is None:
        return _within_racks(task, pools, placed, floor)
    search = Search(task, pools, racks, task.budget, floor)
    placement = search.improve(placement, work_for(task), 1 - TOLERANCE)
    return pools.routing(placement, flows) if (flows := search.router.flows()) else None


def _within_racks(task: Task, pools: Pools, placed: Flags, floor: float) -> Routing | None:
    """For a tree that is too large for the router."""
    if task.tree.endpoints or pools.visits.size > parameters.MOST_CELLS:
        return None
    return routed_plan(pools, placed) or scaled_plan(pools, _placement(placed), floor, task.seed)


def shortest_routing(task: Task, figures: Figures, peak: float, work: float) -> Routing | None:
    """With the same instances at the same peak: each VNF's servers evenly loaded, then few hops."""
    pools, placement = Pools(task.tree, task.chains, peak), _placement(figures.running)
    is_free = all(chain.splittable and not chain.fixed_paths for chain in task.chains)
    if not is_free or figures.instances.max() > 1 or pools.visits.size > parameters.MOST_CELLS:
        return None
    if (racks := _racks(pools, placement, 1)) is None:
        return None if task.tree.endpoints else routed_plan(pools, figures.running)
    rates = pools.host_rate
    even = pools.demand / np.maximum(pools.capacity(placement).sum(axis=1), 1e-200) / peak
    work *= not task.running.any()
    for give in (0.0, 0.1, 0.3, 1.0):
        pools.host_rate = rates * np.minimum(even + give * (1 - even), 1)[:, None]
        search = Search(task, pools, racks, figures.servers_used, peak)
        placement = search.improve(placement, 3 * work * (not give), 1 - TOLERANCE)
        if search.router.headroom >= 1 - TOLERANCE:
            placement = search.improve(placement, work, np.inf)
            return pools.routing(placement, flows) if (flows := search.router.flows()) else None
    return None


def _placement(placed: Flags) -> Ints:
    return np.where(placed.any(axis=0), placed.argmax(axis=0), IDLE)


def _racks(pools: Pools, placement: Ints, effort: float) -> Ints | None:
    """All racks if the linear program stays small, else those in use, else None."""
    tree, most_rows = pools.tree, parameters.SEARCH_ROWS_THOROUGH if effort > 1 else parameters.SEARCH_ROWS
    for racks in (np.unique(tree.rack), np.unique(tree.rack[placement != IDLE])):
        sorts = len(racks) * len(tree.kind_link) * (len(pools.demand) + 1)
        is_light = (
            min(sorts, np.isin(tree.rack, racks).sum()) <= parameters.MOST_SORTS
            and prod(tree.shape) <= parameters.MOST_CELLS
        )
        if pools.rows(racks) <= most_rows and len(racks) <= parameters.MOST_RACKS and is_light:
            return racks
    return None


class Search:
    """Swaps the VNFs of two servers, or changes that of one.

    The prices of each placement that was routed bound the value of every other placement from above.
    The next one tried is the neighbour that all these estimates together allow to be best.
    """

    def __init__(self, task: Task, pools: Pools, racks: Ints, budget: int, reference: float) -> None:
        self.task, self.pools, self.racks, self.budget = task, pools, racks, budget
        self.router = Router(pools, racks, reference)
        self.random = np.random.default_rng(task.seed)
        self.hosts = np.flatnonzero(np.isin(pools.tree.rack, racks))
        self.rack = np.searchsorted(racks, pools.tree.rack)
        # One more row, of zeros, is what index IDLE finds.
        self.rate = np.vstack([pools.host_rate, np.zeros(pools.tree.server_count)])

    def improve(self, placement: Ints, work: float, enough: float) -> Ints:
        """The best placement found, on which the router is left."""
        router, stop = self.router, self.router.work + work
        self.estimates: list[tuple[float, Floats]] = []
        self.seen: set[bytes] = set()
        best = here = placement
        best_value = value = self._value(here, -np.inf)
        headroom = router.headroom
        while headroom < enough and router.work < stop and self.task.seconds_left > 0:
            runner_up: tuple[float, Ints] | None = None
            for tried, neighbour in enumerate(self._neighbours(here), 1):
                outcome = self._value(neighbour, value)
                if runner_up is None or outcome > runner_up[0]:
                    runner_up = outcome, neighbour
                if outcome > value + _GAIN or tried == parameters.NEIGHBOURS or router.work >= stop:
                    break
            if runner_up is None:
                break
            value, here = runner_up
            if value > best_value + _GAIN:
                best, best_value, headroom = here, value, router.headroom
        router.solve(self._capacity(best), -np.inf, lambda: self.task.seconds_left > -_OVERTIME)
        return best

    def _capacity(self, placement: Ints) -> Floats:
        return self.pools.capacity(placement)[:, self.racks]

    def _value(self, placement: Ints, floor: float) -> float:
        capacity = self._capacity(placement)
        value = self.router.solve(capacity, floor, lambda: self.task.seconds_left > 0)
        prices = self.router.capacity_prices()
        self.estimates = [
            *self.estimates[-parameters.ESTIMATES_KEPT :],
            (value - float((prices * capacity).sum()), prices),
        ]
        self.seen.add(capacity.tobytes())
        return value

    def _moves(self, placement: Ints) -> tuple[Ints, Ints]:
        """For each move, two hosts and their new VNFs. A move of one host names it twice."""
        tree, hosts = self.pools.tree, self.random.permutation(self.hosts)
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
        if np.count_nonzero(placement != IDLE) >= self.budget:
            hosts = hosts[placement[hosts] != IDLE]
        vnf, single = (a.ravel() for a in np.meshgrid(np.flatnonzero(self.pools.demand), hosts))
        pairs = np.array([np.concatenate([one, single]), np.concatenate([other, single])])
        vnfs = np.array([np.concatenate([placement[other], vnf]), np.concatenate([placement[one], vnf])])
        possible = (((self.rate[vnfs, pairs] > 0) | (vnfs == IDLE)) & (vnfs != placement[pairs])).all(axis=0)
        return pairs[:, possible], vnfs[:, possible]

    def _neighbours(self, placement: Ints) -> Iterator[Ints]:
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
        for vnf in np.flatnonzero(self.pools.demand):
            prices = np.zeros(capacity.shape)
            prices[vnf] = self.router.reference / self.pools.demand[vnf]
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
