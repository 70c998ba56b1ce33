"""Letting chains into a draft in order of priority, moving or preempting others where it must."""

from __future__ import annotations

import heapq
import math
from bisect import bisect_left
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from stringer_engine.incremental.draft import Draft
from stringer_engine.incremental.latency import idle_latency, meet_limits, protect_limits
from stringer_engine.incremental.pathfinder import Caps
from stringer_engine.incremental.placing import evict_excess, place_all
from stringer_engine.model.plan import TOLERANCE, Routing
from stringer_engine.model.problem import Chain
from stringer_engine.model.tree import ROOT, Floats

_MOST_FAILED_MOVES = 3


@dataclass(frozen=True)
class Admission:
    """The terms on which chains are let in."""

    ladder: Sequence[Caps]
    former: Routing = field(default_factory=dict)
    """The paths that the chains in force had. Without `preempt`, these chains go before all others."""
    preempt: bool = False
    strict: bool = False
    """A chain that is left out blocks those of a lower priority."""

    def fill(self, draft: Draft) -> Draft:
        """The draft with as many of its missing chains as fit."""
        waiting = sorted(draft.missing(), key=self._turn)
        if len(waiting) > 1 and draft.has_latency_limits and (whole := self._add(draft, waiting)):
            return whole  # One check of the limits, not one for each chain.
        queue = [(self._turn(chain), number, chain) for number, chain in enumerate(waiting)]
        count, blocked = len(queue), -math.inf
        while queue and not draft.out_of_time:
            chain = heapq.heappop(queue)[-1]
            if chain.priority < blocked and (self.preempt or chain.name not in self.former):
                continue
            grown, victims = self.admit(draft, chain), list[Chain]()
            if not grown and self.preempt:
                grown, victims = self._preempt_for(draft, chain)
            if not grown and self.strict:
                blocked = max(blocked, chain.priority)
            draft = grown or draft
            for victim in victims:
                heapq.heappush(queue, (self._turn(victim), count := count + 1, victim))
        return draft

    def admit(self, draft: Draft, chain: Chain) -> Draft | None:
        """The draft with one more chain. Other chains move only if there is no room otherwise."""
        if (chain.max_latency or math.inf) < idle_latency(draft.tree, chain):
            return None
        if grown := self._add(draft, [chain]):
            return grown
        if not _could_fit(draft, chain):
            return None
        return next(
            filter(None, (self._add(tighter, [chain]) for tighter in self._consolidate(draft, chain))), None
        )

    def _turn(self, chain: Chain) -> tuple[bool, int, bool, bool]:
        new = chain.name not in self.former
        return new and not self.preempt, -chain.priority, new, not chain.fixed_paths

    def _add(self, draft: Draft, chains: Sequence[Chain]) -> Draft | None:
        # The ceilings that protect other chains' limits are cautious, so try without them too.
        for protect in (True, False) if draft.has_latency_limits else (False,):
            trial = draft.copy()
            trial.ceiling[:] = 1
            if protect:
                protect_limits(trial)
            if place_all(trial, chains, self.ladder, self.former) and (
                met := meet_limits(trial, self.ladder)
            ):
                return met
        return None

    def _consolidate(self, draft: Draft, chain: Chain) -> Iterator[Draft]:
        """Drafts with ever more free servers, whose load has moved to the other instances of their VNFs."""
        tree, failed = draft.tree, list[int]()
        wanted = (np.bincount(tree.steps(chain.vnfs), minlength=len(tree.vnf_names)) * chain.rate).astype(
            float
        )
        while len(failed) < _MOST_FAILED_MOVES and _lacks_free_servers(draft, wanted):
            running = draft.visits > 0
            spare = (running * tree.vnf_rate * (1 - draft.work)).sum(axis=1) - wanted
            needed = (running & (tree.vnf_rate > spare[:, None] * (1 + TOLERANCE))).any(axis=0)
            work = np.where(running.any(axis=0) & ~needed, draft.work, np.inf)
            work[failed] = np.inf
            if not np.isfinite(work).any():
                return
            host, trial = int(work.argmin()), draft.copy()
            trial.ceiling = np.where(np.arange(len(work)) == host, 1e-12, 1.0)
            trial.allowed = running & (trial.ceiling == 1)
            if place_all(trial, evict_excess(trial, trial.ceiling), self.ladder, draft.routing) and (
                not trial.visits[:, host].any()
            ):
                trial.allowed, draft = draft.allowed, trial
                yield draft
            else:
                failed.append(host)

    def _preempt_for(self, draft: Draft, chain: Chain) -> tuple[Draft | None, list[Chain]]:
        """The draft with the chain, and without the fewest of the lowest chains that it takes."""
        lower = [c for c in draft.chains if c.priority < chain.priority and c.name in draft.routing]
        lower.sort(key=lambda c: (c.priority, set(c.vnfs).isdisjoint(chain.vnfs), -c.rate))

        def without(victims: Collection[Chain]) -> Draft | None:
            trial = draft.copy()
            for victim in victims:
                trial.remove(victim)
            return self.admit(trial, chain)

        if not lower or not without(lower):
            return None, []
        victims = lower[: bisect_left(range(len(lower)), True, 1, key=lambda n: bool(without(lower[:n])))]
        return without(victims), victims


def _lacks_free_servers(draft: Draft, wanted: Floats) -> bool:
    """Whether free servers alone could not take these visits, by VNF. If they could, more will not help."""
    rates = draft.tree.vnf_rate[wanted > 0][:, ~draft.visits.any(axis=0)]
    needed = np.ceil(wanted[wanted > 0] / rates.max(axis=1, initial=1e-200)).sum()
    free = (rates > 0).sum(axis=1).min(initial=draft.budget - draft.servers_used)
    return bool(free < needed)


def _could_fit(draft: Draft, chain: Chain) -> bool:
    """A quick test that no moving of other chains can get around."""
    tree, running = draft.tree, draft.visits > 0
    if not tree.server_count or 2 * (draft.entries[ROOT] + chain.rate) > tree.switch_rate[ROOT]:
        return False
    demand = np.bincount(tree.steps(chain.vnfs), minlength=len(running)) * chain.rate
    alone = running & (running.sum(axis=0) == 1)
    servers = (demand + alone @ draft.entries[tree.switch_count :]) / np.maximum(
        tree.kind_rate.max(axis=1), 1e-200
    )
    whole = np.ceil(servers - TOLERANCE) if (tree.slots == 1).all() else servers
    return bool(whole.sum() <= draft.budget + TOLERANCE)
