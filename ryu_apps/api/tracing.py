"""What would become of a new connection's first packet."""

import ipaddress
import itertools

from ryu_apps.api.schemas import Packet, PathShare, Trace
from ryu_apps.chains.classifier import PORT_PROTOCOLS, Classifier
from ryu_apps.chains.request import Match
from ryu_apps.chains.service import Service
from ryu_apps.chains.state import State
from ryu_apps.control.controller import Controller
from ryu_apps.steering.tables import DIRECTIONS, FORWARD, REVERSE
from stringer_engine.reading import InputError, unknown


def trace(packet: Packet, controller: Controller) -> Trace:
    """It is tried as a client's and then as a server's, from each endpoint that may send from its address."""
    site, state, header = controller.site, controller.reconciler.state, _header(packet)
    if packet.ingress and packet.ingress not in site.endpoint:
        raise InputError.at("ingress", unknown("endpoint", packet.ingress, site.endpoint))
    owner, receiver = (
        site.owners.holder(ipaddress.ip_network(a)) for a in (packet.source, packet.destination)
    )
    receiver = receiver if receiver in site.endpoint else None
    may_send = [owner] if owner else site.default_owners or [packet.ingress or ""]
    senders = [name for name in may_send if name in site.endpoint and packet.ingress in (None, name)]

    for direction, sender in itertools.product(DIRECTIONS, senders):
        service = _most_specific(state, header, direction, sender, receiver)
        if service and (direction == FORWARD or service.request.symmetric):
            return _through(service, direction, controller)
    ingress = senders[0] if senders else packet.ingress
    egress = receiver or next((name for name in reversed(site.default_owners) if name != ingress), None)
    passes = site.unmatched == "pass" and bool(senders) and egress not in (None, ingress)
    return Trace(
        verdict="passed" if passes else "dropped",
        chain=None,
        direction=None,
        vnfs=[],
        paths=[],
        ingress=ingress,
        egress=egress,
    )


def _header(packet: Packet) -> Classifier:
    header = Match.model_construct(
        ethertype="IPv4" if packet.source.version == 4 else "IPv6",
        protocol=packet.protocol,
        source_ip_prefix=str(packet.source),
        destination_ip_prefix=str(packet.destination),
    ).classifier
    has_ports = header.protocol[0] in PORT_PROTOCOLS.values()
    source, destination = (packet.source_port, packet.destination_port) if has_ports else (0, 0)
    return header._replace(source_port=(source, source), destination_port=(destination, destination))


def _most_specific(
    state: State, header: Classifier, direction: int, sender: str, receiver: str | None
) -> Service | None:
    header = header.mirrored() if direction == REVERSE else header
    by_height = {}
    for _, (name, position) in state.index.classifiers.near([header]):
        service = state.services[name]
        if (
            (scope := service.scope)
            and direction in (entry := scope.entries[position]).directions
            and (scope.ends[direction], entry.owner_beyond(direction)) == (sender, receiver)
            and entry.classifier.contains(header)
        ):
            by_height[service.rank(position).height] = service
    return by_height[min(by_height)] if by_height else None


def _through(service: Service, direction: int, controller: Controller) -> Trace:
    assert service.scope
    order, request = -1 if direction == REVERSE else 1, service.request
    open_paths = controller.health().open_paths(service)
    total = sum(path.share for path in open_paths) if len(open_paths) < len(service.active) else 1
    is_passed = not request.vnfs if open_paths else request.fail_open
    return Trace(
        verdict="passed" if is_passed else "steered" if open_paths else "dropped",
        chain=request.name,
        direction="reverse" if direction == REVERSE else "forward",
        vnfs=list(request.vnfs[::order]),
        paths=[PathShare(servers=list(p.servers[::order]), share=p.share / total) for p in open_paths],
        ingress=service.scope.ends[direction],
        egress=service.scope.ends[1 - direction],
    )
