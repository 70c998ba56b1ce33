"""What every method is given and what it hands back."""

from __future__ import annotations

import gc
import math
import time
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stringer_engine.bounds.peak import PeakBound
from stringer_engine.model.figures import Figures
from stringer_engine.model.plan import TOLERANCE, Layout, Objective, Routing
from stringer_engine.model.problem import Chain, Problem
from stringer_engine.model.rules import Instance, can_run, instances_of, is_valid
from stringer_engine.model.tree import Flags, Tree

Progress = Callable[[str], None]
DEFAULT_SOLVER = "HiGHS"
DEFAULT_TIME_LIMIT = 10.0
SAME_PEAK = 1e-6
"""Peaks that differ by less than this fraction are a tie."""


@contextmanager
def collector_paused() -> Iterator[None]:
    """A large plan is a million small objects, none in a cycle. Scanning them takes a third of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class SolverError(ValueError):
    """The chosen solver is unknown, not installed or failed to run."""


class MethodError(ValueError):
    """The chosen method cannot plan this problem."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A valid routing of all of a task's chains."""

    routing: Routing
    figures: Figures
    servers: int
    started: int
    """How many of its instances are not running already."""
    changes: int
    """How many instances start or stop; none if nothing is running."""

    @property
    def peak(self) -> float:
        return self.figures.peak

    def meets(self, target: float) -> bool:
        return self.peak <= target * (1 + TOLERANCE)


@dataclass(frozen=True)
class Outcome:
    """What a method achieved for one server budget."""

    found: Candidate | None = None
    bound: float = 0.0
    """It has proven that no plan within the budget has a lower peak."""


@dataclass(frozen=True, eq=False)
class Task:
    """Chains that must all be deployed, and the terms of the search."""

    tree: Tree
    chains: Sequence[Chain]
    running: Flags
    """By VNF and host, the instances that are worth keeping."""
    seed: int = 0
    deadline: float = math.inf
    """On the clock of `time.monotonic`."""
    effort: float = 1.0
    """Scales the heuristic's local search."""
    solver: str = DEFAULT_SOLVER
    progress: Progress | None = None
    strict_priority: bool = False
    fewest_changes: bool = False
    memory: float = math.inf
    """The bytes that the plans found, and the solver, may take."""

    @classmethod
    def start(
        cls,
        problem: Problem,
        current: Layout | None,
        time_limit: float,
        *,
        seed: int = 0,
        solver: str = DEFAULT_SOLVER,
        progress: Progress | None = None,
    ) -> Task:
        """The task of deploying all of a problem's chains, with the clock running."""
        if math.isnan(time_limit):
            raise ValueError("time_limit must be a number of seconds, not nan")
        if isinstance(seed, int | np.integer) and seed < 0:
            raise ValueError(f"seed must not be negative, and is {seed}")
        if solver != DEFAULT_SOLVER:
            from stringer_engine.mip.solvers import find_solver

            solver = find_solver(solver)
        deadline, tree = time.monotonic() + time_limit, Tree(problem)
        running = {(server.name, vnf) for server in problem.servers for vnf in server.running}
        return cls(
            tree,
            problem.chains,
            running_flags(tree, instances_of(current) if current else running),
            seed=seed,
            deadline=deadline,
            solver=solver,
            progress=progress,
            strict_priority=problem.strict_priority,
            fewest_changes=problem.fewest_changes,
        )

    @cached_property
    def bound(self) -> PeakBound:
        return PeakBound(self.tree, self.chains)

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def of(self, names: Container[str]) -> Task:
        """The same terms for some of the chains."""
        return replace(self, chains=[chain for chain in self.chains if chain.name in names])

    def share(self, part: float) -> Task:
        """The same task with a part of the time that is left."""
        return self._twin(min(self.deadline, time.monotonic() + self.seconds_left * part), self.effort)

    def at_least(self, seconds: float) -> Task:
        return self._twin(max(self.deadline, time.monotonic() + seconds), self.effort)

    def with_effort(self, effort: float) -> Task:
        return self._twin(self.deadline, effort)

    def _twin(self, deadline: float, effort: float) -> Task:
        task = replace(self, deadline=deadline, effort=effort)
        vars(task)["bound"] = self.bound
        return task

    def figures(self, routing: Routing) -> Figures:
        return Figures(self.tree, self.chains, routing)

    def counts(self, routing: Routing) -> list[int]:
        """The chains that a routing deploys at each priority, from the highest."""
        deployed = Counter(chain.priority for chain in self.chains if chain.name in routing)
        return [deployed[level] for level in sorted({chain.priority for chain in self.chains}, reverse=True)]

    def report(self, message: str) -> None:
        if self.progress:
            self.progress(message)

    @collector_paused()
    def candidate(self, routing: Routing | None, figures: Figures | None = None) -> Candidate | None:
        """The routing with its figures, if it deploys every chain and breaks no rule."""
        if routing is None:
            return None
        figures = figures or self.figures(routing)
        if len(figures.chains) < len(self.chains) or not is_valid(figures, routing):
            return None
        running = figures.running
        started, stopped = int((running & ~self.running).sum()), int((self.running & ~running).sum())
        changes = (started + stopped) * bool(self.running.any())
        return Candidate(routing, figures, figures.servers_used, started, changes)


def running_flags(tree: Tree, instances: Iterable[Instance]) -> Flags:
    """By VNF and host, those of the instances that can exist."""
    flags = np.zeros(tree.shape, dtype=bool)
    for server, vnf in instances:
        if can_run(tree, server, vnf):
            flags[tree.vnf_index[vnf], tree.host(server)] = True
    return flags


def weighted(beta: float, peak: float, servers: int, tree: Tree) -> float:
    """The paper's objective."""
    return (1 - beta) * peak + beta * servers / max(tree.server_count, 1)


def best(
    candidates: Iterable[Candidate | None], objective: Objective, *, fewest_changes: bool = False
) -> Candidate | None:
    """The best by the objective. Ties go to fewer changes, then to lower latency, then to the first.

    Where the target is out of reach, the peak is followed by the load above the target, and then by the
    servers, of which 2% are worth 1% of latency.
    """

    def rank(candidate: Candidate) -> tuple[float, ...]:
        if objective.beta is not None:
            return weighted(
                objective.beta, candidate.peak, candidate.servers, candidate.figures.tree
            ), candidate.peak
        if objective.target is not None and candidate.meets(objective.target):
            return 0, candidate.started * fewest_changes, candidate.servers, candidate.peak
        if objective.target is None:
            return (candidate.peak,)
        excess = np.maximum(candidate.figures.utilization - objective.target, 0).sum()
        return (
            1,
            candidate.peak,
            round(float(excess), 3),
            candidate.servers * candidate.figures.mean_latency**2,
        )

    def beats(challenger: Candidate, holder: Candidate) -> bool:
        for ours, theirs in zip(rank(challenger), rank(holder), strict=True):
            if not math.isclose(ours, theirs, rel_tol=SAME_PEAK):
                return ours < theirs
        if challenger.changes != holder.changes:
            return challenger.changes < holder.changes
        # Every path takes rules in the switches, so twice as many must gain a third of a percent.
        ours, theirs = (c.figures.mean_latency * len(c.figures.share) ** 0.005 for c in (challenger, holder))
        return bool(ours < theirs * (1 - SAME_PEAK))

    holder = None
    for candidate in candidates:
        fits = candidate and (objective.max_servers is None or candidate.servers <= objective.max_servers)
        if candidate and fits and (holder is None or beats(candidate, holder)):
            holder = candidate
    return holder
