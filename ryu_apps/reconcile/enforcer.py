"""Keeps the switches' rules in line with a state, on the fabric and the instances as they are now."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from ryu_apps.fabric.instances import Instances
from ryu_apps.fabric.monitor import FabricMonitor
from ryu_apps.flows.desired import RuleBook
from ryu_apps.model import paths
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.service import Instance, Service
from ryu_apps.model.state import State
from ryu_apps.openflow.dataplane import Dataplane
from ryu_apps.runtime.errors import NotReady
from ryu_apps.runtime.loops import paced

RECOVERY_SECONDS = 130.0
"""A little more than the longest that TCP waits before it sends a segment again."""


class Inputs(NamedTuple):
    """All that the rules depend on."""

    state: State
    fabric: Fabric
    held: frozenset[Instance]
    lost: frozenset[Instance]
    macs: Mapping[str, int]
    recovering: frozenset[int]
    unrecorded: frozenset[Instance]


class RuleUse(NamedTuple):
    """In the fullest switch, before and after a change."""

    before: int
    after: int
    limit: int


class Enforcer:
    def __init__(
        self,
        monitor: FabricMonitor,
        dataplane: Dataplane,
        instances: Instances,
        book: RuleBook,
        state: State,
        clock: Callable[[], float],
    ) -> None:
        self._monitor, self._dataplane, self._instances = monitor, dataplane, instances
        self.addressing = book.addressing
        self.state = state
        """It runs ahead of the pipeline's while a change is being written and stored."""
        self.unrecorded: frozenset[Instance] = frozenset()
        """Instances that were started without the store. Racks keep notes of each."""
        self.routed: Fabric | None = None
        """The last fabric whose routes every switch has confirmed."""
        self.avoided: frozenset[Instance] = frozenset()
        """The instances that the confirmed rules send no new connection to."""
        self.given_up: frozenset[Instance] = frozenset()
        """Those of them that they send no old one to either."""
        self.macs: Mapping[str, int] = {}
        """The endpoints' addresses in the confirmed rules."""
        self._clock = clock
        self._recovering: dict[int, float] = {}
        self._written: Inputs | None = None
        self._detour = paths.Detour()
        self._prepared: State | None = None
        self._book = book
        dataplane.expect({switch: set() for switch in book.desired})  # a standby's book is not empty

    @property
    def inputs(self) -> Inputs:
        fabric = self._monitor.fabric
        return Inputs(
            self.state,
            fabric,
            *self._missing(self.state),
            self._monitor.neighbours.macs,
            frozenset(
                d
                for d, until in self._recovering.items()
                if self._clock() < until and d in fabric.site.endpoints_on
            ),
            self.unrecorded,
        )

    @property
    def rule_total(self) -> int:
        return sum(len(tables.rules) for tables in self._book.desired.values())

    @property
    def is_due(self) -> bool:
        return self.inputs != self._written or bool(
            self._dataplane.writable(self._monitor.fabric.survey.connected)
        )

    @property
    def is_losing_traffic(self) -> bool:
        """Whether the confirmed rules use a link or an instance that has failed."""
        routed, fabric = self.routed, self._monitor.fabric
        cut = (
            routed is not None
            and routed is not fabric
            and not routed.survey.live_links <= fabric.survey.live_links
        )
        return cut or not self.state.active_instances - self._instances.running <= self.avoided

    def note_lost_pins(self, switch: int) -> None:
        self._recovering[switch] = self._clock() + RECOVERY_SECONDS

    def enforce(self, state: State, hurried: Callable[[], bool], needed: Collection[int] = ()) -> None:
        """Returns once the switches have confirmed the rules. A failure on the way is routed round first."""
        self.state = state
        if not state.index.path_ids:
            self._recovering.clear()  # No connection is left that could resume.
        while True:
            if not self._monitor.discovered:
                raise NotReady("no switch with an endpoint is connected")
            if self._monitor.fabric is not (self._written and self._written.fabric):
                self._instances.note_reach(self._monitor.fabric.reachable_servers)
            inputs, self._written = self.inputs, None
            if self._converge(inputs, hurried, needed):
                break
        self._written, self.avoided, self.given_up = inputs, inputs.held | inputs.lost, inputs.lost
        self.macs = inputs.macs
        if not any(dpid in inputs.fabric.graph for dpid in self._dataplane.behind):
            self.routed = inputs.fabric

    def prepare(self, until: Callable[[], bool]) -> None:
        """Make the chains' rules ahead of need, while the switches have yet to call."""
        if self._prepared is not self.state:
            for service in paced(self.state.services.values()):
                if until():
                    return
                if self._is_hosted(service):
                    self._book.prepare(service, self.state.policy.police)
            self._prepared = self.state

    def count(self, state: State, pause: Callable[[], object], dry_run: bool) -> tuple[RuleUse, int | None]:
        """The rules that a state takes, and a switch that it would take above the limit or further above."""
        steered, book = self._without_missing(state), self._current_book()
        for name in paced(book.changed_chains(steered), pause):
            if service := steered.services.get(name):
                (book.rules_of if dry_run else book.prepare)(service, state.policy.police)
        growth, limit = book.growth(steered), book.site.rule_limit
        before = {switch: len(tables.rules) for switch, tables in book.desired.items()}
        after = before | {switch: before.get(switch, 0) + more for switch, more in growth.items()}
        over = next((switch for switch, more in growth.items() if more > 0 and after[switch] > limit), None)
        return RuleUse(max(before.values(), default=0), max(after.values(), default=0), limit), over

    def rules_of(self, service: Service, police: bool) -> int:
        return self._book.rules_of(service, police).counts().total() if self._is_hosted(service) else 0

    def _is_hosted(self, service: Service) -> bool:
        return all(self._book.site.hosts(*instance) for instance in service.instances)

    def _converge(self, inputs: Inputs, hurried: Callable[[], bool], needed: Collection[int]) -> bool:
        book, fabric = self._current_book(), inputs.fabric
        try:
            touched = book.update(
                fabric,
                self._without_missing(inputs.state),
                inputs.macs,
                inputs.recovering,
                inputs.unrecorded,
                inputs.held | inputs.lost,
            )
        except BaseException:
            self._new_book()
            raise
        self._dataplane.expect(touched)
        return self._dataplane.converge(
            book.desired,
            fabric.survey.connected,
            vital=fabric.site.sole_edge,
            needed=needed,
            hurried=lambda: self.is_losing_traffic or hurried(),
            outdated=lambda: self.inputs != inputs,
        )

    def _current_book(self) -> RuleBook:
        if self._book.site is not self._monitor.fabric.site:
            self._new_book()
        return self._book

    def _new_book(self) -> None:
        self._book = RuleBook(self._monitor.fabric.site, self.addressing)
        self._dataplane.expect(None)

    def _missing(self, state: State) -> tuple[frozenset[Instance], frozenset[Instance]]:
        """The state's instances that are held for now, and those that have been given up.

        One that a proposal adds will run by the time that it is written.
        """
        missing = (self.state.instances - self._instances.running) & state.instances
        held = missing.intersection(self._instances.held)
        return held, missing - held

    def _without_missing(self, state: State) -> State:
        """Until a repair, a missing instance's share goes to the chain's other paths."""
        if (missing := self._missing(state)) != (self._detour.held, self._detour.lost):
            self._detour = paths.Detour(*missing)
        return self._detour.of(state)
