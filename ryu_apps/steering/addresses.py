"""What the two MAC addresses of a packet mean inside the fabric.

source       06:53 | path (16 bits)   | direction (8) | way (6) step (2)   the tag
destination  02    | switch (16 bits) | port (16)     | VNF (8)            the next instance, or the exit

The way picks among equal links. A path of more than four steps takes bits from it to number them.

An IP packet that takes no path is addressed to an endpoint's port, and has another kind of source:

source       06:52 | sender (16 bits) | reply (8)     | way (6) 0 (2)
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from ryu_apps.config.attachments import GATEWAYS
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


PASSED = 0x0652 << 32
ANY_PASSED, ANY_TAG = (PASSED, 0xFFFF << 32), (PASSED, 0xFFFE << 32)
PASSED_REPLY = 1 << DIRECTION_OFFSET
"""It answers a one-way chain, whose ingress must see it."""
FABRIC_MAC = 0x02_5300_0000_01
"""The fabric's own, in ARP and neighbour discovery."""

GATEWAY_ZONES = dict(zip(GATEWAYS, (0x5310, 0x5311), strict=True))
FIRST_ZONE, ZONES_KEPT = 0x5316, 4096


@dataclass(frozen=True)
class Addressing:
    """A short number for each switch with a server or endpoint and for each VNF type, kept for good."""

    switches: Mapping[int, int] = field(default_factory=dict)
    vnfs: Mapping[str, int] = field(default_factory=dict)
    zones: Mapping[str, int] = field(default_factory=dict)
    """Of conntrack, for endpoints and routing appliances. Switches may share a datapath, so all differ."""

    def covering(self, site: Site) -> Addressing:
        switches = (port.switch for port in site.edge_ports)
        tracked = [name for name in site.endpoint if name not in GATEWAYS]
        tracked += [appliance.name for appliance in site.appliances if appliance.mode == "router"]
        return Addressing(
            _numbered(self.switches, switches),
            _numbered(_with_room(self.vnfs, site.vnf, 255), site.vnf),
            _numbered(_with_room(self.zones, tracked, ZONES_KEPT), tracked, FIRST_ZONE),
        )

    def zone(self, name: str) -> int:
        """It also stands for the endpoint in registers and addresses."""
        return self.zones.get(name) or GATEWAY_ZONES[name]

    @cached_property
    def vnf_names(self) -> dict[int, str]:
        return {number: name for name, number in self.vnfs.items()}

    @cached_property
    def numbered_switches(self) -> dict[int, int]:
        return {number: switch for switch, number in self.switches.items()}

    def of_switch(self, switch: int) -> int:
        return 0x02 << 40 | self.switches[switch] << 24

    def of_port(self, port: Port) -> int:
        return self.of_switch(port.switch) | port.number << 8

    def of_instance(self, port: Port, vnf: str) -> int:
        return self.of_port(port) | self.vnfs[vnf]


def _with_room(numbers: Mapping[str, int], names: Collection[str], most: int) -> Mapping[str, int]:
    """There is room for the names of one site file, but not for all that were ever in one."""
    return numbers if len({*numbers, *names}) <= most else {n: numbers[n] for n in names if n in numbers}


def _numbered(numbers: Mapping[Key, int], keys: Iterable[Key], first: int = 1) -> dict[Key, int]:
    taken = set(numbers.values())
    free = (number for number in itertools.count(first) if number not in taken)
    return {**numbers, **{key: next(free) for key in dict.fromkeys(keys) if key not in numbers}}
