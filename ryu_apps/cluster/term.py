"""One spell of leading, and the proof of it that each write to a switch and each driver needs.

The proof is the lease in etcd. Without that, it is the word of the switches: most obey this generation, and
none a later one. A switch's role alone is not enough, since a switch forgets it when it restarts.
"""

import math
import time
from collections.abc import Callable

import eventlet
from eventlet.semaphore import Semaphore

from ryu_apps.cluster.election import Election
from ryu_apps.cluster.roles import SwitchRole, SwitchRoles
from ryu_apps.fabric.driver import DriverError
from ryu_apps.openflow.connection import Connection, SharedConnection

WORD_SECONDS = 0.5
"""For how long the switches' word is good for a write, which each switch also checks for itself."""
STRAGGLER_SECONDS, INQUIRY_SECONDS, GLANCE_SECONDS = 0.2, 2.0, 0.005
OUTRANKED = "a switch obeys a later leader"


class Term:
    def __init__(
        self, generation: int, election: Election, roles: SwitchRoles, on_end: Callable[[], None]
    ) -> None:
        self.generation, self._election, self._roles = generation, election, roles
        self._on_end = on_end
        self.ending: str | None = None
        """Why it is over."""
        self.claimed: dict[SharedConnection, Connection] = {}
        self._fabric = len(roles.switches)
        """How many switches there were when etcd last vouched for it."""
        self._witnessed, self._inquiry = -math.inf, Semaphore()

    def end(self, why: str) -> None:
        """From now on no message of this term is sent to a switch, and no driver is run."""
        if not self.ending:
            self.ending = why
            for switch in self.claimed:
                switch.take_back()
            self._on_end()

    def is_sure(self, since: float) -> bool:
        """Whether etcd vouches for it, or the switches have since that moment."""
        if self._roles.highest > self.generation:
            self.end(OUTRANKED)
        if self._election.vouches_for(self.generation):
            self._fabric = len(self._roles.switches)
        elif self._witnessed < since:
            return False
        return not self.ending

    def confirm(self, age: float = WORD_SECONDS) -> bool:
        """If need be it asks the switches, and waits a while for them."""
        since = time.monotonic() - age
        if self.is_sure(since):
            return True
        with self._inquiry:
            began = time.monotonic()
            while (
                not (self.is_sure(since) or self.ending) and time.monotonic() < since + age + INQUIRY_SECONDS
            ):
                self._roles.ask(began)
                eventlet.sleep(GLANCE_SECONDS)
                if self._is_witnessed(began):
                    self._witnessed = began
        return self.is_sure(since)

    def await_lead(self) -> int:
        while not self.confirm(age=0):
            if self.ending:
                raise DriverError("it was not run, since this controller no longer leads")
        return self.generation

    def claim(self, role: SwitchRole) -> Connection | None:
        """Make this controller the switch's only writer. None if it may not yet. Raises SwitchError."""
        if not self.confirm(age=0):
            return None
        lent = self.claimed[role.switch] = role.switch.lend(self.confirm, lambda: self.end(OUTRANKED))
        if not role.switch.take_role(True, self.generation):
            self.end(OUTRANKED)
        return None if self.ending else lent

    def _is_witnessed(self, since: float) -> bool:
        switches, late = self._roles.switches.values(), time.monotonic() - STRAGGLER_SECONDS
        if any(role.as_of < since and role.waiting_since > late for role in switches):
            return False
        return (
            2 * sum(role.as_of >= since and role.generation == self.generation for role in switches)
            > self._fabric
        )
