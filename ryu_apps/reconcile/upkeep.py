"""Routine work on the chains: reading their counters, holding them to their limits, and retiring paths."""

from collections.abc import Callable
from functools import partial

import eventlet

from ryu_apps.fabric.census import CensusTaker
from ryu_apps.fabric.monitor import FabricMonitor
from ryu_apps.fabric.pins import Pins
from ryu_apps.fabric.polling import Poller
from ryu_apps.model import paths
from ryu_apps.model.state import State
from ryu_apps.reconcile.demand import LoadFollower
from ryu_apps.reconcile.flow_writer import FlowWriter
from ryu_apps.reconcile.reconciler import Reconciler
from ryu_apps.runtime.loops import Signal, paced

SEARCH_PAUSE, RETIRED_AT_ONCE = 0.03, 500
"""After a new plan, every chain may have a path to retire."""


class Upkeep:
    def __init__(
        self,
        reconciler: Reconciler,
        writer: FlowWriter,
        monitor: FabricMonitor,
        poller: Poller,
        census: CensusTaker,
        pins: Pins,
        follower: LoadFollower,
        clock: Callable[[], float],
    ) -> None:
        self._reconciler, self._writer, self._monitor, self._clock = reconciler, writer, monitor, clock
        self._poller, self._census, self._pins, self._follower = poller, census, pins, follower
        self._new_rates = Signal()

    def read_counters_when_due(self) -> None:
        if self._has_begun() and self._poller.paths_are_due():
            self.read_counters()

    def read_counters(self) -> None:
        self._poller.read_paths(lambda: self._reconciler.state, self._clock)
        self._new_rates.set()

    def follow_load(self) -> None:
        if self._new_rates.wait(60):
            self._follower.review()

    def take_census_when_due(self) -> None:
        if self._has_begun() and self._census.is_due(self._reconciler.state):
            self.take_census()

    def take_census(self) -> None:
        """Ask the switches for their connections, and hold the chains to their limits."""
        self._census.take(self._writer.book.addressing)
        self._pins.count(self._reconciler.state)
        if self._pins.to_limit(self._reconciler.state):
            self._reconciler.adjust(self._pins.limited)

    def retire_paths(self) -> None:
        """Close and free the paths that no connection uses. The search for them holds nobody up."""

        def retire(names: list[str], state: State) -> State:
            return paths.after_draining(state, names, self._pins.readings(), self._clock())

        state, pins = self._reconciler.state, self._pins.readings()
        retiring = paced(state.index.retiring, partial(eventlet.sleep, SEARCH_PAUSE))
        due = [name for name in retiring if paths.drains_further(state, name, pins, pins.now)]
        for first in range(0, len(due), RETIRED_AT_ONCE):
            self._reconciler.adjust(partial(retire, due[first : first + RETIRED_AT_ONCE]))

    def _has_begun(self) -> bool:
        return bool(self._monitor.discovered and self._reconciler.deployment)
