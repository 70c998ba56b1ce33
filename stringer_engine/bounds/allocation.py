"""How many servers of each kind each VNF should get, if the network is ignored.

*Headroom* is the factor by which all traffic could grow before some node is full: 1 / peak.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stringer_engine.bounds.program import Program
from stringer_engine.model.tree import Floats, Ints

_MOST_STATES = 300
_MOST_PAIRS = 1_000_000
"""Of states, over all VNFs. With more than two kinds, each step of the search looks at every pair."""
_IMPOSSIBLE = 10**9
_NO_DEMAND = 1e-30
"""Dividing by much less would overflow. Leaving a VNF out can only lower a bound."""


@dataclass(frozen=True)
class Allocation:
    counts: Ints
    """Servers by VNF and kind."""
    peak: float
    """What these counts give; infinite if a VNF is left without a server."""
    bound: float
    """No allocation of whole servers has a lower peak."""
    shared_bound: float
    """Nor has any in which VNFs share servers."""


class Allocator:
    """Exact for one kind of server and for a few hundred of two; rounds the linear program beyond that."""

    def __init__(self, demand: Floats, rates: Floats, stock: Ints) -> None:
        """`demand` by VNF, `rates` by VNF and kind of server, `stock` by kind."""
        self._wanted = demand > _NO_DEMAND
        self._stock = stock
        self._yield = rates[self._wanted] / demand[self._wanted, None]
        """The headroom that one server of a kind adds to a VNF."""

    def allocate(self, budget: int) -> Allocation:
        """The lowest peak on at most `budget` servers."""
        budget = min(budget, int(self._stock.sum()))
        counts = np.zeros((len(self._wanted), len(self._stock)), dtype=np.int64)
        if not self._wanted.any():
            return Allocation(counts, 0.0, 0.0, 0.0)
        if budget <= 0 or not self._yield.any(axis=1).all():
            return Allocation(counts, np.inf, np.inf, np.inf)
        fractions, shared = self._relax(budget)
        best = self._hand_out(np.floor(fractions * (1 - 1e-6)).astype(np.int64), budget)
        most = min(shared, self._headroom_on_fastest(budget))
        states = np.prod(np.sort(self._stock)[:-1] + 1.0)
        if states <= _MOST_STATES and (len(self._stock) <= 2 or states**2 * len(best) <= _MOST_PAIRS):
            best = self._search(best, most, budget)
            most = self._headroom(best)
        else:
            best = self._exchange(best, budget)
        counts[self._wanted] = best
        return Allocation(counts, _inverse(self._headroom(best)), _inverse(most), _inverse(shared))

    def _headroom(self, counts: Ints) -> float:
        return float((counts * self._yield).sum(axis=1).min())

    def _relax(self, budget: int) -> tuple[Floats, float]:
        """Fractions of servers, and the most headroom that they can give."""
        vnfs, kinds = self._yield.shape
        fastest = self._yield.max(axis=1)
        need = (1 / fastest) / (1 / fastest).sum()
        if kinds == 1:
            return need[:, None] * budget, float(budget / (1 / fastest).sum())
        vnf, kind = np.nonzero(self._yield)
        columns = np.zeros((len(vnf) + 1, vnfs + kinds + 1))
        each = np.arange(len(vnf))
        columns[each, vnf] = -self._yield[vnf, kind] / fastest[vnf]
        columns[each, vnfs + kind] = columns[each, -1] = 1
        columns[-1, :vnfs] = need
        program = Program(np.concatenate([np.zeros(vnfs), self._stock / budget, [1.0]]))
        program.add_columns(columns, np.append(np.zeros(len(vnf)), 1.0))
        program.solve()
        fractions = np.zeros((vnfs, kinds))
        fractions[vnf, kind] = program.values[:-1] * budget
        # Any prices prove a bound, so it holds whatever rounding did to the solution.
        prices = program.prices[vnfs:] + 1e-14
        cheapest = ((prices[:-1] + prices[-1]) / np.maximum(self._yield, 1e-200)).min(axis=1)
        return fractions, float((prices[:-1] @ self._stock + prices[-1] * budget) / cheapest.sum())

    def _headroom_on_fastest(self, budget: int) -> float:
        """The most headroom if every server were the best kind for the VNF that it runs."""
        fastest = self._yield.max(axis=1)
        # The best counts are each less than one above their share of the budget at the best headroom. So
        # that headroom is at least that of the budget less one server a VNF, whose shares are a safe start.
        spare = max(budget - len(fastest), 0)
        counts = np.floor(spare / fastest / (1 / fastest).sum() * (1 - 1e-9))
        for _ in range(budget - int(counts.sum())):
            counts[np.argmin(counts * fastest)] += 1
        return float((counts * fastest).min())

    def _hand_out(self, counts: Ints, budget: int) -> Ints:
        """Gives each server that is left to the VNF with the least headroom that can use one."""
        counts = counts.copy()
        for _ in range(budget - int(counts.sum())):
            usable = self._yield * (counts.sum(axis=0) < self._stock)
            if not usable.any():
                break
            vnf = np.argmin(np.where(usable.any(axis=1), (counts * self._yield).sum(axis=1), np.inf))
            counts[vnf, np.argmax(usable[vnf])] += 1
        return counts

    def _exchange(self, counts: Ints, budget: int) -> Ints:
        """Lets the VNF with the least headroom take or trade a server while that helps."""
        counts = counts.copy()
        # One more row stands for the unused servers, and one more kind for giving nothing in return.
        gain = np.pad(self._yield, ((0, 1), (0, 1)))
        for _ in range(4 * counts.size):
            level = np.append((counts * self._yield).sum(axis=1), np.inf)
            poor = int(np.argmin(level))
            held = np.vstack([counts, self._stock - counts.sum(axis=0)]) > 0
            held[poor] = False
            own = level[poor] + gain[poor, :-1, None] - gain[poor, None, :]
            other = level[:, None, None] - gain[:, :-1, None] + gain[:, None, :]
            allowed = held[:, :, None] & np.append(counts[poor] > 0, True)
            allowed[-1, :, -1] &= counts.sum() < budget
            outcome = np.where(allowed, np.minimum(own, other), -np.inf)
            if outcome.max() <= level[poor] * (1 + 1e-12):
                break
            giver, taken, returned = np.unravel_index(np.argmax(outcome), outcome.shape)
            change = np.zeros(gain.shape, dtype=np.int64)
            traders = np.array([poor, giver])
            change[traders, taken] += [1, -1]
            change[traders, returned] += [-1, 1]
            counts += change[:-1, :-1]
        return counts

    def _search(self, counts: Ints, most: float, budget: int) -> Ints:
        """The best counts: bisects on the headroom, and ends by proving that no more can be had."""
        while (reached := self._headroom(counts)) < most * (1 - 1e-9):
            halve = most > reached * 1.002 and reached > 0
            goal = (reached + most) / 2 if halve else max(reached * (1 + 1e-9), most * 1e-30)
            found = self._cover(goal, budget)
            if found is not None:
                counts = self._hand_out(found, budget)
            elif halve:
                most = goal
            else:
                break
        return counts

    @cached_property
    def _states(self) -> tuple[Ints, Ints]:
        """Each combination of the scarcer kinds, and by two of them, which one is their difference."""
        sizes = self._stock + 1
        sizes[np.argmax(self._stock)] = 1
        states = np.indices(sizes[sizes > 1].tolist() or [1]).reshape(-1, int(sizes.prod())).T
        bundles = np.zeros((len(states), len(sizes)), dtype=np.int64)
        bundles[:, sizes > 1] = states
        number = np.arange(len(states))
        contains = (states[:, None] >= states[None]).all(axis=2)
        return bundles, np.where(contains, number[:, None] - number, len(states))

    def _cover(self, headroom: float, budget: int) -> Ints | None:
        """Counts that reach this headroom, by dynamic programming over the scarcer kinds in use."""
        bundles, difference = self._states
        plenty = int(np.argmax(self._stock))
        short = np.maximum(headroom - self._yield @ bundles.T, 0)
        top_up = np.minimum(np.ceil(short / np.maximum(self._yield[:, [plenty]], 1e-200)), _IMPOSSIBLE)
        fewest = np.full(len(bundles) + 1, float(_IMPOSSIBLE))
        fewest[0] = 0
        choices = []
        for needed in top_up:
            useful = int(np.argmin(needed)) + 1 if len(self._stock) <= 2 else len(needed)
            options = fewest[difference[:, :useful]] + needed[:useful]
            choices.append(options.argmin(axis=1))
            fewest[:-1] = options.min(axis=1)
        total = np.where(fewest[:-1] <= self._stock[plenty], fewest[:-1] + bundles.sum(axis=1), np.inf)
        state = int(np.argmin(total))
        if total[state] > budget:
            return None
        counts = np.zeros(self._yield.shape, dtype=np.int64)
        for vnf in reversed(range(len(counts))):
            bundle = choices[vnf][state]
            counts[vnf] = bundles[bundle]
            counts[vnf, plenty] = top_up[vnf, bundle]
            state -= bundle
        return counts


def _inverse(headroom: float) -> float:
    return 1 / headroom if headroom > 0 else np.inf
