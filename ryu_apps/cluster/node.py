"""This process, as the switches and the API meet it. It has a `Controller` while it leads."""

import socket
from collections.abc import Mapping
from importlib.metadata import version
from typing import NamedTuple, Protocol

from ryu_apps.model.site_file import Site
from ryu_apps.openflow.connection import SharedConnection
from ryu_apps.reconcile.controller import Controller
from ryu_apps.runtime.journal import Journal
from ryu_apps.runtime.loops import Loops


class Peer(NamedTuple):
    """What a controller tells the others about itself."""

    name: str
    url: str
    version: str
    switches: int = 0
    """Those that answer it."""
    site: Mapping[str, str] = {}
    """A digest of each part of its site file that all should share."""
    fault: str | None = None
    """Why it cannot lead."""
    ahead: int = 0
    """The rank of the last commit in its copy of the state, if etcd has lost that commit."""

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
    """Why etcd cannot be reached. The others are then not known."""
    faults: list[str]


class Node(Protocol):
    journal: Journal
    loops: Loops
    """Those that run whether or not it leads."""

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
    def connected(self, switch: SharedConnection) -> None:
        """Raises SwitchError if the switch cannot be used."""

    def disconnected(self, switch: SharedConnection) -> None: ...
    def reload(self) -> None: ...
    def start(self) -> None: ...
    def hand_over(self) -> None:
        """Before the process ends."""
