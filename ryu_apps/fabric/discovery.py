"""Which switches, ports and links are alive, from the events that the switches report."""

from collections import Counter, defaultdict
from collections.abc import Collection, Container, Iterable

from ryu_apps.model.wiring import Link, Port, Survey, link_between

MISSED_PROBES = 4
SETTLE_SECONDS = 0.4
GRACE_SECONDS = 12.0
"""How long a restarted controller waits for its fabric. Open vSwitch retries at least every 8 s."""
PROGRESS_SECONDS, LONGEST_GRACE = 3.0, 120.0
"""It waits up to the longest grace while new links keep appearing, as they do in a large fabric."""


class Discovery:
    """A link is alive while probes cross it in both directions."""

    def __init__(self, remembered: Survey, edge_ports: Collection[Port]) -> None:
        self._edge_ports = edge_ports
        self._expected = remembered.live_links
        self._labels = dict(remembered.labels)
        self._ports: dict[int, set[Port]] = {}
        self._heard_at: dict[Port, Port] = {}  # By sending port, where its probes arrive.
        self._linked: Container[Port] | None = None  # A copy of its keys, which snapshots share.
        self._senders: dict[int, set[Port]] = defaultdict(set)  # By switch, the ports that it hears.
        self._alive: set[Link] = set()
        self._misplaced: set[Link] = set()
        self._unanswered: dict[int, Counter[Port]] = defaultdict(Counter)
        self._probes: Counter[Port] = Counter()
        self._new_links: dict[Link, None] = {}
        self._last_news = self._last_link = 0.0
        self._know(remembered.links)

    def use_edge_ports(self, edge_ports: Collection[Port]) -> None:
        self._edge_ports = edge_ports
        for sender, receiver in list(self._heard_at.items()):
            self._unhear(sender)
            self._hear(sender, receiver)
        self._know(self._links)

    def connect(self, switch: int, label: str, live_ports: Iterable[int], now: float) -> None:
        ports = {Port(switch, number) for number in live_ports}
        for port in self._ports.get(switch, set()) - ports:
            self.set_port(port, alive=False)
        self._labels[switch], self._ports[switch] = label, ports
        self._unanswered.pop(switch, None)
        self._last_news = now

    def assume(self, links: Iterable[Link]) -> None:
        """Take the last leader's links as working, unless a port is down, and wait for no others."""
        for one, other in links:
            if self._is_live(one) and self._is_live(other) and self._heard_at.keys().isdisjoint((one, other)):
                self._hear(one, other)
                self._hear(other, one)
        self._expected, self._last_news = frozenset(self._alive), 0.0

    def disconnect(self, switch: int) -> None:
        for port in list(self._ports.get(switch, ())):
            self.set_port(port, alive=False)
        self._ports.pop(switch, None)

    def set_port(self, port: Port, alive: bool) -> None:
        if port.switch not in self._ports:
            return
        if alive:
            self._ports[port.switch].add(port)
            return
        self._ports[port.switch].discard(port)
        self._unanswered[port.switch].pop(port, None)
        for sender in (port, *(s for s in self._senders[port.switch] if self._heard_at[s] == port)):
            self._unhear(sender)

    def neighbour(self, port: Port) -> int | None:
        """The switch that this port's probes reach."""
        return self._heard_at[port].switch if port in self._heard_at else None

    def linked_ports(self) -> Container[Port]:
        self._linked = self._linked or frozenset(self._heard_at)
        return self._linked

    def ports_towards(self, switch: int) -> list[Port]:
        return list(self._senders[switch])

    def answered(self, ports: Iterable[Port]) -> None:
        for port in ports:
            self._unanswered[port.switch].pop(port, None)

    def is_cut_off(self, switch: int) -> bool:
        return self._heard_at.keys().isdisjoint(self._ports.get(switch, ()))

    def may_probe(self, port: Port) -> bool:
        """No probe leaves the fabric, so no server or endpoint ever has one to replay."""
        return self._is_live(port) and port not in self._edge_ports

    def ports_to_probe(self, switch: int) -> list[Port]:
        return [port for port in self._ports.get(switch, ()) if port not in self._edge_ports]

    def ports_in_doubt(self, switch: int) -> list[Port]:
        """The ports whose last probe did not arrive, until enough have been lost to be sure."""
        missed = {port for port, count in self._unanswered[switch].items() if count <= MISSED_PROBES}
        return list(missed.union(self._unproven(switch)) if self._new_links else missed)

    def probed(self, ports: Iterable[Port]) -> bool:
        """Count a probe that each port is about to send. True if a link has now gone silent."""
        silent = False
        for port in ports:
            self._probes[port] += 1
            self._unanswered[port.switch][port] += 1
            if self._unanswered[port.switch][port] > MISSED_PROBES and port in self._heard_at:
                self._unhear(port)
                silent = True
        return silent

    def heard(self, sender: Port, receiver: Port, now: float) -> bool:
        """Record that an authentic probe arrived. True if it shows a cable that was not known."""
        if not (self._is_live(sender) and self._is_live(receiver)):
            return False
        # A copy that comes in from a server or endpoint says nothing against a link that works.
        if receiver in self._edge_ports and self.has_link(sender):
            return False
        self._unanswered[sender.switch].pop(sender, None)
        if self._heard_at.get(sender) == receiver:
            return False
        self._unhear(sender)
        self._hear(sender, receiver)
        if (link := link_between(sender, receiver)) in self._alive:
            self._last_link = now
            if link not in self._links:
                self._new_links[link], self._last_news = None, now
        return True

    def has_link(self, port: Port) -> bool:
        return port in self._heard_at and link_between(port, self._heard_at[port]) in self._alive

    def settle(self, now: float) -> bool:
        """Accept new links once no more come, since half a fabric has the wrong layers. True if any."""
        if not self._new_links or self._more_may_come(now):
            return False
        new = [link for link in self._new_links if link in self._alive]
        recabled = {port for link in new for port in link}
        self._know([*filter(recabled.isdisjoint, self._links), *new])
        self._new_links = {}
        return True

    def is_complete(self, now: float, waited: float, needed: Collection[int]) -> bool:
        """Whether the links that worked before, or else the `needed` switches, are here or not coming."""
        if self._new_links or (not self._expected and self._more_may_come(now)):
            return False
        if self.is_back(needed):
            return True
        return waited > (GRACE_SECONDS if now - self._last_link > PROGRESS_SECONDS else LONGEST_GRACE)

    def is_back(self, needed: Collection[int]) -> bool:
        return self._expected <= self._alive if self._expected else all(s in self._ports for s in needed)

    def expect_return_of(self, switch: int) -> None:
        """Expect the links that work now, and all of the switch's own if it has lost those first."""
        own = (link for link in self._links if switch in (link[0].switch, link[1].switch))
        self._expected = frozenset((*(self._alive & self._usable), *(own if self.is_cut_off(switch) else ())))

    def forget_failed(self) -> None:
        self._know(filter(self._alive.__contains__, self._links))
        self._labels = {switch: self._labels[switch] for switch in self._ports}

    def survey(self) -> Survey:
        return Survey(
            labels=dict(self._labels),
            links=self._in_order,
            live_links=self._usable & self._alive,
            live_ports=frozenset().union(*self._ports.values()),
            connected=frozenset(self._ports),
            misplaced=frozenset(self._misplaced),
        )

    def _know(self, links: Iterable[Link]) -> None:
        self._links = {link: link for link in links}
        # Large sets compare far faster if they hold the very same objects.
        self._alive = {self._links.get(link, link) for link in self._alive}
        self._in_order = tuple(k for k in self._links if not any(port in self._edge_ports for port in k))
        self._usable = frozenset(self._in_order)

    def _hear(self, sender: Port, receiver: Port) -> None:
        self._linked = None
        self._heard_at[sender] = receiver
        self._senders[receiver.switch].add(sender)
        if receiver in self._edge_ports:
            self._misplaced.add(link_between(sender, receiver))
        elif sender not in self._edge_ports and self._heard_at.get(receiver) == sender:
            link = link_between(sender, receiver)
            self._alive.add(self._links.get(link, link))

    def _unhear(self, sender: Port) -> None:
        if receiver := self._heard_at.pop(sender, None):
            self._linked = None
            self._senders[receiver.switch].discard(sender)
            self._alive.discard(link_between(sender, receiver))
            if receiver in self._edge_ports or sender not in self._edge_ports:
                self._misplaced.discard(link_between(sender, receiver))

    def _is_live(self, port: Port) -> bool:
        return port in self._ports.get(port.switch, ())

    def _more_may_come(self, now: float) -> bool:
        """A stalled controller hears nothing either, so each port must have a link or many lost probes."""
        return now - self._last_news < SETTLE_SECONDS or any(map(self._unproven, self._ports))

    def _unproven(self, switch: int) -> list[Port]:
        ports = self.ports_to_probe(switch)
        return [port for port in ports if self._probes[port] <= MISSED_PROBES and not self.has_link(port)]
