"""The paper's Table 1, with our methods beside its own."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import product
from statistics import mean

from engine_benchmark.measuring import Settings, heading, is_proven, lowest_peak, percent, row
from stringer_engine import Plan, Problem
from stringer_engine.generator import KINDS, generate

_METHODS = ("random", "round-robin", "paper-mip", "heuristic", "mip", "auto")
_LARGEST_MIP = 32

Plans = dict[str, Plan]


def table_one(settings: Settings) -> None:
    """As in the paper, the others get as many servers as round-robin used, if it deployed every chain."""
    results: dict[str, list[Plans]] = defaultdict(list)
    by_kind: dict[str, list[Plans]] = defaultdict(list)
    for servers, seed in product([2**power for power in range(3, 13)], settings.seeds(10)):
        kind = KINDS[seed % len(KINDS)]
        plans = _solve(generate(servers, kind, seed), settings)
        results[f"{servers:,}"].append(plans)
        by_kind[f"all sizes, `{kind}`"].append({m: plan for m, plan in plans.items() if "mip" not in m})
    _table("Mean seconds", results, _METHODS, lambda own, m: f"{mean(p[m].seconds for p in own):.2f}")
    _table("Chains deployed", results, _METHODS, _deployed)
    _table(
        "Proven optimal",
        results,
        _METHODS[2:],
        lambda own, m: f"{sum(is_proven(p[m]) for p in own)} of {len(own)}",
    )
    _table("Peak above the best bound, mean (worst)", results | by_kind, _METHODS[1:], _peak_gap)
    _table("Mean latency above that of auto", results, _METHODS[1:-1], _latency_gap)


def _solve(problem: Problem, settings: Settings) -> Plans:
    plans = {method: lowest_peak(problem, method) for method in ("random", "round-robin")}
    budget = None if plans["round-robin"].rejected else plans["round-robin"].servers_used
    plans["heuristic"] = lowest_peak(problem, "heuristic", budget=budget)
    plans["auto"] = lowest_peak(problem, "auto", settings.auto_seconds, budget)
    if len(problem.servers) <= _LARGEST_MIP:
        plans |= {m: lowest_peak(problem, m, settings.paper_seconds, budget) for m in ("paper-mip", "mip")}
    return plans


def _table(
    title: str,
    results: dict[str, list[Plans]],
    methods: Sequence[str],
    cell: Callable[[list[Plans], str], str],
) -> None:
    print(f"\n{title}:")
    heading("Servers", *methods)
    for servers, own in results.items():
        row(servers, *(cell(own, method) if method in own[0] else "" for method in methods))


def _deployed(results: list[Plans], method: str) -> str:
    plans = [plans[method] for plans in results]
    return percent(mean(len(plan.chains) / (len(plan.chains) + len(plan.rejected)) for plan in plans), 1)


def _complete(results: list[Plans], method: str) -> list[Plans]:
    """Only plans for the same chains can be compared."""
    return [plans for plans in results if not (plans[method].rejected or plans["auto"].rejected)]


def _peak_gap(results: list[Plans], method: str) -> str:
    gaps = [
        plans[method].max_utilization / max(plans[m].lower_bound for m in ("mip", "auto") if m in plans) - 1
        for plans in _complete(results, method)
    ]
    return f"{percent(mean(gaps), 1)} ({percent(max(gaps), 1)})" if gaps else ""


def _latency_gap(results: list[Plans], method: str) -> str:
    gaps = [plans[method].latency / plans["auto"].latency - 1 for plans in _complete(results, method)]
    return percent(mean(gaps), 1) if gaps else ""
