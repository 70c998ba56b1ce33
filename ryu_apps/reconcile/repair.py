"""Brings the plan in line with the equipment: after a failure, a return, a restart or freed room."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ryu_apps.model.service import Instance
from ryu_apps.reconcile.attempt import Attempt
from ryu_apps.reconcile.pipeline import Hurry, Pipeline, Postponed
from ryu_apps.reconcile.planning import planners, proposals
from ryu_apps.reconcile.planning.changes import Change, Proposal, Situation
from ryu_apps.reconcile.planning.equipment import Routing, allowed
from ryu_apps.runtime.errors import NotReady, Refused
from ryu_apps.runtime.journal import log
from stringer_engine import Problem

HOLD_DOWN_SECONDS, LONGEST_HOLD_DOWN = 0.05, 0.5
"""One failure arrives as several events. Rerouting follows each; planning waits for the last."""
FIRST_RETRY, LONGEST_RETRY = 0.5, 8.0


class Damage(NamedTuple):
    equipment: Problem
    unusable: frozenset[Instance]


class Repair:
    """First aid on the instances that run, and then whatever new ones the plan calls for."""

    def __init__(self, pipeline: Pipeline, claimed: Callable[[], frozenset[str]]) -> None:
        self._pipeline, self._claimed = pipeline, claimed
        self.attempt = Attempt(pipeline)
        self.fault: str | None = None
        """Why the last try failed."""
        self._seen: Damage | None = None
        self._asked = self._hardware_changed = False
        self._resume: Callable[[], bool] | None = None
        self._retry = FIRST_RETRY
        self._noticed = math.inf

    @property
    def under_way(self) -> bool:
        return bool(self.attempt.options or self._resume)

    @property
    def reserved(self) -> Routing:
        routes = self.attempt.options[0].routes if self.attempt.options else {}
        return {name: route for name, route in routes.items() if not isinstance(route, str)}

    @property
    def is_due(self) -> bool:
        if not self._pipeline.monitor.discovered:
            return False
        if self._damage() != self._seen:
            return True
        if self._resume:
            return self._resume()
        attempt = self.attempt
        return self._asked or bool(
            attempt.options and (attempt.ready or attempt.failures or attempt.is_stalled)
        )

    def is_held_down(self) -> bool:
        now = time.monotonic()
        self._noticed = min(self._noticed, now)
        quiet = now - self._pipeline.monitor.last_change
        return (
            self._seen is not None and quiet < HOLD_DOWN_SECONDS and now - self._noticed < LONGEST_HOLD_DOWN
        )

    def after_request(self, freed_room: bool) -> None:
        """Room that has been freed may let in a chain that waits, or relieve a server."""
        deployment = self._pipeline.deployment
        if freed_room and deployment:
            hot = (
                deployment.incumbent.max_utilization
                > proposals.load_target(deployment.state) + proposals.NOISE
            )
            self._asked |= hot or bool(deployment.state.index.waiting or self.attempt.options)
            if self.fault:
                self.ask_again()

    def ask_again(self) -> None:
        self._resume = lambda: True

    def advance(self, hurry: Hurry) -> None:
        pipeline, self._resume, self._noticed = self._pipeline, None, math.inf
        earlier, self._seen = self._seen, self._damage()
        if earlier and _hardware(earlier.equipment) != _hardware(self._seen.equipment):
            self._hardware_changed |= not (
                pipeline.deployment and pipeline.deployment.equipment == self._seen.equipment
            )
        try:
            self._mend(hurry, worse=not earlier or not self._seen.unusable <= earlier.unusable)
            self.fault, self._retry = None, FIRST_RETRY
        except Postponed as postponed:
            self._resume = postponed.until
        except NotReady:
            self.ask_again()
            return
        except Exception as error:
            if not isinstance(error, Refused):
                log.exception("unexpected error in a repair; it will be tried again")
            due, self._retry = pipeline.clock() + self._retry, min(2 * self._retry, LONGEST_RETRY)
            self.fault, self._resume = str(error), lambda: pipeline.clock() >= due
        if self.under_way:
            pipeline.assess()

    def _mend(self, hurry: Hurry, worse: bool) -> None:
        pipeline, attempt = self._pipeline, self.attempt
        attempt.drop_failed()
        equipment = pipeline.inventory.equipment(pipeline.state)
        attempt.options = [o for o in attempt.options if allowed(equipment, o.starts) == o.starts]
        self._asked = False
        if not (ready := attempt.ready):
            self._give_first_aid(hurry)
            if attempt.options and not worse:
                if attempt.is_stalled:
                    self._add_alternative()
                return
        proposal = self._propose(earlier=ready, make_do=attempt.makes_do)
        if missing := proposal.instances - pipeline.instances.running:
            attempt.begin(replace(proposal, starts=proposal.starts | missing))
            attempt.rounds += ready is not None
            if allowed(pipeline.inventory.equipment(pipeline.state), missing) == missing:
                pipeline.launch_for_repair(missing)
                # Nothing tells beforehand where a driver will hang, so traffic with no path gets two.
                if self._is_dropping_traffic():
                    self._add_alternative()
            return
        attempt.begin(proposal)
        self._commit(proposal, hurry)
        self.attempt, self._hardware_changed = Attempt(pipeline), False
        self.after_request(freed_room=ready is not None and ready.basis != proposal.basis)

    def _give_first_aid(self, hurry: Hurry) -> None:
        situation = self._situation()
        if situation.broken and (proposal := self._pipeline.compute(partial(proposals.first_aid, situation))):
            self._commit(proposal, hurry)

    def _commit(self, proposal: Proposal, hurry: Hurry) -> None:
        outcome = self._pipeline.preview(proposal, give_way=lambda: False, limited=False)
        self._pipeline.commit(proposal, outcome, hurry, store_hurry=None)
        # Damage that has come meanwhile must still be news.
        if self._seen:
            self._seen = self._seen._replace(
                unusable=self._seen.unusable & self._pipeline.state.active_instances
            )

    def _add_alternative(self) -> None:
        attempt = self.attempt
        proposal = self._propose(avoid=attempt.hosts)
        if attempt.offer(proposal if proposal.waiting <= attempt.options[0].waiting else None):
            self._pipeline.launch_for_repair(proposal.starts)

    def _propose(
        self, earlier: Proposal | None = None, make_do: bool = False, avoid: frozenset[str] = frozenset()
    ) -> Proposal:
        situation = self._situation()
        reranks = situation.state.policy.preempt or self._hardware_changed
        planner = planners.preempting_if_needed if reranks else planners.preempting_for_displaced
        change = Change("Re-planned", situation.state, planner, evict_below=math.inf, retry_waiting=True)
        return self._pipeline.compute(
            lambda: proposals.propose(
                change, situation, repairing=True, earlier=earlier, make_do=make_do, avoid=avoid
            )
        )

    def _situation(self) -> Situation:
        return replace(self._pipeline.situation(), claimed=self._claimed())

    def _is_dropping_traffic(self) -> bool:
        state, running = self._pipeline.state, self._pipeline.instances.running
        broken = map(state.services.__getitem__, self._pipeline.inventory.broken(state))
        return any(not any(running.issuperset(path.steps) for path in service.active) for service in broken)

    def _damage(self) -> Damage:
        inventory, state = self._pipeline.inventory, self._pipeline.state
        return Damage(inventory.equipment(state), inventory.unusable(state))


def _hardware(equipment: Problem) -> object:
    return equipment.switches, [server.name for server in equipment.servers]
