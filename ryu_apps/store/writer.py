"""Writes to the store in the background, so that only those who need to wait for it do."""

import contextlib
import math
import time
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from eventlet.event import Event

from ryu_apps.model.service import Instance
from ryu_apps.model.state import State
from ryu_apps.runtime.clock import Clock
from ryu_apps.runtime.errors import Refused
from ryu_apps.runtime.journal import Journal
from ryu_apps.runtime.loops import Signal
from ryu_apps.runtime.scheduler import Scheduler
from ryu_apps.store import records
from ryu_apps.store.etcd_store import EtcdStore
from ryu_apps.store.records import Stored
from ryu_apps.store.store import SqliteStore, StoreError, Uncertain

Store = SqliteStore | EtcdStore
RETRY_SECONDS, SILENCE_SECONDS = 1.0, 10.0


class StoreWriter:
    def __init__(
        self, store: Store, stored: Stored, journal: Journal, clock: Clock, scheduler: Scheduler
    ) -> None:
        self._store, self._journal, self._clock, self._scheduler = store, journal, clock, scheduler
        self.stored = self._wanted = stored
        self._error: str | None = None
        self._began: float | None = None
        self._due, self._receipt = Signal(), Event()
        self._unconfirmed: set[State] = set()
        """Being written, or written without an answer since the last write that succeeded."""

    @property
    def silent(self) -> bool:
        return self._began is not None and time.monotonic() - self._began > SILENCE_SECONDS

    @property
    def fault(self) -> str | None:
        """Why the store cannot be written, as far as is known."""
        return f"the store has not answered for {SILENCE_SECONDS:g} s" if self.silent else self._error

    @property
    def is_up_to_date(self) -> bool:
        return self.stored is self._wanted and self._unconfirmed <= {self.stored.state}

    @property
    def disowned(self) -> frozenset[Instance]:
        """The instances that a successor would know of, and would not use without starting them."""
        return self.stored.launched.difference(
            *(s.instances for s in (self.stored.state, *self._unconfirmed))
        )

    def still_holds(self, states: Collection[State]) -> bool:
        """Whether a successor could find one of them, even after a wait for what has been saved since."""

        def may_hold() -> bool:
            return self.stored.state in states or not self._unconfirmed.isdisjoint(states)

        if may_hold() and not self.fault:
            with contextlib.suppress(Refused):
                self.wait()
        return may_hold()

    def save(self, **parts: Any) -> None:
        """These fields of the memory are written as soon as the store allows, and tried until it does."""
        if [getattr(self._wanted, name) for name in parts] != list(parts.values()):
            self._wanted = replace(self._wanted, **parts)
            if not self._error:
                self._due.set()

    def write_soon(self) -> None:
        self._due.set()

    def wait(self, seconds: float = math.inf) -> None:
        """Until the store holds all that has been saved, or the time is up. Raises StoreError if it fails."""
        receipt = self._receipt
        self._due.set()
        self._scheduler.wait_until(lambda: receipt.ready() or self.silent, seconds)
        if failure := receipt.wait() if receipt.ready() else self.fault:
            raise StoreError(str(failure))

    def step(self) -> None:
        self._due.wait(RETRY_SECONDS if self._error else self._store.check_seconds)
        wanted, receipt, self._receipt = self._wanted, self._receipt, Event()
        failure: StoreError | None = StoreError("the write was interrupted")
        unconfirmed = set(self._unconfirmed)
        self._unconfirmed.add(wanted.state)
        try:
            changes = records.changes(self.stored, replace(wanted, clock=self._clock.read()))
            self._began = time.monotonic()
            self._store.commit(changes)
            self.stored, failure, self._unconfirmed = wanted, None, set()
            self._report(None)
        except StoreError as error:
            failure = error
            if not isinstance(error, Uncertain):
                self._unconfirmed = unconfirmed
            self._report(str(error))
        except Exception:
            self._report(str(failure))
            raise
        finally:
            self._began = None
            receipt.send(failure)
            self._scheduler.notify()

    def _report(self, error: str | None) -> None:
        if error and not self._error:
            self._journal.note(
                "failure", f"Requests are refused and repairs go on, since the store failed: {error}"
            )
        elif self._error and not error:
            self._journal.note("fabric", "The store works again, and is up to date")
        self._error = error
