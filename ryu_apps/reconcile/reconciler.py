"""The owner of the state, and the one procedure that changes it for requests and repairs alike:

    plan -> start instances -> write flow entries -> store -> stop instances

Each change runs `carry_out` on its own green thread, and the `Scheduler` says whose turn it is. The API asks
for requests, and `repairs.py` for repairs. A lost link needs no plan, so `FlowWriter` deals with it alone.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from eventlet import tpool

from ryu_apps.model import paths
from ryu_apps.model.state import State
from ryu_apps.openflow.dataplane import Lagging
from ryu_apps.reconcile.flow_writer import FlowWriter, RuleUse
from ryu_apps.reconcile.inventory import Inventory
from ryu_apps.reconcile.jobs import Job, Provisioner
from ryu_apps.reconcile.planning import proposals
from ryu_apps.reconcile.planning.changes import Deployment, Edit, PlanInputs, Proposal, WouldEvict
from ryu_apps.runtime.errors import ChangeFailed, NotReady, Refused, Unknown
from ryu_apps.runtime.journal import Journal, listed
from ryu_apps.runtime.scheduler import Scheduler
from ryu_apps.store.writer import StoreWriter

MOST_ROUNDS = 50
"""A job is planned again after each wait and each repair that overtakes it. It must end, whatever fails."""


class Outcome(NamedTuple):
    before: Deployment
    after: Deployment
    rules: RuleUse


@dataclass(eq=False)
class Reconciler:
    writer: FlowWriter
    inventory: Inventory
    provisioner: Provisioner
    store: StoreWriter
    scheduler: Scheduler
    journal: Journal
    clock: Callable[[], float]
    state: State
    """What readers see. It has no part of a change until that is complete."""
    deployment: Deployment | None = None
    """The state with its plan."""
    planned: Deployment | None = None
    """What the next change is planned on. Like the writer's state, it includes a request under way."""
    unconfirmed: frozenset[str] | None = None
    """The chains of that request."""
    room_freed: int = 0
    """It counts the requests after which a chain may fit that did not."""

    def submit(self, edit: Edit) -> Outcome:
        """Returns once the request is in the switches and the store. Raises if it left all as it was."""
        self.scheduler.wait_until(lambda: self.deployment or self.inventory.absence)
        try:
            outcome = self.carry_out(job := Job(edit))
        except Refused as refusal:
            if self.store.still_holds(job.offered):
                raise Unknown(
                    f"it is not known whether the change was stored: {refusal}. It has been taken back, "
                    "but a controller that takes over may find it. Look before you ask again"
                ) from refusal
            raise
        before, after = outcome.before.state, outcome.after.state
        if after.policy != before.policy or any(map(before.services.get, after.changed_since(before))):
            self.room_freed += 1
        return outcome

    def carry_out(self, job: Job) -> Outcome:
        """A job has the turn only while it works. After each wait it is planned again, so none overbooks."""
        with self.provisioner.running(job):
            for _ in range(MOST_ROUNDS):
                with contextlib.suppress(Lagging), self.scheduler.turn(job.is_repair):
                    proposal = self._plan(job, inputs := self._inputs(job))
                    if proposal and not proposal.instances <= self.inventory.instances.running:
                        self.provisioner.start(job, proposal)
                    elif proposal and (outcome := self._put_in_force(job, proposal, inputs)):
                        return outcome
                if proposal:
                    self._wait(job)
                else:
                    self.provisioner.wait_for_others()
        raise NotReady("the fabric keeps changing: try again when it is steady")

    def preview(self, edit: Edit) -> Outcome:
        """What a request would lead to. It holds no other change up, unless one has overtaken it."""

        def predict(inputs: PlanInputs) -> Outcome:
            after = self._with_paths(job.propose(inputs), inputs)
            return Outcome(self._before(inputs, after), after, self.writer.count(inputs.state, after.state))

        self.scheduler.wait_until(lambda: self.deployment or self.inventory.absence)
        with self.scheduler.turn():
            inputs = self._inputs(job := Job(edit))
        outcome = predict(inputs)
        if self.planned is inputs.deployment:
            return outcome
        with self.scheduler.turn():
            return predict(self._inputs(job))

    def adjust(self, change: Callable[[State], State]) -> None:
        """Put into force a state that has the same plan, such as one with fewer draining paths."""
        with contextlib.suppress(Lagging), self.scheduler.turn():
            if (state := self.inventory.without_dead_ends(change(self.state))) is not self.state:
                self._write_and_store(Job(), state, self.planned and replace(self.planned, state=state))

    @contextlib.contextmanager
    def changing_site(self, state: State) -> Iterator[None]:
        """For a reload, which has the turn. There is no way back from it, so nothing is undone."""
        self.unconfirmed = frozenset(state.changed_since(self.state))
        if plan := self.planned:
            self.planned = replace(plan, state=state, provisional=plan.provisional or bool(self.unconfirmed))
        yield
        self._commit(is_repair=False)

    def show_working_paths(self) -> None:
        """While a repair waits, make the figures that readers see those of the paths that work."""
        deployment = self._assessed(self.state)
        if deployment.state is self.state:
            self.deployment = deployment
            self.scheduler.notify()

    def _inputs(self, job: Job) -> PlanInputs:
        return self.provisioner.with_claims(job, self.inventory.inputs(self.writer.state, self.planned))

    def _plan(self, job: Job, inputs: PlanInputs) -> Proposal | None:
        """None if a request needs room that another job counts on, or that a repair may yet make."""
        try:
            proposal = job.propose(inputs)
            if job.is_repair or not proposal.contested:
                return proposal
        except WouldEvict:
            if job.is_repair or not any(other.is_repair for other in self.provisioner.jobs):
                raise
        job.options = []  # It gives up its claims, so no two jobs wait for each other.
        return None

    def _wait(self, job: Job) -> None:
        """For whatever kept the job from going on: its instances, or a switch."""
        while self.provisioner.wait_for_instances(job):
            with self.scheduler.turn(job.is_repair):
                self.provisioner.add_alternative(job, self._inputs(job))
        inventory, equipment = self.inventory, self.inventory.available()
        self.scheduler.wait_until(
            lambda: inventory.unwritable.isdisjoint(job.switches) or inventory.available() is not equipment
        )

    def _with_paths(self, proposal: Proposal, inputs: PlanInputs) -> Deployment:
        """Raises Conflict if there are too few path ids."""
        change, taken = proposal.change, self.state.index.path_ids  # A request under way may be undone.
        state = tpool.execute(
            paths.following, change.wanted, inputs.state, proposal.routes, inputs.site, self.clock(), taken
        )
        state = self.inventory.without_dead_ends(paths.within_budget(state) if change.new_budget else state)
        return Deployment(state, proposal.incumbent, proposal.equipment, proposal.provisional)

    def _writable_part(self, after: Deployment, inputs: PlanInputs) -> Deployment:
        """A repair leaves the chains that need a silent switch for later, so that they hold up no others."""
        before, inventory = inputs.state, self.inventory
        stuck = {
            name: before.services[name]
            for name in inputs.broken
            if inventory.unwritable & inventory.needed_switches(before, after.state, [name])
        }
        state = after.state.updated(stuck)
        return self._assessed(state) if stuck and state.changed_since(before) else after

    def _assessed(self, state: State) -> Deployment:
        equipment, running = self.inventory.equipment(state), self.inventory.instances.running
        incumbent = tpool.execute(proposals.assess, state, equipment, running)
        return Deployment(state, incumbent, equipment, provisional=True)

    def _before(self, inputs: PlanInputs, after: Deployment) -> Deployment:
        return replace(self.deployment or after, state=inputs.state)

    def _put_in_force(self, job: Job, proposal: Proposal, inputs: PlanInputs) -> Outcome | None:
        """None if a repair has moved a chain meanwhile, or one of its instances has gone."""
        job.in_use = proposal.instances
        after = self._with_paths(proposal, inputs)
        if job.is_repair and self.inventory.unwritable:
            after = self._writable_part(after, inputs)
        is_news = after.state is not inputs.state
        if is_news and job.is_request and self.store.fault:
            self.store.wait()  # It raises, unless the store works again.
        self.scheduler.give_way()
        if self.writer.state is not inputs.state or not job.in_use <= self.inventory.instances.running:
            return None
        if self.planned and not is_news and self.planned.has_same_problem(after):
            after = self.planned  # That plan may be proven optimal.
        outcome = Outcome(self._before(inputs, after), after, self._write_and_store(job, after.state, after))
        if proposal.change.fallback:
            self.journal.note(
                "failure", f"A repair used the built-in method, since {proposal.change.fallback}"
            )
        if is_news:
            _report(self.journal, proposal.change.why, inputs.state, after)
        return outcome

    def _write_and_store(self, job: Job, state: State, planned: Deployment | None) -> RuleUse:
        """Only a request is held to the rule limit, and waits for the store. What fails is undone."""
        before, earlier = self.writer.state, self.planned
        job.switches = self.inventory.needed_switches(before, state, state.changed_since(before))
        if not self.inventory.unwritable.isdisjoint(job.switches):
            raise Lagging
        self.planned = planned
        if not job.is_repair:
            self.unconfirmed = frozenset(state.changed_since(before))
        try:
            rules = self.writer.write(state, job.switches, is_limited=job.is_request)
            if job.is_request and state is not before:
                job.offered.append(self.writer.state)
                self.store.save(state=self.writer.state)
                self.store.wait()
        except Exception as error:
            if isinstance(error, ChangeFailed):
                self.journal.note("failure", f"A change was rolled back: {error}")
            self.scheduler.give_way()
            if not job.is_repair:
                self.store.save(state=self.state)
                if self.state is not before:  # The repairs that have overtaken it stay.
                    before, earlier, self.room_freed = self.state, self.deployment, self.room_freed + 1
            self.planned = earlier
            self.writer.write(before, None)
            self._commit(job.is_repair)
            raise
        self._commit(job.is_repair)
        return rules

    def _commit(self, is_repair: bool) -> None:
        """Show readers what has been written. `Provisioner.stop_unused` then stops what it no longer uses."""
        self.scheduler.wait_until(lambda: is_repair or not self.scheduler.repairs)
        written = self.writer.state
        if is_repair and self.unconfirmed is not None:
            # The request that it has overtaken may yet be undone, so only the other chains are final.
            names = set(written.changed_since(self.state)) - self.unconfirmed
            self.state = self.state.updated({name: written.services[name] for name in names})
            self.state = replace(self.state, next_path=written.next_path)
            self.deployment = self.deployment and replace(self.deployment, state=self.state, provisional=True)
        else:
            self.state, self.deployment, self.unconfirmed = written, self.planned or self.deployment, None
            self.store.save(state=written)
        self.scheduler.notify()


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
