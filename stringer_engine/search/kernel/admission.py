"""Putting chains on their former paths or their cheapest ones, and taking them off."""

from __future__ import annotations

import math

from stringer_engine.search import parameters
from stringer_engine.search.kernel.chance import below
from stringer_engine.search.kernel.compiling import by_reference, compiled, entry_point
from stringer_engine.search.kernel.loads import commit, set_flow, undo
from stringer_engine.search.kernel.paths import anchor_at_ends, follow, route
from stringer_engine.search.kernel.state import DUST, NONE, Array, State


@compiled
def conclude(s: State, succeeded: bool, lateness: float) -> bool:
    """Keeps the changes if they succeeded and, in a strict search, made no chain later."""
    terms = s.terms
    succeeded &= not terms.strict or terms.lateness <= lateness + 1e-11
    if not succeeded:
        undo(s, 0)
    commit(s)
    return succeeded


@entry_point
def keep(state: State, numbers: Array, flows: Array, hosts: Array) -> None:
    """Puts missing flow on the given paths, in turn, as far as the rules allow."""
    s = by_reference(state)
    for path in range(len(numbers)):
        chain, lateness = s.chains[numbers[path]], s.terms.lateness
        for step in range(chain.length):
            s.visits[step].host = hosts[path, step]
        part = follow(s, numbers[path], min(flows[path], chain.missing)) if chain.missing > 0 else 0.0
        if conclude(s, part > 0, lateness):
            chain.missing = chain.missing - part if chain.missing - part > chain.rate * DUST else 0.0


@entry_point
def withdraw(state: State, numbers: Array) -> None:
    """Takes chains off all their paths."""
    s = by_reference(state)
    for number in numbers:
        while s.chains[number].first_path != NONE:
            set_flow(s, s.chains[number].first_path, 0.0)
            commit(s)


@entry_point
def admit(state: State, numbers: Array, fastest: bool) -> None:
    """Routes what is missing of each chain in turn. One that does not fit whole is left with no path."""
    s = by_reference(state)
    terms, anchor, allowance = s.terms, NONE, s.terms.effort + 1000 * parameters.ADMISSION_EFFORT
    for number in numbers:
        chain, allowance = s.chains[number], allowance + parameters.ADMISSION_EFFORT
        # Where many chains do not fit, each gets only a glance, so that the time stays linear.
        thorough = terms.whole_tree or terms.effort < allowance
        terms.reach = thorough * (terms.size if chain.splittable else 512)
        # Each attempt after one that was too slow cares more for latency, and sends smaller pieces.
        for attempt in range(
            (parameters.ATTEMPTS - 1) * fastest,
            0 if chain.pinned or chain.missing == 0 else parameters.ATTEMPTS,
        ):
            follows, lateness = anchor != NONE and chain.bearable > 0, terms.lateness
            s.anchors[0] = anchor if follows else terms.switches + below(terms, terms.size - terms.switches)
            terms.anchors = 1
            anchor_at_ends(s, chain)
            most = min(chain.missing, chain.capacity) / attempt if attempt > 1 else math.inf
            routed = route(
                s, number, chain.missing, most, 4.0**attempt, (parameters.DRAWS << min(attempt, 4)) * thorough
            )
            if conclude(s, routed, lateness):
                chain.missing = 0.0
            if chain.missing == 0 or not thorough or (not routed and (attempt or terms.whole_tree)):
                break
        path = chain.first_path if chain.bearable > 0 and chain.missing == 0 else NONE
        while path != NONE:
            # Its hosts stay as idle as it needs them, and the next such chain looks there first.
            for step in range(chain.length):
                anchor = s.visits[path * terms.longest + step].host
                host = s.nodes[anchor]
                host.onset = host.goal = host.expected = min(host.goal, max(chain.bearable, host.load))
            path = s.paths[path].next
        while chain.missing > 0 and chain.first_path != NONE:
            chain.missing = chain.rate
            set_flow(s, chain.first_path, 0.0)
            commit(s)
