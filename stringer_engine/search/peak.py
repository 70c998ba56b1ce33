"""The stages that lower the peak on a given number of servers."""

from __future__ import annotations

import numpy as np

from stringer_engine.search import parameters
from stringer_engine.search.budgets import budget_of
from stringer_engine.search.draft import Draft
from stringer_engine.search.estimates import likely_peak
from stringer_engine.search.mending import effort_for, force, mend, repaired
from stringer_engine.search.placement import place_instances
from stringer_engine.search.relaxation.search import relaxed_routing
from stringer_engine.search.task import Candidate, Task


def relax(task: Task, found: Candidate) -> Candidate | None:
    """A stage: shares out tight switches and links, which local search finds hard."""
    task = task.improving(found).on(budget_of(task, found))
    if found.meets(_low_enough(task)) or not _suits_relaxation(task, found):
        return None
    routing = relaxed_routing(task, place_instances(task))
    return repaired(task, routing) if routing and not found.meets(task.figures(routing).peak) else None


def _suits_relaxation(task: Task, found: Candidate) -> bool:
    """It splits every chain, and knows nothing of latency."""
    unsplittable = sum(chain.rate for chain in task.chains if not chain.splittable)
    if 2 * unsplittable > sum(chain.rate for chain in task.chains):
        return False
    if found.figures.link_utilization.max() > parameters.FULL:
        return True
    busiest = found.figures.utilization[1 : task.tree.switch_count].max(initial=0)
    is_tight = busiest > parameters.FULL * task.bound.at(task.budget)
    is_quick = task.budget <= parameters.LARGE and not unsplittable
    return (is_tight or is_quick) and not any(chain.max_latency for chain in task.chains)


def _low_enough(task: Task) -> float:
    is_hurried = task.budget > parameters.LARGE and task.effort <= 1
    return max(task.proofs.floor(task.budget), 1e-12) * (parameters.CLOSE_ENOUGH if is_hurried else 1)


def lower_peak(task: Task, found: Candidate) -> Candidate | None:
    """A stage: bisects on the goal. What is learnt in failing at one goal soon reaches a higher one."""
    task = task.improving(found).on(budget_of(task, found))
    if found.meets(enough := _low_enough(task)):
        return None
    draft, floor = Draft.of(task, task.budget, found.routing), max(task.bound.at(task.budget), 1e-12)
    flows, peak, patience, effort = draft.flows(), found.peak, max(task.effort, 1) ** 0.5, effort_for(task)
    draw, is_large = np.random.default_rng(task.seed), task.budget > parameters.LARGE
    likely = likely_peak(draft, np.arange(len(task.chains)), task.bound)
    low = min(likely, max(peak * (1 - 2 * parameters.FIRST_STRIDE), floor))
    # A goal far below the lowest peak only does harm. That is hard to guess under latency limits, and on a
    # large tree the first search has already tried the bound.
    if low == floor and not (is_large and task.effort > 1):
        highest, stride = floor * parameters.FIRST_GOAL, 1.0
    else:
        highest, stride = low * parameters.ROOM_TO_MEND, parameters.FIRST_STRIDE
    draft.aim(floor)

    def watch() -> None:
        nonlocal flows, peak
        if draft.peak < peak * (1 - 1e-7) and draft.is_valid:
            flows, peak = draft.flows(), draft.peak

    while peak > enough * (1 + 1e-7) and task.seconds_left > 0 and draft.terms["effort"] < effort:
        if low > max(floor, peak / (parameters.NARROWEST_LARGE if is_large else parameters.NARROWEST)):
            low, patience = floor, patience + parameters.MORE_PATIENCE
            draft.aim(floor)
            if not is_large:
                # On a small tree the search is soon stuck with the wrong VNFs, so some racks start afresh.
                emptied = (draw.random(task.tree.switch_count) < draw.uniform(0.2, 1))[task.tree.rack]
                kept = flows.avoiding(np.flatnonzero(emptied) + task.tree.switch_count)
                force(draft, draw.permutation(len(task.chains)), kept)
            elif patience > (1 + parameters.MORE_PATIENCE) * task.effort:
                break
        goal = min(max(low + parameters.GOAL_STEP * (peak - low), peak * (1 - stride)), highest)
        goal, highest = goal if peak > floor * parameters.NARROWEST_LARGE else floor, 1.0
        draft.move_goal(goal, margin=(1 - floor / goal) / 2)
        if mend(draft, effort - draft.terms["effort"], patience, watch):
            stride *= parameters.STRIDE_GROWTH
        else:
            low = goal * (1 + 1e-9)
        watch()
        if is_large and draft.terms["violations"] > task.budget * parameters.LOST:
            draft.load(flows)
        draft.terms["effort"] += effort / 1000  # For this loop itself.
    return draft.candidate(flows) if peak < found.peak else None
