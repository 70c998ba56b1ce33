"""Sharing traffic among racks by iterative scaling, on the premise that no path leaves its rack.

Every pool of servers, switch and link has a price. Traffic leans towards cheap racks, and the price of
whatever is above the common level rises. This comes close to the linear program, in linear time.
"""

from __future__ import annotations

import numpy as np

from stringer_engine.bounds.program import Program
from stringer_engine.heuristic.bulk import Bulk
from stringer_engine.model.tree import ROOT, Flags, Floats, Ints

_STEP = 0.3
"""A packet pays three kinds of price, and their steps together must not overshoot."""
_MOMENTUM = 0.98
_BRAKE = 0.2
_PRESSURE = 0.04
"""How far below what has been reached the level is set at first."""
_PRICING_ROUNDS = 3
_WORTH_A_ROUND = 0.005
_UNTHREADED_PRODUCT = 250_000
_CLOSE_ENOUGH = 1 + 2e-4


def rounds_for(pairs: int, effort: float) -> int:
    """How long to balance that many pairs of a class and a rack. Few pairs make a round cheap."""
    return int(np.clip(2e6 / pairs, 130, 400) * np.clip(effort, 0.5, 6))


def _product(left: Floats, right: Floats) -> Floats:
    """In blocks too small for BLAS to share among threads, which wait long for a core on a busy machine."""
    product, width = np.empty((len(left), right.shape[1])), max(_UNTHREADED_PRODUCT // left.size, 16)
    for start in range(0, right.shape[1], width):
        np.matmul(left, right[:, start : start + width], out=product[:, start : start + width])
    return product


class Scaling:
    """A *class* is traffic whose packets all load a rack alike."""

    def __init__(
        self, bulk: Bulk, racks: Ints, classes: tuple[Floats, Floats, Floats], pools: tuple[Floats, Floats]
    ) -> None:
        """`classes`: the rate and the steps of each, and by pool what one of its packets takes.

        `pools`: by pool and rack, the capacity and what is taken already.
        """
        tree = self.tree = bulk.tree
        self.racks, (self.rates, length, usage), (capacity, busy) = racks, classes, pools
        self.usage = np.column_stack([usage, length - 1, np.ones(len(length))])
        self.lines = np.minimum(tree.ancestor[racks], tree.switch_count)
        self.shape, self.pools = capacity.shape, capacity.size
        self.capacity = np.concatenate([capacity.ravel() + 1e-200, tree.switch_rate, bulk.link_rate])
        self.busy = np.concatenate([busy.ravel(), bulk.switch_load, bulk.entries])
        mean = self.rates @ self.usage / self.rates.sum()
        switch_weight = np.full(tree.switch_count, 2.0)
        switch_weight[racks] += mean[-2]
        weights = [np.full(self.pools, mean[:-2].sum()), switch_weight, np.ones(tree.switch_count)]
        self.step = _STEP / np.concatenate(weights)
        # All traffic passes the root, whichever rack it goes to.
        self.step[self.pools + ROOT :: tree.switch_count] *= ROOT in racks

    def balance(self, prior: Floats, floor: float, rounds: int) -> tuple[Floats, float]:
        """By class and rack, flows with a low peak, and that peak. No peak below `floor` is sought.

        The flows keep as close to the proportions of `prior` as they can, and are 0 where it is.
        """
        with np.errstate(divide="ignore"):
            preference = np.log(prior)
        best, lowest = prior, np.inf
        prices = last = np.zeros(len(self.capacity))
        for done in range(rounds):
            ahead = np.maximum(prices + _MOMENTUM * (prices - last), 0)
            flow = self._flow(preference, ahead)
            load = self._load(flow)
            utilization = load / self.capacity
            if (peak := float(utilization.max())) < lowest:
                best, lowest = flow, peak
            if peak <= floor * _CLOSE_ENOUGH:
                break
            # What has a price cannot all be brought below its mean utilization, weighted by that price.
            priced = ahead > 0
            mean = (ahead * load).sum() / ((ahead[priced] * self.capacity[priced]).sum() + 1e-200)
            level = max(floor, mean * (1 - _PRESSURE * (1 - done / rounds) ** 2))
            change = self.step * np.log(np.clip(utilization / level, 0.3, 3))
            last, prices = prices, np.maximum(ahead + change, 0)
            # A price that has overshot loses some of its momentum.
            last += _BRAKE * (prices - last) * (change * (prices - last) < 0)
        return best * (prior > 0), lowest

    def solve(self, possible: Flags, first: Flags, seconds: float) -> tuple[Floats, float] | None:
        """Flows by linear programming, on the `first` pairs and then on the `possible` ones that pay most.

        None if time runs out.
        """
        classes, unit = len(self.rates), float(self.rates.mean())
        # Rows: each class's demand, then whatever has a price. The first column is the headroom.
        limits = np.concatenate([np.zeros(classes), self.capacity]) / unit
        program = Program(limits, interior=True, seconds=seconds)
        demand = np.maximum(self.rates, 1e-5 * unit)
        program.add_columns(np.concatenate([demand, self.busy])[None] / unit, np.ones(1))
        flow, pairs, new = np.zeros(possible.shape), np.zeros(0, np.int64), np.flatnonzero(first)
        headroom = 0.0
        for _ in range(_PRICING_ROUNDS):
            self._offer(program, *np.divmod(new, len(self.racks)))
            pairs = np.concatenate([pairs, new])
            if not program.solve():
                break
            flow.flat[pairs], headroom = program.values[1:], float(program.values[0])
            gain = (program.prices[:classes, None] - self._cost(program.prices[classes:])) * possible
            gain.flat[pairs] = 0
            if np.maximum(gain.max(axis=1), 0) @ demand / unit < _WORTH_A_ROUND:
                break
            best = (gain == gain.max(axis=0)) | (gain >= np.sort(gain, axis=1)[:, -3:][:, :1])
            new = np.flatnonzero(best & (gain > 1e-9))[: len(limits)]
        return (flow, 1 / headroom) if headroom and flow.any(axis=1).all() else None

    def _offer(self, program: Program, kind: Ints, rack: Ints) -> None:
        switches = self.tree.switch_count
        entered = self.lines[rack] < switches
        line = self.pools + np.where(entered, self.lines[rack], ROOT)
        load = 2 * entered + self.usage[kind, -2:-1] * (self.lines[rack] == self.racks[rack, None])
        pool = np.arange(self.shape[0]) * self.shape[1] + rack[:, None]
        program.add_columns(
            np.hstack([-np.ones((len(kind), 1)), self.usage[kind, :-2], load, entered]),
            np.zeros(len(kind)),
            rows=np.hstack([kind[:, None], len(self.rates) + np.hstack([pool, line, switches + line])]),
        )

    def _cost(self, prices: Floats) -> Floats:
        """By class and rack, what one packet pays."""
        switch, link = prices[self.pools :].reshape(2, -1)
        entry = np.append(2 * switch + link, 0)[self.lines].sum(axis=1)
        by_rack = np.vstack([prices[: self.pools].reshape(self.shape), switch[self.racks], entry])
        return _product(self.usage, by_rack)

    def _flow(self, preference: Floats, prices: Floats) -> Floats:
        flow = preference - self._cost(prices)
        flow -= flow.max(axis=1, keepdims=True)
        np.exp(np.maximum(flow, -200, out=flow), out=flow)
        flow *= (self.rates / flow.sum(axis=1))[:, None]
        return flow

    def _load(self, flow: Floats) -> Floats:
        taken, switches = _product(self.usage.T, flow), self.tree.switch_count
        entries = np.bincount(self.lines.ravel(), np.repeat(taken[-1], self.lines.shape[1]), switches + 1)[
            :-1
        ]
        switch = 2 * entries
        switch[self.racks] += taken[-2]
        pools = np.where(self.capacity[: self.pools] > 1e-199, taken[:-2].ravel(), 0)
        return np.asarray(self.busy + np.concatenate([pools, switch, entries]))
