"""Give every fragment of a datagram the ports that only the first one carries.

Connection tracking holds fragments until a datagram is whole. The kernel's datapath then hands on one
packet. The userspace one hands on the fragments, in order, and all that the later ones learn is the
connection's mark, as set by the rule of whichever fragment completed the datagram. So that this is the
first fragment, there are three passes, each in a zone of its own:

1. GATHER waits for the whole datagram.
2. The later fragments are left waiting in LABEL, and the datagram goes round once more through AGAIN.
3. From AGAIN, the first fragment joins them in LABEL and writes its ports into the mark.
"""

from collections.abc import Iterator

from ryu_apps.chains.classifier import PORT_PROTOCOLS
from ryu_apps.steering.rules import (
    DESTINATION_PORT,
    ETHERTYPE,
    PROTOCOL,
    SOURCE_PORT,
    Action,
    Copy,
    HashFlow,
    Match,
    Reassemble,
    Resubmit,
    Rule,
    Stage,
    Table,
)

GATHER, AGAIN, LABEL = 0x5301, 0x5302, 0x5303
# As (value, mask).
WHOLE, FRAGMENT, FIRST, LATER = (0, 1), (1, 1), (1, 3), (3, 3)
TRACKED_AND_VALID = (0x20, 0x30)


def fragment_rules() -> Iterator[Rule]:
    def rule(priority: int, match: Match, *actions: Action, goto: Table | None = None) -> Rule:
        return Rule(Stage.FRAME, Table.FRAGMENT, priority, match, actions, goto)

    for ethertype in ETHERTYPE.values():
        ip: Match = {"eth_type": ethertype}
        yield Rule(Stage.FRAME, Table.KEY, 300, {**ip, "ip_frag": FRAGMENT}, (Reassemble(GATHER),))
        yield rule(300, {**ip, "ip_frag": WHOLE}, Resubmit(Table.KEY))

        yield rule(100, {**ip, "ct_zone": GATHER, "ip_frag": FIRST}, Reassemble(AGAIN))
        leave_waiting = Reassemble(LABEL, copy_only=True)
        yield rule(100, {**ip, "ct_zone": GATHER, "ip_frag": LATER}, leave_waiting, Reassemble(AGAIN))

        first: Match = {**ip, "ct_zone": AGAIN, "ip_frag": FIRST}
        yield rule(100, first, Reassemble(LABEL, mark=()))
        for name, number in PORT_PROTOCOLS.items():
            mark = (Copy(f"{name}_src", "ct_mark", 16), Copy(f"{name}_dst", "ct_mark", 16, target_offset=16))
            yield rule(200, {**first, "ip_proto": number}, Reassemble(LABEL, mark=mark))

        yield rule(
            100,
            {**ip, "ct_zone": LABEL, "ct_state": TRACKED_AND_VALID},
            Copy("ct_nw_proto", PROTOCOL, 8),
            Copy("ct_mark", SOURCE_PORT, 16),
            Copy("ct_mark", DESTINATION_PORT, 16, source_offset=16),
            HashFlow(with_ports=False),
            goto=Table.LOOKUP,
        )
