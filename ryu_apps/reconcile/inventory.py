"""What there is to plan with: the servers, instances and switches that work just now."""

from collections.abc import Iterable
from dataclasses import dataclass

from ryu_apps.fabric.instances import Instances
from ryu_apps.fabric.monitor import FabricMonitor
from ryu_apps.model import paths
from ryu_apps.model.service import Instance
from ryu_apps.model.state import State
from ryu_apps.openflow.dataplane import Dataplane
from ryu_apps.reconcile.planning.changes import Deployment, PlanInputs
from ryu_apps.reconcile.planning.equipment import allowed, equipment_of, without_servers
from ryu_apps.runtime.errors import NotReady
from ryu_apps.runtime.scheduler import Scheduler
from stringer_engine import Problem, Switch


@dataclass(eq=False)
class Inventory:
    monitor: FabricMonitor
    instances: Instances
    dataplane: Dataplane
    scheduler: Scheduler

    def __post_init__(self) -> None:
        nothing = Problem((Switch("root", 1),), (), (), ())
        self._available: tuple[object, Problem] = (None, nothing)
        self._equipment: tuple[object, Problem] = (None, nothing)
        self._serving: tuple[object, frozenset[Instance]] = (None, frozenset())

    @property
    def unwritable(self) -> set[int]:
        """Switches that keep their traffic, but take no write just now."""
        return self.monitor.reconnecting | self.dataplane.lagging

    @property
    def absence(self) -> NotReady | None:
        """Why nothing can be planned."""
        if self.scheduler.refusal:
            return self.scheduler.refusal
        if not self.monitor.fabric.site.endpoint:
            return NotReady("the site file names no gateways or endpoints")
        return None if self.monitor.discovered else NotReady("the fabric has not been discovered yet")

    def require_fabric(self) -> None:
        if absence := self.absence:
            raise absence

    def inputs(self, state: State, deployment: Deployment | None) -> PlanInputs:
        self.require_fabric()
        site, closed = self.monitor.fabric.site, self.unwritable.union(self.dataplane.refusals)
        return PlanInputs(
            state=state,
            site=site,
            deployment=deployment,
            available=self.available(),
            equipment=self.equipment(state),
            running=self.instances.running,
            broken=self.broken(state),
            failed_starts=self.instances.quarantine.about_vnfs(),
            suspect=self.instances.suspect_servers.union(*(site.servers_on.get(dpid, ()) for dpid in closed)),
        )

    def available(self) -> Problem:
        """The fabric that works, less what is in quarantine."""
        fabric, quarantine = self.monitor.fabric, self.instances.quarantine
        scopes, running = quarantine.scopes, self.instances.running
        if self._available[0] != (key := (fabric, scopes, running if scopes else None)):
            barred = quarantine.barred(fabric.site.server) - running
            made, old = without_servers(equipment_of(fabric, barred), quarantine.servers), self._available[1]
            # Most failed links leave the tree as it was, and then nothing is planned again.
            self._available = key, old if made == old else made
        return self._available[1]

    def equipment(self, state: State) -> Problem:
        if self._equipment[0] != (key := (self.available(), state.drained)):
            self._equipment = key, without_servers(*key)
        return self._equipment[1]

    def unusable(self, state: State) -> frozenset[Instance]:
        """The instances on active paths that do not run, or that a plan may not keep."""
        if self._serving[0] != (key := (self.equipment(state), self.instances.running)):
            self._serving = key, allowed(*key)
        return state.active_instances - self._serving[1]

    def broken(self, state: State) -> frozenset[str]:
        unusable = self.unusable(state)
        return frozenset(
            n for n, s in paths.through(state, unusable) if not unusable.isdisjoint(s.active_instances)
        )

    def is_dropping_traffic(self, state: State) -> bool:
        """Whether some chain has no path left that works."""
        broken = map(state.services.__getitem__, self.broken(state))
        return any(
            not any(self.instances.running.issuperset(path.steps) for path in s.active) for s in broken
        )

    def without_dead_ends(self, state: State) -> State:
        return paths.without_dead_ends(
            state, (state.instances - self.instances.running).difference(self.instances.held)
        )

    def needed_switches(self, before: State, state: State, names: Iterable[str]) -> frozenset[int]:
        """The racks of these chains' new paths, and the edge switches in reach at which they change.

        An edit renumbers draining paths too. Their connections need those of their racks that are in reach.
        """
        site, racks, ends = self.monitor.fabric.site, set[int](), set[str]()
        in_reach = self.monitor.fabric.graph.keys()
        for name in names:
            old, new = before.services.get(name), state.services.get(name)
            new_paths = [path for path in new.paths if path.id not in before.index.path_ids] if new else []
            for path in new_paths:
                own = {site.server[server].switch for server in path.servers}
                racks |= own if path.phase == "active" else in_reach & own
            if new_paths or not (old and new) or old.declared is not new.declared:
                ends.update(*(service.scope.endpoints for service in (old, new) if service and service.scope))
        return frozenset(racks | (in_reach & site.switches_of(ends)))
