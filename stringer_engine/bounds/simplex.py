"""A dense simplex method for small linear programs that are solved again and again.

The heuristic runs inside the controller's own process, where no solver library is loaded, and its
effort is counted in pivots, so that the same input always gives the same plan.
"""

from __future__ import annotations

import numpy as np

from stringer_engine.model.tree import Floats, Ints

_PIVOT_TOLERANCE = 1e-7
_TOLERANCE = 1e-10
_REFACTOR_EVERY = 150


class Simplex:
    """Maximises `gains @ x` subject to `x @ columns <= limits` and `x >= 0`, for limits that are not negative.

    Columns can be added and limits changed between solves; each solve starts from the last basis.
    Rows and columns should be scaled to about 1. The first columns are the rows' slacks.
    """

    def __init__(self, limits: Floats) -> None:
        self.rows = len(limits)
        self.columns: Floats = np.eye(self.rows)
        self.gains: Floats = np.zeros(self.rows)
        self.pivots = 0
        # Slightly different limits break the ties on which the method could cycle.
        self._jitter = np.random.default_rng(0).uniform(1e-9, 1e-8, self.rows)
        self.set_limits(limits)
        self._restart()

    def set_limits(self, limits: Floats) -> None:
        self._limits = limits + self._jitter

    def add_columns(self, columns: Floats, gains: Floats) -> None:
        self.columns = np.concatenate([self.columns, columns])
        self.gains = np.concatenate([self.gains, gains])

    def drop_worst_columns(self, protected: int, keep: int) -> Ints:
        """Keeps the first `protected` columns, the basis and the `keep` most promising; returns which."""
        promise = self._reduced_gains()
        promise[:protected] = promise[self.basis] = np.inf
        kept = np.sort(np.argsort(-promise, kind="stable")[: int(np.isinf(promise).sum()) + keep])
        self.columns, self.gains = self.columns[kept], self.gains[kept]
        self.basis = np.searchsorted(kept, self.basis)
        return kept

    @property
    def prices(self) -> Floats:
        """What one more unit of each limit would gain."""
        return self.gains[self.basis] @ self._inverse

    @property
    def values(self) -> Floats:
        values = np.zeros(len(self.gains))
        values[self.basis] = np.maximum(self._inverse @ (self._limits - self._jitter), 0)
        return values

    def solve(self, give_up_below: float = -np.inf) -> bool:
        """Finds the optimum, or returns False once it is known to be below `give_up_below`."""
        self._level = self._inverse @ self._limits
        if not self._restore_feasibility(give_up_below):
            return False
        reduced, weight = self._reduced_gains(), np.ones(len(self.gains))
        for _ in range(50 * self.rows):
            entering = int(np.argmax(np.where(reduced > _TOLERANCE, reduced**2 / weight, 0)))
            direction = self._inverse @ self.columns[entering]
            if reduced[entering] <= _TOLERANCE or direction.max() <= _PIVOT_TOLERANCE:
                break
            leaving = _ratio_test(self._level, direction)
            row = self.columns @ self._inverse[leaving] / direction[leaving]
            reduced -= reduced[entering] * row
            # Devex weights: they estimate how long the step along each column would be.
            weight = np.minimum(np.maximum(weight, row**2 * weight[entering]), 1e12)
            self._pivot(entering, leaving, direction)
        return True

    def _restore_feasibility(self, give_up_below: float) -> bool:
        """The dual simplex method, after the limits have changed."""
        loss = np.maximum(-self._reduced_gains(), 0)
        for _ in range(20 * self.rows):
            if self._level.min() > -_TOLERANCE:
                return True
            if self.gains[self.basis] @ self._level < give_up_below:
                return False
            length = np.einsum("ij,ij->i", self._inverse, self._inverse)
            leaving = int(np.argmax(np.minimum(self._level, 0) ** 2 / length))
            row = -(self.columns @ self._inverse[leaving])
            if row.max() <= _PIVOT_TOLERANCE:
                break
            entering = _ratio_test(loss, row)
            loss = np.maximum(loss - loss[entering] / row[entering] * row, 0)
            self._pivot(entering, leaving, self._inverse @ self.columns[entering])
        self._restart()
        return True

    def _pivot(self, entering: int, leaving: int, direction: Floats) -> None:
        row, step = self._inverse[leaving] / direction[leaving], self._level[leaving] / direction[leaving]
        changed = np.flatnonzero(np.abs(direction) > 1e-13)
        self._inverse[changed] -= direction[changed, None] * row
        self._level -= direction * step
        self._inverse[leaving], self._level[leaving], self.basis[leaving] = row, step, entering
        self.pivots += 1
        if self.pivots % _REFACTOR_EVERY == 0:
            self._refactor()

    def _refactor(self) -> None:
        basic = self.columns[self.basis]
        if np.abs(self._level @ basic - self._limits).max() < _TOLERANCE:
            return
        try:
            self._inverse = np.linalg.inv(basic.T)
            self._level = self._inverse @ self._limits
        except np.linalg.LinAlgError:
            self._restart()

    def _restart(self) -> None:
        self.basis: Ints = np.arange(self.rows)
        self._inverse: Floats = np.eye(self.rows)
        self._level: Floats = self._limits.copy()

    def _reduced_gains(self) -> Floats:
        return self.gains - self.columns @ self.prices


def _ratio_test(room: Floats, speed: Floats) -> int:
    """What runs out first; among near ties the fastest, as the largest pivot is the safest."""
    moving = np.flatnonzero(speed > _PIVOT_TOLERANCE)
    room, speed = np.maximum(room[moving], 0), speed[moving]
    step = ((room + _TOLERANCE / 10) / speed).min()
    return int(moving[np.argmax(np.where(room <= step * speed, speed, 0))])
