"""Random sites on a given cabling, and edits to them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

GATEWAYS = ("inside", "outside")
HOSTS, ROUTERS = ("h1", "h2", "h3", "h4"), ("r1", "r2")
NETWORKS = (
    ("10.5.0.0/16", "fd00:5::/48"),
    ("10.5.1.0/24", "fd00:5:0:1::/64"),
    ("10.5.1.128/25", "fd00:5:0:1:8000::/65"),
    ("10.6.0.0/16", "fd00:6::/48"),
    ("10.4.0.0/24", "fd00:4::/64"),
)
"""What a router may have. The first three are nested, and the last is around the hosts."""
DEFAULT_ROUTE = ("0.0.0.0/0", "::/0")
VNF_PREFIXES = ("10.3.0.0/16", "fd00:3::/64", "10.2.0.100/32", "fd00:2::100/128")


class Place(NamedTuple):
    """A machine's cable."""

    machine: str
    switch: str
    port: int
    mac: int


@dataclass(frozen=True)
class Edge:
    """The part of a site file that decides a packet's fate."""

    places: dict[str, Place]
    """Also of the endpoints that a later edit may add."""
    prefixes: dict[str, tuple[str, ...]]
    """Of each endpoint that there is."""
    vnf_prefixes: tuple[str, ...]
    unmatched: str

    @property
    def macs(self):
        return {name: self.places[name].mac for name in self.prefixes}

    @property
    def site_keys(self):
        endpoints = []
        for name, prefixes in self.prefixes.items():
            _, switch, port, mac = self.places[name]
            place = {"switch": switch, "port": port, "mac": f"{mac:012x}"}
            endpoints.append({"name": name, "prefixes": list(prefixes), **place})
        return {
            "gateways": None,
            "endpoints": endpoints,
            "vnf_prefixes": list(self.vnf_prefixes),
            "unmatched": self.unmatched,
        }

    def __str__(self):
        endpoints = (f"{name} at {self.places[name].machine} {own}" for name, own in self.prefixes.items())
        return f"unmatched: {self.unmatched}; VNFs {self.vnf_prefixes}; {'; '.join(endpoints)}"


def draw_edge(chance, places):
    """The first two places are on the border."""
    border, others = places[:2], chance.sample(places[2:], len(places) - 2)
    if chance.random() < 0.4:
        moved = chance.randrange(2)
        border[moved], others[0] = others[0], border[moved]
    gateways = chance.choice([GATEWAYS, GATEWAYS, GATEWAYS, GATEWAYS[:1], GATEWAYS[1:], ()])
    names = (*gateways, *HOSTS[: chance.randint(2, 4)], *ROUTERS[: chance.randint(0, 2)])
    prefixes = {}
    for name in names:
        prefixes[name] = _draw_prefixes(chance, name, prefixes)
    return Edge(
        dict(zip((*GATEWAYS, *HOSTS, *ROUTERS), border + others, strict=False)),
        prefixes,
        VNF_PREFIXES if chance.random() < 0.7 else (),
        chance.choice(["drop", "pass"]),
    )


def _draw_prefixes(chance, name, others):
    taken = {prefix for prefixes in others.values() for prefix in prefixes}
    if name in HOSTS:
        pairs = [(f"10.4.0.{name[1]}/32", f"fd00:4::{name[1]}/128")]
    elif name in GATEWAYS and chance.random() < 0.9:
        pairs = []
    else:
        free = [pair for pair in (*NETWORKS, DEFAULT_ROUTE) if taken.isdisjoint(pair)]
        pairs = chance.sample(free, min(len(free), chance.randint(1, 2)))
    versions = chance.choice([1, 2, 2, 2])
    return tuple(prefix for pair in pairs for prefix in pair[:versions] if prefix not in taken)


def draw_edited_edge(chance, edge):
    """The result may be no valid site."""
    kind, prefixes = (
        chance.choice(["unmatched", "prefix", "prefix", "endpoint", "endpoint", "vnfs"]),
        edge.prefixes,
    )
    if kind == "unmatched":
        return replace(edge, unmatched="pass" if edge.unmatched == "drop" else "drop")
    if kind == "vnfs":
        return replace(edge, vnf_prefixes=() if edge.vnf_prefixes else VNF_PREFIXES)
    if kind == "endpoint":
        name = chance.choice(list(edge.places))
        if name in prefixes:
            return replace(edge, prefixes={other: own for other, own in prefixes.items() if other != name})
        return replace(edge, prefixes={**prefixes, name: _draw_prefixes(chance, name, prefixes)})

    # A prefix moves to another endpoint, or one is added.
    listed = [prefix for own in prefixes.values() for prefix in own]
    moved = chance.choice([*listed, *chance.choice(NETWORKS)])
    prefixes = {name: tuple(prefix for prefix in own if prefix != moved) for name, own in prefixes.items()}
    prefixes[chance.choice([name for name in prefixes if edge.prefixes[name]] or list(prefixes))] += (moved,)
    return replace(edge, prefixes=prefixes)
