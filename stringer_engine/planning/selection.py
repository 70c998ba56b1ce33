"""The first stage when not everything fits: which chains to deploy."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from stringer_engine.heuristic.method import lowest_peak
from stringer_engine.incremental.admission import Admission
from stringer_engine.incremental.draft import Draft
from stringer_engine.incremental.placing import FULL
from stringer_engine.model.plan import Routing
from stringer_engine.model.problem import Chain
from stringer_engine.task import Task

_WORK = 12_000
"""Chains planned in all, over the attempts to fit a longer run of them."""
_FEWEST_ATTEMPTS = 14


def select(task: Task, budget: int, in_force: Collection[str]) -> Routing:
    """A routing of as many chains as fit, by priority; among equals, those in force and then the smallest."""
    fastest = task.tree.kind_rate.max(axis=1, initial=1e-200)

    def turn(chain: Chain) -> tuple[int, bool, bool, float]:
        size = sum(chain.rate / fastest[vnf] for vnf in task.tree.steps(chain.vnfs))
        return -chain.priority, not chain.fixed_paths, chain.name not in in_force, size

    order = sorted(task.chains, key=turn)
    draft = Draft(task.tree, order, _longest_runs(task.but(share_of_time=0.6), budget, order), budget)
    draft.deadline = task.grace
    return Admission([FULL], strict=task.strict_priority).fill(draft).routing


def _longest_runs(task: Task, budget: int, pending: Sequence[Chain]) -> Routing:
    """Takes the longest run of chains that fits, skips the one that does not, and goes on."""
    accepted: list[Chain] = []
    routing: Routing = {}
    attempts = max(_WORK // max(len(pending), 40), _FEWEST_ATTEMPTS)
    while pending:
        fits, fails = 0, len(pending) + 1
        while fails - fits > 1:
            if attempts <= 0 or task.seconds_left <= 0:
                return routing
            count = (fits + fails) // 2 if fits else 1
            part = task.of([*accepted, *pending[:count]]).but(effort=0.05)
            attempts -= 1
            if found := lowest_peak(part, budget, enough=1.0):
                fits, routing = count, found.routing
            else:
                fails = count
        accepted += pending[:fits]
        skipped, pending = pending[fits : fits + 1], pending[fits + 1 :]
        if task.strict_priority and skipped:
            pending = [chain for chain in pending if chain.priority == skipped[0].priority]
    return routing
