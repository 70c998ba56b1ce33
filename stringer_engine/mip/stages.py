"""The stages that ask the compact model: for the most chains, lowest peak, fewest changes and least delay."""

from __future__ import annotations

from stringer_engine.mip.algebra import scaled
from stringer_engine.mip.compact import CompactModel
from stringer_engine.mip.runs import most_chains, run_model
from stringer_engine.search import parameters
from stringer_engine.search.budgets import pursue
from stringer_engine.search.mending import repaired
from stringer_engine.search.task import Candidate, Task

_SLACK = 1 + 1e-6
"""Keeps a plan that is exactly at a limit inside it, whatever the solver's rounding."""


def mip_chains(task: Task, found: Candidate) -> Candidate | None:
    return most_chains(task, found, lambda: CompactModel(task, task.budget, optional=True))


def mip_peak(task: Task, found: Candidate) -> Candidate | None:
    return pursue(task, found, _lowest_peak)


def _lowest_peak(task: Task, start: Candidate, ceiling: float) -> Candidate:
    """Plans with a peak above `ceiling` are not looked for."""
    has_start = bool(start.routing) and start.meets(ceiling)
    highest = (start.peak if has_start else ceiling) * _SLACK
    lowest = max(task.bound.at(task.budget) / _SLACK, highest * 1e-6)

    def build() -> CompactModel:
        model = CompactModel(task, task.budget, (lowest, highest))
        model.aim_at([(model.headroom, -1)])
        return model

    run = run_model(task, build, start.routing if has_start else None, f"MIP on {task.budget} servers")
    if run.bound >= 0:
        # With a start in hand, "no solution" can only be the solver's rounding, and proves nothing.
        task.proofs.raise_floor(task.budget, 0.0 if has_start else highest)
    elif -1 / run.bound > lowest * (1 + 1e-4):
        # A bound at the end of the range says only that the solver was not allowed to go lower.
        task.proofs.raise_floor(task.budget, min(-1 / run.bound, highest))
    return task.best(start, *run.candidates(task))


def mip_changes(task: Task, found: Candidate) -> Candidate | None:
    """An equally good plan that starts and stops fewer instances."""
    if not found.changes or not found.peak:
        return None
    task, target = task.improving(found), task.objective.target
    if starts_only := bool(task.problem.fewest_changes and target and found.meets(target)):
        budget, peak = task.budget, target or 1.0
    else:
        budget = found.servers if task.objective.max_servers is None else task.budget
        peak = found.peak * (1 + 1e-8)

    def build() -> CompactModel:
        model = CompactModel(task, budget, (peak, peak))
        if starts_only:
            model.aim_at(scaled(model.starts(), budget + 1) + model.servers)
        else:
            # What stops is what ran, less the instances that did not have to start.
            model.aim_at(scaled(model.starts(), 2) + scaled(model.instances(), -1))
        return model

    run = run_model(task, build, found.routing, "keeping instances")
    return repaired(task.on(budget), run.routings[-1]) if run.routings else None


def mip_delay(task: Task, found: Candidate) -> Candidate | None:
    """At the same peak, the least delay in switches, taken as linear near their present load.

    Which VNFs should share a server is beyond both the local search and the linear program.
    """
    if found.changes or not found.peak:
        return None
    task = task.improving(found)

    def build() -> CompactModel:
        model = CompactModel(task, found.servers, (found.peak, found.peak))
        slopes = task.tree.members / (1 - found.figures.utilization.clip(max=parameters.FULL)) ** 2
        loads = zip(model.switch_loads, slopes, strict=False)
        model.aim_at([term for load, slope in loads for term in scaled(load, slope)])
        return model

    run = run_model(task, build, found.routing, "shortening paths")
    return task.candidate(run.routings[-1]) if run.routings else None
