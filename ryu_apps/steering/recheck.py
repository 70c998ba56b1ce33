"""Check an answer that has retraced a path from before an edit.

At the opener's switch any NAT has been undone. So the answer is turned round for a moment, and classified as
the opener's next packet will be. If it has passed the VNFs of that chain, it is delivered. If not, it enters
the fabric again on one of that chain's paths, or meets the fate of unmatched traffic.
"""

import zlib
from collections.abc import Iterator

from ryu_apps.chains.classifier import DIRECTIONS, PORT_PROTOCOLS, REVERSE
from ryu_apps.chains.service import Service
from ryu_apps.steering.classifiers import CLASSIFY
from ryu_apps.steering.fields import (
    ANSWER,
    CHAIN,
    DIRECTION,
    ENDPOINT,
    GATEWAY,
    INPUT_PORT,
    IP_DST,
    IP_PROTO,
    IP_SRC,
    NO_PIN,
    OPPOSITE,
    PORTS_LOADED,
    PROTOCOL,
    RECHECKING,
    RESPONDER_PORT,
    RETRIED,
    SOURCE_PORT,
    UNMATCHED,
    VNFS_PASSED,
    ports_of,
)
from ryu_apps.steering.protocols import FRAGMENT, NOT_LATER
from ryu_apps.steering.rules import (
    ETHERTYPE,
    Action,
    Copy,
    Match,
    Order,
    Pop,
    Push,
    Rule,
    Set,
    fixed,
    ip_rules,
)
from ryu_apps.steering.tables import Table
from ryu_apps.steering.tracking import aside


def to_be_checked(vnfs: tuple[str, ...], direction: int) -> tuple[Action, ...]:
    """For the last switch of a replying path."""
    return Set(RECHECKING, 1), Set(NO_PIN, 1), Set(VNFS_PASSED, _digest(vnfs, direction))


def recheck_rules() -> Iterator[Rule]:
    for version, ethertype in ETHERTYPE.items():
        source, destination = IP_SRC[version], IP_DST[version]
        swap = (Push(source), Copy(destination, source), Pop(destination))
        as_opener = (*swap, Push(GATEWAY), Set(CHAIN, UNMATCHED), *CLASSIFY, Pop(GATEWAY), *swap)
        # A switch sends nothing back through the port that it came in by, unless it has forgotten the port.
        as_answer = (Set(ANSWER, 1), Set(RETRIED, 1), Copy(OPPOSITE, DIRECTION), Set(INPUT_PORT, 0))
        check = (aside(ENDPOINT), Copy(IP_PROTO, PROTOCOL), Set(PORTS_LOADED, 1), *as_opener, *as_answer)
        match: Match = {"eth_type": ethertype, RECHECKING: 1, "ip_frag": NOT_LATER}
        yield fixed(Table.RECORD, 300, match, *check, goto=Table.CHOOSE)
        for name, number in PORT_PROTOCOLS.items():
            responder, opener = ports_of(name)
            ports = (Copy(opener, SOURCE_PORT), Copy(responder, RESPONDER_PORT))
            yield fixed(Table.RECORD, 310, {**match, "ip_proto": number}, *ports, *check, goto=Table.CHOOSE)
    # Later fragments have no ports, and are delivered. They are of no use if the first one is dropped here.
    yield from ip_rules(Table.CHOOSE, 500, {RECHECKING: 1, "ip_frag": FRAGMENT})


def passed_rules(service: Service) -> Iterator[Rule]:
    assert service.scope
    answers = DIRECTIONS if any(entry.reversible for entry in service.scope.entries) else (REVERSE,)
    for direction in answers if service.request.symmetric else ():
        passed = _digest(service.request.vnfs, direction)
        match: Match = {CHAIN: service.number, RECHECKING: 1, DIRECTION: direction, VNFS_PASSED: passed}
        yield Rule(Order.SWITCHOVER, Table.CHOOSE, 600, match, goto=Table.DELIVER)


def _digest(vnfs: tuple[str, ...], direction: int) -> int:
    return zlib.crc32(" ".join(vnfs[::-1] if direction == REVERSE else vnfs).encode())
