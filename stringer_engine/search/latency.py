"""The stage that breaks ties at the peak that has been reached."""

from __future__ import annotations

import math

import numpy as np

from stringer_engine.search import parameters
from stringer_engine.search.draft import Draft
from stringer_engine.search.mending import effort_for
from stringer_engine.search.relaxation.search import shortest_routing
from stringer_engine.search.task import Candidate, Task


def lower_latency(task: Task, found: Candidate) -> Candidate | None:
    """A stage: on as many servers and at no higher a peak, little load above the target, few changes, and
    then low latency. It takes the best of some rounds of annealing."""
    budget, peak = found.servers if task.objective.max_servers is None else task.budget, found.peak
    if not peak or (budget > parameters.MOST_TO_COOL * task.effort and not found.changes):
        return None
    task = task.improving(found)
    draft, rounds = Draft.of(task, budget, found.routing), math.ceil(task.effort)
    goal, level = min(task.objective.target or 1.0, peak), float(draft.hosts["load"].sum()) / budget
    draft.aim(goal, peak, level, parameters.FIRM * parameters.PENALTY)
    draft.terms["change_cost"] = parameters.PENALTY * task.running.any()
    effort = min(effort_for(task) / 2, parameters.MOST_LATENCY_EFFORT * task.effort) / rounds
    # Heat lets the search out of a local optimum, but only helps if there is time to cool down again.
    haste = min(effort / parameters.EFFORT_TO_COOL / (len(draft.chains) + len(draft.hosts)), 1)
    temperatures = [*np.geomspace(1, 0.01, parameters.COOLING_STEPS) * parameters.HEAT * haste**2, 0, 0]
    is_loose = np.median(draft.hosts["load"][draft.hosts["instances"] > 0]) < parameters.LOOSE * peak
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
        routing = shortest_routing(task, (annealed or found).figures, peak, work)
        if routing and (shorter := task.candidate(routing)):
            draft.load(draft.flows_of(shorter.routing))
            draft.anneal(stint, 0)
            found = task.best(found, shorter, draft.candidate())
    return found
