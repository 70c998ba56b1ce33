"""Count connections as they open and close, since OpenFlow cannot ask connection tracking for them.

A few bits in the label make each event count once, whatever is retransmitted. The events are ones that come
singly: two packets that are looked up together both find the old bits.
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
    ID_BITS,
    MARK,
    MIXER,
    REVERSE,
    SELECTOR,
    Counter,
    Table,
)
from ryu_apps.steering.tracking import ACK, CANARY, FIN, RST, SYN, VALID, ZONE, aside, ip_rules, tcp_flags

PROGRESS = 32
"""Where these bits begin in the label."""
OPEN = 1 << PROGRESS
FINISHED = (OPEN << 1, OPEN << 2)
"""By direction."""
NO_PATH = 0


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


def counter_rule(stage: Stage, path: int, counter: Counter, *actions: Action) -> Rule:
    """Its cookie and priority say what it counts."""
    match: Match = {MARK: (path, (1 << ID_BITS) - 1), SELECTOR: +counter}
    return Rule(stage, Table.COUNT, +counter, match, actions, subject=path)


def tally_rules() -> Iterator[Rule]:
    yield from _progress()
    yield from _canary()


def _progress() -> Iterator[Rule]:
    def event(priority: int, match: Match, bit: int, counter: Counter | None = None) -> list[Rule]:
        """Any count but OPENED takes the bit away."""
        value = counter in (None, Counter.OPENED)
        write = flag("ct_label", bit, +value)
        counting = () if counter is None else (Copy("ct_label", MARK, ID_BITS), *count(counter))
        record = aside(Track(ZONE[0], (write,), resume=False))
        return ip_rules(Table.TALLY, priority, {**match, "ct_state": VALID}, record, *counting)

    def having(present: int, absent: int = 0) -> Match:
        return {"ct_label": (present, present | absent)}

    answer = {**tcp_flags(SYN | ACK, absent=FIN | RST), DIRECTION: REVERSE}
    yield from event(600, answer | having(0, absent=OPEN), OPEN, Counter.OPENED)
    yield from event(500, tcp_flags(RST | ACK) | having(OPEN), OPEN, Counter.CLOSED)
    yield from event(400, tcp_flags(RST) | having(OPEN), OPEN, Counter.RESET)
    # The two ends' FINs have crossed.
    yield from event(300, having(OPEN | sum(FINISHED)), OPEN, Counter.CLOSED)
    for direction in DIRECTIONS:
        fin = {**tcp_flags(FIN), DIRECTION: direction}
        yield from event(200, fin | having(OPEN | FINISHED[1 - direction]), OPEN, Counter.CLOSED)
        yield from event(100, fin | having(OPEN), FINISHED[direction])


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
