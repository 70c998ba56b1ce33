"""Making room for the chains that a construction left out, by moving the others."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from stringer_engine.model.plan import TOLERANCE
from stringer_engine.model.tree import Flags, Ints
from stringer_engine.search import parameters
from stringer_engine.search.construction import first_draft
from stringer_engine.search.draft import Draft
from stringer_engine.search.estimates import likely_peak
from stringer_engine.search.filling import admission_order, settle
from stringer_engine.search.mending import deploy
from stringer_engine.search.task import Candidate, Task

_ALL = 2**62


def admit_more(task: Task, found: Candidate) -> Candidate | None:
    """A stage: the chains that are left out, from the highest priority down."""
    if len(found.routing) == len(task.chains) or task.is_largest(found):
        return None
    draft, in_force = Draft.of(task, task.budget, found.routing), task.current.paths if task.current else {}
    is_new = np.array([chain.name not in in_force for chain in task.chains])
    is_full = make_room(draft, admission_order(draft, is_new))
    more = draft.candidate()
    found = more if more and more.counts > found.counts else found
    if is_full:
        task.note_full(found)
    return found


def make_room(draft: Draft, order: Ints) -> bool:
    """Deploys more chains of a high rank, at the expense of lower ones only. The draft stays valid.

    Each attempt takes the next waiting chains of one rank. After a failure it takes half as many, down to
    one, which is then skipped. False if time ran out before any attempt had shown that room is short.
    """
    task, rank, budget = draft.task, draft.rank, int(draft.terms["budget"])
    skipped = np.zeros(len(rank), dtype=bool)
    count, failures, is_full = _ALL, 0.0, False
    while failures < parameters.MOST_FAILURES * task.effort and task.seconds_left > 0:
        if not len(waiting := order[~(draft.deployed | skipped)[order]]):
            return True
        batch = waiting[rank[waiting] == rank[waiting[0]]][:count]
        wanted = order[np.isin(order, batch) | _staying(draft, order, batch)[order]]
        part = task.of({task.chains[position].name for position in wanted.tolist()})
        may_fit, counts = part.bound.at(budget) <= 1 + TOLERANCE, draft.counts()
        fits = may_fit and _attempt(draft, part, wanted, order, is_first=count == _ALL)
        is_full |= not fits and task.seconds_left > 0
        if draft.counts() > counts:
            count = _ALL if fits else len(batch)
        else:
            skipped[batch] = len(batch) == 1
            failures += (len(batch) == 1) * (1 if may_fit else parameters.RULED_OUT)
            count = len(batch) // 2 or 2
    return is_full or task.seconds_left > 0


def _staying(draft: Draft, order: Ints, batch: Ints) -> Flags:
    """The deployed chains, less enough of the last that rank lower. One chain may displace all of a few."""
    staying = draft.deployed
    lower = order[(staying & (draft.rank < draft.rank[batch[0]]))[order]][::-1]
    needed = (
        parameters.DISPLACED * draft.size[batch].sum()
        if len(batch) > 1 or len(lower) > parameters.SMALL
        else np.inf
    )
    staying[lower[np.cumsum(draft.size[lower]) - draft.size[lower] < needed]] = False
    return staying


def _attempt(draft: Draft, part: Task, wanted: Ints, order: Ints, *, is_first: bool) -> bool:
    """Whether all the wanted chains fit. The draft is left as it was, unless more chains are in it."""
    task, budget, flows, counts = draft.task, int(draft.terms["budget"]), draft.flows(), draft.counts()
    level = 1.0
    if is_first and not draft.target:
        # The first attempt at a rank may well succeed, so it takes care to leave a low peak.
        level = likely_peak(draft, wanted, part.bound) * parameters.ROOM_TO_MEND
    else:
        draft.task = replace(task, effort=min(task.effort, 1))
    fits = deploy(draft, wanted, flows, level)
    draft.task = task
    if not fits and not draft.target and budget <= parameters.SMALL:
        anew = first_draft(replace(part, effort=1), budget)
        if fits := deploy(anew, np.arange(len(part.chains)), anew.flows(), 1.0):
            draft.load(draft.flows_of(anew.routing()))
    settle(draft, order, flows)
    if draft.counts() <= counts:
        draft.load(flows)
    return fits
