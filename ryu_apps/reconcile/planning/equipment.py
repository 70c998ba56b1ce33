"""From the fabric and the state to the engine's problem, and to narrower forms of it."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace

from ryu_apps.model.fabric import Fabric
from ryu_apps.model.service import Instance, Service
from ryu_apps.model.state import State
from stringer_engine import Chain, Layout, Path, Problem, Rejection, Vnf, with_many_endpoints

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


def problem_of(
    state: State, equipment: Problem, left_out: Collection[str] = (), force: bool = False
) -> tuple[Problem, dict[str, Rejection]]:
    """The problem, and the chains that it lacks because their reservations do not fit.

    With `force` it lacks none, and a switch may be overloaded.
    """
    vnfs = {vnf.name for vnf in equipment.vnfs}
    planned = {
        name: service
        for name, service in state.services.items()
        if service.is_planned and vnfs.issuperset(service.chain.vnfs) and name not in left_out
    }
    problem = replace(equipment, chains=chains_of(planned.values(), equipment))
    scopes = {name: planned[name].scope for name in reserving(state, planned, equipment)}
    if not scopes:
        return problem, {}
    return with_many_endpoints(problem, {n: scope.ends for n, scope in scopes.items() if scope}, force=force)


def reserving(state: State, names: Iterable[str], equipment: Problem) -> list[str]:
    """The chains that reserve room for several endpoints on one side, the highest precedence first."""
    if not equipment.endpoints:
        return []
    in_tree = {endpoint.name for endpoint in equipment.endpoints}

    def reserves(name: str) -> bool:
        service = state.services.get(name)
        sides = service.scope.ends if service and service.scope and service.is_planned else ()
        return any(len(side) > 1 and not in_tree.isdisjoint(side) for side in sides)

    return sorted(sorted(filter(reserves, names)), key=lambda name: precedence(state, name), reverse=True)


def precedence(state: State, name: str) -> tuple[int, int]:
    """A chain with a higher one keeps its room. Priority outranks being in force only under `preempt`."""
    service = state.services[name]
    priority, in_force = service.chain.priority, bool(service.active)
    return (priority, in_force) if state.policy.preempt else (in_force, priority)


def chains_of(services: Iterable[Service], equipment: Problem) -> tuple[Chain, ...]:
    """The engine's chains. Each names its ingress and egress if that is a single endpoint in the tree."""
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
    """Bar some instances. The engine can do that only by server type, so the servers get new types."""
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
    """Those of the instances that a plan for this equipment may use."""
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
