"""What each connected switch holds, and the writes that bring it in line with the desired rules.

Several green threads may write at once, so a repair need not wait for a large request. Two writes that have
an entry in common take effect in the order in which they began. A switch that misses part of a write is
*behind*, and the next write that reaches it first compares it with all the desired rules.
"""

from collections.abc import Callable, Collection, Generator, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial

import eventlet
from eventlet.semaphore import Semaphore

from ryu_apps.flows.desired import Changes, Tables, by_key
from ryu_apps.flows.rules import OWNER_MASK, RULE_COOKIE, WHOLE_COOKIE
from ryu_apps.flows.transit import discovery_rules
from ryu_apps.flows.writes import Batch, Installed, differences, ordered_writes
from ryu_apps.model.wiring import dpid_text
from ryu_apps.openflow.session import Session, SwitchError
from ryu_apps.runtime.journal import log
from ryu_apps.runtime.loops import paced
from ryu_apps.runtime.scheduler import Scheduler

PATIENCE_SECONDS, PATIENCE_STEPS = 0.4, 4
"""For a silent switch. It is counted in steps, so that a stall of the controller does not use it up."""
MOST_METERS_READ = 256
"""Only an edge switch that polices has more, and such a meter takes its rule with it if it is deleted."""


class Lagging(Exception):
    """A switch that a change needs does not answer, and other changes are waiting."""


@dataclass(eq=False)
class Record:
    connection: Session
    installed: Installed | None
    """None when it must be read again."""
    calls: int = 0
    open_calls: int = 0
    reading: Semaphore = field(default_factory=Semaphore)
    spellings: dict[int, Hashable] = field(default_factory=dict)
    """By cookie, how the switch lists an entry that is right, if that is not how it was sent."""


@dataclass(eq=False)
class Write:
    changes: Changes
    desired: Mapping[int, Tables]
    among: Collection[int]
    """The switches that `desired` is complete for. No other is written to."""
    vital: int | None
    """The switch with all the endpoints. It is waited for however long it takes, and its error is raised."""
    needed: Collection[int] = ()
    """These are waited for until another change is held up, and their errors are raised too."""
    also: Collection[int] = ()
    """Switches that are to catch up, even if `changes` has nothing for them."""

    def overlaps(self, other: "Write") -> bool:
        both = self.changes.keys() & other.changes.keys()
        return any(not self.changes[dpid].keys().isdisjoint(other.changes[dpid].keys()) for dpid in both)


class Dataplane:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self.switches: dict[int, Session] = {}
        self.rules_written = 0
        self.writes: list[Write] = []
        """Those that are under way."""
        self.behind: set[int] = set()
        """Connected or not."""
        self.unverified: set[int] = set()
        """They have not had all their rules since they connected, or since someone else changed them."""
        self.missed: set[int] = set()
        """They have not confirmed some write, nor caught up since."""
        self.refusals: dict[int, str] = {}
        """Why each switch that has refused a write still lacks its rules."""
        self.lagging: set[int] = set()
        """They have yet to answer a call that nobody waits for any more."""
        self.on_tampering: Callable[[int], None] = lambda _: None
        """It gets each switch whose entries someone else has changed."""
        self._desired: Mapping[int, Tables] = {}
        self._records: dict[int, Record] = {}

    def attach(self, switch: Session) -> Installed:
        """Read a switch, and let it report LLDP. Nothing else is touched until the fabric is known."""
        installed = switch.read()
        installed.was_empty = not installed.cookies
        record = Record(switch, installed)
        first: Changes = {switch.dpid: {**by_key(item for _, item in discovery_rules([switch.dpid]))}}
        for batches in ordered_writes({switch.dpid: installed}, first):
            self._send(record, batches[switch.dpid])
        if not switch.alive:
            raise SwitchError(switch.dpid, "lost its connection")
        self.detach(switch.dpid)
        self.switches[switch.dpid], self._records[switch.dpid] = switch, record
        self.behind.add(switch.dpid)
        self.unverified.add(switch.dpid)
        return installed

    def detach(self, dpid: int) -> None:
        for known in (self.switches, self._records, self.refusals):
            known.pop(dpid, None)
        self.unverified.discard(dpid)
        self.lagging.discard(dpid)

    def rule_counts(self) -> dict[int, int]:
        return {
            dpid: len(record.installed.cookies) for dpid, record in self._records.items() if record.installed
        }

    def can_catch_up(self, among: Collection[int]) -> set[int]:
        return {dpid for dpid in self.behind if dpid in among and dpid in self._records} - self.lagging

    def write(self, write: Write) -> None:
        """Returns once the switches have confirmed it. Raises SwitchError or Lagging."""
        for _ in self.in_rounds(write):
            pass

    def in_rounds(self, write: Write) -> Generator[None, None, None]:
        """As `write`, but the caller may leave the rest out after any round."""
        self._desired = write.desired
        earlier = [other for other in self.writes if other.overlaps(write)]
        self.writes.append(write)
        confirmed: dict[int, Record] = {}
        try:
            self._scheduler.wait_until(lambda: not any(other in self.writes for other in earlier))
            reached = {*write.changes, *write.also}.intersection(write.among) - self.lagging
            records = {dpid: self._records[dpid] for dpid in reached if dpid in self._records}
            if not records.keys() >= write.changes.keys() & write.needed:
                raise Lagging
            self._call(
                write, records, {d: partial(self._read, r) for d, r in records.items() if not r.installed}
            )
            installed = {dpid: record.installed for dpid, record in records.items() if record.installed}
            caught_up = self.behind.intersection(installed)
            for dpid in caught_up:
                self._add_backlog(write, dpid, installed[dpid])
            held = {dpid: installed[dpid] for dpid in installed if dpid in write.changes}
            for number, batches in enumerate(ordered_writes(held, write.changes)):
                if number:
                    yield
                self._drop_stale(write, records, installed, batches)
                calls = {d: partial(self._send, records[d], b) for d, b in batches.items() if d in records}
                self._call(write, records, calls)
            self._drop_stale(write, records, installed, list(records))
            confirmed = records
            for dpid in caught_up.intersection(confirmed):
                self.unverified.discard(dpid)
                self.missed.discard(dpid)
                self.refusals.pop(dpid, None)
        finally:
            self.writes.remove(write)
            for dpid in write.changes.keys() - confirmed.keys():
                self._leave_behind(dpid, write)
            self._scheduler.notify()

    def audit(self, switch: Session) -> list[str]:
        """Count a switch's entries, in case some were added or deleted. Removes and returns foreign ones."""
        if not (record := self._records.get(switch.dpid)):
            return []
        calls, counts = record.calls, switch.count_rules()
        installed = record.installed
        meters = switch.meters() if installed and len(installed.meters) <= MOST_METERS_READ else None
        differs = installed and (
            counts.own != len(installed.cookies) or meters not in (None, installed.meters)
        )
        if differs and self._is_at_rest(record, calls):
            self._doubt(record)
            self.on_tampering(switch.dpid)
        return switch.remove_foreign_rules() if counts.foreign else []

    def compare(self, switch: Session, part: int, parts: int) -> None:
        """Compare one part of a switch's entries with their rules, and have those that differ written again.

        The last bits of the cookie tell the `parts` apart, so their number is a power of two.
        """
        record = self._records.get(switch.dpid)
        if not record or not (installed := record.installed) or switch.dpid in self.unverified:
            return
        calls, known = record.calls, set(installed.modified)
        rules = self._desired.get(switch.dpid, Tables()).rules
        found = switch.differences(rules, [RULE_COOKIE | part], OWNER_MASK | parts - 1)
        if not installed.cookies.issuperset(found) and self._is_at_rest(record, calls):
            self._doubt(record)
            self.on_tampering(switch.dpid)
            return
        for cookie, content in found.items():
            if content and cookie not in known and content != record.spellings.get(cookie):
                installed.modified[cookie] = content
                self.behind.add(switch.dpid)
                self._scheduler.notify()

    def _add_backlog(self, write: Write, dpid: int, installed: Installed) -> None:
        """Make the write bring the switch all that it lacks, apart from what other writes are bringing."""
        backlog = differences(installed, write.desired.get(dpid, Tables()))
        for other in self.writes:
            for key in backlog.keys() & other.changes.get(dpid, {}).keys():
                del backlog[key]
        write.changes[dpid] = backlog | write.changes.get(dpid, {})
        self.behind.remove(dpid)

    def _drop_stale(
        self,
        write: Write,
        records: dict[int, Record],
        installed: Mapping[int, Installed],
        among: Collection[int],
    ) -> None:
        """A switch that has reconnected or failed meanwhile may not hold what the rounds were made for."""
        for dpid in records.keys() & among:
            record = records[dpid]
            if (
                self._records.get(dpid) is not record
                or not record.installed
                or record.installed is not installed.get(dpid)
            ):
                del records[dpid]
                if dpid == write.vital or dpid in write.needed:
                    raise Lagging

    def _leave_behind(self, dpid: int, write: Write) -> None:
        self.behind.add(dpid)
        self.missed.add(dpid)
        if (record := self._records.get(dpid)) and record.installed:
            removals = (key for key, item in write.changes[dpid].items() if item is None)
            record.installed.to_rewrite.update(record.installed.cookies.intersection(removals))

    def _is_at_rest(self, record: Record, calls: int) -> bool:
        """Whether nothing has been written since `calls`. A reading that overlaps a write proves nothing."""
        return calls == record.calls and not record.open_calls and record.connection.dpid not in self.behind

    def _doubt(self, record: Record, error: Exception | None = None) -> None:
        """The switch may not hold what it is known to, so it is read again."""
        record.installed = None
        if self._records.get(dpid := record.connection.dpid) is record:
            self.behind.add(dpid)
            self.unverified.add(dpid)
            if isinstance(error, SwitchError) and str(error) != self.refusals.get(dpid):
                log.warning("%s", error)
                self.refusals[dpid] = str(error)
            self._scheduler.notify()

    def _call(
        self, write: Write, records: dict[int, Record], calls: Mapping[int, Callable[[], None]]
    ) -> None:
        """Make the calls side by side. A switch that fails or stays silent is taken out of `records`."""
        busy, errors = {dpid: records[dpid] for dpid in calls}, dict[int, Exception]()

        def attempt(dpid: int, record: Record) -> None:
            try:
                calls[dpid]()
            except Exception as error:
                errors[dpid] = error
                self._doubt(record, error)
            del busy[dpid]
            if not busy or dpid in self.lagging:
                self.lagging.discard(dpid)
                self._scheduler.notify()

        for dpid, record in paced(list(busy.items())):
            eventlet.spawn_n(attempt, dpid, record)
        silent_steps, heard = 0, None
        while not self._scheduler.wait_until(lambda: not busy, PATIENCE_SECONDS / PATIENCE_STEPS):
            before, heard = heard, {dpid: record.connection.answers for dpid, record in busy.items()}
            silent_steps = silent_steps + 1 if heard == before else 1
            may_go_on = busy.keys().isdisjoint(write.needed) or self._scheduler.changes > 1
            if silent_steps >= PATIENCE_STEPS and may_go_on and write.vital not in busy:
                self.lagging.update(
                    dpid for dpid, record in busy.items() if self._records.get(dpid) is record
                )
                break
        for dpid in (*errors, *busy):
            del records[dpid]
            error = errors.get(dpid, Lagging())
            if dpid == write.vital or dpid in write.needed or not isinstance(error, SwitchError | Lagging):
                raise error

    def _read(self, record: Record) -> None:
        with record.reading:
            while record.open_calls:
                eventlet.sleep(PATIENCE_SECONDS / PATIENCE_STEPS)
            record.installed = record.installed or record.connection.read()

    def _send(self, record: Record, batch: Batch) -> None:
        record.calls, record.open_calls = record.calls + 1, record.open_calls + 1
        try:
            record.connection.write(batch)
        finally:
            record.calls, record.open_calls = record.calls + 1, record.open_calls - 1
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
            self.on_tampering(switch.dpid)
