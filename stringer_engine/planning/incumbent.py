"""The plan in force, in a form in which a change to a few chains costs only what it changes."""

from __future__ import annotations

import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stringer_engine.heuristic.amendment import Amendment
from stringer_engine.heuristic.draft import load_kernel
from stringer_engine.model.arguments import ArgumentError, names_wrong_arguments
from stringer_engine.model.farthest import Farthest
from stringer_engine.model.figures import Figures
from stringer_engine.model.latency_limits import LatencyLimits
from stringer_engine.model.loads import Loads
from stringer_engine.model.plan import (
    DEFAULT_OBJECTIVE,
    DEFAULT_TARGET,
    ChainPlan,
    Objective,
    Plan,
    Rejection,
    Routing,
)
from stringer_engine.model.problem import Chain, Path, Problem
from stringer_engine.model.tree import Tree
from stringer_engine.planning.evaluation import make_plan
from stringer_engine.planning.replanning import live_bound
from stringer_engine.task import collector_paused

_MOST_PUT = 64
_SPARE_TIME = (0.9, 0.3)
"""Of the time that other chains have to spare, how much each further attempt lets one server take."""


@dataclass(frozen=True, eq=False)
class _Deployment:
    """The deployed chains. Nothing in it is changed once it is built, so successors share what they can."""

    routing: dict[str, tuple[Path, ...]]
    loads: Loads
    limits: LatencyLimits
    avoided_by: Mapping[str, frozenset[str]]
    """For each name in the `apart_from` of deployed chains, those chains."""

    def plus(self, chains: Sequence[Chain], routing: Routing) -> _Deployment:
        paths = Figures(self.loads.tree, chains, routing)
        joined = self.routing.copy()
        joined.update({chain.name: routing[chain.name] for chain in paths.chains})
        return _Deployment(joined, self.loads.plus(paths), self.limits.plus(paths), self._toggled(paths))

    def minus(self, chains: Sequence[Chain]) -> _Deployment:
        if not any(chain.name in self.routing for chain in chains):
            return self
        paths, left = Figures(self.loads.tree, chains, self.routing), self.routing.copy()
        for chain in paths.chains:
            del left[chain.name]
        return _Deployment(left, self.loads.minus(paths), self.limits.minus(paths), self._toggled(paths))

    def _toggled(self, paths: Figures) -> Mapping[str, frozenset[str]]:
        """`avoided_by` with the entries of these chains added if they are absent, and else taken out."""
        asking: dict[str, set[str]] = {}
        for chain in paths.chains:
            for name in chain.apart_from:
                asking.setdefault(name, set()).add(chain.name)
        if not asking:
            return self.avoided_by
        avoided_by = dict(self.avoided_by)
        for name, chains in asking.items():
            if now := avoided_by.pop(name, frozenset()) ^ chains:
                avoided_by[name] = now
        return avoided_by


class Incumbent:
    """A plan in force for a problem. It is immutable, and may be shared between threads.

    `incumbent.amend([chain], ["old"])` gives its successor, or None if the change needs `replan`.
    """

    @names_wrong_arguments
    @collector_paused()
    def __init__(self, problem: Problem, plan: Plan) -> None:
        nothing = _Deployment({}, Loads.idle(Tree(problem)), LatencyLimits(), {})
        self._network = problem
        self._chains = {chain.name: chain for chain in problem.chains}
        try:
            self._deployed = nothing.plus(problem.chains, plan.layout.paths)
        except (LookupError, ValueError) as error:
            raise ValueError("plan must be one for this problem, but has paths that do not fit it") from error
        self._rejected = {name: why for name, why in plan.rejected.items() if name in self._chains}
        self._objective, self._seconds = DEFAULT_OBJECTIVE, plan.seconds
        self.servers_used: int = plan.servers_used
        self.max_utilization: float = plan.max_utilization
        vars(self).update(problem=problem, plan=plan)

    @cached_property
    def problem(self) -> Problem:
        """Its chains are in their order: a replaced one in its place, and new ones last."""
        return replace(self._network, chains=tuple(self._chains.values()))

    @cached_property
    def plan(self) -> Plan:
        """With all its figures, which take time in proportion to the whole problem."""
        routing = self._deployed.routing
        figures = Figures(self._deployed.loads.tree, list(self._chains.values()), routing)
        # Whatever proved a rejection necessary did so for other chains than these.
        rejections = self._rejected, not self._rejected
        plan = make_plan(figures, routing, rejections, live_bound(figures, self._objective), "replan")
        return replace(plan, seconds=self._seconds)

    @names_wrong_arguments
    def chain(self, name: str) -> ChainPlan | None:
        """A chain's paths and figures under the present loads; None if it is not deployed."""
        routing, loads = self._deployed.routing, self._deployed.loads
        if name not in routing:
            return None
        tree, chain = loads.tree, self._chains[name]
        paths, utilization = Figures(tree, [chain], routing), tree.reserved.added_to(loads.utilization)
        # Among equals the last node is the bottleneck, as in a plan.
        nodes = np.unique(paths.legs.nodes[paths.legs.nodes < tree.size])[::-1]
        queues, bottleneck = loads.queues(nodes), tree.names[nodes[utilization[nodes].argmax()]]
        latency, loss = paths.latency_through(queues)[0], paths.loss_through(queues)[0]
        planned = ChainPlan(routing[name], float(latency), float(loss), bottleneck)
        if chain.ingress not in tree.spreads and chain.egress not in tree.spreads:
            return planned
        return Farthest(tree, loads.queues(np.arange(tree.switch_count)), utilization).added_to(
            planned, chain
        )

    @names_wrong_arguments
    def amend(
        self, put: Sequence[Chain], remove: Collection[str], objective: Objective = DEFAULT_OBJECTIVE
    ) -> Incumbent | None:
        """Deletes the chains of `remove`, then adds or replaces those of `put`, on instances that are in use.

        No other chain moves. None if that would break a rule or take a server above the target, or if `put`
        has more than 64 chains. A removal alone gives None only if it makes another chain late, as it can
        where a slow VNF shares a server with a fast one. Raises ValueError for a chain that `Problem` would.
        """
        if isinstance(remove, str) or not all(isinstance(name, str) for name in remove):
            raise ArgumentError(f"remove must be a collection of chains' names, not {remove!r:.60}")
        if not isinstance(objective, Objective):
            raise ArgumentError(f"objective must be an Objective, not {objective!r:.60}")
        if len(put) > _MOST_PUT:
            return None
        self._network.check_chains(put)
        if put:
            load_kernel()
        start, before = time.perf_counter(), self._deployed
        changed = {*remove, *(chain.name for chain in put)}
        chains, rejected = self._chains.copy(), self._rejected.copy()
        for name in remove:
            chains.pop(name, None)
        for name in changed:
            rejected.pop(name, None)
        chains.update({chain.name: chain for chain in put})
        others = before.minus([self._chains[name] for name in changed if name in self._chains])
        if not put:
            after = None if self._is_slowed(others) else others
        elif self._is_blocked(put, rejected):
            after = None
        else:
            former = {c.name: before.routing[c.name] for c in put if c.name in before.routing}
            kept = {name: paths for name, paths in former.items() if name not in remove}
            after = self._admit(put, kept, others, objective.target or DEFAULT_TARGET)
        if after is None:
            return None
        successor = object.__new__(Incumbent)
        successor._network, successor._chains, successor._rejected = self._network, chains, rejected
        successor._deployed, successor._objective = after, objective
        successor.servers_used, successor.max_utilization = after.loads.servers_used, after.loads.peak
        successor._seconds = time.perf_counter() - start
        return successor

    def _is_slowed(self, after: _Deployment) -> bool:
        """A server's delay is that of its mean packet, so it can rise when the packets of a fast VNF go."""
        before = self._deployed
        if after.loads.tree.slots.max(initial=1) == 1:
            return False
        late = after.limits.late(after.loads)
        return bool(late and late - before.limits.late(before.loads))

    def _is_blocked(self, put: Sequence[Chain], rejected: Mapping[str, Rejection]) -> bool:
        lowest = min(chain.priority for chain in put)
        return self._network.strict_priority and any(self._chains[n].priority > lowest for n in rejected)

    def _admit(
        self, put: Sequence[Chain], former: Routing, others: _Deployment, target: float
    ) -> _Deployment | None:
        apart = {name for c in put for name in (*c.apart_from, *others.avoided_by.get(c.name, ()))}
        partners = {name: others.routing[name] for name in sorted(apart) if name in others.routing}
        amendment = Amendment(
            self._network,
            put,
            [self._chains[name] for name in partners],
            {**former, **partners},
            self._deployed.loads,
            others.loads,
            target,
        )
        ceiling = np.full(others.loads.tree.server_count, target)
        for part in (None, *_SPARE_TIME):
            if part is not None:
                ceiling = np.minimum(others.limits.bearable_work(others.loads, part), target)
            if (routing := amendment.route(ceiling)) is None:
                return None
            after = others.plus(put, routing)
            if after.loads.is_overloaded:
                return None
            if not after.limits.late(after.loads):
                return after
        return None
