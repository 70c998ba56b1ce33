"""The one place that orders writes: from what the switches hold to what they should."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import filterfalse

from ryu_apps.steering.desired import Desired, Tables
from ryu_apps.steering.rules import Meter, Report, Rule, Stage, stage_of
from ryu_apps.steering.tables import Table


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


@dataclass
class Installed:
    cookies: set[int] = field(default_factory=set)
    meters: dict[int, Meter] = field(default_factory=dict)
    old_pins: bool = False

    def record(self, batch: Batch) -> None:
        self.meters.update((meter.id, meter) for meter in batch.new_meters + batch.changed_meters)
        self.cookies.update(rule.cookie for rule in batch.add)
        self.cookies.difference_update(batch.delete)
        for meter_id in batch.old_meters:
            del self.meters[meter_id]


def ordered_writes(
    installed: Mapping[int, Installed], desired: Desired, prune: bool = True
) -> list[dict[int, Batch]]:
    """Rounds of writes by switch. Every switch confirms a round before the next begins.

    Make before break: new rules go in from the far end of a path back to its start, the border changes over
    in one atomic step, and old rules come out in the opposite order. Without `prune`, nothing is removed.
    """
    rounds: dict[tuple[int, int], dict[int, Batch]] = defaultdict(lambda: defaultdict(Batch))
    switchover = (Stage.SWITCHOVER, 0)

    def removal(stage: Stage) -> tuple[int, int]:
        return 2 * Stage.SWITCHOVER - stage, 0

    for switch, held in installed.items():
        wanted = desired.get(switch, Tables())
        for meter in wanted.meters.values():
            if meter != held.meters.get(meter.id):
                batch = rounds[Stage.FRAME, 0][switch]
                (batch.changed_meters if meter.id in held.meters else batch.new_meters).append(meter)
        added = list(filterfalse(held.cookies.__contains__, wanted.rules))
        has_stale = prune and len(held.cookies) + len(added) > len(wanted.rules)
        stale = list(held.cookies.difference(wanted.rules)) if has_stale else []
        added += _unmetered(held, wanted)
        for rule in map(wanted.rules.__getitem__, sorted(added)):
            rounds[rule.stage, rule.wave][switch].add.append(rule)
        for cookie in sorted(stale):
            rounds[removal(stage_of(cookie))][switch].delete.append(cookie)
        if prune and (old := sorted(held.meters.keys() - wanted.meters.keys())):
            rounds[removal(Stage.FRAME)][switch].old_meters = old

    for batch in rounds.get(switchover, {}).values():
        batch.atomic = True
    return [dict(rounds[moment]) for moment in sorted(rounds)]


def _unmetered(held: Installed, wanted: Tables) -> list[int]:
    """Rules that have outlived the meter in their action. It binds only when they are written again."""
    if not (missing := {(Report(meter),) for meter in wanted.meters.keys() - held.meters.keys()}):
        return []
    ports = (rule for rule in wanted.rules.values() if rule.table == Table.PORTS)
    return [rule.cookie for rule in ports if rule.actions in missing and rule.cookie in held.cookies]
