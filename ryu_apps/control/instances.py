"""The VNF instances: starting and stopping them, and knowing which of them forward."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Protocol

import eventlet
from eventlet.semaphore import Semaphore

from ryu_apps.chains.service import Instance
from ryu_apps.control import records
from ryu_apps.control.driver import Action, DriverError
from ryu_apps.control.errors import StartError
from ryu_apps.control.journal import Journal
from ryu_apps.control.store import Store, StoreError

MISSED_PROBES = 6
PROBES_AT_START, START_PROBE_GAP = 250, 0.02
FIRST_RETRY, LAST_RETRY = 30.0, 600.0
AT_ONCE = 16


class Servers(Protocol):
    """How to act on an instance."""

    def drive(self, action: Action, instance: Instance) -> None:
        """Raises DriverError."""

    def probe(self, instance: Instance) -> None:
        """Send it a packet. If that comes back, `Instances.heard` is called."""


@dataclass(frozen=True)
class Quarantine:
    reason: str
    until: float


class Instances:
    def __init__(
        self,
        servers: Servers,
        store: Store,
        journal: Journal,
        clock: Callable[[], float],
        up: Collection[Instance],
        launched: Collection[Instance],
    ) -> None:
        self._servers, self._store, self._journal, self._clock = servers, store, journal, clock
        self.up = set(up)
        self.quarantined: dict[str, Quarantine] = {}
        """Servers left out of plans for a while, because a VNF failed on them."""
        self.launched = set(launched)
        """Everything that may be running. It is stored before each start, so a crash orphans nothing."""
        self._unanswered: Counter[Instance] = Counter()
        self._failures: Counter[str] = Counter()
        self._next_stop: dict[Instance, float] = {}
        self._locks: dict[Instance, Semaphore] = defaultdict(Semaphore)
        self._starts, self._stops = eventlet.GreenPool(AT_ONCE), Semaphore(AT_ONCE)

    def start(self, needed: Collection[Instance]) -> None:
        """Return once every needed instance has forwarded a probe."""
        if not (missing := sorted(set(needed) - self.up)):
            return
        self.launched.update(missing)
        records.save_launched(self._store, self.launched)
        causes = dict(filter(None, list(self._starts.imap(self._start, missing))))
        if causes:
            raise StartError(causes)

    def release(self, needed: Collection[Instance], reachable: Collection[str]) -> None:
        """Stop the others in the background. One on a server that is out of reach waits for its return."""
        self.up.intersection_update(needed)
        for instance in self.launched.difference(needed):
            if instance.server in reachable and self._next_stop.get(instance, 0) <= self._clock():
                self._next_stop[instance] = float("inf")
                eventlet.spawn_n(self._stop, instance)

    def heard(self, instance: Instance) -> None:
        self._unanswered.pop(instance, None)

    def probed(self, instances: Collection[Instance]) -> bool:
        """Count a probe to each. True if one has now been silent for too long."""
        self._unanswered.update(instances)
        silent = [i for i in instances if self._unanswered[i] > MISSED_PROBES and i in self.up]
        for instance in silent:
            self.up.remove(instance)
            self.quarantine(instance.server, f"{instance.vnf} on {instance.server} stopped forwarding")
        return bool(silent)

    def quarantine(self, server: str, reason: str) -> None:
        wait = min(FIRST_RETRY * 2 ** min(self._failures[server], 10), LAST_RETRY)
        self._failures[server] += 1
        self.quarantined[server] = Quarantine(reason, self._clock() + wait)
        self._journal.note("failure", f"{reason}; the server is left out of plans for {wait:g} s")

    def end_quarantines(self) -> bool:
        """True if a server may be tried again."""
        over = [
            server for server, quarantine in self.quarantined.items() if quarantine.until <= self._clock()
        ]
        for server in over:
            del self.quarantined[server]
        return bool(over)

    def _start(self, instance: Instance) -> tuple[str, str] | None:
        """The server and the cause, if it fails."""
        with self._locks[instance]:
            # A stop that held the lock until now has struck it off.
            if instance not in self.launched:
                self.launched.add(instance)
                records.save_launched(self._store, self.launched)
            self._next_stop.pop(instance, None)
            cause = "it returned no probe"
            try:
                self._servers.drive("start", instance)
                self._unanswered[instance] = 1
                for _ in range(PROBES_AT_START):
                    self._servers.probe(instance)
                    if instance in self._unanswered:
                        eventlet.sleep(START_PROBE_GAP)
                    if instance not in self._unanswered:
                        self.up.add(instance)
                        self._failures.pop(instance.server, None)
                        return None
            except DriverError as error:
                cause = str(error)
        return instance.server, f"{instance.vnf} did not start on {instance.server}: {cause}"

    def _stop(self, instance: Instance) -> None:
        with self._stops, self._locks[instance]:
            if instance not in self._next_stop:
                return
            try:
                self._servers.drive("stop", instance)
            except DriverError as error:
                self._next_stop[instance] = self._clock() + FIRST_RETRY
                self._journal.note("failure", f"{instance.vnf} did not stop on {instance.server}: {error}")
                return
            del self._next_stop[instance]
            self.launched.discard(instance)
            # Should this fail, the instance is merely stopped again after a restart.
            with contextlib.suppress(StoreError):
                records.save_launched(self._store, self.launched)
