"""A term's `Controller`, from taking the switches over to giving them up."""

import contextlib
import time

import eventlet

from ryu_apps.cluster.switchboard import Line, Switchboard
from ryu_apps.cluster.term import Term
from ryu_apps.control.controller import Controller
from ryu_apps.dataplane.connection import SharedConnection, SwitchError
from ryu_apps.runtime.errors import NotReady
from ryu_apps.runtime.journal import log

SILENCE_SECONDS, GLANCE_SECONDS = 0.25, 0.005
"""A takeover goes on without the switches that have not answered, once none has for this long."""
FINISH_SECONDS = 5.0
"""For the request under way, at a handover. It mostly takes milliseconds."""


class Leadership:
    def __init__(self, term: Term, controller: Controller, switchboard: Switchboard) -> None:
        self.term, self.controller, self._switchboard = term, controller, switchboard
        self._claiming: set[Line] = set()
        self._reading: set[Line] = set()

    def take_over(self, is_survey_fresh: bool) -> None:
        """Every switch is claimed before it is read, so what it holds can no longer change."""
        self.claim_the_rest()
        waiting = quiet_steps = 0
        while self._reading or (self._claiming and quiet_steps < SILENCE_SECONDS / GLANCE_SECONDS):
            quiet_steps = quiet_steps + 1 if len(self._claiming) == waiting else 0
            waiting = len(self._claiming)
            eventlet.sleep(GLANCE_SECONDS)
        controller = self.controller
        survey = controller.keeper.stored.survey
        known = {port.switch for link in survey.live_links for port in link}
        if is_survey_fresh and 2 * len(known & controller.dataplane.switches.keys()) > len(known):
            controller.watch.inherit(survey)
        if not self.term.ending:
            controller.start()

    def claim_the_rest(self) -> None:
        for line in self._switchboard.lines.values():
            self.claim(line)

    def claim(self, line: Line) -> None:
        """In the background."""
        if line.is_ready and line.switch not in self.term.claimed and line not in self._claiming:
            self._claiming.add(line)
            eventlet.spawn_n(self._attach, line)

    def lost(self, switch: SharedConnection) -> None:
        if lent := self.term.claimed.pop(switch, None):
            self.controller.disconnected(lent)

    def finish(self) -> None:
        """Let the request under way end, and store the latest repair."""
        reconciler, keeper = self.controller.reconciler, self.controller.keeper
        deadline = time.monotonic() + FINISH_SECONDS
        while self.controller.loops.started and (reconciler.is_storing or not keeper.is_up_to_date):
            if self.term.ending or keeper.fault or time.monotonic() > deadline:
                return
            eventlet.sleep(GLANCE_SECONDS)

    def give_up(self, refusal: NotReady) -> None:
        self.controller.stop(refusal)
        for line in self._switchboard.lines.values():
            if line.switch in self.term.claimed:
                eventlet.spawn_n(self._release, line)

    def _attach(self, line: Line) -> None:
        try:
            if lent := self.term.claim(line):
                self._reading.add(line)
                self.controller.connected(lent)
        except SwitchError as error:
            if not self.term.ending:
                log.warning("%s", error)
                line.switch.hang_up()
        finally:
            self._claiming.discard(line)
            self._reading.discard(line)

    def _release(self, line: Line) -> None:
        """A switch that refuses has a later leader, and has made this one a slave already."""
        with contextlib.suppress(SwitchError):
            line.switch.take_role(False, self.term.generation)
