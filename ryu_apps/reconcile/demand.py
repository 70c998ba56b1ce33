"""Chains that exceed their declared rate: flagging them, and planning for what they really send."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

from ryu_apps.fabric.telemetry import WINDOW_SECONDS
from ryu_apps.model.service import Service
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.reconcile.planning.changes import Change, Edit
from ryu_apps.reconcile.reconciler import Reconciler
from ryu_apps.runtime.errors import Conflict
from ryu_apps.runtime.journal import Journal, listed
from ryu_apps.runtime.loops import paced

TOLERANCE = 1.1
"""How far a measured rate may exceed the declared one unflagged, and the headroom planned above it."""
SLACK = 0.7
"""A planned rate comes down once the measured one is below this fraction of it."""
RETRY_SECONDS = 60.0


def exceeds(service: Service, measured: float | None) -> bool:
    return (
        measured is not None
        and service.request.rate is not None
        and measured > TOLERANCE * service.declared.rate
    )


def demand_for(service: Service, measured: float | None, state: State) -> float | None:
    """The rate to plan for. It stays as it is while the measured rate is within a band around it."""
    if not state.policy.follow_load or state.policy.police:
        return None
    if measured is None or (service.demand and SLACK * service.demand <= measured <= service.demand):
        return service.demand
    return TOLERANCE * measured if exceeds(service, measured) else None


class LoadFollower:
    def __init__(
        self,
        reconciler: Reconciler,
        measure: Callable[[str], float | None],
        journal: Journal,
        clock: Callable[[], float],
    ) -> None:
        self._reconciler, self._measure, self._journal, self._clock = reconciler, measure, journal, clock
        self._report_at: dict[str, float] = {}
        self._due: dict[str, float] = {}

    def review(self) -> None:
        """Act on a rate only once it has been out of its band for a whole measuring window."""
        state, now = self._reconciler.state, self._clock()
        measured = {name: self._measure(name) for name in paced(state.services)}
        over = {name for name, service in paced(state.services.items()) if exceeds(service, measured[name])}
        self._report_at = {name: self._report_at.get(name, now + WINDOW_SECONDS) for name in over}
        if lasting := sorted(name for name, moment in self._report_at.items() if moment <= now):
            self._journal.note("load", f"Over the declared rate: {listed(lasting)}")
            self._report_at |= dict.fromkeys(lasting, math.inf)

        wanted = {
            name: demand_for(service, measured[name], state)
            for name, service in paced(state.services.items())
        }
        wanted = {name: demand for name, demand in wanted.items() if demand != state.services[name].demand}
        self._due = {name: self._due.get(name, now + WINDOW_SECONDS) for name in wanted}
        if due := {name: wanted[name] for name, moment in self._due.items() if moment <= now}:
            self._due |= dict.fromkeys(due, now + RETRY_SECONDS)
            self._follow(due)

    def _follow(self, demands: Mapping[str, float | None]) -> None:
        """Excess traffic evicts no chain. If it does not all fit, plan for a half or a quarter of it."""
        for fraction in (1.0, 0.5, 0.25):
            try:
                self._reconciler.submit(_towards(demands, fraction))
                return
            except Conflict:
                continue
        self._journal.note("load", f"There is no room to follow the load of {listed(sorted(demands))}")


def _towards(demands: Mapping[str, float | None], fraction: float) -> Edit:
    def moved(service: Service, demand: float | None) -> Service:
        if demand is not None and demand > service.chain.rate:
            demand -= (1 - fraction) * (demand - service.chain.rate)
        return replace(service, demand=demand)

    def edit(state: State, _site: Site) -> Change:
        services = {
            name: moved(state.services[name], d) for name, d in demands.items() if name in state.services
        }
        return Change(f"Followed the load of {listed(sorted(demands))}", state.updated(services))

    return edit
