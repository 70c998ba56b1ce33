"""How the methods compare with a known plan, on skewed and constrained problems."""

from __future__ import annotations

import random
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

from engine_benchmark.known_plans import read_folder
from engine_benchmark.measuring import Settings, heading, lowest_peak, row, targets
from stringer_engine import Plan, Problem, evaluate
from stringer_engine.generator import PLANTED_KINDS, plant
from stringer_engine.search.task import DEFAULT_TIME_LIMIT

_ALLOWED = {"auto": 0.02, "heuristic": 0.10}
"""How far above the known peak each method may be."""


@dataclass(frozen=True)
class _Outcome:
    rejected: int
    """Of the chains that the known plan deploys."""
    excess: float | None
    """The peak above the known one. None unless both plans deploy every chain."""
    plan: Plan

    def __str__(self) -> str:
        if self.rejected:
            return f"{self.rejected:,} rejected"
        return "deployed" if self.excess is None else f"{round(self.excess, 3) + 0.0:+.1%}"


Outcomes = dict[str, _Outcome]


def against_known_plans(settings: Settings) -> None:
    """Each method gets as many servers as the known plan uses."""
    results = _from_folder(settings.known, settings) if settings.known else _generated(settings)
    targets(_target(method, [outcomes[method] for outcomes in results]) for method in _ALLOWED)


def _generated(settings: Settings) -> list[Outcomes]:
    sizes = settings.sizes or ((16, 256) if settings.quick else (16, 256, 4096))
    singles = settings.kinds or (("skewed", "links", "mix") if settings.quick else PLANTED_KINDS)
    pairs = [f"{a}+{b}" for a, b in combinations(PLANTED_KINDS, 2) if "free" not in (a, b)]
    random.Random(settings.seed).shuffle(pairs)
    usual = 0 if settings.kinds else 2 if settings.quick else 8
    cases = [(kind, sizes) for kind in singles]
    for n, pair in enumerate(pairs[: usual if settings.pairs is None else settings.pairs]):
        # Unless sizes are asked for, pairs take one each in turn, which keeps the run short.
        cases.append((pair, settings.sizes or (sizes[n % len(sizes)],)))

    print("\nPeak above the planted one, or planted chains rejected, as `auto` / `heuristic`:")
    heading("Kind", *(f"{size:,} servers" for size in sizes))
    results = []
    for kind, own_sizes in cases:
        cells = dict.fromkeys(sizes, "")
        for size in own_sizes:
            problem, layout = plant(size, kind, settings.seed)
            results.append(_solve(problem, evaluate(problem, layout), settings))
            cells[size] = " / ".join(map(str, results[-1].values()))
        row(kind, *cells.values())
    return results


def _from_folder(folder: Path, settings: Settings) -> list[Outcomes]:
    print("\nPeak above the known one, or known chains rejected, and latency, as `auto` / `heuristic`:")
    heading("Problem", "Servers", "Known peak", "Peak", "Known ms", "ms", "Seconds")
    results = []
    for name, problem, known in read_folder(folder):
        results.append(outcomes := _solve(problem, known, settings))
        row(
            name,
            f"{known.servers_used:,}",
            f"{known.max_utilization:.1%}",
            " / ".join(map(str, outcomes.values())),
            f"{known.latency * 1e3:.2f}",
            " / ".join(f"{each.plan.latency * 1e3:.2f}" for each in outcomes.values()),
            " / ".join(f"{each.plan.seconds:.1f}" for each in outcomes.values()),
        )
    return results


def _solve(problem: Problem, known: Plan, settings: Settings) -> Outcomes:
    outcomes = {}
    for method in _ALLOWED:
        limit = settings.auto_seconds if method == "auto" or settings.quick else DEFAULT_TIME_LIMIT
        plan = lowest_peak(problem, method, limit, known.servers_used)
        if (broken := evaluate(problem, plan.layout).violations) or plan.servers_used > known.servers_used:
            raise RuntimeError(f"{method} gave an invalid plan: {broken or 'too many servers'}")
        excess = None if plan.rejected or known.rejected else plan.max_utilization / known.max_utilization - 1
        outcomes[method] = _Outcome(sum(name in known.chains for name in plan.rejected), excess, plan)
    return outcomes


def _target(method: str, outcomes: Sequence[_Outcome]) -> tuple[str, str, bool]:
    met = sum(not each.rejected and (each.excess or 0) <= _ALLOWED[method] for each in outcomes)
    rejected = sum(each.rejected for each in outcomes)
    worst = max((each.excess for each in outcomes if each.excess is not None), default=0)
    return (
        f"`{method}` rejects no known chain and is within {_ALLOWED[method]:.0%} of the known peak",
        f"{met} of {len(outcomes)}; {rejected:,} rejected, {worst:+.1%} at worst",
        met == len(outcomes),
    )
