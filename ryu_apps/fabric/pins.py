"""When a retired path has no connection left, and which chains have too many.

A pin is a connection's entry in conntrack, which holds it to its path. A census, which is a dump of
conntrack, answers both questions. Without one, only a long silence shows that a path is empty.
"""

import ipaddress
import itertools
import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ryu_apps.flows.counters import NO_PATH, Counter, Reading
from ryu_apps.flows.rules import FIRST_TABLE
from ryu_apps.model.service import Service, ServicePath
from ryu_apps.model.site_file import Site
from ryu_apps.model.state import State
from ryu_apps.openflow.probes import canary
from ryu_apps.openflow.session import Session
from ryu_apps.runtime.journal import Journal, listed
from ryu_apps.runtime.loops import paced

LAG_SECONDS = 2.0
"""How long a packet may take to show in a counter, and a switch to stop using a rule that has gone."""
REOPEN_AT = 0.9
LOST_CANARIES = 4
CANARY_SOURCES = ipaddress.IPv4Network("198.18.0.0/15")
"""A canary is a test connection of the controller's own. RFC 2544 reserves these addresses for tests."""

Counters = Mapping[int, Reading]


def merged(readings: Iterable[Mapping[int, Counters]]) -> Mapping[int, Counters]:
    """By path, what all of its switches have counted."""
    paths: dict[int, dict[int, Reading]] = defaultdict(dict)
    for path, counters in itertools.chain.from_iterable(reading.items() for reading in readings):
        for name, more in counters.items():
            packets, size, age = paths[path].get(name, (0, 0, more.age))
            paths[path][name] = Reading(packets + more.packets, size + more.bytes, min(age, more.age))
    return dict(paths)


class Census(NamedTuple):
    """What a dump of one switch's conntrack showed."""

    asked: float
    paths: Set[int]
    """The ids that any connection is recorded with."""
    answered: Mapping[int, int]
    """By path, the open connections that its endpoints opened and got an answer to."""


class Usage(NamedTuple):
    """What the counters have shown of one path."""

    packets: int
    heard: float
    """When it was last seen to have carried a packet, or else first seen at all."""
    counted_since: float


@dataclass
class Edge:
    """What is known of one edge switch's connection tracking."""

    canary_source: str = field(default_factory=lambda: str(CANARY_SOURCES[random.getrandbits(17)]))
    canaries: int = -1
    lost_canaries: int = 0
    read_at: float = -math.inf
    counting_since: float = math.inf
    vlan_drops: int = 0
    census: Census | None = None

    @property
    def is_full(self) -> bool:
        return self.lost_canaries >= LOST_CANARIES

    def note(self, canaries: Reading, asked: float) -> bool:
        """True if the switch's rules have been written again, so that its counters began anew."""
        refilled = canaries.packets < self.canaries or asked - canaries.age > self.read_at
        self.lost_canaries = self.lost_canaries + 1 if canaries.packets == self.canaries else 0
        self.read_at, self.counting_since, self.canaries = asked, asked - canaries.age, canaries.packets
        return refilled


@dataclass(frozen=True)
class PinReadings:
    """What is known of the connections at one moment."""

    site: Site
    now: float
    read_at: float
    usage: Mapping[int, Usage]
    """By the path's mark."""
    censuses: Mapping[int, Census | None]
    of_chain: Mapping[str, int]
    total: int | None
    table_full: bool

    def may_have_tcp(self, path: ServicePath, service: Service) -> bool:
        """False only if the path is known to have no TCP connection."""
        return service.request.takes_tcp and bool(path.takes_over or not self.is_idle(path, service))

    def is_idle(self, path: ServicePath, service: Service) -> bool:
        if not (usage := self.usage.get(path.mark)) or self.read_at < path.since + LAG_SECONDS:
            return False
        if not usage.packets and path.issued >= usage.counted_since:
            return True
        # A client with affinity may open a connection on the path after a census.
        if self._is_absent(path.id, max(path.since + LAG_SECONDS, usage.heard), service):
            return True
        pins = self.site.pins
        timeout = max(pins.idle_timeout, pins.tcp_idle_timeout * service.request.takes_tcp)
        return self.read_at - usage.heard >= timeout

    def is_forgotten(self, number: int, since: float, service: Service) -> bool:
        if self.censuses_of(service):
            return self._is_absent(number, since + LAG_SECONDS, service)
        # A connection whose opener has sent a packet since then has been pinned anew.
        return self.now - since >= max(self.site.pins.idle_timeout, self.site.pins.tcp_idle_timeout)

    def _is_absent(self, number: int, since: float, service: Service) -> bool:
        censuses = self.censuses_of(service)
        return bool(censuses) and all(
            census.asked >= since and number not in census.paths for census in censuses
        )

    def censuses_of(self, service: Service) -> list[Census]:
        """The censuses of the chain's edge switches, or none if any of them lacks one."""
        found = list(
            map(self.censuses.get, self.site.switches_of(service.scope.endpoints if service.scope else ()))
        )
        return list(filter(None, found)) if all(found) else []


class Pins:
    def __init__(self, site: Site, journal: Journal, clock: Callable[[], float]) -> None:
        self._site, self._journal, self._clock = site, journal, clock
        self._usage: Mapping[int, Usage] = {}
        self._read_at = -math.inf
        self._edges: dict[int, Edge] = defaultdict(Edge)
        self._canaries = itertools.count()
        self.of_chain: dict[str, int] = {}
        """Each chain's number of connections, if all its switches have a census."""
        self.total: int | None = None

    def readings(self) -> PinReadings:
        return PinReadings(
            self._site,
            self._clock(),
            self._read_at,
            self._usage,
            {switch: edge.census for switch, edge in self._edges.items()},
            self.of_chain,
            self.total,
            any(edge.is_full for edge in self._edges.values()),
        )

    def send_canary(self, switch: Session) -> None:
        """Open a connection that the switch counts if it has room, and that its census must show."""
        switch.emit([(FIRST_TABLE, canary(self._edges[switch.dpid].canary_source, next(self._canaries)))])

    def is_own_listing(self, switch: int, canaries: Set[str]) -> bool:
        """Whether a dump is this switch's. A full table takes no canary, so its earlier census counts."""
        edge = self._edges[switch]
        return edge.canary_source in canaries or bool(edge.census and edge.lost_canaries)

    def note_census(self, switch: int, census: Census | None) -> None:
        self._edges[switch].census = census

    def note(
        self,
        readings: Mapping[int, Mapping[int, Counters]],
        state: State,
        site: Site,
        asked: float,
        name_of: Callable[[int], str],
    ) -> None:
        """Take in each switch's counters, requested at `asked`. Send it a canary between two calls."""
        self._site = site
        for switch in self._edges.keys() - site.endpoints_on.keys():
            del self._edges[switch]
        readings = {s: found for s, found in readings.items() if Counter.VLAN_DROPS in found.get(NO_PATH, ())}
        refilled = {
            s for s, found in readings.items() if self._note_edge(s, found[NO_PATH], asked, name_of(s))
        }
        now, usages, counters = self._clock(), {}, merged(readings.values())
        for service in paced(state.services.values()):
            edges = site.switches_of(service.scope.endpoints) if service.scope else []
            for path in service.paths if edges and all(edge in readings for edge in edges) else ():
                if path.id in counters:
                    packets = sum(reading.packets for reading in counters[path.id].values())
                    known = self._usage.get(path.mark) if refilled.isdisjoint(edges) else None
                    heard = known.heard if known and known.packets == packets else now
                    usages[path.mark] = Usage(
                        packets, heard, max(self._edges[edge].counting_since for edge in edges)
                    )
        self._usage, self._read_at = usages, asked

    def count(self, state: State) -> None:
        """Work out each chain's connections from the latest census."""
        of_chain, owners, readings = {}, state.index.path_ids, self.readings()
        for name, service in paced(state.services.items()):
            if censuses := readings.censuses_of(service):
                # An id that several chains have taken over is shared out until its connections send again.
                counts = (
                    census.answered.get(n, 0) / owners[n] for census in censuses for n in service.path_ids
                )
                of_chain[name] = round(sum(counts))
        self.of_chain = of_chain
        self.total = sum(of_chain.values()) if of_chain or not state.services else None

    def _note_edge(self, switch: int, own: Counters, asked: float, name: str) -> bool:
        edge = self._edges[switch]
        was_full, refilled = edge.is_full, edge.note(own[Counter.CANARIES], asked)
        if edge.is_full and not was_full:
            cause = "the connection tracking table is full: new ones may fail until it is made larger"
            self._journal.note("failure", f"At {name}, {cause}")
        elif was_full and not edge.is_full:
            self._journal.note("load", f"At {name}, the connection tracking table has room again")
        drops = own[Counter.VLAN_DROPS].packets
        new_drops = drops - edge.vlan_drops if drops >= edge.vlan_drops else drops
        self._journal.counts["vlan_frames_dropped"] += new_drops
        edge.vlan_drops = drops
        return refilled

    def to_limit(self, state: State) -> dict[str, bool]:
        """The chains that must begin (True) or cease (False) to refuse new connections."""
        settings, room = self._site.pins, self._site.pins.reply_limit
        fair_share = room / max(sum(map(bool, self.of_chain.values())), 1)
        changes = {}
        for name, service in paced(state.services.items()):
            pins, margin = self.of_chain.get(name, 0), REOPEN_AT if service.full else 1
            is_crowding = (self.total or 0) >= margin * room and pins >= margin * fair_share
            if (full := is_crowding or pins >= margin * settings.limit) != service.full:
                changes[name] = full
        return changes

    def limited(self, state: State) -> State:
        changed = {
            name: replace(state.services[name], full=full) for name, full in self.to_limit(state).items()
        }
        if filled := sorted(name for name, service in changed.items() if service.full):
            counted = [f"{name} ({self.of_chain[name]:,})" for name in filled]
            self._journal.note(
                "failure",
                f"Too many connections in {listed(counted)}: "
                "new ones are refused; the site file's pins sets the limits",
            )
        if freed := sorted(changed.keys() - filled):
            self._journal.note("load", f"New connections are taken again in {listed(freed)}")
        return state.updated(changed)
