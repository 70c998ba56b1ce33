"""Simulated annealing. Moves start at violations, and each failure to mend one raises its penalty."""

from __future__ import annotations

import math

from stringer_engine.search import parameters
from stringer_engine.search.kernel.admission import conclude
from stringer_engine.search.kernel.chance import below, uniform
from stringer_engine.search.kernel.compiling import by_reference, compiled, entry_point
from stringer_engine.search.kernel.costs import is_over
from stringer_engine.search.kernel.loads import refresh
from stringer_engine.search.kernel.moves import move
from stringer_engine.search.kernel.state import NONE, State


@compiled
def _is_violated(s: State, suspect: int) -> bool:
    if suspect < len(s.nodes):
        return is_over(s.nodes[suspect], s.nodes[suspect].load)
    chain = s.chains[suspect - len(s.nodes)]
    return bool(chain.missing > 0 or chain.latency > chain.max_latency)


@compiled
def _violation(s: State) -> int:
    """A suspect that is in violation, or NONE. Those that are found not to be are struck off."""
    terms = s.terms
    while terms.suspects:
        place = below(terms, terms.suspects)
        suspect = s.suspects[place]
        if _is_violated(s, suspect):
            return int(suspect)
        terms.suspects -= 1
        s.suspects[place] = s.suspects[terms.suspects]
        if suspect < len(s.nodes):
            s.nodes[suspect].suspect = False
        else:
            s.chains[suspect - len(s.nodes)].suspect = False
    return NONE


@compiled
def _raised(penalty: float, base: float) -> float:
    return min(penalty * parameters.PENALTY_GROWTH + parameters.PENALTY_STEP * base, parameters.STRICT * base)


@entry_point
def anneal(state: State, effort: float, temperature: float, focus: float, reshaping: float) -> None:
    """Makes moves until that much more effort is spent. With a `focus`, it ends when nothing is violated.

    `focus` is the share of the moves that start at a violation, and `reshaping` of those that change hosts.
    """
    s = by_reference(state)
    terms, nodes, end, moves = s.terms, s.nodes, s.terms.effort + effort, 0
    while terms.effort < end and terms.size > terms.switches and len(s.chains):
        if moves > 32 + (len(s.paths) - terms.free) // 8 or (focus > 0 and terms.violations == 0):
            refresh(s)
            moves = 0
            if focus > 0 and terms.violations == 0:
                return
        suspect, lateness = _violation(s) if uniform(terms) < focus else NONE, terms.lateness
        terms.cost, terms.ruined, terms.sliver, moves = 0.0, 0, 10 ** (-3 * uniform(terms)), moves + 1
        terms.effort += 10
        threshold = -temperature * math.log(1 - uniform(terms)) - 1e-12
        chain = s.chains[max(suspect - len(nodes), 0)]
        if conclude(s, move(s, suspect, threshold, reshaping), lateness) and suspect >= len(nodes):
            terms.violations -= chain.missing > 0
            chain.missing = 0.0
        if terms.learning and suspect != NONE and _is_violated(s, suspect):
            if suspect < len(nodes):
                nodes[suspect].penalty = _raised(nodes[suspect].penalty, nodes[suspect].base_penalty)
            else:
                chain.penalty = _raised(chain.penalty, terms.base_penalty)
    refresh(s)
