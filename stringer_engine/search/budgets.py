"""Which numbers of servers are worth a search."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterator

from stringer_engine.model.plan import OPTIMALITY_GAP
from stringer_engine.search import parameters
from stringer_engine.search.task import Candidate, Stage, Task


def first_budget(task: Task) -> int:
    """The number of servers that would be best if the lower bound could be reached."""
    beta, target = task.objective.beta, task.objective.target
    if beta is not None:
        return next(_by_promise(task, beta), (0, task.budget))[1]
    return min(task.proofs.fewest_servers(target), task.budget) if target else task.budget


def budget_of(task: Task, found: Candidate) -> int:
    """The servers on which a lower peak would make a better plan than this one."""
    target = task.objective.target
    is_thrifty = task.objective.beta is not None or (target is not None and found.meets(target))
    return found.servers if is_thrifty else task.budget


def start_for(task: Task, found: Candidate) -> Candidate:
    """The candidate if it keeps to the task's budget, or else nothing."""
    return found if found.servers <= task.budget else task.nothing()


def weigh(task: Task, found: Candidate, beta: float, lowest_peak: Stage) -> Candidate:
    """The paper's objective, from a stage that seeks the lowest peak on one number of servers."""
    tried: list[int] = []
    for promise, budget in _by_promise(task, beta):
        is_beaten = task.weighted(beta, found.peak, found.servers) <= promise * (1 + OPTIMALITY_GAP)
        if is_beaten or len(tried) == parameters.MOST_BUDGETS or task.seconds_left <= 0:
            break
        # Budgets within 1% of each other give about the same plan.
        if all(abs(budget - other) > budget // 100 for other in tried):
            one = task.on(budget).share(parameters.Share.ONE_BUDGET)
            found = task.best(found, lowest_peak(one, start_for(one, found)))
            tried.append(budget)
    return found


def _by_promise(task: Task, beta: float) -> Iterator[tuple[float, int]]:
    """Each budget with the least value that it could have, the lowest first. Ranges are split as needed."""

    def promise(low: int, high: int) -> tuple[float, int, int]:
        return task.weighted(beta, task.proofs.floor(high), low), -high, low

    fewest = task.proofs.fewest_servers(1.0)
    ranges = [promise(fewest, task.budget)] if fewest <= task.budget else []
    while ranges:
        least, high, low = heapq.heappop(ranges)
        if low < -high:
            middle = (low - high) // 2
            heapq.heappush(ranges, promise(low, middle))
            heapq.heappush(ranges, promise(middle + 1, -high))
        elif (now := promise(low, low))[0] > least:  # A solver has raised the floor meanwhile.
            heapq.heappush(ranges, now)
        else:
            yield least, low


def pursue(
    task: Task, found: Candidate, lowest_peak: Callable[[Task, Candidate, float], Candidate | None]
) -> Candidate:
    """Any objective, from a solver that is given a budget, a start and the highest peak that is of use."""
    task, beta, target = task.improving(found), task.objective.beta, task.objective.target
    if beta is not None:
        return weigh(task, found, beta, lambda one, start: lowest_peak(one, start, 1.0))
    settled = None
    while task.seconds_left > 0:
        if target and found.meets(target) and task.proofs.fewest_servers(target) < found.servers:
            fewer = task.on(found.servers - 1).share(parameters.Share.ONE_BUDGET)
            if (better := task.best(found, lowest_peak(fewer, fewer.nothing(), target))) is not found:
                found = better
                continue
        if settled == (budget := budget_of(task, found)) or found.is_optimal_on(budget):
            break
        found, settled = task.best(found, lowest_peak(task.on(budget), found, 1.0)), budget
    return found
