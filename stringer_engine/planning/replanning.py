"""The next plan for a live network: the one in force, changed as little as the new problem allows."""

from __future__ import annotations

import math
import time
from dataclasses import replace

from stringer_engine.model.arguments import names_wrong_arguments
from stringer_engine.model.plan import DEFAULT_OBJECTIVE, Layout, Objective, Plan
from stringer_engine.model.problem import Problem
from stringer_engine.planning.evaluation import make_plan
from stringer_engine.planning.reasons import explain
from stringer_engine.search.draft import load_kernel
from stringer_engine.search.live.incremental import adjust
from stringer_engine.search.task import Task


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
    start, task = time.perf_counter(), Task.start(problem, objective, current, math.inf)
    routing = adjust(task, current.paths, preempt=preempt)
    figures = task.figures(routing)
    rejections = explain(task, routing, max(task.budget, figures.servers_used))
    plan = make_plan(figures, routing, rejections, task.of(routing).proofs, objective, "replan")
    return replace(plan, seconds=time.perf_counter() - start)
