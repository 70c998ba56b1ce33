"""What is known so far about a set of chains: the best plans and the proven bounds, by server budget."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from stringer_engine.model.plan import OPTIMALITY_GAP, TOLERANCE, Objective
from stringer_engine.task import Candidate, Outcome, Task, best

Step = Callable[[Task, int, Candidate | None, float], Outcome]
"""Seeks the lowest peak for a server budget, given a start and a peak above which a plan is of no use."""


class Ledger:
    def __init__(self, task: Task, objective: Objective | None = None) -> None:
        """With an `objective`, only its best plan and the newest are kept once memory is short."""
        self.task, self.objective = task, objective
        self.found: dict[int, Candidate] = {}
        """By the number of servers in use."""
        self._all: list[Candidate] = []
        self._proven: dict[int, float] = {}

    def add(self, candidate: Candidate | None) -> None:
        if candidate:
            self._all.append(candidate)
            rivals = [self.found.get(candidate.servers), candidate]
            self.found[candidate.servers] = (
                best(rivals, Objective(max_servers=candidate.servers)) or candidate
            )
            if self.objective and 2 * self.weight > self.task.memory:
                self._all = [self.best(self.objective) or candidate, candidate]
                self.found = {each.servers: each for each in reversed(self._all)}

    @property
    def weight(self) -> int:
        """About the bytes that its plans take."""
        return sum(each.figures.weight for each in self._all)

    def _record(self, budget: int, outcome: Outcome) -> None:
        self.add(outcome.found)
        if outcome.bound > self._proven.get(budget, 0.0):
            self._proven[budget] = outcome.bound
        if found := outcome.found:
            self.task.report(
                f"{found.servers} servers: peak {found.peak:.4f}, bound {self.floor(budget):.4f}"
            )

    def attempt(self, step: Step, budget: int, *, ceiling: float = 1.0, share_of_time: float = 1.0) -> None:
        """Runs a step for one budget, unless its answer is known."""
        if self.floor(budget) <= ceiling * (1 + TOLERANCE) and not self.is_solved(budget):
            task = self.task.share(share_of_time)
            self._record(budget, step(task, budget, self.within(budget), ceiling))

    @contextmanager
    def part_of_time(self, share: float, effort: float | None = None) -> Iterator[None]:
        whole, self.task = self.task, self.task.share(share).with_effort(effort or self.task.effort)
        yield
        self.task = whole

    def best(self, objective: Objective) -> Candidate | None:
        return best(self._all, objective, fewest_changes=self.task.fewest_changes)

    def within(self, budget: int) -> Candidate | None:
        return best(self.found.values(), Objective(max_servers=budget))

    def floor(self, budget: int) -> float:
        """No plan on at most `budget` servers has a lower peak."""
        return max([self.task.bound.at(budget), *(b for n, b in self._proven.items() if n >= budget)])

    def is_solved(self, budget: int) -> bool:
        found = self.within(budget)
        return found is not None and found.peak <= self.floor(budget) * (1 + OPTIMALITY_GAP)

    def fewest_servers(self, peak: float) -> int:
        """No plan with this peak has fewer servers. One more than there are if it is out of reach."""
        budgets = range(self.task.tree.server_count + 1)
        return bisect_left(budgets, True, key=lambda budget: self.floor(budget) <= peak * (1 + TOLERANCE))
