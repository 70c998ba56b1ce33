"""Precedence between chains: which of their classifiers lie inside which. Any other overlap is refused."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

from ryu_apps.model.classifier import EntryId
from ryu_apps.model.precedence import breadth, is_inside, overlap
from ryu_apps.model.scope import Entry, Scope, field_of
from ryu_apps.model.service import UNNESTED, Rank, Service
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.runtime.errors import Conflict


def nested(state: State, changed: Collection[str], unnested: Collection[str], site: Site) -> State:
    """The state with every entry's rank. Raises Conflict if two chains overlap and neither wins.

    `changed` are the chains with a new scope. `unnested` are those that were part of a nest, and have gone
    or have another scope now.
    """
    services = state.services
    within: dict[EntryId, set[EntryId]] = {
        (name, position): set() for name in changed for position in range(len(_scope(services[name]).entries))
    }

    def around(entry: EntryId) -> set[EntryId]:
        if entry not in within:
            known = services[entry[0]].rank(entry[1]).within
            within[entry] = {outer for outer in known if outer[0] not in unnested}
        return within[entry]

    outers, encloses = set(), False
    for name in changed:
        for inner, outer in _nests(state, name, site):
            around(inner).add(outer)
            outers.add(outer)
            encloses |= outer[0] == name

    heights: dict[EntryId, int] = defaultdict(int)
    if unnested or encloses:
        for name in state.index.nested:
            for position, rank in enumerate(services[name].ranks):
                if rank.height or rank.within:
                    around((name, position))
        for outer in outers:
            around(outer)
    else:
        # New entries that enclose none can only raise the heights of those around them.
        while outers:
            heights.update((outer, services[outer[0]].rank(outer[1]).height) for outer in outers)
            outers = set().union(*map(around, outers)) - heights.keys()
    _raise_heights(heights, within, services, site)
    return state.updated(_ranked(services, within, heights))


def _nests(state: State, name: str, site: Site) -> Iterator[tuple[EntryId, EntryId]]:
    """The inner and the outer of each pair of entries that the chain has with another."""
    scope = _scope(state.services[name])
    for position, (other, place) in state.index.classifiers.near(scope.classifiers):
        if other == name:
            continue
        rival = _scope(state.services[other])
        own, theirs = scope.entries[position], rival.entries[place]
        if not overlap(own, theirs, site):
            continue
        if is_inside(own, theirs, site):
            yield (name, position), (other, place)
        elif is_inside(theirs, own, site):
            yield (other, place), (name, position)
        else:
            raise _conflict(state.services[name], own, state.services[other], theirs, site)


def _conflict(service: Service, own: Entry, rival: Service, theirs: Entry, site: Site) -> Conflict:
    field, their_field = field_of(own, service.request, site), field_of(theirs, rival.request, site)
    one, other = service.request.name, f"the chain {rival.request.name}"
    one = one if field == "match" else f"{field} of {one}"
    other = other if their_field == "match" else f"{their_field} of {other}"
    if (own.classifier, own.sides) == (theirs.classifier, theirs.sides):
        return Conflict(f"{one} matches the same traffic as {other}", field)
    hint = "" if _names(own) == _names(theirs) else "; ingress and egress can keep them apart"
    return Conflict(f"{one} overlaps {other}, and neither is more specific{hint}", field)


def _names(entry: Entry) -> list[frozenset[str]]:
    return [side.names for side in entry.sides]


def _raise_heights(
    heights: dict[EntryId, int],
    within: Mapping[EntryId, set[EntryId]],
    services: Mapping[str, Service],
    site: Site,
) -> None:
    """Put each entry above all those inside it, which are narrower and so have had their turn."""
    outers: set[EntryId] = set().union(*within.values())
    widening = sorted(outers, key=lambda e: breadth(_scope(services[e[0]]).entries[e[1]], site))
    for entry in (*(within.keys() - outers), *widening):
        above = heights.get(entry, 0) + 1
        for outer in within[entry]:
            heights[outer] = max(heights[outer], above)


def _ranked(
    services: Mapping[str, Service], within: Mapping[EntryId, set[EntryId]], heights: Mapping[EntryId, int]
) -> dict[str, Service]:
    """The chains in which some entry's rank differs."""
    ranks: dict[str, list[Rank]] = {}
    for entry, outers in within.items():
        (name, position), height = entry, heights.get(entry, 0)
        old = (service := services[name]).rank(position)
        if old.height != height or old.within != outers:
            if name not in ranks:
                ranks[name] = list(service.ranks or [UNNESTED] * len(_scope(service).entries))
            ranks[name][position] = Rank(frozenset(outers), height)
    return {
        name: replace(services[name], ranks=tuple(new) if any(map(any, new)) else ())
        for name, new in ranks.items()
    }


def _scope(service: Service) -> Scope:
    assert service.scope, "a stranded chain is in no nest"
    return service.scope
