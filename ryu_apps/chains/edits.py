"""Adding, replacing and removing chains, and how their classifiers nest."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

from ryu_apps.chains.classifier import PORT_PROTOCOLS
from ryu_apps.chains.request import ChainRequest
from ryu_apps.chains.scope import Scope, scope_of
from ryu_apps.chains.service import Service
from ryu_apps.chains.state import State
from ryu_apps.config.site_file import Site
from ryu_apps.runtime.errors import Conflict
from stringer_engine.reading import Fault, InputError, unknown

MAX_CHAINS = 10_000
PLACEMENT_RULES = ("max_hops", "splittable", "apart_from", "apart_by", "fixed_paths")


def faults_of(request: ChainRequest, site: Site, chains: Collection[str]) -> Iterator[Fault]:
    """Why the site, with these chains, cannot take the request."""
    try:
        scope_of(request, site)
    except InputError as error:
        yield from error.faults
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
    low, high = request.matches[0].classifier.protocol
    for vnf, name in {a.vnf: a.name for a in site.appliances if a.mode == "router"}.items():
        if request.vnfs.count(vnf) > 1:
            yield Fault("vnfs", f"may name {vnf} only once, since the appliance {name} routes")
        if vnf in request.vnfs and not request.symmetric and low <= PORT_PROTOCOLS["tcp"] <= high:
            yield Fault("symmetric", f"must be true for TCP through {vnf}, since the appliance {name} routes")


def is_as_asked(service: Service, request: ChainRequest) -> bool:
    """A reply names both endpoints, and is still the same chain when it is sent back."""
    return service.request == request or service.asked == dict(request)


def with_chains(state: State, put: Sequence[ChainRequest], remove: Collection[str], site: Site) -> State:
    """The state with these chains added or replaced, and those removed. New chains have no paths yet."""
    changes: dict[str, Service | None] = dict.fromkeys(remove)
    stranded = {state.services[name].number for name in state.index.stranded}
    numbers = (n for n in itertools.count(1) if n not in state.index.classifiers.names and n not in stranded)
    reclassified = []
    for request in put:
        old, declared = state.services.get(request.name), request.to_chain(site.packet_size)
        scope = scope_of(request, site)
        if old:
            service = replace(old, request=request, declared=declared, scope=scope, demand=None)
        else:
            service = Service(request, declared, next(numbers), scope)
        if moved := not old or old.scope != scope:
            reclassified.append(request.name)
        if old and (moved or old.request.symmetric != request.symmetric):
            service = _flag_paths(service, outdated=True)
        if old and any(getattr(old.request, rule) != getattr(request, rule) for rule in PLACEMENT_RULES):
            service = _flag_paths(service, unwanted=True)
        changes[request.name] = service
    edited = state.updated(changes)
    if len(edited.services) > MAX_CHAINS:
        raise Conflict(f"the controller holds at most {MAX_CHAINS:,} chains")
    return _nested(edited, reclassified, state.index.nested & {*reclassified, *remove})


def rescoped(state: State, site: Site) -> State:
    """The chains among this site's endpoints. One that could carry nothing waits, and says why."""
    moved = []
    for service in state.services.values():
        try:
            if scope_of(service.request, site) != service.scope:
                moved.append(service)
        except InputError:
            moved.append(service)
    # They all make way first, since one may be moving to where another was.
    aside = {s.request.name: replace(s, scope=None, within=frozenset(), height=0) for s in moved}
    state = _nested(state.updated(aside), (), state.index.nested & aside.keys()) if aside else state
    for name, old in zip(aside, moved, strict=True):
        try:
            state = with_chains(state, [old.request], (), site)
        except (InputError, Conflict) as error:
            stranded = replace(state.services[name], paths=(), waiting=str(error))
            state = state.updated({name: stranded})
    changes = {}
    for name in {*aside, *state.index.retiring}:
        service = state.services[name]
        kept = tuple(
            path
            for path in service.paths
            if site.endpoint.keys() >= set(path.ends)
            and (path.phase != "active" or (service.scope and path.ends == service.scope.ends))
        )
        if kept != service.paths:
            waiting = service.waiting if set(service.active) <= set(kept) else "its endpoints have changed"
            changes[name] = replace(service, paths=kept, waiting=waiting)
    return state.updated(changes)


def _nested(state: State, changed: Collection[str], unnested: Collection[str]) -> State:
    """Record which classifiers lie inside which. Any other overlap is refused.

    `unnested` are the chains that were part of a nest, and have gone or have another classifier now.
    """
    services, classifiers = state.services, state.index.classifiers
    within: dict[str, set[str]] = {name: set() for name in changed}

    def outer_chains(name: str) -> set[str]:
        return within.setdefault(name, set(services[name].within).difference(unnested))

    carved, encloses = set(), False
    for name in changed:
        scope = _scope(services[name])
        for other in classifiers.near(own := scope.classifier):
            theirs = (rival := _scope(services[other])).classifier
            if other == name or rival.rivalry != scope.rivalry or not own.overlaps(theirs):
                continue
            if own == theirs:
                raise Conflict(f"{name} matches the same traffic as the chain {other}", "match")
            if theirs.contains(own):
                within[name].add(other)
                carved.add(other)
            elif own.contains(theirs):
                outer_chains(other).add(name)
                encloses = True
            else:
                raise Conflict(f"{name} overlaps the chain {other}, and neither is more specific", "match")

    # New chains that enclose none can only raise the heights of those around them.
    heights = {} if unnested or encloses else {name: services[name].height for name in carved}
    for name in state.index.nested if unnested or encloses else carved:
        outer_chains(name)
    for outers in list(within.values()):
        for outer in outers:
            heights[outer] = max(heights.get(outer, 0), len(outers) - len(outer_chains(outer)))
    changes = {}
    for name, outers in within.items():
        service, height = services[name], heights.get(name, 0)
        if service.within != outers or service.height != height:
            service = replace(service, within=frozenset(outers), height=height)
        # Connections pinned to a broader chain may now belong to a more specific one.
        if name in carved:
            service = _flag_paths(service, outdated=True)
        if service is not services[name]:
            changes[name] = service
    return state.updated(changes)


def _scope(service: Service) -> Scope:
    assert service.scope, "a stranded chain is in no nest"
    return service.scope


def _flag_paths(service: Service, **flags: Any) -> Service:
    return replace(service, paths=tuple(replace(path, **flags) for path in service.paths))
