"""When Python looks for unreachable cycles among old objects.

With a large fabric's rules in memory that stops the process for a second, and left to itself Python does it
in the middle of a change. Young objects are still swept as they come, which takes milliseconds.
"""

import gc
import sys
from collections.abc import Callable

GROWTH, MOST_GROWTH = 1.1, 1.5
STEPS_TO_FILL = 6
"""New chains go on taking memory for a while, as their counters are read."""
YOUNG_OBJECTS, NEVER = 20_000, 2**30


def sweep_only_young_objects() -> None:
    gc.set_threshold(YOUNG_OBJECTS, 1, NEVER)


class Collector:
    def __init__(self, workload: Callable[[], int], is_quiet: Callable[[], bool]) -> None:
        self._workload, self._is_quiet = workload, is_quiet
        self._record, self._filling, self._blocks = -1, 0, 0

    def step(self) -> None:
        """Sweep everything once memory has grown by a tenth without more work, or at any rate by half."""
        blocks, workload = sys.getallocatedblocks(), self._workload()
        if workload > self._record * GROWTH:
            self._record, self._filling = workload, STEPS_TO_FILL
        if self._filling:
            self._blocks, self._filling = blocks, self._filling - 1
        elif blocks > self._blocks * (GROWTH if self._is_quiet() else MOST_GROWTH):
            gc.collect()
            self._blocks = sys.getallocatedblocks()
