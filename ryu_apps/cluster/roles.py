"""The switches' connections, and the generation that each switch obeys."""

import contextlib
import math
import time
from dataclasses import dataclass

import eventlet

from ryu_apps.openflow.connection import SharedConnection, SwitchError
from ryu_apps.runtime.loops import paced

ROLL_CALL_SECONDS, MOST_ASKED = 0.5, 100
"""Every switch is asked this often, or less if that would be more than this many in a second."""
LATE_SECONDS = 1.5


@dataclass(eq=False)
class SwitchRole:
    switch: SharedConnection
    generation: int = 0
    as_of: float = -math.inf
    """When the question that gave `generation` was asked."""
    waiting_since: float = math.inf
    is_ready: bool = False
    had_chains: bool = False


class SwitchRoles:
    def __init__(self) -> None:
        self.switches: dict[int, SwitchRole] = {}
        self.highest = 0
        """Of the generations that switches have told of."""
        self._called = -math.inf

    @property
    def reach(self) -> int:
        """A connection stays open long after its switch has gone silent."""
        late = time.monotonic() - LATE_SECONDS
        return sum(role.waiting_since > late for role in self.switches.values())

    def add(self, switch: SharedConnection, look_for_chains: bool) -> SwitchRole:
        """A new connection may write, so it first gives that up. Raises SwitchError."""
        role = self.switches[switch.dpid] = SwitchRole(switch)
        # Even a slave must name the switch's generation, which a new leader may raise meanwhile.
        self._ask(role)
        while not switch.take_role(False, role.generation):
            self._ask(role)
        role.had_chains = look_for_chains and bool(switch.path_counters())
        role.is_ready = True
        return role

    def remove(self, switch: SharedConnection) -> None:
        if (role := self.switches.get(switch.dpid)) and role.switch is switch:
            del self.switches[switch.dpid]

    def ask(self, since: float) -> None:
        """In the background, each switch whose last answer is older than this and that owes none."""
        for role in paced(list(self.switches.values())):
            if role.as_of < since and role.waiting_since == math.inf:
                role.waiting_since = time.monotonic()
                eventlet.spawn_n(self._ask_quietly, role)

    def call_roll(self) -> None:
        if (now := time.monotonic()) >= self._called + max(
            ROLL_CALL_SECONDS, len(self.switches) / MOST_ASKED
        ):
            self._called = now
            self.ask(now)

    def _ask(self, role: SwitchRole) -> None:
        asked = time.monotonic()
        role.generation, role.as_of = role.switch.generation(), asked
        self.highest = max(self.highest, role.generation)

    def _ask_quietly(self, role: SwitchRole) -> None:
        with contextlib.suppress(SwitchError):
            self._ask(role)
            role.waiting_since = math.inf
