"""Meeting each chain's `max_latency` by starting instances and moving load."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np

from stringer_engine.incremental.draft import Draft
from stringer_engine.incremental.pathfinder import Caps
from stringer_engine.incremental.placing import evict_excess, place, place_all
from stringer_engine.model.problem import Chain
from stringer_engine.model.tree import Tree

_ROUNDS = 4
_LEVEL_STEP = 0.02
_LEVELS = (1.0, 0.92, 0.82, 0.7, 0.56, 0.42, 0.3, 0.2, 0.12, 0.06, 0.02)
"""Fractions of the utilization of a late chain's busiest server to try in turn."""


def idle_latency(tree: Tree, chain: Chain) -> float:
    """No plan gives the chain less: its VNFs on their fastest servers, with no queue and no network."""
    fastest = tree.kind_rate[list(tree.steps(chain.vnfs))].max(axis=1, initial=1e-200)
    return float((1 / fastest).sum())


def bearable_levels(tree: Tree, chains: Sequence[Chain], switch_level: float) -> dict[str, float]:
    """For each chain with a limit, about how busy its servers may be if it stays in a typical rack."""
    limits = [(chain, chain.max_latency) for chain in chains if chain.max_latency]
    if not limits or not tree.server_count:
        return {}
    delay = tree.members[: tree.switch_count] / tree.switch_rate / max(1 - switch_level, 0.05)
    descent = np.append(delay, 0)[np.minimum(tree.ancestor[tree.rack], tree.switch_count)].sum(axis=1)
    there_and_back, between_steps = 2 * float(np.median(descent)), float(np.median(delay[tree.rack]))
    levels = {}
    for chain, limit in limits:
        left = max(limit - there_and_back - (len(chain.vnfs) - 1) * between_steps, 1e-12)
        levels[chain.name] = max((1 - idle_latency(tree, chain) / left) // _LEVEL_STEP, 1) * _LEVEL_STEP
    return levels


def place_by_limit(
    draft: Draft, chains: Sequence[Chain], ladder: Sequence[Caps], bearable: Mapping[str, float]
) -> bool:
    """Adds the chains that need the idlest servers first, and keeps their servers that idle."""

    def level(chain: Chain) -> float:
        return 0.0 if chain.fixed_paths else min(bearable.get(chain.name, 1.0), ladder[0].server)

    for own, group in groupby(sorted(chains, key=level), level):
        alike, tight = list(group), 0 < own < ladder[0].server
        if not place_all(draft, alike, [Caps(own, ladder[0].switch)] * tight + list(ladder)):
            return False
        for chain in alike:
            hosts = draft.hosts(draft.routing[chain.name])
            draft.ceiling[hosts] = np.minimum(draft.ceiling[hosts], bearable.get(chain.name, 1.0))
    return True


def protect_limits(draft: Draft) -> None:
    """Sets the hosts' ceilings so that more load on them leaves each chain within its limit."""
    if not draft.has_latency_limits:
        return
    figures = draft.figures
    limits = np.array([chain.max_latency or np.inf for chain in figures.chains])
    # A queue's delay grows no faster than 1 / (1 - utilization).
    spent = np.minimum(figures.latency / limits, 1)[figures.owner[figures.visit_path]]
    draft.ceiling = np.ones(draft.tree.server_count)
    np.minimum.at(draft.ceiling, figures.visit_host, 1 - (1 - figures.work[figures.visit_host]) * spent)


def meet_limits(draft: Draft, ladder: Sequence[Caps]) -> Draft | None:
    """The draft with every chain within its latency limit, or None if that was not achieved."""
    if not draft.has_latency_limits:
        return draft
    for _ in range(_ROUNDS):
        figures = draft.figures
        late = [figures.chains[position] for position in figures.late()]
        if not late:
            return draft
        draft = draft.copy()
        protect_limits(draft)
        for chain in late:
            limit = chain.max_latency or np.inf
            if limit < idle_latency(draft.tree, chain):
                return None
            if (latency := draft.latency(chain)) > limit:
                trials = ((trial, trial.latency(chain)) for trial in faster_drafts(draft, chain, ladder))
                found = next((pair for pair in trials if pair[1] <= limit), None)
                if found is None:
                    return None
                draft, latency = found
            hosts = draft.hosts(draft.routing[chain.name])
            draft.ceiling[hosts] = np.minimum(
                draft.ceiling[hosts], 1 - (1 - draft.work[hosts]) * latency / limit
            )
    return None if draft.figures.late() else draft


def faster_drafts(draft: Draft, chain: Chain, ladder: Sequence[Caps]) -> Iterator[Draft]:
    """Ever more drastic ways to put a chain on less busy servers."""
    hosts = draft.hosts(draft.routing[chain.name])
    busiest = float(draft.work[hosts].max())
    without = draft.copy()
    without.remove(chain)
    for level in (busiest * fraction for fraction in _LEVELS):
        if draft.out_of_time:
            return
        moved = without.copy()
        if not chain.fixed_paths and place(moved, chain, Caps(level, ladder[-1].switch)):
            yield moved
        elif level < busiest and (cleared := _clear_hosts(draft, chain, hosts, level, ladder)):
            yield cleared
    # On a busy fabric what counts is a short path, for which it may take instances of its own.
    for level in (busiest, busiest / 4):
        alone = without.copy()
        alone.ceiling[alone.visits.any(axis=0)] = 0
        if not chain.fixed_paths and place(alone, chain, Caps(level, ladder[-1].switch)):
            alone.ceiling = draft.ceiling.copy()
            yield alone


def _clear_hosts(
    draft: Draft, chain: Chain, hosts: list[int], level: float, ladder: Sequence[Caps]
) -> Draft | None:
    """Moves other chains off the hosts until those are down to `level`."""
    trial = draft.copy()
    paths = trial.remove(chain)
    caps = np.ones(draft.tree.server_count)
    caps[hosts] = np.maximum(level - (draft.work - trial.work)[hosts], 1e-9)
    evicted = evict_excess(trial, caps)
    if not evicted:
        return None
    trial.add(chain, paths)
    trial.ceiling[hosts] = level
    return trial if place_all(trial, evicted, ladder) else None
