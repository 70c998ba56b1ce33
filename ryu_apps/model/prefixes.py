"""IP prefixes, and which endpoint each address belongs to."""

import bisect
import contextlib
import ipaddress
import socket
from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache
from typing import Annotated

from pydantic import BeforeValidator, Field

from stringer_engine.errors import abridged

Network = ipaddress.IPv4Network | ipaddress.IPv6Network
Range = tuple[int, int]
"""Both ends are included."""
ADDRESS_BITS = {4: 32, 6: 128}
MULTICAST: dict[int, Network] = {4: ipaddress.ip_network("224.0.0.0/4"), 6: ipaddress.ip_network("ff00::/8")}
EVERYWHERE: dict[int, Network] = {4: ipaddress.ip_network("0.0.0.0/0"), 6: ipaddress.ip_network("::/0")}
VNFS, GROUPS = "the VNFs", "a multicast group"
"""Owners that are no endpoint. No endpoint's name has a space."""


def _prefix(value: object) -> str:
    text = str(abridged(value)).strip()[:64]
    with contextlib.suppress(ValueError, OSError):  # The usual notation is read five times as fast.
        return str(network_of(text or "/", 0))
    try:
        interface = ipaddress.ip_interface(text if "%" not in text else "")
    except ValueError:
        raise ValueError(f"{text!r} is not an IP address or prefix such as 10.1.0.0/16") from None
    if interface.ip != interface.network.network_address:
        raise ValueError(f"{text!r} has host bits set: write {interface.network} or {interface.ip}")
    return str(interface.network)


Prefix = Annotated[str, Field(examples=["10.1.0.0/16"]), BeforeValidator(_prefix)]


def holds(outer: Network, inner: Network) -> bool:
    return outer.prefixlen <= inner.prefixlen and inner.network_address in outer


@lru_cache(maxsize=1024)
def network_of(prefix: str | None, version: int) -> Network:
    """A prefix that is left out holds every address."""
    if not prefix:
        return EVERYWHERE[version]
    # A request may have tens of thousands, and ipaddress is slow to read text.
    address, slash, length = prefix.partition("/")
    if ":" in address:
        return ipaddress.IPv6Network((socket.inet_pton(socket.AF_INET6, address), length if slash else 128))
    return ipaddress.IPv4Network((socket.inet_pton(socket.AF_INET, address), length if slash else 32))


def span(network: Network) -> Range:
    low = int(network.network_address)
    return low, low | (1 << network.max_prefixlen - network.prefixlen) - 1


def link_local(mac: int) -> Network:
    """The address that RFC 4291 derives from a MAC address."""
    identifier = (mac >> 24 ^ 0x02_0000) << 40 | 0xFFFE << 24 | mac & 0xFF_FFFF
    return ipaddress.IPv6Network(0xFE80 << 112 | identifier)


class Owners:
    """An address belongs to whoever has the longest prefix that holds it."""

    def __init__(self, claims: Iterable[tuple[Network, str]]) -> None:
        self.of = dict(claims) | dict.fromkeys(MULTICAST.values(), GROUPS)
        self._lengths = sorted({network.prefixlen for network in self.of}, reverse=True)

    def holder(self, network: Network) -> str | None:
        """The owner of the longest prefix that holds all of this one."""
        wider = (network.supernet(new_prefix=n) for n in self._lengths if n <= network.prefixlen)
        return next(filter(None, map(self.of.get, wider)), None)

    def within(self, network: Network) -> Mapping[str | None, Range]:
        """Each owner of part of this prefix, with its first and last address there. None is for no owner."""
        (low, high), (starts, owners) = span(network), self._ranges[network.version]
        found: dict[str | None, Range] = {}
        for index in range(bisect.bisect_right(starts, low) - 1, bisect.bisect_right(starts, high)):
            first, last = max(starts[index], low), min(starts[index + 1] - 1, high)
            found[owners[index]] = found.get(owners[index], (first, last))[0], last
        return found

    @cached_property
    def _ranges(self) -> dict[int, tuple[list[int], list[str | None]]]:
        """By IP version, the addresses at which the owner may change, and the owner from each on."""
        ranges = {}
        for version, everything in EVERYWHERE.items():
            spans = [span(network) for network in (everything, *self.of) if network.version == version]
            starts = sorted({edge for low, high in spans for edge in (low, high + 1)})
            ranges[version] = starts, [self.holder(type(everything)(start)) for start in starts[:-1]]
        return ranges
