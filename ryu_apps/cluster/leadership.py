"""A term's `Controller`, from taking the switches over to giving them up."""

import contextlib
import time

import eventlet

from ryu_apps.cluster.roles import SwitchRole, SwitchRoles
from ryu_apps.cluster.term import Term
from ryu_apps.openflow.connection import SharedConnection, SwitchError
from ryu_apps.reconcile.controller import Controller
from ryu_apps.runtime.errors import NotReady
from ryu_apps.runtime.journal import log

SILENCE_SECONDS, GLANCE_SECONDS = 0.25, 0.005
"""A takeover goes on without the switches that have not answered, once none has for this long."""
FINISH_SECONDS = 5.0
"""For the request under way, at a handover. It mostly takes milliseconds."""


class Leadership:
    def __init__(self, term: Term, controller: Controller, roles: SwitchRoles) -> None:
        self.term, self.controller, self._roles = term, controller, roles
        self._claiming: set[SwitchRole] = set()
        self._reading: set[SwitchRole] = set()

    def take_over(self, is_survey_fresh: bool) -> None:
        """Every switch is claimed before it is read, so what it holds can no longer change."""
        self.claim_the_rest()
        waiting = quiet_steps = 0
        while self._reading or (self._claiming and quiet_steps < SILENCE_SECONDS / GLANCE_SECONDS):
            quiet_steps = quiet_steps + 1 if len(self._claiming) == waiting else 0
            waiting = len(self._claiming)
            eventlet.sleep(GLANCE_SECONDS)
        if is_survey_fresh:
            self.controller.assume_stored_links()
        if not self.term.ending:
            self.controller.start()

    def claim_the_rest(self) -> None:
        for role in self._roles.switches.values():
            self.claim(role)

    def claim(self, role: SwitchRole) -> None:
        """In the background."""
        if role.is_ready and role.switch not in self.term.claimed and role not in self._claiming:
            self._claiming.add(role)
            eventlet.spawn_n(self._attach, role)

    def lost(self, switch: SharedConnection) -> None:
        if lent := self.term.claimed.pop(switch, None):
            self.controller.disconnected(lent)

    def finish(self) -> None:
        """Let the request under way end, and store the latest repair."""
        deadline = time.monotonic() + FINISH_SECONDS
        while self.controller.loops.started and not self.term.ending and time.monotonic() < deadline:
            if (now := self.controller.snapshot()).store_fault or (now.is_stored and not now.is_storing):
                return
            eventlet.sleep(GLANCE_SECONDS)

    def give_up(self, refusal: NotReady) -> None:
        self.controller.stop(refusal)
        for role in self._roles.switches.values():
            if role.switch in self.term.claimed:
                eventlet.spawn_n(self._release, role)

    def _attach(self, role: SwitchRole) -> None:
        try:
            if lent := self.term.claim(role):
                self._reading.add(role)
                self.controller.connected(lent)
        except SwitchError as error:
            if not self.term.ending:
                log.warning("%s", error)
                role.switch.hang_up()
        finally:
            self._claiming.discard(role)
            self._reading.discard(role)

    def _release(self, role: SwitchRole) -> None:
        """A switch that refuses has a later leader, and has made this one a slave already."""
        with contextlib.suppress(SwitchError):
            role.switch.take_role(False, self.term.generation)
