"""Keeps the pipeline's picture of the fabric current, from switch events and probes."""

import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

import eventlet
from eventlet.green.threading import Event

from ryu_apps.control import records
from ryu_apps.control.dataplane import Connection
from ryu_apps.control.journal import listed
from ryu_apps.control.pipeline import Pipeline
from ryu_apps.control.probing import Prober
from ryu_apps.control.telemetry import Telemetry
from ryu_apps.fabric.discovery import GRACE_SECONDS, Discovery
from ryu_apps.fabric.fabric import Fabric
from ryu_apps.fabric.wiring import Port, Survey
from ryu_apps.steering.desired import by_switch
from ryu_apps.steering.transit import discovery_rules

BEAT_SECONDS = 0.5
CUT_OFF_PATIENCE = 0.15
LINKS_A_SECOND = 150
"""A larger fabric has its links probed less often than once a second."""


class Watch:
    """The methods that take an event return at once; `update` and `heartbeat` do the waiting."""

    def __init__(self, pipeline: Pipeline, telemetry: Telemetry, remembered: Survey) -> None:
        self._pipeline, self._telemetry = pipeline, telemetry
        self.discovery = Discovery(remembered, pipeline.fabric.site.edge_ports)
        self.changed = Event()
        self.last_change = 0.0
        self.prober = Prober(pipeline, telemetry)
        self._rules_in_doubt = False
        self._border_since: float | None = None

    def connected(self, switch: Connection, label: str, live_ports: list[int]) -> None:
        now = time.monotonic()
        self.discovery.connect(switch.dpid, label, live_ports, now)
        if switch.dpid == self._pipeline.fabric.site.border:
            self._border_since = now
        self._rules_in_doubt = True
        self.changed.set()

    def disconnected(self, dpid: int) -> None:
        pipeline = self._pipeline
        self._telemetry.forget(dpid)
        if dpid == pipeline.fabric.site.border:
            if pipeline.ready:
                self.discovery.expect_return_of(dpid)
            # Without the border nothing is reachable, and a plan for that would tear everything down.
            pipeline.ready, self._border_since = False, None
            self.discovery.disconnect(dpid)
            self.changed.set()
        elif dpid not in pipeline.unconnected:
            pipeline.unconnected.add(dpid)
            eventlet.spawn_n(self._await_return, dpid)

    def port_changed(self, port: Port, alive: bool) -> None:
        neighbour = self.discovery.neighbour(port)
        self.discovery.set_port(port, alive)
        self.changed.set()
        # A switch that loses power does not close its connection, and writes to it would hold up the reroute.
        switches = self._pipeline.dataplane.switches
        if neighbour in switches and self.discovery.is_cut_off(neighbour):
            eventlet.spawn_n(switches[neighbour].challenge, CUT_OFF_PATIENCE)
        if port in self.discovery.ports_to_probe(port.switch):
            eventlet.spawn_n(self.prober.link, port)

    def packet_in(self, port: Port, frame: bytes) -> None:
        sender = self.prober.received(port, frame)
        if sender and self.discovery.heard(sender, port, time.monotonic()):
            self.changed.set()
            if port not in self.discovery.edge_ports:
                eventlet.spawn_n(self.prober.link, port)

    def heartbeat(self, switch: Connection) -> None:
        """Probe a switch's links and instances for as long as it is connected.

        A probe counts as missed only once the switch has confirmed sending it, so a stalled switch or
        controller is not taken for dead links or VNFs.
        """
        pipeline = self._pipeline
        pipeline.dataplane.converge(lambda: by_switch(discovery_rules([switch.dpid])), prune=False)
        for beat in itertools.count():
            period = max(2, round(len(pipeline.fabric.links) / LINKS_A_SECOND / BEAT_SECONDS))
            if beat < 2 or (beat + switch.dpid) % period == 0:
                ports = self.discovery.ports_to_probe(switch.dpid)
                self.prober.links(switch, ports)
                if self.discovery.probed(ports):
                    self.changed.set()
            if (
                pipeline.ready
                and switch.dpid in pipeline.fabric.racks
                and self.prober.check_instances(switch)
            ):
                self._rules_in_doubt = True
                self.changed.set()
            eventlet.sleep(BEAT_SECONDS)

    def update(self) -> None:
        """Take in what has changed and reroute at once. Re-planning follows in its own time."""
        news = self.changed.wait(0.1)
        pipeline, now = self._pipeline, time.monotonic()
        self.changed.clear()
        self._rules_in_doubt |= pipeline.instances.review()
        old, was_ready = pipeline.fabric, pipeline.ready
        if self.discovery.settle(now) or news:
            survey = self.discovery.survey()
            if survey != old.survey:
                pipeline.fabric = replace(old, survey=survey)
        if not was_ready and self._border_since is not None:
            pipeline.ready = self.discovery.is_complete(now, now - self._border_since, old.racks)
            if pipeline.ready and now - self._border_since > GRACE_SECONDS:
                pipeline.journal.note("failure", "Part of the fabric did not return; planning without it")
        if not pipeline.ready or (was_ready and pipeline.fabric is old and not self._rules_in_doubt):
            eventlet.sleep(0.02)  # discovery brings news by the hundred
            return
        fabric = pipeline.fabric
        self.last_change, pipeline.stale, self._rules_in_doubt = now, True, False
        try:
            pipeline.sync()
        finally:
            self._report(old if was_ready else None, fabric)
            records.save_survey(pipeline.store, fabric.survey)

    def _await_return(self, dpid: int) -> None:
        """A switch that has lost only its connection keeps its traffic, for as long as a call may take."""
        switches, unconnected = self._pipeline.dataplane.switches, self._pipeline.unconnected
        deadline = time.monotonic() + GRACE_SECONDS
        try:
            while dpid not in switches and time.monotonic() < deadline:
                neighbours = self.discovery.ports_towards(dpid)
                if askable := [port for port in neighbours if port.switch in switches]:
                    if not (echoed := self.prober.echoes(askable)):
                        break
                    self.discovery.answered(echoed)
                elif unconnected.isdisjoint(port.switch for port in neighbours):
                    break
                eventlet.sleep(0.1)
        finally:
            if dpid not in switches:
                self.discovery.disconnect(dpid)
            self._pipeline.stale = True
            self.last_change = time.monotonic()
            unconnected.discard(dpid)
            self.changed.set()

    def _report(self, old: Fabric | None, new: Fabric) -> None:
        note = self._pipeline.journal.note
        if old is None:
            counts = len(new.survey.connected), len(new.survey.live_links), len(new.reachable_servers)
            note("fabric", "Discovered {} switches, {} links and {} servers".format(*counts))
        else:
            for part, names in _only_in(old, new):
                if names:
                    note("failure", f"Lost {part} {listed(sorted(names))}")
            for part, names in _only_in(new, old):
                if names:
                    note("fabric", f"Found {part} {listed(sorted(names))}")
        for fault in sorted(set(new.faults()).difference(old.faults() if old else ())):
            note("failure", f"Cabling: {fault}")


def _only_in(one: Fabric, other: Fabric) -> Iterator[tuple[str, Iterable[str]]]:
    yield "switch", [one.name[switch] for switch in one.survey.connected - other.survey.connected]
    yield "link", [one.describe(link) for link in one.survey.live_links - other.survey.live_links]
    yield "server", one.reachable_servers - other.reachable_servers
