"""How close the methods come to the optimum, and how soon the MIP proves it."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from statistics import mean

from engine_benchmark.measuring import Settings, heading, is_proven, lowest_peak, percent, row, targets
from stringer_engine import Plan, Problem
from stringer_engine.generator import KINDS, generate
from stringer_engine.inputs.problems import read_problem

_PAPERS_LIMIT = 300.0
_MIP_SECONDS = 5.0


@dataclass(frozen=True)
class _Result:
    name: str
    problem: Problem
    best: float
    """The best peak known, else a lower bound."""
    plans: dict[str, Plan]

    @property
    def servers(self) -> int:
        return len(self.problem.servers)

    def gap(self, method: str) -> float:
        return self.plans[method].max_utilization / self.best - 1

    def proof(self, method: str) -> str:
        plan = self.plans.get(method)
        return "" if plan is None else f"{plan.seconds:.2f} s" if is_proven(plan) else "no proof"

    @property
    def path_allowance_used(self) -> float:
        paths = sum(len(chain.paths) for chain in self.plans["heuristic"].chains.values())
        return paths / (len(self.problem.chains) + 2 * self.servers)


def _solve(problem: Problem, budget: int, settings: Settings) -> dict[str, Plan]:
    plans = {"heuristic": lowest_peak(problem, "heuristic", budget=budget)}
    if len(problem.servers) <= 128:
        plans["auto"] = lowest_peak(problem, "auto", settings.auto_seconds, budget)
    if len(problem.servers) <= 32:
        plans["mip"] = lowest_peak(problem, "mip", _MIP_SECONDS, budget)
    return plans


def against_reference(settings: Settings) -> None:
    """Problems that the user brings, each with the best peak known for a server budget."""
    assert settings.reference
    heading(
        "Problem", "Budget", "heuristic gap", "heuristic time", "auto gap", "mip proof", "paper-mip proof"
    )
    results = []
    for line in csv.DictReader(settings.reference.read_text().splitlines()):
        problem, budget = (
            read_problem(settings.reference.with_name(f"{line['problem']}.json")),
            int(line["max_servers"]),
        )
        plans = _solve(problem, budget, settings)
        if len(problem.servers) <= 16:
            plans["paper-mip"] = _papers_own_proof(problem, budget, settings.paper_seconds)
        result = _Result(line["problem"], problem, float(line["best_known"] or line["lower_bound"]), plans)
        results.append(result)
        row(
            result.name,
            budget,
            percent(result.gap("heuristic")),
            f"{plans['heuristic'].seconds:.2f} s",
            percent(result.gap("auto")) if "auto" in plans else "",
            result.proof("mip"),
            result.proof("paper-mip"),
        )
    targets([*_proof_targets(results, settings.paper_seconds), *_gap_targets(results)])


def _papers_own_proof(problem: Problem, budget: int, seconds: float) -> Plan:
    """Every plan carries our bound. A proof that needs it, after the solver timed out, is not the paper's."""
    plan = lowest_peak(problem, "paper-mip", seconds, budget)
    return plan if plan.seconds < 0.9 * seconds else replace(plan, status="feasible")


def _proof_targets(results: Sequence[_Result], paper_seconds: float) -> Iterator[tuple[str, str, bool]]:
    if small := [result.plans["mip"] for result in results if result.servers <= 16]:
        proven, slowest = sum(map(is_proven, small)), max(plan.seconds for plan in small)
        measured = f"{proven} of {len(small)}, the slowest in {slowest:.2f} s"
        yield (
            "`mip` proves every row up to 16 servers in 1 s",
            measured,
            proven == len(small) and slowest <= 1,
        )
    if medium := [result.plans["mip"] for result in results if result.servers == 32]:
        proven = sum(map(is_proven, medium))
        yield (
            "`mip` proves 5 in 6 at 32 servers in 5 s",
            f"{proven} of {len(medium)}",
            6 * proven >= 5 * len(medium),
        )
    if rivals := [result.plans for result in results if result.servers == 16]:

        def least_speed_up(time_out: float) -> float:
            return min(
                (plans["paper-mip"].seconds if is_proven(plans["paper-mip"]) else time_out)
                / plans["mip"].seconds
                * is_proven(plans["mip"])
                for plans in rivals
            )

        yield (
            "`mip` is 100 times faster than `paper-mip` at 16 servers",
            f"at least {least_speed_up(paper_seconds):,.0f} times; {least_speed_up(_PAPERS_LIMIT):,.0f} "
            f"with a time-out counted as {_PAPERS_LIMIT:.0f} s",
            least_speed_up(_PAPERS_LIMIT) >= 100,
        )


def _gap_targets(results: Sequence[_Result]) -> Iterator[tuple[str, str, bool]]:
    worst = max((result.gap("auto") for result in results if "auto" in result.plans), default=0.0)
    yield "`auto` is within 1% up to 128 servers", f"{percent(worst)} at worst", worst <= 0.01
    gaps = [result.gap("heuristic") for result in results]
    measured = f"{percent(mean(gaps))} and {percent(max(gaps))}"
    yield (
        "`heuristic` is within 2% on average and 8% at worst",
        measured,
        mean(gaps) <= 0.02 and max(gaps) <= 0.08,
    )
    rejected = sum(len(result.plans["heuristic"].rejected) for result in results)
    yield "`heuristic` deploys every chain", f"{rejected} rejected", not rejected
    used = max(result.path_allowance_used for result in results)
    yield "At most chains + 2 x servers paths", f"{used:.0%} of that at most", used <= 1


def on_generated_problems(settings: Settings) -> None:
    """No optimum is known for these, so every gap is to the highest bound that any method proved."""
    heading(
        "Kind", "Servers", "heuristic gap, mean", "worst", "auto gap, mean", "worst", "mip proofs", "slowest"
    )
    for kind, servers in product(KINDS, [8, 16, 32, 64, 128, 512, 4096]):
        results = []
        for seed in settings.seeds(10):
            plans = _solve(problem := generate(servers, kind, seed), servers, settings)
            bound = max(plan.lower_bound for plan in plans.values() if not plan.rejected)
            results.append(_Result(kind, problem, bound, plans))
        cells = []
        for method in ("heuristic", "auto"):
            gaps = [
                math.inf if r.plans[method].rejected else r.gap(method) for r in results if method in r.plans
            ]
            cells += [percent(mean(gaps)), percent(max(gaps))] if gaps else ["", ""]
        proofs = [r.plans["mip"].seconds for r in results if "mip" in r.plans and is_proven(r.plans["mip"])]
        cells += (
            [f"{len(proofs)} of {len(results)}", f"{max(proofs, default=0):.2f} s"]
            if servers <= 32
            else ["", ""]
        )
        row(kind, f"{servers:,}", *cells)
