"""The probes by which links, VNFs, endpoints and unconnected switches are known to work."""

import contextlib
import ipaddress
import time
from collections.abc import Callable, Iterable, Mapping

import eventlet

from ryu_apps.fabric.instances import Echo, Instances, Status
from ryu_apps.fabric.neighbours import Neighbours
from ryu_apps.fabric.telemetry import Telemetry
from ryu_apps.flows.addresses import Addressing
from ryu_apps.model.attachments import SiteEndpoint
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.prefixes import VNFS
from ryu_apps.model.service import Instance
from ryu_apps.model.site_file import Site
from ryu_apps.model.wiring import Port
from ryu_apps.openflow import neighbour_frames
from ryu_apps.openflow.probes import LinkProbes, arp_probe, is_arp, is_untagged_probe, probed_vnf, vnf_probe
from ryu_apps.openflow.session import Session, SwitchError

ECHO_ROUNDS, ECHO_SECONDS = 4, 0.02
DOUBTFUL_AFTER = 3


def _emit(switch: Session, frames: list[tuple[Port, bytes]], telemetry: Telemetry, confirm: bool) -> None:
    telemetry.probes_sent[switch.dpid].update(port.number for port, _ in frames)
    switch.emit([(port.number, frame) for port, frame in frames], confirm)


class LinkProber:
    def __init__(self, switches: Mapping[int, Session], telemetry: Telemetry) -> None:
        self._switches, self._telemetry = switches, telemetry
        self._frames = LinkProbes()
        self._echoed: set[Port] = set()

    def send(self, switch: Session, ports: Iterable[Port], echo: bool = False, confirm: bool = True) -> None:
        frames = [(port, self._frames.make(port, time.monotonic(), echo)) for port in ports]
        _emit(switch, frames, self._telemetry, confirm)

    def send_one(self, port: Port, echo: bool = False) -> None:
        if switch := self._switches.get(port.switch):
            with contextlib.suppress(SwitchError):
                self.send(switch, [port], echo, confirm=echo)

    def echoes(self, ports: list[Port]) -> set[Port]:
        """Return those of the ports from which the neighbouring switch's rules send a probe back.

        The wait is counted in rounds that the switches confirm, so a stalled controller does not time out.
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
    """Sends each instance a packet that it should forward back, and tells `Instances` what returns."""

    def __init__(
        self, instances: Instances, telemetry: Telemetry, addressing: Callable[[], Addressing]
    ) -> None:
        self._instances, self._telemetry, self._addressing = instances, telemetry, addressing
        self._forwarded: dict[Instance, int] = {}

    def check(self, rack: Session, fabric: Fabric, routine: bool, is_conclusive: bool) -> None:
        """Probe the rack's instances that are in doubt, and with `routine` also those that are up.

        Only if the check `is_conclusive` does a lost probe count against an instance.
        """
        instances, site = self._instances, fabric.site
        due = [
            instance
            for instance in instances.on(site.servers_on.get(rack.dpid, ()))
            if (status := instances.status(instance)) in (Status.ASSUMED, Status.ABSENT)
            or (status is Status.UP and ((routine and is_conclusive) or instance in instances.unanswered))
        ]
        if is_conclusive:
            due = [instance for instance in due if instance.server in fabric.reachable_servers]
            self._note_traffic(rack, due, site)
            instances.probed(due)
        if due:
            self.send(rack, due, site)

    def send(self, rack: Session, instances: list[Instance], site: Site) -> None:
        frames, addressing = [], self._addressing()
        for instance in instances:
            port, vnf = site.server[instance.server].at, addressing.vnfs[instance.vnf]
            to, own_address = addressing.of_instance(port, instance.vnf), None
            if (appliance := site.appliance.get(instance.server)) and appliance.mode == "router":
                to, own_address = appliance.inside.mac or to, appliance.inside.address
            frames.append((port, vnf_probe(vnf, to)))
            if self._instances.needs_arp(instance):
                frames.append((port, arp_probe(vnf, to, own_address)))
        _emit(rack, frames, self._telemetry, confirm=True)

    def _note_traffic(self, rack: Session, instances: list[Instance], site: Site) -> None:
        """An overloaded VNF drops probes with the rest, but it still returns some of its traffic."""
        for instance in instances:
            before = self._forwarded.pop(instance, None)
            if self._instances.unanswered[instance] >= DOUBTFUL_AFTER:
                ports, vnf = site.ports_of(instance.server), self._addressing().vnfs[instance.vnf]
                self._forwarded[instance] = sum(rack.count_forwarded(port.number, vnf) for port in ports)
                if before is not None and self._forwarded[instance] > before:
                    self._instances.heard(instance)

    def received(self, port: Port, frame: bytes, site: Site) -> bool:
        """Take in a frame from a server's port. False if it is not a probe."""
        if not (server := site.server_at.get(port)):
            return False
        if number := probed_vnf(frame):
            if vnf := self._addressing().vnf_names.get(number):
                self._instances.heard(
                    Instance(server, vnf), Echo.ARP_ONLY if is_arp(frame) else Echo.FORWARDED
                )
        elif is_untagged_probe(frame):
            # Without its tag, the probe can be attributed only if just one instance there is silent.
            overdue = [i for i in self._instances.on([server]) if self._instances.unanswered[i] > 1]
            if len(overdue) == 1:
                self._instances.heard(overdue[0], Echo.UNTAGGED)
        else:
            return False
        self._telemetry.probes_received[port.switch][port.number] += 1
        return True


class NeighbourProber:
    """Learns endpoints' MAC addresses, and answers neighbour solicitations on behalf of the VNFs."""

    def __init__(self, switches: Mapping[int, Session], neighbours: Neighbours, telemetry: Telemetry) -> None:
        self._switches, self._neighbours, self._telemetry = switches, neighbours, telemetry

    def ask(self, switch: Session, endpoints: Iterable[SiteEndpoint], routine: bool) -> None:
        frames = []
        for endpoint in endpoints:
            self._neighbours.settle(endpoint.name)
            addresses = self._neighbours.questions(endpoint, routine)
            frames += [(endpoint.at, neighbour_frames.question(address)) for address in addresses]
        if frames:
            _emit(switch, frames, self._telemetry, confirm=False)

    def received(self, port: Port, frame: bytes, site: Site) -> None:
        if not (heard := neighbour_frames.read(frame)):
            return
        stands_in = False
        if endpoint := site.endpoint_at.get(port):
            owner = _holder(heard.claimed, site)
            # Until its rules are written, the switch reports such frames without having screened them.
            if owner in (None, endpoint.name):
                self._neighbours.heard(endpoint, heard.mac, heard.claimed)
            stands_in = _holder(heard.solicited, site) == VNFS
        elif appliance := site.appliance.get(site.server_at.get(port, "")):
            stands_in = appliance.mode == "router" and heard.solicited is not None
        elif port not in site.edge_ports:
            self._neighbours.heard_stranger(port, heard.mac, heard.claimed)
        if stands_in and (switch := self._switches.get(port.switch)):
            eventlet.spawn_n(self._answer, switch, port, neighbour_frames.advertisement(heard))

    def _answer(self, switch: Session, port: Port, frame: bytes) -> None:
        with contextlib.suppress(SwitchError):
            _emit(switch, [(port, frame)], self._telemetry, confirm=False)


def _holder(address: str | None, site: Site) -> str | None:
    return site.owners.holder(ipaddress.ip_network(address)) if address else None
