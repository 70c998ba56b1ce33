"""Local search from a draft that breaks its goals or rules towards one that does not."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from stringer_engine.model.plan import Routing
from stringer_engine.model.tree import Ints
from stringer_engine.search import parameters
from stringer_engine.search.draft import Draft, Flows
from stringer_engine.search.task import Candidate, Task


def effort_for(task: Task) -> float:
    """The kernel's steps that one stage may take."""
    size = len(task.chains) + task.tree.server_count
    extra = min(parameters.EFFORT_EACH_PAIR * size**2, parameters.EFFORT_SMALL)
    return (parameters.EFFORT_EACH * size + extra) * task.effort


def mend(
    draft: Draft,
    effort: float,
    patience: float = 1.0,
    watch: Callable[[], object] = bool,
    reshaping: float = parameters.RESHAPING,
) -> bool:
    """Searches until nothing is violated or `watch` is content, which is success; or until it stalls."""
    task, least, stalled, end = draft.task, math.inf, 0, draft.terms["effort"] + effort
    stint = effort_for(task) / max(task.effort, 1) / parameters.STINTS
    stint = min(max(stint, parameters.SHORTEST_STINT), parameters.LONGEST_STINT)
    while draft.terms["violations"] and task.seconds_left > 0 and draft.terms["effort"] < end:
        draft.anneal(stint, parameters.TEMPERATURE, parameters.FOCUS, reshaping)
        if watch():
            return True
        if (violation := draft.violation) < least * parameters.PROGRESS:
            least, stalled = violation, 0
        else:
            stalled += 1
        rarity = len(draft.hosts) / 2 / max(draft.terms["violations"], 1)
        if stalled >= patience * np.clip(rarity, parameters.PATIENCE, parameters.MOST_PATIENCE):
            break
    return not draft.terms["violations"]


def force(draft: Draft, order: Ints, former: Flows) -> None:
    """Deploys just these chains, on their former paths or else their cheapest, whatever that overloads."""
    draft.clear()
    draft.want(order)
    draft.admit(order[draft.fixed[order]])
    draft.keep(former)
    draft.admit(order)
    draft.refresh()


def deploy(draft: Draft, chains: Ints, former: Flows, level: float) -> bool:
    """Forces these chains in and mends what that breaks."""
    draft.aim(min(level, 1.0))
    force(draft, chains, former)
    return make_valid(draft, level)


def make_valid(draft: Draft, level: float) -> bool:
    """Mends the rules that a draft breaks. The goal starts at `level`, and rises each time that it stalls."""
    rise = parameters.FIRST_RISE / math.sqrt(max(draft.task.effort, 1))
    while not draft.is_valid:
        draft.move_goal(min(level, 1.0))
        patience = max(draft.task.effort, 1) * (2 if level >= 1 else 1)
        mend(draft, 2 * effort_for(draft.task), patience, lambda: draft.is_valid)
        if level >= 1 or draft.task.seconds_left <= 0:
            break
        level, rise = level + rise, 2 * rise
    return draft.is_valid


def repaired(task: Task, routing: Routing) -> Candidate | None:
    """A routing of all the chains as a candidate, after mending the rules that it breaks."""
    if len(routing) == len(task.chains) and (found := task.candidate(routing)):
        return found
    draft = Draft(task, task.budget, sum(map(len, routing.values())))
    level = task.figures(routing).peak * parameters.CLOSE_ENOUGH
    is_valid = deploy(draft, np.flatnonzero(draft.possible), draft.flows_of(routing), level)
    return draft.candidate() if is_valid else None
