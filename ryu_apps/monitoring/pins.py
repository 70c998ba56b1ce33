"""How many connections each path has, when a path has none left, and which chains have too many.

OpenFlow cannot ask connection tracking, so all of this comes from the paths' counters. Where they leave
doubt, a path is kept rather than closed, and a chain is left open rather than limited.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ryu_apps.chains.service import Service, ServicePath
from ryu_apps.chains.state import State
from ryu_apps.config.site_file import PinSettings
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
"""After the border's table has been full, the chains together get half of what it held for this long."""
SAMPLES = 30

Counters = Mapping[Counter, Reading]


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


class Pins:
    def __init__(self, journal: Journal, clock: Callable[[], float]) -> None:
        self._journal, self._clock = journal, clock
        self._usage: dict[int, Usage] = {}
        """By the path's mark."""
        self._read_at = -math.inf
        self._counting_since = math.inf
        self._canaries, self._lost_canaries = -1, 0
        self._caution = (-math.inf, math.inf)
        self.of_chain: dict[str, int] = {}
        self.total: int | None = None

    @property
    def table_full(self) -> bool:
        return self._lost_canaries >= LOST_CANARIES

    def note(
        self, counters: Mapping[int, Counters], state: State, settings: PinSettings, asked: float
    ) -> None:
        """Take in counters requested at the time `asked`. A canary must be sent between two calls."""
        if NO_PATH not in counters:
            return
        canaries = counters[NO_PATH][Counter.FLOWS]
        now, known = self._clock(), self._usage
        if canaries.packets < self._canaries or asked - canaries.age > self._read_at:
            known = {}  # the switch has been refilled, and counts from nothing
        usages, of_chain, read = {}, {}, Moment(asked, now)
        for name, service in paced(state.services.items()):
            pins = 0.0
            for path in service.paths:
                if Counter.FORWARD in counters.get(path.id, ()):
                    usages[path.mark] = usage = known.get(path.mark) or Usage(now)
                    usage.note(counters[path.id], read, settings)
                    pins += usage.pins
            of_chain[name] = round(pins)
        self._usage, self._read_at, self._counting_since = usages, asked, asked - canaries.age
        self.of_chain, self.total = of_chain, sum(of_chain.values())
        self._note_canaries(canaries.packets, now)

    def may_have_tcp(self, path: ServicePath, service: Service) -> bool:
        """False only if the last reading showed no open connection on the path."""
        usage = self._usage.get(path.mark)
        if not usage or path.issued < self._counting_since or self._read_at < path.since + COUNTER_LAG:
            return service.carries_tcp(path)
        return service.carries_tcp(path) and not usage.all_closed(path)

    def is_idle(self, settings: PinSettings, path: ServicePath, service: Service) -> bool:
        """Whether a retired path can be closed without cutting a connection."""
        if not (usage := self._usage.get(path.mark)) or self._read_at < path.since + COUNTER_LAG:
            return False
        # Connections from before the counters began are in the table, but in no count.
        all_counted = path.issued >= self._counting_since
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

    def _note_canaries(self, recorded: int, now: float) -> None:
        was_full = self.table_full
        self._lost_canaries = self._lost_canaries + 1 if recorded == self._canaries else 0
        self._canaries = recorded
        if self.table_full and not was_full:
            self._caution = (now + CAUTION_SECONDS, (self.total or math.inf) / 2)
            self._journal.note(
                "failure",
                f"The border's connection tracking table is full, with {self.total:,} pins in it: "
                "new ones may fail until it is made larger",
            )
        elif was_full and not self.table_full:
            self._journal.note("load", "The border's connection tracking table has room again")
