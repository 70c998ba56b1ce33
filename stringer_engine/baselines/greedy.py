"""The paper's round-robin heuristic and its random placement. Neither ever moves a chain."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from stringer_engine.incremental.draft import Draft
from stringer_engine.incremental.placing import FULL, barred_hosts, place
from stringer_engine.model.flows import rate_of, side_by_side, to_paths
from stringer_engine.model.plan import Routing
from stringer_engine.model.problem import Chain, Path
from stringer_engine.model.rules import broken_constraint
from stringer_engine.model.tree import Flags, Floats
from stringer_engine.task import Task

Proposals = Callable[[Draft, Chain], Iterator[tuple[Path, ...]]]
"""Paths for a chain that fit on the servers, to be tried in turn."""

_FIRST_LIMITS = (1.1, 1.0, 1.25, 0.8, 1.5)
_RISE = 1.02
_TRIES = 8
"""Racks or draws tried for a chain before it is given up."""


def round_robin(task: Task, budget: int, limit: float | None = None) -> Routing:
    """Each chain starts in the next rack. The limit on a server's utilization rises when all are full.

    The paper gives no first limit, so without one this takes the best of several around the bound.
    """

    def merit(routing: Routing) -> tuple[int, float]:
        return len(routing), -task.figures(routing).peak

    routings: list[Routing] = []
    for first in [limit] if limit else [task.bound.of_servers(budget) * factor for factor in _FIRST_LIMITS]:
        if not routings or task.seconds_left > 0:
            routings.append(_in_turn(task, budget, _RoundRobin(task, first).proposals))
    return max(routings, key=merit)


def at_random(task: Task, budget: int, limit: float | None = None) -> Routing:
    """Each step goes to a server drawn from those that can take all of it. There is no limit but capacity."""
    draw = np.random.default_rng(task.seed)

    def proposals(draft: Draft, chain: Chain) -> Iterator[tuple[Path, ...]]:
        for _ in range(_TRIES):
            servers, names = _Servers(draft, chain), []
            for vnf in draft.tree.steps(chain.vnfs):
                if not len(hosts := np.flatnonzero(servers.room(vnf, 1.0) >= rate_of(chain))):
                    break
                names.append(servers.take(vnf, int(draw.choice(hosts)), rate_of(chain)))
            else:
                yield (Path(tuple(names), 1.0),)

    return _in_turn(task, budget, proposals)


def _in_turn(task: Task, budget: int, proposals: Proposals) -> Routing:
    draft, blocked = Draft(task.tree, task.chains, {}, budget), -math.inf

    def offers(chain: Chain) -> Iterator[None]:
        if chain.fixed_paths and place(draft, chain, FULL):
            yield
        for paths in () if chain.fixed_paths else proposals(draft, chain):
            if not broken_constraint(draft.tree, chain, paths):
                draft.add(chain, paths)
                yield

    deadline = task.grace
    for chain in sorted(task.chains, key=lambda chain: (-chain.priority, not chain.fixed_paths)):
        if chain.priority < blocked or not task.tree.server_count or time.monotonic() > deadline:
            break
        for _ in offers(chain):
            if not draft.is_overloaded() and not (draft.has_latency_limits and draft.figures.late()):
                break
            draft.remove(chain)
        if task.strict_priority and chain.name not in draft.routing:
            blocked = chain.priority
    return draft.routing


class _Servers:
    """The servers' room while one chain's steps are given out."""

    def __init__(self, draft: Draft, chain: Chain) -> None:
        self.tree, self.budget, self.work = draft.tree, draft.budget, draft.work.copy()
        self.running: Flags = draft.visits > 0
        tree = draft.tree
        room = np.append(tree.switch_rate * (1 - draft.switch_utilization), np.inf)
        above = np.minimum(tree.ancestor[: tree.switch_count], tree.switch_count)
        reachable = room[above].min(axis=1) >= 2 * chain.rate
        self.open: Flags = (barred_hosts(draft, chain) == 0) & (reachable[tree.rack] | ~reachable.any())

    def room(self, vnf: int, limit: float) -> Floats:
        instances = self.running.sum(axis=0)
        free = (instances < self.tree.slots) & ((instances > 0) | (np.count_nonzero(instances) < self.budget))
        usable = self.open & (self.running[vnf] | free)
        return np.where(usable, np.maximum(limit - self.work, 0) * self.tree.vnf_rate[vnf], 0.0)

    def take(self, vnf: int, host: int, flow: float) -> str:
        self.work[host] += flow / self.tree.vnf_rate[vnf, host]
        self.running[vnf, host] = True
        return self.tree.servers[host].name


class _RoundRobin:
    def __init__(self, task: Task, limit: float) -> None:
        self.tree, self.limit, self.turn = task.tree, min(max(limit, 1e-6), 1.0), 0
        racks, self.rack = np.unique(self.tree.rack, return_inverse=True)
        self.racks = len(racks)

    def proposals(self, draft: Draft, chain: Chain) -> Iterator[tuple[Path, ...]]:
        for _ in range(min(_TRIES, self.racks)):
            first, self.turn = self.turn, (self.turn + 1) % self.racks
            limit = self.limit
            while not (paths := self._spread(_Servers(draft, chain), chain, first, limit)):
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
