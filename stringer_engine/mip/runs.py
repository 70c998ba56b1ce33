"""Building and solving a model in a child process, and collecting what it finds."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from stringer_engine.mip.algebra import Model
from stringer_engine.mip.solvers import minimise
from stringer_engine.model.memory import VARIABLE
from stringer_engine.model.plan import Routing
from stringer_engine.model.problem import Chain
from stringer_engine.search.child import stream
from stringer_engine.search.mending import repaired
from stringer_engine.search.parameters import Share
from stringer_engine.search.task import Candidate, Task

_LEAST_SECONDS = 0.03
_SOLUTIONS_CHECKED = 3

Send = Callable[[Routing | float], None]


@dataclass(frozen=True)
class Run:
    routings: list[Routing]
    """Each is better than the one before it."""
    bound: float
    """On the model's objective; infinite if the model has no solution."""

    def candidates(self, task: Task) -> list[Candidate | None]:
        """The last solutions, after the repairs that latency limits call for."""
        return [repaired(task, routing) for routing in self.routings[-_SOLUTIONS_CHECKED:]]


def run_model(task: Task, build: Callable[[], Model], start: Routing | None, label: str) -> Run:
    """Whatever the solver has by the task's deadline, which also covers building the model."""

    def job(send: Send) -> None:
        model = build()
        if start is not None:
            model.start_from(start)
        send(minimise(model.lp, task.solver, task.deadline, lambda: send(model.routing())))

    return _collect(task, job, label)


def most_chains(task: Task, start: Candidate, build: Callable[[], Model]) -> Candidate:
    """As many chains of the highest priority as fit, then of the next."""
    if len(start.routing) == len(task.chains) or task.is_largest(start):
        return start
    priorities = sorted({chain.priority for chain in task.chains}, reverse=True)
    levels = [[chain for chain in task.chains if chain.priority == priority] for priority in priorities]

    def counts(routing: Routing) -> list[int]:
        return [sum(chain.name in routing for chain in level) for level in levels]

    def job(send: Send) -> None:
        model, held, proven = build(), [start.routing], True

        def found() -> None:
            if counts(routing := model.routing()) > counts(held[-1]):
                held.append(routing)
                send(routing)

        for number, level in enumerate(levels):
            deployed = [(model.deployed[chain.name], -1.0) for chain in level]
            if counts(held[-1])[number] < len(level):
                model.aim_at(deployed)
                model.start_from(held[-1])
                last = number == len(levels) - 1 or task.problem.strict_priority
                bound = minimise(
                    model.lp, task.solver, task.share(1 if last else Share.ONE_PRIORITY).deadline, found
                )
                proven &= -0.9 < bound + counts(held[-1])[number] < 0.1
            model.at_most(deployed, -counts(held[-1])[number])
            if task.problem.strict_priority and counts(held[-1])[number] < len(level):
                break
        send(float(proven))

    run = _collect(task, job, "choosing chains")
    for routing in reversed(run.routings):
        routing = {chain.name: routing[chain.name] for chain in _unblocked(task, task.of(routing).chains)}
        if task.counts(routing) > start.counts:
            start = task.best(start, repaired(task.of(routing), routing))
    most = _unblocked(task, task.of(run.routings[-1] if run.routings else start.routing).chains)
    if run.bound == 1 and start.counts == task.counts({chain.name for chain in most}):
        task.note_full(start, is_proven=True)
    return start


def _unblocked(task: Task, chosen: Sequence[Chain]) -> Sequence[Chain]:
    names = {chain.name for chain in chosen}
    blocked = [c.priority for c in task.chains if task.problem.strict_priority and c.name not in names]
    return [chain for chain in chosen if chain.priority >= max(blocked, default=-math.inf)]


def _collect(task: Task, job: Callable[[Send], None], label: str) -> Run:
    routings, bound = list[Routing](), -math.inf
    try:
        for message in (
            stream(job, task.deadline, task.memory / 2) if task.seconds_left > _LEAST_SECONDS else ()
        ):
            if message is None:
                task.report(
                    f"{label}: {len(routings)} solutions so far, {max(task.seconds_left, 0):.0f} s left"
                )
            elif isinstance(message, float):
                bound = message
            else:
                routings.append(message)
    except MemoryError:
        task.report(f"{label}: the solver was stopped for lack of memory; {VARIABLE} raises the limit")
    return Run(routings, bound)
