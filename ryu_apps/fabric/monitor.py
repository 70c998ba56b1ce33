"""The fabric as it is observed, from switch events and probes."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace

import eventlet

from ryu_apps.fabric.discovery import GRACE_SECONDS, Discovery
from ryu_apps.fabric.neighbours import Neighbours
from ryu_apps.fabric.probing import LinkProber
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.site_file import Site
from ryu_apps.model.wiring import Port, Survey
from ryu_apps.openflow.session import SILENCE_LIMIT, Session
from ryu_apps.runtime.journal import Journal, listed
from ryu_apps.runtime.loops import Signal

CHALLENGE_SECONDS = 0.15
"""How long a switch that has lost all its links has to answer, before its connection is dropped."""
REROUTE_SECONDS = 0.3


class FabricMonitor:
    """The methods that take an event return at once. `on_change` is called when the fabric has changed."""

    def __init__(
        self,
        site: Site,
        remembered: Survey,
        neighbours: Neighbours,
        switches: Mapping[int, Session],
        prober: LinkProber,
        journal: Journal,
        on_change: Callable[[], None],
    ) -> None:
        self._switches, self._prober, self._journal, self._on_change = switches, prober, journal, on_change
        self.neighbours = neighbours
        self.discovery = Discovery(remembered, site.edge_ports)
        self.fabric = Fabric(site, replace(remembered, live_links=frozenset()))
        self.discovered = False
        """True once a switch with an endpoint is connected, and no more of the fabric is expected."""
        self.reconnecting: set[int] = set()
        """The switches that have lost their OpenFlow connection but still forward."""
        self.last_change = self._urgent_until = 0.0
        self._news = Signal()
        self._edge_since: float | None = None

    @property
    def has_just_changed(self) -> bool:
        """While this is true, routine work waits for the reroute. A flapping link cannot keep it true."""
        return time.monotonic() < self._urgent_until

    def use(self, site: Site) -> None:
        self.discovery.use_edge_ports(site.edge_ports)
        self.fabric = Fabric(site, self.discovery.survey())
        self.neighbours.use(site)

    def connected(self, dpid: int, label: str, live_ports: list[int]) -> None:
        now = time.monotonic()
        self.discovery.connect(dpid, label, live_ports, now)
        if dpid == self.fabric.site.sole_edge or (
            dpid in self.fabric.site.endpoints_on and self._edge_since is None
        ):
            self._edge_since = now
        self._news.set()

    def inherit(self, survey: Survey) -> None:
        """Begin from what the last leader knew. A switch that is not connected counts as just lost."""
        if self._edge_since is None:
            return
        absent: dict[int, list[int]] = {}
        for port in (
            port for link in survey.live_links for port in link if port.switch not in self._switches
        ):
            absent.setdefault(port.switch, []).append(port.number)
        for dpid, numbers in absent.items():
            numbers += [port.number for port in self.fabric.site.edge_ports if port.switch == dpid]
            self.discovery.connect(dpid, survey.labels.get(dpid, ""), numbers, 0.0)
        self.discovery.assume(survey.live_links)
        self.update(news=True)
        for dpid in absent:
            self.disconnected(dpid)

    def disconnected(self, dpid: int) -> None:
        edges = self.fabric.site.endpoints_on
        if dpid in edges and edges.keys().isdisjoint(self._switches):
            if self.discovered:
                self.discovery.expect_return_of(dpid)
            # Without an endpoint nothing is reachable, and a plan for that would tear everything down.
            self.discovered, self._edge_since = False, None
            self.discovery.disconnect(dpid)
            self._news.set()
            self._on_change()
        elif dpid not in self.reconnecting:
            self.reconnecting.add(dpid)
            eventlet.spawn_n(self._await_return, dpid)

    def port_changed(self, port: Port, alive: bool) -> None:
        neighbour = self.discovery.neighbour(port)
        self.discovery.set_port(port, alive)
        self._news.set()
        # A switch that loses power does not close its connection, and writes to it would hold up the reroute.
        if neighbour is not None and neighbour in self._switches and self.discovery.is_cut_off(neighbour):
            eventlet.spawn_n(self._switches[neighbour].challenge, CHALLENGE_SECONDS)
        self._probe_soon(port)

    def heard(self, sender: Port, receiver: Port) -> None:
        if self.discovery.heard(sender, receiver, time.monotonic()):
            self._news.set()
            if not self.discovery.has_link(receiver):
                self._probe_soon(receiver)

    def probe(self, switch: Session, every_port: bool) -> None:
        """Probe a switch's links, or only those in doubt.

        The next probe follows only once the switch has confirmed sending this one, so a stalled switch or
        controller is not taken for dead links. A switch that does not report the probes that reach it is
        routed round, unless it has all the endpoints: that one is waited for.
        """
        discovery = self.discovery
        for neighbour in filter(None, map(discovery.neighbour, discovery.ports_in_doubt(switch.dpid))):
            if neighbour in self._switches and neighbour == self.fabric.site.sole_edge:
                self._switches[neighbour].challenge(SILENCE_LIMIT)
        if ports := (discovery.ports_to_probe if every_port else discovery.ports_in_doubt)(switch.dpid):
            if discovery.probed(ports):
                self._news.set()
            self._prober.send(switch, ports)

    def forget_failed(self) -> None:
        """Stop expecting the links and switches that are down: they have been taken out for good."""
        self.discovery.forget_failed()
        self._news.set()

    def step(self) -> None:
        self.update(self._news.wait(0.1))
        if not self.discovered:
            eventlet.sleep(0.05)  # During discovery events come by the thousand, so take them in batches.

    def update(self, news: bool) -> None:
        now, old, was_discovered = time.monotonic(), self.fabric, self.discovered
        if (self.discovery.settle(now) or news) and (survey := self.discovery.survey()) != old.survey:
            self.fabric = old.with_survey(survey)
        if not was_discovered and self._edge_since is not None:
            self.discovered = self.discovery.is_complete(now, now - self._edge_since, old.access_switches)
            if self.discovered and not self.discovery.is_back(old.access_switches):
                self._journal.note("failure", "Part of the fabric did not return; planning without it")
        if self.discovered and (self.fabric is not old or not was_discovered):
            self.last_change = now
            if now > self._urgent_until + 2 * REROUTE_SECONDS:
                self._urgent_until = now + REROUTE_SECONDS
            self._report(old if was_discovered else None, self.fabric)
        if news or self.discovered != was_discovered or self.fabric is not old:
            self._on_change()

    def _probe_soon(self, port: Port) -> None:
        if self.discovery.may_probe(port):
            eventlet.spawn_n(self._prober.send_one, port)

    def _await_return(self, dpid: int) -> None:
        """Give a disconnected switch time to reconnect, for as long as its rules still return probes."""
        switches, deadline = self._switches, time.monotonic() + GRACE_SECONDS
        try:
            while dpid not in switches and time.monotonic() < deadline:
                neighbours = self.discovery.ports_towards(dpid)
                if askable := [port for port in neighbours if port.switch in switches]:
                    if not (echoed := self._prober.echoes(askable)):
                        break
                    self.discovery.answered(echoed)
                elif self.reconnecting.isdisjoint(port.switch for port in neighbours):
                    break
                eventlet.sleep(0.1)
        finally:
            if dpid not in switches:
                self.discovery.disconnect(dpid)
            self.update(news=True)
            self.reconnecting.discard(dpid)

    def _report(self, old: Fabric | None, new: Fabric) -> None:
        note = self._journal.note
        if old is None:
            counts = len(new.survey.connected), len(new.survey.live_links), len(new.reachable_servers)
            note("fabric", "Discovered {} switches, {} links and {} servers".format(*counts))
        else:
            for part, names in _only_in(old, new):
                if names:
                    note("failure", f"Lost {part} {listed(sorted(names))}")
            for part, names in _only_in(new, old):
                if names:
                    note("fabric", f"Found {part} {listed(sorted(names))}")
        for fault in sorted(set(new.faults()).difference(old.faults() if old else ())):
            note("failure", f"Cabling: {fault}")


def _only_in(one: Fabric, other: Fabric) -> Iterator[tuple[str, Iterable[str]]]:
    yield "switch", [one.name[switch] for switch in one.survey.connected - other.survey.connected]
    yield "link", [one.describe(link) for link in one.survey.live_links - other.survey.live_links]
    yield "server", one.reachable_servers - other.reachable_servers


def fabric_from(survey: Survey, site: Site) -> Fabric:
    """The fabric under another site file, which may have a server or an endpoint where a link was."""
    known = Discovery(survey, site.edge_ports).survey()
    live = survey.live_links.intersection(known.links)
    ports = survey.live_ports
    return Fabric(site, replace(known, live_links=live, live_ports=ports, connected=frozenset(known.labels)))
