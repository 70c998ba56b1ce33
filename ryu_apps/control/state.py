"""What the operator has asked for, and the edits that requests make to it."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ryu_apps.chains.classifier import overlapping
from ryu_apps.chains.request import ChainRequest
from ryu_apps.chains.service import Instance, Service
from ryu_apps.control.errors import Conflict
from ryu_apps.policy import Policy
from ryu_apps.site_file import Site
from ryu_apps.steering.addresses import PATH_IDS
from stringer_engine.inputs.errors import Fault, unknown

MAX_CHAINS = 10_000
PLACEMENT_RULES = ("max_hops", "splittable", "apart_from", "apart_by", "fixed_paths")


@dataclass(frozen=True)
class State:
    services: Mapping[str, Service] = field(default_factory=dict)
    policy: Policy = field(default_factory=Policy)
    drained: frozenset[str] = frozenset()
    """Servers that are to be emptied for maintenance."""
    next_path: int = PATH_IDS.start

    @cached_property
    def instances(self) -> frozenset[Instance]:
        """Every instance that some path still goes through."""
        return frozenset().union(*(service.instances for service in self.services.values()))

    @cached_property
    def active_instances(self) -> frozenset[Instance]:
        return frozenset().union(*(service.active_instances for service in self.services.values()))

    def updated(self, services: Mapping[str, Service]) -> State:
        return replace(self, services={**self.services, **services}) if services else self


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
    services = {name: service for name, service in state.services.items() if name not in remove}
    taken = {service.number for service in state.services.values()}
    numbers = (number for number in itertools.count(1) if number not in taken)
    reclassified = set()
    for request in put:
        old, declared = services.get(request.name), request.to_chain(packet_size)
        services[request.name] = (
            replace(old, request=request, declared=declared, demand=None)
            if old
            else Service(request, declared, next(numbers))
        )
        if not old or old.request.match.classifier != request.match.classifier:
            reclassified.add(request.name)
        if old and (request.name in reclassified or old.request.symmetric != request.symmetric):
            services[request.name] = _flag_paths(services[request.name], outdated=True)
        if old and any(getattr(old.request, rule) != getattr(request, rule) for rule in PLACEMENT_RULES):
            services[request.name] = _flag_paths(services[request.name], unwanted=True)
    if len(services) > MAX_CHAINS:
        raise Conflict(f"the controller holds at most {MAX_CHAINS:,} chains")
    return replace(state, services=_nested(services, reclassified, remove))


def _nested(services: dict[str, Service], changed: set[str], removed: Collection[str]) -> dict[str, Service]:
    """Record which classifiers lie inside which. Any other overlap is refused."""
    classifiers = {name: service.request.match.classifier for name, service in services.items()}
    gone = changed.union(removed)
    within = {name: set(s.within - gone) for name, s in services.items() if s.within and name not in changed}
    carved = set()
    for name, other in overlapping(classifiers, changed):
        if classifiers[name] == classifiers[other]:
            raise Conflict(f"{name} matches the same traffic as the chain {other}", "match")
        if classifiers[other].contains(classifiers[name]):
            within.setdefault(name, set()).add(other)
            carved.add(other)
        elif classifiers[name].contains(classifiers[other]):
            within.setdefault(other, set()).add(name)
        else:
            raise Conflict(f"{name} overlaps the chain {other}, and neither is more specific", "match")

    heights: dict[str, int] = {}
    for outer_chains in within.values():
        for outer in outer_chains:
            heights[outer] = max(heights.get(outer, 0), len(outer_chains) - len(within.get(outer, ())))
    for name, service in services.items():
        nesting = frozenset(within.get(name, ())), heights.get(name, 0)
        if nesting != (service.within, service.height):
            services[name] = replace(service, within=nesting[0], height=nesting[1])
    # Connections pinned to a broader chain may now belong to a more specific one.
    return services | {name: _flag_paths(services[name], outdated=True) for name in carved}


def _flag_paths(service: Service, **flags: Any) -> Service:
    return replace(service, paths=tuple(replace(path, **flags) for path in service.paths))
