"""The paper's round-robin heuristic and its random placement. Neither ever moves a chain."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from stringer_engine.errors import MethodError
from stringer_engine.model.flows import rate_of, side_by_side, to_paths
from stringer_engine.model.plan import TOLERANCE
from stringer_engine.model.problem import Chain, Path
from stringer_engine.model.rules import may_take, partners, regions_used
from stringer_engine.model.tree import Flags, Floats
from stringer_engine.search.task import Candidate, Task

Proposals = Callable[["_Deployment", Chain], Iterator[tuple[Path, ...]]]
"""Paths for a chain that fit on the servers, to be tried in turn."""

_FIRST_LIMITS = (1.1, 1.0, 1.25, 0.8, 1.5)
_RISE = 1.02
_LEAST_SECONDS = 0.25
_TRIES = 8
"""Racks or draws tried for a chain before it is given up."""


def round_robin(task: Task, _found: Candidate) -> Candidate:
    """Each chain starts in the next rack. The limit on a server's utilization rises when all are full.

    The paper gives no first limit, so without a target this takes the best of several around the bound.
    """
    target, found = task.objective.target, task.nothing()
    limits = [target] if target else [task.bound.of_servers(task.budget) * factor for factor in _FIRST_LIMITS]
    for limit in limits:
        found = task.on(task.budget).best(_in_turn(task, _RoundRobin(task, limit).proposals), found)
        if task.seconds_left <= 0:
            break
    return found


def at_random(task: Task, _found: Candidate) -> Candidate:
    """Each step goes to a server drawn from those that can take all of it. There is no limit but capacity."""
    draw = np.random.default_rng(task.seed)

    def proposals(deployment: _Deployment, chain: Chain) -> Iterator[tuple[Path, ...]]:
        for _ in range(_TRIES):
            servers, names = _Servers(deployment, chain), []
            for vnf in task.tree.steps(chain.vnfs):
                if not len(hosts := np.flatnonzero(servers.room(vnf, 1.0) >= rate_of(chain))):
                    break
                names.append(servers.take(vnf, int(draw.choice(hosts)), rate_of(chain)))
            else:
                yield (Path(tuple(names), 1.0),)

    return _in_turn(task, proposals)


def _in_turn(task: Task, proposals: Proposals) -> Candidate:
    if chain := next((chain for chain in task.chains if chain.ingress or chain.egress), None):
        raise MethodError(f"the paper's methods know no endpoints, and the chain {chain.name} has one")
    deployment, blocked, tree = _Deployment(task, task.budget), -math.inf, task.tree
    deadline = max(task.deadline, time.monotonic() + _LEAST_SECONDS)
    for chain in sorted(task.chains, key=lambda chain: (-chain.priority, not chain.fixed_paths)):
        if chain.priority < blocked or not tree.server_count or time.monotonic() > deadline:
            break
        offers = [chain.fixed_paths] if chain.fixed_paths else proposals(deployment, chain)
        if not any(deployment.add(chain, paths) for paths in offers) and task.problem.strict_priority:
            blocked = chain.priority
    found = task.candidate(deployment.routing) or task.nothing()
    if time.monotonic() <= deadline:
        task.note_full(found)
    return found


class _Deployment:
    """The chains that have been given paths so far, and their load."""

    def __init__(self, task: Task, budget: int) -> None:
        self.task, self.tree, self.budget, self.partners = task, task.tree, budget, partners(task.chains)
        self.routing: dict[str, tuple[Path, ...]] = {}
        self.entries, self.work = np.zeros(self.tree.size), np.zeros(self.tree.server_count)
        """The traffic into each node's subtree, and the utilization of each host."""
        self.running: Flags = np.zeros(self.tree.shape, dtype=bool)
        self.instances = np.zeros(self.tree.server_count, dtype=np.int64)
        self._has_limits = any(chain.max_latency for chain in task.chains)

    def switch_utilization(self, entries: Floats) -> Floats:
        """What enters a subtree loads its switch on the way in, and the parent on the way out."""
        tree = self.tree
        returning = np.bincount(tree.parent[1:], entries[1:], minlength=tree.switch_count)
        return (entries[: tree.switch_count] + returning) / tree.switch_rate

    def barred(self, chain: Chain) -> Flags:
        """The hosts in the regions of the chains that this one is kept apart from."""
        barred = np.zeros(self.tree.server_count, dtype=bool)
        for other, kind in self.partners.get(chain.name, ()):
            barred |= np.isin(
                self.tree.region(kind), list(regions_used(self.tree, self.routing.get(other, ()), kind))
            )
        return barred

    def add(self, chain: Chain, paths: tuple[Path, ...]) -> bool:
        """Deploys the chain on these paths, unless that breaks a rule."""
        tree, entries, work, running = self.tree, self.entries.copy(), self.work.copy(), self.running.copy()
        if not may_take(tree, chain, paths):
            return False
        steps, barred = list(tree.steps(chain.vnfs)), self.barred(chain)
        for path in paths:
            hosts, flow = [tree.host(server) for server in path.servers], chain.rate * path.share
            if barred[hosts].any():
                return False
            np.add.at(entries, [0, *tree.crossings(chain, hosts)[0]], flow)
            np.add.at(work, hosts, flow / tree.rate(np.array(steps), np.array(hosts)))
            running[steps, hosts] = True
        instances, routing = running.sum(axis=0), self.routing | {chain.name: paths}
        peak = np.concatenate([self.switch_utilization(entries), work, entries / tree.link_rate]).max()
        if (
            peak > 1 + TOLERANCE
            or (instances > tree.slots).any()
            or np.count_nonzero(instances) > self.budget
        ):
            return False
        if self._has_limits and self.task.figures(routing).late():
            return False
        self.entries, self.work, self.running, self.routing = entries, work, running, routing
        self.instances = instances
        return True


class _Servers:
    """The servers' room while one chain's steps are given out."""

    def __init__(self, deployment: _Deployment, chain: Chain) -> None:
        tree = self.tree = deployment.tree
        self.budget = deployment.budget
        self.work = deployment.work.copy()
        self.running, self.instances = deployment.running.copy(), deployment.instances.copy()
        room = np.append(tree.switch_rate * (1 - deployment.switch_utilization(deployment.entries)), np.inf)
        above = np.minimum(tree.ancestor[: tree.switch_count], tree.switch_count)
        reachable = room[above].min(axis=1) >= 2 * chain.rate
        self.open: Flags = ~deployment.barred(chain) & (reachable[tree.rack] | ~reachable.any())

    def room(self, vnf: int, limit: float) -> Floats:
        instances = self.instances
        free = (instances < self.tree.slots) & ((instances > 0) | (np.count_nonzero(instances) < self.budget))
        usable = self.open & (self.running[vnf] | free)
        return np.where(usable, np.maximum(limit - self.work, 0) * self.tree.rate(vnf), 0.0)

    def take(self, vnf: int, host: int, flow: float) -> str:
        self.work[host] += flow / self.tree.rate(vnf, host)
        self.instances[host] += not self.running[vnf, host]
        self.running[vnf, host] = True
        return self.tree.servers[host].name


class _RoundRobin:
    def __init__(self, task: Task, limit: float) -> None:
        self.tree, self.limit, self.turn = task.tree, min(max(limit, 1e-6), 1.0), 0
        racks, self.rack = np.unique(self.tree.rack, return_inverse=True)
        self.racks = len(racks)

    def proposals(self, deployment: _Deployment, chain: Chain) -> Iterator[tuple[Path, ...]]:
        for _ in range(min(_TRIES, self.racks)):
            first, self.turn = self.turn, (self.turn + 1) % self.racks
            limit = self.limit
            while not (paths := self._spread(_Servers(deployment, chain), chain, first, limit)):
                if limit >= 1:
                    return
                limit = min(limit * _RISE, 1.0)
            self.limit = limit
            yield paths

    def _spread(self, servers: _Servers, chain: Chain, rack: int, limit: float) -> tuple[Path, ...]:
        """Fills the rack's instances, then its free servers, then those of the next rack."""
        steps, total = [], rate_of(chain)
        for vnf in self.tree.steps(chain.vnfs):
            parts, left = [], total
            while left > total * 1e-9:
                room = servers.room(vnf, limit)
                usable = room > total * 1e-6 if chain.splittable else room >= total
                if not usable.any():
                    return ()
                order = 2 * ((self.rack - rack) % self.racks) + ~servers.running[vnf]
                host = int(np.where(usable, order, 2 * self.racks).argmin())
                flow, rack = min(float(room[host]), left), int(self.rack[host])
                parts.append((servers.take(vnf, host, flow), flow))
                left -= flow
            steps.append(parts)
        carried: dict[tuple[str, ...], float] = defaultdict(float)
        for names, flow in side_by_side(steps):
            carried[names] += flow
        return to_paths(carried)
