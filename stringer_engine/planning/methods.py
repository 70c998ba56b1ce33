"""The methods by name. Those that need PuLP import it only when they run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from stringer_engine.baselines.greedy import LEAST_SECONDS, at_random, round_robin, round_robin_passes
from stringer_engine.heuristic import improvers
from stringer_engine.heuristic.admission import admit_more
from stringer_engine.heuristic.construction import admission_order, construct, settle
from stringer_engine.heuristic.draft import Draft
from stringer_engine.heuristic.incremental import adjust
from stringer_engine.model.plan import Objective, Routing
from stringer_engine.model.rules import is_constrained
from stringer_engine.planning.evaluation import Rejections
from stringer_engine.planning.ledger import Ledger
from stringer_engine.planning.objectives import pursue
from stringer_engine.planning.reasons import explain
from stringer_engine.task import Candidate, MethodError, Outcome, Task, best

_LARGEST_WHOLE_MIP = 12_000
"""In steps of distinct chains times switches; about 256 servers in the paper's proportions."""
_SMALL = 32
_MORE_EFFORT = 12.0
"""What the methods that may use all the time give the local search."""


@dataclass
class Method:
    """A way to a first plan, and what follows it while there is time. This one is the heuristic alone."""

    effort: float = 1.0
    timed_out: bool = False
    """The search for room for the chains was cut short."""
    most_chains: bool = False
    """A solver has proven that no plan deploys more."""
    _constructed: set[int] = field(default_factory=set)
    _searched: set[tuple[int, float]] = field(default_factory=set)

    def open_ledger(self, task: Task, objective: Objective, in_force: Routing) -> Ledger:
        """The first stage: a ledger for the chains that will be deployed, with at least one plan in it."""
        routings = self.first_routings(task, objective, in_force)
        routing = max(routings, key=task.counts)
        ledger = Ledger(task if len(routing) == len(task.chains) else task.of(routing), objective)
        for each in routings:
            ledger.add(ledger.task.candidate(each) if each.keys() == routing.keys() else None)
        return ledger

    def finish(self, task: Task, ledger: Ledger, objective: Objective) -> Ledger:
        """The second stage: the objective and its ties. If that makes room for a chain, it starts again."""
        self.improve(ledger, objective)
        self.break_ties(ledger, objective)
        if (
            (found := ledger.best(objective))
            and len(found.routing) < len(task.chains)
            and task.seconds_left > 0
        ):
            draft = Draft.of(task, objective.budget(task.tree.server_count), found.routing)
            settle(draft, admission_order(draft))
            if task.counts(routing := draft.routing()) > task.counts(found.routing):
                self._constructed, self._searched, ledger = set(), set(), Ledger(task.of(routing), objective)
                del draft
                ledger.add(ledger.task.candidate(routing))
                return self.finish(task, ledger, objective)
        return ledger

    def first_routings(self, task: Task, objective: Objective, in_force: Routing) -> list[Routing]:
        budget, routings = objective.budget(task.tree.server_count), list[Routing]()
        if in_force or (task.fewest_changes and objective.target):
            routing = adjust(task, in_force, objective, preempt=True)
            spares_the_blocked = task.strict_priority and len(routing) < len(task.chains)
            if task.figures(routing).servers_used <= budget and not spares_the_blocked:
                routings.append(routing)
        fewest = min(Ledger(task).fewest_servers(objective.target), budget) if objective.target else budget
        draft = construct(task, fewest)
        if fewest < budget and not draft.deployed.all():
            del draft  # Two may not fit in memory.
            draft = construct(task, budget)
        if draft.deployed.all():
            self._constructed.add(int(draft.terms["budget"]))
        elif draft.possible.any():
            draft.task = task.share(0.9).with_effort(min(self.effort, 4))
            order = admission_order(draft, np.array([chain.name not in in_force for chain in task.chains]))
            self.timed_out = not admit_more(draft, order)
            self._constructed |= {budget} if draft.deployed.all() else set()
        return [*routings, draft.routing()]

    def explain(self, task: Task, routing: Routing, budget: int) -> Rejections:
        reasons, proven = explain(task, routing, budget, timed_out=self.timed_out and not self.most_chains)
        return reasons, proven or self.most_chains

    def quick(self, task: Task, budget: int, start: Candidate | None, ceiling: float) -> Outcome:
        if budget not in self._constructed and (start is None or task.seconds_left > 0):
            self._constructed.add(budget)
            start = best([start, improvers.first_plan(task, budget)], Objective(max_servers=budget))
        if (budget, ceiling) in self._searched or task.seconds_left <= 0:
            return Outcome(start)
        self._searched.add((budget, ceiling))
        return Outcome(improvers.lowest_peak(task, budget, start, ceiling if ceiling < 1 else 0.0))

    def exact(self, task: Task, budget: int, start: Candidate | None, ceiling: float) -> Outcome:
        return Outcome()

    def improve(self, ledger: Ledger, objective: Objective) -> None:
        with ledger.part_of_time(0.95):
            self.search(ledger, objective)

    def search(self, ledger: Ledger, objective: Objective) -> None:
        with ledger.part_of_time(0.7 if objective.target else 1.0):
            pursue(ledger, objective, self.quick)
        target, found = objective.target, ledger.best(objective)
        if target and found and found.meets(target) and found.servers > ledger.fewest_servers(target):
            ledger.add(fewer := improvers.fewer_servers(ledger.task.share(0.7), found, target))
            ledger.attempt(self.quick, (fewer or found).servers)

    def break_ties(self, ledger: Ledger, objective: Objective) -> None:
        """At the peak that was reached: few nodes above the target, few servers, few changes, low latency."""
        task = ledger.task.share(0.9).with_effort(self.effort)
        target = objective.target
        found = ledger.best(objective)
        if not found or not found.peak or task.seconds_left <= 0:
            return
        if target and not found.meets(target):
            # A search that may pass the target finds better placements than one that it walls in.
            cooled = improvers.lower_latency(task.share(0.3), found, task.tree.server_count, 1.0)
            cooled = improvers.lower_latency(task.share(0.4), cooled, task.tree.server_count, target)
            ledger.add(cooled)
            if not (found := improvers.fewer_servers(task.share(0.6), cooled, target)):
                return
        budget = found.servers if objective.max_servers is None else objective.budget(task.tree.server_count)
        ledger.add(improvers.lower_latency(task, found, budget, target or 1.0))


@dataclass
class _Mip(Method):
    effort: float = _MORE_EFFORT

    def exact(self, task: Task, budget: int, start: Candidate | None, ceiling: float) -> Outcome:
        from stringer_engine.mip import hierarchical, method

        step = method.lowest_peak if self.solves_whole(task) else hierarchical.pod_by_pod
        return step(task, budget, start, ceiling)

    def solves_whole(self, task: Task) -> bool:
        return True

    def first_routings(self, task: Task, objective: Objective, in_force: Routing) -> list[Routing]:
        budget, whole = objective.budget(task.tree.server_count), self.solves_whole(task)
        routings = super().first_routings(
            task.share(0.6 if whole and not _is_awkward(task) else 1.0), objective, in_force
        )
        if max(map(len, routings)) < len(task.chains) and not task.tree.endpoints:
            routings += round_robin_passes(task.share(0.1).at_least(LEAST_SECONDS), budget, objective.target)
        if max(map(len, routings)) < len(task.chains) and whole:
            from stringer_engine.mip.method import choose_chains

            routing, self.most_chains = choose_chains(task.share(0.6), budget, max(routings, key=task.counts))
            routings.append(routing)
        return routings

    def improve(self, ledger: Ledger, objective: Objective) -> None:
        """Local search finds better plans sooner than the solver does, and each shortens the proof."""
        task = ledger.task
        is_small = task.tree.server_count <= 16 and not any(chain.max_latency for chain in task.chains)
        with ledger.part_of_time(0.95 if task.tree.server_count > 128 else 0.85):
            with ledger.part_of_time(1.0 if _is_awkward(task) else 0.6, 1.0 if is_small else self.effort):
                self.search(ledger, objective)
            with ledger.part_of_time(0.7 if task.running.any() else 1.0):
                pursue(ledger, objective, self.exact)

    def break_ties(self, ledger: Ledger, objective: Objective) -> None:
        task, found, target = ledger.task.share(0.7), ledger.best(objective), objective.target
        if found and found.changes and found.peak and self.solves_whole(task):
            from stringer_engine.mip.method import fewest_changes

            if task.fewest_changes and target and found.meets(target):
                ledger.add(fewest_changes(task, task.tree.server_count, found, target, starts_only=True))
            else:
                budget = found.servers if objective.max_servers is None else objective.max_servers
                ledger.add(fewest_changes(task, budget, found, found.peak * (1 + 1e-8), starts_only=False))
        elif found and found.peak and task.tree.slots.max() > 1 and task.tree.server_count <= _SMALL:
            # Which VNFs should share a server is beyond both the local search and the linear program.
            from stringer_engine.mip.method import least_switch_delay

            ledger.add(least_switch_delay(task.share(0.7), found.servers, found))
        super().break_ties(ledger, objective)


def _is_awkward(task: Task) -> bool:
    """The solver is slow with many chains that have rules of their own, and knows nothing of latency."""
    return sum(bool(is_constrained(c) or c.max_latency or c.apart_from) for c in task.chains) > 40


class _Auto(_Mip):
    def solves_whole(self, task: Task) -> bool:
        flows = {(chain.vnfs, task.tree.ends(chain)) for chain in task.chains}
        return sum(len(vnfs) for vnfs, _ in flows) * task.tree.switch_count <= _LARGEST_WHOLE_MIP


class _Hierarchical(_Mip):
    def solves_whole(self, task: Task) -> bool:
        return False


@dataclass
class _Baseline(Method):
    place: Callable[[Task, int, float | None], Routing] = round_robin

    def quick(self, task: Task, budget: int, start: Candidate | None, ceiling: float) -> Outcome:
        return Outcome(task.candidate(self.place(task, budget, None)))

    def first_routings(self, task: Task, objective: Objective, in_force: Routing) -> list[Routing]:
        if chain := next((chain for chain in task.chains if chain.ingress or chain.egress), None):
            raise MethodError(f"the paper's methods know no endpoints, and the chain {chain.name} has one")
        routing = self.place(task, objective.budget(task.tree.server_count), objective.target)
        self.timed_out = task.seconds_left <= 0
        return [routing]

    def improve(self, ledger: Ledger, objective: Objective) -> None:
        """These make one plan."""

    def finish(self, task: Task, ledger: Ledger, objective: Objective) -> Ledger:
        self.improve(ledger, objective)
        return ledger


class _PaperMip(_Baseline):
    def exact(self, task: Task, budget: int, start: Candidate | None, ceiling: float) -> Outcome:
        from stringer_engine.baselines import paper_mip

        return paper_mip.lowest_peak(task, budget, start, ceiling)

    def first_routings(self, task: Task, objective: Objective, in_force: Routing) -> list[Routing]:
        from stringer_engine.baselines import paper_mip

        (routing,) = super().first_routings(task, objective, in_force)
        if len(routing) < len(task.chains):
            budget = objective.budget(task.tree.server_count)
            routing, self.most_chains = paper_mip.choose_chains(task.share(0.5), budget, routing)
        return [routing]

    def improve(self, ledger: Ledger, objective: Objective) -> None:
        from stringer_engine.baselines import paper_mip

        if objective.beta is None:
            pursue(ledger, objective, self.exact)
        elif ledger.task.chains:
            ledger.add(paper_mip.weighted(ledger.task, objective.beta, ledger.best(objective)))


_METHODS: dict[str, Callable[[], Method]] = {
    "auto": _Auto,
    "heuristic": Method,
    "mip": _Mip,
    "hierarchical": _Hierarchical,
    "round-robin": _Baseline,
    "random": partial(_Baseline, place=at_random),
    "paper-mip": _PaperMip,
}
METHODS = tuple(_METHODS)


def method_named(name: str) -> Method:
    if name not in _METHODS:
        raise ValueError(f"unknown method {name!r}; the choices are {', '.join(METHODS)}")
    return _METHODS[name]()
