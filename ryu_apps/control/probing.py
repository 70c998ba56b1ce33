"""Sends the probes by which links, VNFs and unconnected switches are known to work."""

import contextlib
import itertools
import time
from collections.abc import Iterable

import eventlet

from ryu_apps.chains.service import Instance
from ryu_apps.control.dataplane import Connection
from ryu_apps.control.errors import SwitchError
from ryu_apps.control.pipeline import Pipeline
from ryu_apps.control.telemetry import Telemetry
from ryu_apps.fabric.wiring import Port
from ryu_apps.openflow.probes import LinkProbes, canary, probed_vnf, vnf_probe
from ryu_apps.steering.rules import FIRST_TABLE

ECHO_ROUNDS, ECHO_SECONDS = 4, 0.02
DOUBTFUL_AFTER = 3


class Prober:
    def __init__(self, pipeline: Pipeline, telemetry: Telemetry) -> None:
        self._pipeline, self._telemetry = pipeline, telemetry
        self._frames = LinkProbes()
        self._canaries = itertools.count()
        self._echoed: set[Port] = set()
        self._forwarded: dict[Instance, int] = {}

    def links(self, switch: Connection, ports: Iterable[Port], echo: bool = False) -> None:
        self._emit(switch, [(port, self._frames.make(port, time.monotonic(), echo)) for port in ports])

    def link(self, port: Port, echo: bool = False) -> None:
        if switch := self._pipeline.dataplane.switches.get(port.switch):
            with contextlib.suppress(SwitchError):
                self.links(switch, [port], echo)

    def echoes(self, ports: list[Port]) -> set[Port]:
        """Those of the ports whose neighbour's rules send a probe back.

        The wait is counted in confirmed rounds, so that a stall does not use it up.
        """
        self._echoed.difference_update(ports)
        for _ in range(ECHO_ROUNDS):
            silent = [port for port in ports if port not in self._echoed]
            list(eventlet.GreenPool().imap(lambda port: self.link(port, echo=True), silent))
            eventlet.sleep(ECHO_SECONDS)
        return self._echoed.intersection(ports)

    def instances(self, switch: Connection, instances: list[Instance]) -> None:
        site, addressing = self._pipeline.fabric.site, self._pipeline.addressing
        ports = [site.server[instance.server].at for instance in instances]
        self._emit(
            switch,
            [(p, vnf_probe(addressing.of_instance(p, i.vnf))) for p, i in zip(ports, instances, strict=True)],
        )

    def canary(self, switch: Connection) -> None:
        """Open a connection, which the switch counts if its connection tracking has room."""
        switch.emit([(FIRST_TABLE, canary(next(self._canaries)))])

    def check_instances(self, rack: Connection) -> bool:
        """One round for a rack's instances. True if one has now been silent for too long."""
        pipeline = self._pipeline
        site, reachable = pipeline.fabric.site, pipeline.fabric.reachable_servers
        here = [
            i
            for i in pipeline.instances.up
            if i.server in reachable and site.server[i.server].switch == rack.dpid
        ]
        # An overloaded VNF drops probes with the rest, but it still returns some of its traffic.
        for instance in here:
            before = self._forwarded.pop(instance, None)
            if pipeline.instances.unanswered[instance] >= DOUBTFUL_AFTER:
                port, vnf = site.server[instance.server].port, pipeline.addressing.vnfs[instance.vnf]
                self._forwarded[instance] = rack.count_forwarded(port, vnf)
                if before is not None and self._forwarded[instance] > before:
                    pipeline.instances.heard(instance)
        self.instances(rack, here)
        return pipeline.instances.probed(here)

    def received(self, port: Port, frame: bytes) -> Port | None:
        """Take note of a frame. If it is a probe that has crossed a link, returns the port that sent it."""
        if sender := self._frames.sender(frame, time.monotonic()):
            self._telemetry.probes_received[port] += 1
            if sender != port:
                return sender
            self._echoed.add(port)
        elif (number := probed_vnf(frame)) and (server := self._pipeline.fabric.site.server_at.get(port)):
            self._telemetry.probes_received[port] += 1
            for vnf, known in self._pipeline.addressing.vnfs.items():
                if known == number:
                    self._pipeline.instances.heard(Instance(server, vnf))
        return None

    def _emit(self, switch: Connection, frames: list[tuple[Port, bytes]]) -> None:
        self._telemetry.probes_sent.update(port for port, _ in frames)
        switch.emit([(port.number, frame) for port, frame in frames])
