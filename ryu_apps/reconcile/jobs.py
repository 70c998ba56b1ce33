"""The changes that are under way, and the instances that are started and stopped for them."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from eventlet import tpool

from ryu_apps.fabric.instances import Instances, Status
from ryu_apps.model.service import Instance
from ryu_apps.model.state import State
from ryu_apps.reconcile.flow_writer import FlowWriter
from ryu_apps.reconcile.inventory import Inventory
from ryu_apps.reconcile.planning import proposals
from ryu_apps.reconcile.planning.changes import Edit, PlanInputs, Proposal
from ryu_apps.reconcile.planning.equipment import allowed
from ryu_apps.runtime.errors import ChangeFailed, Conflict
from ryu_apps.runtime.scheduler import Scheduler
from ryu_apps.store.store import StoreError
from ryu_apps.store.writer import StoreWriter
from stringer_engine.errors import InputError

MOST_ALTERNATIVES = 2
"""A driver that is slow everywhere must not set off starts on every server."""
MOST_LAUNCHES = 3
"""Other changes may take the room that a job has made. After this many tries it takes what is running."""
STORE_PATIENCE = 0.1
"""How long a repair waits for the store to record the instances that it is about to start."""


@dataclass(eq=False)
class Job:
    edit: Edit | None = None
    """None for upkeep, which needs no plan."""
    is_repair: bool = False
    options: list[Proposal] = field(default_factory=list)
    """The plans whose instances are being started. The first to have them all running wins."""
    ready: Proposal | None = None
    launches: int = 0
    alternatives: int = 0
    dead_end: object = None
    """The state and the equipment with which there was no further option."""
    unusable: frozenset[Instance] = frozenset()
    """The damage that its options were planned for."""
    in_use: frozenset[Instance] = frozenset()
    switches: frozenset[int] = frozenset()
    """The instances and the switches that it needs in order to take effect."""
    offered: list[State] = field(default_factory=list)
    """The states with its change that the store may have been given."""
    fallback: str | None = None
    """How the user's method has failed it. A repair does not wait for that method twice."""

    @property
    def is_request(self) -> bool:
        return self.edit is not None and not self.is_repair

    @property
    def claims(self) -> frozenset[Instance]:
        return frozenset().union(*(option.starts for option in self.options))

    def propose(self, inputs: PlanInputs, avoid: frozenset[str] = frozenset()) -> Proposal:
        """It plans in a thread, where it does not hold up OpenFlow."""

        def plan() -> Proposal:
            assert self.edit
            change, earlier = self.edit(inputs.state, inputs.site), None if avoid else self.ready
            change = replace(change, fallback=self.fallback) if self.fallback else change
            return proposals.propose(change, inputs, earlier, self.launches >= MOST_LAUNCHES, avoid)

        proposal: Proposal = tpool.execute(plan)
        self.fallback = proposal.change.fallback
        return proposal


@dataclass(eq=False)
class Provisioner:
    instances: Instances
    inventory: Inventory
    writer: FlowWriter
    store: StoreWriter
    scheduler: Scheduler
    jobs: list[Job] = field(default_factory=list)

    @contextlib.contextmanager
    def running(self, job: Job) -> Iterator[None]:
        """Meanwhile its instances are not stopped, and other jobs keep off their servers."""
        self.jobs.append(job)
        try:
            yield
        finally:
            self.jobs.remove(job)
            self.scheduler.notify()

    def with_claims(self, job: Job, inputs: PlanInputs) -> PlanInputs:
        """The inputs with the room that other jobs are waiting for."""
        waiting = [other for other in self.jobs if other is not job and other.options]
        repairs = (
            other.options[0].routes.items() for other in waiting if other.is_repair and not job.is_repair
        )
        reserved = {name: paths for routes in repairs for name, paths in routes if not isinstance(paths, str)}
        claimed = frozenset().union(*(option.new_hosts for other in waiting for option in other.options))
        return replace(inputs, claimed=claimed, reserved=reserved)

    def start(self, job: Job, proposal: Proposal) -> None:
        """Make the proposal the job's only option, and start its instances."""
        missing = proposal.instances - self.instances.running
        job.options, job.ready = [replace(proposal, starts=proposal.starts | missing)], None
        job.launches, job.alternatives, job.dead_end = job.launches + 1, 0, None
        job.unusable = self.inventory.unusable(self.writer.state)
        if allowed(self.inventory.available(), missing) == missing:
            self._start(job, missing)

    def wait_for_instances(self, job: Job) -> bool:
        """True if the job should look for an alternative. Else it is to be planned again.

        Raises ChangeFailed if a request's instances have all failed to start.
        """
        instances, inventory = self.instances, self.inventory

        def has_news() -> bool:
            inventory.require_fabric()
            failures = list(filter(None, map(instances.failure, sorted(job.claims))))
            job.options = [o for o in job.options if not any(map(instances.failure, o.starts))]
            if not (job.options or job.is_repair):
                raise ChangeFailed("; ".join(failures[:3]))
            job.options = [o for o in job.options if allowed(inventory.available(), o.starts) == o.starts]
            starting = instances.having(Status.STARTING)
            job.ready = next((option for option in job.options if option.starts.isdisjoint(starting)), None)
            if job.is_repair and not job.ready and not inventory.unusable(self.writer.state) <= job.unusable:
                job.options = []  # More has failed, and needs instances too.
            return bool(job.ready or not job.options or self._needs_alternative(job))

        if job.options:
            self.scheduler.wait_until(has_news)
        return bool(job.options and not job.ready)

    def add_alternative(self, job: Job, inputs: PlanInputs) -> None:
        """Start other instances too, if the job has a way that avoids the servers that it waits for."""
        job.dead_end = self.writer.state, self.inventory.equipment(self.writer.state)
        with contextlib.suppress(Conflict, InputError):
            other = job.propose(inputs, avoid=frozenset(instance.server for instance in job.claims))
            is_new = not any(option.starts <= other.starts for option in job.options)
            if is_new and not other.contested and other.waiting <= job.options[0].waiting:
                job.options.append(other)
                job.alternatives, job.dead_end = job.alternatives + 1, None
                self._start(job, other.starts)

    def wait_for_others(self) -> None:
        """Until the room that other jobs count on has changed."""

        def others() -> list[frozenset[Instance]]:
            self.inventory.require_fabric()
            return [other.claims for other in self.jobs if other.is_repair or other.options]

        if now := others():
            self.scheduler.wait_until(lambda: others() != now)

    def stop_unused(self, state: State, has_rivals: bool) -> None:
        """Stop the instances that neither this state nor a change under way needs, and tell the store."""
        instances, writer, store = self.instances, self.writer, self.store
        wanted = state.instances.union(
            writer.state.instances, *(job.claims | job.in_use for job in self.jobs)
        )
        # Another controller may take over at any moment, with what the store holds.
        stoppable = store.disowned if has_rivals else None
        instances.keep_only(wanted, self.inventory.monitor.fabric.reachable_servers, stoppable)
        store.save(launched=instances.on_record.union(*(job.claims for job in self.jobs)))
        if writer.unrecorded:
            writer.unrecorded = writer.unrecorded & (instances.launched | wanted) - store.stored.launched

    def _needs_alternative(self, job: Job) -> bool:
        state, inventory = self.writer.state, self.inventory
        if job.alternatives >= MOST_ALTERNATIVES or job.dead_end == (state, inventory.equipment(state)):
            return False
        # Nothing tells beforehand where a driver will hang, so traffic that has no path gets two at once.
        if job.is_repair and not (job.alternatives or job.dead_end) and inventory.is_dropping_traffic(state):
            return True
        return job.claims & self.instances.having(Status.STARTING) <= set(self.instances.overdue)

    def _start(self, job: Job, instances: frozenset[Instance]) -> None:
        """An instance is recorded before it starts, so that a restarted controller finds it."""
        store = self.store
        store.save(launched=self.instances.on_record | job.claims)
        if not job.is_repair:
            store.wait()
        elif not store.fault:
            with contextlib.suppress(StoreError):
                store.wait(STORE_PATIENCE)
        if unrecorded := instances - store.stored.launched:
            # The store is slow or has failed, so flow entries record them instead.
            self.writer.unrecorded |= unrecorded
            self.writer.wait_for_routes()
        self.instances.start(instances, urgent=job.is_repair)
