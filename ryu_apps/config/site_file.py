"""The site file: what LLDP cannot tell the controller."""

from __future__ import annotations

import ipaddress
import os
import re
import string
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from ryu_apps.config.policy import Policy
from ryu_apps.config.wiring import Port
from stringer_engine import Vnf
from stringer_engine.reading import (
    WHOLE,
    Buffer,
    Fault,
    InputError,
    Name,
    PacketSize,
    Rate,
    StrictModel,
    VnfSpec,
    packets_per_second,
    read_document,
    unknown,
    validate,
)

DEFAULT_FILE = Path("/etc/stringer/site.yaml")
PLACEHOLDERS = ("action", "server", "vnf", "address", "rate", "buffer")


def _dpid(value: object) -> int:
    text = str(value).strip().lower()
    if isinstance(value, str | int) and not isinstance(value, bool):
        if re.fullmatch(r"[0-9a-f]{16}|0x[0-9a-f]{1,16}|([0-9a-f]{2}:){7}[0-9a-f]{2}|0*[0-9]", text):
            return int(text.replace(":", ""), 16)
        if text.isascii() and text.isdigit() and len(text) < 16:
            raise ValueError(f"{text} could be decimal or hex: write 0x{text}, or {int(text):#x} if decimal")
    raise ValueError(f"{text[:40]!r} is not a datapath id: write 16 hex digits, as ovs-ofctl show prints it")


def _mac(value: object) -> int:
    if not re.fullmatch(r"[0-9a-f][02468ace]([:-][0-9a-f]{2}){5}", text := str(value).strip().lower()):
        raise ValueError(f"{text[:40]!r} is not a unicast MAC address such as 0a:00:00:00:00:01")
    return int(re.sub("[:-]", "", text), 16)


def _endpoint(value: object) -> tuple[str, int]:
    host, _, port = str(value).rpartition(":")
    try:
        if 0 < int(port) < 65536:
            return str(ipaddress.ip_address(host.strip("[]"))), int(port)
    except ValueError:
        pass
    raise ValueError(f"{str(value)[:60]!r} is not an address and port such as 127.0.0.1:8080")


def _label(name: str) -> str:
    """A driver such as ssh hands its arguments to a shell at the far end."""
    if not re.fullmatch(r"\w[\w.+-]*", name):
        raise ValueError(f"{name!r} may hold only letters, digits and . _ + -")
    return name


def _word(value: object) -> object:
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


Dpid = Annotated[int, BeforeValidator(_dpid)]
Endpoint = Annotated[tuple[str, int], BeforeValidator(_endpoint)]
Label = Annotated[Name, AfterValidator(_label)]
Word = Annotated[str, Field(max_length=4096, pattern=r"^[^\x00]*$"), BeforeValidator(_word)]


class Attachment(StrictModel):
    switch: Dpid
    port: Annotated[int, Field(ge=1, le=32767), WHOLE]

    @cached_property
    def at(self) -> Port:
        return Port(self.switch, self.port)


class Gateway(Attachment):
    """A router at the edge of the fabric."""

    mac: Annotated[int, BeforeValidator(_mac)]


class Gateways(StrictModel):
    """A chain's traffic comes from `inside` and goes to `outside`; replies go the other way."""

    inside: Gateway
    outside: Gateway


class SiteServer(Attachment):
    name: Label
    type: Name | None = None
    slots: Annotated[int, Field(ge=1, le=255), WHOLE] = 1
    buffer: Buffer | None = None
    link_rate: Rate | None = None
    variables: dict[Word, Word] = Field(default_factory=dict, max_length=64)


class SiteSwitch(StrictModel):
    dpid: Dpid
    name: Name | None = None
    rate: Rate | None = None


class SwitchRates(StrictModel):
    """The rate of one switch of each layer. A layer that is left out takes the rate of the one below."""

    rack: Rate
    aggregation: Rate | None = None
    core: Rate | None = None
    border: Rate | None = None


class DriverSettings(StrictModel):
    command: tuple[Word, ...] = Field(min_length=1, max_length=256)
    timeout: float = Field(default=30, gt=0, le=600)


class PinSettings(StrictModel):
    """A pin is the record of one connection's path."""

    limit: Annotated[int, Field(ge=1, le=100_000_000), WHOLE] = 250_000
    reply_limit: Annotated[int, Field(ge=1, le=100_000_000), WHOLE] = 500_000
    idle_timeout: Annotated[int, Field(ge=1, le=65535), WHOLE] = 60
    tcp_idle_timeout: Annotated[int, Field(ge=1, le=65535), WHOLE] = 7440


class ApiTls(StrictModel):
    certificate: Word
    key: Word


class OpenFlowTls(ApiTls):
    ca: Word


class ApiSettings(StrictModel):
    listen: Endpoint = ("127.0.0.1", 8080)
    tls: ApiTls | None = None


class OpenFlowSettings(StrictModel):
    listen: Endpoint | None = None
    tls: OpenFlowTls | None = None


class Site(StrictModel):
    """Without gateways and servers, the controller only discovers switches and links."""

    gateways: Gateways | None = None
    servers: tuple[SiteServer, ...] = Field(default=(), max_length=20_000)
    switches: tuple[SiteSwitch, ...] = Field(default=(), max_length=20_000)
    switch_rates: SwitchRates | None = None
    link_rate: Rate | None = None
    vnfs: dict[Label, VnfSpec] = Field(default_factory=dict, max_length=255)
    driver: DriverSettings | None = None
    buffer: Buffer = 100
    packet_size: PacketSize = 1000
    mtu: Annotated[int, Field(ge=576, le=65535), WHOLE] = 1500
    unmatched: Literal["drop", "pass"] = "drop"
    pins: PinSettings = PinSettings()
    rule_limit: Annotated[int, Field(ge=1, le=100_000_000), WHOLE] = 250_000
    policy: Policy = Policy()
    api: ApiSettings = ApiSettings()
    openflow: OpenFlowSettings = OpenFlowSettings()
    state_directory: Word | None = None

    @cached_property
    def border(self) -> int | None:
        return self.gateways.inside.switch if self.gateways else None

    @cached_property
    def largest_packet(self) -> int:
        """On the wire. Whatever a switch counts as one packet and is larger was several."""
        return max(self.mtu, self.packet_size)

    @cached_property
    def server(self) -> dict[str, SiteServer]:
        return {server.name: server for server in self.servers}

    @cached_property
    def server_at(self) -> dict[Port, str]:
        return {server.at: server.name for server in self.servers}

    @cached_property
    def servers_on(self) -> dict[int, list[str]]:
        racks: dict[int, list[str]] = {}
        for server in self.servers:
            racks.setdefault(server.switch, []).append(server.name)
        return racks

    @cached_property
    def vnf(self) -> dict[str, Vnf]:
        return {name: spec.to_vnf(name, self.packet_size) for name, spec in self.vnfs.items()}

    @cached_property
    def edge_ports(self) -> dict[Port, str]:
        """What is on each port that leads out of the fabric."""
        gateways = {gateway.at: f"the {side} gateway" for side, gateway in self.gateways or ()}
        return gateways | {server.at: f"server {server.name}" for server in self.servers}

    def hosts(self, server: str, vnf: str) -> bool:
        """Whether it has both names."""
        return server in self.server and vnf in self.vnfs

    def packets(self, rate: float | str | None) -> float | None:
        return None if rate is None else packets_per_second(rate, self.packet_size)


def site_path() -> Path | None:
    """The file that STRINGER_CONFIG names, or else the default one if it exists."""
    if named := os.environ.get("STRINGER_CONFIG"):
        return Path(named).absolute()
    return DEFAULT_FILE if DEFAULT_FILE.exists() else None


def read_site(path: Path | None) -> Site:
    return Site() if path is None else parse_site(read_document(path), str(path))


def parse_site(document: object, source: str = "") -> Site:
    site = validate(Site, document, source)
    if faults := [*_missing_parts(site), *_clashes(site), *_unknown_placeholders(site)]:
        raise InputError(faults, source)
    return site


def beside(site_file: Path | None, name: str) -> Path:
    """A path in the site file, which is relative to that file's folder."""
    return (site_file.parent if site_file else Path()) / Path(name).expanduser()


def _missing_parts(site: Site) -> Iterator[Fault]:
    for part in ("gateways", "switch_rates", "vnfs", "driver"):
        if site.servers and not getattr(site, part):
            yield Fault(part, "is required when there are servers")
    if site.gateways and site.gateways.inside.switch != site.gateways.outside.switch:
        yield Fault("gateways.outside.switch", "must be the same switch as the inside gateway's")
    types = [kind for spec in site.vnfs.values() if isinstance(spec.rate, dict) for kind in spec.rate]
    for index, server in enumerate(site.servers):
        if types and server.type not in (None, *types):
            yield Fault(f"servers[{index}].type", unknown("type", server.type, types))
        elif site.vnfs and not any(vnf.rate_on(server.type) for vnf in site.vnf.values()):
            yield Fault(f"servers[{index}].type", "is required, since every VNF's rate is by server type")


def _clashes(site: Site) -> Iterator[Fault]:
    claims: list[tuple[str, object]] = [(f"gateways.{side}.port", g.at) for side, g in site.gateways or ()]
    for index, server in enumerate(site.servers):
        claims += [(f"servers[{index}].name", server.name), (f"servers[{index}].port", server.at)]
    for index, switch in enumerate(site.switches):
        claims += [(f"switches[{index}].dpid", switch.dpid), (f"switches[{index}].name", switch.name)]
    first: dict[object, str] = {}
    for field, value in claims:
        if value is not None and first.setdefault(value, field) != field:
            yield Fault(field, f"is already taken by {first[value]}")


def _unknown_placeholders(site: Site) -> Iterator[Fault]:
    for position, word in enumerate(site.driver.command if site.driver else ()):
        field = f"driver.command[{position}]"
        try:
            parts = [part[1:] for part in string.Formatter().parse(word) if part[1] is not None]
        except ValueError:
            yield Fault(field, "has an unpaired brace; write {{ or }} for a plain one")
            continue
        for name, form, conversion in parts:
            if form or conversion or not str(name).isidentifier():
                yield Fault(field, "a placeholder is a plain name in braces, such as {server}")
                continue
            lacking = [s for s in site.servers if name not in PLACEHOLDERS and name not in s.variables]
            if lacking:
                cause = unknown("placeholder", name, [*PLACEHOLDERS, *lacking[0].variables])
                yield Fault(field, f"for server {lacking[0].name}, {cause}")
