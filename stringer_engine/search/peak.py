"""The stages that lower the peak on a given number of servers."""

from __future__ import annotations

import math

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
    search, effort = _Bisection(task, found), effort_for(task)
    while search.peak > enough * (1 + 1e-7) and task.seconds_left > 0 and search.spent < effort:
        if search.is_narrow and not search.start_again():
            break
        search.try_next_goal(effort - search.spent)
        search.draft.terms["effort"] += effort * parameters.EFFORT_EACH_GOAL
    return search.draft.candidate(search.flows) if search.peak < found.peak else None


class _Bisection:
    """Between a goal that has `failed` and the `peak` of the best valid `flows` so far."""

    def __init__(self, task: Task, start: Candidate) -> None:
        self.draft = Draft.of(task, task.budget, start.routing)
        self.flows, self.peak = self.draft.flows(), start.peak
        self.floor = max(task.bound.at(task.budget), 1e-12)
        self.is_large, self.draw = task.budget > parameters.LARGE, np.random.default_rng(task.seed)
        self.patience = math.sqrt(max(task.effort, 1))
        likely = likely_peak(self.draft, np.arange(len(task.chains)), task.bound)
        self.failed = min(likely, max(self.peak * (1 - 2 * parameters.FIRST_STRIDE), self.floor))
        # A goal far below the lowest peak only does harm. That is hard to guess under latency limits, and on
        # a large tree the first search has already tried the bound. Those go down in strides.
        is_bold = self.failed == self.floor and not (self.is_large and task.effort > 1)
        self.highest_goal = self.failed * (parameters.FIRST_GOAL if is_bold else parameters.ROOM_TO_MEND)
        self.stride = 1.0 if is_bold else parameters.FIRST_STRIDE
        self.draft.aim(self.floor)

    @property
    def spent(self) -> float:
        return float(self.draft.terms["effort"])

    @property
    def is_narrow(self) -> bool:
        ratio = parameters.NARROWEST_LARGE if self.is_large else parameters.NARROWEST
        return self.failed > max(self.floor, self.peak / ratio)

    def start_again(self) -> bool:
        """From the bound, with more patience. False if a large tree has had its turns."""
        draft, tree = self.draft, self.draft.tree
        self.failed, self.patience = self.floor, self.patience + parameters.MORE_PATIENCE
        draft.aim(self.floor)
        if self.is_large:
            return self.patience <= (1 + parameters.MORE_PATIENCE) * draft.task.effort
        # On a small tree the search is soon stuck with the wrong VNFs, so some racks start afresh.
        emptied = self.draw.random(tree.switch_count) < self.draw.uniform(parameters.FEWEST_EMPTIED, 1)
        kept = self.flows.avoiding(np.flatnonzero(emptied[tree.rack]) + tree.switch_count)
        force(draft, self.draw.permutation(len(draft.chains)), kept)
        return True

    def try_next_goal(self, effort: float) -> None:
        between = self.failed + parameters.GOAL_STEP * (self.peak - self.failed)
        goal = min(max(between, self.peak * (1 - self.stride)), self.highest_goal)
        if self.peak <= self.floor * parameters.NARROWEST_LARGE:
            goal = self.floor
        self.highest_goal = 1.0
        self.draft.move_goal(goal, margin=(1 - self.floor / goal) / 2)
        if mend(self.draft, effort, self.patience, self._keep_if_better):
            self.stride *= parameters.STRIDE_GROWTH
        else:
            self.failed = goal * (1 + 1e-9)
        self._keep_if_better()
        if self.is_large and self.draft.terms["violations"] > self.draft.task.budget * parameters.LOST:
            self.draft.load(self.flows)

    def _keep_if_better(self) -> None:
        if self.draft.peak < self.peak * (1 - 1e-7) and self.draft.is_valid:
            self.flows, self.peak = self.draft.flows(), self.draft.peak
