"""The parts of a site file that are plugged into a switch: endpoints, servers and appliances."""

from __future__ import annotations

import ipaddress
import re
from functools import cached_property
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ryu_apps.model.prefixes import Network, Prefix
from ryu_apps.model.wiring import Port
from stringer_engine.inputs.documents import as_text
from stringer_engine.inputs.schema import WHOLE, Name, Rate, StrictModel
from stringer_engine.inputs.specs import Buffer, lower_case

INSIDE, OUTSIDE = GATEWAYS = ("inside", "outside")


def _dpid(value: object) -> int:
    text = str(value).strip().lower()
    if isinstance(value, str | int) and not isinstance(value, bool):
        if re.fullmatch(r"[0-9a-f]{16}|0x[0-9a-f]{1,16}|([0-9a-f]{2}:){7}[0-9a-f]{2}|0*[0-9]", text):
            return int(text.replace(":", ""), 16)
        if text.isascii() and text.isdigit() and len(text) < 16:
            raise ValueError(f"{text} could be decimal or hex: write 0x{text}, or {int(text):#x} if decimal")
    raise ValueError(f"{text[:40]!r} is not a datapath id: write 16 hex digits, as ovs-ofctl show prints it")


def _mac(value: object) -> int:
    """Accept six groups of digits, whose leading zeros may be left out, or three, two or one."""
    text = str(value).strip().lower()
    groups = re.split("[-:. ]", text.removeprefix("0x"))
    digits = "".join(group.zfill(2) for group in groups) if len(groups) == 6 else "".join(groups)
    is_even = len(groups) in (1, 2, 3, 6) and all(0 < len(group) * len(groups) <= 12 for group in groups)
    if not is_even or not re.fullmatch(r"[0-9a-f][02468ace][0-9a-f]{10}", digits):
        raise ValueError(f"{text[:40]!r} is not a unicast MAC address such as 0a:00:00:00:00:01")
    return int(digits, 16)


def _ipv4(value: object) -> int:
    try:
        return int(ipaddress.IPv4Interface(str(value).strip()).ip)
    except ValueError:
        raise ValueError(f"{str(value)[:40]!r} is not an IPv4 address such as 192.168.1.1") from None


def _label(name: str) -> str:
    """A name must be safe in a shell, since a driver such as ssh hands its arguments to one."""
    if not re.fullmatch(r"\w[\w.+-]*", name):
        raise ValueError(f"{name!r} may hold only letters, digits and . _ + -")
    return name


def _word(value: object) -> object:
    if value is None:
        raise ValueError('has no value; put text such as null in quotes, and write "" for none')
    return as_text(value)


def as_list(value: object) -> object:
    return value.replace(",", " ").split() if isinstance(value, str) else value


Dpid = Annotated[int, BeforeValidator(_dpid)]
Mac = Annotated[int, BeforeValidator(_mac)]
Title = Annotated[Name, BeforeValidator(as_text)]
Label = Annotated[Title, AfterValidator(_label)]
Word = Annotated[str, Field(max_length=4096, pattern=r"^[^\x00]*$"), BeforeValidator(_word)]
Prefixes = Annotated[tuple[Prefix, ...], Field(max_length=1024), BeforeValidator(as_list)]


class Attachment(StrictModel):
    switch: Dpid
    port: Annotated[int, Field(ge=1, le=32767), WHOLE]

    @cached_property
    def at(self) -> Port:
        return Port(self.switch, self.port)


class Gateway(Attachment):
    mac: Mac | None = None


class Gateways(StrictModel):
    """Short for two endpoints that have these names and no prefixes."""

    inside: Gateway
    outside: Gateway


class SiteEndpoint(Gateway):
    """A host or router. One without prefixes is a gateway, and has the addresses that no other has."""

    name: Label
    prefixes: Prefixes = ()

    @model_validator(mode="after")
    def _has_addresses(self) -> SiteEndpoint:
        if not self.prefixes and self.name not in GATEWAYS:
            raise ValueError(f"{self.name} needs prefixes: its own address, and any networks behind it")
        return self

    @cached_property
    def networks(self) -> tuple[Network, ...]:
        return tuple(map(ipaddress.ip_network, self.prefixes))

    @property
    def is_host(self) -> bool:
        return bool(self.networks) and all(network.num_addresses == 1 for network in self.networks)

    @property
    def versions(self) -> set[int]:
        """The IP versions in which it has prefixes."""
        return {network.version for network in self.networks}

    @property
    def title(self) -> str:
        return self.name if self.prefixes else f"the {self.name} gateway"


class SiteServer(Attachment):
    name: Label
    type: Title | None = None
    slots: Annotated[int, Field(ge=1, le=255), WHOLE] = 1
    buffer: Buffer | None = None
    link_rate: Rate | None = None
    variables: dict[Word, Word] = Field(default_factory=dict, max_length=64)


class Side(Attachment):
    """One port of an appliance."""

    mac: Mac | None = None
    address: Annotated[int, BeforeValidator(_ipv4)] | None = None


class Appliance(StrictModel):
    """A VNF that Stringer neither starts nor stops."""

    name: Label
    vnf: Label
    rate: Rate
    mode: Annotated[Literal["bridge", "router"], BeforeValidator(lower_case)]
    inside: Side
    outside: Side | None = None
    buffer: Buffer | None = None
    link_rate: Rate | None = None

    @model_validator(mode="after")
    def _is_usable(self) -> Appliance:
        if self.outside and self.outside.switch != self.inside.switch:
            raise ValueError(f"both sides of {self.name} must be on one switch")
        if self.mode == "router" and any(None in (side.mac, side.address) for side in self.sides):
            raise ValueError(f"{self.name} routes, so each of its sides needs a mac and an address")
        return self

    @property
    def sides(self) -> tuple[Side, Side]:
        """The side that forward packets go in by, and the side that reverse packets go in by."""
        return self.inside, self.outside or self.inside

    @property
    def as_server(self) -> SiteServer:
        """To the planner it is a server that can host just this VNF."""
        return SiteServer.model_construct(
            name=self.name,
            switch=self.inside.switch,
            port=self.inside.port,
            buffer=self.buffer,
            link_rate=self.link_rate,
        )
