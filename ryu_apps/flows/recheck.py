"""Check an answer that has retraced a path from before an edit.

At the opener's switch any NAT has been undone. So the answer is turned round for a moment, and classified as
the opener's next packet will be. If it has passed the VNFs of that chain, it is delivered. If not, it enters
the fabric again on one of that chain's paths, or meets the fate of unmatched traffic.
"""

import zlib
from collections.abc import Iterator

from ryu_apps.flows import fields as f
from ryu_apps.flows.actions import Action, Copy, Pop, Push, Set
from ryu_apps.flows.classifiers import CLASSIFY
from ryu_apps.flows.protocols import FRAGMENT, NOT_LATER
from ryu_apps.flows.rules import ETHERTYPE, Match, Rule, atomic, fixed, ip_rules
from ryu_apps.flows.tables import Table
from ryu_apps.flows.tracking import track_copy
from ryu_apps.model.classifier import DIRECTIONS, PORT_PROTOCOLS, REVERSE
from ryu_apps.model.service import Service


def to_be_checked(vnfs: tuple[str, ...], direction: int) -> tuple[Action, ...]:
    """The actions by which the last switch of a replying path asks for the check."""
    return Set(f.RECHECKING, 1), Set(f.NO_PIN, 1), Set(f.VNFS_PASSED, _digest(vnfs, direction))


def recheck_rules() -> Iterator[Rule]:
    for version, ethertype in ETHERTYPE.items():
        source, destination = f.IP_SRC[version], f.IP_DST[version]
        swap = (Push(source), Copy(destination, source), Pop(destination))
        as_opener = (*swap, Push(f.GATEWAY), Set(f.CHAIN, f.UNMATCHED), *CLASSIFY, Pop(f.GATEWAY), *swap)
        # A switch sends nothing back through the port that it came in by, unless it has forgotten the port.
        as_answer = (Set(f.ANSWER, 1), Set(f.RETRIED, 1), Copy(f.OPPOSITE, f.DIRECTION), Set(f.INPUT_PORT, 0))
        check = (
            track_copy(f.ENDPOINT),
            Copy(f.IP_PROTO, f.PROTOCOL),
            Set(f.PORTS_LOADED, 1),
            *as_opener,
            *as_answer,
        )
        match: Match = {"eth_type": ethertype, f.RECHECKING: 1, "ip_frag": NOT_LATER}
        yield fixed(Table.RECORD, 300, match, *check, goto=Table.CHOOSE)
        for name, number in PORT_PROTOCOLS.items():
            responder, opener = f.ports_of(name)
            ports = (Copy(opener, f.SOURCE_PORT), Copy(responder, f.RESPONDER_PORT))
            yield fixed(Table.RECORD, 310, {**match, "ip_proto": number}, *ports, *check, goto=Table.CHOOSE)
    # Later fragments have no ports, and are delivered. They are of no use if the first one is dropped here.
    yield from ip_rules(Table.CHOOSE, 500, {f.RECHECKING: 1, "ip_frag": FRAGMENT})


def passed_rules(service: Service) -> Iterator[Rule]:
    assert service.scope
    answers = DIRECTIONS if any(entry.reversible for entry in service.scope.entries) else (REVERSE,)
    for direction in answers if service.request.symmetric else ():
        passed = _digest(service.request.vnfs, direction)
        match: Match = {
            f.CHAIN: service.number,
            f.RECHECKING: 1,
            f.DIRECTION: direction,
            f.VNFS_PASSED: passed,
        }
        yield atomic(Table.CHOOSE, 600, match, goto=Table.DELIVER)


def _digest(vnfs: tuple[str, ...], direction: int) -> int:
    return zlib.crc32(" ".join(vnfs[::-1] if direction == REVERSE else vnfs).encode())
