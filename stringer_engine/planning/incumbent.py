"""The plan in force, in a form in which a change to a few chains costs only what it changes."""

from __future__ import annotations

import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stringer_engine.model.arguments import ArgumentError, names_wrong_arguments
from stringer_engine.model.farthest import Farthest
from stringer_engine.model.figures import Figures
from stringer_engine.model.latency_limits import LatencyLimits
from stringer_engine.model.loads import Loads
from stringer_engine.model.memory import collector_paused
from stringer_engine.model.plan import (
    DEFAULT_OBJECTIVE,
    DEFAULT_TARGET,
    ChainPlan,
    Objective,
    Plan,
    Routing,
)
from stringer_engine.model.problem import Chain, Path, Problem
from stringer_engine.model.tree import Flags, Tree
from stringer_engine.planning.evaluation import make_plan
from stringer_engine.search import parameters
from stringer_engine.search.draft import load_kernel
from stringer_engine.search.live.amendment import Amendment
from stringer_engine.search.task import Proofs

_MOST_PUT = 64
_NOISE = 1e-6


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

    def on(self, tree: Tree) -> _Deployment:
        limits = self.limits.renumbered(self.loads.tree.numbers_in(tree))
        return replace(self, loads=self.loads.on(tree), limits=limits)

    def through(self, servers: Collection[str]) -> list[str]:
        among = set(servers)
        routes = self.routing.items() if among else ()
        return [name for name, own in routes if any(not among.isdisjoint(path.servers) for path in own)]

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
        proofs = Proofs(figures.tree, figures.chains)
        plan = make_plan(figures, routing, rejections, proofs, self._objective, "replan")
        return replace(plan, seconds=self._seconds)

    def paths(self, name: str) -> tuple[Path, ...] | None:
        """A chain's paths; None if it is not deployed."""
        return self._deployed.routing.get(name)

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
        others = before.minus([self._chains[name] for name in changed if name in self._chains])
        if not put:
            after = None if self._is_slowed(others) else others
        elif self._is_blocked(put, changed):
            after = None
        else:
            amendment = self._amendment(put, remove, others, objective)
            after = _admitted(amendment, others, amendment.target)
        return self._successor(self._network, put, remove, after, objective, start) if after else None

    @names_wrong_arguments
    def adjust(
        self,
        put: Sequence[Chain],
        remove: Collection[str],
        objective: Objective = DEFAULT_OBJECTIVE,
        *,
        network: Problem | None = None,
        closed: Collection[str] = (),
        ceiling: float | None = None,
    ) -> tuple[Incumbent, Routing] | None:
        """Like `amend`, but it starts instances where it must, except on the `closed` servers.

        `network` is the problem's switches and servers as they are now; its chains play no part. The chains
        on servers that are gone, or above `ceiling`, are placed again too. By default that is the target.
        Returns the successor and the paths of the chains that are put or moved, or None if the change needs
        `replan`.
        """
        start, before, network = time.perf_counter(), self._deployed, network or self._network
        old = before.loads.tree
        tree = old if network is self._network else Tree(network)
        if len(put) > _MOST_PUT or not (old.server_count and tree.is_wired_like(old)):
            return None
        network.check_chains(put)
        load_kernel()
        ceiling, loads = ceiling or objective.target or DEFAULT_TARGET, before.loads.on(tree)
        asked = {chain.name for chain in put}
        changed = asked.union(remove)
        troubled = _troubled_servers(before.loads, loads, ceiling)
        put = [*put, *(self._chains[name] for name in before.through(troubled) if name not in changed)]
        changed.update(chain.name for chain in put)
        after: _Deployment | None
        after = before.minus([self._chains[name] for name in changed if name in self._chains]).on(tree)
        if put and not self._is_blocked(put, changed):
            amendment = replace(
                self._amendment(put, remove, after, objective),
                network=network,
                before=loads,
                open_servers={server.name for server in tree.servers}.difference(closed),
                budget=max(objective.budget(tree.server_count), loads.servers_used),
                relieves=True,
            )
            after = _admitted(amendment, after, ceiling)
        elif put or after.loads.is_overloaded or after.limits.late(after.loads):
            return None
        if not after:
            return None
        routes = {chain.name: after.routing[chain.name] for chain in put}
        news = {name: own for name, own in routes.items() if name in asked or own != before.routing[name]}
        return self._successor(network, put, remove, after, objective, start), news

    def _successor(
        self,
        network: Problem,
        put: Sequence[Chain],
        remove: Collection[str],
        deployed: _Deployment,
        objective: Objective,
        start: float,
    ) -> Incumbent:
        chains, rejected = self._chains.copy(), self._rejected.copy()
        for name in remove:
            chains.pop(name, None)
        for name in (*remove, *(chain.name for chain in put)):
            rejected.pop(name, None)
        chains.update({chain.name: chain for chain in put})
        successor = object.__new__(Incumbent)
        successor._network, successor._chains, successor._rejected = network, chains, rejected
        successor._deployed, successor._objective = deployed, objective
        successor.servers_used, successor.max_utilization = deployed.loads.servers_used, deployed.loads.peak
        successor._seconds = time.perf_counter() - start
        return successor

    def _is_slowed(self, after: _Deployment) -> bool:
        """A server's delay is that of its mean packet, so it can rise when the packets of a fast VNF go."""
        before = self._deployed
        if after.loads.tree.slots.max(initial=1) == 1:
            return False
        late = after.limits.late(after.loads)
        return bool(late and late - before.limits.late(before.loads))

    def _is_blocked(self, put: Sequence[Chain], changed: Collection[str]) -> bool:
        lowest, waiting = min(chain.priority for chain in put), self._rejected.keys() - changed
        return self._network.strict_priority and any(self._chains[n].priority > lowest for n in waiting)

    def _amendment(
        self, put: Sequence[Chain], remove: Collection[str], others: _Deployment, objective: Objective
    ) -> Amendment:
        routing = self._deployed.routing
        former = {c.name: routing[c.name] for c in put if c.name in routing and c.name not in remove}
        apart = {name for c in put for name in (*c.apart_from, *others.avoided_by.get(c.name, ()))}
        partners = {name: others.routing[name] for name in sorted(apart) if name in others.routing}
        return Amendment(
            self._network,
            put,
            [self._chains[name] for name in partners],
            {**former, **partners},
            self._deployed.loads,
            others.loads,
            objective.target or DEFAULT_TARGET,
        )


def _troubled_servers(old: Loads, new: Loads, ceiling: float) -> list[str]:
    """Those that have lost an instance in `new`, or that are above the ceiling there."""

    def instances(loads: Loads, hosts: Flags) -> set[tuple[int, str]]:
        vnfs, among = np.nonzero(loads.running & hosts)
        return {(int(vnf), loads.tree.servers[host].name) for vnf, host in zip(vnfs, among, strict=True)}

    sound = instances(new, new.work <= ceiling * (1 + _NOISE))
    return [server for _, server in instances(old, np.ones(old.tree.server_count, bool)) - sound]


def _admitted(amendment: Amendment, others: _Deployment, most: float) -> _Deployment | None:
    """With the amendment's chains on servers that stay under `most`, and with no chain late."""
    ceiling = np.full(others.loads.tree.server_count, most)
    for part in (None, *parameters.SPARE_TIME):
        if part is not None:
            ceiling = np.minimum(others.limits.bearable_work(others.loads, part), most)
        if (routing := amendment.route(ceiling)) is None:
            return None
        after = others.plus(amendment.chains, routing)
        if after.loads.is_overloaded:
            return None
        if not after.limits.late(after.loads):
            return after
    return None
