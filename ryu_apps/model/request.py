"""A request for a chain, as the API and `stringerctl apply` take it."""

from __future__ import annotations

import re
from functools import cached_property
from typing import Annotated, Literal

from pydantic import BeforeValidator, ConfigDict, Field, TypeAdapter, WrapValidator, model_validator

from ryu_apps.model.classifier import ANY_PROTOCOL, PORT_PROTOCOLS, Classifier
from ryu_apps.model.prefixes import Prefix, Range, network_of, span
from stringer_engine.errors import abridged, unknown
from stringer_engine.inputs.limits import MAX_CLASSIFIERS
from stringer_engine.inputs.schema import WHOLE, StrictModel
from stringer_engine.inputs.specs import RequestSpec, lower_case

PROTOCOLS = {**PORT_PROTOCOLS, "icmp": 1, "icmpv6": 58}
OTHER_NAMES: dict[str, str | int] = {
    "ipv6-icmp": "icmpv6",
    "icmp6": "icmpv6",
    "igmp": 2,
    "ipip": 4,
    "ipencap": 4,
    "egp": 8,
    "dccp": 33,
    "ipv6-encap": 41,
    "rsvp": 46,
    "gre": 47,
    "esp": 50,
    "ah": 51,
    "ipv6-nonxt": 59,
    "eigrp": 88,
    "ospf": 89,
    "etherip": 97,
    "pim": 103,
    "ipcomp": 108,
    "vrrp": 112,
    "pgm": 113,
    "l2tp": 115,
    "isis": 124,
    "udplite": 136,
    "mpls-in-ip": 137,
}
"""OpenStack's and those of /etc/protocols. `ip` and `ipv6` are left out, since a firewall means all traffic
by them, and so are IPv6's extension headers, which a switch looks past."""
_TCP = (PORT_PROTOCOLS["tcp"],) * 2
_SEVERAL_NUMBERS = re.compile(r"\d[^\d.eE]+\d")


def _ethertype(value: object) -> object:
    return {"ipv4": "IPv4", "ipv6": "IPv6"}.get(value.lower(), value) if isinstance(value, str) else value


def _protocol(value: object) -> str | int:
    text = str(abridged(value)).strip().lower().removesuffix(".0")
    if text in PROTOCOLS:
        return text
    if text in OTHER_NAMES:
        return OTHER_NAMES[text]
    if text.isascii() and text.isdigit() and len(text) <= 3 and int(text) <= 255:
        return int(text)
    message = unknown("protocol", value, (*PROTOCOLS, *OTHER_NAMES))
    raise ValueError(f"{message} (give one name, such as tcp, udp or icmp, or a number from 0 to 255)")


def _one_port(value: object) -> object:
    """Read as a quantity, `22 443` would be 22,443."""
    if isinstance(value, list) or (isinstance(value, str) and _SEVERAL_NUMBERS.search(value[:80])):
        raise ValueError(
            "must be one port, in digits alone; a range takes the _min and _max fields, "
            "and for several ports give several classifiers, as a list in match"
        )
    return value


Protocol = Annotated[
    Literal["tcp", "udp", "sctp", "icmp", "icmpv6"] | Annotated[int, Field(ge=0, le=255)],
    BeforeValidator(_protocol),
]
PortNumber = Annotated[int, Field(ge=0, le=65535), WHOLE]
MatchedPort = Annotated[PortNumber, BeforeValidator(_one_port)]


class Match(StrictModel):
    """The flow classifier of OpenStack networking-sfc. A field that is left out matches anything."""

    ethertype: Annotated[Literal["IPv4", "IPv6"], BeforeValidator(_ethertype)] | None = Field(
        default=None, description="By default that of the prefixes, else both."
    )
    protocol: Protocol | None = None
    source_ip_prefix: Prefix | None = None
    destination_ip_prefix: Prefix | None = None
    source_port_range_min: MatchedPort | None = None
    source_port_range_max: MatchedPort | None = None
    destination_port_range_min: MatchedPort | None = None
    destination_port_range_max: MatchedPort | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Match:
        version = self.versions[0]
        for side in ("source", "destination"):
            prefix = getattr(self, f"{side}_ip_prefix")
            if prefix and (":" in prefix) != (version == 6):
                raise ValueError(f"{side}_ip_prefix {prefix} is not IPv{version}, as the rest is")
            low, high = self._ports(side)
            if low > high:
                raise ValueError(f"{side}_port_range_min {low} is above {side}_port_range_max {high}")
            if (low, high) != (0, 65535) and self._protocol_number(version) not in PORT_PROTOCOLS.values():
                raise ValueError(f"a {side}_port_range needs a protocol of tcp, udp or sctp")
        if self.protocol == "icmpv6" and version == 4:
            raise ValueError("protocol icmpv6 is not IPv4, as the rest is")
        return self

    @property
    def versions(self) -> tuple[int, ...]:
        """Both IP versions, unless some field says which."""
        if self.ethertype:
            return (int(self.ethertype[-1]),)
        if prefix := self.source_ip_prefix or self.destination_ip_prefix:
            return (6 if ":" in prefix else 4,)
        return (6,) if self.protocol == "icmpv6" else (4, 6)

    @cached_property
    def classifiers(self) -> tuple[Classifier, ...]:
        """One for each of its versions."""
        return tuple(map(self._classifier, self.versions))

    def _classifier(self, version: int) -> Classifier:
        number = self._protocol_number(version)
        return Classifier(
            version=(version, version),
            protocol=ANY_PROTOCOL if number is None else (number, number),
            source=span(network_of(self.source_ip_prefix, version)),
            destination=span(network_of(self.destination_ip_prefix, version)),
            source_port=self._ports("source"),
            destination_port=self._ports("destination"),
        )

    def _protocol_number(self, version: int) -> int | None:
        if self.protocol == "icmp" and version == 6:
            return PROTOCOLS["icmpv6"]
        return PROTOCOLS[self.protocol] if isinstance(self.protocol, str) else self.protocol

    def _ports(self, side: str) -> Range:
        low, high = getattr(self, f"{side}_port_range_min"), getattr(self, f"{side}_port_range_max")
        return low or 0, 65535 if high is None else high


Matches = Annotated[tuple[Match, ...], Field(min_length=1, max_length=MAX_CLASSIFIERS)]
_MATCHES = TypeAdapter[tuple[Match, ...]](Matches)


def _one_or_several(value: object, _union: object) -> Match | tuple[Match, ...]:
    """The union would report each fault once for each of its members, under their names."""
    if isinstance(value, list | tuple):  # pydantic checks the length only of the items that are valid.
        return _MATCHES.validate_python(value[: MAX_CLASSIFIERS + 1])
    return Match.model_validate(value)


class ChainRequest(RequestSpec):
    """This traffic, through these VNFs, at this rate."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {"name": "web", "vnfs": ["firewall"], "rate": 300, "match": {"protocol": "tcp"}},
                {"name": "ipsec", "vnfs": [], "match": [{"protocol": 50}, {"protocol": 51}]},
            ]
        }
    )

    match: Annotated[Match | Matches, WrapValidator(_one_or_several)] = Field(
        description="One classifier, or a list. A packet belongs to the chain if any of them matches it."
    )
    symmetric: bool = Field(
        default=True, description="Replies retrace the same instances, and the rate covers both directions."
    )
    affinity: Annotated[Literal["connection", "client"], BeforeValidator(lower_case)] = Field(
        default="connection",
        description="With `client`, all connections from one source address take the same instances.",
    )
    fail_open: bool = Field(
        default=False,
        description="While the chain has no working path, pass its traffic instead of dropping it.",
    )

    @property
    def matches(self) -> tuple[Match, ...]:
        return self.match if isinstance(self.match, tuple) else (self.match,)

    @property
    def takes_tcp(self) -> bool:
        return any(match.classifiers[0].protocol in (_TCP, ANY_PROTOCOL) for match in self.matches)
