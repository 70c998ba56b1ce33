"""From a problem and an objective to a plan."""

from __future__ import annotations

import time
from dataclasses import replace

from stringer_engine.incremental.draft import Draft
from stringer_engine.incremental.placing import ladder_from, place_all
from stringer_engine.model.plan import DEFAULT_OBJECTIVE, Layout, Objective, Plan
from stringer_engine.model.problem import Problem
from stringer_engine.planning.evaluation import make_plan
from stringer_engine.planning.ledger import Ledger
from stringer_engine.planning.methods import BASELINES, Method, method_named
from stringer_engine.planning.reasons import reasons
from stringer_engine.planning.replanning import redraft
from stringer_engine.task import DEFAULT_SOLVER, DEFAULT_TIME_LIMIT, Candidate, Progress, Task

_SECONDS_FOR_REASONS = 0.25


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
    began, way = time.perf_counter(), method_named(method)
    task = Task.start(problem, current, time_limit, seed=seed, solver=solver, progress=progress)
    ledger = open_ledger(problem, task, objective, way, None if method in BASELINES else current)
    way.improve(ledger, objective)
    way.keep_instances(ledger, objective)
    found = ledger.best(objective)
    assert found is not None
    budget = objective.budget(task.tree.server_count)
    bound = ledger.floor(found.servers if objective.max_servers is None else budget)
    plan = plan_of(task, found, budget, bound, method)
    return replace(plan, seconds=time.perf_counter() - began)


def open_ledger(
    problem: Problem, task: Task, objective: Objective, way: Method, current: Layout | None
) -> Ledger:
    """The first stage: a ledger for the chains that will be deployed, with at least one plan in it."""
    ledger = Ledger(task)
    if current and current.paths:
        ledger.add(task.candidate(redraft(task.tree, problem, current, objective, preempt=False).routing))
    elif task.fewest_changes and objective.target:
        ledger.add(_on_running_instances(task, objective.target))
    routing = way.first_plans(ledger, objective, current.paths if current else ())
    if routing is not None:
        if len(routing) < len(task.chains):
            ledger = Ledger(task.of([chain for chain in task.chains if chain.name in routing]))
        ledger.add(ledger.task.candidate(routing))
    return ledger


def plan_of(task: Task, found: Candidate, budget: int, bound: float, method: str) -> Plan:
    """The plan for a candidate, which may leave out some of the task's chains."""
    rejected = {}
    if len(found.routing) < len(task.chains):
        draft = Draft(task.tree, task.chains, found.routing, budget)
        draft.deadline = max(task.deadline, time.monotonic() + _SECONDS_FOR_REASONS)
        rejected = reasons(draft, strict=task.strict_priority)
    return make_plan(found.figures, found.routing, rejected, bound, method)


def _on_running_instances(task: Task, target: float) -> Candidate | None:
    draft = Draft(task.tree, task.chains, {}, task.tree.server_count)
    draft.preferred = task.running
    return task.candidate(draft.routing) if place_all(draft, task.chains, ladder_from(target)[:1]) else None
