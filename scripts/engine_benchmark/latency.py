"""The methods' mean latency against a slow search's, on as many servers and at the same peak."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from engine_benchmark.known_plans import read_folder
from engine_benchmark.measuring import Settings, heading, lowest_peak, row, targets
from engine_benchmark.slow_search import lowest_latency
from stringer_engine import Chain, Plan, Problem, evaluate
from stringer_engine.generator import KINDS, generate, plant

_METHODS = ("auto", "heuristic")
_LARGEST = 32
_CASES = [
    ("servers", 16, ""),
    ("servers", 16, "hot root"),
    ("mixed", 16, "big chain"),
    ("switches", 8, ""),
    ("hops", 16, ""),
    ("servers", 32, "fewer servers"),
    ("mixed", 32, ""),
    ("mixed", 32, "hot root"),
    ("switches", 32, "fewer servers"),
    ("skewed", 16, ""),
    ("unsplittable", 16, ""),
    ("tiers", 16, ""),
    ("slots", 8, ""),
    ("endpoints+links", 16, ""),
    ("mix", 32, ""),
]

Case = tuple[str, Problem, int, list[Plan]]
"""A name, a problem, its server budget, and any plan that is known for it."""


def against_slow_search(settings: Settings) -> None:
    """The search starts from each method's plan among others, so no gap is below zero.

    Where `auto` leaves part of its budget idle, the last column shows what the whole of it would give.
    """
    heading("Problem", "Method", "Servers", "Peak", "ms", "Slow search, ms", "Above it", "Whole budget, ms")
    seconds = settings.search_seconds or (2 if settings.quick else 12)
    gaps: dict[str, list[float]] = {method: [] for method in _METHODS}
    for name, problem, budget, known in _cases(settings):
        plans = {method: lowest_peak(problem, method, settings.auto_seconds, budget) for method in _METHODS}
        starts = [plan.layout for plan in (*plans.values(), *known)]
        searched: list[tuple[Plan, Plan]] = []
        for method, plan in plans.items():
            best = next((found for other, found in searched if _same_limits(plan, other)), None)
            best = best or lowest_latency(problem, plan, starts, seconds, settings.seed)
            searched.append((plan, best))
            starts.append(best.layout)
            gaps[method].append(max(plan.latency / best.latency - 1, 0) if plan.chains else 0)
            whole = ""
            if method == "auto" and plan.servers_used < budget:
                roomier = lowest_latency(
                    problem, replace(plan, servers_used=budget), starts, seconds / 2, settings.seed
                )
                whole = f"{roomier.latency * 1e3:.2f} on {budget}"
            row(
                name if method == _METHODS[0] else "",
                method + (f", {len(plan.rejected)} rejected" if plan.rejected else ""),
                plan.servers_used,
                f"{plan.max_utilization:.1%}",
                f"{plan.latency * 1e3:.2f}",
                f"{best.latency * 1e3:.2f}",
                f"{gaps[method][-1]:.1%}",
                whole,
            )
    targets(
        (
            f"`{method}` is within 2% of the slow search",
            f"{sum(gap <= 0.02 for gap in own)} of {len(own)}; {max(own):.1%} at worst",
            max(own) <= 0.02,
        )
        for method, own in gaps.items()
        if own
    )


def _same_limits(one: Plan, other: Plan) -> bool:
    return (
        one.servers_used == other.servers_used
        and one.chains.keys() == other.chains.keys()
        and math.isclose(one.max_utilization, other.max_utilization, rel_tol=1e-6)
    )


def _cases(settings: Settings) -> Iterator[Case]:
    if settings.known:
        for name, problem, known in read_folder(settings.known):
            if len(problem.servers) <= _LARGEST:
                yield name, problem, known.servers_used, [known]
        return
    cases = _CASES[: 5 if settings.quick else None]
    if settings.kinds or settings.sizes:
        kinds = [(kind, "") for kind in settings.kinds] or dict.fromkeys((k, twist) for k, _, twist in cases)
        cases = [(kind, size, twist) for (kind, twist), size in product(kinds, settings.sizes or (8, 16, 32))]
    for kind, size, twist in cases:
        name = ", ".join(filter(None, (f"{kind} {size}", twist)))
        if kind in KINDS:
            problem = _twisted(generate(size, kind, settings.seed), twist)
            yield name, problem, size * 13 // 16 if twist == "fewer servers" else size, []
        else:
            problem, layout = plant(size, kind, settings.seed)
            yield name, problem, len(layout.placement), [evaluate(problem, layout)]


def _twisted(problem: Problem, twist: str) -> Problem:
    """One node at 90% whatever the plan, which leaves the load of all the others to the latency alone."""
    if twist == "hot root":
        root, *others = problem.switches
        rate = 2 * sum(chain.rate for chain in problem.chains) / 0.9
        return replace(problem, switches=(replace(root, rate=rate), *others))
    if twist == "big chain":
        vnf = problem.vnfs[0]
        rate = 0.9 * max(vnf.rate_on(server.type) for server in problem.servers)
        return replace(problem, chains=(*problem.chains, Chain("big", (vnf.name,), rate, splittable=False)))
    return problem
