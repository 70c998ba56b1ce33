"""The search for the lowest utilization at which a greedy attempt succeeds."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from stringer_engine.task import Task

Result = TypeVar("Result")


def lowest_level(
    task: Task, attempt: Callable[[float], tuple[Result | None, float]], low: float, most: float, steps: int
) -> Result | None:
    """Raises the level from `low`, by at least the shortfall that each attempt reports, then bisects."""
    level, rise = low, 0.0
    while True:
        found, shortfall = attempt(level)
        if found is not None:
            break
        if level >= most:
            return None
        rise = max(2 * rise, 1.2 * shortfall, 0.002) if task.seconds_left > 0 else max(4 * rise, 0.1)
        low, level = level, min(level * (1 + rise), most)
    for _ in range(steps):
        if level <= low * 1.002 or task.seconds_left <= 0:
            break
        middle = (low + level) / 2
        if (better := attempt(middle)[0]) is None:
            low = middle
        else:
            found, level = better, middle
    return found
