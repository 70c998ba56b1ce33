"""The queue of requests. One that must wait steps aside, and is planned again when it resumes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from eventlet.event import Event

from ryu_apps.model.service import Instance
from ryu_apps.model.state import State
from ryu_apps.reconcile.attempt import Attempt
from ryu_apps.reconcile.pipeline import Hurry, Job, Outcome, Pipeline, Postponed
from ryu_apps.reconcile.planning import proposals
from ryu_apps.reconcile.planning.changes import Edit, Proposal, WouldEvict
from ryu_apps.reconcile.planning.equipment import allowed
from ryu_apps.reconcile.repair import Repair
from ryu_apps.runtime.errors import ChangeFailed, Conflict, Refused
from stringer_engine.reading import InputError

Action = Callable[[Pipeline, Hurry], Any]
"""Work on the state that needs no plan."""
MOST_INTERRUPTIONS = 3
"""Of the making of a large request's rules, by repairs. It must end, however often something fails."""


@dataclass(eq=False)
class Request:
    attempt: Attempt
    edit: Edit | None = None
    action: Action | None = None
    dry_run: bool = False
    answer: Event = field(default_factory=Event)
    """It is sent the result, or the exception."""
    resume: Callable[[], bool] | None = None
    job: Job[Proposal] | None = None
    """Planning that went on while other work was done."""
    yielded: bool = False
    interruptions: int = 0
    offered: list[State] = field(default_factory=list)
    """The states with its change that the store may have been given."""

    @property
    def can_advance(self) -> bool:
        if self.job:
            return bool(self.job.done.ready())
        if self.resume:
            return self.resume()
        attempt = self.attempt
        return not attempt.options or bool(attempt.ready or attempt.failures or attempt.is_stalled)


class Admission:
    def __init__(self, pipeline: Pipeline, repair: Repair, wake: Callable[[], None]) -> None:
        self._pipeline, self._repair, self._wake = pipeline, repair, wake
        self.requests: list[Request] = []
        self._serving: Request | None = None

    @property
    def claims(self) -> frozenset[Instance]:
        return frozenset().union(*(request.attempt.claims for request in self.requests))

    def next(self) -> Request | None:
        """The oldest that is not waiting for anything."""
        return next((r for r in self.requests if r is not self._serving and r.can_advance), None)

    def refuse_all(self, error: Refused) -> None:
        for request in list(self.requests):
            self._answer(request, error)

    def advance(self, request: Request) -> None:
        self._serving, request.resume = request, None
        try:
            if request.action:
                self._answer(request, request.action(self._pipeline, self._anyone_waits))
            elif request.edit and (outcome := self._admit(request, request.edit)):
                self._answer(request, outcome)
        except Postponed as postponed:
            request.resume = postponed.until
        except Exception as error:
            self._answer(request, error)
        finally:
            self._serving = None

    def _admit(self, request: Request, edit: Edit) -> Outcome | None:
        pipeline, attempt = self._pipeline, request.attempt
        failures = attempt.failures
        attempt.drop_failed()
        if failures and not attempt.options:
            raise ChangeFailed("; ".join(failures[:3]))
        if attempt.options and not attempt.ready and not request.job:
            if attempt.is_stalled:
                self._add_alternative(request, edit)
            return None

        overtaken = request.job is not None
        job, request.job = request.job or self._plan(request, edit, attempt.ready), None
        if not pipeline.wait(
            job.done, lambda: self._repair.is_due or (not request.yielded and bool(self.next()))
        ):
            request.job, request.yielded = job, True
            return None
        try:
            proposal = job.result()
        except WouldEvict:
            if request.dry_run or not self._repair.under_way or self._repair.fault:
                raise
            raise self._after_others(request) from None
        if request.dry_run:
            is_stale = overtaken and proposal.basis != pipeline.situation().basis
            return None if is_stale else self._preview(request, proposal)
        if proposal.contested:
            raise self._after_others(request)

        missing = proposal.instances - pipeline.instances.running
        attempt.rounds += bool(missing and attempt.options)
        attempt.begin(replace(proposal, starts=proposal.starts | missing))
        if missing and allowed(pipeline.inventory.available(), missing) == missing:
            self._launch(request, missing)
        if missing or overtaken:
            return None
        outcome = self._preview(request, proposal)
        if outcome.after.state is not pipeline.state:
            request.offered.append(outcome.after.state)
        outcome = pipeline.commit(proposal, outcome, self._anyone_waits, self._repair_is_due)
        before, after = outcome.before.state, outcome.after.state
        only_added = bool(proposal.change.admit) and before.services.keys().isdisjoint(
            after.changed_since(before)
        )
        self._repair.after_request(
            freed_room=after is not before and not only_added and not proposal.change.retry_waiting
        )
        return outcome

    def _plan(
        self, request: Request, edit: Edit, earlier: Proposal | None, avoid: frozenset[str] = frozenset()
    ) -> Job[Proposal]:
        situation, make_do = self._pipeline.situation(), request.attempt.makes_do
        reserved = self._repair.reserved if situation.broken else {}
        situation = replace(situation, claimed=self._claimed_by_others(request), reserved=reserved)

        def work() -> Proposal:
            change = edit(situation.state, situation.site)
            return proposals.propose(change, situation, earlier=earlier, make_do=make_do, avoid=avoid)

        return Job(work, self._wake)

    def _preview(self, request: Request, proposal: Proposal) -> Outcome:
        request.interruptions += 1
        return self._pipeline.preview(
            proposal,
            lambda: request.interruptions <= MOST_INTERRUPTIONS and self._repair.is_due,
            dry_run=request.dry_run,
        )

    def _launch(self, request: Request, instances: frozenset[Instance]) -> None:
        try:
            self._pipeline.launch(instances, self._repair_is_due)
        except Postponed:
            request.attempt.options.pop()
            raise

    def _add_alternative(self, request: Request, edit: Edit) -> None:
        attempt = request.attempt
        self._pipeline.wait((job := self._plan(request, edit, None, attempt.hosts)).done)
        try:
            proposal = job.result()
        except (Conflict, InputError):
            attempt.offer(None)
            return
        if attempt.offer(proposal):
            self._launch(request, proposal.starts)

    def _after_others(self, request: Request) -> Postponed:
        """It gives up its own claims, so no two requests can wait for each other."""
        request.attempt.options = []

        def others() -> object:
            return self._claimed_by_others(request), self._repair.under_way, self._repair.fault

        now = others()
        return Postponed(lambda: others() != now or now == (frozenset(), False, None))

    def _claimed_by_others(self, request: Request) -> frozenset[str]:
        others = (r.attempt.hosts for r in self.requests if r is not request and r.attempt.options)
        return self._repair.attempt.hosts.union(*others)

    def _repair_is_due(self) -> bool:
        return self._repair.is_due

    def _anyone_waits(self) -> bool:
        return self._repair.is_due or bool(self.next())

    def _answer(self, request: Request, result: object) -> None:
        if request in self.requests:
            self.requests.remove(request)
            request.answer.send(result)
