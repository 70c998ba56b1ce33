"""What the controllers can tell about each other."""

import hashlib
import json
import socket
from collections import Counter
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import NamedTuple

from ryu_apps.model.site_file import Site

OWN_PARTS = {"api", "openflow", "state_directory", "etcd"}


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


def digests(site: Site) -> dict[str, str]:
    """A part that has its default value gets no digest, so that a later release may add parts."""
    parts = site.model_dump(mode="json", exclude=OWN_PARTS, exclude_defaults=True, warnings=False)
    return {
        part: hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]
        for part, value in parts.items()
    }


def differences(one: Mapping[str, str], other: Mapping[str, str]) -> list[str]:
    return sorted(part for part in {*one, *other} if one.get(part) != other.get(part))


def disagreements(own: Peer, others: list[Peer]) -> Iterator[str]:
    for peer in others:
        if parts := differences(own.site, peer.site):
            yield f"the site files of {own.name} and {peer.name} differ in {', '.join(parts)}"


def namesakes(peers: list[Peer]) -> Iterator[str]:
    for name, count in Counter(peer.name for peer in peers).items():
        if count > 1:
            yield f"{count} controllers are called {name}: give each its own etcd.name"


def losses(peers: list[Peer]) -> Iterator[str]:
    for peer in peers:
        if peer.ahead:
            yield f"etcd has lost changes that {peer.name} still holds"


def is_next(own: Peer, others: list[Peer]) -> bool:
    """Whether to stand for election. Holding changes that etcd has lost counts for more than switches do."""
    fit = [peer for peer in others if not peer.fault and peer.ahead >= own.ahead]
    return not (own.fault or any(peer.ahead > own.ahead for peer in fit) or better_placed(own, fit))


def better_placed(own: Peer, others: list[Peer]) -> Peer | None:
    """Returns a controller that should lead instead, because it reaches at least twice as many switches."""
    best = max((peer for peer in others if not peer.fault), key=lambda peer: peer.switches, default=None)
    return best if best and best.switches and best.switches >= 2 * own.switches else None
