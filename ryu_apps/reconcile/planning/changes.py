"""A change, what it is planned on, and the proposal that results."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from ryu_apps.model.paths import Routes
from ryu_apps.model.service import Instance
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.reconcile.planning import planners
from ryu_apps.reconcile.planning.equipment import Routing, without_servers
from ryu_apps.runtime.errors import Conflict
from stringer_engine import Incumbent, Plan, Problem


class WouldEvict(Conflict):
    """A chain in force would have to wait."""


@dataclass(frozen=True)
class Change:
    why: str
    wanted: State
    planner: planners.Planner = planners.incremental
    admit: Collection[str] = ()
    """Chains that must be deployed, or the change is refused."""
    evict_below: float = 0
    """Chains in force with a lower priority than this may be made to wait."""
    retry_waiting: bool = False
    new_budget: bool = False
    """The operator has set how many servers may be in use."""
    local: bool = False
    """Only some chains differ. If those fit beside the others, the others are not planned again."""
    is_repair: bool = False
    """Only a repair plans the broken chains again. Other changes leave their paths as they are."""
    is_failover: bool = False
    """It starts no instance, and gives new paths to the broken chains that fit on the running ones."""
    keeps_reservations: bool = False
    """Its plan is ready-made, so no chain of many endpoints gains or loses its reservation."""
    fallback: str | None = None
    """Why the built-in method plans this repair, and not the one that the policy names."""


Edit = Callable[[State, Site], Change]
"""Makes a change from a state, or raises to refuse it. It may be called again, and in another thread."""


@dataclass(frozen=True, eq=False)
class Deployment:
    """A state with its plan."""

    state: State
    incumbent: Incumbent
    equipment: Problem
    provisional: bool = False
    """Some chains await a repair, and the plan has only those of their paths that work."""
    revision: object = field(default_factory=object)
    """It identifies the plan, and so stays the same when only the state changes, as when a path drains."""

    @property
    def problem(self) -> Problem:
        return self.incumbent.problem

    def has_same_problem(self, other: "Deployment") -> bool:
        is_comparable = self.equipment == other.equipment and not (self.provisional or other.provisional)
        return is_comparable and (self.incumbent is other.incumbent or self.problem == other.problem)

    @property
    def plan(self) -> Plan:
        """After a local change, the first use of this takes time in proportion to all the chains."""
        return self.incumbent.plan


@dataclass(frozen=True)
class PlanInputs:
    """All that planning reads, so that it can run in a thread."""

    state: State
    site: Site
    deployment: Deployment | None
    available: Problem
    """The equipment, drained servers included."""
    equipment: Problem
    running: frozenset[Instance]
    broken: frozenset[str]
    """Chains with an active path that does not work, or that the equipment no longer allows."""
    failed_starts: Mapping[str, str]
    """By VNF, why it is in quarantine."""
    suspect: frozenset[str]
    """Servers that get a new instance only if no other has room."""
    claimed: frozenset[str] = frozenset()
    """Servers on which other changes are starting instances."""
    reserved: Routing = field(default_factory=dict)
    """The paths that a repair under way will give the broken chains."""

    def equipment_for(self, wanted: State) -> Problem:
        is_same = wanted.drained == self.state.drained
        return self.equipment if is_same else without_servers(self.available, wanted.drained)

    @property
    def basis(self) -> object:
        """A proposal holds for as long as this stays the same."""
        return self.deployment and self.deployment.revision, self.equipment, self.broken


@dataclass(frozen=True, eq=False)
class Proposal:
    change: Change
    basis: object
    routes: Routes
    incumbent: Incumbent
    equipment: Problem
    instances: frozenset[Instance] = frozenset()
    """The instances that must run before it takes effect."""
    starts: frozenset[Instance] = frozenset()
    """Those of them that were not running when it was made."""
    provisional: bool = False
    contested: bool = False
    """It needs room that another change under way counts on."""

    @property
    def waiting(self) -> set[str]:
        rejected = {name for name, route in self.routes.items() if isinstance(route, str)}
        return rejected.union(self.change.wanted.index.waiting - self.routes.keys())

    @property
    def new_hosts(self) -> frozenset[str]:
        return frozenset(instance.server for instance in self.starts)
