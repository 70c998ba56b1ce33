"""A linear program in HiGHS that is changed a little and solved again, many times."""

from __future__ import annotations

import highspy
import numpy as np

from stringer_engine.model.tree import Flags, Floats, Ints

_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "simplex_strategy": 0,  # Primal after new columns, dual after new limits.
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}


class Program:
    """Maximises `gains @ x` subject to `x @ columns <= limits` and `x >= 0`.

    Each solve starts from the last basis. Effort is counted in pivots rather than in seconds, so that
    the same input always gives the same result.
    """

    def __init__(self, limits: Floats, *, interior: bool = False) -> None:
        """The `interior` point method is faster for the first solve of a large program."""
        self.rows, self.pivots = 0, 0
        self.values: Floats = np.zeros(0)
        self.prices: Floats = np.zeros(0)
        """What one more unit of each limit would gain."""
        self._highs = highspy.Highs()
        for option, value in (_OPTIONS | {"solver": "ipm" if interior else "simplex"}).items():
            self._highs.setOptionValue(option, value)
        self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        self._limits: Floats = np.zeros(0)
        self.add_rows(limits)

    @property
    def value(self) -> float:
        return float(self.prices @ self._limits)

    def add_rows(self, limits: Floats) -> None:
        count = len(limits)
        self._highs.addRows(count, np.full(count, -np.inf), limits, 0, np.zeros(count), [], [])
        self._limits, self.rows = np.append(self._limits, limits), self.rows + count
        self.prices = np.zeros(self.rows)

    def set_limits(self, limits: Floats) -> None:
        for row in np.flatnonzero(limits != self._limits).tolist():
            self._highs.changeRowBounds(row, -np.inf, limits[row])
        self._limits = limits.copy()

    def add_columns(self, columns: Floats, gains: Floats, rows: Ints | None = None) -> None:
        """Each column has a value for every row, or for those that `rows` lists in the same places."""
        count, (column, place) = len(gains), np.nonzero(columns)
        starts, bounds = np.searchsorted(column, np.arange(count)), (np.zeros(count), np.full(count, np.inf))
        row = place if rows is None else rows[column, place]
        self._highs.addCols(count, gains, *bounds, len(row), starts, row, columns[column, place])
        self.values = np.concatenate([self.values, np.zeros(count)])

    def drop_worst_columns(self, protected: int, keep: int) -> Flags:
        """After a solve, keeps the first `protected` columns and the `keep` most promising; returns which."""
        promise = np.array(self._highs.getSolution().col_dual)
        promise[:protected] = np.inf
        kept = promise >= min(np.sort(promise)[-keep], -1e-12)
        self._highs.deleteCols(int((~kept).sum()), np.flatnonzero(~kept))
        self.values = self.values[kept]
        return kept

    def solve(self) -> bool:
        """Whether the optimum was found."""
        self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            # An old basis can be too ill-conditioned to go on from. HiGHS also refuses to run if other
            # code in this process has used it with another number of threads.
            self._highs.clearSolver()
            highspy.Highs.resetGlobalScheduler(True)
            self._highs.run()
        self._highs.setOptionValue("solver", "simplex")
        solution = self._highs.getSolution()
        self.pivots += max(self._highs.getInfo().simplex_iteration_count, 0)
        self.values = np.maximum(solution.col_value, 0) if solution.value_valid else 0 * self.values
        self.prices = np.maximum(solution.row_dual, 0) if solution.dual_valid else 0 * self.prices
        return bool(self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)
