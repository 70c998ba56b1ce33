"""What every section uses to take a measurement and to print it."""

from __future__ import annotations

import os
import platform
import re
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path

from stringer_engine import Objective, Plan, Problem, solve
from stringer_engine.generator import generate

NO_LIMIT = 3600.0
"""For the methods that end by themselves."""


@dataclass(frozen=True)
class Settings:
    quick: bool
    seed: int
    paper_seconds: float
    reference: Path | None
    images: Path
    sizes: tuple[int, ...] = ()
    kinds: tuple[str, ...] = ()
    pairs: int | None = None
    known: Path | None = None
    search_seconds: float | None = None
    cases: tuple[str, ...] = ()
    commands: tuple[str, ...] = ()

    def seeds(self, count: int) -> range:
        return range(self.seed, self.seed + (min(count, 3) if self.quick else count))

    @property
    def auto_seconds(self) -> float:
        return 2.0 if self.quick else 10.0


def lowest_peak(
    problem: Problem, method: str, time_limit: float = NO_LIMIT, budget: int | None = None
) -> Plan:
    """The plan with all its figures, timed from outside the engine."""
    objective = Objective(max_servers=len(problem.servers) if budget is None else budget)
    began = time.perf_counter()
    plan = solve(problem, objective, method=method, time_limit=time_limit)
    return replace(plan, seconds=time.perf_counter() - began)


def warm_up() -> None:
    """A process pays once for loading the engine's compiled code, which is no part of any one solve."""
    solve(generate(8), method="heuristic")


def is_proven(plan: Plan) -> bool:
    return plan.status == "optimal" and not plan.rejected


def percent(fraction: float, digits: int = 2) -> str:
    return f"{round(fraction * 100, digits) + 0.0:.{digits}f}%"


def heading(*titles: str) -> None:
    print()
    row(*titles)
    print("|---" + "|--:" * (len(titles) - 1) + "|")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def targets(results: Iterable[tuple[str, str, bool]]) -> None:
    """Each result is a target, what was measured, and whether that meets it."""
    heading("Target", "Measured", "Met")
    for target, measured, met in results:
        row(target, measured, "yes" if met else "NO")


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return (
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, "
        f"Python {platform.python_version()}, numpy {version('numpy')}, HiGHS {version('highspy')}"
    )
