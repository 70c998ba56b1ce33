"""The heuristic's plan for one server budget."""

from __future__ import annotations

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from stringer_engine.heuristic.bulk import IDLE, Bulk
from stringer_engine.heuristic.levels import lowest_level
from stringer_engine.heuristic.search import Search, racks_to_search
from stringer_engine.heuristic.stages import lowest_latency, route_in_bulk
from stringer_engine.incremental.draft import Draft
from stringer_engine.incremental.latency import bearable_levels, meet_limits, place_by_limit
from stringer_engine.incremental.pathfinder import Caps
from stringer_engine.incremental.placing import ladder_from, place_all
from stringer_engine.model.plan import OPTIMALITY_GAP, TOLERANCE, Objective, Routing
from stringer_engine.model.problem import Chain
from stringer_engine.model.rules import broken_constraint, is_constrained, partners
from stringer_engine.task import Candidate, Task, best

_FEW_CHAINS = 20
_ONE_BY_ONE_LIMIT = 400
"""The most chains for which placing them one at a time is tried even when a plan has been found."""
_WORTH_A_SLOW_WAY = 1.01
"""Of the bound."""
_MOST_LATE_CHAINS = 12
"""Moving more chains than this to meet their limits takes long, and seldom succeeds."""


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A large plan is a million small objects, none in a cycle. Scanning them takes a third of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@_collector_paused()
def lowest_peak(task: Task, budget: int, enough: float = 0.0) -> Candidate | None:
    """The lowest peak found on at most `budget` servers. The search may stop at a peak of `enough`."""
    floor = task.bound.at(budget)
    if not task.chains or floor > 1 + TOLERANCE:
        return task.candidate({})
    floor, found = max(floor, 1e-12), None
    for special in _ways_to_divide(task, budget, floor):
        if found:
            close = 1 + OPTIMALITY_GAP if len(special) <= _FEW_CHAINS else _WORTH_A_SLOW_WAY
            if found.peak <= max(floor * close, enough) or len(special) > _ONE_BY_ONE_LIMIT:
                break
        rivals = _special_first(task, budget, special, (min(max(floor, enough), 1.0), enough), found)
        found = best([found, *rivals], Objective(max_servers=budget))
    return found


def _ways_to_divide(task: Task, budget: int, floor: float) -> Iterator[list[Chain]]:
    """Ever longer lists of chains to place one at a time, which is slower than in bulk but heeds any rule."""
    tree, apart = task.tree, partners(task.chains)
    bearable = bearable_levels(tree, task.chains, task.bound.of_network(budget))
    special = [c for c in task.chains if c.fixed_paths or not c.splittable or c.name in apart]
    yield special
    limited = [
        c for c in task.chains if is_constrained(c) or bearable.get(c.name, 1) < floor or c.name in apart
    ]
    if len(limited) > len(special):
        yield limited
    awkward = limited or bearable or tree.has_links or (tree.slots > 1).any()
    if len(limited) < len(task.chains) and (awkward or len(task.chains) <= _FEW_CHAINS):
        yield list(task.chains)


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
    polished = map(task.candidate, lowest_latency(search, placement))
    return best([found, *polished], Objective(max_servers=found.servers)) or found


def repaired(task: Task, routing: Routing, budget: int) -> Candidate | None:
    """The routing as a candidate, after moving what it takes to meet the limits on hops and latency."""
    if all(chain.max_latency is None and chain.max_hops is None for chain in task.chains):
        return task.candidate(routing)
    draft = Draft(task.tree, task.chains, routing, budget)
    draft.deadline = task.grace
    ladder = ladder_from(min(draft.figures.peak, 1.0))
    hopping = [
        c for c in draft.figures.chains if c.max_hops and broken_constraint(task.tree, c, routing[c.name])
    ]
    for chain in hopping:
        draft.remove(chain)
    if not place_all(draft, hopping, ladder, routing) or len(draft.figures.late()) > _MOST_LATE_CHAINS:
        return None
    met = meet_limits(draft, ladder)
    return task.candidate(met.routing, met.figures) if met else None


def _special_first(
    task: Task, budget: int, special: Sequence[Chain], goals: tuple[float, float], rival: Candidate | None
) -> Iterator[Candidate | None]:
    """Places the special chains one at a time under a cap, and the others in bulk around them.

    `goals` are the first cap to try and a peak that is low enough.
    """
    names, (floor, enough) = {chain.name for chain in special}, goals
    others = [chain for chain in task.chains if chain.name not in names]
    bearable = bearable_levels(task.tree, special, task.bound.of_network(budget))
    empty = Draft(task.tree, task.chains, {}, budget)
    empty.preferred = task.running
    seen: dict[float, Candidate] = {}

    def attempt(ladder: Sequence[Caps], task: Task) -> Candidate | None:
        placed, level = empty.copy(), ladder[0].server
        last_resort = not (rival or seen) and budget >= task.tree.server_count
        placed.deadline = task.cutoff if last_resort else task.grace
        if not place_by_limit(placed, special, ladder, bearable):
            return None
        if not (draft := meet_limits(placed, ladder_from(level))):
            return None
        if not others:
            return task.candidate(draft.routing, draft.figures)
        routings = route_in_bulk(task, Bulk(draft, others, level), budget, enough)
        return best((repaired(task, routing, budget) for routing in routings), Objective(max_servers=budget))

    def reaches(level: float) -> tuple[Candidate | None, float]:
        # A cap that rises where it must gives a plan at once, to fall back on.
        ladder = ladder_from(level) if level == floor else [Caps(level, level)]
        if known := next((found for found in seen.values() if found.meets(level)), None):
            return known, 0.0
        if (rival or seen) and task.seconds_left <= 0:
            return None, 1.0
        if found := attempt(ladder, task.but(effort=0)):
            seen[level] = found
        return (found, 0.0) if found and found.meets(level) else (None, 0.02)

    if not special and (task.tree.links_in_peak or not task.tree.has_links):
        yield attempt([Caps(floor, floor)], task)
        return
    steps = 6 if len(special) <= _ONE_BY_ONE_LIMIT else 2
    lowest_level(task, reaches, floor, rival.peak if rival else 1.0, steps)
    yield from seen.values()
    if others and seen and task.effort and task.seconds_left > 0:
        level = min(seen, key=lambda level: seen[level].peak)
        yield attempt(ladder_from(level), task)
