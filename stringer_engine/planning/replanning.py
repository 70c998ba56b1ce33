"""The next plan for a live network: the one in force, changed as little as the new problem allows."""

from __future__ import annotations

import math
import time
from dataclasses import replace

from stringer_engine.bounds.peak import PeakBound
from stringer_engine.heuristic.draft import load_kernel
from stringer_engine.heuristic.incremental import adjust
from stringer_engine.model.arguments import names_wrong_arguments
from stringer_engine.model.figures import Figures
from stringer_engine.model.plan import DEFAULT_OBJECTIVE, Layout, Objective, Plan
from stringer_engine.model.problem import Problem
from stringer_engine.planning.evaluation import make_plan
from stringer_engine.planning.reasons import explain
from stringer_engine.task import Task


@names_wrong_arguments
def replan(
    problem: Problem, current: Layout, objective: Objective = DEFAULT_OBJECTIVE, *, preempt: bool = False
) -> Plan:
    """Fits the problem's chains around those of `current`, which may name servers and chains that are gone.

    Paths that are still valid stay, unless their servers are above the target and others have room, or
    moving them is the only way to let a chain in or to meet a latency limit. A chain in force gives way
    to one of a higher priority only with `preempt`.
    """
    load_kernel()
    start, task = time.perf_counter(), Task.start(problem, current, math.inf)
    routing = adjust(task, current.paths, objective, preempt=preempt)
    figures = task.figures(routing)
    rejections = explain(task, routing, _budget(figures, objective))
    plan = make_plan(figures, routing, rejections, live_bound(figures, objective), "replan")
    return replace(plan, seconds=time.perf_counter() - start)


def live_bound(figures: Figures, objective: Objective) -> float:
    """The lower bound for the deployed chains, on the servers that they use or that `max_servers` allows."""
    servers = figures.servers_used if objective.max_servers is None else _budget(figures, objective)
    return PeakBound(figures.tree, figures.chains).at(servers)


def _budget(figures: Figures, objective: Objective) -> int:
    return max(objective.budget(figures.tree.server_count), figures.servers_used)
