"""What the two MAC addresses of a packet mean inside the fabric.

source       06:53 | path (16 bits)   | direction (8) | way (6) step (2)   the tag
destination  02    | switch (16 bits) | port (16)     | VNF (8)            the next instance, or the exit

The way picks among equal links. A path of more than four steps takes bits from it to number them.

A frame that takes no path keeps its sender's source address, and its destination says the rest:

destination  02    | switch (16 bits) | 1, endpoint (15) | way (6) no pin (1) from outside (1)
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from ryu_apps.flows.fields import ETH_DST, ETH_SRC, PEER_SWITCH
from ryu_apps.model.attachments import GATEWAYS
from ryu_apps.model.site_file import Site
from ryu_apps.model.wiring import Port

Key = TypeVar("Key")

TAG_WAY, TAG_DIRECTION, TAG_PATH = ETH_SRC.part(2, 6), ETH_SRC.part(8), ETH_SRC.part(16, 16)
TO_SWITCH = ETH_DST.part(24, 16)
PASSED, PASSED_TO, PASSED_WAY = ETH_DST.part(23), ETH_DST.part(8, 15), ETH_DST.part(2, 6)
PASSED_NO_PIN, PASSED_FROM_OUTSIDE = ETH_DST.part(1), ETH_DST.part(0)
FABRIC_PREFIX = 0x02 << 40
SWITCH_MASK, PORT_MASK = 0xFF_FFFF_0000_00, 0xFF_FFFF_FFFF_00


def tag(path: int, direction: int) -> int:
    return 0x0653 << 32 | path << TAG_PATH.offset | direction << TAG_DIRECTION.offset


def tags(direction: int) -> tuple[int, int]:
    """Every tag of one direction, as a value and a mask."""
    return tag(0, direction), 0xFFFF_0000_FF00


PROBE_TAGS = (tag(0, 0), 0xFFFF_FF00_0000)
"""A probe has its VNF's number in place of a path id."""

ANY_TAG = (tag(0, 0), 0xFFFF << 32)
BROADCAST = 0xFFFF_FFFF_FFFF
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
    store_id: int = 0
    """It is written into every switch, so that controllers with another store leave the switch alone."""

    def covering(self, site: Site) -> Addressing:
        switches = (port.switch for port in site.edge_ports)
        tracked = [name for name in site.endpoint if name not in GATEWAYS]
        tracked += [appliance.name for appliance in site.appliances if appliance.mode == "router"]
        return Addressing(
            _numbered(self.switches, switches),
            _numbered(_with_room(self.vnfs, site.vnf, 255), site.vnf),
            _numbered(_with_room(self.zones, tracked, ZONES_KEPT), tracked, FIRST_ZONE),
            self.store_id,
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
        return FABRIC_PREFIX | self.switches[switch] << TO_SWITCH.offset

    def place(self, switch: int, endpoint: str | None = None) -> int:
        """A value of the register PLACE."""
        return self.switches[switch] << PEER_SWITCH.offset | (self.zone(endpoint) if endpoint else 0)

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
