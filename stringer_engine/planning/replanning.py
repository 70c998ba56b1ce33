"""The next plan for a live network: the one in force, changed as little as the new problem allows."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from stringer_engine.bounds.peak import PeakBound
from stringer_engine.incremental.admission import Admission
from stringer_engine.incremental.draft import Draft
from stringer_engine.incremental.latency import meet_limits
from stringer_engine.incremental.placing import evict_excess, ladder_from
from stringer_engine.incremental.relief import relieve
from stringer_engine.model.plan import DEFAULT_OBJECTIVE, DEFAULT_TARGET, Layout, Objective, Plan
from stringer_engine.model.problem import Problem
from stringer_engine.model.rules import broken_constraint, clashes, follows, instances_of, is_constrained
from stringer_engine.model.tree import Tree
from stringer_engine.planning.evaluation import make_plan, placement_of
from stringer_engine.planning.reasons import reasons
from stringer_engine.task import running_flags

_MOST_PASSES = 6


def replan(
    problem: Problem, current: Layout, objective: Objective = DEFAULT_OBJECTIVE, *, preempt: bool = False
) -> Plan:
    """Fits the problem's chains around those of `current`, which may name servers and chains that are gone.

    Paths that are still valid stay, unless their servers are above the target and others have room, or
    moving them is the only way to let a chain in or to meet a latency limit. A chain in force gives way
    to one of a higher priority only with `preempt`.
    """
    start = time.perf_counter()
    draft = redraft(Tree(problem), problem, current, objective, preempt=preempt)
    figures = draft.figures
    bound = PeakBound(draft.tree, figures.chains).at(
        figures.servers_used if objective.max_servers is None else draft.budget
    )
    plan = make_plan(figures, draft.routing, reasons(draft, strict=problem.strict_priority), bound, "replan")
    return replace(plan, seconds=time.perf_counter() - start)


def redraft(tree: Tree, problem: Problem, current: Layout, objective: Objective, *, preempt: bool) -> Draft:
    """What `replan` decides, before it is made a plan."""
    ladder = ladder_from(objective.target or DEFAULT_TARGET)
    # Room made late in a pass may suit a chain refused early in it. Going on until a pass changes nothing
    # also means that the next call, with the same problem, changes nothing.
    for _ in range(_MOST_PASSES):
        admission = Admission(ladder, current.paths, preempt, problem.strict_priority)
        draft = _what_can_stay(tree, problem, current)
        draft.budget = max(objective.budget(tree.server_count), draft.servers_used)
        evict_excess(draft, rank=lambda chain: chain.priority)
        draft = _within_latency_limits(draft, admission)
        draft = relieve(admission.fill(draft), ladder, frozenset(draft.routing))
        content = not draft.missing() and draft.work.max(initial=0) <= ladder[0].server * (1 + 1e-6)
        if content or draft.routing == current.paths:
            break
        current = Layout(placement_of(draft.figures), draft.routing)
    return draft


def _what_can_stay(tree: Tree, problem: Problem, current: Layout) -> Draft:
    running = running_flags(tree, instances_of(current))
    usable = running & (running.cumsum(axis=0) <= tree.slots)
    instances = {(tree.servers[host].name, tree.vnf_names[vnf]) for vnf, host in np.argwhere(usable).tolist()}
    kept = {
        chain.name: paths
        for chain in problem.chains
        if follows(chain, paths := current.paths.get(chain.name, ()), instances)
        and not (is_constrained(chain) and broken_constraint(tree, chain, paths))
    }
    draft = Draft(tree, problem.chains, kept, tree.server_count)
    draft.preferred = usable
    chains = {chain.name: chain for chain in problem.chains} if draft.partners else {}
    for one, other, _ in clashes(tree, draft.partners, draft.routing):
        # Of two equals, the one that asks to be apart moves.
        draft.remove(min(chains[one], chains[other], key=lambda c: (c.priority, not c.apart_from)))
    return draft


def _within_latency_limits(draft: Draft, admission: Admission) -> Draft:
    """Moves load to meet the limits; where that fails, takes off late chains, the lowest first."""
    while not (met := meet_limits(draft, admission.ladder)):
        figures = draft.figures
        late = [figures.chains[position] for position in figures.late()]
        lowest = min(chain.priority for chain in late)
        for chain in late:
            if chain.priority == lowest:
                draft.remove(chain)
    return met
