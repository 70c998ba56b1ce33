"""This process, as the switches and the API meet it. It has a `Controller` while it leads."""

import socket
from collections.abc import Mapping
from importlib.metadata import version
from typing import NamedTuple, Protocol

from ryu_apps.model.site_file import Site
from ryu_apps.openflow.session import Session
from ryu_apps.reconcile.controller import Controller
from ryu_apps.runtime.journal import Journal
from ryu_apps.runtime.loops import Loops


class Peer(NamedTuple):
    """What a controller tells the others about itself."""

    name: str
    url: str
    version: str
    switches: int = 0
    """It counts only those that answer this controller."""
    site: Mapping[str, str] = {}
    """Each part of the site file that all controllers should share has a digest here."""
    fault: str | None = None
    """If the controller cannot lead, this says why."""
    ahead: int = 0
    """If etcd has lost the last commit in this controller's copy of the state, this is its rank."""

    @classmethod
    def at(cls, site: Site) -> "Peer":
        (address, port), machine = site.api.listen, socket.gethostname()
        host = machine if address in ("0.0.0.0", "::") else f"[{address}]" if ":" in address else address
        url = site.api.url or f"{'https' if site.api.tls else 'http'}://{host}:{port}"
        return cls((site.etcd and site.etcd.name) or f"{machine}:{port}", url, version("stringer"))


class Roster(NamedTuple):
    own: Peer
    others: list[Peer]
    leader: Peer | None
    generation: int
    outage: str | None
    """If etcd cannot be reached, this says why, and the other controllers are not known."""
    faults: list[str]


class Node(Protocol):
    journal: Journal
    loops: Loops
    """These run whether or not it leads."""

    @property
    def controller(self) -> Controller | None: ...
    @property
    def site(self) -> Site: ...
    @property
    def obstacles(self) -> list[str]:
        """Why no change can be made or stored here now."""

    def leading(self, to_write: bool) -> Controller:
        """Raises NotReady unless it is sure of the lead, and with `to_write` of the store too."""

    def roster(self) -> Roster: ...
    def connected(self, switch: Session) -> None:
        """Waits while the switch belongs to another store. Raises SwitchError if it cannot be used."""

    def disconnected(self, switch: Session) -> None: ...
    def reload(self) -> None: ...
    def start(self) -> None: ...
    def hand_over(self) -> None:
        """Give up the lead, because the process is about to end."""
