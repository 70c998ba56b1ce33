"""From the fabric and the state to the engine's problem, and to narrower forms of it."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace

from ryu_apps.chains.service import Instance, Service
from ryu_apps.chains.state import State
from ryu_apps.fabric.fabric import Fabric
from stringer_engine import Chain, Layout, Path, Problem, Vnf

Routing = Mapping[str, tuple[Path, ...]]


def equipment_of(fabric: Fabric, barred: Collection[Instance]) -> Problem:
    """The problem without its chains."""
    site = fabric.site
    problem = Problem(
        fabric.tree_switches,
        fabric.tree_servers,
        tuple(site.vnf.values()),
        (),
        site.buffer,
        site.packet_size,
        endpoints=fabric.planned_endpoints,
    )
    return narrowed(problem, lambda instance: instance not in barred) if barred else problem


def without_servers(problem: Problem, names: Collection[str]) -> Problem:
    return (
        replace(problem, servers=tuple(s for s in problem.servers if s.name not in names))
        if names
        else problem
    )


def problem_of(state: State, equipment: Problem) -> Problem:
    vnfs = {vnf.name for vnf in equipment.vnfs}
    planned = (s for s in state.services.values() if s.is_planned and vnfs.issuperset(s.chain.vnfs))
    return replace(equipment, chains=chains_of(planned, equipment))


def chains_of(services: Iterable[Service], equipment: Problem) -> tuple[Chain, ...]:
    """With their ends, where those are part of the tree."""
    in_tree = {endpoint.name for endpoint in equipment.endpoints}

    def chain(service: Service) -> Chain:
        if not service.scope or in_tree.isdisjoint(service.scope.endpoints):
            return service.chain
        ingress, egress = (
            min(names) if len(names) == 1 and names <= in_tree else None for names in service.scope.ends
        )
        return replace(service.chain, ingress=ingress, egress=egress)

    return tuple(map(chain, services))


def narrowed(problem: Problem, allows: Callable[[Instance], bool]) -> Problem:
    """Only its type can keep a server from hosting a VNF, so the servers are sorted into new types."""
    types: dict[tuple[float, ...], str] = {}
    servers = []
    for server in problem.servers:
        rates = tuple(v.rate_on(server.type) * allows(Instance(server.name, v.name)) for v in problem.vnfs)
        # A problem file may name no type that hosts nothing.
        kind = types.setdefault(rates, f"type{len(types) + 1}") if any(rates) else None
        servers.append(replace(server, type=kind))
    vnfs = (
        # A problem file needs some rate for each VNF, if only for a type that no server has.
        Vnf(vnf.name, {name: rates[n] for rates, name in types.items() if rates[n]} or {"none": 1.0})
        for n, vnf in enumerate(problem.vnfs)
    )
    return replace(problem, servers=tuple(servers), vnfs=tuple(vnfs))


def only(problem: Problem, instances: Collection[Instance]) -> Problem:
    """The problem in which no other instance can exist."""
    hosts = {instance.server for instance in instances}
    servers = tuple(server for server in problem.servers if server.name in hosts)
    return narrowed(replace(problem, servers=servers), instances.__contains__)


def allowed(equipment: Problem, instances: Iterable[Instance]) -> frozenset[Instance]:
    """Those that a plan for this equipment may use."""
    servers, vnfs = {s.name: s for s in equipment.servers}, {v.name: v for v in equipment.vnfs}
    return frozenset(
        i
        for i in instances
        if i.server in servers and i.vnf in vnfs and vnfs[i.vnf].rate_on(servers[i.server].type)
    )


def working_part(service: Service, serving: frozenset[Instance]) -> tuple[float, tuple[Path, ...]]:
    """The share of a chain whose paths are whole, and those paths with all its traffic shared among them."""
    if service.active_instances <= serving:
        return 1.0, service.routing
    whole = [path for path in service.active if serving.issuperset(path.steps)]
    share = sum(path.share for path in whole)
    return share, tuple(Path(path.servers, path.share / share) for path in whole)


def layout_of(state: State, routing: Routing) -> Layout:
    """These paths of the state's chains, with the instances on them."""
    instances = {
        step
        for name, paths in routing.items()
        for path in paths
        for step in zip(path.servers, state.services[name].chain.vnfs, strict=False)
    }
    placement: dict[str, tuple[str, ...]] = defaultdict(tuple)
    for server, vnf in sorted(instances):
        placement[server] += (vnf,)
    return Layout(dict(placement), routing)
