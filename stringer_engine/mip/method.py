"""What the compact model is asked: the lowest peak, the most chains, the fewest changes."""

from __future__ import annotations

from stringer_engine.heuristic.method import polish
from stringer_engine.mip.algebra import scaled
from stringer_engine.mip.compact import CompactModel
from stringer_engine.mip.runs import most_chains, run_model
from stringer_engine.model.plan import Objective, Routing
from stringer_engine.task import Candidate, Outcome, Task, best

_SLACK = 1 + 1e-6
"""Keeps a plan that is exactly at a limit inside it, whatever the solver's rounding."""


def lowest_peak(task: Task, budget: int, start: Candidate | None, ceiling: float) -> Outcome:
    """Never worse than `start`. Plans with a peak above `ceiling` are not looked for."""
    usable = start if start and start.meets(ceiling) else None
    highest = (usable.peak if usable else ceiling) * _SLACK
    lowest = max(task.bound.at(budget) / _SLACK, highest * 1e-6)

    def build() -> CompactModel:
        model = CompactModel(task, budget, (lowest, highest))
        model.aim_at([(model.headroom, -1)])
        return model

    run = run_model(task, build, usable.routing if usable else None, f"MIP on {budget} servers")
    found = best([start, *run.candidates(task, budget)], Objective(max_servers=budget))
    if found and found is not start:
        found = polish(task, found)
    if run.bound >= 0:
        # With a start in hand, "no solution" can only be the solver's rounding, and proves nothing.
        return Outcome(found, 0.0 if usable else highest)
    return Outcome(found, min(-1 / run.bound, highest))


def choose_chains(task: Task, budget: int, start: Routing) -> Routing:
    return most_chains(task, lambda: CompactModel(task, budget, optional=True), start, budget)


def fewest_changes(
    task: Task, budget: int, start: Candidate, peak: float, *, starts_only: bool
) -> list[Candidate | None]:
    """Plans within `peak` that start and stop few instances; or that start few, and then use few servers."""

    def build() -> CompactModel:
        model = CompactModel(task, budget, (peak, peak))
        if starts_only:
            model.aim_at(scaled(model.starts(), budget + 1) + model.servers)
        else:
            # What stops is what ran, less the instances that did not have to start.
            model.aim_at(scaled(model.starts(), 2) + scaled(model.instances(), -1))
        return model

    run = run_model(task, build, start.routing, "keeping instances")
    return [found and polish(task, found) for found in run.candidates(task, budget)[-1:]]
