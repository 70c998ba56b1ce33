"""The probes by which links, VNFs and unconnected switches are known to work."""

import contextlib
import time
from collections.abc import Iterable, Mapping

import eventlet

from ryu_apps.chains.service import Instance
from ryu_apps.config.site_file import Site
from ryu_apps.config.wiring import Port
from ryu_apps.dataplane.connection import Connection, SwitchError
from ryu_apps.instances.lifecycle import Instances, Status
from ryu_apps.monitoring.telemetry import Telemetry
from ryu_apps.openflow.probes import LinkProbes, probed_vnf, vnf_probe
from ryu_apps.steering.addresses import Addressing

ECHO_ROUNDS, ECHO_SECONDS = 4, 0.02
DOUBTFUL_AFTER = 3


def _emit(switch: Connection, frames: list[tuple[Port, bytes]], telemetry: Telemetry, confirm: bool) -> None:
    telemetry.probes_sent[switch.dpid].update(port.number for port, _ in frames)
    switch.emit([(port.number, frame) for port, frame in frames], confirm)


class LinkProber:
    def __init__(self, switches: Mapping[int, Connection], telemetry: Telemetry) -> None:
        self._switches, self._telemetry = switches, telemetry
        self._frames = LinkProbes()
        self._echoed: set[Port] = set()

    def send(
        self, switch: Connection, ports: Iterable[Port], echo: bool = False, confirm: bool = True
    ) -> None:
        frames = [(port, self._frames.make(port, time.monotonic(), echo)) for port in ports]
        _emit(switch, frames, self._telemetry, confirm)

    def send_one(self, port: Port, echo: bool = False) -> None:
        if switch := self._switches.get(port.switch):
            with contextlib.suppress(SwitchError):
                self.send(switch, [port], echo, confirm=echo)

    def echoes(self, ports: list[Port]) -> set[Port]:
        """Those of the ports whose neighbour's rules send a probe back.

        The wait is counted in confirmed rounds, so that a stall does not use it up.
        """
        self._echoed.difference_update(ports)
        for _ in range(ECHO_ROUNDS):
            silent = [port for port in ports if port not in self._echoed]
            list(eventlet.GreenPool().imap(lambda port: self.send_one(port, echo=True), silent))
            eventlet.sleep(ECHO_SECONDS)
        return self._echoed.intersection(ports)

    def received(self, port: Port, frame: bytes) -> Port | None:
        """If the frame is a probe that has crossed a link, the port that sent it."""
        if sender := self._frames.sender(frame, time.monotonic()):
            self._telemetry.probes_received[port.switch][port.number] += 1
            if sender == port:
                self._echoed.add(port)
        return sender if sender != port else None


class VnfProber:
    def __init__(self, instances: Instances, telemetry: Telemetry) -> None:
        self._instances, self._telemetry = instances, telemetry
        self._forwarded: dict[Instance, int] = {}

    def send(self, rack: Connection, instances: list[Instance], site: Site, addressing: Addressing) -> None:
        ports = [site.server[instance.server].at for instance in instances]
        frames = [
            (p, vnf_probe(addressing.of_instance(p, i.vnf))) for p, i in zip(ports, instances, strict=True)
        ]
        _emit(rack, frames, self._telemetry, confirm=True)

    def due(self, servers: Iterable[str], routine: bool) -> list[Instance]:
        """The instances to probe on these servers: those in doubt, and with `routine` those that are up."""
        instances = self._instances
        return [
            instance
            for server in filter(instances.hosts.__contains__, servers)
            for instance, status in instances.on(server).items()
            if status in (Status.ASSUMED, Status.ABSENT)
            or (status is Status.UP and (routine or instance in instances.unanswered))
        ]

    def note_traffic(
        self, rack: Connection, instances: list[Instance], site: Site, addressing: Addressing
    ) -> None:
        """An overloaded VNF drops probes with the rest, but it still returns some of its traffic."""
        for instance in instances:
            before = self._forwarded.pop(instance, None)
            if self._instances.unanswered[instance] >= DOUBTFUL_AFTER:
                port, vnf = site.server[instance.server].port, addressing.vnfs[instance.vnf]
                self._forwarded[instance] = rack.count_forwarded(port, vnf)
                if before is not None and self._forwarded[instance] > before:
                    self._instances.heard(instance)

    def received(self, port: Port, frame: bytes, site: Site, addressing: Addressing) -> None:
        if (server := site.server_at.get(port)) and (number := probed_vnf(frame)):
            self._telemetry.probes_received[port.switch][port.number] += 1
            if vnf := addressing.vnf_names.get(number):
                self._instances.heard(Instance(server, vnf))
