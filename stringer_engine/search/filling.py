"""Adding chains to a draft one after another, so that it stays valid."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from stringer_engine.model.tree import Flags, Floats, Ints
from stringer_engine.search import parameters
from stringer_engine.search.dealing import dealt
from stringer_engine.search.draft import Draft, Flows, in_order


def fill_greedily(draft: Draft, chains: Ints, bearable: Floats, level: float) -> None:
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
    # The last and largest chains must not keep the room that many before them lack.
    work = np.cumsum(draft.size[order])
    tail = np.searchsorted(work, work.max(initial=0) * (1 - parameters.TAIL))
    for part in np.split(order, [tail]) if former and not draft.target else [order]:
        _fill(draft, part, *former)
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
    if not draft.nodes["expected"].any():
        # No later chains are expected, so one that needs all of its limit may have it.
        draft.admit(order[np.isfinite(draft.chains["max_latency"][order])])
    draft.chains["missing"] = 0
    draft.refresh()
    # Paths were chosen for the switches' delays as they were. If those have grown too much, some paths move
    # to make up for it, or else the last chains go.
    if draft.late.any() and not draft.target:
        draft.anneal(parameters.LONGEST_STINT, parameters.TEMPERATURE, parameters.FOCUS, reshaping=0)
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
        for batch in filter(len, np.array_split(chains[~draft.deployed[chains]], parameters.BATCHES)):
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
