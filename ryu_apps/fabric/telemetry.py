"""Measured packet rates, from the switches' counters.

With offloads on, a switch counts many packets of the wire as one. Their bytes tell how many they were.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypeVar

from ryu_apps.flows.counters import Reading, Volume
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.service import Service, ServicePath
from ryu_apps.model.wiring import Port
from ryu_apps.openflow.session import Session
from ryu_apps.runtime.loops import paced

WINDOW_SECONDS = 5.0
ETHERNET_HEADER, IP_AND_TCP_HEADERS = 14, 52
NOTHING = Volume(0, 0)
RECEIVED, SENT = 0, 1
Sample = TypeVar("Sample", "Totals", "Poll")


def on_the_wire(counted: Volume, largest_packet: int) -> float:
    """The fewest packets that can have carried this.

    >>> on_the_wire(Volume(packets=1, bytes=66 + 10 * 1448), largest_packet=1500)
    10.0
    """
    payload = counted.bytes - counted.packets * (ETHERNET_HEADER + IP_AND_TCP_HEADERS)
    return max(counted.packets, payload / (largest_packet - IP_AND_TCP_HEADERS))


def _since(before: Volume, now: Volume) -> Volume:
    """A counter that has gone down has started again."""
    if now.packets < before.packets:
        return now
    return Volume(now.packets - before.packets, now.bytes - before.bytes)


class Totals(NamedTuple):
    """What has passed one or more counters by some time."""

    time: float
    wire: float = 0
    """Packets on the wire."""
    counted: float = 0
    bytes: float = 0

    def plus(self, now: float, news: Iterable[Volume], largest_packet: int, probes: int = 0) -> "Totals":
        """Add what has been counted since, less the controller's own `probes`."""
        _, wire, counted, size = self
        for volume in news:
            wire += on_the_wire(volume, largest_packet)
            counted, size = counted + volume.packets, size + volume.bytes
        return Totals(now, wire - probes, counted - probes, size)


def _recent(samples: tuple[Sample, ...]) -> tuple[Sample, ...]:
    """Drop the oldest samples for as long as the rest still span the window."""
    while len(samples) > 2 and samples[-1].time - samples[1].time >= WINDOW_SECONDS:
        samples = samples[1:]
    return samples


def _per_second(samples: Sequence[Totals]) -> Totals | None:
    if len(samples) < 2:
        return None
    first, last = samples[0], samples[-1]
    return Totals(
        *(max(b - a, 0) / max(last.time - first.time, 1e-3) for a, b in zip(first, last, strict=True))
    )


class Poll(NamedTuple):
    """One switch's ports at one time: what they had received and sent, and how much of each was probes."""

    time: float
    volumes: Mapping[int, tuple[Volume, Volume]]
    probes: tuple[Mapping[int, int], Mapping[int, int]]
    largest_packet: int


class Telemetry:
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.probes_sent: dict[int, Counter[int]] = defaultdict(Counter)
        self.probes_received: dict[int, Counter[int]] = defaultdict(Counter)
        self._polls: dict[int, tuple[Poll, ...]] = {}
        self._chains: Mapping[str, tuple[Totals, ...]] = {}
        self._path_counts: dict[tuple[int, int], Volume] = {}

    def poll_ports(self, switch: Session, largest_packet: int) -> None:
        """The rates are worked out only when someone asks, which in a large fabric is far less often."""
        volumes, dpid = switch.port_counters(), switch.dpid
        probes = dict(self.probes_received[dpid]), dict(self.probes_sent[dpid])
        poll = Poll(self._clock(), volumes, probes, largest_packet)
        self._polls[dpid] = _recent((*self._polls.get(dpid, ()), poll))

    def note_paths(
        self,
        counters: Mapping[int, Mapping[int, Reading]],
        services: Mapping[str, Service],
        largest_packet: int,
    ) -> None:
        """A path's two directions are counted apart, so its acknowledgements hide nothing."""
        now, before, self._path_counts = self._clock(), self._path_counts, {}

        def news(service: Service) -> Iterator[Volume]:
            for path in service.paths:
                for counter, reading in counters.get(path.id, {}).items():
                    self._path_counts[path.id, counter] = volume = Volume(reading.packets, reading.bytes)
                    yield _since(before.get((path.id, counter), NOTHING), volume)

        chains = {}
        for name, service in paced(services.items()):
            earlier = self._chains.get(name, ())
            totals = (earlier[-1] if earlier else Totals(now)).plus(now, news(service), largest_packet)
            chains[name] = _recent((*earlier, totals))
        self._chains = chains

    def forget(self, switch: int) -> None:
        self._polls.pop(switch, None)

    def of_chain(self, name: str) -> float | None:
        return Rates({}, self._chains).of_chain(name)

    def readings(self) -> "Rates":
        return Rates(dict(self._polls), self._chains)


@dataclass(frozen=True)
class Rates:
    """The packet rates of ports and chains, as they were last measured."""

    polls: Mapping[int, tuple[Poll, ...]]
    chains: Mapping[str, tuple[Totals, ...]]

    def into_switch(self, switch: int, packet_size: float | None = None) -> float | None:
        numbers = self.polls[switch][-1].volumes if switch in self.polls else ()
        rates = (self.of_port(Port(switch, number), packet_size, RECEIVED) for number in numbers)
        known = [rate for rate in rates if rate is not None]
        return sum(known) if known else None

    def of_port(self, port: Port, packet_size: float | None = None, way: int = SENT) -> float | None:
        """Small packets hide among large ones in one counter, unless their mean size is known."""
        polls = [poll for poll in self.polls.get(port.switch, ()) if port.number in poll.volumes]
        samples = [Totals(poll.time) for poll in polls[:1]]
        for before, poll in pairwise(polls):
            news = _since(before.volumes[port.number][way], poll.volumes[port.number][way])
            probes = poll.probes[way].get(port.number, 0) - before.probes[way].get(port.number, 0)
            samples.append(samples[-1].plus(poll.time, [news], poll.largest_packet, probes))
        rate = _per_second(samples)
        return max(rate.wire, rate.bytes / packet_size if packet_size else 0) if rate else None

    def of_chain(self, name: str) -> float | None:
        return rate.wire if (rate := _per_second(self.chains.get(name, ()))) else None

    def packet_sizes(self, services: Mapping[str, Service], fabric: Fabric) -> dict[int | str, float]:
        """Bytes for each packet on the wire, at the servers and switches that offloaded packets cross."""
        rates = ((name, _per_second(self.chains.get(name, ()))) for name in paced(services))
        loads = {name: load for name, load in rates if load and load.wire}
        offloaded = {name for name, load in loads.items() if load.wire > 1.01 * load.counted}
        packets: dict[int | str, float] = defaultdict(float)
        sizes: dict[int | str, float] = defaultdict(float)
        crossed = set()
        for name, load in loads.items() if offloaded else ():
            paths = services[name].paths
            for path in paths:
                share = path.share / sum(other.share for other in paths)
                for node in _nodes_on(path, services[name], fabric):
                    packets[node] += share * load.wire
                    sizes[node] += share * load.bytes
                    if name in offloaded:
                        crossed.add(node)
        return {node: sizes[node] / packets[node] for node in crossed if packets[node]}


def _nodes_on(path: ServicePath, service: Service, fabric: Fabric) -> set[int | str]:
    site = fabric.site
    servers = [site.server[name] for name in path.servers if name in site.server]
    nodes: set[int | str] = {server.name for server in servers}
    edges = site.switches_of(service.scope.endpoints) if service.scope else []
    for switch in (*(server.switch for server in servers), *edges):
        group = fabric.group_of.get(switch)
        while group:
            nodes.update(group)
            group = fabric.layering.parent.get(group)
    return nodes
