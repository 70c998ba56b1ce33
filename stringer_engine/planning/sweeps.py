"""The frontier: the menu of plans that trade servers against peak utilization."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from stringer_engine.heuristic.draft import load_kernel
from stringer_engine.model.arguments import names_wrong_arguments
from stringer_engine.model.plan import Layout, Objective, Plan
from stringer_engine.model.problem import Problem
from stringer_engine.model.tree import Tree
from stringer_engine.planning.current import warn_of_strangers
from stringer_engine.planning.evaluation import make_plan
from stringer_engine.planning.ledger import Ledger
from stringer_engine.planning.methods import Method, method_named
from stringer_engine.planning.sizing import within_memory
from stringer_engine.task import DEFAULT_SOLVER, DEFAULT_TIME_LIMIT, SAME_PEAK, Candidate, Progress, Task

SWEEPS = ("budget", "weight", "subnetwork")
_WEIGHTS = 21
_FEWEST_POINTS = 24
_SEARCH_EFFORT = 4.0
"""Of the heuristic's, to be shared among all the budgets."""


@names_wrong_arguments
def frontier(
    problem: Problem,
    *,
    method: str = "auto",
    time_limit: float = DEFAULT_TIME_LIMIT,
    by: str = "budget",
    seed: int = 0,
    current: Layout | None = None,
    solver: str = DEFAULT_SOLVER,
    progress: Progress | None = None,
) -> list[Plan]:
    """Plans for the same chains, fewest servers first, each with a lower peak than the one before.

    By `budget` it solves for each number of servers; if time or memory runs out, for evenly spaced ones. By
    `weight` it sweeps the paper's beta, which finds only the convex hull. By `subnetwork` it leaves out pod
    after pod.
    """
    if by not in SWEEPS:
        raise ValueError(f"by: unknown sweep {by!r}; the choices are {', '.join(SWEEPS)}")
    way = method_named(method)
    if current:
        warn_of_strangers(problem, current)
    load_kernel(progress)
    began = time.perf_counter()
    task = Task.start(problem, current, time_limit, seed=seed, solver=solver, progress=progress)
    task = within_memory(problem, task)
    servers = task.tree.server_count
    searching = task.share(0.88)  # Making plans of many large candidates takes time too.
    ledger = way.open_ledger(
        task.share(0.5), Objective(max_servers=servers), current.paths if current else {}
    )
    ledger.task, ledger.objective = replace(searching, chains=ledger.task.chains), None
    points: Iterable[Candidate | None]
    if by == "budget":
        points = _by_budget(ledger, way)
    else:
        points = _by_weight(ledger, way) if by == "weight" else _by_subnetwork(problem, ledger, method)
    menu = list(_undominated(points))
    # What ran out shows best on the most servers.
    rejections = way.explain(task, menu[-1].routing, servers)
    plans = [
        make_plan(each.figures, each.routing, rejections, ledger.floor(each.servers), method) for each in menu
    ]
    return [replace(plan, seconds=time.perf_counter() - began) for plan in plans]


def _by_budget(ledger: Ledger, way: Method) -> Iterable[Candidate]:
    low, high = ledger.fewest_servers(1.0), ledger.task.tree.server_count
    # Coarse to fine, so that the menu spans the whole range whenever time runs out.
    budgets = sorted(range(low, high + 1), key=lambda n: (low < n < high, -((n - low) & (low - n))))
    ledger.task = ledger.task.with_effort(min(_SEARCH_EFFORT / max(len(budgets), 1), 1))
    while budgets and _may_go_on(ledger):
        budget, *budgets = budgets
        ledger.attempt(way.quick, budget, share_of_time=1 / min(len(budgets) + 1, _FEWEST_POINTS))
        if not ledger.within(budget):
            # Fewer servers are harder still, so they wait until the others are done.
            budgets.sort(key=budget.__gt__)
    if _may_go_on(ledger):
        unsolved = [budget for budget in range(low, high + 1) if not ledger.is_solved(budget)]
        for number, budget in enumerate(unsolved):
            if _has_room(ledger.task, ledger.weight):
                ledger.attempt(way.exact, budget, share_of_time=min(2 / (len(unsolved) - number), 1))
    return ledger.found.values()


def _by_weight(ledger: Ledger, way: Method) -> Iterator[Candidate | None]:
    """Each solve starts from the plans of those before it."""
    objectives = [Objective(beta=beta) for beta in np.linspace(0, 1, _WEIGHTS).tolist()]
    ledger.task = ledger.task.with_effort(_SEARCH_EFFORT / _WEIGHTS)
    for number, objective in enumerate(objectives):
        if _may_go_on(ledger):
            with ledger.part_of_time(min(2 / (_WEIGHTS - number), 1)):
                way.improve(ledger, objective)
    return map(ledger.best, objectives)


def _by_subnetwork(problem: Problem, ledger: Ledger, method: str) -> Iterator[Candidate | None]:
    task, tree = ledger.task, ledger.task.tree
    yield ledger.within(tree.server_count)
    region = tree.pod if len(np.unique(tree.pod)) > 1 else tree.rack
    parts = np.unique(region).tolist()
    weight = ledger.weight
    while parts and task.seconds_left > 0 and _has_room(task, weight):
        hosts = np.flatnonzero(np.isin(region, parts))
        smaller = replace(problem, servers=tuple(tree.servers[host] for host in hosts))
        part = task.share(1 / len(parts))
        inner = Ledger(replace(part, tree=Tree(smaller), running=task.running[:, hosts]))
        way = method_named(method)
        for step in (way.quick, way.exact):
            inner.attempt(step, len(hosts))
        if not (found := inner.within(len(hosts))):
            return
        weight += found.figures.weight + 100 * tree.size
        yield task.candidate(found.routing)
        parts.pop()


def _may_go_on(ledger: Ledger) -> bool:
    return ledger.task.seconds_left > 0 and _has_room(ledger.task, ledger.weight)


def _has_room(task: Task, weight: int) -> bool:
    """Each point is also held as a plan, as a document and as its text."""
    return 3 * weight < task.memory


def _undominated(points: Iterable[Candidate | None]) -> Iterator[Candidate]:
    lowest = np.inf
    for found in sorted(filter(None, points), key=lambda found: (found.servers, found.peak)):
        if found.peak < lowest * (1 - SAME_PEAK):
            lowest = found.peak
            yield found
