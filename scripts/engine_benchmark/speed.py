"""How the heuristic scales, and how fast a live network is re-planned."""

from __future__ import annotations

import multiprocessing
import re
import resource
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import TypeVar

from engine_benchmark.measuring import Settings, heading, lowest_peak, row, targets, warm_up
from stringer_engine import Layout, Plan, Problem, frontier, replan
from stringer_engine.generator import KINDS, generate, plant

Result = TypeVar("Result")

_ADDED = 50
_SIZES = (4096, 40_960)
_ALL_CONSTRAINTS = "latency+hops+unsplittable+apart+slots+links+priority+endpoints"
_CONSTRAINED = ("mix", _ALL_CONSTRAINTS)


def at_scale(settings: Settings) -> None:
    """Planning and evaluating, without reading the file. Memory is that of the whole process."""
    targets(
        [*_unconstrained(settings), *_construction(settings), _time_limits(settings), _frontier(settings)]
    )


def _in_new_process(measure: Callable[..., Result], *arguments: object) -> Result:
    with multiprocessing.get_context("spawn").Pool(1, warm_up) as pool:
        return pool.apply(measure, arguments)


def _megabytes() -> float:
    """On Linux a child's `ru_maxrss` starts from its parent's, so ask for this process's own peak."""
    status = Path("/proc/self/status")
    own = re.search(r"VmHWM:\s*(\d+)", status.read_text() if status.exists() else "")
    return int(own[1]) / 1024 if own else resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _label(kind: str) -> str:
    return "all constraints" if kind == _ALL_CONSTRAINTS else kind


def _time_and_memory(servers: int, kind: str, seed: int, runs: int) -> tuple[float, float]:
    problem = generate(servers, kind, seed)
    return median(lowest_peak(problem, "heuristic").seconds for _ in range(runs)), _megabytes()


def _unconstrained(settings: Settings) -> list[tuple[str, str, bool]]:
    heading("Kind", "4,096 servers", "40,960 servers", "Ratio", "Peak memory")
    results = []
    for kind in KINDS:
        (small, _), (large, memory) = (
            _in_new_process(_time_and_memory, servers, kind, settings.seed, 1 if settings.quick else 5)
            for servers in _SIZES
        )
        results.append((small, large / small, memory))
        row(kind, f"{small:.2f} s", f"{large:.2f} s", f"{large / small:.1f}", f"{memory:.0f} MB")
    seconds, ratio, memory = map(max, zip(*results, strict=True))
    return [
        ("4,096 servers and 2,560 chains in 0.5 s", f"{seconds:.2f} s", seconds <= 0.5),
        ("Ten times the size in 15 times as long", f"{ratio:.1f}", ratio <= 15),
        ("Under 1 GB", f"{memory:.0f} MB", memory < 1000),
    ]


def _construct(servers: int, kind: str, seed: int, runs: int) -> tuple[float, float, str]:
    problem, known = plant(servers, kind, seed)
    seconds = []
    for _ in range(runs):
        plan = lowest_peak(problem, "heuristic", 0)
        seconds.append(plan.seconds)
    deployed = sum(name in plan.chains for name in known.paths)
    return median(seconds), _megabytes(), f"{deployed:,} of {len(known.paths):,}"


def _construction(settings: Settings) -> list[tuple[str, str, bool]]:
    print("\nThe construction alone, and how many of the planted chains it deploys:")
    heading("Kind", "4,096 servers", "Deployed", "40,960 servers", "Deployed", "Ratio", "Peak memory")
    results = []
    for kind in _CONSTRAINED:
        (small, _, few), (large, memory, many) = (
            _in_new_process(_construct, servers, kind, settings.seed, 1 if settings.quick else 3)
            for servers in _SIZES
        )
        results.append((small, large / small, memory))
        row(
            _label(kind),
            f"{small:.2f} s",
            few,
            f"{large:.2f} s",
            many,
            f"{large / small:.1f}",
            f"{memory:.0f} MB",
        )
    seconds, ratio, memory = map(max, zip(*results, strict=True))
    return [
        ("With constraints, the construction takes 3 s at 4,096 servers", f"{seconds:.2f} s", seconds <= 3),
        (
            "At ten times the size, 15 times as long and under 1 GB",
            f"{ratio:.1f} and {memory:.0f} MB",
            ratio <= 15 and memory < 1000,
        ),
    ]


def _time_limits(settings: Settings) -> tuple[str, str, bool]:
    limits = (0, 0.1, 1, 3)
    print("\nChains deployed on 4,096 servers at each time limit, and the seconds beyond it:")
    heading("Kind", "Method", *(f"{limit} s" for limit in limits))
    fewer = 0
    for kind in _CONSTRAINED:
        problem, _ = plant(_SIZES[0], kind, settings.seed)
        constructed = _by_priority(problem, lowest_peak(problem, "heuristic", 0))
        for method in ("heuristic", "auto"):
            plans = {limit: lowest_peak(problem, method, limit) for limit in limits}
            fewer += sum(_by_priority(problem, plan) < constructed for plan in plans.values())
            cells = (f"{len(plan.chains):,} ({plan.seconds - limit:+.2f})" for limit, plan in plans.items())
            row(_label(kind), method, *cells)
    return "No time limit deploys less than the construction", f"{fewer} runs do", not fewer


def _by_priority(problem: Problem, plan: Plan) -> list[int]:
    """Chains deployed, from the highest priority down: one chain outweighs any number below it."""
    deployed = Counter(chain.priority for chain in problem.chains if chain.name in plan.chains)
    return [deployed[level] for level in sorted({chain.priority for chain in problem.chains}, reverse=True)]


def _frontier(settings: Settings) -> tuple[str, str, bool]:
    problem, _ = plant(_SIZES[0], "unsplittable", settings.seed)
    began = time.perf_counter()
    points = len(frontier(problem))
    measured = f"{points} in {time.perf_counter() - began:.1f} s"
    return "20 frontier points for unsplittable chains on 4,096 servers", measured, points >= 20


def of_replanning(settings: Settings) -> None:
    """A batch of 1,000 chains on 128 idle servers, then one more chain at a time."""
    heading("max_latency", "Batch of 1,000", "One more, median", "slowest", "Rejected")
    for limit in (None, 0.05):
        problem = generate(128, seed=settings.seed, chains=1000 + _ADDED)
        chains = tuple(replace(chain, max_latency=limit) for chain in problem.chains)
        layout, seconds = Layout(), []
        for count in range(1000, len(chains) + 1):
            began = time.perf_counter()
            plan = replan(replace(problem, chains=chains[:count]), layout)
            seconds.append(time.perf_counter() - began)
            layout = plan.layout
        batch, *added = seconds
        name = f"{limit * 1e3:.0f} ms" if limit else "none"
        row(
            name,
            f"{batch:.2f} s",
            f"{median(added) * 1e3:.1f} ms",
            f"{max(added) * 1e3:.1f} ms",
            len(plan.rejected),
        )
