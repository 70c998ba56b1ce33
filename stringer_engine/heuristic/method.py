"""The heuristic's plan for one server budget."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from stringer_engine.heuristic.bulk import IDLE, Bulk
from stringer_engine.heuristic.local import route_locally
from stringer_engine.heuristic.packing import Packer
from stringer_engine.heuristic.placement import place_instances
from stringer_engine.heuristic.search import Search, racks_to_search
from stringer_engine.incremental.draft import Draft
from stringer_engine.incremental.latency import meet_limits
from stringer_engine.incremental.pathfinder import Caps
from stringer_engine.incremental.placing import ladder_from, place_all
from stringer_engine.model.flows import Flow
from stringer_engine.model.plan import OPTIMALITY_GAP, TOLERANCE, Objective, Routing
from stringer_engine.model.problem import Chain
from stringer_engine.model.rules import is_constrained, partners
from stringer_engine.model.tree import Flags, Floats, Ints
from stringer_engine.task import Candidate, Task, best

Result = TypeVar("Result")

_SEARCH_WORK_PER_SERVER = 12_000
_MOST_SEARCH_WORK = 800_000
_FAR = 1.03
"""Of the bound. Scaling that leaves the peak above this gets greedy packing as a rival."""
_POLISH_WORK = 25_000
_ONE_BY_ONE_LIMIT = 400
"""The most chains for which placing them one at a time is tried even when a plan has been found."""


def lowest_peak(task: Task, budget: int, enough: float = 0.0) -> Candidate | None:
    """The lowest peak found on at most `budget` servers. The search may stop at a peak of `enough`."""
    tree, objective = task.tree, Objective(max_servers=budget)
    floor = task.bound.at(budget)
    if not task.chains or floor > 1 + TOLERANCE:
        return task.candidate({})
    floor = max(floor, 1e-12)
    apart = partners(task.chains)
    special = [chain for chain in task.chains if is_constrained(chain) or chain.name in apart]
    found = best(_special_first(task, budget, special, floor, enough), objective)
    if found and found.peak <= max(floor * (1 + OPTIMALITY_GAP), enough):
        return found

    # Placing one chain at a time can share servers and follows every limit, which routing in bulk cannot.
    limited = [chain for chain in task.chains if chain.max_latency is not None]
    rest = len(task.chains) - len(special)
    if limited and len(limited) < len(task.chains) and not found:
        first = list(dict.fromkeys(special + limited))
        found = best(_special_first(task, budget, first, floor, enough), objective)
    awkward = bool(special or limited or tree.has_links or (tree.slots > 1).any())
    if rest and (awkward or rest <= 20) and (rest <= _ONE_BY_ONE_LIMIT or not found):
        found = best([found, *_special_first(task, budget, task.chains, floor, enough)], objective)
    return found


def polish(task: Task, found: Candidate) -> Candidate:
    """The same instances with the best routing, where the problem is small enough to find it."""
    tree, running = task.tree, found.figures.running
    if not task.chains or running.sum(axis=0).max() > 1:
        return found
    bulk = Bulk(Draft(tree, task.chains, {}, found.servers), task.chains, max(found.peak, 1e-12))
    placement = np.where(running.any(axis=0), running.argmax(axis=0), IDLE)
    if (racks := racks_to_search(bulk, placement)) is None:
        return found
    search = Search(task.but(effort=0), bulk, racks, found.servers, max(found.peak, 1e-12))
    polished = map(task.candidate, _lowest_latency(search, placement))
    return best([found, *polished], Objective(max_servers=found.servers)) or found


def repaired(task: Task, routing: Routing, budget: int) -> Candidate | None:
    """The routing as a candidate, after moving what it takes to meet the latency limits."""
    if all(chain.max_latency is None for chain in task.chains):
        return task.candidate(routing)
    draft = Draft(task.tree, task.chains, routing, budget)
    met = meet_limits(draft, ladder_from(min(draft.figures.peak, 1.0)))
    return task.candidate(met.routing, met.figures) if met else None


def _special_first(
    task: Task, budget: int, special: Sequence[Chain], floor: float, enough: float
) -> Iterator[Candidate | None]:
    """Places the special chains one at a time under a cap, and the others in bulk around them."""
    names = {chain.name for chain in special}
    others = [chain for chain in task.chains if chain.name not in names]
    empty = Draft(task.tree, task.chains, {}, budget)
    empty.preferred = task.running

    def attempt(level: float, task: Task) -> Candidate | None:
        draft: Draft | None = empty.copy()
        if not draft or not place_all(draft, special, [Caps(level, level)]):
            return None
        if not (draft := meet_limits(draft, ladder_from(level))):
            return None
        if not others:
            return task.candidate(draft.routing, draft.figures)
        routings = _in_bulk(task, Bulk(draft, others, level), budget, enough)
        return best((repaired(task, routing, budget) for routing in routings), Objective(max_servers=budget))

    if not special and (task.tree.links_in_peak or not task.tree.has_links):
        yield attempt(floor, task)
        return
    seen: dict[float, Candidate] = {}

    def reaches(level: float) -> tuple[Candidate | None, float]:
        if found := attempt(level, task.but(effort=0)):
            seen[level] = found
        return (found, 0.0) if found and found.meets(level) else (None, 0.02)

    steps = 6 if len(special) <= _ONE_BY_ONE_LIMIT else 2
    _lowest_level(task, reaches, min(max(floor, enough), 1.0), 1.0, steps)
    yield from seen.values()
    if others and seen and task.effort and task.seconds_left > 0:
        yield attempt(min(seen, key=lambda level: seen[level].peak), task)


def _in_bulk(task: Task, bulk: Bulk, budget: int, enough: float) -> Iterator[Routing]:
    allocation, network_peak = task.bound.allocation(budget), task.bound.of_network(budget)
    if not 0 < allocation.peak < np.inf:
        return
    floor = max(task.bound.at(budget), 1e-12)
    starts: list[Flags | None] = [task.running, None] if task.running.any() else [None]
    for keep in starts:
        placement = place_instances(
            bulk, allocation.counts, (allocation.peak, network_peak), keep, task.effort
        )
        if keep is None:
            placement = _aligned(task, bulk, placement)
        even = bulk.server_levels(placement)
        if even.max() > 1e9:
            continue
        goal = max(floor, enough)
        if (racks := racks_to_search(bulk, placement)) is not None:
            search = Search(task, bulk, racks, budget, floor)
            work = min(_SEARCH_WORK_PER_SERVER * budget, _MOST_SEARCH_WORK) * task.effort / len(starts)
            placement = search.improve(placement, np.ones(len(even)), work, floor / goal * (1 - TOLERANCE))
            if routings := list(_lowest_latency(search, _aligned(task, bulk, placement))):
                yield from routings
                continue
        yield from _without_search(task, bulk, placement, max(network_peak, min(goal, 1.0)))


def _lowest_latency(search: Search, placement: Ints) -> Iterator[Routing]:
    """Routings at the placement's lowest peak that trade even servers against short paths."""
    bulk, task = search.bulk, search.task
    even = bulk.server_levels(placement)
    flows, headroom = search.route(placement, np.ones(len(even)))
    if not flows or headroom <= 0:
        return
    yield bulk.routing(placement, flows)
    level = np.minimum(even * headroom / search.router.reference, 1)
    holding = []
    for give in (0.3, 0.1, 0.0):
        fill = level + give * (1 - level)
        flows, reached = search.route(placement, fill)
        if not flows or reached < headroom * (1 - TOLERANCE):
            break
        holding.append(fill)
        yield bulk.routing(placement, flows)
    if holding and task.effort and not task.running.any():
        shorter = search.improve(placement, holding[-1], _POLISH_WORK * task.effort)
        if flows := search.route(shorter, holding[-1])[0]:
            yield bulk.routing(shorter, flows)


def _without_search(task: Task, bulk: Bulk, placement: Ints, goal: float) -> Iterator[Routing]:
    """Greedy packing reaches the bound where switches are roomy; scaling comes closer where they are not."""
    packer, even = Packer(bulk, placement), bulk.server_levels(placement)
    lowest = max(float(even.max()), goal)

    def attempt(server_level: Floats | float, switch_level: float) -> tuple[list[Flow] | None, float]:
        flows, unrouted = packer.pack(server_level, switch_level)
        return None if unrouted else flows, unrouted

    # Some servers could be far below the peak. Keep them there if the switches allow it.
    uneven = even.min(initial=np.inf, where=even > 0) < 0.97 * lowest
    flows, unrouted = attempt(lowest, lowest)
    if flows:
        evener = (attempt(even + give * (lowest - even), lowest)[0] for give in (0.0, 0.3) if uneven)
        yield bulk.routing(placement, next(filter(None, evener), flows))
        return
    peak = 1.0
    if task.seconds_left > 0 and (local := route_locally(task, bulk, placement, lowest)):
        yield bulk.routing(placement, local[0])
        peak = min(local[1], peak)
    if peak > lowest * _FAR or peak > lowest * (1 + 2 * unrouted):
        low = min(lowest * (1 + 1.2 * unrouted), peak)
        if flows := _lowest_level(task, lambda level: attempt(level, level), low, peak, 2):
            yield bulk.routing(placement, flows)


def _lowest_level(
    task: Task, attempt: Callable[[float], tuple[Result | None, float]], low: float, most: float, steps: int
) -> Result | None:
    """Raises the level from `low`, by at least the shortfall that each attempt reports, then bisects."""
    level, rise = low, 0.0
    while True:
        found, shortfall = attempt(level)
        if found is not None:
            break
        if level >= most:
            return None
        rise = max(2 * rise, 1.2 * shortfall, 0.002) if task.seconds_left > 0 else max(4 * rise, 0.1)
        low, level = level, min(level * (1 + rise), most)
    for _ in range(steps):
        if level <= low * 1.002 or task.seconds_left <= 0:
            break
        middle = (low + level) / 2
        if (better := attempt(middle)[0]) is None:
            low = middle
        else:
            found, level = better, middle
    return found


def _aligned(task: Task, bulk: Bulk, placement: Ints) -> Ints:
    """The same placement, with equal servers in a rack swapped so that running instances stay."""
    if not task.running.any():
        return placement
    tree, aligned = task.tree, placement.copy()
    peers: dict[tuple[int, int, float], list[int]] = {}
    for host in np.flatnonzero(~bulk.taken).tolist():
        peers.setdefault(
            (tree.rack[host], tree.kind[host], tree.link_rate[tree.switch_count + host]), []
        ).append(host)
    for hosts in peers.values():
        wanted, unmatched = placement[hosts].tolist(), []
        for host in hosts:
            staying = next((vnf for vnf in wanted if vnf != IDLE and task.running[vnf, host]), None)
            if staying is None:
                unmatched.append(host)
            else:
                aligned[host] = staying
                wanted.remove(staying)
        aligned[unmatched] = wanted
    return aligned
