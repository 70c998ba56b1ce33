"""Packets moving through finite queues, in SimPy."""

from __future__ import annotations

import random
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import simpy

from stringer_engine.model.memory import too_large
from stringer_engine.model.tree import Flags, Floats, Ints

MOST_ATTEMPTS = 16
"""After this many drops the sender gives a packet up."""
_PAUSE_IN_BUFFERS = 3
"""The mean wait before a resend, in times that the node which dropped the packet takes to drain."""

Process = Generator[simpy.Event, None, None]


class Node:
    """First-in first-out queues, one for each member of a switch, that hold `buffer` packets each."""

    def __init__(self, members: int, buffer: int) -> None:
        self.members, self.buffer = range(members), buffer
        self.queues: dict[int, deque[float]] = defaultdict(deque)
        """When each packet that a member holds will leave."""


Visits = Sequence[tuple[Node, float]]
"""Each node that a path enters, with the rate at which one member serves it there."""


@dataclass(frozen=True)
class Streams:
    """The traffic of each path."""

    rates: Sequence[float]
    visits: Callable[[int], Visits]


@dataclass(frozen=True)
class Packets:
    """What became of each measured packet, in the order in which they were sent."""

    stream: Ints
    latency: Floats
    """Time in the network over all attempts; NaN for a packet that was given up."""
    dropped: Flags
    """Whether its first attempt failed."""


class Network:
    """A dropped packet is sent again from the start after a pause, which its latency leaves out."""

    def __init__(self, streams: Streams, seed: int, burst: float, room: float) -> None:
        """Packets arrive in Poisson bursts of geometric size, with a mean of `burst`.

        Those that are under way together may take `room` bytes.
        """
        self._streams, self._burst, self._room = streams, burst, room
        self._clock, self._draw = simpy.Environment(), random.Random(seed)

    def run(self, warm_up: int, count: int, progress: Callable[[str], None] | None = None) -> Packets:
        """Sends `warm_up` packets, then `count` that are measured, then more until all those are through."""
        self._packets = Packets(np.zeros(count, np.int64), np.full(count, np.nan), np.zeros(count, bool))
        self._count, self._outstanding, self._done = count, count, self._clock.event()
        self._clock.process(self._arrivals(-warm_up, progress))
        self._clock.run(self._done)
        return self._packets

    def _arrivals(self, number: int, progress: Callable[[str], None] | None) -> Process:
        clock, draw, choices = self._clock, self._draw, range(len(self._streams.rates))
        weights = list(accumulate(self._streams.rates))
        # Under overload a backlog of resends builds up, which endless arrivals would never let clear.
        while number < self._count * 1.1:
            yield clock.timeout(draw.expovariate(weights[-1] / self._burst))
            (stream,), more = draw.choices(choices, cum_weights=weights), True
            visits = self._streams.visits(stream)
            while more:
                self._room -= _bytes_of(visits)
                if self._room < 0:
                    raise too_large("the number of packets under way at once x the nodes on their paths")
                clock.process(self._packet(number, stream, visits))
                number, more = number + 1, draw.random() * self._burst > 1
                if progress and number % 10_000 == 0 and 0 < number <= self._count:
                    progress(f"{number:,} of {self._count:,} packets sent")

    def _packet(self, number: int, stream: int, visits: Visits) -> Process:
        clock, draw = self._clock, self._draw
        spent, drops = 0.0, 0
        while drops < MOST_ATTEMPTS:
            for node, rate in visits:
                now, members = clock.now, node.members
                queue = node.queues[0 if len(members) == 1 else draw.choice(members)]
                while queue and queue[0] <= now:
                    queue.popleft()
                if len(queue) >= node.buffer:
                    break
                stay = (queue[-1] - now if queue else 0.0) + draw.expovariate(rate)
                queue.append(now + stay)
                spent += stay
                yield clock.timeout(stay)
            else:
                break
            drops += 1
            yield clock.timeout(draw.expovariate(rate / node.buffer / _PAUSE_IN_BUFFERS))
        self._room += _bytes_of(visits)
        if 0 <= number < self._count:
            self._packets.stream[number], self._packets.dropped[number] = stream, drops > 0
            if drops < MOST_ATTEMPTS:
                self._packets.latency[number] = spent
            self._outstanding -= 1
            if not self._outstanding:
                self._done.succeed()


def _bytes_of(visits: Visits) -> int:
    """A packet's process and its event, and the list of visits, which it may be alone in holding."""
    return 900 + 9 * len(visits)
