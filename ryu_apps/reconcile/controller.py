"""Puts the controller's parts together, and names their loops."""

import contextlib
import itertools
from functools import partial
from pathlib import Path

import eventlet

from ryu_apps.fabric.census import CensusTaker
from ryu_apps.fabric.driver import Action, run_driver
from ryu_apps.fabric.instances import Instances, Status
from ryu_apps.fabric.monitor import FabricMonitor
from ryu_apps.fabric.neighbours import Neighbours
from ryu_apps.fabric.pins import Pins
from ryu_apps.fabric.polling import BEAT_SECONDS, COMPARISON_PAUSE, Poller
from ryu_apps.fabric.probing import LinkProber
from ryu_apps.fabric.telemetry import Telemetry
from ryu_apps.flows.notes import noted
from ryu_apps.flows.rules import subject_of
from ryu_apps.model import paths
from ryu_apps.model.service import Instance
from ryu_apps.model.site_file import Site, read_site
from ryu_apps.model.wiring import Port, dpid_text
from ryu_apps.openflow.connection import Connection, SwitchError
from ryu_apps.openflow.dataplane import Dataplane
from ryu_apps.reconcile import operations, reloading
from ryu_apps.reconcile.demand import LoadFollower
from ryu_apps.reconcile.enforcer import Enforcer
from ryu_apps.reconcile.health import Health
from ryu_apps.reconcile.optimizer import Optimizer
from ryu_apps.reconcile.pipeline import Hurry, Outcome, Pipeline
from ryu_apps.reconcile.reconciler import Reconciler
from ryu_apps.reconcile.succession import Legacy, Succession
from ryu_apps.runtime.clock import Clock
from ryu_apps.runtime.errors import NotReady, Refused
from ryu_apps.runtime.journal import Journal, log
from ryu_apps.runtime.loops import Loop, Loops, Signal, paced
from ryu_apps.store import records
from ryu_apps.store.store import Store
from ryu_apps.store.writer import StoreWriter

SEARCH_PAUSE, RETIRED_AT_ONCE = 0.03, 500
"""After a new plan, every chain may have a path to retire."""


class Controller:
    """Switches report to it through `connected`, `disconnected`, `monitor.port_changed` and `packet_in`."""

    def __init__(
        self,
        site: Site,
        site_file: Path | None,
        store: Store,
        clock: Clock,
        succession: Succession | None = None,
    ) -> None:
        legacy = succession.legacy if succession else Legacy.of(records.recall(store.load(), site), site)
        memory, state, book = legacy
        if memory.clock:
            clock.resume(memory.clock)
        news = Signal()

        self.site_file, self.clock, self._policy_of_file = site_file, clock, site.policy
        self.journal, self._succession = succession.journal if succession else Journal(), succession
        self.openflow_errors = 0
        self.store_writer = StoreWriter(store, memory, self.journal, clock)
        self.store_writer.save(state=state, addressing=book.addressing)
        self.dataplane = Dataplane(news.set)
        self.telemetry = Telemetry(clock)
        self.pins = Pins(site, self.journal, clock)
        self.instances = Instances(self, self.journal, clock, news.set)
        # The site file may have lost a server or a VNF while the controller was down.
        self.instances.adopt([i for i in state.instances if site.hosts(*i)], Status.ASSUMED)
        self.instances.adopt_leftovers(memory.launched, site.hosts)
        for instance in self.instances.having(Status.RETIRED) if succession else ():
            self.instances.quarantine.suspect(instance.server)  # the last leader's driver may still run there
        self._links = LinkProber(self.dataplane.switches, self.telemetry)
        neighbours = Neighbours(site, memory.bindings, self.journal, clock, news.set)
        self.monitor = FabricMonitor(
            site, memory.survey, neighbours, self.dataplane.switches, self._links, self.journal, news.set
        )
        self.enforcer = Enforcer(self.monitor, self.dataplane, self.instances, book, state, clock)
        self.poller = Poller(
            self.monitor,
            self.dataplane,
            self.instances,
            self.telemetry,
            self.pins,
            self.journal,
            lambda: self.enforcer.addressing,
        )
        self.census = CensusTaker(self.monitor, self.dataplane, self.pins, self.journal, clock)
        parts = self.enforcer, self.monitor, self.dataplane, self.instances, self.store_writer, self.journal
        self.reconciler = Reconciler(Pipeline(*parts, clock, has_rivals=bool(succession)), news)
        self.optimizer = Optimizer(self.reconciler)
        self._follower = LoadFollower(self.reconciler, self.telemetry.of_chain, self.journal, clock)
        self._readings = Signal()
        self.loops = Loops(
            Loop("reconciler", self.reconciler.step),
            Loop("store", self.store_writer.step),
            Loop("fabric", self.monitor.step),
            Loop("counters", self._count_when_due, 1),
            Loop("census", self._take_census_when_due, 0.5),
            Loop("entries", self.poller.compare_entries, COMPARISON_PAUSE),
            Loop("draining", self.retire_paths, 0.5),
            Loop("load", self._follow_load),
            Loop("optimizer", self.optimizer.improve, 0.25),
        )

    def start(self) -> None:
        self.reconciler.lead()
        self.loops.start()

    def stop(self, refusal: NotReady | None = None) -> None:
        """Nothing more is written to a switch or the store. Drivers that are running finish."""
        self.loops.stop()
        self.reconciler.resign(refusal or NotReady("the controller has been stopped"))

    @property
    def site(self) -> Site:
        return self.monitor.fabric.site

    def health(self) -> Health:
        return Health(self.monitor, self.dataplane, self.instances, self.enforcer, self.pins)

    def connected(self, switch: Connection) -> None:
        """Raises SwitchError if the switch cannot be read."""
        self.poller.report_foreign(switch.dpid, switch.remove_foreign_rules())
        installed = self.dataplane.attach(switch)
        if switch.dpid in self.site.endpoints_on and self.instances.having(Status.ASSUMED):
            held, ends = (
                set(map(subject_of, installed.cookies)),
                {e.name for e in self.site.endpoints_on[switch.dpid]},
            )
            self.instances.doubt(paths.abandoned(self.reconciler.state, held, ends))
        if (
            switch.dpid in self.site.endpoints_on
            and installed.was_empty
            and self.reconciler.state.index.path_ids
        ):
            self.enforcer.note_lost_pins(switch.dpid)
        if named := noted(switch.dpid, installed.launches, self.site, self.enforcer.addressing):
            self.instances.doubt(named)
            self.instances.adopt(named, Status.ABSENT)
            self.enforcer.unrecorded |= named - self.store_writer.stored.launched
        self.monitor.connected(switch.dpid, switch.label, switch.live_ports)
        beats = itertools.count()
        self.loops.add(Loop(_loop_of(switch), lambda: self._poll(switch, next(beats)), BEAT_SECONDS))

    def disconnected(self, switch: Connection) -> None:
        if self.dataplane.switches.get(switch.dpid) is switch:
            self.dataplane.detach(switch.dpid)
            self.telemetry.forget(switch.dpid)
            self.monitor.disconnected(switch.dpid)
            self.loops.remove(_loop_of(switch))

    def packet_in(self, port: Port, frame: bytes) -> None:
        if sender := self._links.received(port, frame):
            self.monitor.heard(sender, port)
        elif not self.poller.vnfs.received(port, frame, self.site, self.enforcer.addressing):
            self.poller.endpoints.received(port, frame, self.site)

    def reload(self) -> None:
        """The policy may need the file's new servers, so it comes second."""
        site = read_site(self.site_file)
        before = self.reconciler.state
        self.reconciler.perform(partial(reloading.use_site, site))
        if self.reconciler.state.changed_since(before):
            with contextlib.suppress(Refused):  # the chains then wait, and say why
                self.reconciler.submit(operations.retry_waiting)
        if site.policy != self._policy_of_file:
            try:
                self.reconciler.submit(operations.amend_policy(site.policy))
            except Refused as refusal:
                refusal.args = (f"all but the policy was taken in: {refusal}",)
                raise
            self._policy_of_file = site.policy

    def set_drained(self, server: str, drained: bool, dry_run: bool = False) -> Outcome:
        """Putting a server back in service also ends its quarantine."""
        if not drained and not dry_run and server in self.site.server:
            self.reconciler.perform(lambda pipeline, _: pipeline.instances.pardon(server))
        return self.reconciler.submit(operations.set_drained(server, drained), dry_run)

    def retire_paths(self) -> None:
        """Close and free the paths that no connection uses. The search for them holds nobody up."""
        state, now = self.reconciler.state, self.clock()

        def retire(names: list[str], pipeline: Pipeline, hurry: Hurry) -> None:
            pipeline.adjust(paths.after_draining(pipeline.state, names, self.pins, self.clock()), hurry)

        retiring = paced(state.index.retiring, partial(eventlet.sleep, SEARCH_PAUSE))
        due = [name for name in retiring if paths.drains_further(state, name, self.pins, now)]
        for first in range(0, len(due), RETIRED_AT_ONCE):
            self.reconciler.perform(partial(retire, due[first : first + RETIRED_AT_ONCE]))

    def read_counters(self) -> None:
        self.poller.read_paths(lambda: self.reconciler.state, self.clock)
        self._readings.set()

    def take_census(self) -> None:
        """Ask the switches for their connections, and hold the chains to their limits."""
        self.census.take(self.enforcer.addressing)
        self.pins.count(self.reconciler.state)
        if self.pins.to_limit(self.reconciler.state):
            self.reconciler.perform(
                lambda pipeline, hurry: pipeline.adjust(self.pins.limited(pipeline.state), hurry)
            )

    def drive(self, action: Action, instance: Instance) -> None:
        if self.site.hosts(*instance) and not self.is_appliance(instance.server):
            address = self.enforcer.addressing.of_instance(self.site.server[instance.server].at, instance.vnf)
            generation = self._succession.await_lead() if self._succession else 0
            for warning in run_driver(self.site, action, instance, address, generation):
                self.journal.note("failure", f"{instance.vnf} on {instance.server}: {warning}")

    def is_appliance(self, server: str) -> bool:
        return server in self.site.appliance

    def probe(self, instance: Instance) -> None:
        with contextlib.suppress(SwitchError):
            self.poller.probe(instance)

    def _poll(self, switch: Connection, beat: int) -> None:
        try:
            self.poller.beat(switch, beat)
        except SwitchError as error:
            log.warning("%s", error)
            switch.hang_up()
            self.disconnected(switch)

    def _count_when_due(self) -> None:
        if self.reconciler.is_discovered and self.poller.paths_are_due():
            self.read_counters()

    def _take_census_when_due(self) -> None:
        if self.reconciler.is_discovered and self.census.is_due(self.reconciler.state):
            self.take_census()

    def _follow_load(self) -> None:
        if self._readings.wait(60):
            self._follower.review()


def _loop_of(switch: Connection) -> str:
    return f"switch {dpid_text(switch.dpid)}"
