"""Writes to the store in the background, so that only those who need to wait for it do."""

import time
from dataclasses import replace
from typing import Any

from eventlet.event import Event

from ryu_apps.runtime.clock import Clock
from ryu_apps.runtime.journal import Journal
from ryu_apps.runtime.loops import Signal
from ryu_apps.storage import records
from ryu_apps.storage.records import Memory
from ryu_apps.storage.store import Store, StoreError

CHECK_SECONDS, RETRY_SECONDS = 5.0, 1.0
"""The clock's reading is written this often, which shows whether the store works."""
SILENCE_SECONDS = 10.0


class Keeper:
    def __init__(self, store: Store, stored: Memory, journal: Journal, clock: Clock) -> None:
        self._store, self._journal, self._clock = store, journal, clock
        self.stored = self._wanted = stored
        self._error: str | None = None
        self._began: float | None = None
        self._news, self._receipt = Signal(), Event()

    @property
    def busy(self) -> bool:
        return self._began is not None

    @property
    def silent(self) -> bool:
        return self._began is not None and time.monotonic() - self._began > SILENCE_SECONDS

    @property
    def fault(self) -> str | None:
        """Why the store cannot be written, as far as is known."""
        return f"the store has not answered for {SILENCE_SECONDS:g} s" if self.silent else self._error

    def save(self, **parts: Any) -> None:
        """These fields of the memory are written as soon as the store allows, and tried until it does."""
        if [getattr(self._wanted, name) for name in parts] != list(parts.values()):
            self._wanted = replace(self._wanted, **parts)
            if not self._error:
                self._news.set()

    def flush(self) -> Event:
        """It is sent None once all that has been saved is in the store, or else the StoreError."""
        self._news.set()
        return self._receipt

    def step(self) -> None:
        self._news.wait(RETRY_SECONDS if self._error else CHECK_SECONDS)
        wanted, receipt, self._receipt = self._wanted, self._receipt, Event()
        failure: StoreError | None = StoreError("the write was interrupted")
        try:
            changes = records.changes(self.stored, replace(wanted, clock=self._clock.read()))
            self._began = time.monotonic()
            self._store.commit(changes)
            self.stored, failure = wanted, None
        except StoreError as error:
            failure = error
        finally:
            self._began = None
            self._report(str(failure) if failure else None)
            receipt.send(failure)

    def _report(self, error: str | None) -> None:
        if error and not self._error:
            self._journal.note(
                "failure", f"Requests are refused and repairs go on, since the store failed: {error}"
            )
        elif self._error and not error:
            self._journal.note("fabric", "The store works again, and is up to date")
        self._error = error
