"""Flow rules as plain data. docs/architecture.md walks through the tables."""

import hashlib
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any


class Table(IntEnum):
    PORTS = 0
    STEP = 1
    EXIT = 2
    KEY = 3
    FRAGMENT = 4
    LOOKUP = 5
    PINS = 6
    CLASSIFY = 7
    SPLIT = 8
    PIN = 9
    ENTRY = 10
    ACCOUNT = 11
    ROUTE = 12
    OUT = 13


class Stage(IntEnum):
    """Rules are added in this order and removed in the reverse, so none leads to one that is missing."""

    FRAME = 0
    ROUTE = 1
    CARRY = 2
    SWITCHOVER = 3


# Registers. They last only while a packet is in the border switch.
PATH, DIRECTION, PHASE, CHAIN, BUCKET = "reg0", "reg1", "reg2", "reg3", "reg4"
PROTOCOL, SOURCE_PORT, DESTINATION_PORT = "reg5", "reg6", "reg7"

FORWARD, REVERSE = 0, 1
ENTERING, CLASSIFIED, LEAVING = 0, 1, 2
BUCKET_BITS = 12

ETHERTYPE = {4: 0x0800, 6: 0x86DD}
IN_PORT, CONTROLLER = 0xFFFFFFF8, 0xFFFFFFFD

# The top two bits of a cookie tell Stringer's rules and pins from anyone else's.
OWNER_MASK, RULE_COOKIE, PIN_COOKIE = 3 << 62, 2 << 62, 1 << 62
SUBJECT_SHIFT = 44


@dataclass(frozen=True, slots=True)
class Set:
    field: str
    value: int


@dataclass(frozen=True, slots=True)
class Copy:
    source: str
    target: str
    bits: int
    source_offset: int = 0
    target_offset: int = 0


@dataclass(frozen=True, slots=True)
class Output:
    port: int


@dataclass(frozen=True, slots=True)
class Spread:
    """Send by one of the ports that are up, the same one for every packet of a flow."""

    ports: tuple[int, ...]
    basis: int


@dataclass(frozen=True, slots=True)
class HashFlow:
    """Set BUCKET from the packet's addresses, and its ports if asked, alike in both directions."""

    with_ports: bool


@dataclass(frozen=True, slots=True)
class Reassemble:
    """Wait in connection tracking for all of a datagram's fragments, then go on in the FRAGMENT table."""

    zone: int
    mark: tuple[Copy, ...] | None = None
    """Record the connection, and copy these fields into its mark."""
    copy_only: bool = False
    """Leave a copy of the fragment waiting, and go on with the next action."""


@dataclass(frozen=True, slots=True)
class Pin:
    """Add a rule to PINS that sets PATH for this connection's packets, or for their replies if `mirrored`."""

    version: int
    direction: int
    mirrored: bool
    idle_timeout: int
    limit: int
    lasting: bool = False
    """It goes before an ordinary pin, and counts towards a limit of its own."""


@dataclass(frozen=True, slots=True)
class Resubmit:
    table: Table


Action = Set | Copy | Output | Spread | HashFlow | Reassemble | Pin | Resubmit
Match = dict[str, int | tuple[int, int]]
"""Each field's value, or its value and mask."""


@dataclass(frozen=True, slots=True, eq=False)
class Rule:
    """Its cookie is a digest of its content, so a switch's cookies say exactly what it holds.

    The cookie also spells out `stage` and `subject`, which a restarted controller needs in order to remove a
    rule that it no longer knows. The subject is the path that an ENTRY rule opens, the chain that an
    ACCOUNT rule counts, or the VNF whose packets a STEP rule takes back.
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
            self.goto,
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
    """Drops what exceeds `rate` packets a second."""

    id: int
    rate: int
    burst: int


Placed = tuple[int, Rule | Meter]
"""A rule or meter, with the switch that holds it."""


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
