"""The stages that break ties at the peak that has been reached."""

from __future__ import annotations

import math

import numpy as np

from stringer_engine.search import parameters
from stringer_engine.search.draft import Draft
from stringer_engine.search.mending import effort_for
from stringer_engine.search.relaxation.search import shortest_routing
from stringer_engine.search.task import Candidate, Task


def spread_excess(task: Task, found: Candidate) -> Candidate | None:
    """A stage: where the target is out of reach, as little load above it as can be, on any servers."""
    target = task.objective.target
    if target is None or found.meets(target):
        return None
    # A search that may pass the target finds better placements than one that it walls in.
    task = task.improving(found)
    return _cooled(task, _cooled(task.on(task.budget), found, task.budget), task.budget)


def lower_latency(task: Task, found: Candidate) -> Candidate | None:
    """A stage: on the same number of servers, few changes and then low latency."""
    budget = found.servers if task.objective.max_servers is None else task.budget
    if not found.peak or (budget > parameters.MOST_TO_COOL * task.effort and not found.changes):
        return None
    return _cooled(task.improving(found), found, budget)


def _cooled(task: Task, start: Candidate, budget: int) -> Candidate:
    """The best of some rounds of annealing, in which no node passes the peak."""
    draft, found, rounds = Draft.of(task, budget, start.routing), start, math.ceil(task.effort)
    goal, level = min(task.objective.target or 1.0, start.peak), float(draft.hosts["load"].sum()) / budget
    draft.aim(goal, start.peak, level, parameters.FIRM * parameters.PENALTY)
    draft.terms["change_cost"] = parameters.PENALTY * task.running.any()
    effort = min(effort_for(task) / 2, parameters.MOST_LATENCY_EFFORT * task.effort) / rounds
    # Heat lets the search out of a local optimum, but only helps if there is time to cool down again.
    haste = min(effort / parameters.EFFORT_TO_COOL / (len(draft.chains) + len(draft.hosts)), 1)
    temperatures = [*np.geomspace(1, 0.01, parameters.COOLING_STEPS) * parameters.HEAT * haste**2, 0, 0]
    is_loose = np.median(draft.hosts["load"][draft.hosts["instances"] > 0]) < parameters.LOOSE * start.peak
    stint = effort / (len(temperatures) + 1)
    latencies = [math.inf] * parameters.LATENCY_PATIENCE * (2 if is_loose else 1)
    for _ in range(rounds):
        latencies.append(found.figures.mean_latency)
        if latencies[-1] > parameters.LATENCY_PROGRESS * latencies.pop(0):
            break
        for temperature in temperatures:
            if task.seconds_left > 0:
                draft.anneal(stint, temperature, reshaping=parameters.RESHAPING_FOR_LATENCY)
        found = task.best(found, annealed := draft.candidate())
        if task.seconds_left <= 0:
            break
        # Between servers that are exactly at the peak no single move fits, but a linear program finds a way.
        work = (
            min(parameters.SHORTENING_WORK * budget, parameters.MOST_SHORTENING_WORK) * task.effort / rounds
        )
        routing = shortest_routing(task, (annealed or found).figures, start.peak, work)
        if routing and (shorter := task.candidate(routing)):
            draft.load(draft.flows_of(shorter.routing))
            draft.anneal(stint, 0)
            found = task.best(found, shorter, draft.candidate())
    return found
