"""The state of each VNF instance. Drivers run in the background, and nothing here waits for one."""

import contextlib
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from enum import Enum, auto
from typing import NamedTuple, Protocol

import eventlet
from eventlet.semaphore import Semaphore

from ryu_apps.fabric.driver import Action
from ryu_apps.fabric.quarantine import Quarantine
from ryu_apps.model.service import Instance
from ryu_apps.runtime.commands import CommandError
from ryu_apps.runtime.journal import Journal

MISSED_PROBES = 6
PROBES_AT_START, START_PROBE_GAP = 250, 0.02
PROBES_ON_RETURN, DATAGRAMS_FIRST = 25, 10
ABSENCE_SECONDS = 10.0
"""For this long, an instance that is out of reach or silent keeps its connections."""
RETRY_SECONDS = 30.0
AT_ONCE = 16
FIRST_OVERDUE_SECONDS, LEAST_OVERDUE_SECONDS, SLOWDOWN = 3.0, 1.0, 3
"""A driver is overdue once it has taken `SLOWDOWN` times as long as its VNF usually takes to start."""


class Status(Enum):
    STARTING = auto()
    ASSUMED = auto()
    """It ran before the controller restarted, and has yet to return a probe."""
    UP = auto()
    ABSENT = auto()
    """It is out of reach or silent. It stays so until it returns a probe or is retired."""
    RETIRED = auto()
    """It has failed or is not needed. It may still be running, and is to be stopped."""


class Echo(Enum):
    """How an instance's probes come back."""

    FORWARDED = auto()
    ARP_ONLY = auto()
    """It drops the datagram, as a default-deny firewall does."""
    UNTAGGED = auto()
    """It forwards the datagram but rewrites its MAC addresses, so no chain can use it."""


class InstanceReadings(NamedTuple):
    statuses: Mapping[Instance, Status]
    running: frozenset[Instance]
    held: frozenset[Instance]
    failed_servers: frozenset[str]
    overdue_servers: frozenset[str]
    troubles: Mapping[str, str]
    """By server, why it or a VNF on it has failed."""


class Servers(Protocol):
    """What `Instances` needs of the controller in order to start, stop and probe an instance."""

    def drive(self, action: Action, instance: Instance) -> None:
        """Run the driver. Raises CommandError if that fails."""

    def is_appliance(self, server: str) -> bool:
        """Whether it runs by itself, so that `drive` does nothing there."""

    def probe(self, instance: Instance) -> None:
        """Send it a packet. If that comes back, `Instances.heard` is called."""


class Instances:
    """It calls `on_change` whenever an instance's status changes."""

    def __init__(
        self, servers: Servers, journal: Journal, clock: Callable[[], float], on_change: Callable[[], None]
    ) -> None:
        self._servers, self._journal, self._clock, self._on_change = servers, journal, clock, on_change
        self.quarantine = Quarantine(journal, clock)
        self.unanswered: Counter[Instance] = Counter()
        self._echoes: dict[Instance, Echo] = {}
        self._unstopped: dict[Instance, str] = {}
        """Why each retired instance that may still run could not be stopped."""
        self.beyond_site: frozenset[Instance] = frozenset()
        """Instances that an earlier controller may have left running, but that the site file lacks."""
        self._statuses: dict[Instance, Status] = {}
        self._ever_on: dict[str, set[Instance]] = defaultdict(set)
        self._views: dict[tuple[Status, ...], frozenset[Instance]] = {}
        self._held: dict[Instance, float] = {}
        self._failures: dict[Instance, str] = {}
        self._wanted: Collection[Instance] = ()
        self._due: dict[Instance, float] = {}
        self.overdue: set[Instance] = set()
        """The instances whose driver is taking unusually long."""
        self._next_stop: dict[Instance, float] = {}
        self._durations: dict[str, dict[str, float]] = defaultdict(dict)  # Of starts, by VNF and server.
        self._locks: dict[Instance, Semaphore] = defaultdict(Semaphore)
        # Each kind has its own queue, so that a repair waits for neither requests nor stops.
        self._queues = {kind: Semaphore(AT_ONCE) for kind in ("request", "repair", "stop")}

    def having(self, *statuses: Status) -> frozenset[Instance]:
        """The instances with any of these statuses. The set is cached, so callers compare it quickly."""
        if statuses not in self._views:
            self._views[statuses] = frozenset(i for i, status in self._statuses.items() if status in statuses)
        return self._views[statuses]

    @property
    def running(self) -> frozenset[Instance]:
        return self.having(Status.UP, Status.ASSUMED)

    @property
    def launched(self) -> frozenset[Instance]:
        """Everything that may be running."""
        return self.having(*Status)

    @property
    def on_record(self) -> frozenset[Instance]:
        return self.launched | self.beyond_site if self.beyond_site else self.launched

    @property
    def held(self) -> Collection[Instance]:
        """The instances that do not forward, but whose connections are kept in case they return."""
        return self._held.keys()

    @property
    def suspect_servers(self) -> frozenset[str]:
        """The servers on which a driver is overdue or has just failed."""
        return frozenset(instance.server for instance in self.overdue) | self.quarantine.suspects

    def readings(self) -> InstanceReadings:
        troubles = {instance.server: cause for instance, cause in self._unstopped.items()}
        troubles |= {i.server: f"its driver is overdue with {i.vnf}" for i in self.overdue}
        return InstanceReadings(
            dict(self._statuses),
            self.running,
            frozenset(self._held),
            frozenset(self.quarantine.servers),
            frozenset(instance.server for instance in self.overdue),
            troubles | self.quarantine.about_servers(),
        )

    def on(self, servers: Iterable[str]) -> list[Instance]:
        return [i for server in servers for i in self._ever_on.get(server, ()) if i in self._statuses]

    def status(self, instance: Instance) -> Status | None:
        return self._statuses.get(instance)

    def failure(self, instance: Instance) -> str | None:
        """Why its last start failed."""
        return self._failures.get(instance)

    def adopt(self, instances: Collection[Instance], status: Status) -> None:
        """Take over those of them that an earlier controller may have left running."""
        for instance in instances:
            if not self.status(instance):
                self._enter(instance, status)

    def adopt_leftovers(self, instances: frozenset[Instance], hosts: Callable[[str, str], bool]) -> None:
        """Take over recorded instances that no chain uses, to stop each once the site file `hosts` it."""
        self.beyond_site = frozenset(instance for instance in instances if not hosts(*instance))
        self.adopt(instances - self.beyond_site, Status.RETIRED)

    def doubt(self, instances: Collection[Instance]) -> None:
        """An earlier controller stopped these or found them absent, so they get no traffic until heard."""
        for instance in self.having(Status.ASSUMED).intersection(instances):
            self._enter(instance, Status.ABSENT)

    def end_quarantine(self, server: str | None = None) -> None:
        """End the quarantine of a server, or of all, and try failed stops there again."""
        self.quarantine.lift(server)
        if server is None:
            self._echoes = {i: echo for i, echo in self._echoes.items() if i in self.running}
        waiting = [i for i, due in self._next_stop.items() if due < math.inf and server in (None, i.server)]
        self._next_stop.update(dict.fromkeys(waiting, 0))

    def forget(self, instances: Collection[Instance]) -> None:
        """They have left the site file, so no driver can be run for them."""
        for instance in instances:
            self._enter(instance, None)

    def start(self, instances: Collection[Instance], urgent: bool) -> None:
        """Each becomes UP once it has forwarded a probe, or else RETIRED with a `failure`."""
        self._wanted = {*self._wanted, *instances}
        for instance in sorted(instances):
            if self.status(instance) not in (Status.STARTING, Status.UP, Status.ASSUMED):
                self._failures.pop(instance, None)
                self._enter(instance, Status.STARTING)
                eventlet.spawn_n(self._start, instance, "repair" if urgent else "request")

    def keep_only(
        self, wanted: frozenset[Instance], reachable: Collection[str], stoppable: Collection[Instance] | None
    ) -> None:
        """Stop every instance that is not wanted, once its server is in reach and it is `stoppable`."""
        self._wanted = wanted
        for instance in self.launched - wanted - self.having(Status.STARTING):
            self._enter(instance, Status.RETIRED)
            may_stop = instance.server in reachable and (stoppable is None or instance in stoppable)
            if may_stop and self._next_stop.get(instance, 0) <= self._clock():
                self._next_stop[instance] = math.inf
                eventlet.spawn_n(self._stop, instance)

    def needs_arp(self, instance: Instance) -> bool:
        """ARP proves less than the datagram, so it is sent only if the datagram has never come back."""
        echo = self._echoes.get(instance)
        datagrams = DATAGRAMS_FIRST if self.status(instance) is Status.STARTING else 1
        return echo is Echo.ARP_ONLY or (not echo and self.unanswered[instance] > datagrams)

    def heard(self, instance: Instance, echo: Echo | None = None) -> None:
        """Record a sign of life: a probe that came back as `echo`, or else ordinary traffic."""
        known = self._echoes.get(instance)
        if not self.status(instance) or (echo is Echo.ARP_ONLY and known not in (None, echo)):
            return
        if echo is Echo.ARP_ONLY and not known:
            self._journal.note(
                "plan", f"{instance.vnf} on {instance.server} drops the probe, so it is checked by ARP alone"
            )
        if echo:
            self._echoes[instance] = echo
        if echo is Echo.UNTAGGED:
            return
        self.unanswered.pop(instance, None)
        if self.status(instance) in (Status.ASSUMED, Status.ABSENT):
            self._enter(instance, Status.UP)

    def probed(self, instances: Collection[Instance]) -> None:
        """Count a probe that each is about to be sent."""
        self.unanswered.update(instances)
        for instance in sorted(self.running.intersection(instances)):
            if self.unanswered[instance] > MISSED_PROBES:
                self.quarantine.went_silent(instance, self._symptom(instance))
                self._enter(instance, Status.ABSENT)

    def note_reach(self, reachable: Collection[str]) -> None:
        for instance in self.running:
            if instance.server not in reachable:
                self._enter(instance, Status.ABSENT)

    def expire(self) -> None:
        """Act on the timers: for absence, for drivers, and of the quarantine."""
        now = self._clock()
        self.quarantine.expire()
        for instance in [i for i, since in self._held.items() if now - since >= ABSENCE_SECONDS]:
            del self._held[instance]
            if self.status(instance) is Status.ABSENT:
                self._enter(instance, Status.RETIRED)
        for instance in sorted(i for i, due in self._due.items() if due <= now and i not in self.overdue):
            if instance.server not in self.suspect_servers:
                self._journal.note(
                    "failure", f"The driver is overdue on {instance.server}, which new instances avoid"
                )
            self.overdue.add(instance)

    def _enter(self, instance: Instance, status: Status | None) -> None:
        if (old := self.status(instance)) is status:
            return
        self._unstopped.pop(instance, None)
        self._statuses.pop(instance, None)
        if status:
            self._statuses[instance] = status
            self._ever_on[instance.server].add(instance)
        if status in (None, Status.RETIRED):
            self._forget_echo(instance)
        if status is Status.ABSENT:
            self._held[instance] = self._clock()
        elif status is not Status.STARTING:
            self._held.pop(instance, None)
            self.unanswered.pop(instance, None)
        self._views = {key: view for key, view in self._views.items() if (old in key) == (status in key)}
        self._on_change()

    @contextlib.contextmanager
    def _timed(self, instance: Instance) -> Iterator[None]:
        self._due[instance] = self._clock() + self._overdue_after(instance.vnf)
        try:
            yield
        except CommandError:
            self._journal.counts["driver_failures"] += 1
            raise
        finally:
            del self._due[instance]
            self.overdue.discard(instance)

    def _start(self, instance: Instance, queue: str) -> None:
        with self._locks[instance], self._queues[queue]:
            self._next_stop.pop(instance, None)
            status = Status.RETIRED
            try:
                if instance in self._wanted:
                    self._bring_up(instance)
                    self.quarantine.started(instance)
                    status = Status.UP
            except CommandError as error:
                cause = f"{instance.vnf} did not start on {instance.server}: {error}"
                self._failures[instance] = cause
                self._journal.note("failure", cause)
                self.quarantine.did_not_start(instance, cause)
            finally:
                if self.status(instance):
                    self._enter(instance, status)

    def _bring_up(self, instance: Instance) -> None:
        # Starting it again would end the connections of one that was only out of reach.
        if instance in self._held and self._answers(instance, PROBES_ON_RETURN):
            return
        with self._timed(instance):
            began = self._clock()
            self._servers.drive("start", instance)
            self._forget_echo(instance)
            if not self._answers(instance, PROBES_AT_START):
                raise CommandError(self._symptom(instance) or "it is silent: it returned no probe")
            self._note_duration(instance, self._clock() - began)

    def _forget_echo(self, instance: Instance) -> None:
        """Remember that an appliance once forwarded, or a broken one that answers ARP would pass."""
        has_forwarded = self._echoes.get(instance) is Echo.FORWARDED
        if not (has_forwarded and self._servers.is_appliance(instance.server)):
            self._echoes.pop(instance, None)

    def _symptom(self, instance: Instance) -> str | None:
        lost_tag = self._echoes.get(instance) is Echo.UNTAGGED
        return "it lost the tag: its probes come back with other addresses" if lost_tag else None

    def _note_duration(self, instance: Instance, seconds: float) -> None:
        recent = self._durations[instance.vnf]
        recent.pop(instance.server, None)
        recent[instance.server] = seconds
        if len(recent) > AT_ONCE:
            del recent[next(iter(recent))]
        if seconds > self._overdue_after(instance.vnf):
            self.quarantine.suspect(instance.server)

    def _overdue_after(self, vnf: str) -> float:
        """The usual time is that of the second slowest server, so that one slow server cannot raise it."""
        times = sorted(self._durations[vnf].values())
        usual = times[-2] if len(times) > 1 else min([*times, FIRST_OVERDUE_SECONDS / SLOWDOWN])
        return max(SLOWDOWN * usual, LEAST_OVERDUE_SECONDS)

    def _answers(self, instance: Instance, probes: int) -> bool:
        for sent in range(1, probes + 1):
            self.unanswered[instance] = sent
            self._servers.probe(instance)
            if instance in self.unanswered:
                eventlet.sleep(START_PROBE_GAP)
            if instance not in self.unanswered:
                return True
        return False

    def _stop(self, instance: Instance) -> None:
        with self._locks[instance], self._queues["stop"]:
            if self.status(instance) is not Status.RETIRED:
                self._next_stop.pop(instance, None)
                return
            try:
                with self._timed(instance):
                    self._servers.drive("stop", instance)
            except CommandError as error:
                self._next_stop[instance] = self._clock() + RETRY_SECONDS
                self.quarantine.suspect(instance.server)
                self._unstopped[instance] = f"{instance.vnf} did not stop on {instance.server}: {error}"
                self._journal.note("failure", self._unstopped[instance])
                return
            self._next_stop.pop(instance, None)
            # It may have been asked to start again meanwhile.
            if self.status(instance) is Status.RETIRED:
                self._enter(instance, None)
