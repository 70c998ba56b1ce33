"""The frontier: the menu of plans that trade servers against peak utilization."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from stringer_engine.model.arguments import names_wrong_arguments
from stringer_engine.model.plan import Layout, Objective, Plan
from stringer_engine.model.problem import Problem
from stringer_engine.planning import methods
from stringer_engine.planning.evaluation import make_plan
from stringer_engine.planning.methods import Step
from stringer_engine.planning.own_methods import Place
from stringer_engine.planning.solving import rejections_of, start
from stringer_engine.search import parameters
from stringer_engine.search.draft import load_kernel
from stringer_engine.search.parameters import Share
from stringer_engine.search.task import (
    DEFAULT_SOLVER,
    DEFAULT_TIME_LIMIT,
    SAME_PEAK,
    Candidate,
    Progress,
    Task,
)

SWEEPS = ("budget", "weight", "subnetwork")
_WEIGHTS = 21


@names_wrong_arguments
def frontier(
    problem: Problem,
    *,
    method: str | Place = "auto",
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
    name, steps = methods.steps_of(method)
    load_kernel(progress)
    began = time.perf_counter()
    whole = start(
        problem, Objective(max_servers=len(problem.servers)), current, time_limit, seed, solver, progress
    )
    choosing = [step for step in steps if step.is_essential or step.admits]
    first = methods.run(choosing, whole.share(Share.FRONTIER_CHAINS), whole.nothing())
    task, menu = (
        replace(whole.improving(first).share(Share.FRONTIER), current=None),
        _Menu(first, whole.memory),
    )
    sweep = {"budget": _by_budget, "weight": _by_weight, "subnetwork": _by_subnetwork}[by]
    points = list(_undominated(sweep(task, [step for step in steps if not step.breaks_ties], menu)))
    rejections = rejections_of(whole, first, name, steps)
    plans = [
        make_plan(
            each.figures, each.routing, rejections, first.proofs, Objective(max_servers=each.servers), name
        )
        for each in points
    ]
    return [replace(plan, seconds=time.perf_counter() - began) for plan in plans]


class _Menu:
    """For each number of servers, the plan with the lowest peak that deploys the chains of the first."""

    def __init__(self, first: Candidate, memory: float) -> None:
        self.first, self._memory = first, memory
        self.plans = {first.servers: first}

    @property
    def has_room(self) -> bool:
        """Each point is also held as a plan, as a document and as its text."""
        return 3 * sum(found.figures.weight for found in self.plans.values()) < self._memory

    def add(self, task: Task, found: Candidate | None) -> bool:
        if not found or found.counts != self.first.counts:
            return False
        self.plans[found.servers] = task.on(found.servers).best(self.plans.get(found.servers, found), found)
        return True

    def best_for(self, task: Task) -> Candidate:
        return task.best(
            task.nothing(), *(each for each in self.plans.values() if each.servers <= task.budget)
        )

    def search(self, task: Task, steps: Sequence[Step]) -> bool:
        """Runs the stages from the best plan so far. Whether they end with all the chains."""
        return self.add(task, methods.run(steps, task, self.best_for(task)))


def _by_budget(task: Task, steps: Sequence[Step], menu: _Menu) -> Iterable[Candidate]:
    """The heuristic's stages for every budget, and then all stages for those that are still open."""
    low, high = task.proofs.fewest_servers(1.0), task.budget
    # Coarse to fine, so that the menu spans the whole range whenever time runs out.
    budgets = sorted(range(low, high + 1), key=lambda n: (low < n < high, -((n - low) & (low - n))))
    task = replace(task, effort=min(parameters.FRONTIER_EFFORT / max(len(budgets), 1), 1))
    quick = [step for step in steps if step.is_essential or step in methods.HEURISTIC]
    while budgets and task.seconds_left > 0 and menu.has_room:
        budget, *budgets = budgets
        if not menu.search(task.on(budget).share(max(1 / (len(budgets) + 1), Share.FRONTIER_POINT)), quick):
            # Fewer servers are harder still, so they wait until the others are done.
            budgets.sort(key=budget.__gt__)
    further = [step for step in steps if step not in quick]
    budgets = list(range(low, high + 1)) if further else []
    while budgets and task.seconds_left > 0 and menu.has_room:
        one = task.on(budgets.pop(0))
        if not (
            (known := menu.best_for(one)).counts == menu.first.counts and known.is_optimal_on(one.budget)
        ):
            menu.search(one.share(max(2 / (len(budgets) + 1), Share.FRONTIER_POINT)), further)
    return menu.plans.values()


def _by_weight(task: Task, steps: Sequence[Step], menu: _Menu) -> Iterable[Candidate]:
    """Each solve starts from the plans of those before it."""
    task = replace(task, effort=parameters.FRONTIER_EFFORT / _WEIGHTS)
    tasks = [replace(task, objective=Objective(beta=beta)) for beta in np.linspace(0, 1, _WEIGHTS).tolist()]
    for number, one in enumerate(tasks):
        if task.seconds_left > 0 and menu.has_room:
            menu.search(one.share(2 / (_WEIGHTS - number)), steps)
    return map(menu.best_for, tasks)


def _by_subnetwork(task: Task, steps: Sequence[Step], menu: _Menu) -> Iterable[Candidate]:
    tree = task.tree
    region = tree.pod if len(np.unique(tree.pod)) > 1 else tree.rack
    parts = np.unique(region).tolist()
    while parts and task.seconds_left > 0 and menu.has_room:
        servers = tuple(tree.servers[host] for host in np.flatnonzero(np.isin(region, parts)))
        smaller = replace(task.problem, servers=servers, chains=tuple(task.chains))
        part = Task.start(smaller, Objective(max_servers=len(servers)), None, task.seconds_left / len(parts))
        part = replace(part, seed=task.seed, solver=task.solver, progress=task.progress, memory=task.memory)
        if not menu.add(task, task.candidate(methods.run(steps, part, part.nothing()).routing)):
            break
        parts.pop()
    return menu.plans.values()


def _undominated(points: Iterable[Candidate]) -> Iterator[Candidate]:
    lowest = np.inf
    for found in sorted(points, key=lambda found: (found.servers, found.peak)):
        if found.peak < lowest * (1 - SAME_PEAK):
            lowest = found.peak
            yield found
