"""From a problem and an objective to a plan."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stringer_engine.model.arguments import names_wrong_arguments
from stringer_engine.model.plan import DEFAULT_OBJECTIVE, Layout, Objective, Plan, Rejection
from stringer_engine.model.problem import Problem
from stringer_engine.planning import methods
from stringer_engine.planning.current import warn_of_strangers
from stringer_engine.planning.evaluation import Rejections, make_plan
from stringer_engine.planning.own_methods import Place
from stringer_engine.planning.reasons import explain
from stringer_engine.planning.sizing import within_memory
from stringer_engine.search.draft import load_kernel
from stringer_engine.search.task import DEFAULT_SOLVER, DEFAULT_TIME_LIMIT, Candidate, Progress, Task


@names_wrong_arguments
def solve(
    problem: Problem,
    objective: Objective = DEFAULT_OBJECTIVE,
    *,
    method: str | Place = "auto",
    time_limit: float = DEFAULT_TIME_LIMIT,
    seed: int = 0,
    current: Layout | None = None,
    solver: str = DEFAULT_SOLVER,
    progress: Progress | None = None,
) -> Plan:
    """The best plan that the method finds in the time. Chains that do not fit are rejected, by priority.

    Among equally good plans it takes the one that changes the fewest instances of `current`. The method is
    a name, or a function `place(problem, objective, current, time_limit)` that returns a `Layout`.
    """
    name, steps = methods.steps_of(method)
    if steps is methods.METHODS.get(name):
        load_kernel(progress)
    began = time.perf_counter()
    task = start(problem, objective, current, time_limit, seed, solver, progress)
    found = methods.run(steps, task, task.nothing())
    rejections = rejections_of(task, found, name, steps)
    plan = make_plan(found.figures, found.routing, rejections, found.proofs, objective, name)
    return replace(plan, seconds=time.perf_counter() - began)


def start(
    problem: Problem,
    objective: Objective,
    current: Layout | None,
    time_limit: float,
    seed: int,
    solver: str,
    progress: Progress | None,
) -> Task:
    """Checks the terms of a search, and starts its clock."""
    if math.isnan(time_limit):
        raise ValueError("time_limit must be a number of seconds, not nan")
    if isinstance(seed, int | np.integer) and seed < 0:
        raise ValueError(f"seed must not be negative, and is {seed}")
    if solver != DEFAULT_SOLVER:
        from stringer_engine.mip.solvers import find_solver

        solver = find_solver(solver)
    if current:
        warn_of_strangers(problem, current)
    task = Task.start(problem, objective, current, time_limit)
    return within_memory(replace(task, seed=seed, solver=solver, progress=progress))


def rejections_of(task: Task, found: Candidate, method: str, steps: Sequence[methods.Step]) -> Rejections:
    """Why each chain is left out. A user's method does not say, and nothing is guessed."""
    if steps is not methods.METHODS.get(method):
        why = Rejection(f"the method {method} left it out")
        rejected = {chain.name: why for chain in task.chains if chain.name not in found.routing}
        return rejected, not rejected
    reasons, proven = explain(task, found.routing, task.budget, timed_out=not task.is_full(found))
    return reasons, proven or task.is_largest(found)
