"""The first plan: place instances, then give each chain in turn its cheapest paths. It always finishes."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import replace

import numpy as np

from stringer_engine.model.memory import collector_paused
from stringer_engine.model.plan import Routing
from stringer_engine.model.tree import Floats, Ints
from stringer_engine.search import parameters
from stringer_engine.search.budgets import budget_of, first_budget
from stringer_engine.search.draft import Draft, in_order
from stringer_engine.search.estimates import bearable_load, likely_peak, network_loads, server_level
from stringer_engine.search.filling import admission_order, fill_greedily, settle
from stringer_engine.search.mending import effort_for, make_valid
from stringer_engine.search.placement import place_instances
from stringer_engine.search.relaxation.first_plan import relaxed_plan
from stringer_engine.search.task import Candidate, Proofs, Task


def construct(task: Task, found: Candidate) -> Candidate | None:
    """A stage: a plan on the servers that the bound calls for, or on all if those leave a chain out."""
    if task.is_largest(found) or (len(found.routing) == len(task.chains) and _is_good_enough(task, found)):
        return None
    budget = first_budget(task)
    draft = first_draft(task, budget)
    if budget < task.budget and not draft.deployed.all():
        del draft  # Two may not fit in memory.
        draft = first_draft(task, task.budget)
    return draft.candidate()


def _is_good_enough(task: Task, found: Candidate) -> bool:
    """A second, more patient construction pays only where the first was mended at a high goal."""
    if task.effort <= 1:
        return found.is_optimal_on(task.budget)
    return found.meets(task.proofs.floor(budget_of(task, found)) * parameters.FAR_ABOVE)


@collector_paused()
def first_draft(task: Task, budget: int) -> Draft:
    """A valid routing on at most `budget` servers, of the chains that find room in order of priority."""
    draft = Draft(task, budget)
    if not draft.possible.any() or not budget:
        return draft
    bearable, waiting = bearable_load(draft), admission_order(draft)
    planned = _probably_fit(draft, waiting, bearable)
    if len(planned):
        level, relaxed = _place(draft, planned, bearable)
        if relaxed:
            level = _follow(draft, relaxed)
        else:
            fill_greedily(draft, planned, bearable, level)
        draft.nodes["expected"] = draft.chains["bearable"] = 0
        may_mend = relaxed or budget <= parameters.MOST_TO_MEND
        if may_mend and not (draft.deployed[planned].all() and draft.is_valid):
            _complete(draft, planned, min(level * parameters.PEAK_MARGIN, 1.0))
    if not (draft.deployed.all() and draft.is_valid):
        settle(draft, waiting)
    return draft


def _follow(draft: Draft, relaxed: Routing) -> float:
    """Takes a relaxation's paths, unless they split a chain that must stay whole. Returns their peak."""
    instances, whole = draft.instances, {chain.name for chain in draft.task.chains if not chain.splittable}
    draft.load(
        draft.flows_of({name: own for name, own in relaxed.items() if len(own) == 1 or name not in whole})
    )
    draft.place(instances)
    return draft.task.figures(relaxed).peak


def _complete(draft: Draft, planned: Ints, goal: float) -> None:
    """Forces in the planned chains that are missing, and mends what is broken."""
    draft.aim(goal)
    draft.want(missing := planned[~draft.deployed[planned]])
    draft.admit(in_order(missing, -draft.size))
    draft.refresh()
    if not draft.is_valid:
        # This much mending is part of the construction, whatever the time limit.
        effort = effort_for(replace(draft.task, effort=parameters.FIRST_EFFORT))
        draft.anneal(effort, parameters.TEMPERATURE, parameters.FOCUS)
    make_valid(draft, goal)


def _probably_fit(draft: Draft, order: Ints, bearable: Floats) -> Ints:
    """The chains, taken in order, for whose work the servers suffice and which the bound allows."""
    task, budget = draft.task, int(draft.terms["budget"])
    need, room = draft.size / np.maximum(bearable, 1e-9), float(budget)
    room *= 1 if need[order].sum() <= room else parameters.FULLEST
    chosen = []
    for position, own in zip(order.tolist(), need[order].tolist(), strict=True):
        if own <= room:
            chosen.append(position)
            room -= own

    def bound_for(count: int) -> float:
        return task.of({task.chains[position].name for position in chosen[:count]}).bound.at(budget)

    is_exact = len(chosen) == len(order) and not draft.terms["has_limits"]
    if bound_for(len(chosen)) > (1 if is_exact else parameters.FULLEST):
        del chosen[bisect_right(range(1, len(chosen)), parameters.FULLEST, key=bound_for) :]
    return np.array(chosen, dtype=np.int64)


def _place(draft: Draft, planned: Ints, bearable: Floats) -> tuple[float, Routing]:
    """Places instances for the planned chains and gives each node its goal.

    Returns the servers' goal, and any paths that were found along with the placement.
    """
    tree, budget = draft.tree, int(draft.terms["budget"])
    task = draft.task.of({draft.task.chains[position].name for position in planned.tolist()}).on(budget)
    network, level = task.bound.of_network(budget), server_level(task.bound, budget)
    tight = bearable < level * parameters.TIGHT
    likely, whole = likely_peak(draft, planned, task.bound), task
    growth = np.where(tight, likely / bearable, 1)[np.sort(planned)]
    if tight[planned].any() and np.isinf(tree.kind_link).all():
        # A chain that needs idle servers takes up as many as a larger one would. Slow links idle some anyway.
        chains = [
            replace(chain, rate=chain.rate * more) if more > 1 else chain
            for chain, more in zip(task.chains, growth.tolist(), strict=True)
        ]
        task = replace(task, chains=chains, proofs=Proofs(tree, chains))
        level = server_level(task.bound, budget)
    placed = place_instances(task)
    routing = relaxed_plan(whole, task, placed, max(level, network), growth) or {}
    draft.place(whole.figures(routing).running if routing else placed)

    loads = network_loads(draft, planned, draft.hosts["instances"] > 0)
    goals = np.full(len(draft.nodes), level)
    goals[draft.nodes["each"] > 0] = min(max(level, network), 1.0)
    draft.nodes["expected"] = np.minimum(loads, parameters.BUSIEST)
    draft.chains["bearable"] = bearable * tight
    speed = draft.instance_rates().max(axis=0, initial=1e-9)
    draft.hosts["expected"] = np.minimum(tree.link_rate[tree.switch_count :] / speed, level)
    draft.aim(goals, 1.0, level)
    # A toll on what will be full keeps early paths from wasting it.
    tightness = np.interp(loads / draft.nodes["goal"], [parameters.TOLL_FROM, 1], [0, 1])
    draft.nodes["toll"] = parameters.TOLL * draft.nodes["base_penalty"] * tightness
    return level, routing
