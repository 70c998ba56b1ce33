"""From a problem and an objective to a plan."""

from __future__ import annotations

import time
from dataclasses import replace

from stringer_engine.heuristic.draft import load_kernel
from stringer_engine.model.arguments import names_wrong_arguments
from stringer_engine.model.plan import DEFAULT_OBJECTIVE, Layout, Objective, Plan
from stringer_engine.model.problem import Problem
from stringer_engine.planning.current import warn_of_strangers
from stringer_engine.planning.evaluation import make_plan
from stringer_engine.planning.methods import method_named
from stringer_engine.planning.sizing import within_memory
from stringer_engine.task import DEFAULT_SOLVER, DEFAULT_TIME_LIMIT, Progress, Task


@names_wrong_arguments
def solve(
    problem: Problem,
    objective: Objective = DEFAULT_OBJECTIVE,
    *,
    method: str = "auto",
    time_limit: float = DEFAULT_TIME_LIMIT,
    seed: int = 0,
    current: Layout | None = None,
    solver: str = DEFAULT_SOLVER,
    progress: Progress | None = None,
) -> Plan:
    """The best plan that the method finds in the time. Chains that do not fit are rejected, by priority.

    Among equally good plans it takes the one that changes the fewest instances of `current`.
    """
    way = method_named(method)
    if current:
        warn_of_strangers(problem, current)
    load_kernel(progress)
    began = time.perf_counter()
    task = Task.start(problem, current, time_limit, seed=seed, solver=solver, progress=progress)
    task = within_memory(problem, task)
    ledger = way.finish(task, way.open_ledger(task, objective, current.paths if current else {}), objective)
    found, budget = ledger.best(objective), objective.budget(task.tree.server_count)
    assert found is not None
    bound = ledger.floor(found.servers if objective.max_servers is None else budget)
    plan = make_plan(found.figures, found.routing, way.explain(task, found.routing, budget), bound, method)
    return replace(plan, seconds=time.perf_counter() - began)
