"""Which switches, ports and links are alive, from the events that the switches report."""

from collections import Counter
from collections.abc import Collection, Iterable

from ryu_apps.fabric.wiring import Link, Port, Survey, link_between

MISSED_PROBES = 4
SETTLE_SECONDS = 0.4
GRACE_SECONDS = 12.0
"""How long a restarted controller waits for its fabric. Open vSwitch retries at least every 8 s."""


class Discovery:
    """A link is alive while probes cross it in both directions."""

    def __init__(self, remembered: Survey, edge_ports: Collection[Port]) -> None:
        self.edge_ports = edge_ports
        self._expected = remembered.live_links
        self._labels = dict(remembered.labels)
        self._links = dict.fromkeys(remembered.links)
        self._ports: dict[int, set[int]] = {}
        self._heard_at: dict[Port, Port] = {}  # where each port's probes arrive
        self._unanswered: Counter[Port] = Counter()
        self._probes: Counter[Port] = Counter()
        self._new_links: dict[Link, None] = {}
        self._last_news = 0.0

    def connect(self, switch: int, label: str, live_ports: Iterable[int], now: float) -> None:
        self._labels[switch] = label
        self._ports[switch] = set(live_ports)
        self._last_news = now

    def disconnect(self, switch: int) -> None:
        for number in list(self._ports.get(switch, ())):
            self.set_port(Port(switch, number), alive=False)
        self._ports.pop(switch, None)

    def set_port(self, port: Port, alive: bool) -> None:
        if port.switch not in self._ports:
            return
        if alive:
            self._ports[port.switch].add(port.number)
        else:
            self._ports[port.switch].discard(port.number)
            self._heard_at = {a: b for a, b in self._heard_at.items() if port not in (a, b)}

    def neighbour(self, port: Port) -> int | None:
        """The switch that this port's probes reach."""
        return self._heard_at[port].switch if port in self._heard_at else None

    def ports_towards(self, switch: int) -> list[Port]:
        return [sender for sender, receiver in self._heard_at.items() if receiver.switch == switch]

    def answered(self, ports: Iterable[Port]) -> None:
        for port in ports:
            self._unanswered[port] = 0

    def is_cut_off(self, switch: int) -> bool:
        return not any(Port(switch, number) in self._heard_at for number in self._ports.get(switch, ()))

    def ports_to_probe(self, switch: int) -> list[Port]:
        """No probe leaves the fabric, so no server or gateway ever has one to replay."""
        ports = (Port(switch, number) for number in self._ports.get(switch, ()))
        return [port for port in ports if port not in self.edge_ports]

    def probed(self, ports: Iterable[Port]) -> bool:
        """Count a probe from each port. True if a link has now gone silent."""
        ports = list(ports)
        self._unanswered.update(ports)
        self._probes.update(ports)
        silent = [p for p in ports if self._unanswered[p] > MISSED_PROBES and p in self._heard_at]
        for port in silent:
            del self._heard_at[port]
        return bool(silent)

    def heard(self, sender: Port, receiver: Port, now: float) -> bool:
        """An authentic probe arrived. True if that is news."""
        if any(port.number not in self._ports.get(port.switch, ()) for port in (sender, receiver)):
            return False
        # A copy that comes in from a server or gateway says nothing against a link that works.
        if receiver in self.edge_ports and self._has_link(sender):
            return False
        self._unanswered[sender] = 0
        if self._heard_at.get(sender) == receiver:
            return False
        self._heard_at[sender] = receiver
        link = link_between(sender, receiver)
        if link not in self._links and self._is_alive(link):
            self._new_links[link] = None
            self._last_news = now
        return True

    def settle(self, now: float) -> bool:
        """Take in the new links once they stop coming: half a fabric has the wrong layers. True if any."""
        if not self._new_links or self._more_may_come(now):
            return False
        for link in filter(self._is_alive, self._new_links):
            self._links = {old: None for old in self._links if not set(old) & set(link)} | {link: None}
        self._new_links = {}
        return True

    def is_complete(self, now: float, waited: float, needed: Collection[int]) -> bool:
        """Whether the links that worked before, or else the `needed` switches, are here or not coming."""
        if self._new_links or (not self._expected and self._more_may_come(now)):
            return False
        back = all(
            map(self._is_alive, self._expected) if self._expected else map(self._ports.__contains__, needed)
        )
        return back or waited > GRACE_SECONDS

    def expect_return_of(self, switch: int) -> None:
        """Expect the links that work now, and all of the switch's own if it has lost those first."""
        own = (link for link in self._links if switch in (link[0].switch, link[1].switch))
        self._expected = frozenset(
            (*filter(self._is_alive, self._links), *(own if self.is_cut_off(switch) else ()))
        )

    def forget_failed(self) -> None:
        self._links = dict.fromkeys(filter(self._is_alive, self._links))
        self._labels = {switch: self._labels[switch] for switch in self._ports}

    def survey(self) -> Survey:
        links = tuple(link for link in self._links if not any(port in self.edge_ports for port in link))
        return Survey(
            labels=dict(self._labels),
            links=links,
            live_links=frozenset(filter(self._is_alive, links)),
            live_ports=frozenset(Port(s, number) for s, numbers in self._ports.items() for number in numbers),
            connected=frozenset(self._ports),
            misplaced=frozenset(
                link_between(a, b) for a, b in self._heard_at.items() if b in self.edge_ports
            ),
        )

    def _more_may_come(self, now: float) -> bool:
        """Quiet alone proves little, since a stall is quiet too. Each port must have a link or many tries."""
        return now - self._last_news < SETTLE_SECONDS or any(
            self._probes[port] <= MISSED_PROBES and not self._has_link(port)
            for switch in self._ports
            for port in self.ports_to_probe(switch)
        )

    def _has_link(self, port: Port) -> bool:
        return port in self._heard_at and self._is_alive((port, self._heard_at[port]))

    def _is_alive(self, link: Link) -> bool:
        one, other = link
        both_ways = self._heard_at.get(one) == other and self._heard_at.get(other) == one
        return both_ways and one not in self.edge_ports and other not in self.edge_ports
