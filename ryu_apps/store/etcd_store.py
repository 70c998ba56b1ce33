"""The store in etcd, as a log of commits.

A transaction holds only 128 operations and 1.5 MiB, and etcd sorts its keys. So a record is not a key:

    election/generation   the number of the only leader that may write
    election/head         which entry is the last
    log/N                 a commit's changes, or a snapshot of all records, which replaces the other entries
    chunks/N-ID/K         the parts of an entry that is too large for one transaction

Chunks go in first, and count for nothing until one transaction adds their entry and moves the head.
"""

import contextlib
import json
import secrets
import zlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

from eventlet import tpool

from ryu_apps.store.etcd import Answer, Etcd, EtcdError, Operation
from ryu_apps.store.store import SCHEMA_VERSION, StoreError, Uncertain

GENERATION, HEAD = "election/generation", "election/head"
CHUNK_BYTES, QUICK_BYTES = 256 << 10, 16 << 10
MOST_ENTRIES, LEAST_LOG_BYTES = 1000, 1 << 20
"""A snapshot follows after this many entries, or once they outweigh both this and the last snapshot."""
CALL_SECONDS = 3.0
"""Enough for etcd to elect a new leader of its own."""


class Head(NamedTuple):
    generation: int = 0
    number: int = 0
    id: str = ""
    version: int = SCHEMA_VERSION

    @property
    def rank(self) -> int:
        """A later commit has a higher one."""
        return self.generation << 64 | self.number

    @classmethod
    def parse(cls, value: bytes | None) -> "Head":
        if not value:
            return cls()
        try:
            fields = json.loads(value)
            if fields["version"] > SCHEMA_VERSION:
                raise StoreError(
                    f"the state in etcd has schema version {fields['version']}: "
                    "it needs a later Stringer than this one"
                )
            return cls(*(kind(fields[name]) for name, kind in cls.__annotations__.items()))
        except (ValueError, KeyError, TypeError) as error:
            raise _damaged(error) from error


class LogEntry(NamedTuple):
    id: str
    follows: str | None
    """The id of the entry before it. A snapshot has none."""
    chunks: int
    body: bytes
    """Compressed JSON, unless that is in chunks."""

    def encoded(self) -> bytes:
        return json.dumps([self.id, self.follows, self.chunks]).encode() + b"\n" + self.body

    @classmethod
    def parse(cls, value: bytes) -> "LogEntry":
        header, _, body = value.partition(b"\n")
        own, follows, chunks = json.loads(header)
        return cls(own, follows, chunks, body)


class Deposed(StoreError):
    def __init__(self) -> None:
        super().__init__("another controller has taken the lead")


class _Diverged(StoreError):
    def __init__(self) -> None:
        super().__init__("etcd held another state than expected, which is being replaced")


class EtcdStore:
    """It holds a copy of the records. A standby brings that up to date with `load`."""

    check_seconds = 300.0  # the lease shows whether etcd works, and etcd keeps every write until compacted

    def __init__(self, etcd: Etcd, outage: Callable[[], str | None] = lambda: None) -> None:
        self._etcd, self._outage = etcd, outage
        self.generation = 0
        """It can commit only while etcd has this one."""
        self.head = Head()
        self.records: dict[str, str] = {}
        self._head_value: bytes | None = None
        self._in_step = True
        """False if etcd may hold something other than `records`. The next commit is then a snapshot."""
        self._entries = self._log_bytes = self._snapshot_bytes = 0

    def load(self) -> dict[str, str]:
        """If etcd has lost commits, as by a restore of its own, they are kept and later written again."""
        etcd, first = self._etcd, self.head.number + 1
        for _ in range(5):
            answer = etcd.read(etcd.get(HEAD), etcd.get(_log_key(first), "log0"), seconds=CALL_SECONDS)
            head = Head.parse(value := answer.value(0))
            if answer.found[1] and not (head.id or self.head.id):
                raise _damaged("its log has no head")
            if head == self.head or head.rank < self.head.rank:
                self._head_value, self._in_step = value, self._in_step and head == self.head
                return dict(self.records)
            try:
                entries = {
                    int(key.removeprefix("log/")): LogEntry.parse(data) for key, data in answer.found[1]
                }
                if self._take_in(entries, head):
                    self.head, self._head_value, self._in_step = head, value, True
                    return dict(self.records)
            except (ValueError, TypeError, AttributeError, zlib.error) as error:
                raise _damaged(error) from error
            first = 0
        raise _damaged("part of its log is missing")

    def commit(self, changes: Mapping[str, str | None]) -> None:
        is_long = self._entries >= MOST_ENTRIES or self._log_bytes > max(
            self._snapshot_bytes, LEAST_LOG_BYTES
        )
        if self._in_step and self.head.id and not is_long:
            with contextlib.suppress(_Diverged):
                self._append(changes, is_snapshot=False)
                _patched(self.records, changes)
                return
        self.replace(_patched(dict(self.records), changes))
        # By default etcd keeps every value that it ever held, and refuses all writes once it is full.
        if is_long:
            self._etcd.compact()

    def replace(self, records: Mapping[str, str]) -> None:
        self._append(records, is_snapshot=True)
        self.records = dict(records)

    def _take_in(self, entries: Mapping[int, LogEntry], head: Head) -> bool:
        """False, with nothing changed, if they do not lead from this copy to the head."""
        last, bodies = self.head.id, []
        for number, entry in entries.items():
            if entry.follows not in (None, last) or (body := self._body(number, entry)) is None:
                return False
            last = entry.id
            bodies.append((entry.follows is None, len(body), _unpacked(body)))
        if last != head.id:
            return False
        for is_snapshot, size, changes in bodies:
            self.records = _patched({} if is_snapshot else self.records, changes)
            self._count(size, is_snapshot)
        return True

    def _body(self, number: int, entry: LogEntry) -> bytes | None:
        """None if a later snapshot has taken its chunks away."""
        if not entry.chunks:
            return entry.body
        (chunks,) = self._etcd.read(self._etcd.get(_chunks_key(number, entry.id)), seconds=CALL_SECONDS).found
        return b"".join(chunk.value for chunk in chunks) if len(chunks) == entry.chunks else None

    def _append(self, changes: Mapping[str, str | None], is_snapshot: bool) -> None:
        if outage := self._outage():
            raise StoreError(outage)
        etcd, body, own = self._etcd, _packed(changes), secrets.token_hex(8)
        if is_snapshot:
            self._head_value = etcd.read(etcd.get(HEAD), seconds=CALL_SECONDS).value(0)
        number = max(self.head.number, self._last_number()) + 1
        head, key = Head(self.generation, number, own), _log_key(number)
        # Whatever is delayed on its way meets these conditions only if nothing has been written since.
        conditions = [etcd.holds(GENERATION, b"%d" % self.generation), etcd.holds(HEAD, self._head_value)]
        witnesses = [etcd.get(GENERATION), etcd.get(HEAD), etcd.get(key)]
        starts = range(0, len(body), CHUNK_BYTES) if len(body) > CHUNK_BYTES else ()
        for index, start in enumerate(starts):
            chunk = etcd.put(f"{_chunks_key(number, own)}{index:06}", body[start : start + CHUNK_BYTES])
            if not (answer := etcd.transact(conditions, [chunk], witnesses, seconds=CALL_SECONDS)).succeeded:
                raise self._refusal(answer)

        entry = LogEntry(own, None if is_snapshot else self.head.id, len(starts), b"" if starts else body)
        value = json.dumps(head._asdict()).encode()
        writes = [etcd.put(key, entry.encoded()), etcd.put(HEAD, value)]
        if is_snapshot:
            writes += [etcd.delete("log/", key), etcd.delete(_log_key(number + 1), "log0")]
            writes.append(etcd.delete("chunks/", f"chunks/{number:020}"))
        self._in_step = False
        self._switch_over(conditions, writes, witnesses, entry, number)
        self.head, self._head_value, self._in_step = head, value, True
        self._count(len(body), is_snapshot)

    def _last_number(self) -> int:
        """A restore must be able to replace a head that is damaged."""
        try:
            return Head.parse(self._head_value).number
        except StoreError:
            return 0

    def _switch_over(
        self,
        conditions: list[Operation],
        writes: list[Operation],
        witnesses: list[Operation],
        entry: LogEntry,
        number: int,
    ) -> None:
        def is_written(answer: Answer) -> bool:
            return answer.value(2) == entry.encoded()

        try:
            answer = self._etcd.transact(conditions, writes, witnesses, seconds=CALL_SECONDS)
        except EtcdError as error:
            if not error.sent:
                raise
            if not error.answered:
                raise Uncertain(str(error)) from error
            # The write that fills etcd is refused and yet made.
            try:
                if is_written(self._etcd.read(*witnesses, seconds=CALL_SECONDS)):
                    return
            except EtcdError:
                raise Uncertain(str(error)) from error
            raise
        if answer.succeeded or is_written(answer):
            return
        if answer.repeated and not answer.value(2) and Head.parse(answer.value(1)).number > number:
            raise Uncertain(str(self._refusal(answer)))
        raise self._refusal(answer)

    def _refusal(self, answer: Answer) -> StoreError:
        self._in_step = False
        return _Diverged() if answer.value(0) == b"%d" % self.generation else Deposed()

    def _count(self, size: int, is_snapshot: bool) -> None:
        if is_snapshot:
            self._entries, self._log_bytes, self._snapshot_bytes = 0, 0, size
        else:
            self._entries, self._log_bytes = self._entries + 1, self._log_bytes + size


def _log_key(number: int) -> str:
    return f"log/{number:020}"


def _chunks_key(number: int, own: str) -> str:
    return f"chunks/{number:020}-{own}/"


def _patched(records: dict[str, str], changes: Mapping[str, str | None]) -> dict[str, str]:
    for key, value in changes.items():
        if value is None:
            records.pop(key, None)
        else:
            records[key] = value
    return records


def _packed(changes: Mapping[str, str | None]) -> bytes:
    """A large one is compressed in a thread, where it does not hold up OpenFlow."""
    text = json.dumps(changes).encode()
    return zlib.compress(text) if len(text) < QUICK_BYTES else bytes(tpool.execute(zlib.compress, text))


def _unpacked(body: bytes) -> dict[str, str | None]:
    return dict(json.loads(zlib.decompress(body)).items())


def _damaged(cause: object) -> StoreError:
    return StoreError(f"the state in etcd is damaged ({cause!s:.200}): restore it from a backup")
