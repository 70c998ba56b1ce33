"""What the two MAC addresses of a packet mean inside the fabric.

source       06:53 | path (16 bits)   | direction (8) | way (6) step (2)   the tag
destination  02    | switch (16 bits) | port (16)     | VNF (8)            the next instance, or the border

The way picks among equal links. A path of more than four steps takes bits from it to number them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from ryu_apps.config.site_file import Site
from ryu_apps.config.wiring import Port

Key = TypeVar("Key")

WAY_OFFSET, DIRECTION_OFFSET, PATH_OFFSET = 2, 8, 16
SWITCH_MASK, PORT_MASK = 0xFF_FFFF_0000_00, 0xFF_FFFF_FFFF_00


def tag(path: int, direction: int, step: int) -> int:
    return 0x0653 << 32 | path << PATH_OFFSET | direction << DIRECTION_OFFSET | step


def tags(direction: int) -> tuple[int, int]:
    """Every tag of one direction, as a value and a mask."""
    return tag(0, direction, 0), 0xFFFF_0000_FF00


PROBE_TAGS = (tag(0, 0, 0), 0xFFFF_FF00_0000)
"""A probe has its VNF's number in place of a path id."""


def mac_text(address: int) -> str:
    return address.to_bytes(6, "big").hex(":")


@dataclass(frozen=True)
class Addressing:
    """A short number for each switch with a server or gateway and for each VNF type, kept for good."""

    switches: Mapping[int, int] = field(default_factory=dict)
    vnfs: Mapping[str, int] = field(default_factory=dict)

    def covering(self, site: Site) -> Addressing:
        switches = (port.switch for port in site.edge_ports)
        # A byte has room for every VNF type of one site file, but not for all that were ever in one.
        kept = (
            self.vnfs
            if len({*self.vnfs, *site.vnfs}) <= 255
            else {v: n for v, n in self.vnfs.items() if v in site.vnfs}
        )
        return Addressing(_numbered(self.switches, switches), _numbered(kept, site.vnfs))

    @cached_property
    def vnf_names(self) -> dict[int, str]:
        return {number: name for name, number in self.vnfs.items()}

    def of_switch(self, switch: int) -> int:
        return 0x02 << 40 | self.switches[switch] << 24

    def of_port(self, port: Port) -> int:
        return self.of_switch(port.switch) | port.number << 8

    def of_instance(self, port: Port, vnf: str) -> int:
        return self.of_port(port) | self.vnfs[vnf]


def _numbered(numbers: Mapping[Key, int], keys: Iterable[Key]) -> dict[Key, int]:
    taken = set(numbers.values())
    free = (number for number in itertools.count(1) if number not in taken)
    return {**numbers, **{key: next(free) for key in dict.fromkeys(keys) if key not in numbers}}
