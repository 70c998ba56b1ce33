"""Puts the controller's parts together and runs their loops."""

import contextlib
import itertools
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import eventlet

from ryu_apps.chains.service import Instance
from ryu_apps.control import operations, paths, records
from ryu_apps.control.dataplane import Connection, Dataplane, on_each
from ryu_apps.control.demand import LoadFollower
from ryu_apps.control.driver import Action, run_driver
from ryu_apps.control.errors import Conflict, NotReady, Refused, SwitchError
from ryu_apps.control.instances import Instances
from ryu_apps.control.journal import Journal, listed, log
from ryu_apps.control.optimizer import Optimizer
from ryu_apps.control.pins import Pins
from ryu_apps.control.pipeline import Pipeline
from ryu_apps.control.state import State
from ryu_apps.control.store import Store
from ryu_apps.control.telemetry import Telemetry
from ryu_apps.control.watch import Watch
from ryu_apps.fabric.fabric import Fabric
from ryu_apps.site_file import Site, read_site

HOLD_DOWN_SECONDS = 0.2
"""One failure arrives as several events. Rerouting follows each; re-planning waits for the last."""
COUNTERS_A_SECOND = 1000
"""Reading a counter costs the controller time, so those of many paths are read less often."""
NEEDS_RESTART = ("api", "openflow", "state_directory", "gateways", "packet_size")


class Controller:
    def __init__(
        self, site: Site, site_file: Path | None, store: Store, clock: Callable[[], float] = time.time
    ) -> None:
        memory = records.recall(store, site)
        # The site file may have lost a server or a VNF while the controller was down.
        unknown = {i for i in memory.state.instances | memory.launched if not _is_in(i, site)}
        state = _within(paths.without_paths_through(memory.state, unknown), site)
        records.save_state(store, memory.state, state)
        addressing = memory.addressing.covering(site)
        records.save_addressing(store, addressing)

        self.site_file = site_file
        self.journal = Journal()
        self.openflow_errors = 0
        self.dataplane = Dataplane()
        self.telemetry = Telemetry(time.monotonic)
        self.pins = Pins(self.journal, clock)
        self.instances = Instances(
            self, store, self.journal, clock, state.instances, memory.launched - unknown
        )
        self.pipeline = Pipeline(
            Fabric(site, replace(memory.survey, live_links=frozenset())),
            addressing,
            state,
            dataplane=self.dataplane,
            instances=self.instances,
            store=store,
            journal=self.journal,
            clock=clock,
        )
        self.watch = Watch(self.pipeline, self.telemetry, memory.survey)
        self.optimizer = Optimizer(self.pipeline)
        self._follower = LoadFollower(self.pipeline, self.telemetry.of_chain)
        self._polls = itertools.count()
        self._paths_due = 0.0

    def start(self) -> None:
        for step, pause in (
            (self.watch.update, 0),
            (self._recover, 0.05),
            (self.tidy, 0.5),
            (self._measure, 1),
            (self.optimizer.improve, 0.25),
        ):
            eventlet.spawn_n(self._repeat, step, pause)

    def reload(self) -> None:
        """Take in an edited site file: new servers, VNF types, rates or driver."""
        site, pipeline = read_site(self.site_file), self.pipeline
        with pipeline.turn():
            old = pipeline.fabric.site
            for part in NEEDS_RESTART:
                if getattr(site, part) != getattr(old, part):
                    raise Conflict(f"a change to {part} takes a restart of the controller", part)
            for vnf in old.vnfs.keys() - site.vnfs.keys():
                if users := [name for name, s in pipeline.state.services.items() if vnf in s.request.vnfs]:
                    raise Conflict(f"the VNF {vnf} is used by {listed(users)}", "vnfs")
            for instance in sorted(pipeline.state.instances):
                if (
                    not _is_in(instance, site)
                    or site.server[instance.server].at != old.server[instance.server].at
                ):
                    raise Conflict(
                        f"{instance.vnf} on {instance.server} is in use: drain the server first", "servers"
                    )
            addressing = pipeline.addressing.covering(site)
            records.save_addressing(pipeline.store, addressing)
            self.watch.discovery.edge_ports = site.edge_ports
            pipeline.addressing, pipeline.fabric = addressing, Fabric(site, self.watch.discovery.survey())
            pipeline.stale = True
            self.instances.quarantine.lift()
            self.journal.note("fabric", f"Reloaded the site file: {len(site.servers)} servers")
        pipeline.shed(lambda state: _within(state, site))
        pipeline.catch_up()
        if site.policy != old.policy:
            operations.amend_policy(pipeline, site.policy, menu=(), dry_run=False)

    def forget_failed(self) -> None:
        """Stop expecting the links and switches that are down: they have been taken out for good."""
        self.watch.discovery.forget_failed()
        self.watch.changed.set()

    def tidy(self) -> None:
        """Retire the paths that no connection uses, hold chains to their limits, and follow the load."""
        pipeline = self.pipeline
        settings = pipeline.fabric.site.pins

        def tidied(state: State) -> State:
            state = paths.after_draining(state, partial(self.pins.is_idle, settings), pipeline.clock())
            return self.pins.limited(state, settings)

        if pipeline.ready and (pipeline.stuck or not pipeline.stale):
            pipeline.shed(tidied)
        if not pipeline.stale:
            with pipeline.turn():
                self._follower.review()

    def read_paths(self, border: Connection) -> int:
        """Take in the paths' counters, and return how many there are."""
        pipeline = self.pipeline
        site, asked = pipeline.fabric.site, pipeline.clock()
        counters = border.path_counters()
        self.telemetry.note_paths(counters, pipeline.state.services, site.largest_packet)
        self.pins.note(counters, pipeline.state, site.pins, asked)
        return sum(map(len, counters.values()))

    def drive(self, action: Action, instance: Instance) -> None:
        site = self.pipeline.fabric.site
        if _is_in(instance, site):
            address = self.pipeline.addressing.of_instance(site.server[instance.server].at, instance.vnf)
            run_driver(site, action, instance, address)

    def probe(self, instance: Instance) -> None:
        if switch := self.dataplane.switches.get(self.pipeline.fabric.site.server[instance.server].switch):
            with contextlib.suppress(SwitchError):
                self.watch.prober.instances(switch, [instance])

    @property
    def _border(self) -> Connection | None:
        border = self.pipeline.fabric.site.border
        return None if border is None else self.dataplane.switches.get(border)

    def _recover(self) -> None:
        self.pipeline.stale |= self.instances.quarantine.expire()
        if self.pipeline.stale and time.monotonic() - self.watch.last_change > HOLD_DOWN_SECONDS:
            self.pipeline.catch_up()

    def _measure(self) -> None:
        pipeline = self.pipeline
        poll = partial(self.telemetry.poll_ports, largest_packet=pipeline.fabric.site.largest_packet)
        on_each(list(self.dataplane.switches.values()), poll)
        if pipeline.ready and (border := self._border) and time.monotonic() >= self._paths_due:
            counters = self.read_paths(border)
            self._paths_due = time.monotonic() + counters / COUNTERS_A_SECOND
            self.watch.prober.canary(border)
        if pipeline.ready and next(self._polls) % 3 == 0:
            if self.dataplane.review_old_pins():
                pipeline.stale = True
            for switch in self.dataplane.audit():
                self.journal.note(
                    "failure", f"The rules of {pipeline.fabric.name[switch]} were changed from outside"
                )
                pipeline.stale = True

    def _repeat(self, step: Callable[[], None], pause: float) -> None:
        while True:
            try:
                step()
            except NotReady:
                eventlet.sleep(0.05)
            except Refused as error:
                log.warning("%s", error)
                eventlet.sleep(0.02 if step == self.watch.update else 0.5)
            except Exception:
                log.exception("unexpected error in the controller; it carries on")
                eventlet.sleep(1)
            eventlet.sleep(pause)


def _within(state: State, site: Site) -> State:
    """A server that leaves the site file does not come back drained."""
    drained = state.drained.intersection(site.server)
    return state if drained == state.drained else replace(state, drained=drained)


def _is_in(instance: Instance, site: Site) -> bool:
    return instance.server in site.server and instance.vnf in site.vnfs
