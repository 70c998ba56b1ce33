"""The stages for the chains that may be split freely: allocate, place, route, improve."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from stringer_engine.heuristic.bulk import IDLE, Bulk
from stringer_engine.heuristic.levels import lowest_level
from stringer_engine.heuristic.local import route_locally
from stringer_engine.heuristic.packing import Packer
from stringer_engine.heuristic.placement import place_instances
from stringer_engine.heuristic.search import Search, racks_to_search
from stringer_engine.model.flows import Flow
from stringer_engine.model.plan import TOLERANCE, Routing
from stringer_engine.model.tree import Flags, Floats, Ints
from stringer_engine.task import Task

_SEARCH_WORK_PER_SERVER = 12_000
_MOST_SEARCH_WORK = 800_000
_FAR = 1.03
"""Of the bound. Scaling that leaves the peak above this gets greedy packing as a rival."""
_POLISH_WORK = 25_000


def route_in_bulk(task: Task, bulk: Bulk, budget: int, enough: float) -> Iterator[Routing]:
    """Rival routings with a low peak. They heed capacities, but no limit of a single chain."""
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
            if routings := list(lowest_latency(search, _aligned(task, bulk, placement))):
                yield from routings
                # The search does not count hops, while the other ways keep paths as short as can be.
                if all(chain.max_hops is None for chain in bulk.chains):
                    continue
        yield from _without_search(task, bulk, placement, max(network_peak, min(goal, 1.0)))


def lowest_latency(search: Search, placement: Ints) -> Iterator[Routing]:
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
        if flows := lowest_level(task, lambda level: attempt(level, level), low, peak, 2):
            yield bulk.routing(placement, flows)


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
