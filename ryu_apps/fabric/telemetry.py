"""Measured packet rates, from the switches' counters.

With offloads on, a switch counts many packets of the wire as one. Their bytes tell how many they were.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ryu_apps.flows.counters import Reading, Volume
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.service import Service, ServicePath
from ryu_apps.model.wiring import Port
from ryu_apps.openflow.connection import Connection
from ryu_apps.runtime.loops import paced

WINDOW_SECONDS = 5.0
ETHERNET_HEADER, IP_AND_TCP_HEADERS = 14, 52
NOTHING = Volume(0, 0)
RECEIVED, SENT = 0, 1


def on_the_wire(counted: Volume, largest_packet: int) -> float:
    """The fewest packets that can have carried this.

    >>> on_the_wire(Volume(packets=1, bytes=66 + 10 * 1448), largest_packet=1500)
    10.0
    """
    payload = counted.bytes - counted.packets * (ETHERNET_HEADER + IP_AND_TCP_HEADERS)
    return max(counted.packets, payload / (largest_packet - IP_AND_TCP_HEADERS))


def _since(before: Volume, now: Volume) -> Volume:
    """A counter that has gone down has started again."""
    return (
        now
        if now.packets < before.packets
        else Volume(now.packets - before.packets, now.bytes - before.bytes)
    )


class Rate:
    """The slope of a counter over the last few seconds."""

    def __init__(self) -> None:
        self._samples: list[tuple[float, float, int]] = []

    def add(self, now: float, count: float, own: int = 0) -> None:
        """`own` is how many of the packets counted so far were the controller's probes."""
        if self._samples and count < self._samples[-1][1]:
            self._samples.clear()
        self._samples.append((now, count, own))
        while len(self._samples) > 2 and now - self._samples[1][0] >= WINDOW_SECONDS:
            del self._samples[0]

    @property
    def value(self) -> float | None:
        if len(self._samples) < 2:
            return None
        (began, first, own_first), (ended, last, own_last) = self._samples[0], self._samples[-1]
        return max((last - first) - (own_last - own_first), 0) / max(ended - began, 1e-3)


class Load:
    """What passes one or more counters: as packets on the wire, as packets counted, and as bytes."""

    def __init__(self) -> None:
        self.wire, self.counted, self.bytes = Rate(), Rate(), Rate()
        self._totals = (0.0, 0.0, 0.0)

    def add(self, now: float, news: Iterable[Volume], largest_packet: int, own: int = 0) -> None:
        wire, counted, size = self._totals
        for volume in news:
            wire, counted = wire + on_the_wire(volume, largest_packet), counted + volume.packets
            size += volume.bytes
        self._totals = (wire, counted, size)
        self.wire.add(now, wire, own)
        self.counted.add(now, counted, own)
        self.bytes.add(now, size)

    def packets(self, packet_size: float | None) -> float | None:
        """Small packets hide among large ones in one counter, unless their mean size is known."""
        rate = self.wire.value
        return rate if rate is None or not packet_size else max(rate, (self.bytes.value or 0) / packet_size)


class Throughput(NamedTuple):
    """A `Load` in a second."""

    wire: float | None
    counted: float | None
    bytes: float | None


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
        self._chain_rates: Mapping[str, Throughput] = {}
        self._chains: dict[str, Load] = {}
        self._path_counts: dict[tuple[int, int], Volume] = {}

    def poll_ports(self, switch: Connection, largest_packet: int) -> None:
        """The rates are worked out only when someone asks, which in a large fabric is far less often."""
        volumes, dpid = switch.port_counters(), switch.dpid
        probes = dict(self.probes_received[dpid]), dict(self.probes_sent[dpid])
        polls = (*self._polls.get(dpid, ()), Poll(self._clock(), volumes, probes, largest_packet))
        while len(polls) > 2 and polls[-1].time - polls[1].time >= WINDOW_SECONDS:
            polls = polls[1:]
        self._polls[dpid] = polls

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

        self._chains = {name: self._chains.get(name) or Load() for name in paced(services)}
        for name, load in paced(self._chains.items()):
            load.add(now, news(services[name]), largest_packet)
        self._chain_rates = {
            name: Throughput(load.wire.value, load.counted.value, load.bytes.value)
            for name, load in paced(self._chains.items())
        }

    def forget(self, switch: int) -> None:
        self._polls.pop(switch, None)

    def of_chain(self, name: str) -> float | None:
        return Rates({}, self._chain_rates).of_chain(name)

    def readings(self) -> "Rates":
        return Rates(dict(self._polls), self._chain_rates)


@dataclass(frozen=True)
class Rates:
    """As they were last measured."""

    polls: Mapping[int, tuple[Poll, ...]]
    chains: Mapping[str, Throughput]

    def into_switch(self, switch: int, packet_size: float | None = None) -> float | None:
        numbers = self.polls[switch][-1].volumes if switch in self.polls else ()
        rates = (self._load(Port(switch, number), RECEIVED).packets(packet_size) for number in numbers)
        known = [rate for rate in rates if rate is not None]
        return sum(known) if known else None

    def out_of(self, port: Port, packet_size: float | None = None) -> float | None:
        return self._load(port, SENT).packets(packet_size)

    def _load(self, port: Port, way: int) -> Load:
        load, before = Load(), None
        for poll in self.polls.get(port.switch, ()):
            if port.number not in poll.volumes:
                load, before = Load(), None
                continue
            now = poll.volumes[port.number][way]
            load.add(
                poll.time,
                [_since(before or now, now)],
                poll.largest_packet,
                poll.probes[way].get(port.number, 0),
            )
            before = now
        return load

    def of_chain(self, name: str) -> float | None:
        return self.chains[name].wire if name in self.chains else None

    def packet_sizes(self, services: Mapping[str, Service], fabric: Fabric) -> dict[int | str, float]:
        """Bytes for each packet on the wire, at the servers and switches that offloaded packets cross."""
        loads = {name: load for name, load in paced(self.chains.items()) if name in services and load.wire}
        offloaded = {name for name, load in loads.items() if (load.wire or 0) > 1.01 * (load.counted or 0)}
        packets: dict[int | str, float] = defaultdict(float)
        sizes: dict[int | str, float] = defaultdict(float)
        crossed = set()
        for name, load in loads.items() if offloaded else ():
            paths = services[name].paths
            for path in paths:
                share = path.share / sum(other.share for other in paths)
                for node in _nodes_on(path, services[name], fabric):
                    packets[node] += share * (load.wire or 0)
                    sizes[node] += share * (load.bytes or 0)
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
