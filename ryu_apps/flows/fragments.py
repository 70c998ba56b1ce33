"""Give every fragment of a datagram the ports that only the first one carries.

Connection tracking holds fragments until a datagram is whole. The kernel's datapath then hands on one
packet, and needs none of this. The userspace one hands on the fragments, and all that the later ones learn
is the connection's mark, as set by the rule of whichever fragment completed the datagram. So that this is
the first fragment, two more passes follow the first lookup, each in a zone of its own:

1. The later fragments are left waiting in LABEL, and the datagram goes round once more through AGAIN.
2. From AGAIN, the first fragment joins them in LABEL and writes its ports into the mark.

The two meet in LABEL only if they come with the same registers, so these wait in the MAC addresses.
"""

from collections.abc import Iterator

from ryu_apps.flows import fields as f
from ryu_apps.flows.actions import Action, Clone, Copy, Set, Track
from ryu_apps.flows.classifiers import CLASSIFY
from ryu_apps.flows.protocols import FIRST, FRAGMENT, LATER
from ryu_apps.flows.rules import ETHERTYPE, Match, Rule, fixed, ip_rules
from ryu_apps.flows.tables import Table
from ryu_apps.flows.tracking import (
    AGAIN,
    CLEAR_REGISTERS,
    INVALID,
    KEYING,
    LABEL,
    MARKER_MASK,
    RELEASE_FRAGMENTS,
    SAVED_ZONE,
    TRACKED,
)
from ryu_apps.model.classifier import PORT_PROTOCOLS

KEPT = ((f.ENDPOINT, SAVED_ZONE), (f.MARK, f.ETH_DST.part(0, 32)), (f.LASTING_FLAGS, f.ETH_DST.part(32, 16)))
LABEL_PROTOCOL, LABELLED = f.CT_LABEL.part(0, 8), f.CT_LABEL.part(8)
"""A fragment that is not labelled goes no further: with no ports it might pass for another chain's."""
ICMP_NUMBER = {4: 1, 6: 58}


def fragment_rules() -> Iterator[Rule]:
    leave: tuple[Action, ...] = (
        Set(f.ETH_SRC, KEYING),
        *(Copy(register, address) for register, address in KEPT),
        *CLEAR_REGISTERS,
    )
    for kind, waiting in ((FIRST, ()), (LATER, (Clone((Track(LABEL),)),))):
        yield from ip_rules(Table.KEY, 300, {"ip_frag": kind}, *leave, *waiting, Track(AGAIN))
    # LABEL would refuse an echo reply whose request it has not seen, and ICMP has no ports to fetch.
    for version, number in ICMP_NUMBER.items():
        icmp: Match = {"ct_state": (TRACKED, TRACKED | INVALID), "ct_nw_proto": number, "ip_frag": FRAGMENT}
        known = (Set(f.PROTOCOL, number), Set(f.PORTS_LOADED, 1), *CLASSIFY)
        yield fixed(Table.KEY, 400, {"eth_type": ETHERTYPE[version], **icmp}, *known, goto=Table.CHOOSE)

    keying: Match = {"eth_src": (KEYING, MARKER_MASK), "ct_state": (TRACKED, TRACKED)}
    first: Match = {**keying, "ct_zone": AGAIN, "ip_frag": FIRST}
    protocol = (Copy(f.IP_PROTO, LABEL_PROTOCOL), Set(LABELLED, 1))
    yield from ip_rules(Table.TRACKED, 100, first, Track(LABEL, protocol))
    for name, number in PORT_PROTOCOLS.items():
        ports = (Copy(port, f.CT_MARK.part(16 * place, 16)) for place, port in enumerate(f.ports_of(name)))
        yield from ip_rules(
            Table.TRACKED, 200, {**first, "ip_proto": number}, Track(LABEL, (*protocol, *ports))
        )

    labelled: Match = {**keying, "ct_zone": LABEL, LABELLED: 1, "ip_frag": FRAGMENT}
    for is_answer, responder in enumerate((f.DESTINATION_PORT, f.SOURCE_PORT)):
        yield from ip_rules(
            Table.TRACKED,
            100,
            {**labelled, f.ETH_DST.part(32 + f.ANSWER.offset): is_answer},
            *RELEASE_FRAGMENTS,
            *(Copy(address, register) for register, address in KEPT),
            Copy(LABEL_PROTOCOL, f.PROTOCOL),
            Copy(f.CT_MARK, f.PORTS),
            Copy(responder, f.RESPONDER_PORT),
            Set(f.PORTS_LOADED, 1),
            *CLASSIFY,
            goto=Table.CHOOSE,
        )
