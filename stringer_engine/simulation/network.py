"""Packets moving through finite queues, in SimPy."""

from __future__ import annotations

import random
from collections import deque
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import simpy

from stringer_engine.model.tree import Flags, Floats, Ints

MOST_ATTEMPTS = 16
"""After this many drops the sender gives a packet up."""
_PAUSE_IN_BUFFERS = 3
"""The mean wait before a resend, in times that the node which dropped the packet takes to drain."""

Process = Generator[simpy.Event, None, None]


class Node:
    """First-in first-out queues, one for each member of a switch, that hold `buffer` packets each."""

    def __init__(self, members: int, buffer: int) -> None:
        self.buffer = buffer
        self.queues: list[deque[float]] = [deque() for _ in range(members)]
        """When each packet that a member holds will leave."""


@dataclass(frozen=True)
class Stream:
    """The traffic of one path."""

    rate: float
    visits: Sequence[tuple[Node, float]]
    """Each node that it enters, with the rate at which one member serves it there."""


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

    def __init__(self, streams: Sequence[Stream], seed: int, burst: float) -> None:
        """Packets arrive in Poisson bursts of geometric size, with a mean of `burst`."""
        self._streams, self._burst = streams, burst
        self._clock, self._draw = simpy.Environment(), random.Random(seed)

    def run(self, warm_up: int, count: int, progress: Callable[[str], None] | None = None) -> Packets:
        """Sends `warm_up` packets, then `count` that are measured, then more until all those are through."""
        self._packets = Packets(np.zeros(count, np.int64), np.full(count, np.nan), np.zeros(count, bool))
        self._count, self._outstanding, self._done = count, count, self._clock.event()
        self._clock.process(self._arrivals(-warm_up, progress))
        self._clock.run(self._done)
        return self._packets

    def _arrivals(self, number: int, progress: Callable[[str], None] | None) -> Process:
        clock, draw, choices = self._clock, self._draw, range(len(self._streams))
        weights = list(accumulate(stream.rate for stream in self._streams))
        # Under overload a backlog of resends builds up, which endless arrivals would never let clear.
        while number < self._count * 1.1:
            yield clock.timeout(draw.expovariate(weights[-1] / self._burst))
            (stream,), more = draw.choices(choices, cum_weights=weights), True
            while more:
                clock.process(self._packet(number, stream))
                number, more = number + 1, draw.random() * self._burst > 1
                if progress and number % 10_000 == 0 and 0 < number <= self._count:
                    progress(f"{number:,} of {self._count:,} packets sent")

    def _packet(self, number: int, stream: int) -> Process:
        clock, draw, visits = self._clock, self._draw, self._streams[stream].visits
        spent, drops = 0.0, 0
        while drops < MOST_ATTEMPTS:
            for node, rate in visits:
                now, queues = clock.now, node.queues
                queue = queues[0] if len(queues) == 1 else draw.choice(queues)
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
        if 0 <= number < self._count:
            self._packets.stream[number], self._packets.dropped[number] = stream, drops > 0
            if drops < MOST_ATTEMPTS:
                self._packets.latency[number] = spent
            self._outstanding -= 1
            if not self._outstanding:
                self._done.succeed()
