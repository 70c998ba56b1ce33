"""What there is to plan with, worked out again only when something has changed."""

from ryu_apps.fabric.instances import Instances
from ryu_apps.fabric.monitor import FabricMonitor
from ryu_apps.model import paths
from ryu_apps.model.service import Instance
from ryu_apps.model.state import State
from ryu_apps.reconcile.planning.equipment import allowed, equipment_of, without_servers
from stringer_engine import Problem, Switch


class Inventory:
    def __init__(self, monitor: FabricMonitor, instances: Instances) -> None:
        self._monitor, self._instances = monitor, instances
        nothing = Problem((Switch("root", 1),), (), (), ())
        self._available: tuple[object, Problem] = (None, nothing)
        self._equipment: tuple[object, Problem] = (None, nothing)
        self._serving: tuple[object, frozenset[Instance]] = (None, frozenset())

    def available(self) -> Problem:
        """The fabric that works, less what is in quarantine."""
        fabric, quarantine = self._monitor.fabric, self._instances.quarantine
        scopes, running = quarantine.scopes, self._instances.running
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
        if self._serving[0] != (key := (self.equipment(state), self._instances.running)):
            self._serving = key, allowed(*key)
        return state.active_instances - self._serving[1]

    def broken(self, state: State) -> frozenset[str]:
        unusable = self.unusable(state)
        return frozenset(
            n for n, s in paths.through(state, unusable) if not unusable.isdisjoint(s.active_instances)
        )
