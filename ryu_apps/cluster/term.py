"""One period of leading, from taking the switches over to giving them up.

Before every write it checks that this controller still leads. Normally the lease in etcd shows that. While
etcd is away it asks the switches: most must obey its generation, and none a later one. One switch's role is
not enough, since a restart erases it.
"""

import contextlib
import math
import time
from collections.abc import Callable

import eventlet
from eventlet.semaphore import Semaphore

from ryu_apps.cluster.election import Election
from ryu_apps.cluster.roles import SwitchRole, SwitchRoles
from ryu_apps.openflow.session import Session, SwitchError
from ryu_apps.reconcile.controller import Controller
from ryu_apps.runtime.commands import CommandError
from ryu_apps.runtime.errors import NotLeader
from ryu_apps.runtime.journal import log

ANSWER_AGE = 0.5
"""The switches' answers may be this old at a write, since the switch itself also checks the role."""
STRAGGLER_SECONDS, INQUIRY_SECONDS, GLANCE_SECONDS = 0.2, 2.0, 0.005
SILENCE_SECONDS = 0.25
"""A takeover goes on without the switches that have not answered, once none has for this long."""
FINISH_SECONDS = 5.0
"""At a handover, the request under way gets this long to finish. It mostly takes milliseconds."""
OUTRANKED = "a switch obeys a later leader"


class Term:
    def __init__(
        self, generation: int, election: Election, roles: SwitchRoles, on_end: Callable[[], None]
    ) -> None:
        self.generation, self._election, self._roles = generation, election, roles
        self._on_end = on_end
        self.ending: str | None = None
        """Once the term is over, this says why."""
        self.controller: Controller | None = None
        self._claimed: dict[Session, Session] = {}
        """Each claimed switch has a connection that is lent to the controller, and ends with the term."""
        self._claiming: set[SwitchRole] = set()
        self._reading: set[SwitchRole] = set()
        self._electorate = len(roles.switches)
        """A majority is counted among the switches that were connected when etcd last confirmed the lead."""
        self._majority_at, self._inquiry = -math.inf, Semaphore()

    def take_over(self, controller: Controller, is_survey_fresh: bool) -> None:
        """Every switch is claimed before it is read, so what it holds can no longer change."""
        self.controller = controller
        self.claim_switches()
        waiting = quiet_steps = 0
        while self._reading or (self._claiming and quiet_steps < SILENCE_SECONDS / GLANCE_SECONDS):
            quiet_steps = quiet_steps + 1 if len(self._claiming) == waiting else 0
            waiting = len(self._claiming)
            eventlet.sleep(GLANCE_SECONDS)
        if is_survey_fresh:
            controller.assume_stored_links()
        if not self.ending:
            controller.start()

    def claim_switches(self) -> None:
        for role in self._roles.switches.values():
            is_new = role.is_ready and role.switch not in self._claimed and role not in self._claiming
            if is_new and self.controller and not self.ending:
                self._claiming.add(role)
                eventlet.spawn_n(self._claim, role, self.controller)

    def disconnected(self, switch: Session) -> None:
        if (lent := self._claimed.pop(switch, None)) and self.controller:
            self.controller.disconnected(lent)

    def finish_request(self) -> None:
        """Let the request under way end, and store the latest repair."""
        deadline = time.monotonic() + FINISH_SECONDS
        while self.controller and self.controller.loops.started and time.monotonic() < deadline:
            now = self.controller.snapshot()
            if (now.is_stored and not now.is_storing) or now.store_fault or self.ending:
                return
            eventlet.sleep(GLANCE_SECONDS)

    def end(self, why: str) -> None:
        """From now on no message of this term is sent to a switch, and no driver is run."""
        if not self.ending:
            self.ending = why
            for switch in self._claimed:
                switch.take_back()
            self._on_end()

    def step_down(self) -> None:
        if self.controller:
            self.controller.stop(NotLeader("this controller no longer leads"))
        for switch in self._claimed:
            eventlet.spawn_n(self._release, switch)

    def is_sure(self, since: float) -> bool:
        """Whether etcd confirms the lead now, or most switches have confirmed it since that moment."""
        if self._roles.highest_generation > self.generation:
            self.end(OUTRANKED)
        if self._election.vouches_for(self.generation):
            self._electorate = len(self._roles.switches)
        elif self._majority_at < since:
            return False
        return not self.ending

    def confirm(self, age: float = ANSWER_AGE) -> bool:
        """Whether this controller still leads. Without etcd it asks the switches, and waits for them."""
        since, deadline = time.monotonic() - age, time.monotonic() + INQUIRY_SECONDS
        if self.is_sure(since):
            return True
        with self._inquiry:
            began = time.monotonic()
            while not (self.is_sure(since) or self.ending) and time.monotonic() < deadline:
                self._roles.ask(began)
                eventlet.sleep(GLANCE_SECONDS)
                if self._has_majority(began):
                    self._majority_at = began
        return self.is_sure(since)

    def await_lead(self) -> int:
        while not self.confirm(age=0):
            if self.ending:
                raise CommandError("it was not run, since this controller no longer leads")
        return self.generation

    def _claim(self, role: SwitchRole, controller: Controller) -> None:
        """Become the switch's master, and hand it to the controller. This needs a sure lead."""
        try:
            if not self.confirm(age=0):
                return
            lent = self._claimed[role.switch] = role.switch.lend(self.confirm, lambda: self.end(OUTRANKED))
            if not role.switch.take_role(True, self.generation):
                self.end(OUTRANKED)
            if not self.ending:
                self._reading.add(role)
                controller.connected(lent)
        except SwitchError as error:
            if not self.ending:
                log.warning("%s", error)
                role.switch.hang_up()
        finally:
            self._claiming.discard(role)
            self._reading.discard(role)

    def _release(self, switch: Session) -> None:
        """A switch that refuses has a later leader, and has made this one a slave already."""
        with contextlib.suppress(SwitchError):
            switch.take_role(False, self.generation)

    def _has_majority(self, since: float) -> bool:
        switches, late = self._roles.switches.values(), time.monotonic() - STRAGGLER_SECONDS
        if any(role.as_of < since and role.waiting_since > late for role in switches):
            return False
        obeying = sum(role.as_of >= since and role.generation == self.generation for role in switches)
        return 2 * obeying > self._electorate
