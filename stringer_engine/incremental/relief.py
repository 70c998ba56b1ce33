"""Bringing servers that have outgrown the target back under it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

from stringer_engine.incremental.draft import Draft
from stringer_engine.incremental.pathfinder import Caps
from stringer_engine.incremental.placing import evict_excess, place_all
from stringer_engine.model.problem import Chain

_MOST_FAILURES = 8
_WORTH_MOVING = 0.03
"""The least fall in utilization for which load moves, unless it reaches the target."""


def relieve(draft: Draft, ladder: Sequence[Caps], settled: Collection[str]) -> Draft:
    """Moves load off the servers above the ladder's first rung; that of the `settled` chains last."""
    levels = sorted({caps.server for caps in ladder})
    failures = 0
    for host in np.argsort(-draft.work, kind="stable").tolist():
        if draft.work[host] <= levels[0] * (1 + 1e-6) or failures == _MOST_FAILURES:
            break
        if reachable := [level for level in levels if _has_room(draft, host, level, levels[0])]:
            trials = (_lower(draft, host, level, lambda chain: chain.name in settled) for level in reachable)
            relieved = next(filter(None, trials), None)
            failures += relieved is None
            draft = relieved or draft
    return draft


def _has_room(draft: Draft, host: int, level: float, target: float) -> bool:
    """Whether other servers could take the host's load above `level` and stay within the target."""
    excess = draft.work[host] - level
    if level > target and excess < _WORTH_MOVING:
        return False
    vnfs = np.flatnonzero(draft.visits[:, host]).tolist()
    return any(draft.room(vnf, target) >= excess * draft.tree.vnf_rate[vnf, host] for vnf in vnfs)


def _lower(draft: Draft, host: int, level: float, rank: Callable[[Chain], float]) -> Draft | None:
    """The draft with the host at `level`, and no other node above both that and where it was."""
    trial = draft.copy()
    trial.ceiling = np.maximum(draft.work * (1 + 1e-9), level)
    trial.ceiling[host] = level
    switches = max(level, float(draft.switch_utilization.max()))
    ladder = [Caps(1.0, level), Caps(1.0, switches)] if switches > level else [Caps(1.0, level)]
    if not place_all(trial, evict_excess(trial, trial.ceiling, rank), ladder, draft.routing):
        return None
    if trial.work[host] > level * (1 + 1e-6) or (trial.has_latency_limits and trial.figures.late()):
        return None
    trial.ceiling = draft.ceiling.copy()
    return trial
