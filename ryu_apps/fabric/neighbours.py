"""Each endpoint's MAC address, from what arrives on its port.

Several machines may share a port, and one router may use several addresses. So a new address takes the place
of the old one only if something shows that the old one has gone.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from ryu_apps.model.attachments import SiteEndpoint
from ryu_apps.model.site_file import Site
from ryu_apps.model.wiring import Port, mac_text
from ryu_apps.runtime.journal import Journal

MOST_ADDRESSES = 8
HOLD_SECONDS = 1.0
"""The least time between two changes of an endpoint's address, since each writes to every edge switch."""
ANSWER_SECONDS = 2.0


class Binding(NamedTuple):
    mac: int
    addresses: tuple[str, ...] = ()
    """The IP addresses that it has claimed, by ARP or neighbour discovery."""
    given: int | None = None
    """The site file's `mac` at the time. Editing that overrules what has been learned."""
    defended: bool = False
    """It was displaced and spoke again, so the port has several machines."""


class Neighbours:
    def __init__(
        self,
        site: Site,
        remembered: Mapping[str, Binding],
        journal: Journal,
        clock: Callable[[], float],
        on_change: Callable[[], None],
    ) -> None:
        self._journal, self._clock, self._on_change = journal, clock, on_change
        self.bindings = remembered
        """By endpoint, the oldest first. A change replaces the whole mapping."""
        self.macs: Mapping[str, int] = {}
        self.strangers: dict[Port, Binding] = {}
        """What was last heard on the ports that the site file does not name."""
        self._successors: dict[str, tuple[Binding, float]] = {}
        self._changed_at: dict[str, float] = {}
        self.use(site)

    def use(self, site: Site) -> None:
        if not site.endpoint:
            return
        ends = site.endpoint
        kept = {name: b for name, b in self.bindings.items() if name in ends and b.given == ends[name].mac}
        given = {name: Binding(e.mac, given=e.mac) for name, e in ends.items() if e.mac is not None}
        self._successors, self._changed_at = {}, {}
        self._publish(given | kept)

    def heard(self, endpoint: SiteEndpoint, mac: int, address: str | None) -> None:
        """Take in a frame from the endpoint. `address` is the IP address that it claims, if any."""
        name, old = endpoint.name, self.bindings.get(endpoint.name)
        if old and old.mac == mac:
            self._successors.pop(name, None)
            if (new := _with(old, address)) != old:
                self._publish({**self.bindings, name: new})
            return
        new = _with(Binding(mac, given=endpoint.mac, defended=bool(old) and mac == endpoint.mac), address)
        if not old or endpoint.is_host or mac == endpoint.mac or address in old.addresses:
            due = self._changed_at.get(name, -HOLD_SECONDS) + HOLD_SECONDS
        elif address and (old.addresses or not old.defended):
            due = self._clock() + ANSWER_SECONDS * bool(old.addresses)
        else:
            return
        self._successors[name] = new, min(due, self._successors.get(name, (new, due))[1])
        self.settle(name)

    def heard_stranger(self, port: Port, mac: int, address: str | None) -> None:
        known = self.strangers.get(port)
        self.strangers[port] = _with(Binding(mac, known.addresses if known else ()), address)

    def settle(self, name: str) -> None:
        """Follow the endpoint's new address, if the old one has had its time to answer."""
        if name in self._successors and self._successors[name][1] <= self._clock():
            new, old = self._successors.pop(name)[0], self.bindings.get(name)
            self._changed_at[name] = self._clock()
            self._publish({**{n: b for n, b in self.bindings.items() if n != name}, name: new})
            if old:
                self._journal.note(
                    "fabric", f"{name} has moved from {mac_text(old.mac)} to {mac_text(new.mac)}"
                )

    def questions(self, endpoint: SiteEndpoint, routine: bool) -> Iterator[str]:
        """The addresses to ask for: of a machine that may have gone, or with `routine` of one never heard."""
        if endpoint.name in self._successors and endpoint.name in self.bindings:
            yield from self.bindings[endpoint.name].addresses
        elif routine and endpoint.name not in self.bindings:
            single = [str(n.network_address) for n in endpoint.networks if n.num_addresses == 1]
            yield from single[:MOST_ADDRESSES]

    def _publish(self, bindings: Mapping[str, Binding]) -> None:
        self.bindings = bindings
        if (macs := {name: binding.mac for name, binding in bindings.items()}) != self.macs:
            self.macs = macs
        self._on_change()


def _with(binding: Binding, address: str | None) -> Binding:
    if address is None or address in binding.addresses or len(binding.addresses) >= MOST_ADDRESSES:
        return binding
    return binding._replace(addresses=(*binding.addresses, address))
