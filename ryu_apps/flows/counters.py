"""The table COUNT, whose rules the controller reads, and the meters that police a chain."""

import math
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from ryu_apps.flows.actions import Action, Copy, Resubmit, Set, Track
from ryu_apps.flows.fields import CHAIN, CT_MARK, PATH, SELECTOR, SOURCE_PORT, ports_of
from ryu_apps.flows.rules import CONTROLLER, ETHERTYPE, Match, Meter, Order, Rule, fixed
from ryu_apps.flows.tables import Table
from ryu_apps.flows.tracking import CANARY
from ryu_apps.model.service import Service

NO_PATH = 0
FIRST_METERS = (1024, 32_768)
"""The first id of the meters that limit packets, and of those that limit bytes."""
LARGEST_OFFLOAD = 70_000
"""The bytes of the largest offloaded packet. A meter with a smaller burst would never pass one."""
TCP_HEADERS = 40
POLICE: tuple[Action, ...] = (
    Set(SELECTOR, 0),
    Resubmit(Table.POLICE),
    Set(SELECTOR, 1),
    Resubmit(Table.POLICE),
)


class Counter(IntEnum):
    """The priority of a rule of COUNT. The first two are a path's, and the others the switch's own."""

    FORWARD = 0
    REVERSE = 1
    CANARIES = 2
    VLAN_DROPS = 3


class Volume(NamedTuple):
    packets: float
    bytes: float


class Reading(NamedTuple):
    """A counter, and the seconds for which it has been counting."""

    packets: int
    bytes: int
    age: float


def count_for_switch(counter: Counter) -> tuple[Action, ...]:
    return Set(PATH, NO_PATH), Set(SELECTOR, counter), Resubmit(Table.COUNT)


def counter_rule(order: Order, path: int, counter: Counter, *actions: Action) -> Rule:
    """Its cookie and priority say what it counts."""
    return Rule(order, Table.COUNT, +counter, {PATH: path, SELECTOR: +counter}, actions, subject=path)


def switch_counter_rules() -> Iterator[Rule]:
    yield from (counter_rule(Order.FRAME, NO_PATH, own) for own in (Counter.CANARIES, Counter.VLAN_DROPS))
    # The controller opens a connection of its own now and then, which counts only if it finds room.
    udp: Match = {"eth_type": ETHERTYPE[4], "ip_proto": 17}
    yield fixed(Table.PORTS, 100, {**udp, "in_port": CONTROLLER}, Track(CANARY, (Set(CT_MARK, 1),)))
    # Reading the port keeps each canary out of the cache, whose counts arrive late.
    counted = (Copy(ports_of("udp")[0], SOURCE_PORT), *count_for_switch(Counter.CANARIES))
    yield fixed(Table.TRACKED, 300, {**udp, "ct_zone": CANARY, CT_MARK.part(0): 1}, *counted)


def police_rules(service: Service, largest_packet: int) -> Iterator[Rule | Meter]:
    """With offloads on, many packets of the wire pass as one. Their bytes still tell how many they are."""
    rate = math.ceil(service.declared.rate)
    burst = max(rate // 4, 20)
    kilobits = (largest_packet - TCP_HEADERS) * 8 / 1000
    byte_burst = max(burst * kilobits, LARGEST_OFFLOAD * 8 / 1000)
    for in_bytes, limits in enumerate(((rate, burst), (rate * kilobits, byte_burst))):
        most, at_once = (min(math.ceil(limit), 2**32 - 1) for limit in limits)
        meter = Meter(FIRST_METERS[in_bytes] + service.number, most, at_once, kilobits=bool(in_bytes))
        match: Match = {CHAIN: service.number, SELECTOR: in_bytes}
        yield from (meter, Rule(Order.CARRY, Table.POLICE, 100, match, meter=meter.id))
