"""Give every fragment of a new connection's datagram the ports that only the first one carries.

Connection tracking holds fragments until a datagram is whole. The kernel's datapath then hands on one
packet, and needs none of this. The userspace one hands on the fragments, and all that the later ones learn
is the connection's mark, as set by the rule of whichever fragment completed the datagram. So that this is
the first fragment, two more passes follow the first lookup, each in a zone of its own:

1. The later fragments are left waiting in LABEL, and the datagram goes round once more through AGAIN.
2. From AGAIN, the first fragment joins them in LABEL and writes its ports into the mark.

The two meet in LABEL only if they come with the same registers.
"""

from collections.abc import Iterator

from ryu_apps.chains.classifier import PORT_PROTOCOLS
from ryu_apps.steering.rules import Action, Copy, Match, Resubmit, Rule, Set, Track, flag
from ryu_apps.steering.tables import (
    CLIENT_PORT,
    DIRECTION,
    DIRECTIONS,
    ENDPOINT,
    PEER,
    PROTOCOL,
    SERVER_PORT,
    Table,
)
from ryu_apps.steering.tracking import (
    AGAIN,
    FIRST,
    FRAGMENT,
    KEYING,
    KEYING_DIRECTION,
    LABEL,
    LATER,
    NUDGE,
    SPENT,
    STAGE_MASK,
    TRACKED,
    aside,
    ip_rules,
)

LABELLED = 0x100
"""A fragment without it goes no further: with no ports it might pass for another chain's."""
_WIPE = tuple(Set(name, 0) for name in (*(f"reg{number}" for number in range(12)), ENDPOINT, PEER))
NUDGE_WAITING: tuple[Action, ...] = (*_WIPE, aside(Track(NUDGE), SPENT))
"""Open vSwitch 3.1 hands on 32 fragments at a time, and the rest at the next `ct` action. This is one."""


def fragment_rules() -> Iterator[Rule]:
    for direction in DIRECTIONS:
        stage = KEYING | direction << KEYING_DIRECTION
        leave: tuple[Action, ...] = (Set("eth_src", stage), Copy(ENDPOINT, "eth_src", 16), *_WIPE)
        for kind, waiting in ((FIRST, ()), (LATER, (aside(Track(LABEL)),))):
            yield from ip_rules(
                Table.KEY, 300, {"ip_frag": kind, DIRECTION: direction}, *leave, *waiting, Track(AGAIN)
            )
        arrived: Match = {
            "eth_src": (stage, STAGE_MASK | 1 << KEYING_DIRECTION),
            "ct_state": (TRACKED, TRACKED),
        }
        first: Match = {**arrived, "ct_zone": AGAIN, "ip_frag": FIRST}
        protocol = (Copy("ip_proto", "ct_label", 8), flag("ct_label", LABELLED))
        yield from ip_rules(Table.TRACKED, 100, first, Track(LABEL, protocol))
        client, server = ("dst", "src") if direction else ("src", "dst")
        for name, number in PORT_PROTOCOLS.items():
            ports = (Copy(f"{name}_{client}", "ct_mark", 16), Copy(f"{name}_{server}", "ct_mark", 16, 0, 16))
            yield from ip_rules(
                Table.TRACKED, 200, {**first, "ip_proto": number}, Track(LABEL, (*protocol, *ports))
            )
        yield from ip_rules(
            Table.TRACKED,
            100,
            {**arrived, "ct_zone": LABEL, "ct_label": (LABELLED, LABELLED), "ip_frag": FRAGMENT},
            *NUDGE_WAITING,
            Set(DIRECTION, direction),
            Copy("eth_src", ENDPOINT, 16),
            Copy("ct_label", PROTOCOL, 8),
            Copy("ct_mark", CLIENT_PORT, 16),
            Copy("ct_mark", SERVER_PORT, 16, source_offset=16),
            Resubmit(Table.DESTINATION),
            goto=Table.INHERIT,
        )
