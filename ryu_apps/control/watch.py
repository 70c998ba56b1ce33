"""Keeps the pipeline's picture of the fabric current, from switch events and probes."""

import contextlib
import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

import eventlet
from eventlet.green.threading import Event

from ryu_apps.chains.service import Instance
from ryu_apps.control import records
from ryu_apps.control.dataplane import Connection
from ryu_apps.control.errors import SwitchError
from ryu_apps.control.journal import listed
from ryu_apps.control.pipeline import Pipeline
from ryu_apps.control.telemetry import Telemetry
from ryu_apps.fabric.discovery import Discovery
from ryu_apps.fabric.fabric import Fabric
from ryu_apps.fabric.wiring import Port, Survey
from ryu_apps.openflow.probes import LinkProbes, probed_vnf, vnf_probe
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
        self._probes = LinkProbes()
        self._border_since: float | None = None

    def connected(self, switch: Connection, label: str, live_ports: list[int]) -> None:
        now = time.monotonic()
        self.discovery.connect(switch.dpid, label, live_ports, now)
        if switch.dpid == self._pipeline.fabric.site.border:
            self._border_since = now
        self.changed.set()

    def disconnected(self, dpid: int) -> None:
        self.discovery.disconnect(dpid)
        self._telemetry.forget(dpid)
        if dpid == self._pipeline.fabric.site.border:
            # Without the border nothing is reachable, and a plan for that would tear everything down.
            self._pipeline.ready, self._border_since = False, None
            self.discovery.expect_every_link()
        self.changed.set()

    def port_changed(self, port: Port, alive: bool) -> None:
        neighbour = self.discovery.neighbour(port)
        self.discovery.set_port(port, alive)
        self.changed.set()
        # A switch that loses power does not close its connection, and writes to it would hold up the reroute.
        switches = self._pipeline.dataplane.switches
        if neighbour in switches and self.discovery.is_cut_off(neighbour):
            eventlet.spawn_n(switches[neighbour].challenge, CUT_OFF_PATIENCE)
        if port in self.discovery.ports_to_probe(port.switch):
            eventlet.spawn_n(self._probe_back, port)

    def packet_in(self, port: Port, frame: bytes) -> None:
        now = time.monotonic()
        if sender := self._probes.sender(frame, now):
            self._telemetry.probes_received[port] += 1
            if self.discovery.heard(sender, port, now):
                self.changed.set()
                if port not in self.discovery.edge_ports:
                    eventlet.spawn_n(self._probe_back, port)
        elif (number := probed_vnf(frame)) and (server := self._pipeline.fabric.site.server_at.get(port)):
            self._telemetry.probes_received[port] += 1
            for vnf, known in self._pipeline.addressing.vnfs.items():
                if known == number:
                    self._pipeline.instances.heard(Instance(server, vnf))

    def heartbeat(self, switch: Connection) -> None:
        """Probe a switch's links and instances for as long as it is connected.

        A probe counts as missed only once the switch has confirmed sending it, so a stalled switch or
        controller is not taken for dead links or VNFs.
        """
        pipeline = self._pipeline
        pipeline.dataplane.converge(lambda: by_switch(discovery_rules([switch.dpid])), prune=False)
        for beat in itertools.count():
            site, period = (
                pipeline.fabric.site,
                max(2, round(len(pipeline.fabric.links) / LINKS_A_SECOND / BEAT_SECONDS)),
            )
            if beat < 2 or (beat + switch.dpid) % period == 0:
                ports = self.discovery.ports_to_probe(switch.dpid)
                self._probe_links(switch, ports)
                if self.discovery.probed(ports):
                    self.changed.set()
            if pipeline.ready and switch.dpid in pipeline.fabric.racks:
                reachable = pipeline.fabric.reachable_servers
                here = [
                    i
                    for i in pipeline.instances.up
                    if i.server in reachable and site.server[i.server].switch == switch.dpid
                ]
                self.probe_instances(switch, here)
                pipeline.stale |= pipeline.instances.probed(here)
            eventlet.sleep(BEAT_SECONDS)

    def probe_instances(self, switch: Connection, instances: list[Instance]) -> None:
        site, addressing = self._pipeline.fabric.site, self._pipeline.addressing
        ports = [site.server[instance.server].at for instance in instances]
        self._emit(
            switch,
            [(p, vnf_probe(addressing.of_instance(p, i.vnf))) for p, i in zip(ports, instances, strict=True)],
        )

    def update(self) -> None:
        """Take in what has changed and reroute at once. Re-planning follows in its own time."""
        news = self.changed.wait(0.1)
        pipeline, now = self._pipeline, time.monotonic()
        self.changed.clear()
        old, was_ready = pipeline.fabric, pipeline.ready
        if self.discovery.settle(now) or news:
            survey = self.discovery.survey()
            if survey != old.survey:
                pipeline.fabric = replace(old, survey=survey)
        if not was_ready and self._border_since is not None:
            pipeline.ready = self.discovery.is_complete(now, now - self._border_since, old.racks)
        if not pipeline.ready or (was_ready and pipeline.fabric is old):
            eventlet.sleep(0.02)  # discovery brings news by the hundred
            return
        fabric = pipeline.fabric
        self.last_change, pipeline.stale = now, True
        try:
            pipeline.sync()
        finally:
            self._report(old if was_ready else None, fabric)
            records.save_survey(pipeline.store, fabric.survey)

    def _probe_back(self, port: Port) -> None:
        if switch := self._pipeline.dataplane.switches.get(port.switch):
            with contextlib.suppress(SwitchError):
                self._probe_links(switch, [port])

    def _probe_links(self, switch: Connection, ports: list[Port]) -> None:
        self._emit(switch, [(port, self._probes.make(port, time.monotonic())) for port in ports])

    def _emit(self, switch: Connection, frames: list[tuple[Port, bytes]]) -> None:
        self._telemetry.probes_sent.update(port for port, _ in frames)
        switch.emit([(port.number, frame) for port, frame in frames])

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
