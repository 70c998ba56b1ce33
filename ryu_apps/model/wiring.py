"""Ports, links, and what discovery knows about them at one moment."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Port(NamedTuple):
    switch: int
    number: int


Link = tuple[Port, Port]
"""The lesser port comes first."""


def link_between(one: Port, other: Port) -> Link:
    return (one, other) if one < other else (other, one)


def dpid_text(dpid: int) -> str:
    return f"{dpid:016x}"


def mac_text(address: int) -> str:
    return address.to_bytes(6, "big").hex(":")


@dataclass(frozen=True)
class Survey:
    labels: Mapping[int, str] = field(default_factory=dict)
    """Every switch that has connected, with the name that it gave. Only people read these."""
    links: tuple[Link, ...] = ()
    """Every link that has been seen, oldest first. Failed ones stay, so a failure moves no layer."""
    live_links: frozenset[Link] = frozenset()
    live_ports: frozenset[Port] = frozenset()
    connected: frozenset[int] = frozenset()
    misplaced: frozenset[Link] = frozenset()
    """Cables from a switch to a port where the site file has a server or an endpoint."""
