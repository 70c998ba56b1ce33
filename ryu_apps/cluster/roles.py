"""This controller's OpenFlow role on each switch, and the generation id that each switch obeys."""

import contextlib
import math
import time
from dataclasses import dataclass

import eventlet

from ryu_apps.openflow.session import Session, SwitchError
from ryu_apps.runtime.loops import paced

POLL_SECONDS, POLLS_PER_SECOND = 0.5, 100
"""Each switch is asked for its generation id this often, unless that would exceed the rate."""
SILENT_SECONDS = 1.5
FARTHEST_AHEAD = 2**42
"""A generation is a time in milliseconds, and this is 139 years. Open vSwitch compares ids by their signed
difference, so an election that outbid a far larger one would look stale to every other switch."""


@dataclass(eq=False)
class SwitchRole:
    switch: Session
    generation: int = 0
    as_of: float = -math.inf
    """The switch had this generation at that time or later."""
    waiting_since: float = math.inf
    is_ready: bool = False


class SwitchRoles:
    def __init__(self) -> None:
        self.switches: dict[int, SwitchRole] = {}
        self.highest_generation = 0
        self._polled = -math.inf

    @property
    def answering(self) -> int:
        """A connection stays open long after its switch has gone silent."""
        late = time.monotonic() - SILENT_SECONDS
        return sum(role.waiting_since > late for role in self.switches.values())

    def add(self, switch: Session) -> None:
        """A new connection has the right to write, so it is first made a slave. Raises SwitchError."""
        role = self.switches[switch.dpid] = SwitchRole(switch)
        # Even a slave must name the switch's generation, which a new leader may raise meanwhile.
        self._ask(role)
        while not switch.take_role(False, role.generation):
            self._ask(role)
        role.is_ready = True

    def remove(self, switch: Session) -> None:
        if (role := self.switches.get(switch.dpid)) and role.switch is switch:
            del self.switches[switch.dpid]

    def ask(self, since: float) -> None:
        """Ask each switch whose last answer is older than this, and do not wait for the answers."""
        for role in paced(list(self.switches.values())):
            if role.as_of < since and role.waiting_since == math.inf:
                role.waiting_since = time.monotonic()
                eventlet.spawn_n(self._ask_quietly, role)

    def poll(self) -> None:
        now, interval = time.monotonic(), max(POLL_SECONDS, len(self.switches) / POLLS_PER_SECOND)
        if now >= self._polled + interval:
            self._polled = now
            self.ask(now)

    def _ask(self, role: SwitchRole) -> None:
        asked, generation = time.monotonic(), role.switch.generation()
        if generation > time.time() * 1000 + FARTHEST_AHEAD:
            role.switch.hang_up()
            advice = "restart Open vSwitch there, or make the bridge anew"
            raise SwitchError(role.switch.dpid, f"is refused for its generation id {generation:#x}: {advice}")
        role.generation, role.as_of = generation, asked
        self.highest_generation = max(self.highest_generation, generation)

    def _ask_quietly(self, role: SwitchRole) -> None:
        with contextlib.suppress(SwitchError):
            self._ask(role)
            role.waiting_since = math.inf
