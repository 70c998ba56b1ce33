"""How much a short time limit costs, on operators' workloads under the default objective."""

from __future__ import annotations

from collections.abc import Iterator

from engine_benchmark.measuring import Settings, heading, row, targets
from engine_benchmark.workloads import OPERATORS, workload
from stringer_engine import Objective, Plan, Problem, read_problem, solve

_METHODS = ("auto", "heuristic")


def with_little_time(settings: Settings) -> None:
    limits = (1, 3, 10 if settings.quick else 30)
    print("\nChains rejected, servers and peak:")
    heading("Workload", "Chains", *(f"{method}, {limit} s" for method in _METHODS for limit in limits))
    short, behind = [], []
    for name, problem in _problems(settings):
        auto, heuristic = ([solve(problem, method=m, time_limit=limit) for limit in limits] for m in _METHODS)
        cells = (f"{len(p.rejected)}, {p.servers_used:,}, {p.max_utilization:.1%}" for p in auto + heuristic)
        row(name, f"{len(problem.chains):,}", *cells)
        short.append(shortfall(auto[1], auto[2]))
        behind += [max(shortfall(*pair)) for pair in zip(auto, heuristic, strict=True)]
    rejected, worse = map(max, zip(*short, strict=True))
    targets(
        [
            (f"3 s rejects at most 1% more chains than {limits[2]} s", f"{rejected:.2%}", rejected <= 0.01),
            ("It ends within 10% in servers or peak", f"{worse:.2%}", worse <= 0.1),
            ("`auto` is within 1% of `heuristic`, or better", f"{max(behind):.2%}", max(behind) <= 0.01),
        ]
    )


def _problems(settings: Settings) -> Iterator[tuple[str, Problem]]:
    if settings.known:
        yield from ((file.stem, read_problem(file)) for file in sorted(settings.known.glob("*.json")))
        return
    for kind in OPERATORS:
        for servers in settings.sizes or (256, 1024):
            yield f"{kind} {servers:,}", workload(kind, servers, settings.seed)


def shortfall(plan: Plan, other: Plan) -> tuple[float, float]:
    """The part of all chains that it rejects beyond the other, and how far it is above in the objective.

    That is the servers if both meet the target, and else the peak.
    """
    rejected = (len(plan.rejected) - len(other.rejected)) / (len(plan.chains) + len(plan.rejected))
    if max(plan.max_utilization, other.max_utilization) <= (Objective().target or 1) * (1 + 1e-6):
        return rejected, plan.servers_used / other.servers_used - 1
    return rejected, plan.max_utilization / other.max_utilization - 1
