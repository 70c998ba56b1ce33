"""Local search from a draft that breaks its goals or rules towards one that does not."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from stringer_engine.heuristic.construction import force
from stringer_engine.heuristic.draft import Draft, Flows
from stringer_engine.model.plan import Routing
from stringer_engine.model.tree import Ints
from stringer_engine.task import Candidate, Task

MARGIN = 1.12
"""Over an estimate of the peak: a goal that leaves room to mend the rules."""


def effort_for(task: Task) -> float:
    """In the kernel's steps, of which it makes 5 to 15 million a second. Unlike time, these repeat."""
    size = len(task.chains) + task.tree.server_count
    return (4000 * size + min(5000 * size**2, 1e7)) * task.effort


def mend(
    draft: Draft,
    effort: float,
    patience: float = 1.0,
    watch: Callable[[], object] = bool,
    reshaping: float = 0.28,
) -> bool:
    """Searches until nothing is violated or `watch` is content, which is success; or until it stalls."""
    task, least, stalled, end = draft.task, math.inf, 0, draft.terms["effort"] + effort
    stint = min(max(effort_for(task) / max(task.effort, 1) / 150, 3e3), 4e5)
    while draft.terms["violations"] and task.seconds_left > 0 and draft.terms["effort"] < end:
        draft.anneal(stint, 0.1, 0.9, reshaping)
        if watch():
            return True
        least, stalled = (now, 0) if (now := draft.violation) < least * 0.9 else (least, stalled + 1)
        # The last few violations take the longest, and are the most worth waiting for.
        if stalled >= patience * np.clip(len(draft.hosts) / 2 / max(draft.terms["violations"], 1), 6, 40):
            break
    return not draft.terms["violations"]


def deploy(draft: Draft, chains: Ints, former: Flows, level: float) -> bool:
    """Forces these chains in and mends what that breaks: with the goal `level`, and then with none."""
    task = draft.task
    draft.aim(min(level, 1.0))
    force(draft, chains, former)
    for goal, share, patience in ((level, 0.5, 1.0), (1.0, 1.0, 2 * max(task.effort, 1)))[level >= 1 :]:
        draft.move_goal(goal)
        draft.task = task.share(share)
        is_valid = draft.is_valid or mend(draft, 2 * effort_for(task), patience, lambda: draft.is_valid)
        draft.task = task
        if is_valid:
            return True
    return False


def repaired(task: Task, routing: Routing, budget: int) -> Candidate | None:
    """A routing of all the chains as a candidate, after mending the rules that it breaks."""
    if (found := task.candidate(routing)) and found.servers <= budget:
        return found
    draft, level = Draft(task, budget, sum(map(len, routing.values()))), task.figures(routing).peak * 1.01
    return (
        draft.candidate()
        if deploy(draft, np.flatnonzero(draft.possible), draft.flows_of(routing), level)
        else None
    )
