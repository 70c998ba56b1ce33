"""Precedence between chains: which of their classifiers lie inside which. Any other overlap is refused.

Each entry has a *height*. It is 0 if no entry of another chain lies inside it, and else one more than the
highest that does. Of the entries that match a packet, the lowest wins.
"""

import heapq
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace

from ryu_apps.model.classifier import EntryId
from ryu_apps.model.precedence import breadth, is_inside, overlap
from ryu_apps.model.scope import Entry, field_of
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.runtime.errors import Conflict


def nested(before: State, after: State, edited: Collection[str], site: Site, limit: float) -> State:
    """`after` with the right heights. The `edited` chains have a new scope, or have gone.

    Raises Conflict if two chains overlap and neither wins, or if an entry lies inside more than `limit`.
    """
    heights: dict[str, list[int]] = {}

    def height(entry: EntryId) -> int:
        name, position = entry
        return heights[name][position] if name in heights else after.services[name].height(position)

    def encloses(outer: EntryId, inner: EntryId) -> bool:
        pair = _entry(after, inner), _entry(after, outer)
        return is_inside(*pair, site) and overlap(*pair, site)

    # A height can fall only just above an entry that has gone, and rise only around a new one.
    due = {outer for inner, outer in _new_nests(after, edited, site, limit) if height(outer) <= height(inner)}
    for gone in _entries(before, edited):
        above = before.services[gone[0]].height(gone[1]) + 1
        due.update(e for e in _neighbours(after, gone[0], _entry(before, gone)) if height(e) == above)

    # The narrowest goes first, so all that lies inside an entry has its final height by that entry's turn.
    queue = sorted((breadth(_entry(after, entry), site), entry) for entry in due)
    while queue:
        name, position = entry = heapq.heappop(queue)[1]
        neighbours, new = _neighbours(after, name, _entry(after, entry)), 0
        for other in neighbours:
            if height(other) >= new and encloses(entry, other):
                new = height(other) + 1
        if new == height(entry):
            continue
        if new > max(limit, height(entry)):
            raise _too_deep(name, limit)
        service = after.services[name]
        heights[name] = heights.get(name) or list(map(service.height, range(len(service.entries))))
        heights[name][position] = new
        for other in neighbours:
            if other not in due and encloses(other, entry):
                due.add(other)
                heapq.heappush(queue, (breadth(_entry(after, other), site), other))
    return after.updated(
        {
            name: replace(after.services[name], heights=tuple(new) if any(new) else ())
            for name, new in heights.items()
        }
    )


def _new_nests(
    state: State, edited: Collection[str], site: Site, limit: float
) -> Iterator[tuple[EntryId, EntryId]]:
    """The inner and the outer of each pair that has an edited chain's entry in it."""
    enclosed: Counter[EntryId] = Counter()
    done: set[EntryId] = set()
    # The narrowest is inside the most others, so a nest beyond the limit is found at once.
    for entry in sorted(_entries(state, edited), key=lambda entry: _entry(state, entry).classifier.breadth):
        own = _entry(state, entry)
        done.add(entry)
        for other in _neighbours(state, entry[0], own):
            if other in done or not overlap(own, theirs := _entry(state, other), site):
                continue
            if is_inside(own, theirs, site):
                inner, outer = entry, other
            elif is_inside(theirs, own, site):
                inner, outer = other, entry
            else:
                raise _conflict(state, entry, other, site)
            enclosed[inner] += 1
            if enclosed[inner] > limit:
                raise _too_deep(inner[0], limit)
            yield inner, outer


def _entries(state: State, names: Collection[str]) -> list[EntryId]:
    services = filter(None, map(state.services.get, names))
    return [(s.request.name, position) for s in services for position in range(len(s.entries))]


def _entry(state: State, entry: EntryId) -> Entry:
    return state.services[entry[0]].entries[entry[1]]


def _neighbours(state: State, name: str, own: Entry) -> list[EntryId]:
    """The entries of other chains that may share a packet with this one."""
    return [other for other in state.index.classifiers.near(own.classifier) if other[0] != name]


def _too_deep(name: str, limit: float) -> Conflict:
    rule = f"a classifier may lie inside at most {limit} classifiers of other chains"
    return Conflict(f"the chain {name} is part of a nest that is too deep: {rule}", "match")


def _conflict(state: State, entry: EntryId, rival: EntryId, site: Site) -> Conflict:
    own, theirs = _entry(state, entry), _entry(state, rival)
    field = field_of(own, state.services[entry[0]].request, site)
    their_field = field_of(theirs, state.services[rival[0]].request, site)
    one = entry[0] if field == "match" else f"{field} of {entry[0]}"
    other = f"the chain {rival[0]}" if their_field == "match" else f"{their_field} of the chain {rival[0]}"
    if (own.classifier, own.sides) == (theirs.classifier, theirs.sides):
        return Conflict(f"{one} matches the same traffic as {other}", field)
    same_ends = [side.names for side in own.sides] == [side.names for side in theirs.sides]
    hint = "" if same_ends else "; ingress and egress can keep them apart"
    return Conflict(f"{one} overlaps {other}, and neither is more specific{hint}", field)
