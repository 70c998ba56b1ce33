"""The first plan: place instances, then give each chain in turn its cheapest paths. It always finishes."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from stringer_engine.model.memory import collector_paused
from stringer_engine.model.plan import Routing
from stringer_engine.model.tree import Flags, Floats, Ints
from stringer_engine.search import parameters
from stringer_engine.search.budgets import first_budget
from stringer_engine.search.dealing import dealt
from stringer_engine.search.draft import Draft, Flows, in_order
from stringer_engine.search.estimates import bearable_load, likely_peak, network_loads, server_level
from stringer_engine.search.mending import make_valid
from stringer_engine.search.placement import place_instances
from stringer_engine.search.relaxation.first_plan import relaxed_plan
from stringer_engine.search.task import Candidate, Proofs, Task

_BATCHES = 50


def construct(task: Task, found: Candidate) -> Candidate | None:
    """A stage: a plan on the servers that the bound calls for, or on all if those leave a chain out."""
    budget = first_budget(task)
    if len(found.routing) == len(task.chains) and (task.effort > 1 or found.is_optimal_on(task.budget)):
        return None
    draft = first_draft(task, budget)
    if budget < task.budget and not draft.deployed.all():
        del draft  # Two may not fit in memory.
        draft = first_draft(task, task.budget)
    return draft.candidate()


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
            _fill_greedily(draft, planned, bearable, level)
        draft.nodes["expected"] = draft.chains["bearable"] = 0
        if not (draft.deployed[planned].all() and draft.is_valid):
            draft.aim(goal := min(level * parameters.PEAK_MARGIN, 1.0))
            draft.want(missing := planned[~draft.deployed[planned]])
            draft.admit(in_order(missing, -draft.size))
            draft.refresh()
            make_valid(draft, goal)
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


def _fill_greedily(draft: Draft, chains: Ints, bearable: Floats, level: float) -> None:
    """Among chains that all fit, the least free go first."""
    keys = (
        np.minimum(bearable / level / parameters.TIGHT, 1).round(2),
        draft.chains["partners"] == 0,
        draft.chains["splittable"] & (draft.chains["descents"] < 0),
        -draft.chains["rate"] / draft.chains["capacity"],
    )
    order = in_order(chains, -draft.priority, ~draft.fixed, *keys)
    if len(np.unique(draft.state.steps)) > parameters.MANY_VNFS and draft.terms["budget"] > parameters.LARGE:
        _fill_in_bulk(draft, order)
    _fill(draft, order)


def admission_order(draft: Draft, *keys: Flags) -> Ints:
    """The chains that can be deployed at all, by rank and then by the keys. Smaller ones leave more room."""
    return in_order(np.flatnonzero(draft.possible), -draft.rank, *keys, ~draft.fixed, draft.size)


def settle(draft: Draft, order: Ints, *former: Flows) -> None:
    """Makes a draft valid, at the expense of the last chains of the order, and adds those that then fit."""
    draft.nodes["expected"] = 0
    if not draft.is_valid:
        # With the switches' delays as they are now, whatever is kept will be in time.
        draft.nodes["expected"][: draft.tree.switch_count] = draft.nodes["load"][: draft.tree.switch_count]
        former = (draft.flows(), *(flows.where(~draft.deployed[flows.chain]) for flows in former))
        draft.clear()
    draft.stop_idle()
    draft.aim(draft.target or 1.0, 1.0)
    _fill(draft, order, *former)
    if draft.nodes["expected"].any():
        settle(draft, order)


def _fill(draft: Draft, order: Ints, *former: Flows) -> None:
    """Adds those of the chains that fit to a valid draft, in turn, on their former paths where they can."""
    order = order[~draft.deployed[order]]
    draft.want(order)
    for flows in former:
        draft.keep(flows.in_order(order))
    with _latency_to_spare(draft):
        draft.admit(order)
    draft.admit(order[np.isfinite(draft.chains["max_latency"][order])])
    draft.chains["missing"] = 0
    draft.refresh()
    # Paths were chosen for the switches' delays as they were. If those have grown too much, the last go.
    count = 1
    while (late := draft.late).any():
        order = order[draft.deployed[order]]
        last = order[draft.rank[order] == draft.rank[order[-1]]] if len(order) else np.flatnonzero(late)
        count *= 1 if late[last].any() else 2
        draft.withdraw(last[late[last]] if late[last].any() else order[-(count // 2) :])
        draft.refresh()
    if draft.task.problem.strict_priority and not (deployed := draft.deployed).all():
        draft.withdraw(np.flatnonzero((draft.priority < draft.priority[~deployed].max()) & ~draft.in_force))
        draft.refresh()


@contextmanager
def _latency_to_spare(draft: Draft) -> Iterator[None]:
    """Meanwhile no chain is taken right up to its limit, since later ones add to the switches' delays."""
    limits = draft.chains["max_latency"].copy()
    draft.chains["max_latency"] *= 1 - parameters.LATENCY_MARGIN
    yield
    draft.chains["max_latency"] = limits


def _fill_in_bulk(draft: Draft, order: Ints) -> None:
    """Deals out the chains that may be split, unless that strains the network, and searches for the rest."""

    def search(chains: Ints) -> None:
        # Each batch has its own allowance of effort, of which a search for rare VNFs takes much.
        for batch in filter(len, np.array_split(chains[~draft.deployed[chains]], _BATCHES)):
            _fill(draft, batch)

    free = draft.chains["splittable"] & (draft.chains["bearable"] == 0)
    search(order[~free[order]])
    before = draft.nodes["load"].copy()
    _fill(draft, rest := order[free[order]], dealt(draft, rest))
    is_strained = draft.nodes["load"] > np.maximum(draft.nodes["goal"], before) * (1 + 1e-6)
    if (is_strained & (draft.nodes["each"] > 0)).any():
        draft.withdraw(rest)
        draft.refresh()
    search(rest)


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
    routing = relaxed_plan(whole, placed, max(level, network), growth) or {}
    draft.place(whole.figures(routing).running if routing else placed)

    loads = network_loads(draft, planned, draft.hosts["instances"] > 0)
    goals = np.full(len(draft.nodes), level)
    goals[draft.nodes["each"] > 0] = min(max(level, network), 1.0)
    draft.nodes["expected"], draft.chains["bearable"] = (
        np.minimum(loads, parameters.BUSIEST),
        bearable * tight,
    )
    speed = draft.instance_rates().max(axis=0, initial=1e-9)
    draft.hosts["expected"] = np.minimum(tree.link_rate[tree.switch_count :] / speed, level)
    draft.aim(goals, 1.0, level)
    # A toll on what will be full keeps early paths from wasting it.
    tightness = np.interp(loads / draft.nodes["goal"], [parameters.TOLL_FROM, 1], [0, 1])
    draft.nodes["toll"] = parameters.TOLL * draft.nodes["base_penalty"] * tightness
    return level, routing
