"""Making room for the chains that a construction left out, by moving the others."""

from __future__ import annotations

import numpy as np

from stringer_engine.heuristic.construction import likely_peak, rebuild, settle
from stringer_engine.heuristic.draft import Draft
from stringer_engine.heuristic.improvers import first_plan, relax
from stringer_engine.heuristic.mending import MARGIN, deploy
from stringer_engine.model.plan import TOLERANCE
from stringer_engine.model.tree import Ints
from stringer_engine.task import Task

_MOST_FAILURES = 12
_SMALL = 64
"""Up to this many servers a failed attempt is repeated from a new construction, which may place better."""
_ALL = 2**62


def admit_more(draft: Draft, order: Ints) -> bool:
    """Deploys more chains of a high rank, at the expense of lower ones only. The draft stays valid.

    Each attempt takes the next waiting chains of one rank. After a failure it takes half as many, down to
    one, which is then skipped. False if time ran out before any attempt had shown that room is short.
    """
    task, rank, budget = draft.task, draft.rank, int(draft.terms["budget"])
    skipped = np.zeros(len(rank), dtype=bool)
    count, failures, is_full = _ALL, 0.0, False
    while failures < _MOST_FAILURES * task.effort and task.seconds_left > 0:
        if not len(waiting := order[~(draft.deployed | skipped)[order]]):
            return True
        batch = waiting[rank[waiting] == rank[waiting[0]]][:count]
        wanted = order[(draft.deployed & (rank >= rank[batch[0]]))[order] | np.isin(order, batch)]
        part = task.of({task.chains[position].name for position in wanted.tolist()})
        may_fit = part.bound.at(budget) <= 1 + TOLERANCE
        is_first = count == _ALL and not draft.target
        flows, counts, fits = draft.flows(), draft.counts(), False
        if may_fit:
            draft.task = task if is_first else task.with_effort(min(task.effort, 1))
            fits = _deploy(draft, part, wanted) if is_first else deploy(draft, wanted, flows, 1.0)
            if (
                not (fits or draft.target)
                and budget <= _SMALL
                and (anew := first_plan(part.with_effort(1), budget))
            ):
                draft.load(draft.flows_of(anew.routing))
                fits = True
            settle(draft, order, flows)
        elif is_first:
            rebuild(draft, order)
        is_full |= not fits and task.seconds_left > 0
        if draft.counts() > counts:
            count = _ALL if fits else len(batch)
            continue
        if may_fit or is_first:
            draft.load(flows)
        skipped[batch] = len(batch) == 1
        failures += (len(batch) == 1) * (1 if may_fit else 0.25)
        count = len(batch) // 2 or 2
    return is_full or task.seconds_left > 0


def _deploy(draft: Draft, part: Task, wanted: Ints) -> bool:
    """The first attempt at a rank may well succeed, so it takes care to leave a low peak."""
    known = draft.task.figures(draft.routing())
    relaxed = relax(part.share(0.3).with_effort(1), int(draft.terms["budget"]), known)
    start = draft.flows_of(relaxed) if relaxed else draft.flows()
    return deploy(draft, wanted, start, likely_peak(draft, wanted, part.bound) * MARGIN)
