"""Flow rules as plain data."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from enum import IntEnum
from operator import attrgetter
from typing import Any, ClassVar, Literal

from ryu_apps.config.prefixes import Network
from ryu_apps.steering.tables import UNREAD, Table


class Stage(IntEnum):
    """Rules are added in this order and removed in the reverse, so none leads to one that is missing."""

    FRAME = 0
    ROUTE = 1
    CARRY = 2
    SWITCHOVER = 3


ETHERTYPE, ARP = {4: 0x0800, 6: 0x86DD}, 0x0806
IN_PORT, FIRST_TABLE, CONTROLLER = 0xFFFFFFF8, 0xFFFFFFF9, 0xFFFFFFFD

# The top two bits of a cookie tell Stringer's rules, and those that they learn, from anyone else's.
OWNER_MASK, RULE_COOKIE, LEARNED_COOKIE = 3 << 62, 2 << 62, 1 << 62
SUBJECT_SHIFT = 44
LEARNED_MASK = OWNER_MASK | (1 << SUBJECT_SHIFT) - 4
"""A learned rule's cookie has no digest. Release 0.1.0 used its last two bits."""


class _Action:
    __slots__ = ()
    _values: ClassVar[attrgetter[Any]]

    def __init_subclass__(cls) -> None:
        cls._values = attrgetter(*cls.__annotations__)

    def __repr__(self) -> str:
        """It goes into the cookie of every rule, and a dataclass's own takes three times as long."""
        return f"{type(self).__name__}{self._values(self)!r}"


@dataclass(frozen=True, slots=True, repr=False)
class Set(_Action):
    field: str
    value: int
    bits: int | None = None
    """By default the whole field."""
    offset: int = 0


@dataclass(frozen=True, slots=True, repr=False)
class Copy(_Action):
    source: str
    target: str
    bits: int
    source_offset: int = 0
    target_offset: int = 0


@dataclass(frozen=True, slots=True, repr=False)
class Output(_Action):
    port: int


@dataclass(frozen=True, slots=True, repr=False)
class OutputFirstLive(_Action):
    ports: tuple[int, ...]


@dataclass(frozen=True, slots=True, repr=False)
class OutputByTag(_Action):
    """One of the ports that are up, by a hash of the whole tag. It takes one rule, but shares less evenly."""

    ports: tuple[int, ...]


@dataclass(frozen=True, slots=True, repr=False)
class Report(_Action):
    """Send to the controller. Unlike a rule, this action may name a meter that a restart has lost."""

    meter: int | None = None


@dataclass(frozen=True, slots=True, repr=False)
class Hash(_Action):
    """Put a hash of `source` in a field. Every Open vSwitch computes the same one."""

    source: Literal["eth_src", "ip_src", "ip_dst"]
    target: str
    bits: int
    offset: int = 0


@dataclass(frozen=True, slots=True, repr=False)
class Track(_Action):
    """Look the packet up in connection tracking. A fragment waits there for the rest of its datagram."""

    zone: int | str
    """A number, or the field whose low 16 bits hold it."""
    commit: tuple[Set | Copy, ...] | None = None
    """Record the connection, and make these writes to its mark and label."""
    resume: bool = True
    """Go on in the table TRACKED."""


@dataclass(frozen=True, slots=True, repr=False)
class Singly(_Action):
    """Take each packet of a batch through all that follows before the next one starts.

    The userspace datapath does that after a check of the packet's length. The kernel's has no batches.
    """

    scratch: str = UNREAD
    """The register that gets the check's result."""


@dataclass(frozen=True, slots=True, repr=False)
class Clone(_Action):
    actions: tuple[Action, ...]


@dataclass(frozen=True, slots=True, repr=False)
class KeepClient(_Action):
    """Add a rule to CLIENTS that gives this client of the chain the path in MARK again."""

    chain: int
    idle_timeout: int


@dataclass(frozen=True, slots=True, repr=False)
class Resubmit(_Action):
    table: int


Action = (
    Set
    | Copy
    | Output
    | OutputFirstLive
    | OutputByTag
    | Report
    | Hash
    | Track
    | Singly
    | Clone
    | KeepClient
    | Resubmit
)
Match = dict[str, int | tuple[int, int]]
"""Each field's value, or its value and mask."""


@dataclass(frozen=True, slots=True, eq=False)
class Rule:
    """Its cookie is a digest of its content, so a switch's cookies say exactly what it holds.

    The cookie also spells out `stage`, which a restarted controller needs in order to remove a rule that it
    no longer knows, and `subject`: the path that a COUNT rule counts, the VNF whose packets a STEP rule
    takes back, or the port of a LAUNCHED rule.
    """

    stage: Stage
    table: Table
    priority: int
    match: Match
    actions: tuple[Action, ...] = ()
    goto: Table | None = None
    meter: int | None = None
    subject: int = 0
    wave: int = 0
    """Within its stage, lower waves are confirmed first."""
    cookie: int = field(init=False)

    def __post_init__(self) -> None:
        content: tuple[Any, ...] = (
            +self.table,
            self.priority,
            self.match,
            self.actions,
            self.goto and +self.goto,
            self.meter,
        )
        digest = int.from_bytes(hashlib.blake2b(repr(content).encode(), digest_size=6).digest(), "big") >> 4
        object.__setattr__(
            self, "cookie", RULE_COOKIE | self.stage << 60 | self.subject << SUBJECT_SHIFT | digest
        )


def stage_of(cookie: int) -> Stage:
    return Stage(cookie >> 60 & 3)


def subject_of(cookie: int) -> int:
    return cookie >> SUBJECT_SHIFT & 0xFFFF


@dataclass(frozen=True, slots=True)
class Meter:
    """Drops what exceeds `rate` packets a second, or that many kilobits."""

    id: int
    rate: int
    burst: int
    kilobits: bool = False


Placed = tuple[int, Rule | Meter]
"""A rule or meter, with the switch that holds it."""


def flag(field: str, bit: int, value: int = 1) -> Set:
    return Set(field, value, bits=1, offset=bit.bit_length() - 1)


def prefix_match(field: str, network: Network) -> Match:
    return {field: (int(network.network_address), int(network.netmask))} if network.prefixlen else {}


def masked_blocks(low: int, high: int, bits: int) -> list[tuple[int, int]]:
    """The fewest (value, mask) pairs that together match exactly `low` to `high`.

    >>> masked_blocks(2, 7, bits=4)
    [(2, 14), (4, 12)]
    """
    blocks = []
    while low <= high:
        size = min(low & -low or 1 << bits, 1 << (high - low + 1).bit_length() - 1)
        blocks.append((low, (1 << bits) - size))
        low += size
    return blocks
