"""When Python looks for unreachable cycles, and when freed memory goes back to the system.

With a large fabric's rules in memory a full sweep stops the process for a second, and left to itself Python
makes one in the middle of a change.
"""

import ctypes
import gc
import sys
from collections.abc import Callable
from dataclasses import dataclass

GROWTH, MOST_GROWTH = 1.1, 1.5
STEPS_TO_FILL = 6
"""New chains go on taking memory for a while, as their counters are read."""
STEPS_TO_START = 100
"""After this many calls `sweep_young` collects, or a controller without a fabric would pile up garbage."""
YOUNG_OBJECTS, NEVER = 100_000, 2**30
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8
"""From glibc's malloc.h."""


def tune_memory() -> None:
    """glibc would keep the planner's largest arrays after they are freed, once for each thread."""
    gc.set_threshold(YOUNG_OBJECTS, 1, NEVER)
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(M_ARENA_MAX, 1)
        mallopt(M_MMAP_THRESHOLD, 4 << 20)
        mallopt(M_TRIM_THRESHOLD, 16 << 20)


@dataclass
class Collector:
    workload: Callable[[], int]
    is_starting: Callable[[], bool]
    is_quiet: Callable[[], bool]
    is_urgent: Callable[[], bool]

    def __post_init__(self) -> None:
        self._starting, self._record, self._filling, self._blocks = STEPS_TO_START, -1, 0, 0

    def sweep_young(self) -> None:
        """Python counts only net growth, so readings that replace old ones would pile up for a long sweep."""
        self._starting = self._starting - 1 if self._starting and self.is_starting() else 0
        if self._starting:
            # Nearly all that is made now stays. This makes it old without looking at it.
            gc.freeze()
            gc.unfreeze()
        elif not self.is_urgent():
            gc.collect(1)

    def sweep_all(self) -> None:
        """Collect fully once memory has grown without more work: by a tenth if quiet, else by half."""
        if self.is_urgent():
            return
        blocks, workload = sys.getallocatedblocks(), self.workload()
        if workload > self._record * GROWTH:
            self._record, self._filling = workload, STEPS_TO_FILL
        if self._filling:
            self._blocks, self._filling = blocks, self._filling - 1
        elif blocks > self._blocks * (GROWTH if self.is_quiet() else MOST_GROWTH):
            gc.collect()
            self._blocks = sys.getallocatedblocks()
