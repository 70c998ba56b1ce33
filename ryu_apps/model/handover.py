"""Open connections follow an edit at once, and keep the instances that their old and new paths share.

A connection is recorded with its path's id. So an edit closes each path whose connections may now belong
elsewhere, and lets new paths *take over* the old id:

- An heir takes the packets of the end that opened the connection. They are classified anyway, so each chain
  that may get them has an heir of its own.
- A `replying` path takes the answers. They cannot be classified until a NAT has been undone, so the last
  switch of such a path checks them. It is needed only until the opener's next packet.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import replace

from ryu_apps.model.precedence import is_inside, overlap, overlap_in_reverse
from ryu_apps.model.scope import Entry
from ryu_apps.model.service import PATH_IDS, Bequest, Instance, Phase, Service, ServicePath
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State

MOST_DONATIONS = 100_000
"""Pairs of chains in one edit, far more than there are path ids for. Beyond it, connections start anew."""


def with_donors(before: State, after: State, edited: Iterable[str], site: Site) -> State:
    """Mark the paths that may lose connections to this edit, and tell each chain whose it may gain."""
    losers: set[str] = set()
    donors: dict[str, set[str]] = defaultdict(set)
    pairs = 0
    for name in edited:
        old, new = _entries(before, name), _entries(after, name)
        if old and old != new:
            losers.add(name)
        is_full = pairs > MOST_DONATIONS
        losing = _overruled(new - old, before, site, ignored=losers if is_full else ()) - {name}
        gaining = set() if is_full else _overruled(old - new, after, site) - {name}
        losers |= losing
        donors[name] |= losing
        for other in gaining:
            donors[other].add(name)
        pairs += len(losing) + len(gaining)

    changes = {
        name: after.services[name].with_paths_flagged(outdated=True)
        for name in losers & after.services.keys()
    }
    adopted: set[int] = set()
    for name in sorted(filter(donors.get, donors)):
        service, bequests = changes.get(name, after.services[name]), []
        for donor in sorted(donors[name]):
            for path in before.services[donor].open_paths:
                if not set(path.vnfs).isdisjoint(service.request.vnfs):
                    # A deleted chain cannot carry its answers any more, so one heir's chain does.
                    with_answers = donor not in after.services and path.id not in adopted
                    adopted.add(path.id)
                    bequests.append(Bequest(path, with_answers))
        if bequests:
            changes[name] = replace(service, bequests=tuple(bequests))
    return after.updated(changes)


def _entries(state: State, name: str) -> set[Entry]:
    return set(state.services[name].entries) if name in state.services else set()


def _overruled(entries: Iterable[Entry], state: State, site: Site, ignored: Container[str] = ()) -> set[str]:
    """The chains that would take some of these entries' connections, were it not for the entries."""
    found, near = set(), state.index.classifiers.near
    for own in entries if state.services else ():
        # Only an entry that names no destination port matches in reverse, and then it holds port 0.
        for name, place in near(own.classifier.mirrored()._replace(destination_port=(0, 0))):
            if name not in ignored and overlap_in_reverse(own, state.services[name].entries[place], site):
                found.add(name)
        for name, place in near(own.classifier):
            theirs = state.services[name].entries[place]
            if name not in ignored and not is_inside(theirs, own, site) and overlap(own, theirs, site):
                found.add(name)
    return found


def is_due(service: Service) -> bool:
    return bool(service.bequests) or any(_is_stale(path, service) for path in service.paths)


def _is_stale(path: ServicePath, service: Service) -> bool:
    return path.phase != "closed" and (path.outdated or path.vnfs != service.request.vnfs)


def handed_over(
    service: Service, site: Site, issue: Callable[[], int], ids_in_use: int, now: float
) -> Service:
    """The chain with its stale paths closed, and with heirs to those and to its bequests."""
    if not service.scope:
        return replace(service, paths=(), bequests=())
    stale = [path for path in service.paths if _is_stale(path, service)]
    paths = [path for path in service.paths if path not in stale]
    defaults = service.scope.defaults(site)

    def ends(like: ServicePath, phase: Phase) -> tuple[tuple[str, ...], ...]:
        """An answer must find its opener, who may be no endpoint of the chain any more."""
        return like.defaults if phase == "replying" else defaults

    def add(like: ServicePath, steps: tuple[Instance, ...], phase: Phase) -> int:
        since = 0.0 if phase == "active" else now
        path = ServicePath(issue(), steps, ends(like, phase), like.share, phase, since, issued=now)
        paths.append(replace(path, unwanted=like.unwanted, limit_from=like.limit_from))
        return len(paths) - 1

    def take_over(
        ids: dict[int, float], donor: ServicePath, steps: tuple[Instance, ...], *phases: Phase
    ) -> None:
        """By a path with these steps in one of these phases. A new one gets the last."""
        alike = {place: path for place, path in enumerate(paths) if path.phase in phases}
        taken = {number for path in alike.values() for number, _ in path.takes_over}
        if new := tuple(item for item in ids.items() if item[0] not in taken):
            route = steps, ends(donor, phases[-1])
            fitting = [place for place, path in alike.items() if (path.steps, path.defaults) == route]
            place = fitting[0] if fitting else add(donor, steps, phases[-1])
            paths[place] = replace(paths[place], takes_over=paths[place].takes_over + new)

    for path in stale:
        if path.phase == "active":
            add(path, path.steps, "active")
    planned = [path for path in paths if path.phase == "active"]
    # Thousands of chains under one broad chain would each need a path for each of its paths.
    bequests = service.bequests if ids_in_use < len(PATH_IDS) // 2 else ()
    for donor, with_answers in (*(Bequest(path, True) for path in stale), *bequests):
        if not (steps := _inherited_steps(donor, service.request.vnfs, planned)):
            continue
        if donor.phase != "replying":
            take_over({**dict(donor.takes_over), donor.id: now}, donor, steps, "active", "draining")
        if with_answers:
            ids = dict(donor.takes_over) if donor.phase == "replying" else {donor.id: now}
            take_over(ids, donor, steps, "replying")
    paths.sort(key=lambda path: path.phase != "active")
    closed = (replace(path, phase="closed", since=now, takes_over=()) for path in stale)
    return replace(service, paths=(*paths, *closed), bequests=())


def _inherited_steps(
    donor: ServicePath, vnfs: tuple[str, ...], planned: list[ServicePath]
) -> tuple[Instance, ...]:
    """The donor's instances where it has the VNF, and else those of a planned path. Empty if it has none."""
    kept = list(_shared(donor, vnfs))
    if all(kept) or not any(kept) or not planned:
        return tuple(filter(None, kept)) if all(kept) else ()

    def nearness(path: ServicePath) -> tuple[int, bytes]:
        """A hash breaks ties, so that the donors spread out and those with the same steps stay together."""
        common = sum(own == step for own, step in zip(kept, path.steps, strict=True))
        return common, hashlib.blake2b(repr((kept, path.steps)).encode()).digest()

    return tuple(own or step for own, step in zip(kept, max(planned, key=nearness).steps, strict=True))


def _shared(donor: ServicePath, vnfs: tuple[str, ...]) -> Iterator[Instance | None]:
    left = list(donor.steps)
    for vnf in vnfs:
        if step := next((step for step in left if step.vnf == vnf), None):
            left.remove(step)
        yield step
