"""Flow rules as plain data."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any
from weakref import WeakValueDictionary

from ryu_apps.flows.actions import Action
from ryu_apps.flows.fields import Field
from ryu_apps.flows.tables import Table
from ryu_apps.model.prefixes import Network


class Order(IntEnum):
    """Rules are added in this order and removed in the reverse, so none leads to one that is missing."""

    FRAME = 0
    ROUTE = 1
    CARRY = 2
    SWITCHOVER = 3


ETHERTYPE, ARP = {4: 0x0800, 6: 0x86DD}, 0x0806
IN_PORT, FIRST_TABLE, CONTROLLER = 0xFFFFFFF8, 0xFFFFFFF9, 0xFFFFFFFD

# The top two bits of a cookie tell Stringer's rules, and those that they learn, from anyone else's.
OWNER_MASK, RULE_COOKIE, LEARNED_COOKIE = 3 << 62, 2 << 62, 1 << 62
WHOLE_COOKIE = 2**64 - 1
SUBJECT_SHIFT = 44
LEARNED_MASK = OWNER_MASK | (1 << SUBJECT_SHIFT) - 1
"""A learned rule's cookie has no digest."""


Match = dict[Field | str, int | tuple[int, int]]
"""Each field's value, or its value and mask. A name stands for a whole field of OpenFlow."""


@dataclass(slots=True, eq=False)
class Rule:
    """Its cookie is a digest of its content, so a switch's cookies say exactly what it holds.

    The cookie also spells out `order`, which a restarted controller needs in order to remove a rule that it
    no longer knows, and `subject`: the path that a COUNT rule counts, the VNF whose packets a STEP rule
    takes back, or the port of a LAUNCHED rule.

    Switches share rules, so none may be changed. The class is not frozen only because that is slow to make.
    """

    order: Order
    table: Table
    priority: int
    match: Match
    actions: tuple[Action, ...] = ()
    goto: Table | None = None
    meter: int | None = None
    subject: int = 0
    wave: int = 0
    """Among rules of one order, lower waves are confirmed first."""
    cookie: int = field(init=False)

    def __post_init__(self) -> None:
        self.match = match = _by_whole_fields(self.match)
        content = +self.table, self.priority, match, self.actions, self.goto and +self.goto, self.meter
        digest = int.from_bytes(hashlib.blake2b(repr(content).encode(), digest_size=6).digest(), "big") >> 4
        self.cookie = RULE_COOKIE | self.order << 60 | self.subject << SUBJECT_SHIFT | digest


def _by_whole_fields(match: Match) -> Match:
    whole: dict[Field | str, Any] = {}
    for key, wanted in match.items():
        if isinstance(key, str):
            whole[key] = wanted
            continue
        name, offset, bits = key
        value, mask = wanted if isinstance(wanted, tuple) else (wanted, (1 << bits) - 1)
        if mask:
            old_value, old_mask = whole.get(name, (0, 0))
            whole[name] = old_value | value << offset, old_mask | mask << offset
    return whole


def ip_rules(
    table: Table,
    priority: int,
    match: Match,
    *actions: Action,
    goto: Table | None = None,
    order: Order = Order.FRAME,
) -> list[Rule]:
    """One rule for IPv4 and one for IPv6, which `ct` actions and the fields of IP both need."""
    return [
        Rule(order, table, priority, {"eth_type": ethertype, **match}, actions, goto)
        for ethertype in ETHERTYPE.values()
    ]


def fixed(table: Table, priority: int, match: Match, *actions: Action, goto: Table | None = None) -> Rule:
    """A rule that does not come and go with the chains."""
    return Rule(Order.FRAME, table, priority, match, actions, goto)


def atomic(table: Table, priority: int, match: Match, *actions: Action, goto: Table | None = None) -> Rule:
    """A rule that decides where traffic goes. A switch changes all such rules in one step."""
    return Rule(Order.SWITCHOVER, table, priority, match, actions, goto)


def order_of(cookie: int) -> Order:
    return Order(cookie >> 60 & 3)


def subject_of(cookie: int) -> int:
    return cookie >> SUBJECT_SHIFT & 0xFFFF


@dataclass(frozen=True, slots=True)
class Meter:
    """Drops what exceeds `rate` packets a second, or that many kilobits."""

    id: int
    rate: int
    burst: int
    kilobits: bool = False


class Block:
    """Rules that come and go together. A block that stays in place is passed over without a look at them."""

    def __init__(self, rules: Iterable[Rule]) -> None:
        self.rules = {rule.cookie: rule for rule in rules}


Placed = tuple[int, Rule | Meter | Block]
"""A rule or meter, with the switch that holds it."""


def shared(make: Callable[..., Block]) -> Callable[..., Block]:
    """A cache that keeps only the blocks in use. Each failure needs others, and they must not pile up."""
    made: WeakValueDictionary[object, Block] = WeakValueDictionary()

    def find(*key: object) -> Block:
        return made.get(key) or made.setdefault(key, make(*key))

    return find


def prefix_match(field: Field, network: Network) -> Match:
    return {field: (int(network.network_address), int(network.netmask))}


def masked_blocks(low: int, high: int, bits: int) -> list[tuple[int, int]]:
    """The fewest (value, mask) pairs that together match exactly `low` to `high`.

    >>> masked_blocks(2, 7, bits=4)
    [(2, 14), (4, 12)]
    """
    blocks = []
    while low <= high:
        size = min(low & -low or 1 << bits, 1 << (high - low + 1).bit_length() - 1)
        blocks.append((low, (1 << bits) - size))
        low += size
    return blocks
