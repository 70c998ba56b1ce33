"""What the rules rely on in Open vSwitch's connection tracking.

Each endpoint has a zone, which holds the connections as that endpoint sees them: a NAT makes the two differ.

The userspace datapath of Open vSwitch 3.1 hands fragments that it was holding to whichever `ct` action
comes next. So no packet goes on from a `ct` action but through the table TRACKED, which knows what to do with
it by its zone and by a stage written in its source address.
"""

from ryu_apps.chains.classifier import PORT_PROTOCOLS
from ryu_apps.steering.rules import ETHERTYPE, Action, Clone, Match, Rule, Set, Stage, Track
from ryu_apps.steering.tables import Table

AGAIN, LABEL, NUDGE, CANARY = range(0x5312, 0x5316)

ARRIVED, KEYING, HASHED, LEFT, SPENT, RETURNED = (0x02_00_01_000000 + (stage << 24) for stage in range(6))
"""The first two also hold the endpoint's zone, in 16 bits, and KEYING the direction above that."""
STAGE_MASK, KEYING_DIRECTION = 0xFF_FF_FF_000000, 16

# Values and masks.
RELATED, REPLY, INVALID, TRACKED = 0x04, 0x08, 0x10, 0x20
VALID = (TRACKED, TRACKED | INVALID)
WHOLE, FRAGMENT, FIRST, LATER, NOT_LATER = (0, 1), (1, 1), (1, 3), (3, 3), (0, 2)
FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10

TCP: Match = {"ip_proto": PORT_PROTOCOLS["tcp"]}


def tcp_flags(present: int, absent: int = 0) -> Match:
    return {**TCP, "ip_frag": WHOLE, "tcp_flags_nxm": (present, present | absent)}


def ip_rules(
    table: Table,
    priority: int,
    match: Match,
    *actions: Action,
    goto: Table | None = None,
    stage: Stage = Stage.FRAME,
) -> list[Rule]:
    """One rule for IPv4 and one for IPv6, which `ct` actions and the fields of IP both need."""
    return [
        Rule(stage, table, priority, {"eth_type": ethertype, **match}, actions, goto)
        for ethertype in ETHERTYPE.values()
    ]


def aside(track: Track, stage: int | None = None, *before: Action) -> Clone:
    """Track a copy. The packet itself goes on at once, even if it is a fragment or the table is full."""
    return Clone((*(() if stage is None else (Set("eth_src", stage),)), *before, track))
