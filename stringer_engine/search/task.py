"""What every stage is given, what it hands back, and which of two results is the better."""

from __future__ import annotations

import math
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from stringer_engine.bounds.peak import PeakBound
from stringer_engine.model.figures import Figures
from stringer_engine.model.memory import collector_paused
from stringer_engine.model.plan import (
    DEFAULT_OBJECTIVE,
    OPTIMALITY_GAP,
    TOLERANCE,
    Layout,
    Objective,
    Routing,
)
from stringer_engine.model.problem import Chain, Problem
from stringer_engine.model.rules import can_run, instances_of, is_valid
from stringer_engine.model.tree import Flags, Tree
from stringer_engine.search import parameters

Progress = Callable[[str], None]
Counts = tuple[tuple[int, int], ...]
"""Each priority and its number of chains, from the highest. The greater tuple deploys more."""
DEFAULT_SOLVER = "HiGHS"
DEFAULT_TIME_LIMIT = 10.0
SAME_PEAK = 1e-6
"""Peaks that differ by less than this fraction are a tie."""


class Proofs:
    """What is known about one set of chains, whatever their paths. Stages add to it."""

    def __init__(self, tree: Tree, chains: Sequence[Chain]) -> None:
        self._tree, self._chains = tree, chains
        self._solved: dict[int, float] = {}

    @cached_property
    def bound(self) -> PeakBound:
        return PeakBound(self._tree, self._chains)

    def raise_floor(self, budget: int, peak: float) -> None:
        self._solved[budget] = max(peak, self._solved.get(budget, 0.0))

    def floor(self, budget: int) -> float:
        """No plan on at most `budget` servers has a lower peak."""
        return max([self.bound.at(budget), *(peak for n, peak in self._solved.items() if n >= budget)])

    def fewest_servers(self, peak: float) -> int:
        """No plan with this peak has fewer servers. One more than there are if it is out of reach."""
        budgets = range(self._tree.server_count + 1)
        return bisect_left(budgets, True, key=lambda budget: self.floor(budget) <= peak * (1 + TOLERANCE))


@dataclass(frozen=True, eq=False)
class Candidate:
    """Valid paths for some or all of a task's chains."""

    routing: Routing
    figures: Figures
    proofs: Proofs
    counts: Counts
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

    def is_optimal_on(self, budget: int) -> bool:
        return self.servers <= budget and self.peak <= self.proofs.floor(budget) * (1 + OPTIMALITY_GAP)


@dataclass(frozen=True, eq=False)
class Task:
    """Chains to deploy, and the terms of the search."""

    problem: Problem
    """Its equipment and its rules. The chains of the task may be fewer."""
    tree: Tree
    chains: Sequence[Chain]
    proofs: Proofs
    running: Flags
    """By VNF and host, the instances that are worth keeping."""
    objective: Objective = DEFAULT_OBJECTIVE
    current: Layout | None = None
    deadline: float = math.inf
    """On the clock of `time.monotonic`."""
    effort: float = 1.0
    """Scales how long a stage tries before it gives up."""
    seed: int = 0
    solver: str = DEFAULT_SOLVER
    progress: Progress | None = None
    memory: float = math.inf
    """The bytes that the plans found, and the solver, may take."""
    _full: dict[tuple[int, Counts], bool] = field(default_factory=dict)
    """Each budget and count of chains at which no room for more was found, and whether that is proven."""

    @classmethod
    def start(cls, problem: Problem, objective: Objective, current: Layout | None, time_limit: float) -> Task:
        """The task of deploying all of a problem's chains, with the clock running."""
        deadline, tree = time.monotonic() + time_limit, Tree(problem)
        declared = {(server.name, vnf) for server in problem.servers for vnf in server.running}
        running = np.zeros(tree.shape, dtype=bool)
        for server, vnf in instances_of(current) if current else declared:
            if can_run(tree, server, vnf):
                running[tree.vnf_index[vnf], tree.host(server)] = True
        proofs = Proofs(tree, problem.chains)
        return cls(problem, tree, problem.chains, proofs, running, objective, current, deadline)

    @property
    def bound(self) -> PeakBound:
        return self.proofs.bound

    @property
    def budget(self) -> int:
        """The most servers that a plan may use."""
        return self.objective.budget(self.tree.server_count)

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def of(self, names: Container[str]) -> Task:
        """The same terms for some of the chains."""
        chains = [chain for chain in self.chains if chain.name in names]
        is_all = len(chains) == len(self.chains)
        return self if is_all else replace(self, chains=chains, proofs=Proofs(self.tree, chains))

    def improving(self, found: Candidate) -> Task:
        """The same terms for the chains that a candidate deploys."""
        return replace(self, chains=found.figures.chains, proofs=found.proofs)

    def on(self, budget: int) -> Task:
        """The same chains, with the aim of the lowest peak on at most that many servers."""
        return replace(self, objective=Objective(max_servers=budget))

    def share(self, part: float) -> Task:
        """The same task with a part of the time that is left."""
        return replace(self, deadline=min(self.deadline, time.monotonic() + self.seconds_left * part))

    def figures(self, routing: Routing) -> Figures:
        return Figures(self.tree, self.chains, routing)

    def counts(self, deployed: Container[str]) -> Counts:
        by_priority = Counter(chain.priority for chain in self.chains if chain.name in deployed)
        return tuple(sorted(by_priority.items(), reverse=True))

    def note_full(self, found: Candidate, *, is_proven: bool = False) -> None:
        """A search for room for more chains than these has failed, and not for lack of time."""
        self._full[self.budget, found.counts] = is_proven or self.is_largest(found)

    def is_full(self, found: Candidate) -> bool:
        return (self.budget, found.counts) in self._full

    def is_largest(self, found: Candidate) -> bool:
        """Whether a solver has proven that no plan deploys more."""
        return self._full.get((self.budget, found.counts), False)

    def report(self, message: str) -> None:
        if self.progress:
            self.progress(message)

    @collector_paused()
    def candidate(self, routing: Routing) -> Candidate | None:
        """The routing with its figures, if it breaks no rule and keeps to the budget."""
        figures = self.figures(routing)
        if figures.servers_used > self.budget or not is_valid(figures, routing):
            return None
        running, proofs = figures.running, self.of(routing).proofs
        started, stopped = int((running & ~self.running).sum()), int((self.running & ~running).sum())
        changes = (started + stopped) * bool(self.running.any())
        counts = self.counts(routing)
        return Candidate(routing, figures, proofs, counts, figures.servers_used, started, changes)

    def nothing(self) -> Candidate:
        """The candidate that every method starts from. It deploys no chain."""
        return Candidate({}, self.figures({}), self.of(()).proofs, (), 0, 0, int(self.running.sum()))

    def best(self, holder: Candidate, *challengers: Candidate | None) -> Candidate:
        """The one with the most chains, and then the best by the objective. A tie goes to the first."""
        for challenger in filter(None, challengers):
            if self._beats(challenger, holder):
                holder = challenger
        return holder

    def _beats(self, challenger: Candidate, holder: Candidate) -> bool:
        if challenger.counts != holder.counts:
            return challenger.counts > holder.counts
        for ours, theirs in zip(self._rank(challenger), self._rank(holder), strict=False):
            if not math.isclose(ours, theirs, rel_tol=SAME_PEAK):
                return ours < theirs
        return False

    def _rank(self, found: Candidate) -> Iterable[float]:
        """The measures in the order of their weight. Less is better."""
        beta, target = self.objective.beta, self.objective.target
        if beta is not None:
            yield self.weighted(beta, found.peak, found.servers)
        if target is not None:
            yield not found.meets(target)
            if found.meets(target):
                yield found.started * self.problem.fewest_changes
                yield found.servers
        yield found.peak
        if target is not None and not found.meets(target):
            yield round(float(np.maximum(found.figures.utilization - target, 0).sum()), 3)
            yield found.servers * found.figures.mean_latency**parameters.LATENCY_OVER_SERVERS
        yield found.changes
        yield found.figures.mean_latency * len(found.figures.share) ** parameters.PATHS_OVER_LATENCY

    def weighted(self, beta: float, peak: float, servers: int) -> float:
        """The paper's objective."""
        return (1 - beta) * peak + beta * servers / max(self.tree.server_count, 1)


Stage = Callable[[Task, Candidate], Candidate | None]
"""Given the best candidate so far, it looks for a better one. Its caller keeps the better of the two."""
