"""What the compact model is asked: the lowest peak, the most chains, the fewest changes, the least delay."""

from __future__ import annotations

from stringer_engine.heuristic.mending import repaired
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
    if run.bound >= 0:
        # With a start in hand, "no solution" can only be the solver's rounding, and proves nothing.
        return Outcome(found, 0.0 if usable else highest)
    # A bound at the end of the range says only that the solver was not allowed to go lower.
    return Outcome(found, min(-1 / run.bound, highest) if -1 / run.bound > lowest * (1 + 1e-4) else 0.0)


def choose_chains(task: Task, budget: int, start: Routing) -> tuple[Routing, bool]:
    return most_chains(task, lambda: CompactModel(task, budget, optional=True), start, budget)


def fewest_changes(
    task: Task, budget: int, start: Candidate, peak: float, *, starts_only: bool
) -> Candidate | None:
    """A plan within `peak` that starts and stops few instances; or starts few, and then uses few servers."""

    def build() -> CompactModel:
        model = CompactModel(task, budget, (peak, peak))
        if starts_only:
            model.aim_at(scaled(model.starts(), budget + 1) + model.servers)
        else:
            # What stops is what ran, less the instances that did not have to start.
            model.aim_at(scaled(model.starts(), 2) + scaled(model.instances(), -1))
        return model

    run = run_model(task, build, start.routing, "keeping instances")
    return repaired(task, run.routings[-1], budget) if run.routings else None


def least_switch_delay(task: Task, budget: int, start: Candidate) -> Candidate | None:
    """A plan at the same peak with the least delay in switches, taken as linear near their present load."""

    def build() -> CompactModel:
        model, loads = CompactModel(task, budget, (start.peak, start.peak)), start.figures.utilization
        slopes = task.tree.members / (1 - loads.clip(max=0.95)) ** 2
        model.aim_at(
            [t for load, slope in zip(model.switch_loads, slopes, strict=False) for t in scaled(load, slope)]
        )
        return model

    run = run_model(task, build, start.routing, "shortening paths")
    return task.candidate(run.routings[-1]) if run.routings else None
