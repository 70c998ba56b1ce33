"""Adding, replacing and removing chains."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from ryu_apps.model.handover import with_donors
from ryu_apps.model.nesting import nested
from ryu_apps.model.request import ChainRequest
from ryu_apps.model.scope import scope_of
from ryu_apps.model.service import Service
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.runtime.errors import Conflict
from stringer_engine.errors import Fault, InputError, unknown

MAX_CHAINS = 10_000
MAX_ENCLOSING = 32
"""How many classifiers of other chains one may lie inside. Each pair takes work, so this keeps a change
linear in its size. It holds for requests only: what is already stored always opens."""
PLACEMENT_RULES = ("max_hops", "splittable", "apart_from", "apart_by", "fixed_paths")


def faults_of(request: ChainRequest, site: Site, chains: Collection[str]) -> Iterator[Fault]:
    """Why the site, with these chains, cannot take the request, whatever its endpoints are."""
    for position, vnf in enumerate(request.vnfs):
        if vnf not in site.vnf:
            yield Fault(f"vnfs[{position}]", unknown("VNF", vnf, site.vnf))
    for limit in () if request.vnfs else ("max_latency", "max_hops", "apart_from"):
        if getattr(request, limit):
            yield Fault(limit, "cannot be kept, since nothing is planned for a chain without VNFs")
    yield from beyond_routing_appliances(request, site)
    for position, other in enumerate(request.apart_from):
        if other not in chains:
            yield Fault(f"apart_from[{position}]", unknown("chain", other, chains))
    for position, path in enumerate(request.fixed_paths):
        for server in path.servers:
            if server not in site.server:
                yield Fault(f"fixed_paths[{position}].servers", unknown("server", server, site.server))


def beyond_routing_appliances(request: ChainRequest, site: Site) -> Iterator[Fault]:
    """Their switch restores one tag for each connection, and only if it sees a TCP connection both ways."""
    for vnf, name in {a.vnf: a.name for a in site.appliances if a.mode == "router"}.items():
        if request.vnfs.count(vnf) > 1:
            yield Fault("vnfs", f"may name {vnf} only once, since the appliance {name} routes")
        if vnf in request.vnfs and not request.symmetric and request.takes_tcp:
            yield Fault("symmetric", f"must be true for TCP through {vnf}, since the appliance {name} routes")


def is_as_asked(service: Service, request: ChainRequest) -> bool:
    """But for its description. A reply is the same chain when it is sent back."""
    if request.description != service.request.description:
        request = request.model_copy(update={"description": service.request.description})
    return service.request == request or service.asked == dict(request)


def with_descriptions(state: State, descriptions: Mapping[str, str | None]) -> State:
    changes = {}
    for name, text in descriptions.items():
        service = state.services[name]
        changes[name] = replace(service, request=service.request.model_copy(update={"description": text}))
    return state.updated(changes)


def with_chains(state: State, put: Sequence[ChainRequest], remove: Collection[str], site: Site) -> State:
    """The state with these chains added or replaced, and those removed. New chains have no paths yet."""
    edited = [*(request.name for request in put), *remove]
    return with_donors(state, _edited(state, put, remove, site, MAX_ENCLOSING), edited, site)


def _edited(
    state: State,
    put: Sequence[ChainRequest],
    remove: Collection[str],
    site: Site,
    most_enclosing: float = math.inf,
) -> State:
    changes: dict[str, Service | None] = dict.fromkeys(remove)
    stranded = {state.services[name].number for name in state.index.stranded}
    unclassified = itertools.filterfalse(state.index.classifiers.names.__contains__, itertools.count(1))
    numbers = (number for number in unclassified if number not in stranded)
    reclassified = list(remove)
    for request in put:
        old, declared = state.services.get(request.name), request.to_chain(site.packet_size)
        scope = scope_of(request, site)
        if old and old.scope == scope:
            demand = old.demand if declared == old.declared else None
            service = replace(old, request=request, declared=declared, demand=demand)
        elif old:
            service = replace(old, request=request, declared=declared, scope=scope, heights=(), demand=None)
        else:
            service = Service(request, declared, next(numbers), scope)
        if not old or old.scope != scope:
            reclassified.append(request.name)
        if old and old.request.symmetric != request.symmetric:
            service = service.with_paths_flagged(outdated=True)
        if old and any(getattr(old.request, rule) != getattr(request, rule) for rule in PLACEMENT_RULES):
            service = service.with_paths_flagged(unwanted=True)
        changes[request.name] = service
    edited = state.updated(changes)
    if len(edited.services) > MAX_CHAINS:
        raise Conflict(f"the controller holds at most {MAX_CHAINS:,} chains")
    return nested(state, edited, reclassified, site, most_enclosing)


def rescoped(state: State, site: Site) -> State:
    """The chains among this site's endpoints. One that could carry nothing waits, and says why."""
    moved = [service for service in state.services.values() if not _fits(service, site)]
    if not moved:
        return state
    # They all make way first, since one may be moving to where another was.
    aside = {s.request.name: replace(s, scope=None, heights=()) for s in moved}
    after = nested(state, state.updated(aside), aside, site, math.inf)
    try:
        after = _edited(after, [service.request for service in moved], (), site)
    except (InputError, Conflict):
        for name, service in aside.items():
            try:
                after = _edited(after, [service.request], (), site)
            except (InputError, Conflict) as error:
                after = after.updated({name: replace(service, paths=(), waiting=str(error))})
    return with_donors(state, after, aside, site)


def _fits(service: Service, site: Site) -> bool:
    try:
        return scope_of(service.request, site) == service.scope
    except InputError:
        return False


def with_new_addresses(state: State, old: Site, site: Site) -> State:
    """A prefix can change hands while each chain keeps its endpoints. Its connections must follow too."""
    prefixes = {prefix for prefix, _ in old.owners.of.items() ^ site.owners.of.items()}
    owners = {owner for prefix in prefixes for one in (old, site) for owner in one.owners.within(prefix)}
    names = owners | (set(site.default_owners) if None in owners else set())
    affected = (s for s in state.services.values() if s.scope and not s.scope.endpoints.isdisjoint(names))
    return state.updated({s.request.name: s.with_paths_flagged(outdated=True) for s in affected})
