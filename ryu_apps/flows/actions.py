"""What a rule can do to a packet."""

from __future__ import annotations

from dataclasses import dataclass
from operator import attrgetter
from typing import Any, ClassVar, Literal

from ryu_apps.flows.fields import Field


class Action:
    """Each kind is a frozen dataclass, which `openflow.messages` encodes."""

    __slots__ = ()
    _values: ClassVar[attrgetter[Any]]

    def __init_subclass__(cls) -> None:
        cls._values = attrgetter(*cls.__annotations__)

    def __repr__(self) -> str:
        """It goes into the cookie of every rule, and a dataclass's own takes three times as long."""
        return f"{type(self).__name__}{self._values(self)!r}"


@dataclass(frozen=True, slots=True, repr=False)
class Set(Action):
    target: Field
    value: int


@dataclass(frozen=True, slots=True, repr=False)
class Copy(Action):
    """The source's bits become part of the datapath's cache key, so copy as few as will do."""

    source: Field
    target: Field

    def __post_init__(self) -> None:
        assert self.source.bits == self.target.bits


@dataclass(frozen=True, slots=True, repr=False)
class Push(Action):
    source: Field


@dataclass(frozen=True, slots=True, repr=False)
class Pop(Action):
    target: Field


@dataclass(frozen=True, slots=True, repr=False)
class Output(Action):
    port: int


@dataclass(frozen=True, slots=True, repr=False)
class OutputFirstLive(Action):
    ports: tuple[int, ...]


@dataclass(frozen=True, slots=True, repr=False)
class OutputByTag(Action):
    """Pick a live port by a hash of the whole tag. It takes only one rule, but shares less evenly."""

    ports: tuple[int, ...]


@dataclass(frozen=True, slots=True, repr=False)
class Report(Action):
    """Send to the controller. Unlike a rule, this action may name a meter that a restart has lost."""

    meter: int | None = None


@dataclass(frozen=True, slots=True, repr=False)
class Hash(Action):
    """Put a hash of `source` in a field. Every Open vSwitch computes the same one."""

    source: Literal["eth_src", "ip_src", "ip_dst", "ip_both"]
    target: Field


@dataclass(frozen=True, slots=True, repr=False)
class Track(Action):
    """Look the packet up in connection tracking. A fragment waits there for the rest of its datagram."""

    zone: int | Field
    commit: tuple[Set | Copy, ...] | None = None
    """Record the connection, and make these writes to its mark and label."""
    resume: bool = True
    """Go on in the table TRACKED."""
    force: bool = False
    """If the other end had opened a connection on these ports, replace it."""


@dataclass(frozen=True, slots=True, repr=False)
class Clone(Action):
    actions: tuple[Action, ...]


@dataclass(frozen=True, slots=True, repr=False)
class KeepClient(Action):
    """Add a rule to CLIENTS that gives this client of the chain the path in MARK again."""

    chain: int
    idle_timeout: int


@dataclass(frozen=True, slots=True, repr=False)
class Resubmit(Action):
    table: int
