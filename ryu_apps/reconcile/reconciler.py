"""The owner of the state. Others tell it that there is news, or ask it for a change; they set nothing."""

from enum import Enum
from typing import Any

from ryu_apps.model.state import State
from ryu_apps.reconcile.admission import Action, Admission, Request
from ryu_apps.reconcile.attempt import Attempt
from ryu_apps.reconcile.pipeline import Outcome, Pipeline
from ryu_apps.reconcile.planning.changes import Deployment, Edit
from ryu_apps.reconcile.repair import Repair
from ryu_apps.runtime.errors import NotReady, Unknown
from ryu_apps.runtime.loops import Signal

TICK_SECONDS = 0.1
"""Timers are looked at this often."""
HELD_DOWN_TICK = 0.01


class Phase(str, Enum):
    DISCOVERING = "discovering"
    """The fabric, or part of it, has yet to appear. Nothing is planned and no steering rule touched."""
    STEADY = "steady"
    """The plan reflects the equipment."""
    REPAIRING = "repairing"
    """A repair is due, or waits for an instance or a switch. Requests go ahead beside it."""
    BLOCKED = "blocked"
    """A switch refuses the rules, or the repair has failed otherwise. It is tried again and again."""
    STANDBY = "standby"
    """The controller does not lead, so it has no reconciler."""


class Reconciler:
    def __init__(self, pipeline: Pipeline, news: Signal) -> None:
        self._pipeline, self._news = pipeline, news
        self._repair = Repair(pipeline, lambda: frozenset(i.server for i in self._admission.claims))
        self._admission: Admission = Admission(pipeline, self._repair, news.set)
        self.phase = Phase.DISCOVERING
        self._leading = False
        self._tick = TICK_SECONDS

    @property
    def state(self) -> State:
        return self._pipeline.state

    @property
    def deployment(self) -> Deployment | None:
        return self._pipeline.deployment

    @property
    def is_discovered(self) -> bool:
        return self._pipeline.monitor.discovered and self.phase is not Phase.DISCOVERING

    @property
    def is_quiet(self) -> bool:
        """Whether nobody is waiting for it."""
        return self.phase is Phase.STEADY and not self._admission.requests

    @property
    def is_storing(self) -> bool:
        """Whether a request has begun to take effect, and has yet to be answered."""
        return any(request.offered for request in self._admission.requests)

    @property
    def obstacles(self) -> list[str]:
        """Why no change can be made or stored now."""
        pipeline = self._pipeline
        absence = self._absence() or (None if self.is_discovered else "the first plan has not been made yet")
        blocked = (
            self.phase is Phase.BLOCKED
            and f"the rules cannot be written: {pipeline.fault or self._repair.fault}"
        )
        return [reason for reason in (absence, blocked, pipeline.store_writer.fault) if reason]

    def submit(self, edit: Edit, dry_run: bool = False) -> Outcome:
        """Returns once the change is in the switches and the store. Raises if it left all as it was."""
        outcome: Outcome = self._ask(Request(Attempt(self._pipeline), edit, dry_run=dry_run))
        return outcome

    def perform(self, action: Action) -> None:
        """Have the reconciler's loop do something that needs no plan."""
        self._ask(Request(Attempt(self._pipeline), action=action))

    def lead(self) -> None:
        self._leading = True

    def resign(self, refusal: NotReady) -> None:
        """After its loop has been stopped. A change that was under way is undone when it runs again."""
        pipeline = self._pipeline
        self._leading, self.phase = False, Phase.DISCOVERING
        self._admission.refuse_all(refusal)
        self._repair.ask_again()
        pipeline.enforcer.state = pipeline.state
        pipeline.store_writer.save(state=pipeline.state)

    def step(self) -> None:
        """The most urgent work first: rules round a failure, then its repair, then one request."""
        self._news.wait(self._tick)
        pipeline, repair, admission = self._pipeline, self._repair, self._admission
        self._tick = TICK_SECONDS
        if absence := self._absence():
            self.phase = Phase.DISCOVERING
            admission.refuse_all(NotReady(absence))
            pipeline.enforcer.prepare(until=lambda: pipeline.monitor.discovered)
            return
        pipeline.reroute(lambda: bool(admission.next()))
        if repair.is_due:
            if self.phase is Phase.STEADY:
                self.phase = Phase.REPAIRING
            if repair.is_held_down():
                self._tick = HELD_DOWN_TICK
                return
            repair.advance(lambda: bool(admission.next()))
            self._news.set()
        if not pipeline.deployment:
            return
        self._review_phase()
        if request := admission.next():
            admission.advance(request)
            self._news.set()
        if pipeline.monitor.discovered:
            pipeline.release(admission.claims | repair.attempt.claims)

    def _review_phase(self) -> None:
        if self._pipeline.fault or self._repair.fault:
            self.phase = Phase.BLOCKED
        else:
            self.phase = Phase.REPAIRING if self._repair.under_way or self._repair.is_due else Phase.STEADY

    def _absence(self) -> str | None:
        monitor = self._pipeline.monitor
        if not self._leading:
            return "the controller has been stopped"
        if not monitor.fabric.site.endpoint:
            return "the site file names no gateways or endpoints"
        return None if monitor.discovered else "the fabric has not been discovered yet"

    def _ask(self, request: Request) -> Any:
        if absence := self._absence():
            raise NotReady(absence)
        self._admission.requests.append(request)
        self._news.set()
        if isinstance(result := request.answer.wait(), Exception):
            self._require_withdrawal(request, result)
            raise result
        return result

    def _require_withdrawal(self, request: Request, refusal: Exception) -> None:
        """A request counts as refused only once the store is known not to hold it."""
        store_writer = self._pipeline.store_writer
        while store_writer.may_hold(request.offered) and self.state not in request.offered:
            if store_writer.fault or not self._leading:
                raise Unknown(
                    f"it is not known whether the change was stored: {refusal}. It has been taken back, "
                    "but a controller that takes over may find it. Look before you ask again"
                )
            store_writer.flush().wait(TICK_SECONDS)
