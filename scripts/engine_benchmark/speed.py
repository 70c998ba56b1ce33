"""How the heuristic scales, and how fast a live network is re-planned."""

from __future__ import annotations

import multiprocessing
import resource
import time
from dataclasses import replace
from statistics import median

from engine_benchmark.measuring import Settings, heading, lowest_peak, row, targets
from stringer_engine import Layout, replan
from stringer_engine.generator import KINDS, generate

_ADDED = 50


def _time_and_memory(servers: int, kind: str, seed: int, runs: int) -> tuple[float, float]:
    problem = generate(servers, kind, seed)
    seconds = median(lowest_peak(problem, "heuristic").seconds for _ in range(runs))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _in_new_process(servers: int, kind: str, seed: int, runs: int) -> tuple[float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_time_and_memory, (servers, kind, seed, runs))


def at_scale(settings: Settings) -> None:
    """Planning and evaluating, without reading the file. Memory is that of the whole process."""
    heading("Kind", "4,096 servers", "40,960 servers", "Ratio", "Peak memory")
    results = []
    for kind in KINDS:
        (small, _), (large, memory) = (
            _in_new_process(servers, kind, settings.seed, 1 if settings.quick else 5)
            for servers in (4096, 40_960)
        )
        results.append((small, large / small, memory))
        row(kind, f"{small:.2f} s", f"{large:.2f} s", f"{large / small:.1f}", f"{memory:.0f} MB")
    seconds, ratio, memory = map(max, zip(*results, strict=True))
    targets(
        [
            ("4,096 servers and 2,560 chains in 0.5 s", f"{seconds:.2f} s", seconds <= 0.5),
            ("Ten times the size in 15 times as long", f"{ratio:.1f}", ratio <= 15),
            ("Under 1 GB", f"{memory:.0f} MB", memory < 1000),
        ]
    )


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
