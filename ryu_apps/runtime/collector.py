"""When Python looks for unreachable cycles among old objects.

With a large fabric's rules in memory that stops the process for a second, and left to itself Python does it
in the middle of a change. Young objects are still swept as they come, which takes milliseconds.
"""

import gc
import sys
from collections.abc import Callable

GROWTH = 1.1
YOUNG_OBJECTS, NEVER = 20_000, 2**30


def sweep_only_young_objects() -> None:
    gc.set_threshold(YOUNG_OBJECTS, 1, NEVER)


class Collector:
    def __init__(self, is_quiet: Callable[[], bool]) -> None:
        self._is_quiet = is_quiet
        self._blocks = self._before = sys.getallocatedblocks()

    def step(self) -> None:
        """Sweep everything once memory has grown by a tenth and stopped, or at any rate at ten times."""
        blocks = sys.getallocatedblocks()
        settled = blocks < self._before * 1.01 and self._is_quiet()
        self._before, self._blocks = blocks, min(self._blocks, blocks)
        if blocks > self._blocks * (GROWTH if settled else 10):
            gc.collect()
            self._blocks = sys.getallocatedblocks()
