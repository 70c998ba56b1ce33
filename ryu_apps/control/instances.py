"""The VNF instances: starting and stopping them, and knowing which of them forward."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from typing import Protocol

import eventlet
from eventlet.semaphore import Semaphore

from ryu_apps.chains.service import Instance
from ryu_apps.control import records
from ryu_apps.control.driver import Action, DriverError
from ryu_apps.control.errors import StartError
from ryu_apps.control.journal import Journal
from ryu_apps.control.quarantine import Quarantine
from ryu_apps.control.store import Store, StoreError

MISSED_PROBES = 6
PROBES_AT_START, START_PROBE_GAP = 250, 0.02
PROBES_ON_RETURN = 25
ABSENCE_SECONDS = 10.0
"""For this long, an instance that is out of reach or silent keeps its connections."""
RETRY_SECONDS = 30.0
AT_ONCE = 16


class Servers(Protocol):
    """How to act on an instance."""

    def drive(self, action: Action, instance: Instance) -> None:
        """Raises DriverError."""

    def probe(self, instance: Instance) -> None:
        """Send it a packet. If that comes back, `Instances.heard` is called."""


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
        self.absent: dict[Instance, float] = {}
        """Those of `up` that have not returned a probe since they went out of reach or silent, and when."""
        self.quarantine = Quarantine(journal, clock)
        self.launched = set(launched)
        """Everything that may be running. It is stored before each start, so a crash orphans nothing."""
        self.unanswered: Counter[Instance] = Counter()
        self._returned = False
        self._next_stop: dict[Instance, float] = {}
        self._locks: dict[Instance, Semaphore] = defaultdict(Semaphore)
        self._starts, self._stops = eventlet.GreenPool(AT_ONCE), Semaphore(AT_ONCE)

    def start(self, needed: Collection[Instance]) -> None:
        """Return once every needed instance has forwarded a probe."""
        if not (missing := sorted(set(needed) - self.up | self.absent.keys() & needed)):
            return
        self.launched.update(missing)
        records.save_launched(self._store, self.launched)
        causes = dict(filter(None, list(self._starts.imap(self._start, missing))))
        if causes:
            self.quarantine.did_not_start(causes)
            raise StartError("; ".join(list(causes.values())[:3]))

    def release(self, needed: Collection[Instance], reachable: Collection[str]) -> None:
        """Stop the others in the background. One on a server that is out of reach waits for its return."""
        self.up.intersection_update(needed)
        self.absent = {instance: since for instance, since in self.absent.items() if instance in self.up}
        for instance in self.launched.difference(needed):
            if instance.server in reachable and self._next_stop.get(instance, 0) <= self._clock():
                self._next_stop[instance] = float("inf")
                eventlet.spawn_n(self._stop, instance)

    def heard(self, instance: Instance) -> None:
        self.unanswered.pop(instance, None)
        self._returned |= self.absent.pop(instance, None) is not None

    def probed(self, instances: Collection[Instance]) -> bool:
        """Count a probe to each. True if one has now been silent for too long."""
        self.unanswered.update(instances)
        present = self.up.intersection(instances) - self.absent.keys()
        silent = sorted(instance for instance in present if self.unanswered[instance] > MISSED_PROBES)
        for instance in silent:
            self.absent[instance] = self._clock()
            self.quarantine.went_silent(instance)
        return bool(silent)

    def note_reach(self, reachable: Collection[str]) -> None:
        for instance in self.up:
            if instance.server not in reachable:
                self.absent.setdefault(instance, self._clock())

    def review(self) -> bool:
        """Give up the instances that have been absent for too long. True if any has gone or come back."""
        now = self._clock()
        lost = [instance for instance, since in self.absent.items() if now - since >= ABSENCE_SECONDS]
        for instance in lost:
            del self.absent[instance]
            self.up.remove(instance)
        returned, self._returned = self._returned, False
        return returned or bool(lost)

    def _start(self, instance: Instance) -> tuple[Instance, str] | None:
        """The instance and the cause, if it fails."""
        with self._locks[instance]:
            # A stop that held the lock until now has struck it off.
            if instance not in self.launched:
                self.launched.add(instance)
                records.save_launched(self._store, self.launched)
            self._next_stop.pop(instance, None)
            cause = "it returned no probe"
            try:
                # Starting it afresh would end the connections of one that was only out of reach.
                forwards = instance in self.up and self._answers(instance, PROBES_ON_RETURN)
                if not forwards:
                    self._servers.drive("start", instance)
                if forwards or self._answers(instance, PROBES_AT_START):
                    self.up.add(instance)
                    self.quarantine.started(instance)
                    return None
            except DriverError as error:
                cause = str(error)
        return instance, f"{instance.vnf} did not start on {instance.server}: {cause}"

    def _answers(self, instance: Instance, probes: int) -> bool:
        self.unanswered[instance] = 1
        for _ in range(probes):
            self._servers.probe(instance)
            if instance in self.unanswered:
                eventlet.sleep(START_PROBE_GAP)
            if instance not in self.unanswered:
                return True
        return False

    def _stop(self, instance: Instance) -> None:
        with self._stops, self._locks[instance]:
            if instance not in self._next_stop:
                return
            try:
                self._servers.drive("stop", instance)
            except DriverError as error:
                self._next_stop[instance] = self._clock() + RETRY_SECONDS
                self._journal.note("failure", f"{instance.vnf} did not stop on {instance.server}: {error}")
                return
            del self._next_stop[instance]
            self.launched.discard(instance)
            # Should this fail, the instance is merely stopped again after a restart.
            with contextlib.suppress(StoreError):
                records.save_launched(self._store, self.launched)
