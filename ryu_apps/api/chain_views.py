"""Chains, and changes to them, as the API shows them."""

from collections.abc import Iterable

from ryu_apps.api.schemas import ChainView, Difference, Figures, Packet, PathShare, PathView, Placement, Trace
from ryu_apps.chains.classifier import PORT_PROTOCOLS, Classifier
from ryu_apps.chains.request import Match
from ryu_apps.chains.service import Instance, Service, ServicePath
from ryu_apps.control.demand import exceeds
from ryu_apps.control.operations import Outcome
from ryu_apps.control.state import State
from stringer_engine import Plan


def chain_view(service: Service, plan: Plan | None, measured: float | None) -> ChainView:
    figures = plan.chains.get(service.request.name) if plan else None
    return ChainView.model_construct(
        **dict(service.request),
        state="active" if service.active else "waiting",
        reason=service.waiting,
        paths=[_path(path) for path in service.active],
        draining=[_path(path) for path in service.paths if path.phase != "active"],
        latency=figures.latency if figures else None,
        loss=figures.loss if figures else None,
        bottleneck=figures.bottleneck if figures else None,
        planned_rate=service.chain.rate,
        measured_rate=measured,
        over_rate=exceeds(service, measured),
    )


def difference(outcome: Outcome) -> Difference:
    before, after = outcome.before.state, outcome.after.state
    pairs = {
        name: (old, after.services[name]) for name, old in before.services.items() if name in after.services
    }
    same = {name: (old, new) for name, (old, new) in pairs.items() if old.request == new.request}
    return Difference(
        created=[name for name in after.services if name not in pairs],
        updated=[name for name in pairs if name not in same],
        deleted=[name for name in before.services if name not in pairs],
        moved=[
            name for name, (old, new) in same.items() if new.active and set(old.routing) != set(new.routing)
        ],
        evicted=[name for name, (old, new) in same.items() if old.active and not new.active],
        started=_placements(after.active_instances - before.active_instances),
        stopped=_placements(before.active_instances - after.active_instances),
        before=Figures.model_validate(outcome.before.plan, from_attributes=True),
        after=Figures.model_validate(outcome.after.plan, from_attributes=True),
    )


def trace(packet: Packet, state: State, pass_unmatched: bool) -> Trace:
    """The chain that a new connection with this header would take, from inside or else as a reply."""
    header = Match.model_construct(
        ethertype="IPv4" if packet.source.version == 4 else "IPv6",
        protocol=packet.protocol,
        source_ip_prefix=str(packet.source),
        destination_ip_prefix=str(packet.destination),
    ).classifier
    has_ports = header.protocol[0] in PORT_PROTOCOLS.values()
    source, destination = (packet.source_port, packet.destination_port) if has_ports else (0, 0)
    header = header._replace(source_port=(source, source), destination_port=(destination, destination))
    for reverse in (False, True):
        service = _most_specific(state, header.mirrored() if reverse else header)
        if service and (service.request.symmetric or not reverse):
            order = -1 if reverse else 1
            return Trace(
                verdict="steered" if service.active else "passed" if service.request.fail_open else "dropped",
                chain=service.request.name,
                direction="reverse" if reverse else "forward",
                vnfs=list(service.request.vnfs[::order]),
                paths=[PathShare(servers=list(p.servers[::order]), share=p.share) for p in service.active],
            )
    return Trace(
        verdict="passed" if pass_unmatched else "dropped", chain=None, direction=None, vnfs=[], paths=[]
    )


def _most_specific(state: State, header: Classifier) -> Service | None:
    matching = (
        service for service in state.services.values() if service.request.match.classifier.contains(header)
    )
    return min(matching, key=lambda service: service.height, default=None)


def _path(path: ServicePath) -> PathView:
    return PathView(id=path.id, servers=list(path.servers), share=path.share, phase=path.phase)


def _placements(instances: Iterable[Instance]) -> list[Placement]:
    return [Placement(server=server, vnf=vnf) for server, vnf in sorted(instances)]
