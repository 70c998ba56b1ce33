"""The one place that orders writes: from what the switches hold to what they should."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field

from ryu_apps.flows.actions import Report
from ryu_apps.flows.desired import Changes, Item, Tables
from ryu_apps.flows.rules import Meter, Order, Rule, order_of
from ryu_apps.flows.tables import Table
from ryu_apps.flows.transit import LAYOUT
from ryu_apps.runtime.loops import paced

LARGEST_BATCH = 2000
"""More are written in several rounds, between which a reroute can come."""
REPORTING_TABLES = frozenset((Table.PORTS, Table.STEP, Table.SENDER))


@dataclass
class Batch:
    """Writes to one switch, made in the order of these fields. An atomic batch deletes first, for room."""

    new_meters: list[Meter] = field(default_factory=list)
    changed_meters: list[Meter] = field(default_factory=list)
    add: list[Rule] = field(default_factory=list)
    delete: list[int] = field(default_factory=list)
    """By cookie."""
    old_meters: list[int] = field(default_factory=list)
    atomic: bool = False
    replaces_all: bool = False
    """It is atomic and still adds first, since a switch forgets its clients once no rule learns them."""


@dataclass
class Installed:
    cookies: set[int] = field(default_factory=set)
    meters: dict[int, Meter] = field(default_factory=dict)
    was_empty: bool = False
    """When it connected."""
    to_rewrite: set[int] = field(default_factory=set)
    """Cookies whose entry may be gone. If a removal is cut short, a new rule may have taken its match."""
    launches: list[tuple[int, int]] = field(default_factory=list)
    """The port and the priority of each LAUNCHED rule, when it was read."""
    modified: dict[int, Hashable] = field(default_factory=dict)
    """Cookies whose entry differs from its rule, with what it held. None if several entries share one."""

    def record(self, batch: Batch) -> None:
        self.meters.update((meter.id, meter) for meter in batch.new_meters + batch.changed_meters)
        self.cookies.difference_update(batch.delete)
        self.cookies.update(rule.cookie for rule in batch.add)
        if self.to_rewrite:
            self.to_rewrite.difference_update(batch.delete, (rule.cookie for rule in batch.add))
        for meter_id in batch.old_meters:
            del self.meters[meter_id]


def differences(held: Installed, wanted: Tables) -> dict[int, Item | None]:
    """All that a switch lacks, or holds in vain."""
    held.to_rewrite.update(_unmetered(held, wanted))
    missing = (wanted.rules.keys() - held.cookies).union(held.to_rewrite, held.modified)
    found: dict[int, Item | None] = {c: wanted.rules[c] for c in missing if c in wanted.rules}
    found |= dict.fromkeys(held.cookies.difference(wanted.rules))
    meters = wanted.meters.keys() | held.meters.keys()
    return found | {n: wanted.meters.get(n) for n in meters if wanted.meters.get(n) != held.meters.get(n)}


def ordered_writes(installed: Mapping[int, Installed], changes: Changes) -> list[dict[int, Batch]]:
    """Rounds of writes by switch. Every switch confirms a round before the next begins.

    Make before break: new rules go in from the far end of a path back to its start, each edge changes over
    in one atomic step, and old rules come out in the opposite order.
    """
    rounds: dict[tuple[int, int], dict[int, Batch]] = defaultdict(lambda: defaultdict(Batch))
    switchover = (Order.SWITCHOVER, 0)

    def removal(order: Order) -> tuple[int, int]:
        return 2 * Order.SWITCHOVER - order, 0

    for switch, held in paced(installed.items()):
        own = changes[switch]
        # Rules of another layout cannot stand beside these, so they are all replaced in one step.
        replaces_all = LAYOUT.cookie in own and LAYOUT.cookie not in held.cookies and None in own.values()
        for key in paced(sorted(own)):
            item = own[key]
            if isinstance(item, Meter):
                if item != held.meters.get(key):
                    batch = rounds[Order.FRAME, 0][switch]
                    (batch.changed_meters if key in held.meters else batch.new_meters).append(item)
            elif item is None and key in held.meters:
                rounds[removal(Order.FRAME)][switch].old_meters.append(key)
            elif item is None:
                if key in held.cookies:
                    rounds[switchover if replaces_all else removal(order_of(key))][switch].delete.append(key)
            elif key in held.modified:
                # An addition alone would leave an entry that has the rule's cookie and another match.
                rounds[switchover][switch].delete.append(key)
                rounds[switchover][switch].add.append(item)
            elif key not in held.cookies or key in held.to_rewrite:
                rounds[switchover if replaces_all else (item.order, item.wave)][switch].add.append(item)
        if replaces_all:
            rounds[switchover][switch].replaces_all = True

    for batch in rounds.get(switchover, {}).values():
        batch.atomic = True
    return [part for moment in sorted(rounds) for part in _in_parts(rounds[moment])]


def _in_parts(batches: Mapping[int, Batch]) -> Iterator[dict[int, Batch]]:
    """One round as several, if it is large. The meters come first and go last."""
    part: dict[int, Batch] = {}
    size = 0
    for switch, batch in batches.items():
        while not batch.atomic and size + len(batch.add) + len(batch.delete) > LARGEST_BATCH:
            add = batch.add[: LARGEST_BATCH - size]
            delete = batch.delete[: LARGEST_BATCH - size - len(add)]
            yield part | {switch: Batch(batch.new_meters, batch.changed_meters, add, delete)}
            batch = Batch([], [], batch.add[len(add) :], batch.delete[len(delete) :], batch.old_meters)
            part, size = {}, 0
        part[switch] = batch
        size += 0 if batch.atomic else len(batch.add) + len(batch.delete)
    yield part


def _unmetered(held: Installed, wanted: Tables) -> list[int]:
    """Rules that have outlived the meter in their action. It binds only when they are written again."""
    if not (missing := {(Report(meter),) for meter in wanted.meters.keys() - held.meters.keys()}):
        return []
    reporting = (rule for rule in wanted.rules.values() if rule.table in REPORTING_TABLES)
    return [rule.cookie for rule in reporting if rule.actions[-1:] in missing and rule.cookie in held.cookies]
