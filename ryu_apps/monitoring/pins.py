"""How many connections each path has, when a path has none left, and which chains have too many.

OpenFlow cannot ask connection tracking, so all of this comes from the paths' counters. Where they leave
doubt, a path is kept rather than closed, and a chain is left open rather than limited.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ryu_apps.chains.service import Service, ServicePath
from ryu_apps.chains.state import State
from ryu_apps.config.site_file import PinSettings, Site
from ryu_apps.runtime.journal import Journal, listed
from ryu_apps.runtime.loops import paced
from ryu_apps.steering.tables import Counter
from ryu_apps.steering.tally import NO_PATH, Reading

COUNTER_LAG = 2.0
"""How long a packet may take to show in a counter."""
LAST_ACK_SECONDS = 3.0
"""Of silence on a path whose TCP connections have all closed."""
REOPEN_AT = 0.9
LOST_CANARIES = 4
CAUTION_SECONDS = 600.0
"""After a switch's table has been full, the chains together get half of what it held for this long."""
SAMPLES = 30

Counters = Mapping[Counter, Reading]


def merged(readings: Iterable[Mapping[int, Counters]]) -> Mapping[int, Counters]:
    """By path, what the switches at its two ends have counted."""
    paths: dict[int, Counters] = {}
    for reading in readings:
        for path, counters in reading.items():
            paths[path] = _added(paths[path], counters) if path in paths else counters
    return paths


def _added(one: Counters, other: Counters) -> Counters:
    both = {
        name: Reading(a.packets + b.packets, a.bytes + b.bytes, min(a.age, b.age))
        for name, a in one.items()
        if (b := other.get(name))
    }
    return {**one, **other, **both}


class Moment(NamedTuple):
    """A reading was taken between these two times."""

    asked: float
    answered: float


class Growth:
    """How far what has begun, less what has ended, is above its lowest of the last while.

    Each counter has a lag of its own, so a reading can show an end before its beginning. Only ends that
    were read at least COUNTER_LAG earlier can therefore make a new lowest.
    """

    def __init__(self) -> None:
        self._samples: list[tuple[float, float]] = []
        self._ends = [(-math.inf, 0)]
        """The last count that is old enough, and then those read since."""
        self.value = 0.0

    def add(self, begun: int, ended: int, read: Moment, age: float, span: float) -> None:
        """`age` is for how long the two have been counted."""
        samples, now, total = self._samples, read.answered, begun - ended
        if not samples:
            samples.append((-math.inf, max(total, 0) * max(1 - span / age, 0) if age else 0))
        level = max(total, min(begun - self._settled(ended, read), self._lowest))
        if level != samples[-1][1]:
            # Of changes in quick succession, the lowest and the latest are enough.
            if len(samples) > 2 and now - samples[-2][0] < span / SAMPLES:
                _, latest = samples.pop()
                samples[-1] = (samples[-1][0], min(samples[-1][1], latest))
            samples.append((now, level))
        while len(samples) > 1 and samples[1][0] <= now - span:
            del samples[0]
        self.value = max(total - self._lowest, 0)

    @property
    def _lowest(self) -> float:
        return min(level for _, level in self._samples)

    def _settled(self, ended: int, read: Moment) -> int:
        ends = self._ends
        if ended != ends[-1][1]:
            ends.append((read.answered, ended))
        while len(ends) > 1 and ends[1][0] + COUNTER_LAG <= read.asked:
            del ends[0]
        return ends[0][1]


@dataclass
class Usage:
    """Of one path."""

    heard: float
    """When it was last seen to have carried a packet, or else first seen at all."""
    counted_since: float = math.inf
    counts: dict[Counter, int] = field(default_factory=dict)
    established: Growth = field(default_factory=Growth)
    half_open: Growth = field(default_factory=Growth)
    flows: Growth = field(default_factory=Growth)

    def note(self, counters: Counters, read: Moment, settings: PinSettings) -> None:
        counts = dict.fromkeys(Counter, 0) | {
            counter: reading.packets for counter, reading in counters.items()
        }
        if counts != self.counts:
            self.heard, self.counts = read.answered, counts
        opened, age = counts[Counter.OPENED], counters[Counter.FORWARD].age
        self.established.add(opened, counts[Counter.ENDING], read, age, settings.tcp_idle_timeout)
        self.half_open.add(counts[Counter.SYNS], opened, read, age, settings.idle_timeout)
        self.flows.add(counts[Counter.FLOWS], 0, read, age, settings.idle_timeout)

    @property
    def pins(self) -> float:
        return self.established.value + self.half_open.value + self.flows.value

    def all_closed(self, path: ServicePath) -> bool:
        """Whether the counts show that each TCP connection of the path has closed."""
        counts = self.counts
        # On a one-way path the replies, which tell that a connection is open, may not pass at all.
        if not path.symmetric and counts[Counter.SYNS] > counts[Counter.CLOSED]:
            return False
        # A FIN can count twice, so two counts of the closes must agree.
        return counts[Counter.OPENED] == counts[Counter.ENDING] == counts[Counter.CLOSED]


@dataclass
class Tracker:
    """Of one edge switch's connection tracking."""

    read_at: float = -math.inf
    counting_since: float = math.inf
    canaries: int = -1
    lost_canaries: int = 0

    @property
    def is_full(self) -> bool:
        return self.lost_canaries >= LOST_CANARIES

    def note(self, canaries: Reading, asked: float) -> bool:
        """True if the switch has been refilled, and counts from nothing."""
        refilled = canaries.packets < self.canaries or asked - canaries.age > self.read_at
        self.lost_canaries = self.lost_canaries + 1 if canaries.packets == self.canaries else 0
        self.read_at, self.counting_since, self.canaries = asked, asked - canaries.age, canaries.packets
        return refilled


class Pins:
    def __init__(self, journal: Journal, clock: Callable[[], float]) -> None:
        self._journal, self._clock = journal, clock
        self._usage: dict[int, Usage] = {}
        """By the path's mark."""
        self._read_at = -math.inf
        self._trackers: dict[int, Tracker] = {}
        self._caution = (-math.inf, math.inf)
        self.of_chain: dict[str, int] = {}
        self.total: int | None = None

    @property
    def table_full(self) -> bool:
        return any(tracker.is_full for tracker in self._trackers.values())

    def note(
        self,
        readings: Mapping[int, Mapping[int, Counters]],
        state: State,
        site: Site,
        asked: float,
        name_of: Callable[[int], str],
    ) -> None:
        """Take in each switch's counters, requested at `asked`. Send it a canary between two calls."""
        readings = {switch: counters for switch, counters in readings.items() if NO_PATH in counters}
        if not readings:
            return
        now = self._clock()
        trackers = self._trackers = {s: self._trackers.get(s) or Tracker() for s in site.endpoints_on}
        were_full = {switch for switch, tracker in trackers.items() if tracker.is_full}
        refilled = {
            s for s, found in readings.items() if trackers[s].note(found[NO_PATH][Counter.FLOWS], asked)
        }
        edge_of = {name: end.switch for name, end in site.endpoint.items() if end.switch in readings}
        usages, of_chain, read, counters = {}, {}, Moment(asked, now), merged(readings.values())
        for name, service in paced(state.services.items()):
            pins = 0.0
            for path in service.paths:
                edges = [edge_of[end] for end in path.ends if end in edge_of]
                if len(edges) == 2 and Counter.FORWARD in counters.get(path.id, ()):
                    known = self._usage.get(path.mark) if refilled.isdisjoint(edges) else None
                    usages[path.mark] = usage = known or Usage(now)
                    usage.counted_since = max(trackers[edge].counting_since for edge in edges)
                    usage.note(counters[path.id], read, site.pins)
                    pins += usage.pins
            of_chain[name] = round(pins)
        self._usage, self._read_at = usages, asked
        self.of_chain, self.total = of_chain, sum(of_chain.values())
        for switch, tracker in trackers.items():
            if tracker.is_full != (switch in were_full):
                self._report_room(name_of(switch), tracker.is_full)

    def may_have_tcp(self, path: ServicePath, service: Service) -> bool:
        """False only if the last reading showed no open connection on the path."""
        usage = self._usage.get(path.mark)
        if not usage or path.issued < usage.counted_since or self._read_at < path.since + COUNTER_LAG:
            return service.carries_tcp(path)
        return service.carries_tcp(path) and not usage.all_closed(path)

    def is_idle(self, settings: PinSettings, path: ServicePath, service: Service) -> bool:
        """Whether a retired path can be closed without cutting a connection."""
        if not (usage := self._usage.get(path.mark)) or self._read_at < path.since + COUNTER_LAG:
            return False
        # Connections from before the counters began are in the table, but in no count.
        all_counted = path.issued >= usage.counted_since
        if all_counted and not any(usage.counts.values()):
            return True
        if not usage.all_closed(path) or (not all_counted and service.carries_tcp(path)):
            patience = float(max(settings.tcp_idle_timeout, settings.idle_timeout))
        else:
            patience = settings.idle_timeout if service.carries_others(path) else LAST_ACK_SECONDS
        return self._read_at - usage.heard >= patience

    def may_limit(self, state: State, settings: PinSettings) -> bool:
        """False where `limited` is sure to change nothing."""
        near = (self.total or 0) >= min(settings.limit, self._room(settings))
        return near or any(service.full for service in state.services.values())

    def limited(self, state: State, settings: PinSettings) -> State:
        """The state in which the chains with too many connections, and only those, get no new pins."""
        if self.total is None:
            return state
        room = self._room(settings)
        fair_share = room / max(sum(map(bool, self.of_chain.values())), 1)
        changed = {}
        for name, service in paced(state.services.items()):
            pins, margin = self.of_chain.get(name, 0), REOPEN_AT if service.full else 1
            full = pins >= margin * settings.limit or (
                self.total >= margin * room and pins >= margin * fair_share
            )
            if full != service.full:
                changed[name] = replace(service, full=full)
        if filled := sorted(name for name, service in changed.items() if service.full):
            counted = [f"{name} ({self.of_chain[name]:,})" for name in filled]
            self._journal.note(
                "failure",
                f"Too many connections in {listed(counted)}: "
                "new ones are not pinned, and fail behind a NAT; the site file's pins sets the limits",
            )
        if freed := sorted(changed.keys() - filled):
            self._journal.note("load", f"New connections are pinned again in {listed(freed)}")
        return state.updated(changed)

    def _room(self, settings: PinSettings) -> float:
        until, cautious = self._caution
        return min(settings.reply_limit, cautious if self._clock() < until else math.inf)

    def _report_room(self, switch: str, is_full: bool) -> None:
        if not is_full:
            self._journal.note("load", f"At {switch}, the connection tracking table has room again")
            return
        self._caution = (self._clock() + CAUTION_SECONDS, (self.total or math.inf) / 2)
        self._journal.note(
            "failure",
            f"At {switch}, the connection tracking table is full, with {self.total:,} pins in use: "
            "new ones may fail until it is made larger",
        )
