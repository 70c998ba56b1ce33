"""The owner of the state, and the one procedure that changes it for requests and repairs alike:

    plan -> start instances -> write flow entries -> store -> stop instances

Each change runs `carry_out` on its own green thread, and the `Scheduler` says whose turn it is. The API asks
for requests, and `repairs.py` for repairs. A lost link needs no plan, so `FlowWriter` deals with it alone.
"""

import contextlib
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from eventlet import tpool

from ryu_apps.model import paths
from ryu_apps.model.state import State
from ryu_apps.openflow.dataplane import Lagging
from ryu_apps.reconcile.flow_writer import FlowWriter, RuleUse
from ryu_apps.reconcile.inventory import Inventory
from ryu_apps.reconcile.jobs import Job, Launcher
from ryu_apps.reconcile.planning import proposals
from ryu_apps.reconcile.planning.changes import Deployment, Edit, PlanInputs, Proposal, WouldEvict
from ryu_apps.runtime.errors import ChangeFailed, NotReady, Refused, Unknown
from ryu_apps.runtime.journal import Journal, listed
from ryu_apps.runtime.scheduler import News, Scheduler
from ryu_apps.store.writer import StoreWriter

MOST_OVERTAKINGS = 20
"""A request is planned again after each repair that overtakes it. It must end, however often that happens."""


@dataclass(frozen=True)
class Outcome:
    before: Deployment
    after: Deployment
    rules: RuleUse


class Overtaken(Exception):
    """A repair has changed the plan while a request was being prepared."""


class Reconciler:
    def __init__(
        self,
        writer: FlowWriter,
        inventory: Inventory,
        launcher: Launcher,
        store: StoreWriter,
        news: News,
        scheduler: Scheduler,
        journal: Journal,
        clock: Callable[[], float],
    ) -> None:
        self._writer, self._inventory, self._launcher, self._store = writer, inventory, launcher, store
        self._news, self._scheduler, self._journal, self._clock = news, scheduler, journal, clock
        self.state = writer.state
        """It has no part of a request until the switches and the store have all of it."""
        self.deployment: Deployment | None = None
        """The state with its plan."""
        self.unconfirmed: frozenset[str] | None = None
        """The chains of the request that is being written or stored, if one is."""
        self.room_freed = 0
        """It counts the changes after which a chain may fit that did not."""
        self._planned: Deployment | None = None
        """What the next change is planned on. Like the writer's state, it includes that request."""

    def submit(self, edit: Edit) -> Outcome:
        """Returns once the request is in the switches and the store. Raises if it left all as it was."""
        self._wait_until_ready()
        job = Job(edit)
        try:
            outcome = self.carry_out(job)
        except Refused as refusal:
            self._require_withdrawal(job.offered, refusal)
            raise
        before, after = outcome.before.state, outcome.after.state
        self.room_freed += after.policy != before.policy or not before.services.keys().isdisjoint(
            after.changed_since(before)
        )
        self._news.notify()
        return outcome

    def carry_out(self, job: Job) -> Outcome:
        """A job has the turn only while it works. After each wait it is planned again, so none overbooks."""
        with self._launcher.running(job):
            while job.overtakings <= MOST_OVERTAKINGS:
                try:
                    with self._scheduler.turn(job.is_repair):
                        inputs = self._inputs(job)
                        proposal = self._plan(job, inputs)
                        if proposal and proposal.instances <= self._inventory.running:
                            return self._put_in_force(job, proposal, inputs)
                        if proposal:
                            self._launcher.start(job, proposal)
                    if proposal:
                        self._wait_for_instances(job)
                    else:
                        self._launcher.wait_for_others(job)
                except Overtaken:
                    job.overtakings += 1
                except Lagging:
                    self._wait_for_switches(job)
        raise NotReady("repairs keep changing the plan: try again when the fabric is steady")

    def preview(self, edit: Edit) -> Outcome:
        """What a request would lead to. It holds no other change up, unless one has overtaken it."""
        self._wait_until_ready()
        job = Job(edit)
        with self._scheduler.turn():
            inputs = self._inputs(job)
        outcome = self._predict(job, inputs)
        if self._planned is inputs.deployment:
            return outcome
        with self._scheduler.turn():
            return self._predict(job, self._inputs(job))

    def adjust(self, change: Callable[[State], State]) -> None:
        """Put into force a state that has the same plan, such as one with fewer draining paths."""
        with self._scheduler.turn(), contextlib.suppress(Lagging):
            if (state := self._inventory.without_dead_ends(change(self.state))) is not self.state:
                self._write_and_store(Job(), state, self._planned and replace(self._planned, state=state))

    def change_site(self, state: State, change_over: Callable[[], None]) -> None:
        """For a reload, which has the turn. There is no way back from it, so nothing is undone."""
        self.unconfirmed = frozenset(state.changed_since(self.state))
        self._planned = self._planned and replace(
            self._planned, state=state, provisional=self._planned.provisional or bool(self.unconfirmed)
        )
        try:
            change_over()
            self._scheduler.give_way()
        finally:
            self.unconfirmed = None
        self._commit()

    def show_working_paths(self) -> None:
        """While a repair waits, make the figures that the API shows those of the paths that work."""
        state, inventory = self.state, self._inventory
        equipment = inventory.equipment(state)
        incumbent = tpool.execute(proposals.assess, state, equipment, inventory.running)
        if self.state is state:
            self.deployment = Deployment(state, incumbent, equipment, provisional=True)
            self._news.notify()

    def _inputs(self, job: Job) -> PlanInputs:
        self._inventory.require_fabric()
        return self._launcher.with_claims(job, self._inventory.inputs(self._writer.state, self._planned))

    def _plan(self, job: Job, inputs: PlanInputs) -> Proposal | None:
        """None if a request needs room that another job counts on, or that a repair may yet make."""
        try:
            proposal = job.propose(inputs)
        except WouldEvict:
            if job.is_repair or not self._launcher.is_repairing:
                raise
            return None
        return None if proposal.contested and not job.is_repair else proposal

    def _wait_for_instances(self, job: Job) -> None:
        """Until one of the job's options can go ahead, or none is left. A slow driver gets it another."""
        while self._launcher.wait_for_option(job):
            with self._scheduler.turn(job.is_repair):
                self._launcher.add_alternative(job, self._inputs(job))

    def _wait_for_switches(self, job: Job) -> None:
        """Until those that the job needs answer again, or it may have another way."""
        inventory, needed = self._inventory, job.needed_switches
        equipment = inventory.available()
        self._news.wait_until(
            lambda: inventory.unwritable.isdisjoint(needed) or inventory.available() is not equipment
        )

    def _deployment(self, proposal: Proposal, inputs: PlanInputs) -> Deployment:
        """The state with the proposal's paths. Raises Conflict if there are too few ids for them."""
        change, now = proposal.change, self._clock()
        # An id is free only if it is so whether or not a request that is under way is undone.
        taken = self.state.index.path_ids
        state = tpool.execute(
            paths.following, change.wanted, inputs.state, proposal.routes, inputs.site, now, taken
        )
        state = self._inventory.without_dead_ends(paths.within_budget(state) if change.new_budget else state)
        return Deployment(state, proposal.incumbent, proposal.equipment, proposal.provisional)

    def _predict(self, job: Job, inputs: PlanInputs) -> Outcome:
        after = self._deployment(job.propose(inputs), inputs)
        before = replace(self.deployment or after, state=inputs.state)
        return Outcome(before, after, self._writer.count(inputs.state, after.state))

    def _put_in_force(self, job: Job, proposal: Proposal, inputs: PlanInputs) -> Outcome:
        job.options = [replace(proposal, starts=proposal.instances)]  # None of them may be stopped now.
        after, planned = self._deployment(proposal, inputs), inputs.deployment
        is_news = after.state is not inputs.state
        if is_news and job.is_request and self._store.fault:
            self._store.wait()  # It raises, unless the store works again.
        self._scheduler.give_way()
        if self._planned is not planned or self._writer.state is not inputs.state:
            raise Overtaken
        if planned and not is_news and _is_same_plan(planned, after):
            after = planned  # That plan may be proven optimal.
        before = replace(self.deployment or after, state=inputs.state)
        rules = self._write_and_store(job, after.state, after)
        if is_news:
            _report(self._journal, proposal.change.why, inputs.state, after)
        return Outcome(before, after, rules)

    def _write_and_store(self, job: Job, state: State, planned: Deployment | None) -> RuleUse:
        """Only a request is held to the rule limit, and waits for the store. What fails is undone."""
        before, earlier = self._writer.state, self._planned
        job.needed_switches = self._inventory.needed_switches(before, state)
        if not self._inventory.unwritable.isdisjoint(job.needed_switches):
            raise Lagging
        self._planned = planned
        if not job.is_repair:
            self.unconfirmed = frozenset(state.changed_since(before))
        try:
            rules = self._writer.write(state, job.needed_switches, is_limited=job.is_request)
            if job.is_request and state is not before:
                job.offered.append(self._writer.state)
                self._store.save(state=self._writer.state)
                self._store.wait()
            self._scheduler.give_way()
        except Exception as error:
            if isinstance(error, ChangeFailed):
                self._journal.note("failure", f"A change was rolled back: {error}")
            self._undo(job, before, earlier)
            raise
        if job.is_repair and self.unconfirmed is not None:
            self._commit_beside_request(state.changed_since(before))
        else:
            self.unconfirmed = None
            self._commit()
        return rules

    def _commit(self) -> None:
        """Instances that the state no longer uses are then stopped by `Launcher.stop_unused`."""
        self.state, self.deployment = self._writer.state, self._planned or self.deployment
        self._store.save(state=self.state)
        self._news.notify()

    def _commit_beside_request(self, repaired: Collection[str]) -> None:
        """The repair holds even if the request is undone. It is stored when that request ends."""
        assert self.unconfirmed is not None
        wanted = self._writer.state
        own = {name: wanted.services[name] for name in repaired if name not in self.unconfirmed}
        self.state = replace(self.state.updated(own), next_path=wanted.next_path)
        self.deployment = self.deployment and replace(self.deployment, state=self.state, provisional=True)
        self._news.notify()

    def _undo(self, job: Job, before: State, earlier: Deployment | None) -> None:
        with contextlib.suppress(NotReady):
            self._scheduler.give_way()
        if not job.is_repair:
            if self.state is not before:  # The repairs that have overtaken it stay.
                before, earlier = self.state, self.deployment
                self.room_freed += 1
            self._store.save(state=before)
        self._planned = earlier
        try:
            self._writer.write(before, None)
            self._scheduler.give_way()
        finally:
            if not job.is_repair:
                self.unconfirmed = None
        if not job.is_repair and self._writer.state is not before:
            self._commit()

    def _wait_until_ready(self) -> None:
        def is_ready() -> bool:
            self._inventory.require_fabric()
            return self.deployment is not None

        self._news.wait_until(is_ready)

    def _require_withdrawal(self, offered: Collection[State], refusal: Refused) -> None:
        """A request counts as refused only once the store is known not to hold it."""
        if self._store.may_hold(offered) and not self._store.fault:
            with contextlib.suppress(Refused):
                self._store.wait()
        if self._store.may_hold(offered):
            raise Unknown(
                f"it is not known whether the change was stored: {refusal}. It has been taken back, "
                "but a controller that takes over may find it. Look before you ask again"
            )


def _is_same_plan(old: Deployment, new: Deployment) -> bool:
    if old.provisional or new.provisional or old.equipment != new.equipment:
        return False
    return old.incumbent is new.incumbent or old.problem == new.problem


def _report(journal: Journal, why: str, before: State, after: Deployment) -> None:
    now, then, plan = after.state.active_instances, before.active_instances, after.incumbent
    parts = [f"{why}: {plan.servers_used} servers, peak {plan.max_utilization:.0%}"]
    for verb, instances in (("started", now - then), ("retired", then - now)):
        if instances:
            parts.append(f"{verb} {listed([f'{vnf} on {server}' for server, vnf in sorted(instances)])}")
    journal.note("plan", "; ".join(parts))
    for name in after.state.changed_since(before):
        old, new = before.services.get(name), after.state.services.get(name)
        if old and new and new.waiting and not old.waiting:
            journal.note("failure", f"Chain {name} is waiting: {new.waiting}")
        elif old and new and old.waiting and not new.waiting:
            journal.note("chain", f"Chain {name} is back in force")
