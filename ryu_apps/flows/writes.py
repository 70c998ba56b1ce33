"""The one place that orders writes: from what the switches hold to what they should."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Set
from dataclasses import dataclass, field
from itertools import filterfalse

from ryu_apps.flows.actions import Report
from ryu_apps.flows.desired import Desired, Tables
from ryu_apps.flows.rules import RULE_COOKIE, Meter, Order, Rule, order_of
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
    maybe_replaced: set[int] = field(default_factory=set)
    """Cookies whose removal was cut short. A new rule with the same match may have replaced each."""
    launches: list[tuple[int, int]] = field(default_factory=list)
    """The port and the priority of each LAUNCHED rule, when it was read."""
    modified: dict[int, Hashable] = field(default_factory=dict)
    """Cookies whose entry differs from its rule, with what it held. None if several entries share one."""

    def record(self, batch: Batch) -> None:
        self.meters.update((meter.id, meter) for meter in batch.new_meters + batch.changed_meters)
        self.cookies.difference_update(batch.delete)
        self.cookies.update(rule.cookie for rule in batch.add)
        if self.maybe_replaced:
            self.maybe_replaced.difference_update(batch.delete, (rule.cookie for rule in batch.add))
        for meter_id in batch.old_meters:
            del self.meters[meter_id]


def ordered_writes(
    installed: Mapping[int, Installed],
    desired: Desired,
    prune: bool = True,
    scope: Mapping[int, Set[int] | None] | None = None,
) -> list[dict[int, Batch]]:
    """Rounds of writes by switch. Every switch confirms a round before the next begins.

    Make before break: new rules go in from the far end of a path back to its start, each edge changes over
    in one atomic step, and old rules come out in the opposite order. Without `prune`, none does.
    `scope` has the only cookies and meters that can differ in a switch, where those are known.
    """
    rounds: dict[tuple[int, int], dict[int, Batch]] = defaultdict(lambda: defaultdict(Batch))
    switchover = (Order.SWITCHOVER, 0)

    def removal(order: Order) -> tuple[int, int]:
        return 2 * Order.SWITCHOVER - order, 0

    for switch, held in paced(installed.items()):
        wanted = desired.get(switch) or Tables()
        if (keys := scope.get(switch) if scope else None) is None:
            meters = sorted(wanted.meters.keys() | held.meters.keys())
            added = list(filterfalse(held.cookies.__contains__, wanted.rules))
            has_stale = len(held.cookies) + len(added) > len(wanted.rules)
            stale = list(held.cookies.difference(wanted.rules)) if has_stale else []
            added += _unmetered(held, wanted)
        else:
            meters = sorted(key for key in keys if key < RULE_COOKIE)
            added = [key for key in keys if key in wanted.rules and key not in held.cookies]
            stale = [key for key in keys if key in held.cookies and key not in wanted.rules]
        added += filter(wanted.rules.__contains__, held.maybe_replaced)
        # Rules of another layout cannot stand beside these, so they are all replaced in one step.
        replaces_all = prune and bool(stale) and keys is None and LAYOUT.cookie in added
        for meter in filter(None, map(wanted.meters.get, meters)):
            if meter != held.meters.get(meter.id):
                batch = rounds[Order.FRAME, 0][switch]
                (batch.changed_meters if meter.id in held.meters else batch.new_meters).append(meter)
        for rule in map(wanted.rules.__getitem__, sorted(set(added))):
            rounds[switchover if replaces_all else (rule.order, rule.wave)][switch].add.append(rule)
        # An addition alone would leave an entry that has the rule's cookie and another match.
        for cookie in filter(wanted.rules.__contains__, held.modified):
            rounds[switchover][switch].delete.append(cookie)
            rounds[switchover][switch].add.append(wanted.rules[cookie])
        for cookie in sorted(stale) if prune else ():
            rounds[switchover if replaces_all else removal(order_of(cookie))][switch].delete.append(cookie)
        if replaces_all:
            rounds[switchover][switch].replaces_all = True
        if prune and (old := [key for key in meters if key in held.meters and key not in wanted.meters]):
            rounds[removal(Order.FRAME)][switch].old_meters = old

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
