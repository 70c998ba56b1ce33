"""The methods by name."""

from __future__ import annotations

from stringer_engine.heuristic.method import lowest_peak
from stringer_engine.planning.ledger import Step
from stringer_engine.task import Candidate, Outcome, Task

METHODS = ("auto", "heuristic")


def steps_of(method: str) -> list[Step]:
    """What a method runs in turn, each starting from the plans of those before it."""
    return [_Heuristic(1.0)]


class _Heuristic:
    def __init__(self, effort: float) -> None:
        self.effort = effort
        self.tried: set[int] = set()

    def __call__(self, task: Task, budget: int, start: Candidate | None, ceiling: float) -> Outcome:
        if budget in self.tried:
            return Outcome()
        self.tried.add(budget)
        return Outcome(lowest_peak(task.but(effort=task.effort * self.effort), budget))
