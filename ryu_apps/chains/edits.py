"""Adding, replacing and removing chains, and how their classifiers nest."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

from ryu_apps.chains.request import ChainRequest
from ryu_apps.chains.service import Service
from ryu_apps.chains.state import State
from ryu_apps.config.site_file import Site
from ryu_apps.runtime.errors import Conflict
from stringer_engine.reading import Fault, unknown

MAX_CHAINS = 10_000
PLACEMENT_RULES = ("max_hops", "splittable", "apart_from", "apart_by", "fixed_paths")


def unknown_names(request: ChainRequest, site: Site, chains: Collection[str]) -> Iterator[Fault]:
    for position, vnf in enumerate(request.vnfs):
        if vnf not in site.vnfs:
            yield Fault(f"vnfs[{position}]", unknown("VNF", vnf, site.vnfs))
    for position, other in enumerate(request.apart_from):
        if other not in chains:
            yield Fault(f"apart_from[{position}]", unknown("chain", other, chains))
    for position, path in enumerate(request.fixed_paths):
        for server in path.servers:
            if server not in site.server:
                yield Fault(f"fixed_paths[{position}].servers", unknown("server", server, site.server))


def with_chains(
    state: State, put: Sequence[ChainRequest], remove: Collection[str], packet_size: int
) -> State:
    """The state with these chains added or replaced, and those removed. New chains have no paths yet."""
    changes: dict[str, Service | None] = dict.fromkeys(remove)
    numbers = itertools.filterfalse(state.index.classifiers.names.__contains__, itertools.count(1))
    reclassified = []
    for request in put:
        old, declared = state.services.get(request.name), request.to_chain(packet_size)
        if old:
            service = replace(old, request=request, declared=declared, demand=None)
        else:
            service = Service(request, declared, next(numbers))
        if moved := not old or old.request.match.classifier != request.match.classifier:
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
        own = services[name].request.match.classifier
        for other in classifiers.near(own):
            theirs = services[other].request.match.classifier
            if other == name or not own.overlaps(theirs):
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


def _flag_paths(service: Service, **flags: Any) -> Service:
    return replace(service, paths=tuple(replace(path, **flags) for path in service.paths))
