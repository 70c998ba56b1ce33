"""The fabric and the load on it, as the API shows them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from ryu_apps.api.chain_views import plan_of
from ryu_apps.api.schemas import (
    End,
    EndpointView,
    FreePort,
    GatewayView,
    LinkView,
    NodeView,
    ServerState,
    ServerView,
    SwitchView,
    Topology,
)
from ryu_apps.fabric.instances import Status
from ryu_apps.model.attachments import GATEWAYS, INSIDE
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.service import Instance
from ryu_apps.model.wiring import Port, dpid_text, mac_text
from ryu_apps.reconcile.snapshot import Phase, Snapshot
from ryu_apps.runtime.loops import paced


def topology(now: Snapshot) -> Topology:
    fabric = now.fabric
    survey, layering = fabric.survey, fabric.layering
    switches = [
        SwitchView(
            dpid=dpid_text(dpid),
            name=fabric.name[dpid],
            layer=layer,
            depth=layering.depth.get(dpid),
            node=_node(fabric, dpid),
            state="up" if dpid in survey.connected else "down",
            rules=now.rule_counts.get(dpid),
        )
        for dpid, layer in paced(fabric.layer.items())
    ]
    miscabled = {*layering.miscabled, *survey.misplaced}
    endpoints = list(_endpoints(now))
    return Topology(
        ready=now.phase is not Phase.DISCOVERING,
        switches=sorted(switches, key=lambda switch: (switch.depth is None, switch.depth, switch.name)),
        links=[
            LinkView(
                a=End(**_end(fabric, link[0])),
                b=End(**_end(fabric, link[1])),
                state="miscabled" if link in miscabled else "up" if link in survey.live_links else "down",
            )
            for link in paced((*survey.links, *sorted(survey.misplaced)))
        ],
        servers=list(servers(now)),
        gateways=[
            GatewayView(**end.model_dump(), side="inside" if end.name == INSIDE else "outside")
            for end in endpoints
            if end.name in GATEWAYS
        ],
        endpoints=endpoints,
        free_ports=list(_free_ports(now)),
        faults=list(fabric.faults()),
        vnfs=list(fabric.site.vnf),
    )


def _endpoints(now: Snapshot) -> Iterator[EndpointView]:
    fabric, macs = now.fabric, now.macs
    for name, endpoint in paced(fabric.site.endpoint.items()):
        yield EndpointView(
            **_end(fabric, endpoint.at),
            name=name,
            prefixes=list(endpoint.prefixes),
            mac=mac_text(macs[name]) if name in macs else None,
            zone=now.addressing.zone(name),
            state="down" if fabric.fault_of(name) else "up",
        )


def _free_ports(now: Snapshot) -> Iterator[FreePort]:
    fabric = now.fabric
    linked = (port for link in (*fabric.survey.links, *fabric.survey.misplaced) for port in link)
    for port in paced(sorted(fabric.survey.live_ports.difference(fabric.site.edge_ports, linked))):
        if port not in now.linked_ports:
            heard = now.strangers.get(port)
            mac, addresses = (mac_text(heard.mac), list(heard.addresses)) if heard else (None, [])
            yield FreePort(**_end(fabric, port), mac=mac, addresses=addresses)


def servers(now: Snapshot) -> Iterator[ServerView]:
    fabric, state = now.fabric, now.state
    hosted: dict[tuple[str, bool], list[str]] = defaultdict(list)
    for instance in sorted(state.instances):
        hosted[instance.server, instance in state.active_instances].append(instance.vnf)
    launched: dict[str, dict[Instance, Status]] = defaultdict(dict)
    for instance, status in now.instances.statuses.items():
        launched[instance.server][instance] = status
    for server in paced(fabric.site.server.values()):
        name, statuses = server.name, launched[server.name]
        condition: ServerState = "up"
        if name not in fabric.reachable_servers:
            condition = "down"
        elif name in state.drained:
            condition = "draining" if hosted[name, False] or hosted[name, True] or statuses else "drained"
        elif name in now.instances.failed_servers:
            condition = "failed"
        yield ServerView(
            **_end(fabric, server.at),
            name=name,
            type=server.type,
            appliance=name in fabric.site.appliance,
            zone=now.addressing.zones.get(name) if name in fabric.site.appliance else None,
            state=condition,
            reason=now.instances.troubles.get(name),
            vnfs=hosted[name, True],
            draining_vnfs=hosted[name, False],
            starting_vnfs=sorted(i.vnf for i, status in statuses.items() if status is Status.STARTING),
        )


def nodes(now: Snapshot) -> list[NodeView]:
    sizes = now.rates.packet_sizes(now.state.services, now.fabric)
    return [*_switch_nodes(now, sizes), *_server_nodes(now, sizes)]


def _switch_nodes(now: Snapshot, sizes: Mapping[int | str, float]) -> Iterator[NodeView]:
    """The working members of a group share its planned load evenly."""
    fabric, deployment = now.fabric, now.deployment
    load = {}
    if deployment:
        utilization = plan_of(deployment).utilization
        load = {s.name: s.rate * utilization.get(s.name, 0) for s in deployment.equipment.switches}
    for dpid in paced(sorted(fabric.rate, key=lambda s: (fabric.layering.depth[s], fabric.name[s]))):
        if group := fabric.group_of.get(dpid):
            members = fabric.working.get(group, [])
            planned = load.get(fabric.node[group], 0) / len(members) if dpid in members else 0
        else:
            here = {endpoint.name for endpoint in fabric.site.endpoints_on.get(dpid, ())}
            chains = (s for s in now.state.services.values() if s.active and s.is_planned)
            planned = sum(s.chain.rate for s in chains if s.scope for names in s.scope.ends if here & names)
        measured = now.rates.into_switch(dpid, sizes.get(dpid))
        yield _loaded(
            planned,
            measured,
            fabric.rate[dpid],
            name=fabric.name[dpid],
            kind="switch",
            node=_node(fabric, dpid),
            vnfs=[],
        )


def _server_nodes(now: Snapshot, sizes: Mapping[int | str, float]) -> Iterator[NodeView]:
    site, state = now.fabric.site, now.state
    loads: dict[str, dict[Instance, float]] = defaultdict(lambda: defaultdict(float))
    for service in paced(state.services.values()):
        for path in service.paths:
            for step in (step for step in path.steps if site.hosts(*step)):
                loads[step.server][step] += service.chain.rate * path.share if path.phase == "active" else 0
    for server in paced(site.server.values()):
        load = loads[server.name]
        planned = sum(load.values())
        # Several VNFs share the processor, so the server's rate is that of their planned mix.
        weights = load if planned else dict.fromkeys(load, 1.0)
        work = sum(weight / rate for i, weight in weights.items() if (rate := site.rate_of(*i)))
        capacity = sum(weights.values()) / work if work else None
        vnfs = sorted(instance.vnf for instance in load)
        rates = [now.rates.of_port(port, sizes.get(server.name)) for port in site.ports_of(server.name)]
        measured = None if None in rates else sum(filter(None, rates))
        yield _loaded(
            planned, measured, capacity, name=server.name, kind="server", node=server.name, vnfs=vnfs
        )


def _loaded(planned: float, measured: float | None, capacity: float | None, **identity: Any) -> NodeView:
    return NodeView(
        **identity,
        capacity=capacity,
        planned_rate=planned,
        measured_rate=measured,
        planned_utilization=planned / capacity if capacity else 0,
        measured_utilization=None if measured is None else measured / capacity if capacity else 0,
    )


def _node(fabric: Fabric, dpid: int) -> str | None:
    return fabric.node[fabric.group_of[dpid]] if dpid in fabric.group_of else None


def _end(fabric: Fabric, port: Port) -> dict[str, Any]:
    return {"switch": fabric.name.get(port.switch, ""), "dpid": dpid_text(port.switch), "port": port.number}
