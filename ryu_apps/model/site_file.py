"""The site file: what LLDP cannot tell the controller."""

from __future__ import annotations

import ipaddress
import os
import string
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from ryu_apps.model.attachments import (
    GATEWAYS,
    Appliance,
    Dpid,
    Gateways,
    Label,
    Prefixes,
    SiteEndpoint,
    SiteServer,
    Title,
    Word,
)
from ryu_apps.model.etcd import EtcdSettings, checked_url, is_loopback
from ryu_apps.model.notation import DURATION, LOOPBACK, listen_address
from ryu_apps.model.policy import Policy
from ryu_apps.model.prefixes import MULTICAST, VNFS, Owners, holds
from ryu_apps.model.wiring import Port, dpid_text
from stringer_engine import Vnf
from stringer_engine.errors import Fault, InputError, in_file, unknown, warn
from stringer_engine.inputs.documents import read_document
from stringer_engine.inputs.doubts import rate_doubts, summary, type_doubts, vnf_rate_doubts
from stringer_engine.inputs.quantities import packets_per_second
from stringer_engine.inputs.schema import WHOLE, Rate, StrictModel, validate
from stringer_engine.inputs.specs import Buffer, PacketSize, VnfSpec

DEFAULT_FILE = Path("/etc/stringer/site.yaml")
PLACEHOLDERS = ("action", "server", "vnf", "address", "rate", "buffer", "generation")
LIST_OWN_CONNECTIONS = (
    "ovs-dpctl dump-conntrack system@ovs-system || ovs-appctl dpctl/dump-conntrack netdev@ovs-netdev"
)
"""For switches on the controller's machine. The first asks the kernel, and holds up no ovs-vswitchd."""
MOST_VNFS, MOST_ENDPOINTS, MOST_APPLIANCES, MOST_ON_A_SWITCH = 255, 2048, 255, 1000


IdleTimeout = Annotated[int, Field(ge=1, le=65535), WHOLE, DURATION]


class SiteSwitch(StrictModel):
    dpid: Dpid
    name: Title | None = None
    rate: Rate | None = None


class SwitchRates(StrictModel):
    """The rate of one switch of each layer. A layer that is left out takes the rate of the one below."""

    rack: Rate
    aggregation: Rate | None = None
    core: Rate | None = None
    border: Rate | None = None


class DriverSettings(StrictModel):
    command: tuple[Word, ...] = Field(min_length=1, max_length=256)
    timeout: Annotated[float, Field(gt=0, le=600), DURATION] = 30


class PinSettings(StrictModel):
    """A pin is the record of one connection's path."""

    limit: Annotated[int, Field(ge=1, le=100_000_000), WHOLE] = 250_000
    reply_limit: Annotated[int, Field(ge=1, le=100_000_000), WHOLE] = 500_000
    idle_timeout: IdleTimeout = 60
    tcp_idle_timeout: IdleTimeout = 7440
    command: tuple[Word, ...] = Field(default=("sh", "-c", LIST_OWN_CONNECTIONS), max_length=256)
    """It prints a switch's connections. `{switch}` stands for the switch's name, and `{dpid}` for its id."""


class ApiTls(StrictModel):
    certificate: Word
    key: Word


class OpenFlowTls(ApiTls):
    ca: Word


class ApiSettings(StrictModel):
    tls: ApiTls | None = None
    listen: tuple[str, int] = (LOOPBACK, 8080)
    url: Word | None = None
    """How others reach it, if not at the address that it listens on."""

    @field_validator("url")
    @classmethod
    def _url(cls, value: str | None) -> str | None:
        return value and checked_url(value, "https://controller1.example.net:8443")

    @field_validator("listen", mode="before")
    @classmethod
    def _address(cls, value: object, info: ValidationInfo) -> object:
        return listen_address(value, 8080, tls=info.data.get("tls", True) is not None)


class OpenFlowSettings(StrictModel):
    tls: OpenFlowTls | None = None
    listen: tuple[str, int] | None = None

    @field_validator("listen", mode="before")
    @classmethod
    def _address(cls, value: object, info: ValidationInfo) -> object:
        tls = info.data.get("tls", True) is not None
        return None if value is None else listen_address(value, 6653, tls=tls)


class Site(StrictModel):
    """Without endpoints and servers, the controller only discovers switches and links."""

    gateways: Gateways | None = None
    endpoints: tuple[SiteEndpoint, ...] = Field(default=(), max_length=MOST_ENDPOINTS)
    vnf_prefixes: Prefixes = ()
    appliances: tuple[Appliance, ...] = Field(default=(), max_length=MOST_APPLIANCES)
    servers: tuple[SiteServer, ...] = Field(default=(), max_length=20_000)
    switches: tuple[SiteSwitch, ...] = Field(default=(), max_length=20_000)
    switch_rates: SwitchRates | None = None
    link_rate: Rate | None = None
    vnfs: dict[Label, VnfSpec] = Field(default_factory=dict, max_length=MOST_VNFS)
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
    etcd: EtcdSettings | None = None

    @cached_property
    def largest_packet(self) -> int:
        """On the wire. Whatever a switch counts as one packet and is larger was several."""
        return max(self.mtu, self.packet_size)

    @cached_property
    def endpoint(self) -> dict[str, SiteEndpoint]:
        """The gateways too."""
        gateways = (SiteEndpoint.model_construct(name=name, **dict(g)) for name, g in self.gateways or ())
        return {endpoint.name: endpoint for endpoint in (*gateways, *self.endpoints)}

    @cached_property
    def endpoint_at(self) -> dict[Port, SiteEndpoint]:
        return {endpoint.at: endpoint for endpoint in self.endpoint.values()}

    @cached_property
    def endpoints_on(self) -> dict[int, list[SiteEndpoint]]:
        """Its keys are the edge switches."""
        edges: dict[int, list[SiteEndpoint]] = {}
        for endpoint in self.endpoint.values():
            edges.setdefault(endpoint.switch, []).append(endpoint)
        return edges

    @cached_property
    def sole_edge(self) -> int | None:
        """The switch without which no chain can carry anything, if all endpoints are on one."""
        return next(iter(self.endpoints_on)) if len(self.endpoints_on) == 1 else None

    @cached_property
    def gateway_switch(self) -> int | None:
        """The switch that has both gateways, if one has."""
        inside, outside = (end.switch if (end := self.endpoint.get(name)) else None for name in GATEWAYS)
        return inside if inside == outside else None

    @cached_property
    def default_owners(self) -> list[str]:
        """The endpoints that have the addresses which no prefix holds."""
        return [name for name in GATEWAYS if name in self.endpoint and not self.endpoint[name].prefixes]

    @cached_property
    def owners(self) -> Owners:
        claims = [(network, end.name) for end in self.endpoints for network in end.networks]
        return Owners([*claims, *((ipaddress.ip_network(prefix), VNFS) for prefix in self.vnf_prefixes)])

    @cached_property
    def appliance(self) -> dict[str, Appliance]:
        return {appliance.name: appliance for appliance in self.appliances}

    @cached_property
    def server(self) -> dict[str, SiteServer]:
        """The appliances too."""
        return {server.name: server for server in (*self.servers, *(a.as_server for a in self.appliances))}

    @cached_property
    def server_at(self) -> dict[Port, str]:
        return {port: name for name in self.server for port in self.ports_of(name)}

    @cached_property
    def servers_on(self) -> dict[int, list[str]]:
        racks: dict[int, list[str]] = {}
        for server in self.server.values():
            racks.setdefault(server.switch, []).append(server.name)
        return racks

    @cached_property
    def vnf(self) -> dict[str, Vnf]:
        """Every VNF, with its rates by `type_of`."""
        vnfs = {name: spec.to_vnf(name, self.packet_size) for name, spec in self.vnfs.items()}
        if not self.appliances:
            return vnfs
        types = {self.type_of(server.name): server.type for server in self.servers}
        rates = {
            name: {str(kind): rate for kind, given in types.items() if (rate := vnf.rate_on(given))}
            for name, vnf in vnfs.items()
        }
        for appliance in self.appliances:
            rate = packets_per_second(appliance.rate, self.packet_size)
            rates.setdefault(appliance.vnf, {})[str(self.type_of(appliance.name))] = rate
        # A problem file needs some rate for each VNF, if only for a type that no server has.
        return {name: Vnf(name, by_type or {"no server": 1.0}) for name, by_type in rates.items()}

    @cached_property
    def edge_ports(self) -> dict[Port, str]:
        """What is on each port that leads out of the fabric."""
        return {port: endpoint.title for port, endpoint in self.endpoint_at.items()} | {
            port: f"{'appliance' if name in self.appliance else 'server'} {name}"
            for port, name in self.server_at.items()
        }

    @cached_property
    def doubts(self) -> list[Fault]:
        """What is valid, but probably a slip."""
        return summary(_doubts(self))

    @cached_property
    def cached(self) -> Callable[..., Any]:
        """It calls a function with this site and further arguments. The results are freed with the site."""
        site = weakref.proxy(self)
        return lru_cache(maxsize=4096)(lambda function, *arguments: function(site, *arguments))

    def switches_of(self, endpoints: Iterable[str]) -> list[int]:
        return sorted({self.endpoint[name].switch for name in endpoints if name in self.endpoint})

    def ports_of(self, server: str) -> tuple[Port, ...]:
        if appliance := self.appliance.get(server):
            return tuple(dict.fromkeys(side.at for side in appliance.sides))
        return (self.server[server].at,)

    def type_of(self, server: str) -> str | None:
        """As the planner knows it. A rate for every server must not hold for an appliance."""
        if server in self.appliance:
            return f"appliance {self.appliances.index(self.appliance[server]) + 1}"
        return self.server[server].type or ("any server" if self.appliances else None)

    def rate_of(self, server: str, vnf: str) -> float:
        return self.vnf[vnf].rate_on(self.type_of(server))

    def hosts(self, server: str, vnf: str) -> bool:
        """Whether it has both names."""
        return server in self.server and vnf in self.vnf

    def packets(self, rate: float | str | None) -> float | None:
        return None if rate is None else packets_per_second(rate, self.packet_size)


def site_path() -> Path | None:
    """The file that STRINGER_CONFIG names, or else the default one if it exists."""
    if named := os.environ.get("STRINGER_CONFIG"):
        return Path(named).absolute()
    return DEFAULT_FILE if DEFAULT_FILE.exists() else None


def read_site(path: Path | None) -> Site:
    return Site() if path is None else parse_site(read_document(path, ("variables", "command")), str(path))


def parse_site(document: object, source: str = "") -> Site:
    site = validate(Site, document, source)
    if faults := [*_missing_parts(site), *_clashes(site), *_excesses(site), *_unknown_placeholders(site)]:
        raise InputError(faults, source)
    with in_file(source):
        site.policy.check_method("policy.method")
    for doubt in site.doubts:
        warn(doubt.field, doubt.message, source)
    return site


def beside(site_file: Path | None, name: str) -> Path:
    """A path in the site file, which is relative to that file's folder."""
    return (site_file.parent if site_file else Path()) / Path(name).expanduser()


def files_of(tls: Iterable[tuple[str, str]], site_file: Path | None, field: str) -> dict[str, str]:
    """The files that a `tls` key names, by their part. Raises InputError if one is missing."""
    files = {part: str(beside(site_file, name)) for part, name in tls}
    for part, name in files.items():
        if not Path(name).is_file():
            raise InputError.at(f"{field}.{part}", f"there is no file {name}", str(site_file))
    return files


def state_directory(site: Site, site_file: Path | None) -> Path:
    if site.state_directory:
        return beside(site_file, site.state_directory)
    return Path(os.environ.get("STATE_DIRECTORY") or Path.home() / ".local/state/stringer")


def _missing_parts(site: Site) -> Iterator[Fault]:
    for part in ("switch_rates", "vnfs", "driver") if site.servers else ("switch_rates",):
        if site.server and not getattr(site, part):
            yield Fault(part, "is required when there are servers or appliances")
    if site.server and len(site.endpoint) < 2:
        yield Fault("gateways", "is required when there are servers, unless there are two endpoints")
    types = [kind for spec in site.vnfs.values() if isinstance(spec.rate, dict) for kind in spec.rate]
    for index, server in enumerate(site.servers):
        if types and server.type not in (None, *types):
            yield Fault(f"servers[{index}].type", unknown("type", server.type, types))
        elif site.vnfs and not any(site.rate_of(server.name, vnf) for vnf in site.vnfs):
            yield Fault(f"servers[{index}].type", "is required, since every VNF's rate is by server type")


def _clashes(site: Site) -> Iterator[Fault]:
    claims: list[tuple[str, object]] = [(f"gateways.{side}.port", g.at) for side, g in site.gateways or ()]
    for index, server in enumerate(site.servers):
        claims += [(f"servers[{index}].name", server.name), (f"servers[{index}].port", server.at)]
    for index, endpoint in enumerate(site.endpoints):
        field = f"endpoints[{index}]"
        claims += [(f"{field}.name", endpoint.name), (f"{field}.port", endpoint.at)]
        claims += [(f"{field}.prefixes[{n}]", network) for n, network in enumerate(endpoint.networks)]
        if site.gateways and endpoint.name in GATEWAYS:
            yield Fault(f"{field}.name", f"is already taken by gateways.{endpoint.name}")
    claims += [(f"vnf_prefixes[{n}]", ipaddress.ip_network(p)) for n, p in enumerate(site.vnf_prefixes)]
    for index, appliance in enumerate(site.appliances):
        field, outside = f"appliances[{index}]", appliance.outside
        claims += [(f"{field}.name", appliance.name), (f"{field}.inside.port", appliance.inside.at)]
        claims.append((f"{field}.outside.port", outside and outside.at))
        if appliance.name in GATEWAYS:
            yield Fault(f"{field}.name", "is kept for a gateway")
    for index, switch in enumerate(site.switches):
        claims += [(f"switches[{index}].dpid", switch.dpid), (f"switches[{index}].name", switch.name)]
    first: dict[object, str] = {}
    for field, value in claims:
        if value is not None and first.setdefault(value, field) != field:
            yield Fault(field, f"is already taken by {first[value]}")


def _excesses(site: Site) -> Iterator[Fault]:
    for index, endpoint in enumerate(site.endpoints):
        for n, network in enumerate(endpoint.networks):
            if holds(MULTICAST[network.version], network):
                yield Fault(f"endpoints[{index}].prefixes[{n}]", "is multicast, which no endpoint can own")
    if len(site.vnf) > MOST_VNFS:
        yield Fault("appliances", f"bring the VNF types above the limit of {MOST_VNFS}")
    for switch, ports in Counter(port.switch for port in site.edge_ports).items():
        if ports > MOST_ON_A_SWITCH:
            yield Fault(
                "", f"it names more than {MOST_ON_A_SWITCH:,} ports of the switch {dpid_text(switch)}"
            )


def _doubts(site: Site) -> Iterator[Fault]:
    yield from rate_doubts("link_rate", site.link_rate, "link")
    for layer, rate in site.switch_rates or ():
        yield from rate_doubts(f"switch_rates.{layer}", rate, "switch")
    for index, switch in enumerate(site.switches):
        yield from rate_doubts(f"switches[{index}].rate", switch.rate, "switch")
    for index, server in enumerate(site.servers):
        yield from rate_doubts(f"servers[{index}].link_rate", server.link_rate, "link")
    for index, appliance in enumerate(site.appliances):
        yield from rate_doubts(f"appliances[{index}].rate", appliance.rate, "traffic")
        yield from rate_doubts(f"appliances[{index}].link_rate", appliance.link_rate, "link")
    yield from vnf_rate_doubts({name: vnf.rate for name, vnf in site.vnfs.items()})
    yield from type_doubts(site.vnfs, (server.type for server in site.servers))
    if not site.api.tls and not ipaddress.ip_address(host := site.api.listen[0]).is_loopback:
        yield Fault("api.listen", f"{host} is not loopback, so without api.tls tokens travel in clear")
    if site.etcd and site.driver and not any("{generation}" in word for word in site.driver.command):
        yield Fault(
            "driver.command",
            "has no {generation}, so a server cannot refuse a deposed leader's command that arrives late",
        )
    for url in site.etcd.urls if site.etcd and site.etcd.user else ():
        if url.startswith("http:") and not is_loopback(url):
            yield Fault("etcd.endpoints", f"{url} has no TLS, so the password travels in clear")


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
