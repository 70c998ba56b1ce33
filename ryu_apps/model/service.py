"""A chain that the controller has accepted, and the numbered paths that carry it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

from ryu_apps.model.request import ChainRequest
from ryu_apps.model.scope import FIELDS, Entry, Scope
from stringer_engine import Chain, Path

Phase = Literal["active", "draining", "replying", "closed"]
"""An active path takes new connections. A draining one keeps its old ones. A replying one carries answers to
connections from before an edit. A closed one only delivers the packets that are already on it."""
NONCES = 1 << 10
PATH_IDS = range(0x8000, 0xFF00)
"""Ids below these would look like a probe's tag. The top bit tells a connection's mark from an empty one."""
DIRECT = (Path((), 1.0),)
"""The routing of an exempt chain."""


class Instance(NamedTuple):
    server: str
    vnf: str


@dataclass(frozen=True)
class ServicePath:
    id: int
    steps: tuple[Instance, ...]
    defaults: tuple[tuple[str, ...], ...]
    """For the ingress and the egress, who gets a packet whose destination no endpoint lists."""
    share: float
    phase: Phase = "active"
    since: float = 0.0
    """When it stopped being active, or was closed."""
    issued: float = 0.0
    """When it got its id."""
    outdated: bool = False
    """Some of its connections may belong to another chain now, so it must hand them over."""
    takes_over: tuple[tuple[int, float], ...] = ()
    """The ids of closed paths whose connections it carries, each with the time from which it has."""
    unwanted: bool = False
    """After a change that the operator has made, it stays only if a plan chooses it again."""
    limit_from: float | None = None
    """When the drain limit began to run."""

    @property
    def mark(self) -> int:
        """What its connections are recorded with. They may outlast it, so its id alone would not do."""
        return int(self.issued * 1000) % NONCES << 16 | self.id

    @property
    def vnfs(self) -> tuple[str, ...]:
        return tuple(step.vnf for step in self.steps)

    @property
    def servers(self) -> tuple[str, ...]:
        return tuple(step.server for step in self.steps)

    @property
    def keeps_clients(self) -> bool:
        """Whether a client that has used it may open more connections on it."""
        return self.phase in ("active", "draining") and self.limit_from is None and not self.unwanted


class Bequest(NamedTuple):
    """A path whose connections a chain is to take over."""

    path: ServicePath
    with_answers: bool


def written(names: frozenset[str]) -> str | tuple[str, ...]:
    """As a request has them: a name where there is one, and else a list."""
    return min(names) if len(names) == 1 else tuple(sorted(names))


@dataclass(frozen=True, eq=False)
class Service:
    """Compared by identity, which lets each stage skip the chains that a change leaves alone."""

    request: ChainRequest
    declared: Chain
    """It is another object after each edit of the request, unless only the description has changed."""
    number: int
    scope: Scope | None
    """None if the site file, edited while the controller was down, leaves it nothing to carry."""
    heights: tuple[int, ...] = ()
    """For each entry, how many levels of other chains' entries lie inside it. Empty if all are 0."""
    paths: tuple[ServicePath, ...] = ()
    waiting: str | None = None
    """Why it has no active path."""
    demand: float | None = None
    """The rate to plan for, while its measured rate exceeds the declared one."""
    full: bool = False
    """It has as many connections as it may, and new ones are refused."""
    bequests: tuple[Bequest, ...] = ()
    """Only from an edit until its paths are issued."""
    held: frozenset[int] = frozenset()
    """The paths that are cut for the moment. Only the rules see this; it is not part of the state."""

    @cached_property
    def chain(self) -> Chain:
        return self.declared if self.demand is None else replace(self.declared, rate=self.demand)

    @property
    def asked(self) -> dict[str, Any]:
        """The request's fields, with the endpoints that it has left out."""
        ends = zip(FIELDS, self.scope.ends if self.scope else (), strict=False)
        return dict(self.request) | {field: written(names) for field, names in ends}

    @property
    def is_planned(self) -> bool:
        """An exempt chain has no VNF, and so nothing to place."""
        return bool(self.scope and self.request.vnfs)

    @cached_property
    def active(self) -> tuple[ServicePath, ...]:
        return tuple(path for path in self.paths if path.phase == "active")

    @cached_property
    def open_paths(self) -> tuple[ServicePath, ...]:
        """Those that connections may use."""
        return tuple(path for path in self.paths if path.phase != "closed" and path.vnfs == self.request.vnfs)

    @cached_property
    def path_ids(self) -> frozenset[int]:
        return frozenset(number for path in self.paths for number in (path.id, *dict(path.takes_over)))

    @cached_property
    def routing(self) -> tuple[Path, ...]:
        return tuple(Path(path.servers, path.share) for path in self.active)

    @cached_property
    def instances(self) -> frozenset[Instance]:
        return frozenset(step for path in self.paths for step in path.steps)

    @cached_property
    def active_instances(self) -> frozenset[Instance]:
        return frozenset(step for path in self.active for step in path.steps)

    @cached_property
    def has_unwanted_paths(self) -> bool:
        return any(path.unwanted for path in self.active)

    @cached_property
    def active_vnfs(self) -> tuple[str, ...]:
        """Differs from the request's while an update is being planned."""
        return self.active[0].vnfs if self.active else ()

    @property
    def entries(self) -> tuple[Entry, ...]:
        return self.scope.entries if self.scope else ()

    def height(self, position: int) -> int:
        return self.heights[position] if self.heights else 0

    def with_paths_flagged(self, **flags: Any) -> Service:
        return replace(self, paths=tuple(replace(path, **flags) for path in self.paths))
