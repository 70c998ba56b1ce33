"""Puts the controller's parts together, and names their loops. Other packages use nothing but this class."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import eventlet
from eventlet import tpool

from ryu_apps.fabric.census import CensusTaker
from ryu_apps.fabric.driver import Action, run_driver
from ryu_apps.fabric.instances import Instances, Status
from ryu_apps.fabric.monitor import FabricMonitor
from ryu_apps.fabric.neighbours import Neighbours
from ryu_apps.fabric.pins import Pins
from ryu_apps.fabric.polling import BEAT_SECONDS, COMPARISON_PAUSE, Poller
from ryu_apps.fabric.probing import LinkProber
from ryu_apps.fabric.telemetry import Telemetry
from ryu_apps.flows.addresses import Addressing
from ryu_apps.flows.desired import RuleBook
from ryu_apps.flows.notes import noted
from ryu_apps.flows.rules import subject_of
from ryu_apps.model import paths
from ryu_apps.model.policy import Policy
from ryu_apps.model.service import Instance
from ryu_apps.model.site_file import Site, read_site
from ryu_apps.model.state import State
from ryu_apps.model.wiring import Port, dpid_text
from ryu_apps.openflow.dataplane import Dataplane
from ryu_apps.openflow.session import Session, SwitchError
from ryu_apps.reconcile import operations, reloading
from ryu_apps.reconcile.demand import LoadFollower
from ryu_apps.reconcile.flow_writer import FlowWriter
from ryu_apps.reconcile.inventory import Inventory
from ryu_apps.reconcile.jobs import Provisioner
from ryu_apps.reconcile.optimizer import Optimizer
from ryu_apps.reconcile.planning.changes import Edit
from ryu_apps.reconcile.reconciler import Outcome, Reconciler
from ryu_apps.reconcile.repairs import Repairs
from ryu_apps.reconcile.snapshot import Phase, Snapshot
from ryu_apps.runtime.clock import Clock
from ryu_apps.runtime.errors import NotReady, Refused
from ryu_apps.runtime.journal import Journal, log
from ryu_apps.runtime.loops import Loop, Loops, Signal, paced
from ryu_apps.runtime.scheduler import Scheduler
from ryu_apps.store import records
from ryu_apps.store.records import Stored
from ryu_apps.store.writer import Store, StoreWriter
from stringer_engine import Plan

SEARCH_PAUSE, RETIRED_AT_ONCE = 0.03, 500
"""After a new plan, every chain may have a path to retire."""


class Start(NamedTuple):
    """What a controller starts from."""

    stored: Stored
    state: State
    """The stored one, as it stands in this controller's site."""
    book: RuleBook

    @classmethod
    def of(cls, stored: Stored, site: Site, book: RuleBook | None = None) -> "Start":
        """A standby's `book` is kept if it still fits, with the rules that it has made."""
        addressing = stored.addressing.covering(site)
        if not book or book.site is not site or book.addressing != addressing:
            book = RuleBook(site, addressing)
        return cls(stored, reloading.within(stored.state, site), book)


class Takeover(NamedTuple):
    """What one of several controllers is given when it takes the lead."""

    start: Start
    journal: Journal
    await_lead: Callable[[], int]
    """Returns the generation as soon as it is sure of the lead. Raises CommandError once that is lost."""


class Controller:
    def __init__(
        self, site: Site, site_file: Path | None, store: Store, clock: Clock, takeover: Takeover | None = None
    ) -> None:
        stored, state, book = (
            takeover.start if takeover else Start.of(records.recall(store.load(), site), site)
        )
        if stored.clock:
            clock.resume(stored.clock)
        self.site_file, self.clock, self._takeover = site_file, clock, takeover
        self._policy_of_file = site.policy
        self.journal = journal = takeover.journal if takeover else Journal()
        self.scheduler = scheduler = Scheduler()
        self.store_writer = store_writer = StoreWriter(store, stored, journal, clock, scheduler)
        self.store_writer.save(state=state, addressing=book.addressing)

        # These observe the network.
        self.dataplane = dataplane = Dataplane(scheduler)
        self.telemetry, self.pins = Telemetry(clock), Pins(site, journal, clock)
        self._links = LinkProber(dataplane.switches, self.telemetry)
        neighbours = Neighbours(site, stored.bindings, journal, clock, scheduler.notify)
        self.monitor = monitor = FabricMonitor(
            site, stored.survey, neighbours, dataplane.switches, self._links, journal, scheduler.notify
        )
        self.instances = instances = Instances(self, journal, clock, scheduler.notify)
        # The site file may have lost a server or a VNF while the controller was down.
        instances.adopt([i for i in state.instances if site.hosts(*i)], Status.ASSUMED)
        instances.adopt_leftovers(stored.launched, site.hosts)
        for instance in instances.having(Status.RETIRED) if takeover else ():
            instances.quarantine.suspect(instance.server)  # The last leader's driver may still run there.
        self.poller = poller = Poller(
            monitor, dataplane, instances, self.telemetry, self.pins, journal, self._addressing
        )
        self.census = census = CensusTaker(monitor, dataplane, self.pins, journal, clock)

        # These change it.
        self.inventory = inventory = Inventory(monitor, instances, dataplane, scheduler)
        self.writer = writer = FlowWriter(book, state, monitor, dataplane, instances, scheduler, clock)
        self.provisioner = Provisioner(instances, inventory, writer, store_writer, scheduler)
        self.reconciler = reconciler = Reconciler(
            writer, inventory, self.provisioner, store_writer, scheduler, journal, clock, state
        )
        self.repairs = Repairs(reconciler, writer, inventory, monitor, scheduler, clock)
        self.optimizer = Optimizer(reconciler, self.repairs)
        follower = LoadFollower(reconciler, self.telemetry.of_chain, journal, clock)
        self._new_rates = Signal()
        self.loops = Loops(
            Loop("fabric", monitor.step),
            Loop("routes", self.writer.write_routes),
            Loop("detours", self.writer.write_detours),
            Loop("failover", self.repairs.fail_over),
            Loop("repair", self.repairs.repair),
            Loop("figures", self.repairs.show_damage),
            Loop("instances", self._stop_unused),
            Loop("store", self.store_writer.step),
            Loop("counters", self.read_counters, 1, lambda: self._has_begun() and poller.paths_are_due()),
            Loop(
                "census", self.take_census, 0.5, lambda: self._has_begun() and census.is_due(reconciler.state)
            ),
            Loop("draining", self.retire_paths, 0.5),
            Loop("load", follower.review, is_due=lambda: self._new_rates.wait(60)),
            Loop("entries", self.poller.compare_entries, COMPARISON_PAUSE),
            Loop("optimizer", self.optimizer.improve, 0.25),
        )

    @property
    def site(self) -> Site:
        return self.monitor.fabric.site

    @property
    def stored(self) -> Stored:
        return self.store_writer.stored

    def start(self) -> None:
        self.scheduler.refusal = None
        self.loops.start()

    def stop(self, refusal: NotReady | None = None) -> None:
        """Nothing more is written to a switch or the store. Drivers that are running finish."""
        self.scheduler.refusal = refusal or NotReady("the controller has been stopped")
        self.loops.stop()
        self.scheduler.notify()

    def snapshot(self) -> Snapshot:
        monitor, writer, instances, store = self.monitor, self.writer, self.instances, self.store_writer
        state, deployment, book = self.reconciler.state, self.reconciler.deployment, writer.book
        absence = self.inventory.absence or (None if deployment else "the first plan has not been made yet")
        fault = next(iter(self.dataplane.refusals.values()), self.repairs.fault)
        phase = Phase.STEADY if self.repairs.is_steady else Phase.REPAIRING
        blocked = fault and f"the rules cannot be written: {fault}"
        return Snapshot(
            state=state,
            deployment=deployment,
            phase=Phase.DISCOVERING if absence else Phase.BLOCKED if fault else phase,
            obstacles=[str(reason) for reason in (absence or blocked, store.fault) if reason],
            is_storing=self.reconciler.unconfirmed is not None,
            is_stored=store.is_up_to_date,
            store_fault=store.fault,
            fabric=monitor.fabric,
            discovered=monitor.discovered,
            linked_ports=monitor.discovery.linked_ports(),
            macs=monitor.neighbours.macs,
            strangers=dict(monitor.neighbours.strangers),
            addressing=book.addressing,
            rule_counts=self.dataplane.rule_counts(),
            rules_of=partial(book.count, police=state.policy.police),
            unverified=frozenset(self.dataplane.unverified),
            missed=frozenset(self.dataplane.missed),
            versions=writer.versions(),
            routed=writer.routed,
            written_macs=writer.network.macs if writer.network else {},
            pins=self.pins.readings(),
            instances=instances.readings(),
            rates=self.telemetry.readings(),
            solving=self.optimizer.solving,
            last_solve_seconds=self.optimizer.last_seconds,
            counts=self.journal.counts + Counter(rule_writes=self.dataplane.rules_written),
        )

    def assume_stored_links(self) -> None:
        """At a takeover, if most of the switches that the last leader knew are here, skip discovery."""
        survey = self.stored.survey
        known = {port.switch for link in survey.live_links for port in link}
        if 2 * len(known & self.dataplane.switches.keys()) > len(known):
            self.monitor.inherit(survey)

    def store_again(self) -> None:
        self.store_writer.write_soon()

    def submit(self, edit: Edit, dry_run: bool = False) -> Outcome:
        return self.reconciler.preview(edit) if dry_run else self.reconciler.submit(edit)

    def amend_policy(self, amendment: Policy, dry_run: bool = False) -> Outcome:
        return self.submit(operations.amend_policy(amendment, self.optimizer.menu), dry_run)

    def set_drained(self, server: str, drained: bool, dry_run: bool = False) -> Outcome:
        """Putting a server back in service also ends its quarantine."""
        if not drained and not dry_run and server in self.site.server:
            self.instances.end_quarantine(server)
        return self.submit(operations.set_drained(server, drained), dry_run)

    def frontier(self) -> list[Plan]:
        return self.optimizer.frontier()

    def forget_failed(self) -> None:
        self.monitor.forget_failed()

    def reload(self) -> None:
        """The policy may need the file's new servers, so it comes second."""
        site, before = tpool.execute(read_site, self.site_file), self.reconciler.state
        reloading.use_site(site, self.reconciler)
        if self.reconciler.state.changed_since(before):
            with contextlib.suppress(Refused):  # The chains then wait, and say why.
                self.submit(operations.retry_waiting)
        if site.policy != self._policy_of_file:
            try:
                self.amend_policy(site.policy)
            except Refused as refusal:
                refusal.args = (f"all but the policy was taken in: {refusal}",)
                raise
            self._policy_of_file = site.policy

    def connected(self, switch: Session) -> None:
        """Raises SwitchError if the switch cannot be read."""
        site, state = self.site, self.reconciler.state
        self.poller.report_foreign(switch.dpid, switch.remove_foreign_rules())
        installed = self.dataplane.attach(switch)
        if endpoints := site.endpoints_on.get(switch.dpid):
            if self.instances.having(Status.ASSUMED):
                held = set(map(subject_of, installed.cookies))
                self.instances.doubt(paths.abandoned(state, held, {end.name for end in endpoints}))
            if installed.was_empty and state.index.path_ids:
                self.writer.note_lost_pins(switch.dpid)
        if named := noted(switch.dpid, installed.launches, site, self._addressing()):
            self.instances.doubt(named)
            self.instances.adopt(named, Status.ABSENT)
            self.writer.unrecorded |= named - self.stored.launched
        self.monitor.connected(switch.dpid, switch.label, switch.live_ports)
        poll = partial(self._poll, switch, itertools.count())
        self.loops.add(Loop(_loop_of(switch), poll, BEAT_SECONDS, lambda: not self.writer.is_rerouting))

    def disconnected(self, switch: Session) -> None:
        if self.dataplane.switches.get(switch.dpid) is switch:
            self.dataplane.detach(switch.dpid)
            self.telemetry.forget(switch.dpid)
            self.monitor.disconnected(switch.dpid)
            self.loops.remove(_loop_of(switch))

    def port_changed(self, port: Port, alive: bool) -> None:
        self.monitor.port_changed(port, alive)

    def packet_in(self, port: Port, frame: bytes) -> None:
        if sender := self._links.received(port, frame):
            self.monitor.heard(sender, port)
        elif not self.poller.vnfs.received(port, frame, self.site):
            self.poller.endpoints.received(port, frame, self.site)

    def drive(self, action: Action, instance: Instance) -> None:
        if self.site.hosts(*instance) and not self.is_appliance(instance.server):
            address = self._addressing().of_instance(self.site.server[instance.server].at, instance.vnf)
            generation = self._takeover.await_lead() if self._takeover else 0
            for warning in run_driver(self.site, action, instance, address, generation):
                self.journal.note("failure", f"{instance.vnf} on {instance.server}: {warning}")

    def is_appliance(self, server: str) -> bool:
        return server in self.site.appliance

    def probe(self, instance: Instance) -> None:
        with contextlib.suppress(SwitchError):
            self.poller.probe(instance)

    def read_counters(self) -> None:
        self.poller.read_paths(lambda: self.reconciler.state, self.clock)
        self._new_rates.set()

    def take_census(self) -> None:
        """Ask the switches for their connections, and hold the chains to their limits."""
        self.census.take(self._addressing())
        self.pins.count(self.reconciler.state)
        if self.pins.to_limit(self.reconciler.state):
            self.reconciler.adjust(self.pins.limited)

    def retire_paths(self) -> None:
        """Close and free the paths that no connection uses. The search for them holds nobody up."""

        def retire(names: list[str], state: State) -> State:
            return paths.after_draining(state, names, self.pins.readings(), self.clock())

        state, pins = self.reconciler.state, self.pins.readings()
        retiring = paced(state.index.retiring, partial(eventlet.sleep, SEARCH_PAUSE))
        due = [name for name in retiring if paths.drains_further(state, name, pins, pins.now)]
        for first in range(0, len(due), RETIRED_AT_ONCE):
            self.reconciler.adjust(partial(retire, due[first : first + RETIRED_AT_ONCE]))

    def _addressing(self) -> Addressing:
        return self.writer.book.addressing

    def _has_begun(self) -> bool:
        return bool(self.monitor.discovered and self.reconciler.deployment)

    def _stop_unused(self) -> None:
        """One step of its loop, which also acts on the instances' timers."""
        seen = self.scheduler.notifications
        self.instances.expire()
        if self._has_begun():
            self.provisioner.stop_unused(self.reconciler.state, has_rivals=bool(self._takeover))
            if self.writer.network:  # Storing the links sooner would hold up a reroute.
                self.store_writer.save(survey=self.writer.network.fabric.survey)
            self.store_writer.save(bindings=self.monitor.neighbours.bindings)
        self.scheduler.wait_until(lambda: self.scheduler.notifications != seen, 0.1)

    def _poll(self, switch: Session, beats: Iterator[int]) -> None:
        try:
            self.poller.beat(switch, next(beats))
        except SwitchError as error:
            log.warning("%s", error)
            switch.hang_up()
            self.disconnected(switch)


def _loop_of(switch: Session) -> str:
    return f"switch {dpid_text(switch.dpid)}"
