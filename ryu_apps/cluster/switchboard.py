"""The switches' connections, and the generation that each switch obeys."""

import contextlib
import math
import time
from dataclasses import dataclass

import eventlet

from ryu_apps.dataplane.connection import SharedConnection, SwitchError
from ryu_apps.runtime.loops import paced

ROLL_CALL_SECONDS, MOST_ASKED = 0.5, 100
"""Every switch is asked this often, or less if that would be more than this many in a second."""
LATE_SECONDS = 1.5


@dataclass(eq=False)
class Line:
    switch: SharedConnection
    generation: int = 0
    as_of: float = -math.inf
    """When the question that gave `generation` was asked."""
    waiting_since: float = math.inf
    is_ready: bool = False
    had_chains: bool = False


class Switchboard:
    def __init__(self) -> None:
        self.lines: dict[int, Line] = {}
        self.highest = 0
        """Of the generations that switches have told of."""
        self._called = -math.inf

    @property
    def reach(self) -> int:
        """A connection stays open long after its switch has gone silent."""
        late = time.monotonic() - LATE_SECONDS
        return sum(line.waiting_since > late for line in self.lines.values())

    def add(self, switch: SharedConnection, look_for_chains: bool) -> Line:
        """A new connection may write, so it first gives that up. Raises SwitchError."""
        line = self.lines[switch.dpid] = Line(switch)
        # Even a slave must name the switch's generation, which a new leader may raise meanwhile.
        self._ask(line)
        while not switch.take_role(False, line.generation):
            self._ask(line)
        line.had_chains = look_for_chains and bool(switch.path_counters())
        line.is_ready = True
        return line

    def remove(self, switch: SharedConnection) -> None:
        if (line := self.lines.get(switch.dpid)) and line.switch is switch:
            del self.lines[switch.dpid]

    def ask(self, since: float) -> None:
        """In the background, each switch whose last answer is older than this and that owes none."""
        for line in paced(list(self.lines.values())):
            if line.as_of < since and line.waiting_since == math.inf:
                line.waiting_since = time.monotonic()
                eventlet.spawn_n(self._ask_quietly, line)

    def call_roll(self) -> None:
        if (now := time.monotonic()) >= self._called + max(ROLL_CALL_SECONDS, len(self.lines) / MOST_ASKED):
            self._called = now
            self.ask(now)

    def _ask(self, line: Line) -> None:
        asked = time.monotonic()
        line.generation, line.as_of = line.switch.generation(), asked
        self.highest = max(self.highest, line.generation)

    def _ask_quietly(self, line: Line) -> None:
        with contextlib.suppress(SwitchError):
            self._ask(line)
            line.waiting_since = math.inf
