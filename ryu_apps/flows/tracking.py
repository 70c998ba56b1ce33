"""What the rules rely on in Open vSwitch's connection tracking.

Each endpoint has a zone, which holds the connections as that endpoint sees them: a NAT makes the two differ.

The userspace datapath of Open vSwitch 3.1 hands fragments that it was holding to whichever `ct` action
comes next, with that packet's registers. So no packet goes on from a `ct` action but through the table
TRACKED, which knows what to do with it by its zone and by a marker written in its source address.
"""

from ryu_apps.flows.actions import Action, Clone, Copy, Set, Track
from ryu_apps.flows.fields import ETH_SRC, REGISTERS, Field

AGAIN, LABEL, RELEASE, CANARY = range(0x5312, 0x5316)
"""The conntrack zones that belong to no endpoint."""

SENT, KEYING, SPENT, RETURNED = (0x02_00_01_000000 + (marker << 24) for marker in range(4))
"""The markers, which say why a packet went to conntrack. TRACKED drops one that is SPENT."""
MARKER_MASK = 0xFF_FF_FF_000000
SAVED_ZONE, SAVED_GATEWAY = ETH_SRC.part(0, 16), ETH_SRC.part(16, 2)
"""The sender's ENDPOINT and GATEWAY, in the first two markers."""

NEW, RELATED, REPLY, INVALID, TRACKED = 0x01, 0x04, 0x08, 0x10, 0x20
"""The bits of `ct_state`."""

CLEAR_REGISTERS = tuple(Set(register, 0) for register in REGISTERS)
RELEASE_FRAGMENTS: tuple[Action, ...] = (*CLEAR_REGISTERS, Clone((Set(ETH_SRC, SPENT), Track(RELEASE))))
"""Open vSwitch 3.1 hands on 32 fragments at a time, and the rest at the next `ct` action. This is one."""


def track_copy(zone: int | Field, commit: tuple[Set | Copy, ...] | None = None, force: bool = False) -> Clone:
    """Track a copy. The packet itself goes on at once, even if it is a fragment or the table is full."""
    return Clone((Set(ETH_SRC, SPENT), Track(zone, commit, resume=False, force=force)))
