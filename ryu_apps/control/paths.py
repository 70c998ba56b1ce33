"""The life of a numbered path: issued for a plan, drained when the plan moves on, closed, and freed."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

from ryu_apps.chains.service import Instance, Service, ServicePath
from ryu_apps.control.errors import Conflict
from ryu_apps.control.state import State
from ryu_apps.steering.addresses import PATH_IDS
from stringer_engine import Path, Plan

IN_FLIGHT_SECONDS = 1.0
REPLYING_SECONDS = 3600.0
KEPT_SHARE = 0.8
"""A path whose share falls below this fraction of its highest is reissued, or its pinned connections would
keep it overloaded for as long as they last."""


def following(state: State, plan: Plan, now: float) -> State:
    """The state whose active paths are the plan's. A chain that the plan rejects waits, with none."""
    free = _free_ids(state)
    last = state.next_path - 1

    def issue() -> int:
        nonlocal last
        if (last := next(free, 0)) == 0:
            raise Conflict(
                f"all {len(PATH_IDS):,} path ids are in use: try again when old paths have drained"
            )
        return last

    changed = {}
    for name, service in state.services.items():
        routing = plan.layout.paths.get(name)
        if routing is None:
            reason = plan.rejected[name].reason
            if service.active or service.waiting != reason:
                retiring = tuple(path for path in service.paths if path.phase != "active")
                changed[name] = replace(service, paths=retiring, waiting=reason)
        elif routing != service.routing or service.outdated or service.active_vnfs != service.request.vnfs:
            changed[name] = replace(service, paths=_reroute(service, routing, issue, now), waiting=None)
    return replace(state.updated(changed), next_path=last + 1) if changed else state


def without_paths_through(state: State, lost: Collection[Instance]) -> State:
    """Nothing can drain through an instance that is gone, so its paths go at once."""
    return state.updated(
        {
            name: replace(
                service, paths=tuple(p for p in service.paths if not any(s in lost for s in p.steps))
            )
            for name, service in state.services.items()
            if lost and not service.instances.isdisjoint(lost)
        }
    )


def retired(state: State) -> Iterator[ServicePath]:
    for service in state.services.values():
        if len(service.paths) > len(service.active):
            yield from (path for path in service.paths if path.phase != "active")


def after_draining(state: State, idle: Collection[ServicePath], now: float) -> State:
    """Close the draining paths that are `idle` or past the limit, and free those closed a moment ago."""

    def advance(path: ServicePath, service: Service) -> Iterator[ServicePath]:
        age = now - path.since
        # A reply to a NAT's address matches no chain. While the instances stay, so does its way in, until
        # the connection's next forward packet pins it to the new path.
        twin = path.symmetric and any(p.symmetric and p.steps == path.steps for p in service.active)
        if path.phase == "draining" and (path in idle or age >= state.policy.drain_limit):
            yield replace(path, phase="replying" if twin and path not in idle else "closed", since=now)
        elif path.phase == "replying" and (path in idle or not twin or age >= REPLYING_SECONDS):
            yield replace(path, phase="closed", since=now)
        elif path.phase != "closed" or 0 <= age < IN_FLIGHT_SECONDS:
            yield path

    changed = {}
    for name, service in state.services.items():
        if len(service.paths) > len(service.active):
            paths = tuple(after for path in service.paths for after in advance(path, service))
            if paths != service.paths:
                changed[name] = replace(service, paths=paths)
    return state.updated(changed)


def _reroute(
    service: Service, routing: tuple[Path, ...], issue: Callable[[], int], now: float
) -> tuple[ServicePath, ...]:
    shares: dict[tuple[Instance, ...], float] = defaultdict(float)
    for path in routing:
        shares[tuple(map(Instance, path.servers, service.request.vnfs))] += path.share
    others = {path.id: path for path in service.paths}
    reusable = {
        path.steps: path
        for path in service.paths
        if path.phase in ("active", "draining") and not path.outdated
    }
    active = []
    for steps, share in shares.items():
        old = reusable.get(steps)
        if old and share >= KEPT_SHARE * old.highest_share:
            del others[old.id]
            active.append(ServicePath(old.id, steps, old.symmetric, share, max(share, old.highest_share)))
        else:
            active.append(ServicePath(issue(), steps, service.request.symmetric, share, share))
    draining = (
        replace(p, phase="draining", since=now) if p.phase == "active" else p for p in others.values()
    )
    return (*active, *draining)


def _free_ids(state: State) -> Iterator[int]:
    """Ids go round in a circle, so that one is reused as late as possible."""
    used = {path.id for service in state.services.values() for path in service.paths}
    for ids in (range(state.next_path, PATH_IDS.stop), range(PATH_IDS.start, state.next_path)):
        yield from (path_id for path_id in ids if path_id not in used)
