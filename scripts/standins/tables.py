"""One switch's flow tables. Matches and instructions stay the bytes that the controller sent."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from standins import wire
from standins.traffic import PACKET_BYTES, Traffic

PORTS, ROUTE, SPREAD, COUNT = 0, 12, 14, 40
OWNER_SHIFT = 62
WHOLE_COOKIE, OWNER_MASK = 2**64 - 1, 3 << OWNER_SHIFT
DIRECTION_PRIORITIES = (0, 1)
CANARY_PRIORITY = 2


class Rule(NamedTuple):
    table: int
    priority: int
    match: bytes
    instructions: bytes
    cookie: int
    added: float
    packets_before: float


class Selection(NamedTuple):
    table: int
    cookie: int
    mask: int
    match: bytes


def subject(cookie: int) -> int:
    return cookie >> 44 & 0xFFFF


class FlowTables:
    def __init__(self, traffic: Traffic) -> None:
        self._traffic = traffic
        self.rules: dict[int, dict[tuple[int, bytes], Rule]] = defaultdict(dict)
        self._by_cookie: dict[int, list[Rule]] = {}
        self._sizes: Counter[tuple[int, int]] = Counter()  # by table and owner
        self.canaries = 0

    def __len__(self) -> int:
        return sum(self._sizes.values())

    def add(
        self, table: int, priority: int, match: bytes, instructions: bytes, cookie: int, now: float
    ) -> None:
        """As in Open vSwitch, a rule keeps the age and the counts of the one that it replaces."""
        rules, key = self.rules[table], (priority, match)
        added, packets = now, 0.0
        if old := rules.get(key):
            added, packets = old.added, old.packets_before
            self._remove(old)
        elif table == COUNT:
            packets = self._traffic.packets(now)
            if subject(cookie) == 0:
                self.canaries = 0
        rules[key] = rule = Rule(table, priority, match, instructions, cookie, added, packets)
        self._by_cookie.setdefault(cookie, []).append(rule)
        self._sizes[table, cookie >> OWNER_SHIFT] += 1

    def delete(self, selection: Selection) -> None:
        for rule in list(self._select(selection)):
            self._remove(rule)

    def count(self, selection: Selection) -> int:
        table, cookie, mask, match = selection
        if mask & ~OWNER_MASK or wire.match_fields(match):
            return sum(1 for _ in self._select(selection))
        return sum(
            size
            for (number, owner), size in self._sizes.items()
            if table in (number, wire.ALL_TABLES) and not (owner << OWNER_SHIFT ^ cookie) & mask
        )

    def statistics(self, selection: Selection) -> Iterator[bytes]:
        now = time.monotonic()
        total, entry = self._traffic.packets(now), wire.FLOW_ENTRY
        for table, priority, match, instructions, cookie, added, before in self._select(selection):
            packets = 0
            if table == COUNT and subject(cookie) == 0:
                packets = self.canaries if priority == CANARY_PRIORITY else 0
            elif table == COUNT and priority in DIRECTION_PRIORITIES:
                packets = int(total - before)
            size, age = entry.size + len(match) + len(instructions), now - added
            yield (
                entry.pack(
                    size,
                    table,
                    int(age),
                    int(age % 1 * 1e9),
                    priority,
                    cookie,
                    packets,
                    packets * PACKET_BYTES,
                )
                + match
                + instructions
            )

    def _select(self, selection: Selection) -> Iterator[Rule]:
        table, cookie, mask, match = selection
        if mask == WHOLE_COOKIE:
            found = (r for r in self._by_cookie.get(cookie, ()) if table in (r.table, wire.ALL_TABLES))
        else:
            tables = list(self.rules.values()) if table == wire.ALL_TABLES else [self.rules[table]]
            found = (r for rules in tables for r in list(rules.values()) if not (r.cookie ^ cookie) & mask)
        if wanted := wire.match_fields(match).items():
            return (rule for rule in found if wanted <= wire.match_fields(rule.match).items())
        return found

    def _remove(self, rule: Rule) -> None:
        del self.rules[rule.table][rule.priority, rule.match]
        namesakes = self._by_cookie[rule.cookie]
        namesakes.remove(rule)
        if not namesakes:
            del self._by_cookie[rule.cookie]
        self._sizes[rule.table, rule.cookie >> OWNER_SHIFT] -= 1
