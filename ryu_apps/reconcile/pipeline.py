"""The one way by which the state changes, for a request, a better plan, a failure and a restart alike:

    edit -> plan -> start instances -> write the difference in rules -> store -> stop instances

Only the reconciler's loop calls it. Whenever it waits, failures are still routed round.
"""

import math
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import eventlet
from eventlet import tpool
from eventlet.event import Event

from ryu_apps.fabric.instances import Instances
from ryu_apps.fabric.monitor import FabricMonitor
from ryu_apps.model import paths
from ryu_apps.model.service import Instance
from ryu_apps.model.state import State
from ryu_apps.openflow.dataplane import Dataplane, Lagging
from ryu_apps.reconcile.enforcer import Enforcer, RuleUse
from ryu_apps.reconcile.inventory import Inventory
from ryu_apps.reconcile.planning import proposals
from ryu_apps.reconcile.planning.changes import Deployment, Proposal, Situation
from ryu_apps.reconcile.reports import report_change
from ryu_apps.runtime.errors import ChangeFailed, Conflict, NotReady, Refused
from ryu_apps.runtime.journal import Journal, log
from ryu_apps.store.store import StoreError
from ryu_apps.store.writer import StoreWriter

Result = TypeVar("Result")
Hurry = Callable[[], bool]
"""Whether other work is waiting."""

GLANCE_SECONDS = 0.01
PATIENCE_SECONDS = 0.1
"""For the planner or the store, while other work waits."""
RETRY_SECONDS = 1.0


class Postponed(Exception):
    """Nothing has changed, and the change is to be tried again once `until` holds."""

    def __init__(self, until: Callable[[], bool]) -> None:
        self.until = until


@dataclass(frozen=True)
class Outcome:
    before: Deployment
    after: Deployment
    rules: RuleUse


class Job(Generic[Result]):
    """Work in a thread, where it does not starve OpenFlow."""

    def __init__(self, work: Callable[[], Result], on_done: Callable[[], None] = lambda: None) -> None:
        self.done = Event()
        eventlet.spawn_n(self._run, work, on_done)

    def result(self) -> Result:
        value: Result | Exception = self.done.wait()
        if isinstance(value, Exception):
            raise value
        return value

    def _run(self, work: Callable[[], Result], on_done: Callable[[], None]) -> None:
        try:
            self.done.send(tpool.execute(work))
        except Exception as error:
            self.done.send(error)
        on_done()


class Pipeline:
    def __init__(
        self,
        enforcer: Enforcer,
        monitor: FabricMonitor,
        dataplane: Dataplane,
        instances: Instances,
        store_writer: StoreWriter,
        journal: Journal,
        clock: Callable[[], float],
        has_rivals: bool,
    ) -> None:
        self._has_rivals = has_rivals
        self.enforcer, self.monitor, self.instances, self.store_writer = (
            enforcer,
            monitor,
            instances,
            store_writer,
        )
        self.journal, self.clock, self._dataplane = journal, clock, dataplane
        self.inventory = Inventory(monitor, instances)
        self.state = enforcer.state
        self.deployment: Deployment | None = None
        self.fault: str | None = None
        """Why the switches do not hold the state's rules."""
        self._generation = 0
        self._failed: tuple[object, float] = (None, 0.0)

    def reroute(self, hurry: Hurry = lambda: False) -> None:
        """Follow the fabric and the instances. That needs no plan, no driver and no store."""
        self.instances.expire()
        if not self.monitor.discovered or not (self.fault or self.enforcer.is_due):
            return
        attempt = self.enforcer.inputs, [*self._dataplane.switches.values()]
        if self.fault and self._failed[0] == attempt and self.clock() < self._failed[1]:
            return
        try:
            self.enforcer.enforce(self.enforcer.state, hurry)
            fault = self._dataplane.refusal
        except NotReady:
            return
        except Refused as error:
            fault = str(error)
        if fault and fault != self.fault:
            log.warning("%s", fault)
        self.fault, self._failed = fault, (attempt, self.clock() + RETRY_SECONDS)

    def situation(self) -> Situation:
        state, inventory, quarantine = self.state, self.inventory, self.instances.quarantine
        site, equipment, broken = (
            self.monitor.fabric.site,
            inventory.equipment(state),
            inventory.broken(state),
        )
        unwritable = (
            name
            for dpid in self.unwritable | self._dataplane.refusing
            for name in site.servers_on.get(dpid, ())
        )
        return Situation(
            state=state,
            site=site,
            deployment=self.deployment,
            basis=(self.basis, broken),
            available=inventory.available(),
            equipment=equipment,
            running=self.instances.running,
            broken=broken,
            failed_starts=quarantine.about_vnfs(),
            suspect=self.instances.suspect_servers.union(unwritable),
        )

    @property
    def basis(self) -> object:
        """It changes with the plan and with the equipment."""
        return self._generation, self.inventory.equipment(self.state)

    @property
    def unwritable(self) -> set[int]:
        """Switches that keep their traffic, but take no write just now."""
        return self.monitor.reconnecting | self._dataplane.lagging

    def wait(self, done: Event, hurry: Hurry = lambda: False) -> bool:
        """False if it gave way to other work first."""
        began = time.monotonic()
        done.wait(GLANCE_SECONDS)
        while not done.ready():
            self.reroute()
            if time.monotonic() - began > PATIENCE_SECONDS and hurry():
                return bool(done.ready())
            done.wait(GLANCE_SECONDS)
        return True

    def compute(self, work: Callable[[], Result]) -> Result:
        self.wait((job := Job(work)).done)
        return job.result()

    def assess(self) -> None:
        """Make the plan in force that of the paths that work, while their repair is still to come."""
        state, equipment, running = self.state, self.inventory.equipment(self.state), self.instances.running
        provisional = bool(self.inventory.unusable(state))
        incumbent = self.compute(lambda: proposals.assess(state, equipment, running))
        self.deployment = Deployment(state, incumbent, equipment, provisional)

    def launch(self, instances: frozenset[Instance], hurry: Hurry) -> None:
        """Start instances for a request, once the store knows of them."""
        self.store_writer.save(launched=self.instances.on_record | instances)
        self.flush(hurry)
        self.instances.start(instances, urgent=False)

    def launch_for_repair(self, instances: frozenset[Instance]) -> None:
        """If the store does not take note of them at once, racks do."""
        store_writer = self.store_writer
        store_writer.save(launched=self.instances.on_record | instances)
        if not store_writer.fault:
            self.wait(store_writer.flush(), lambda: True)
        if unrecorded := instances - store_writer.stored.launched:
            self.enforcer.unrecorded |= unrecorded
            self.reroute(lambda: True)
        self.instances.start(instances, urgent=True)

    def release(self, claimed: Collection[Instance]) -> None:
        """Stop the instances that neither the state nor a change under way needs, and tell the store."""
        instances, enforcer, fabric = self.instances, self.enforcer, self.monitor.fabric
        # Another controller may take over at any moment, with what the store holds.
        stoppable = self.store_writer.disowned if self._has_rivals else None
        instances.keep_only(self.state.instances.union(claimed), fabric.reachable_servers, stoppable)
        self.store_writer.save(
            launched=instances.on_record, survey=fabric.survey, bindings=self.monitor.neighbours.bindings
        )
        enforcer.unrecorded = (enforcer.unrecorded & instances.launched) - self.store_writer.stored.launched

    def flush(self, hurry: Hurry) -> None:
        """Wait for the store to hold all that has been saved. Raises StoreError or Postponed."""
        store_writer = self.store_writer
        if not store_writer.silent and self.wait(
            receipt := store_writer.flush(), lambda: store_writer.silent or hurry()
        ):
            if error := receipt.wait():
                raise StoreError(str(error))
        elif store_writer.silent:
            raise StoreError(str(store_writer.fault))
        else:
            raise Postponed(lambda: not store_writer.busy or store_writer.silent)

    def preview(
        self, proposal: Proposal, give_way: Hurry, limited: bool = True, dry_run: bool = False
    ) -> Outcome:
        """What a proposal leads to. Raises Conflict if its paths or its rules are too many."""
        began = time.monotonic()

        def pause() -> None:
            eventlet.sleep()
            self.reroute()
            if time.monotonic() - began > PATIENCE_SECONDS and give_way():
                raise Postponed(lambda: True)

        change = proposal.change
        state = paths.following(
            change.wanted, self.state, proposal.routes, self.monitor.fabric.site, self.clock()
        )
        state = self._without_dead_ends(paths.within_budget(state) if change.new_budget else state)
        rules, overfull = self.enforcer.count(state, pause, dry_run)
        if overfull is not None and limited:
            name = self.monitor.fabric.name[overfull]
            raise Conflict(
                f"{name} would hold {rules.after:,} rules, and the site's rule_limit is {rules.limit:,}"
            )
        after = Deployment(state, proposal.incumbent, proposal.equipment, proposal.provisional)
        return Outcome(self.deployment or after, after, rules)

    def commit(
        self, proposal: Proposal, outcome: Outcome, hurry: Hurry, store_hurry: Hurry | None
    ) -> Outcome:
        """Put a proposal whose instances run into force, or raise and leave everything as it was.

        `outcome` is its preview. A repair has no `store_hurry`: it is stored when the store allows.
        """
        before, old, new = self.state, outcome.before, outcome.after
        if new.state is not before:
            self._realise(new.state, hurry, store_hurry)
            report_change(self.journal, proposal.change.why, before, new)
        elif not (old.provisional or new.provisional) and old.problem == new.problem:
            outcome = replace(outcome, after=old)  # whose plan may be proven optimal
        self._generation += self.deployment is not outcome.after
        self.deployment = outcome.after
        return outcome

    def adjust(self, state: State, hurry: Hurry) -> None:
        """Put into force a state that has the same plan. It is stored when the store allows."""
        if (state := self._without_dead_ends(state)) is not self.state:
            self._realise(state, hurry, None)
            self.deployment = self.deployment and replace(self.deployment, state=state)

    def _without_dead_ends(self, state: State) -> State:
        lost = (state.instances - self.instances.running).difference(self.instances.held)
        return paths.without_dead_ends(state, lost)

    def _realise(self, state: State, hurry: Hurry, store_hurry: Hurry | None) -> None:
        racks = self._needed_by(state)
        postponed = Postponed(lambda: racks.isdisjoint(self.unwritable))
        if not postponed.until():
            raise postponed
        if store_hurry and self.store_writer.fault:
            self.flush(store_hurry)
        try:
            self.enforcer.enforce(state, hurry, racks)
            self.fault = self._dataplane.refusal
            if not (postponed.until() and racks.isdisjoint(self._dataplane.behind)):
                raise Lagging
            self.store_writer.save(state=state)
            if store_hurry:
                self.flush(store_hurry)
        except Exception as error:
            self._roll_back(error, hurry)
            if isinstance(error, Lagging):
                raise postponed from None
            raise
        self.state = state

    def _needed_by(self, state: State) -> set[int]:
        """The racks of the new paths, and the edge switches in reach at which a chain changes."""
        fabric, old, known = self.monitor.fabric, self.state.services, self.state.index.path_ids
        site, needed, ends = fabric.site, set(), set[str]()
        for name in state.changed_since(self.state):
            before, after = old.get(name), state.services.get(name)
            new_paths = [path for path in after.active if path.id not in known] if after else []
            needed |= {site.server[server].switch for path in new_paths for server in path.servers}
            if new_paths or not (before and after) or before.declared is not after.declared:
                ends.update(
                    *(service.scope.endpoints for service in (before, after) if service and service.scope)
                )
        edges = set(site.switches_of(ends)) - {site.sole_edge}
        return needed | (edges & fabric.graph.keys())

    def _roll_back(self, error: Exception, hurry: Hurry) -> None:
        self.store_writer.save(state=self.state)
        self.enforcer.state = self.state
        if isinstance(error, ChangeFailed):
            self.journal.note("failure", f"A change was rolled back: {error}")
        self._failed = (None, -math.inf)
        self.reroute(hurry)
