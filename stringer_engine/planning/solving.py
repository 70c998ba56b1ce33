"""From a problem and an objective to a plan."""

from __future__ import annotations

import time
from dataclasses import replace

from stringer_engine.incremental.draft import Draft
from stringer_engine.model.plan import DEFAULT_OBJECTIVE, Layout, Objective, Plan
from stringer_engine.model.problem import Problem
from stringer_engine.planning.evaluation import make_plan
from stringer_engine.planning.ledger import Ledger
from stringer_engine.planning.methods import steps_of
from stringer_engine.planning.objectives import pursue
from stringer_engine.planning.reasons import reasons
from stringer_engine.planning.replanning import redraft
from stringer_engine.planning.selection import select
from stringer_engine.task import Candidate, Progress, Task


def solve(
    problem: Problem,
    objective: Objective = DEFAULT_OBJECTIVE,
    *,
    method: str = "auto",
    time_limit: float = 10.0,
    seed: int = 0,
    current: Layout | None = None,
    progress: Progress | None = None,
) -> Plan:
    """The best plan that the method finds in the time."""
    start = time.perf_counter()
    task = Task.start(problem, current, time_limit, seed=seed, progress=progress)
    ledger = _search(problem, task, objective, method, current)
    found = ledger.best(objective)
    assert found is not None
    plan = _plan(task, ledger, found, objective, method)
    return replace(plan, seconds=time.perf_counter() - start)


def frontier(
    problem: Problem, *, method: str = "auto", time_limit: float = 10.0, current: Layout | None = None
) -> list[Plan]:
    task = Task.start(problem, current, time_limit)
    everything = Objective(max_servers=task.tree.server_count)
    ledger = _search(problem, task.but(share_of_time=0.3), everything, method, current)
    ledger.task = replace(ledger.task, deadline=task.deadline, effort=0.1)
    for budget in range(ledger.fewest_servers(1.0), task.tree.server_count):
        if task.seconds_left > 0:
            ledger.attempt(steps_of(method)[0], budget)
    plans: list[Plan] = []
    for servers, found in sorted(ledger.found.items()):
        if not plans or found.peak < plans[-1].max_utilization * (1 - 1e-6):
            plans.append(_plan(task, ledger, found, Objective(max_servers=servers), method))
    return plans


def _search(
    problem: Problem, task: Task, objective: Objective, method: str, current: Layout | None
) -> Ledger:
    ledger = Ledger(task)
    if current and current.paths:
        ledger.add(task.candidate(redraft(task.tree, problem, current, objective, preempt=False).routing))
    pursue(ledger, objective, steps_of(method)[0])
    if not ledger.best(objective):
        routing = select(task, objective.budget(task.tree.server_count), current.paths if current else ())
        ledger = Ledger(task.of([chain for chain in task.chains if chain.name in routing]))
        ledger.add(ledger.task.candidate(routing))
        pursue(ledger, objective, steps_of(method)[0])
    return ledger


def _plan(task: Task, ledger: Ledger, found: Candidate, objective: Objective, method: str) -> Plan:
    budget = objective.budget(task.tree.server_count)
    rejected = {}
    if len(found.routing) < len(task.chains):
        rejected = reasons(Draft(task.tree, task.chains, found.routing, budget), strict=task.strict_priority)
    bound = ledger.floor(found.servers if objective.max_servers is None else budget)
    return make_plan(found.figures, found.routing, rejected, bound, method)
