"""Keeps the switches' flow entries in line with the chains, the fabric and the instances.

A change writes its own chains, with `write`. Two loops do the rest, and need no plan, driver or store:
`write_routes` answers a lost link, and `write_detours` takes new connections off an instance that is lost.
"""

import contextlib
import itertools
from collections import ChainMap, Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ryu_apps.fabric.instances import Instances
from ryu_apps.fabric.monitor import FabricMonitor
from ryu_apps.flows.desired import CHAINS_AT_ONCE, Changes, Network, RuleBook
from ryu_apps.model import paths
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.service import Instance, Service
from ryu_apps.model.state import State
from ryu_apps.openflow.dataplane import Dataplane, Lagging, Write
from ryu_apps.openflow.session import SwitchError
from ryu_apps.runtime.errors import Conflict, NotReady
from ryu_apps.runtime.loops import in_parts, paced
from ryu_apps.runtime.scheduler import Scheduler

RECOVERY_SECONDS = 130.0
"""A little more than the longest that TCP waits before it sends a segment again."""
RETRY_SECONDS = 1.0


class RuleUse(NamedTuple):
    """In the fullest switch, before and after a change."""

    before: int
    after: int
    limit: int


@dataclass(eq=False)
class FlowWriter:
    book: RuleBook
    state: State
    """It runs ahead of the reconciler's while a change is being written and stored."""
    monitor: FabricMonitor
    dataplane: Dataplane
    instances: Instances
    scheduler: Scheduler
    clock: Callable[[], float]
    unrecorded: frozenset[Instance] = frozenset()
    network: Network | None = None
    """The last that was written. Until there is one, no chain is written either."""
    routed: Fabric | None = None
    """The last fabric whose routes every switch has confirmed."""

    def __post_init__(self) -> None:
        self._detour = paths.Detour()
        self._stale = dict.fromkeys({**self.book.chains, **self.state.services})
        """The chains that `write_detours` has yet to look at."""
        self._writing: dict[str, Service | None] = {}
        """The chains that are being written, each as the switches had it before."""
        self._together: frozenset[str] = frozenset()
        """The chains whose classifiers a request is changing in one step. No other write touches them."""
        self._recovering: dict[int, float] = {}
        self._retry_at = 0.0

    @property
    def is_rerouting(self) -> bool:
        """For a moment after the fabric has changed, other work leaves the processor to the new routes."""
        is_outdated = self.network and self.network.fabric is not self.monitor.fabric
        return bool(is_outdated and self.monitor.has_just_changed)

    def versions(self) -> tuple[Mapping[str, Service | None], ...]:
        """The chains as they are to be, and as the switches may hold them meanwhile."""
        chains = self.book.chains
        return self.state.services, chains, ChainMap[str, Any](self._writing.copy(), chains)

    def note_lost_pins(self, switch: int) -> None:
        self._recovering[switch] = self.clock() + RECOVERY_SECONDS

    def write(self, state: State, needed: Collection[int] | None, is_limited: bool = False) -> RuleUse:
        """Returns once the switches have confirmed the chains that differ in this state.

        Raises SwitchError or Lagging for a `needed` switch, or Conflict if it `is_limited` and the rules are
        too many. The caller must then write the old state.
        With None for `needed`, a switch that fails is left to catch up later.
        """
        before, self.state = self.state, state
        self._review_instances()
        if not state.index.path_ids:
            self._recovering.clear()  # No connection is left that could resume.
        names = [name for name in _changed(before, state) if name not in self._together]
        together = paths.reclassified(before, state, names)
        self._together |= together
        try:
            rules = self.count(before, state if is_limited else before)
            if together:
                self._write_chains(together, needed)
        finally:
            self._together -= together
        # Those that were written together may come again, since a repair may have moved some meanwhile.
        for some in in_parts(filter(self._is_stale, names), CHAINS_AT_ONCE):
            self.scheduler.give_way()
            self._write_chains(some, needed)
        if state is not before:
            self._send({}, needed, also=self.dataplane.behind.intersection(needed or self.dataplane.behind))
        return rules

    def use(self, book: RuleBook, state: State) -> None:
        """Change over to the book of a new site file, and return once the switches have followed."""
        self.book, self.state = book, state
        self._review_instances()
        book.set_chains(
            {n: self._steered(n) for n in state.services if self._is_stale(n)}, state.policy.police
        )
        self.dataplane.behind.update(self.dataplane.switches)
        self.wait_for_routes()

    def count(self, before: State, after: State) -> RuleUse:
        """Raises Conflict if the change would take a switch above the limit, or further above."""
        book, limit, growth = self.book, self.book.site.rule_limit, Counter[int]()
        for name in paced(_changed(before, after)):
            self.scheduler.give_way()
            growth.update(book.growth(name, self._detour.of(after.services.get(name)), after.policy.police))
        now = {switch: len(tables.rules) for switch, tables in book.desired.items()}
        then = now | {switch: now.get(switch, 0) + more for switch, more in growth.items()}
        use = RuleUse(max(now.values(), default=0), max(then.values(), default=0), limit)
        for switch in (switch for switch in +growth if then[switch] > limit):
            name = self.monitor.fabric.name[switch]
            raise Conflict(f"{name} would hold {use.after:,} rules, and the site's rule_limit is {limit:,}")
        return use

    def wait_for_routes(self) -> None:
        self.scheduler.notify()
        self.scheduler.wait_until(lambda: not self.monitor.discovered or self.network == self._network())

    def write_routes(self) -> None:
        """One step of its loop. It also brings the switches up to date that are behind."""
        self.scheduler.wait_until(self._routes_are_due)
        book, network = self.book, self._network()
        parts = book.network_parts(network)
        if not self.network:
            # The first comparison removes whatever the book lacks, so it must have every chain.
            self.scheduler.wait_until(lambda: not (self._stale or self._writing))
        if book is not self.book or not self.monitor.discovered:
            return
        write = self._write_of(book.set_network(network, parts), None, also=set(self.dataplane.behind))
        self._retry_at = self.clock() + RETRY_SECONDS
        with (
            contextlib.suppress(SwitchError, Lagging),
            contextlib.closing(self.dataplane.in_rounds(write)) as rounds,
        ):
            for _ in rounds:
                if self.monitor.fabric.graph is not network.fabric.graph:
                    return  # The next step routes round the new failure first.
        self.network = network
        if self.dataplane.behind.isdisjoint(network.fabric.graph):
            self.routed = network.fabric
        self.scheduler.notify()

    def write_detours(self) -> None:
        """One step of its loop. Until a repair, a lost instance's share goes to the chain's other paths."""

        def due() -> list[str]:
            self._review_instances()
            return list(itertools.islice((n for n in self._stale if n not in self._together), CHAINS_AT_ONCE))

        self.scheduler.wait_until(lambda: due() and (self.monitor.discovered or not self.network))
        self._write_chains(due(), None)

    def _routes_are_due(self) -> bool:
        if not self.monitor.discovered:
            return False
        network, dataplane = self._network(), self.dataplane
        behind = dataplane.can_catch_up(network.fabric.survey.connected)
        if behind and self.clock() < self._retry_at:
            # When the switch with all the endpoints refuses, the others' writes are given up too.
            refusing = dataplane.refusals.keys()
            behind = set() if self.book.site.sole_edge in refusing else behind - refusing
        is_caught_up = self.routed is not network.fabric and dataplane.behind.isdisjoint(network.fabric.graph)
        return network != self.network or bool(behind) or is_caught_up

    def _network(self) -> Network:
        self._review_instances()
        fabric, now, detour = self.monitor.fabric, self.clock(), self._detour
        recovering = {dpid for dpid, until in self._recovering.items() if now < until}
        return Network(
            fabric,
            self.monitor.neighbours.macs,
            frozenset(recovering.intersection(fabric.site.endpoints_on)),
            self.unrecorded,
            detour.held | detour.lost,
        )

    def _review_instances(self) -> None:
        """Note which chains need other rules because an instance has gone or returned."""
        instances, old = self.instances, self._detour
        if self.monitor.discovered:
            instances.note_reach(self.monitor.fabric.reachable_servers)
        missing = self.state.instances - instances.running
        held = missing.intersection(instances.held)
        if (held, missing - held) != (old.held, old.lost):
            self._detour = paths.Detour(held, missing - held)
            changed = (held ^ old.held) | (self._detour.lost ^ old.lost)
            self._stale.update(dict.fromkeys(name for name, _ in paths.through(self.state, changed)))

    def _steered(self, name: str) -> Service | None:
        return self._detour.of(self.state.services.get(name))

    def _is_stale(self, name: str) -> bool:
        return name in self._writing or not self.book.has(name, self._steered(name), self.state.policy.police)

    def _write_chains(self, names: Collection[str], needed: Collection[int] | None) -> None:
        self.scheduler.wait_until(lambda: self._writing.keys().isdisjoint(names))
        self._writing.update(old := {name: self.book.chains.get(name) for name in names})
        try:
            for name in paced(names):
                self.book.prepare(self._steered(name), self.state.policy.police)
                self._stale.pop(name, None)
            book, police = self.book, self.state.policy.police
            try:
                self._send(book.set_chains({name: self._steered(name) for name in names}, police), needed)
            except Exception:
                # The switches that catch up must not complete a write that has failed.
                book.set_chains(old, police)
                raise
        finally:
            for name in names:
                del self._writing[name]
            self.scheduler.notify()

    def _send(self, changes: Changes, needed: Collection[int] | None, also: Collection[int] = ()) -> None:
        may_write = self.monitor.discovered and self.network and not self.scheduler.refusal
        if not may_write:
            self.dataplane.behind.update(changes)
        if needed is not None:
            if not may_write:
                raise self.scheduler.refusal or NotReady("no switch with an endpoint is connected")
            self.dataplane.write(self._write_of(changes, needed, also))
        elif may_write:
            with contextlib.suppress(SwitchError, Lagging):
                self.dataplane.write(self._write_of(changes, needed, also))

    def _write_of(self, changes: Changes, needed: Collection[int] | None, also: Collection[int]) -> Write:
        book = self.book
        return Write(changes, book.desired, book.switches, book.site.sole_edge, needed or (), also)


def _changed(before: State, after: State) -> list[str]:
    if before.policy.police != after.policy.police:
        return list({**before.services, **after.services})
    return after.changed_since(before)
