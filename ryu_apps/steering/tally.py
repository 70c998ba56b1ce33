"""Count connections as they open and close, since OpenFlow cannot ask connection tracking for them.

A few bits in the label keep a retransmission from counting again. They cannot tell apart packets that are
looked up together, which all find the old bits. So few packets count, and those are looked up `Singly`:
the handshake, each end's FIN, and the reset of an end that aborts, which has ACK set. The bare resets that
follow it come in bursts, which the kernel would look up together whenever its cache missed them.
"""

from collections.abc import Iterator
from typing import NamedTuple

from ryu_apps.steering.rules import (
    CONTROLLER,
    ETHERTYPE,
    Action,
    Copy,
    Match,
    Resubmit,
    Rule,
    Set,
    Stage,
    Track,
    flag,
)
from ryu_apps.steering.tables import (
    DIRECTION,
    DIRECTIONS,
    ENDPOINT,
    FORWARD,
    ID_BITS,
    MARK,
    MIXER,
    REVERSE,
    SELECTOR,
    Counter,
    Table,
)
from ryu_apps.steering.tracking import ACK, CANARY, FIN, RST, SYN, VALID, aside, ip_rules, tcp_flags

PROGRESS = 32
"""Where these bits begin in the label."""
OPEN = 1 << PROGRESS
FINISHED = (OPEN << 1, OPEN << 2)
"""By direction."""
ALL_PROGRESS = OPEN | sum(FINISHED)
NO_PATH = 0
MILESTONES = (tcp_flags(SYN), tcp_flags(FIN), tcp_flags(RST))


class Volume(NamedTuple):
    packets: float
    bytes: float


class Reading(NamedTuple):
    """A counter, and the seconds for which it has been counting."""

    packets: int
    bytes: int
    age: float


def count(counter: Counter) -> tuple[Action, ...]:
    """Count this packet for the path in MARK."""
    return Set(SELECTOR, counter), Resubmit(Table.COUNT)


def count_by_label(*counters: Counter) -> tuple[Action, ...]:
    """Count this packet for the path that its connection has had so far. This overwrites MARK."""
    return Copy("ct_label", MARK, ID_BITS), *(action for counter in counters for action in count(counter))


def counter_rule(stage: Stage, path: int, counter: Counter, *actions: Action) -> Rule:
    """Its cookie and priority say what it counts."""
    match: Match = {MARK: (path, (1 << ID_BITS) - 1), SELECTOR: +counter}
    return Rule(stage, Table.COUNT, +counter, match, actions, subject=path)


def tally_rules() -> Iterator[Rule]:
    yield from _progress()
    yield from _canary()


def _progress() -> Iterator[Rule]:
    def event(match: Match, before: int, change: Set | None, *counters: Counter) -> list[Rule]:
        """`before` is what all the bits must be."""
        match = {**match, "ct_state": VALID, "ct_label": (before, ALL_PROGRESS)}
        record = [aside(Track(ENDPOINT, (change,), resume=False))] if change else []
        return ip_rules(Table.TALLY, 100, match, *record, *count_by_label(*counters))

    over = Set("ct_label", sum(FINISHED) >> PROGRESS, 3, PROGRESS)
    answer = {**tcp_flags(SYN | ACK, absent=FIN | RST), DIRECTION: REVERSE}
    yield from event(answer, 0, flag("ct_label", OPEN), Counter.OPENED)
    # A SYN from the egress clears the label, and its answer counts anew. None may come, so it closes nothing.
    again = {**tcp_flags(SYN, absent=ACK | FIN | RST), DIRECTION: REVERSE}
    yield from event(again, OPEN, None, Counter.ENDING)
    abort = tcp_flags(RST | ACK)
    for direction in DIRECTIONS:
        fin = {**tcp_flags(FIN, absent=RST), DIRECTION: direction}
        yield from event(fin, OPEN, flag("ct_label", FINISHED[direction]), Counter.ENDING)
        yield from event(fin, OPEN | FINISHED[1 - direction], over, Counter.CLOSED)
        # Both ends may abort at once, so only one of them can close it.
        closes = (Counter.CLOSED,) if direction == FORWARD else ()
        yield from event({**abort, DIRECTION: direction}, OPEN, over, Counter.ENDING, *closes)
        yield from event({**abort, DIRECTION: FORWARD}, OPEN | FINISHED[direction], over, Counter.CLOSED)


def _canary() -> Iterator[Rule]:
    """The controller opens a connection of its own now and then, which counts only if it finds room."""
    udp: Match = {"eth_type": ETHERTYPE[4], "ip_proto": 17}
    record = Track(CANARY, (Set("ct_mark", 1),))
    yield Rule(Stage.FRAME, Table.PORTS, 100, {**udp, "in_port": CONTROLLER}, (record,))
    # Reading the port keeps each canary out of the cache, whose counts arrive late.
    recorded = (Copy("udp_src", MIXER, 16), Set(MARK, NO_PATH), *count(Counter.FLOWS))
    yield Rule(Stage.FRAME, Table.TRACKED, 300, {"ct_zone": CANARY}, goto=Table.CANARY)
    yield Rule(Stage.FRAME, Table.CANARY, 100, {**udp, "ct_mark": 1}, recorded)
    yield counter_rule(Stage.FRAME, NO_PATH, Counter.FLOWS)
