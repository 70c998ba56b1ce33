"""What each stage gains: the same problems with that stage switched off."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from engine_benchmark.measuring import Settings, heading, row
from engine_benchmark.workloads import workload
from stringer_engine import Chain, Objective, Problem
from stringer_engine.generator import generate, plant
from stringer_engine.planning import methods
from stringer_engine.search.task import Candidate, Task

_AUTO_SECONDS = 10.0
"""The heuristic gets no limit. It ends by its count of effort, so its results repeat."""
_MEASURES = ("Chains", "Servers", "Peak", "Latency")


def without_each(settings: Settings) -> None:
    """The heuristic without each of its stages, and without all that `auto` adds to it."""
    names = [getattr(step.stage, "__name__", "") for step in methods.HEURISTIC]
    gains: dict[str, list[tuple[str, list[float]]]] = {}
    for case, problem, objective in _cases(settings.seed):
        whole = _run(methods.HEURISTIC, problem, objective)
        for name, off in zip(names, methods.HEURISTIC, strict=True):
            if not off.is_essential:
                # It keeps its place in the list, so that the other stages keep their seeds.
                idle = replace(off, stage=lambda *_: None)
                without = _run(tuple(idle if s is off else s for s in methods.HEURISTIC), problem, objective)
                gains.setdefault(f"`{name}`", []).append((case, _gains(whole, without)))
        auto = _run(methods.METHODS["auto"], problem, objective, _AUTO_SECONDS)
        gains.setdefault("The rest of `auto`", []).append((case, _gains(auto, whole)))
    print("\nThe most that each stage gains, and on which problem:")
    heading("Stage", *_MEASURES)
    for name, results in gains.items():
        most = (max((own[measure], case) for case, own in results) for measure in range(len(_MEASURES)))
        row(name, *(f"{gain:.1%}, {case}" if gain >= 0.001 else "" for gain, case in most))


def _cases(seed: int) -> Iterator[tuple[str, Problem, Objective]]:
    yield "isp 64", workload("isp", 64, seed, load=0.55), Objective()
    yield "busy-hour 32", workload("busy-hour", 32, seed, load=1.2), Objective()
    yield "slots 8", plant(8, "slots", seed)[0], Objective(max_servers=8)
    yield "switches 1,024", generate(1024, "switches", seed), Objective(max_servers=1024)
    yield "unsplittable 64", plant(64, "unsplittable", seed)[0], Objective(max_servers=64)
    problem = generate(32, seed=seed)
    light = (replace(chain, rate=chain.rate / 10, splittable=False) for chain in problem.chains)
    big = Chain("big", (problem.vnfs[0].name,), 0.9 * problem.vnfs[0].rate_on(None), splittable=False)
    yield "big chain 32", replace(problem, chains=(*light, big)), Objective()


def _run(
    steps: tuple[methods.Step, ...], problem: Problem, objective: Objective, seconds: float = math.inf
) -> Candidate:
    task = Task.start(problem, objective, None, seconds)
    return methods.run(steps, task, task.nothing())


def _gains(found: Candidate, other: Candidate) -> list[float]:
    """A measure counts only where the one with the stage is no worse in those before it."""
    pairs = [
        (len(other.routing), len(found.routing)),
        (found.servers, other.servers),
        (found.peak, other.peak),
        (found.figures.mean_latency, other.figures.mean_latency),
    ]
    gains = [1 - less / more for less, more in pairs]
    return [gain if min(gains[:place], default=0) > -1e-6 else 0.0 for place, gain in enumerate(gains)]
