"""IP prefixes, and which endpoint each address belongs to."""

import ipaddress
from collections.abc import Iterable
from typing import Annotated

from pydantic import BeforeValidator, Field

Network = ipaddress.IPv4Network | ipaddress.IPv6Network
MULTICAST: dict[int, Network] = {4: ipaddress.ip_network("224.0.0.0/4"), 6: ipaddress.ip_network("ff00::/8")}
EVERYWHERE: dict[int, Network] = {4: ipaddress.ip_network("0.0.0.0/0"), 6: ipaddress.ip_network("::/0")}
VNFS, GROUPS = "the VNFs", "a multicast group"
"""Owners that are no endpoint. No endpoint's name has a space."""


def _prefix(value: object) -> str:
    text = str(value).strip()[:64]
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


class Owners:
    """An address belongs to whoever has the longest prefix that holds it."""

    def __init__(self, claims: Iterable[tuple[Network, str]]) -> None:
        self.of = dict(claims)
        if self.of:
            self.of |= dict.fromkeys(MULTICAST.values(), GROUPS)
        self._lengths = sorted({network.prefixlen for network in self.of}, reverse=True)

    def holder(self, network: Network) -> str | None:
        """The owner of the longest prefix that holds all of this one."""
        wider = (network.supernet(new_prefix=n) for n in self._lengths if n <= network.prefixlen)
        return next(filter(None, map(self.of.get, wider)), None)
