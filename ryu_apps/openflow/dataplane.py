"""What each connected switch holds, and the writes that bring it in line with the desired rules."""

from collections import deque
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field
from functools import partial

import eventlet
from eventlet.event import Event

from ryu_apps.flows.desired import Desired, Tables, Touched, by_switch
from ryu_apps.flows.rules import OWNER_MASK, RULE_COOKIE, WHOLE_COOKIE
from ryu_apps.flows.transit import discovery_rules
from ryu_apps.flows.writes import Batch, Installed, ordered_writes
from ryu_apps.model.wiring import dpid_text
from ryu_apps.openflow.connection import Connection, SwitchError
from ryu_apps.runtime.journal import log
from ryu_apps.runtime.loops import paced

PATIENCE_SECONDS, PATIENCE_STEPS = 0.4, 4
"""For a switch's answer, while other work waits. Counted in steps, so that a stall does not use it up."""
MOST_METERS_READ = 256
"""Only an edge switch that polices has more, and such a meter takes its rule with it if it is deleted."""


class Lagging(Exception):
    """A switch that a change needs is slow to answer, and other work is waiting."""


@dataclass(eq=False)
class Record:
    connection: Connection
    installed: Installed | None
    """None when it must be read again."""
    unchecked: set[int] | None = None
    """The cookies and meters in which it may differ from what is desired. None stands for all."""
    calls: int = 0
    """Reads and writes begun and ended, so it is odd during one."""
    refusal: SwitchError | None = None
    spellings: dict[int, Hashable] = field(default_factory=dict)
    """By cookie, how the switch lists an entry that is right, if that is not how it was sent."""


class Dataplane:
    """Only the reconciler writes. `on_change` tells it that a switch needs its attention."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self.switches: dict[int, Connection] = {}
        self.rules_written = 0
        self.lagging: set[int] = set()
        """Left behind in the middle of a write."""
        self.restored: set[int] = set()
        """Switches in which a modified entry has been put right. Whoever reports that takes them out."""
        self._desired: Desired = {}
        self._records: dict[int, Record] = {}
        self._behind: set[int] = set()

    def attach(self, switch: Connection) -> Installed:
        """Read a switch, and let it report LLDP. Nothing else is touched until the fabric is known."""
        installed = switch.read()
        installed.was_empty = not installed.cookies
        record = Record(switch, installed)
        for batches in ordered_writes(
            {switch.dpid: installed}, by_switch(discovery_rules([switch.dpid])), prune=False
        ):
            self._write(record, batches[switch.dpid])
        if not switch.alive:
            raise SwitchError(switch.dpid, "lost its connection")
        self.detach(switch.dpid)
        self.switches[switch.dpid], self._records[switch.dpid] = switch, record
        self._behind.add(switch.dpid)
        return installed

    def detach(self, dpid: int) -> None:
        self.switches.pop(dpid, None)
        self._records.pop(dpid, None)
        self.lagging.discard(dpid)

    def rule_count(self, dpid: int) -> int | None:
        record = self._records.get(dpid)
        return len(record.installed.cookies) if record and record.installed else None

    @property
    def behind(self) -> Collection[int]:
        """The switches, connected or not, that are not known to hold the desired rules."""
        return self._behind

    @property
    def refusing(self) -> set[int]:
        return {dpid for dpid in self._behind if dpid in self._records and self._records[dpid].refusal}

    @property
    def refusal(self) -> str | None:
        """Why a switch was passed over, and still lacks its rules."""
        return next((str(self._records[dpid].refusal) for dpid in sorted(self.refusing)), None)

    def is_unverified(self, dpid: int) -> bool:
        """Whether it has just connected, or its rules were changed by someone else."""
        return dpid in self._records and self._records[dpid].unchecked is None

    def writable(self, among: Collection[int]) -> list[int]:
        return [d for d in self._behind if d in among and d in self._records and d not in self.lagging]

    def expect(self, touched: Touched | None) -> None:
        """Take note of what has changed in the desired rules. None stands for everything."""
        for dpid in self._records if touched is None else touched:
            self._behind.add(dpid)
            if (record := self._records.get(dpid)) and record.unchecked is not None:
                record.unchecked = None if touched is None else record.unchecked | touched[dpid]

    def converge(
        self,
        desired: Desired,
        among: Collection[int],
        *,
        vital: int | None,
        needed: Collection[int],
        hurried: Callable[[], bool],
        outdated: Callable[[], bool],
    ) -> bool:
        """Write the difference to these switches. False if it stopped early, because `desired` was outdated.

        A switch that refuses is passed over, and while `hurried` so is a slow one, unless it is `vital` or
        `needed`.
        """
        self._desired = desired
        records = {dpid: self._records[dpid] for dpid in self.writable(among)}

        def run(calls: dict[int, Callable[[], None]], needed_now: Collection[int]) -> None:
            slow, failed = self._side_by_side({records[d]: call for d, call in calls.items()}, vital, hurried)
            for dpid, error in failed.items():
                if dpid == vital or dpid in needed or not isinstance(error, SwitchError):
                    raise error
                records.pop(dpid).refusal = error
            for dpid in slow:
                del records[dpid]
            if not slow.isdisjoint(needed_now):
                raise Lagging

        run({d: partial(self._read, record) for d, record in records.items() if not record.installed}, needed)
        installed = {dpid: record.installed for dpid, record in records.items() if record.installed}
        scope = {dpid: record.unchecked for dpid, record in records.items()}
        rounds, written = deque(ordered_writes(installed, desired, scope=scope)), set[int]()
        try:
            while rounds:
                if written and outdated():
                    return False
                written.update(batches := rounds[0])
                calls = {d: partial(self._write, records[d], b) for d, b in batches.items() if d in records}
                run({**calls}, [dpid for dpid in needed if dpid in batches and batches[dpid].add])
                rounds.popleft()
        finally:
            for batches in rounds:
                for dpid in written.intersection(batches):
                    installed[dpid].maybe_replaced.update(
                        installed[dpid].cookies.intersection(batches[dpid].delete)
                    )
        for dpid, record in records.items():
            if record.installed is installed.get(dpid) and self._records.get(dpid) is record:
                record.unchecked, record.refusal = set(), None
                # The audit may have found an entry modified while these were written.
                if not installed[dpid].modified.keys() & desired.get(dpid, Tables()).rules.keys():
                    self._behind.discard(dpid)
        return True

    def audit(self, switch: Connection) -> tuple[list[str], bool]:
        """Remove a switch's foreign rules. Returns them, and whether its own have been changed."""
        if not (record := self._records.get(switch.dpid)):
            return [], False
        calls, counts = record.calls, switch.count_rules()
        installed = record.installed
        meters = switch.meters() if installed and len(installed.meters) <= MOST_METERS_READ else None
        differs = installed and (
            counts.own != len(installed.cookies) or meters not in (None, installed.meters)
        )
        if changed := bool(differs and self._is_at_rest(record, calls)):
            self._doubt(record)
            self._on_change()
        foreign = switch.remove_foreign_rules() if counts.foreign else []
        return foreign, changed

    def compare(self, switch: Connection, part: int, parts: int) -> bool:
        """Compare one part of a switch's entries with their rules, and have those that differ written again.

        The last bits of the cookie tell the `parts` apart, so their number is a power of two. Returns whether
        an entry has a cookie that the controller did not write.
        """
        record = self._records.get(switch.dpid)
        if not record or not (installed := record.installed) or record.unchecked is None:
            return False
        calls, known = record.calls, set(installed.modified)
        rules = self._desired.get(switch.dpid, Tables()).rules
        found = switch.differences(rules, [RULE_COOKIE | part], OWNER_MASK | parts - 1)
        if not installed.cookies.issuperset(found) and self._is_at_rest(record, calls):
            self._doubt(record)
            self._on_change()
            return True
        for cookie, content in found.items():
            if content and cookie not in known and content != record.spellings.get(cookie):
                installed.modified[cookie] = content
                self._behind.add(switch.dpid)
                self._on_change()
        return False

    def _is_at_rest(self, record: Record, calls: int) -> bool:
        """Whether nothing has been written since `calls`. A reading that overlaps a write proves nothing."""
        return calls == record.calls and not calls % 2 and record.connection.dpid not in self._behind

    def _doubt(self, record: Record) -> None:
        record.installed = record.unchecked = None
        self._behind.add(record.connection.dpid)

    def _side_by_side(
        self, calls: dict[Record, Callable[[], None]], vital: int | None, hurried: Callable[[], bool]
    ) -> tuple[set[int], dict[int, Exception]]:
        """Returns the switches that were left behind, and the errors of the others."""
        busy, errors, done = set(calls), {}, Event()

        def attempt(record: Record) -> None:
            record.calls += 1
            try:
                calls[record]()
            except Exception as error:
                errors[record.connection.dpid] = error
                self._doubt(record)
            record.calls += 1
            busy.remove(record)
            if not busy:
                done.send()
            if self._records.get(dpid := record.connection.dpid) is record and dpid in self.lagging:
                self.lagging.remove(dpid)
                self._doubt(record)
                self._on_change()

        for record in paced(calls):
            eventlet.spawn_n(attempt, record)
        steps = 0
        while busy:
            before = len(busy)
            done.wait(PATIENCE_SECONDS / PATIENCE_STEPS)
            steps = steps + 1 if len(busy) == before else 0
            if steps >= PATIENCE_STEPS and hurried() and all(r.connection.dpid != vital for r in busy):
                self.lagging.update(
                    r.connection.dpid for r in busy if r is self._records.get(r.connection.dpid)
                )
                break
        return {record.connection.dpid for record in busy}, errors

    @staticmethod
    def _read(record: Record) -> None:
        record.installed = record.connection.read()

    def _write(self, record: Record, batch: Batch) -> None:
        record.connection.write(batch)
        self.rules_written += len(batch.add) + len(batch.delete)
        if installed := record.installed:
            installed.record(batch)
            for cookie in (record.spellings.keys() & batch.delete) - installed.cookies:
                del record.spellings[cookie]
            if installed.modified:
                self._read_back(record, installed, batch)

    def _read_back(self, record: Record, installed: Installed, batch: Batch) -> None:
        """An entry that reads the same after its rewriting was not modified, only spelled otherwise."""
        switch = record.connection
        before = {c: installed.modified.pop(c) for c in batch.delete if c in installed.modified}
        rules = {rule.cookie: rule for rule in batch.add if before.get(rule.cookie)}
        after = switch.differences(rules, rules, WHOLE_COOKIE) if rules else {}
        same = {cookie: content for cookie, content in after.items() if content == before[cookie]}
        if same and not record.spellings:
            log.warning("switch %s lists some entries otherwise than they were sent", dpid_text(switch.dpid))
        record.spellings.update(same)
        if len(same) < len(rules):
            self.restored.add(switch.dpid)
