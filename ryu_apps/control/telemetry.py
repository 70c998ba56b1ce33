"""Measured packet rates, from the switches' counters."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping

from ryu_apps.control.dataplane import Connection
from ryu_apps.fabric.wiring import Port

WINDOW_SECONDS = 5.0
CHAINS_A_SECOND = 300
"""Reading a chain's counter costs the controller time, so many chains are read less often."""


class Rate:
    """The slope of a counter over the last few seconds."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, int, int]] = deque()

    def add(self, now: float, count: int, own: int = 0) -> None:
        """`own` is how many of the packets counted so far were the controller's probes."""
        if self._samples and count < self._samples[-1][1]:
            self._samples.clear()
        self._samples.append((now, count, own))
        while len(self._samples) > 2 and now - self._samples[1][0] >= WINDOW_SECONDS:
            self._samples.popleft()

    @property
    def value(self) -> float | None:
        if len(self._samples) < 2:
            return None
        (began, first, own_first), (ended, last, own_last) = self._samples[0], self._samples[-1]
        return max((last - first) - (own_last - own_first), 0) / max(ended - began, 1e-3)


class Telemetry:
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.probes_sent: Counter[Port] = Counter()
        self.probes_received: Counter[Port] = Counter()
        self._received: dict[int, dict[int, Rate]] = {}
        self._sent: dict[Port, Rate] = defaultdict(Rate)
        self._chains: dict[str, Rate] = {}
        self._chains_due = 0.0
        self.pins: int | None = None

    def poll_ports(self, switch: Connection) -> None:
        counters, now = switch.port_counters(), self._clock()
        known = self._received.get(switch.dpid, {})
        self._received[switch.dpid] = rates = {number: known.get(number) or Rate() for number in counters}
        for number, (received, sent) in counters.items():
            port = Port(switch.dpid, number)
            rates[number].add(now, received, self.probes_received[port])
            self._sent[port].add(now, sent, self.probes_sent[port])

    def poll_chains(self, border: Connection, numbers: Mapping[str, int]) -> None:
        if self._clock() < self._chains_due:
            return
        counters, now = border.chain_counters(), self._clock()
        self._chains_due = now + len(numbers) / CHAINS_A_SECOND
        self._chains = {
            name: self._chains.get(name) or Rate() for name, n in numbers.items() if n in counters
        }
        for name, rate in self._chains.items():
            rate.add(now, counters[numbers[name]])
        self.pins = border.count_pins()

    def forget(self, switch: int) -> None:
        self._received.pop(switch, None)

    def into_switch(self, switch: int) -> float | None:
        rates = [
            value for rate in self._received.get(switch, {}).values() if (value := rate.value) is not None
        ]
        return sum(rates) if rates else None

    def out_of(self, port: Port) -> float | None:
        return self._sent[port].value if port.number in self._received.get(port.switch, ()) else None

    def of_chain(self, name: str) -> float | None:
        return self._chains[name].value if name in self._chains else None
