"""Brings the plan in line with the equipment: after a failure, a return or a restart, or when room is freed.

A lost server is dealt with in three steps. Each has its own loop, so that none waits for a slower one.

1. `FlowWriter.write_detours` sends new connections to the chains' other paths.
2. `fail_over` gives the chains new paths on instances that are running, even above the target load.
3. `repair` starts whatever instances the plan needs, and moves load to them.
"""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import eventlet

from ryu_apps.fabric.monitor import FabricMonitor
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.reconcile.flow_writer import FlowWriter
from ryu_apps.reconcile.inventory import Inventory
from ryu_apps.reconcile.jobs import Job
from ryu_apps.reconcile.planning import planners, proposals
from ryu_apps.reconcile.planning.changes import Change
from ryu_apps.reconcile.reconciler import Reconciler
from ryu_apps.runtime.errors import NotReady, Refused
from ryu_apps.runtime.journal import log
from ryu_apps.runtime.scheduler import Scheduler
from stringer_engine import Problem

HOLD_DOWN_SECONDS, LONGEST_HOLD_DOWN = 0.05, 0.5
"""One failure arrives as several events. Rerouting follows each, and planning waits for the last."""
FIRST_RETRY, LONGEST_RETRY = 0.5, 8.0


class Repaired(NamedTuple):
    """What the last repair was for."""

    hardware: object
    equipment: Problem
    room_freed: int


@dataclass(eq=False)
class Repairs:
    reconciler: Reconciler
    writer: FlowWriter
    inventory: Inventory
    monitor: FabricMonitor
    scheduler: Scheduler
    clock: Callable[[], float]
    is_under_way: bool = False
    fault: str | None = None
    """Why the last repair failed."""
    _failed_over: object = None
    _repaired: Repaired | None = None
    _retry: float = FIRST_RETRY

    @property
    def is_due(self) -> bool:
        state, planned = self.writer.state, self.reconciler.planned
        if not self._is_rerouted():
            return False
        if self.fault or not (self._repaired and planned) or self.inventory.unusable(state):
            return True
        is_hot = planned.incumbent.max_utilization > proposals.load_target(state) + proposals.NOISE
        may_gain = is_hot or planned.provisional or bool(state.index.waiting)
        # A request may take effect with the equipment that it was planned on, after the repair for the new.
        is_current = self.inventory.equipment(state) == self._repaired.equipment == planned.equipment
        return not is_current or (may_gain and self.reconciler.room_freed != self._repaired.room_freed)

    @property
    def is_steady(self) -> bool:
        return self._is_rerouted() and not (self.is_under_way or self.is_due)

    @property
    def needs_failover(self) -> bool:
        is_broken = self._is_rerouted() and self.inventory.unusable(self.writer.state)
        return bool(is_broken and self._damage() != self._failed_over)

    def fail_over(self) -> None:
        """One step of its loop. It starts no instance, so it never waits for a driver."""
        self.scheduler.wait_until(lambda: self.needs_failover)
        self._hold_down()
        self._failed_over = self._damage()
        with contextlib.suppress(Refused):  # The repair that follows does better, or says why it cannot.
            self.reconciler.carry_out(Job(_failover, is_repair=True))

    def repair(self) -> None:
        """One step of its loop. After a failure, it waits longer each time unless there is news."""
        self.scheduler.wait_until(lambda: self.is_due and not self.needs_failover)
        try:
            self.is_under_way = True
            self._hold_down()
            hardware, room_freed = _hardware(self.inventory.available()), self.reconciler.room_freed
            edit = partial(_replanning, bool(self._repaired and self._repaired.hardware != hardware))
            outcome = self.reconciler.carry_out(Job(edit, is_repair=True))
            self._repaired = Repaired(hardware, outcome.after.equipment, room_freed)
            self.fault, self._retry = None, FIRST_RETRY
        except NotReady:
            raise
        except Exception as error:
            if not isinstance(error, Refused):
                log.exception("unexpected error in a repair; it will be tried again")
            self.fault = str(error)
        finally:
            self.is_under_way = False
            self.scheduler.notify()
        if self.fault:
            damage, due = self._damage(), self.clock() + self._retry
            self._retry = min(2 * self._retry, LONGEST_RETRY)
            self.scheduler.wait_until(lambda: self.clock() >= due or self._damage() != damage)

    @property
    def hides_damage(self) -> bool:
        """Whether a repair is waiting, and the plan that the API shows still counts on what has failed."""
        shown, state, inventory = self.reconciler.deployment, self.reconciler.state, self.inventory
        if not (self._is_rerouted() and not self.scheduler.changes and (self.is_under_way or self.fault)):
            return False
        if not shown or shown.equipment != inventory.equipment(state):
            return True
        return not shown.provisional and bool(inventory.unusable(state))

    def show_damage(self) -> None:
        """One step of its loop."""
        self.scheduler.wait_until(lambda: self.hides_damage)
        self.reconciler.show_working_paths()

    def _is_rerouted(self) -> bool:
        return bool(self.monitor.discovered and self.writer.network and not self.writer.is_rerouting)

    def _damage(self) -> object:
        state, inventory = self.writer.state, self.inventory
        return inventory.equipment(state), inventory.unusable(state), self.reconciler.room_freed

    def _hold_down(self) -> None:
        """It has the turn, so that no request is planned on a fabric that is still changing."""
        deadline = time.monotonic() + LONGEST_HOLD_DOWN * bool(self._repaired)
        with self.scheduler.turn(is_repair=True):
            while (
                rest := min(self.monitor.last_change + HOLD_DOWN_SECONDS, deadline) - time.monotonic()
            ) > 0:
                eventlet.sleep(rest)


def _failover(state: State, _site: Site) -> Change:
    return Change("Re-planned", state, evict_below=math.inf, local=True, is_repair=True, is_failover=True)


def _replanning(hardware_changed: bool, state: State, _site: Site) -> Change:
    """Priorities decide afresh who has the room when the hardware changes, or if the policy preempts."""
    reranks = hardware_changed or state.policy.preempt
    planner = planners.preempting_if_needed if reranks else planners.preempting_for_displaced
    return Change(
        "Re-planned",
        state,
        planner,
        evict_below=math.inf,
        retry_waiting=True,
        local=not state.index.waiting,
        is_repair=True,
    )


def _hardware(equipment: Problem) -> object:
    return equipment.switches, [server.name for server in equipment.servers]
