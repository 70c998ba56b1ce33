"""How an edge switch keeps each connection on its path.

A packet that leaves the fabric writes its path into the connection's `ct_mark`, in the zone of the endpoint
that it goes to, where the answers find it. The ingress's zone also has the path that was chosen for the
connection, in `ct_label`. That goes first, so a connection returns to it after a detour. Which end of that
path a packet comes from gives its direction.

No rule here reads a field that differs from one connection to the next, other than the few values of the
mark. That is why the datapath's cache needs no new entry for a new connection.
"""

from collections.abc import Iterator

from ryu_apps.chains.classifier import PORT_PROTOCOLS
from ryu_apps.steering.addresses import WAY_OFFSET, tags
from ryu_apps.steering.fragments import NUDGE_WAITING
from ryu_apps.steering.rules import (
    Action,
    Clone,
    Copy,
    Match,
    Resubmit,
    Rule,
    Set,
    Singly,
    Stage,
    Track,
    flag,
)
from ryu_apps.steering.tables import (
    ADOPTED,
    CLIENT_PORT,
    DIRECTION,
    DIRECTIONS,
    ENDPOINT,
    FORGET,
    FORWARD,
    HELD,
    KNOWN,
    MARK,
    MIXER,
    ONE_WAY,
    PATH_BITS,
    PROTOCOL,
    RECHECK,
    REVERSE,
    SELECTOR,
    SERVER_PORT,
    STATUS,
    WAY_BITS,
    Counter,
    Table,
)
from ryu_apps.steering.tally import ALL_PROGRESS, OPEN, PROGRESS, count, count_by_label
from ryu_apps.steering.tracking import (
    ACK,
    ARRIVED,
    FIN,
    FRAGMENT,
    LEFT,
    NOT_LATER,
    RELATED,
    REPLY,
    RST,
    SPENT,
    STAGE_MASK,
    SYN,
    TCP,
    TRACKED,
    VALID,
    WHOLE,
    aside,
    ip_rules,
    tcp_flags,
)

OPENING = tcp_flags(SYN, absent=ACK)
SWAP_PORTS = (Copy(CLIENT_PORT, MIXER, 16), Copy(SERVER_PORT, CLIENT_PORT, 16), Copy(MIXER, SERVER_PORT, 16))
_TO_MARK = Copy(MARK, "ct_mark", 32)
_NO_LABEL = Set("ct_label", 0, 64)
"""That of an earlier connection on the same ports would go before the new mark."""
_UNKNOWN = (Set(MARK, 0), Set(STATUS, 0))


def connection_rules() -> Iterator[Rule]:
    yield from (*_recall(), *_follow(), *_key(), *_commit(), *_leave())
    police = (Resubmit(Table.POLICE_PACKETS), Resubmit(Table.POLICE_BYTES))
    # Should COUNT lack the path, the address that the endpoint wrote must lead nowhere.
    enter = (Set("eth_dst", 0), Copy(DIRECTION, SELECTOR, 32), Resubmit(Table.COUNT), *police)
    yield Rule(Stage.FRAME, Table.ENTER, 0, {}, enter, Table.ROUTE)
    yield Rule(Stage.FRAME, Table.INHERIT, 0, {}, goto=Table.CLASSIFY)


def _recall() -> Iterator[Rule]:
    """Find the path of a packet that an endpoint has sent. A mark whose path has gone counts for nothing."""
    arrived: Match = {"eth_src": (ARRIVED, STAGE_MASK), "ct_state": (TRACKED, TRACKED)}
    note_endpoint = Copy("eth_src", ENDPOINT, 16)
    look_up = (note_endpoint, Copy("ct_label", MARK, 32), Resubmit(Table.PATHS))
    yield from ip_rules(Table.TRACKED, 100, {**arrived, "ip_frag": WHOLE}, *look_up, goto=Table.RECALL)
    # A fragment may come with another packet's registers.
    afresh: tuple[Action, ...] = (*NUDGE_WAITING, *look_up)
    yield from ip_rules(Table.TRACKED, 100, {**arrived, "ip_frag": FRAGMENT}, *afresh, goto=Table.RECALL)
    # A SYN is a new connection, whatever used its ports before, unless both ends open at once.
    opening: Match = {**arrived, **OPENING, "ct_state": (TRACKED, TRACKED | REPLY)}
    yield from ip_rules(Table.TRACKED, 200, opening, note_endpoint, goto=Table.ORIENT)

    yield Rule(Stage.FRAME, Table.RECALL, 200, {STATUS: (KNOWN, KNOWN)}, goto=Table.FOLLOW)
    by_mark = (flag(STATUS, ADOPTED), Copy("ct_mark", MARK, 32), Resubmit(Table.PATHS))
    yield Rule(Stage.FRAME, Table.RECALL, 100, {STATUS: 0}, by_mark, Table.RECALL)
    yield Rule(Stage.FRAME, Table.RECALL, 0, {}, _UNKNOWN, Table.ORIENT)
    yield Rule(Stage.FRAME, Table.ORIENT, 0, {}, (Resubmit(Table.DESTINATION),), Table.CLASSIFY)


def _follow() -> Iterator[Rule]:
    """The packet's path is known. A few packets must still be classified."""

    def rule(priority: int, match: Match, *actions: Action, goto: Table) -> Rule:
        return Rule(Stage.FRAME, Table.FOLLOW, priority, match, actions, goto)

    yield rule(600, {"ct_state": (RELATED, RELATED)}, goto=Table.ENTER)
    yield rule(500, {STATUS: (ONE_WAY, ONE_WAY), DIRECTION: REVERSE}, *_UNKNOWN, goto=Table.ORIENT)
    # The userspace datapath of Open vSwitch 3.1 has one entry for all SCTP between two hosts. Only a reply
    # that matches no chain, as one to a NAT's address, can go by it.
    sctp = PORT_PROTOCOLS["sctp"]
    portless: Match = {"ip_proto": sctp, "ip_frag": WHOLE, "ct_state": VALID, "ct_tp_dst": 0}
    yield from ip_rules(Table.FOLLOW, 450, portless, Set(STATUS, KNOWN | FORGET), goto=Table.KEY)
    unmatched: Match = {STATUS: KNOWN | FORGET, PROTOCOL: sctp, DIRECTION: REVERSE}
    yield Rule(Stage.FRAME, Table.CLASSIFY, 1, unmatched, goto=Table.ENTER)
    # While its path is cut, TCP waits: another instance would reset it. The rest make a detour.
    held: Match = {STATUS: (HELD, HELD)}
    yield from ip_rules(Table.FOLLOW, 410, {**held, **TCP}, flag(STATUS, HELD, 0), goto=Table.FOLLOW)
    yield rule(400, held, Set(MARK, 0), Set(STATUS, FORGET), goto=Table.KEY)
    yield rule(300, {STATUS: (RECHECK, RECHECK), DIRECTION: FORWARD}, Set(STATUS, KNOWN), goto=Table.KEY)
    yield rule(200, {STATUS: (ADOPTED, ADOPTED), DIRECTION: FORWARD}, goto=Table.COMMIT)
    yield rule(100, {DIRECTION: FORWARD}, Resubmit(Table.TALLY), goto=Table.ENTER)
    yield rule(0, {}, goto=Table.ENTER)


def _key() -> Iterator[Rule]:
    """Put in registers what classifiers need, where a fragment can have it too."""
    always = (Copy("ip_proto", PROTOCOL, 8), Resubmit(Table.DESTINATION))
    yield from ip_rules(Table.KEY, 100, {}, *always, goto=Table.INHERIT)
    for name, number in PORT_PROTOCOLS.items():
        for direction, end in ((FORWARD, "dst"), (REVERSE, "src")):
            match: Match = {"ip_proto": number, DIRECTION: direction}
            port = Copy(f"{name}_{end}", SERVER_PORT, 16)
            yield from ip_rules(Table.KEY, 200, match, *always, port, goto=Table.INHERIT)


def _commit() -> Iterator[Rule]:
    """Record the path that was chosen, and count the connection."""
    yield Rule(Stage.FRAME, Table.COMMIT, 600, {STATUS: (FORGET, FORGET)}, goto=Table.ENTER)
    # An ICMP error must not move the connection that it quotes.
    yield Rule(Stage.FRAME, Table.COMMIT, 500, {"ct_state": (RELATED, RELATED)}, goto=Table.ENTER)
    for direction in DIRECTIONS:
        under_way: Match = {**tcp_flags(ACK, absent=FIN | RST), "ct_state": VALID}
        other: Match = {STATUS: (0, ADOPTED), "ct_state": VALID, "ip_frag": NOT_LATER}
        kinds: list[tuple[int, Match, int, tuple[Action, ...]]] = [
            (400, OPENING, 0, count(Counter.SYNS)),
            (200, TCP, 0, ()),
            (100, other, 0, count(Counter.FLOWS)),
            (0, {}, 0, ()),
        ]
        if direction == FORWARD:
            kinds.append((300, under_way, OPEN, count(Counter.OPENED)))
            # A SYN on a connection that counts as open, as after a lost SYN-ACK, takes that count with it.
            again: Match = {**OPENING, "ct_state": VALID, "ct_label": (OPEN, ALL_PROGRESS)}
            close = Clone(count_by_label(Counter.ENDING, Counter.CLOSED))
            kinds.append((410, again, OPEN, (close, *count(Counter.SYNS), *count(Counter.OPENED))))
        for priority, match, progress, counting in kinds:
            label = (Copy(MARK, "ct_label", 32), Set("ct_label", progress >> PROGRESS, 32, PROGRESS))
            reverse = (_NO_LABEL,) if match is OPENING else ()
            writes = (_TO_MARK, *(label if direction == FORWARD else reverse))
            commit = aside(Track(ENDPOINT, writes, resume=False), SPENT)
            match = {**match, DIRECTION: direction}
            yield from ip_rules(Table.COMMIT, priority, match, commit, *counting, goto=Table.ENTER)


def _leave() -> Iterator[Rule]:
    """Note the path in the far endpoint's zone, with the addresses and ports that the VNFs have left."""
    for direction in DIRECTIONS:
        leave = (Set(DIRECTION, direction), Copy("eth_src", MARK, WAY_BITS, WAY_OFFSET, PATH_BITS))
        yield Rule(Stage.FRAME, Table.LEAVE, 100, {"eth_src": tags(direction)}, leave, Table.NOTE)

        tally = (Singly(), aside(Track(ENDPOINT), LEFT, Set(MARK, 0))) if direction == REVERSE else ()
        kinds: list[tuple[int, Match, tuple[Action, ...]]] = [
            (200, {STATUS: (FORGET, FORGET)}, (aside(Track(ENDPOINT, resume=False)),)),
            (100, OPENING, (*tally, aside(Track(ENDPOINT, (_TO_MARK, _NO_LABEL), resume=False)))),
            (0, {}, (aside(Track(ENDPOINT, (_TO_MARK,), resume=False)),)),
        ]
        kinds += [(300 + flags, tcp_flags(flags), tally) for flags in (FIN, RST, SYN | ACK) if tally]
        for priority, match, actions in kinds:
            yield from ip_rules(
                Table.NOTE, priority, {**match, DIRECTION: direction}, *actions, goto=Table.OUT
            )
    yield Rule(Stage.FRAME, Table.TRACKED, 100, {"eth_src": LEFT}, goto=Table.TALLY)
