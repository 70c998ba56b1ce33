"""The life of a numbered path: issued for a plan, drained when the plan moves on, closed, and freed."""

from collections import defaultdict
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Protocol
from weakref import WeakKeyDictionary

from ryu_apps.model import handover
from ryu_apps.model.service import PATH_IDS, Instance, Service, ServicePath
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.runtime.errors import Conflict
from stringer_engine import Path

IN_FLIGHT_SECONDS = 1.0
Routes = Mapping[str, tuple[Path, ...] | str]
"""For some chains, the paths that they are to take, or the reason that they must wait."""


class Evidence(Protocol):
    """What is known of the connections. Each answer is False while there is doubt."""

    def is_idle(self, path: ServicePath, service: Service) -> bool:
        """Whether no connection is recorded with this retired path's own id."""

    def is_forgotten(self, number: int, since: float, service: Service) -> bool:
        """Whether no connection is recorded with this id, which the chain has taken over."""


def following(
    state: State, before: State, routes: Routes, site: Site, now: float, taken: Container[int] = ()
) -> State:
    """The state in which these are the active paths, and open connections follow the edits since `before`.

    No new path gets one of the `taken` ids.
    """
    free = (number for number in _free_ids(state) if number not in taken)
    issued: list[int] = []

    def issue() -> int:
        if not (number := next(free, 0)):
            raise Conflict(
                f"all {len(PATH_IDS):,} path ids are in use: try again when old paths have drained"
            )
        issued.append(number)
        return number

    changed = {}
    for name, routing in routes.items():
        service = state.services[name]
        if isinstance(routing, str):
            if service.active or service.waiting != routing:
                changed[name] = replace(service, paths=_retire(service.paths, now), waiting=routing)
        elif (
            routing != service.routing
            or service.has_unwanted_paths
            or service.active_vnfs != service.request.vnfs
        ):
            changed[name] = replace(service, paths=_reroute(service, routing, site, issue, now), waiting=None)
    names = dict.fromkeys((*routes, *filter(state.services.__contains__, state.changed_since(before))))
    for name in names:
        if handover.is_due(service := changed.get(name, state.services[name])):
            in_use = len(state.index.path_ids) + len(issued)
            changed[name] = handover.handed_over(service, site, issue, in_use, now)
    state = replace(state.updated(changed), next_path=issued[-1] + 1) if issued else state.updated(changed)
    retiring = filter(state.index.retiring.__contains__, names)
    return _with_paths(state, retiring, lambda s: (_timed(path, s, state, now) for path in s.paths))


def without_dead_ends(state: State, lost: Collection[Instance]) -> State:
    """Nothing can drain through an instance that is gone, so its retired paths go at once."""

    def kept(service: Service) -> Iterable[ServicePath]:
        return (p for p in service.paths if p.phase == "active" or not any(step in lost for step in p.steps))

    return _with_paths(state, dict(through(state, lost)), kept)


def through(state: State, instances: Collection[Instance]) -> list[tuple[str, Service]]:
    """The chains that have a path through any of these."""
    if state.index.uses.keys().isdisjoint(instances):
        return []
    wanted = frozenset(instances)
    return [
        (name, service)
        for name, service in state.services.items()
        if not wanted.isdisjoint(service.instances)
    ]


class Detour:
    """Paths through a `held` instance keep their connections and take no new ones. A `lost` one has none."""

    def __init__(self, held: frozenset[Instance] = frozenset(), lost: frozenset[Instance] = frozenset()):
        self.held, self.lost = held, lost
        self._made: WeakKeyDictionary[Service, Service] = WeakKeyDictionary()
        """The rule book keeps a chain's rules only while it is the same object, so each is made once."""

    def of(self, service: Service | None) -> Service | None:
        if not service or (
            self.held.isdisjoint(service.instances) and self.lost.isdisjoint(service.instances)
        ):
            return service
        if service not in self._made:
            kept = [path for path in service.paths if self.lost.isdisjoint(path.steps)]
            held = frozenset(path.id for path in kept if not self.held.isdisjoint(path.steps))
            paths = (_retire([path], path.since)[0] if path.id in held else path for path in kept)
            self._made[service] = replace(service, paths=tuple(paths), held=held)
        return self._made[service]


def reclassified(before: State, after: State, names: Collection[str]) -> frozenset[str]:
    """Which of these chains must change in one step, since traffic may pass from one to another."""

    def claim(state: State, name: str) -> object:
        service = state.services.get(name)
        return service and (service.scope, service.heights)

    def handed_over(state: State, name: str) -> set[int]:
        own = state.services[name].paths
        return {path.id for path in own if path.outdated}.union(*(dict(path.takes_over) for path in own))

    moved = frozenset(name for name in names if claim(before, name) != claim(after, name))
    others = (name for name in names if moved and name not in moved)
    return moved.union(name for name in others if handed_over(before, name) != handed_over(after, name))


def within_budget(state: State) -> State:
    """If old paths keep more servers busy than the policy allows, those outside the plan must go."""
    budget, planned = state.policy.max_servers, {instance.server for instance in state.active_instances}
    if budget is None or len({instance.server for instance in state.instances}) <= budget:
        return state

    def marked(path: ServicePath) -> ServicePath:
        may_stay = path.phase == "active" or planned.issuperset(path.servers)
        return path if may_stay else replace(path, unwanted=True)

    return _with_paths(state, state.index.retiring, lambda service: map(marked, service.paths))


def abandoned(state: State, in_switch: Collection[int], endpoints: Collection[str]) -> set[Instance]:
    """The instances that the switch of these endpoints has no path through, and no other switch needs.

    Such instances show that the stored state is older than the rules. An empty switch shows nothing.
    """
    if not any(number in PATH_IDS for number in in_switch):
        return set()
    kept = (
        path
        for service in state.services.values()
        for path in service.paths
        if path.id in in_switch or not service.scope or service.scope.endpoints.isdisjoint(endpoints)
    )
    return set(state.instances).difference(*(path.steps for path in kept))


def after_draining(state: State, among: Collection[str], evidence: Evidence, now: float) -> State:
    """Close these chains' retired paths that are empty or past the drain limit, and free the closed ones."""
    retiring = filter(state.index.retiring.__contains__, among)
    return _with_paths(state, retiring, lambda service: _drained(service, state, evidence, now))


def drains_further(state: State, name: str, evidence: Evidence, now: float) -> bool:
    service = state.services[name]
    return _drained(service, state, evidence, now) != service.paths


def _drained(service: Service, state: State, evidence: Evidence, now: float) -> tuple[ServicePath, ...]:
    paths = []
    for path in service.paths:
        in_use = tuple(old for old in path.takes_over if not evidence.is_forgotten(*old, service))
        if in_use != path.takes_over:
            path = replace(path, takes_over=in_use)
        if path.phase in ("draining", "replying"):
            path = _timed(path, service, state, now)
            overdue = path.limit_from is not None and now - path.limit_from >= state.policy.drain_limit
            if overdue or (not in_use and (path.phase == "replying" or evidence.is_idle(path, service))):
                path = replace(path, phase="closed", since=now, takes_over=())
        if path.phase != "closed" or 0 <= now - path.since < IN_FLIGHT_SECONDS:
            paths.append(path)
    return tuple(paths)


def _timed(path: ServicePath, service: Service, state: State, now: float) -> ServicePath:
    """The drain limit runs only while the operator wants the path gone. A better plan is no such cause.

    A chain that waits has no room for its old connections either.
    """
    limited = path.unwanted or bool(service.waiting) or not state.drained.isdisjoint(path.servers)
    if path.phase == "active" or limited == (path.limit_from is not None):
        return path
    return replace(path, limit_from=now if limited else None)


def _with_paths(
    state: State, names: Iterable[str], paths_of: Callable[[Service], Iterable[ServicePath]]
) -> State:
    """The state in which these chains have new paths. A chain whose paths are equal stays the same object."""
    changed = {}
    for name in names:
        service = state.services[name]
        if (paths := tuple(paths_of(service))) != service.paths:
            changed[name] = replace(service, paths=paths)
    return state.updated(changed)


def _retire(paths: Iterable[ServicePath], now: float) -> tuple[ServicePath, ...]:
    return tuple(replace(p, phase="draining", since=now) if p.phase == "active" else p for p in paths)


def _reroute(
    service: Service, routing: tuple[Path, ...], site: Site, issue: Callable[[], int], now: float
) -> tuple[ServicePath, ...]:
    assert service.scope, "a stranded chain gets no route"
    shares: dict[tuple[Instance, ...], float] = defaultdict(float)
    for path in routing:
        shares[tuple(map(Instance, path.servers, service.request.vnfs))] += path.share
    others = {path.id: path for path in service.paths}
    reusable = {path.steps: path for path in service.paths if path.phase in ("active", "draining")}
    active = []
    for steps, share in shares.items():
        if old := reusable.get(steps):
            del others[old.id]
            active.append(
                replace(old, share=share, phase="active", since=0.0, unwanted=False, limit_from=None)
            )
        else:
            active.append(ServicePath(issue(), steps, service.scope.defaults(site), share, issued=now))
    return (*active, *_retire(others.values(), now))


def _free_ids(state: State) -> Iterator[int]:
    """Ids go round in a circle, so that one is reused as late as possible."""
    used = state.index.path_ids
    for ids in (range(state.next_path, PATH_IDS.stop), range(PATH_IDS.start, state.next_path)):
        yield from (path_id for path_id in ids if path_id not in used)
