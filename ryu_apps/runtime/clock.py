"""The clock of every timer. Paths store its readings, so it carries on across a restart."""

import contextlib
import time
from pathlib import Path
from typing import NamedTuple


class Reading(NamedTuple):
    """The clock's time, with the system's clocks at that moment, from which a restart can resume."""

    time: float
    wall: float
    monotonic: float
    boot: str


class Clock:
    """It starts at the wall clock's time, and then runs evenly even if the wall clock is set."""

    def __init__(self) -> None:
        self._offset = time.time() - time.monotonic()
        self._boot = ""
        with contextlib.suppress(OSError):
            self._boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()

    def __call__(self) -> float:
        return time.monotonic() + self._offset

    def read(self) -> Reading:
        return Reading(self(), time.time(), time.monotonic(), self._boot)

    def resume(self, last: Reading) -> None:
        """Carry on from a stored reading. Only across a reboot or machines is the wall clock trusted."""
        now = self.read()
        gap = now.monotonic - last.monotonic if now.boot and now.boot == last.boot else now.wall - last.wall
        self._offset += last.time + max(gap, 0) - now.time
