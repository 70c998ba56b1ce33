"""A chain that the controller has accepted, and the numbered paths that carry it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

from ryu_apps.chains.request import ChainRequest
from stringer_engine import Chain, Path

Phase = Literal["active", "draining", "replying", "closed"]
"""An active path takes new connections; a draining one keeps its old ones; a replying one keeps only their
replies; a closed one only delivers the packets that are already on it."""


class Instance(NamedTuple):
    server: str
    vnf: str


@dataclass(frozen=True)
class ServicePath:
    id: int
    steps: tuple[Instance, ...]
    symmetric: bool
    share: float
    highest_share: float
    """Connections were pinned to it at up to this share."""
    phase: Phase = "active"
    since: float = 0.0
    """When it stopped being active, or was closed."""
    outdated: bool = False
    """Some connections pinned to it no longer belong there, so it must not stay or become active."""

    @property
    def servers(self) -> tuple[str, ...]:
        return tuple(step.server for step in self.steps)


@dataclass(frozen=True, eq=False)
class Service:
    """Compared by identity, which lets each stage skip the chains that a change leaves alone."""

    request: ChainRequest
    declared: Chain
    number: int
    within: frozenset[str] = frozenset()
    """The chains whose classifiers are strictly broader."""
    height: int = 0
    """How many levels of more specific chains lie inside it."""
    paths: tuple[ServicePath, ...] = ()
    waiting: str | None = None
    """Why it has no active path."""
    demand: float | None = None
    """The rate to plan for, while its measured rate exceeds the declared one."""

    @cached_property
    def chain(self) -> Chain:
        return self.declared if self.demand is None else replace(self.declared, rate=self.demand)

    @cached_property
    def active(self) -> tuple[ServicePath, ...]:
        return tuple(path for path in self.paths if path.phase == "active")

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
    def outdated(self) -> bool:
        return any(path.outdated for path in self.active)

    @cached_property
    def active_vnfs(self) -> tuple[str, ...]:
        """Differs from the request's while an update is being planned."""
        return tuple(step.vnf for step in self.active[0].steps) if self.active else ()
