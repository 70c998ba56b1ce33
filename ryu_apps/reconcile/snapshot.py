"""The controller at one moment, for the API and the cluster to read. Nothing in it changes."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from enum import Enum

from ryu_apps.fabric.instances import InstanceReadings
from ryu_apps.fabric.neighbours import Binding
from ryu_apps.fabric.pins import PinReadings
from ryu_apps.fabric.telemetry import Rates
from ryu_apps.flows.addresses import Addressing
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.service import Service
from ryu_apps.model.state import State
from ryu_apps.model.wiring import Port
from ryu_apps.reconcile.planning.changes import Deployment


class Phase(str, Enum):
    DISCOVERING = "discovering"
    """The fabric, or part of it, has yet to appear. Nothing is planned and no steering rule touched."""
    STEADY = "steady"
    """The plan reflects the equipment."""
    REPAIRING = "repairing"
    """A repair is due, or waits for an instance or a switch. Requests go ahead beside it."""
    BLOCKED = "blocked"
    """A switch refuses the rules, or the repair has failed otherwise. It is tried again and again."""
    STANDBY = "standby"
    """Another controller leads, or none does."""


@dataclass(frozen=True)
class Snapshot:
    state: State
    deployment: Deployment | None
    phase: Phase
    obstacles: list[str]
    """Why no change can be made or stored."""
    is_storing: bool
    """A request has begun to take effect, and has yet to be answered."""
    is_stored: bool
    """The store has all that it should."""
    store_fault: str | None

    fabric: Fabric
    discovered: bool
    linked_ports: Container[Port]
    """Those whose probes reach a switch, even if none comes back."""
    macs: Mapping[str, int]
    strangers: Mapping[Port, Binding]
    addressing: Addressing
    rule_counts: Mapping[int, int]
    """Of each connected switch that has been read."""
    rules_of: Callable[[Service], int]

    unverified: frozenset[int]
    missed: frozenset[int]
    """`Dataplane` explains these two fields, and `FlowWriter` the next three."""
    versions: tuple[Mapping[str, Service | None], ...]
    routed: Fabric | None
    written_macs: Mapping[str, int]

    pins: PinReadings
    instances: InstanceReadings
    rates: Rates
    solving: bool
    last_solve_seconds: float
    counts: Mapping[str, int]
    """Of events since the controller started, by the names of their metrics."""
