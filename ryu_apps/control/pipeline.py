"""The one way through the controller, for a request, a better plan, a failure and a restart alike:

edit the state -> plan -> start instances -> write the difference in rules -> store -> stop instances
"""

import contextlib
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import eventlet
from eventlet import tpool
from eventlet.semaphore import Semaphore

from ryu_apps.chains.service import Instance
from ryu_apps.control import paths, planning, records
from ryu_apps.control.dataplane import Dataplane
from ryu_apps.control.errors import ChangeFailed, Conflict, NotReady, StartError, SwitchError
from ryu_apps.control.instances import Instances
from ryu_apps.control.journal import Journal, listed
from ryu_apps.control.state import State
from ryu_apps.control.store import Store
from ryu_apps.fabric.fabric import Fabric
from ryu_apps.steering.addresses import Addressing
from ryu_apps.steering.desired import Desired, RuleBook
from stringer_engine import Plan, Problem, Rejection


@dataclass(frozen=True)
class Change:
    why: str
    edit: Callable[[State], State] = lambda state: state
    planner: planning.Planner = planning.gently
    admit: Collection[str] = ()
    """Chains that must be deployed, or the change is refused."""
    evict_below: float = 0
    """Chains in force with a lower priority than this may be made to wait."""
    retry_waiting: bool = False
    new_budget: bool = False
    """The operator has set how many servers may be in use."""


@dataclass(frozen=True)
class Deployment:
    state: State
    problem: Problem
    plan: Plan


class Pipeline:
    """Changes take turns. Rerouting does not wait for its turn, since starting a VNF can take a while."""

    def __init__(
        self,
        fabric: Fabric,
        addressing: Addressing,
        state: State,
        *,
        dataplane: Dataplane,
        instances: Instances,
        store: Store,
        journal: Journal,
        clock: Callable[[], float],
    ) -> None:
        self.fabric, self.addressing, self.state = fabric, addressing, state
        self.dataplane, self.instances, self.store, self.journal, self.clock = (
            dataplane,
            instances,
            store,
            journal,
            clock,
        )
        self.ready = False
        """Until the fabric is discovered, nothing is planned and no steering rule is touched."""
        self.stale = True
        """Something has happened that the plan does not yet reflect."""
        self.stuck = False
        """The last attempt to catch up failed."""
        self.unconnected: set[int] = set()
        """Switches that still forward and are expected to call again. Changes wait for them."""
        self.deployment: Deployment | None = None
        self._steered = state  # runs ahead of `state` while a change is being written
        self._book = RuleBook()
        self._turn = Semaphore()

    def sync(self) -> None:
        """Bring the switches in line with the fabric and the state."""
        self.dataplane.converge(self._desired)

    @contextlib.contextmanager
    def turn(self) -> Iterator[Deployment]:
        """Hold this to read what is in force and change it with nothing in between. It catches up first."""
        with self._turn:
            self._wait_for_switches()
            if not self.ready:
                raise NotReady(
                    "the fabric has not been discovered yet"
                    if self.fabric.site.gateways
                    else "the site file names no gateways"
                )
            yield self._recover()

    def catch_up(self) -> Deployment:
        with self.turn() as deployment:
            return deployment

    def propose(self, change: Change) -> Deployment:
        """What the change would lead to."""
        wanted = change.edit(self.state)
        quarantine = self.instances.quarantine
        barred = quarantine.barred(self.fabric.site.server) - self.instances.up
        problem = planning.problem_of(wanted, self.fabric, quarantine.servers, barred)
        layout = planning.layout_of(wanted)
        # A request should not fail on account of a chain that was already waiting.
        chains = tuple(
            c
            for c in problem.chains
            if change.retry_waiting or c.name in layout.paths or c.name in change.admit
        )
        planned = problem if len(chains) == len(problem.chains) else replace(problem, chains=chains)
        plan: Plan = tpool.execute(change.planner, planned, layout, wanted.policy.objective)
        unplanned = {
            name: Rejection(service.waiting or "the site file no longer has all of its VNFs", "vnfs")
            for name, service in wanted.services.items()
            if name not in plan.chains
        }
        reasons = {
            name: replace(why, reason=self._explain(wanted, name, why.reason))
            for name, why in plan.rejected.items()
        }
        if len(unplanned) > len(reasons):
            plan = replace(plan, status="feasible", rejections_proven=False)
        plan = replace(plan, rejected=unplanned | reasons)
        for name, why in plan.rejected.items():
            if name in change.admit:
                raise Conflict(f"there is no room for {name}: {why.reason}", why.field)
        for name, why in plan.rejected.items():
            if name in layout.paths and wanted.services[name].chain.priority >= change.evict_below:
                raise Conflict(f"that would evict the chain {name}: {why.reason}")

        state = paths.following(paths.without_paths_through(wanted, self._lost(wanted)), plan, self.clock())
        return Deployment(paths.within_budget(state) if change.new_budget else state, problem, plan)

    def apply(self, change: Change) -> Deployment:
        """Make the change, or raise and leave everything as it was."""
        before, earlier = self.state, self.deployment
        deployment = self.propose(change)
        self._realise(deployment.state, deployment.state.active_instances)
        if earlier and deployment.state is before and deployment.problem == earlier.problem:
            deployment = earlier
        self.deployment = deployment
        self._report(change, before, deployment)
        if deployment.plan.rejected and not change.retry_waiting:
            # The waiting chains get another try, which is slow, unless all that happened is that more came.
            kept = all(deployment.state.services.get(name) is s for name, s in before.services.items())
            self.stale |= not (change.admit and kept)
        return deployment

    def shed(self, edit: Callable[[State], State]) -> None:
        """Take paths or chains away with no planning, which works even when catching up does not."""
        with self._turn:
            if (state := edit(self.state)) is not self.state:
                self._realise(state, needed=())
                self.deployment = self.deployment and replace(self.deployment, state=state)
            else:
                self.instances.release(self.state.instances, self.fabric.reachable_servers)

    def _recover(self) -> Deployment:
        while self.stale or self.deployment is None:
            self.stale = self.stuck = False
            earlier = self.deployment.problem if self.deployment else None
            planner = planning.after_failure(earlier, self.state.policy.preempt)
            try:
                self.apply(Change("Re-planned", planner=planner, evict_below=math.inf, retry_waiting=True))
            except StartError:
                self.stale = True  # with more in quarantine each time, so this ends
            except BaseException:
                self.stale = self.stuck = True
                raise
        return self.deployment

    def _realise(self, state: State, needed: Collection[Instance]) -> None:
        try:
            self.instances.start(needed)
            self._wait_for_switches()
            self._steered = state
            self.sync()
            if not self.ready:
                raise NotReady("the border switch has lost its connection")
            records.save_state(self.store, self.state, state)
            self.state = state
        except BaseException as error:
            self._roll_back(error)
            raise
        finally:
            self.instances.release(self.state.instances, self.fabric.reachable_servers)

    def _roll_back(self, error: BaseException) -> None:
        self._steered = self.state
        if isinstance(error, ChangeFailed):
            self.journal.note("failure", f"A change was rolled back: {error}")
        try:
            self.sync()
        except SwitchError:
            self.stale = True

    def _desired(self) -> Desired | None:
        if not self.ready:
            return None
        # Until a new plan is ready, a missing instance's share goes to the chain's other paths.
        state = paths.without_paths_through(self._steered, self._lost(self._steered))
        services = paths.holding(state, self.instances.absent.keys()).services.values()
        inherited = self.dataplane.has_old_pins
        return self._book.desired(self.fabric, self.addressing, services, state.policy.police, inherited)

    def _lost(self, state: State) -> frozenset[Instance]:
        self.instances.note_reach(self.fabric.reachable_servers)
        return state.instances - self.instances.up

    def _wait_for_switches(self) -> None:
        while self.unconnected:
            eventlet.sleep(0.01)

    def _explain(self, state: State, name: str, reason: str) -> str:
        """The engine does not know what the problem lacks."""
        if failure := self.instances.quarantine.about_vnfs(state.services[name].request.vnfs):
            return f"{reason} ({failure})"
        usable = self.fabric.reachable_servers - state.drained - self.instances.quarantine.servers
        missing = len(self.fabric.site.servers) - len(usable)
        return f"{reason} (servers down, failed or drained: {missing})" if missing else reason

    def _report(self, change: Change, before: State, after: Deployment) -> None:
        if after.state is before:
            return
        now, then = after.state.active_instances, before.active_instances
        plan = after.plan
        parts = [f"{change.why}: {plan.servers_used} servers, peak {plan.max_utilization:.0%}"]
        for verb, instances in (("started", now - then), ("retired", then - now)):
            if instances:
                parts.append(f"{verb} {listed([f'{vnf} on {server}' for server, vnf in sorted(instances)])}")
        self.journal.note("plan", "; ".join(parts))
        for name, service in after.state.services.items():
            old = before.services.get(name)
            if old and service.waiting and not old.waiting:
                self.journal.note("failure", f"Chain {name} is waiting: {service.waiting}")
            elif old and old.waiting and not service.waiting:
                self.journal.note("chain", f"Chain {name} is back in force")
