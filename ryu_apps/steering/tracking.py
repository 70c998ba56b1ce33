"""What the rules rely on in Open vSwitch's connection tracking.

Each gateway has a zone, which holds the connections as that gateway sees them: a NAT makes the two differ.

The userspace datapath of Open vSwitch 3.1 hands fragments that it was holding to whichever `ct` action
comes next. So no packet goes on from a `ct` action but through the table TRACKED, which knows what to do with
it by its zone and by a stage written in its destination address.
"""

from ryu_apps.chains.classifier import PORT_PROTOCOLS
from ryu_apps.steering.rules import ETHERTYPE, Action, Clone, Match, Rule, Set, Stage, Track
from ryu_apps.steering.tables import Table

ZONE = (0x5310, 0x5311)
"""By the direction of the packets that the gateway sends."""
AGAIN, LABEL, NUDGE, CANARY = range(0x5312, 0x5316)

ARRIVED, HASHED, LEFT, SPENT = (0x02_0000_0001_00 + (stage << 8) for stage in range(4))
"""The last bit of ARRIVED is the direction."""

# Values and masks.
RELATED, REPLY, INVALID, TRACKED = 0x04, 0x08, 0x10, 0x20
VALID = (TRACKED, TRACKED | INVALID)
WHOLE, FRAGMENT, FIRST, LATER, NOT_LATER = (0, 1), (1, 1), (1, 3), (3, 3), (0, 2)
FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10

TCP: Match = {"ip_proto": PORT_PROTOCOLS["tcp"]}


def tcp_flags(present: int, absent: int = 0) -> Match:
    return {**TCP, "ip_frag": WHOLE, "tcp_flags_nxm": (present, present | absent)}


def ip_rules(
    table: Table, priority: int, match: Match, *actions: Action, goto: Table | None = None
) -> list[Rule]:
    """One rule for IPv4 and one for IPv6, which `ct` actions and the fields of IP both need."""
    return [
        Rule(Stage.FRAME, table, priority, {"eth_type": ethertype, **match}, actions, goto)
        for ethertype in ETHERTYPE.values()
    ]


def aside(track: Track, stage: int | None = None, *before: Action) -> Clone:
    """Track a copy. The packet itself goes on at once, even if it is a fragment or the table is full."""
    return Clone((*(() if stage is None else (Set("eth_dst", stage),)), *before, track))
