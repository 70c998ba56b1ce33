"""Read from a running Mininet network where its servers, endpoints and gateways are."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from topologies.lab.errors import LabError, run
from topologies.lab.handle import FABRIC
from topologies.lab.switches import ovs_table

Port = tuple[str, int]
"""A datapath id in 16 hex digits, and a port number."""


@dataclass(frozen=True)
class Nic:
    """A host's end of a link to a switch."""

    name: str
    interface: str
    at: Port
    pid: int = 0
    mac: str | None = None
    addresses: Sequence[str] = ()
    params: Mapping[str, Any] = field(default_factory=dict)
    """The options that Mininet was given for the host."""


@dataclass(frozen=True)
class Inventory:
    servers: Sequence[Nic]
    endpoints: Sequence[Nic]
    gateways: Mapping[str, Nic]
    links: Sequence[tuple[Port, Port]] = ()
    """Those between switches that are up."""
    vnf_prefixes: Sequence[str] = ()


def take_inventory(net: Any, patterns: str | Sequence[str]) -> Inventory:
    """Hosts whose names match a pattern are servers. Call it once the switches have their datapath ids."""
    if any(host.name == FABRIC for host in net.hosts):
        raise LabError(f"rename the host {FABRIC}: that name stands for the switches' namespace")
    server_names = _matching(net, patterns)
    rows = ovs_table("Interface", "ofport", "link_state")
    ports = {
        interface: (switch.dpid, rows[interface.name]["ofport"])
        for switch in net.switches
        for interface in switch.intfList()
        if interface.link and isinstance(rows.get(interface.name, {}).get("ofport"), int)
    }
    cables = [(link.intf1, link.intf2) for link in net.links]
    facing = {near: ports[far] for cable in cables for near, far in (cable, cable[::-1]) if far in ports}
    servers, endpoints = [], []
    gateways: dict[str, Nic] = {}
    for host in net.hosts:
        plugged = {interface: facing[interface] for interface in host.intfList() if interface in facing}
        side = host.params.get("gateway")
        if not plugged and (side or host.name in server_names):
            raise LabError(f"{host.name} has no link to a switch's port")
        if host.name in server_names:
            interface, at = next(iter(plugged.items()))
            addresses = [interface.ip] if interface.ip else []
            servers.append(Nic(host.name, interface.name, at, host.pid, None, addresses, host.params))
        elif side:
            if side in gateways:
                raise LabError(f"{gateways[side].name} and {host.name} both have gateway={side!r}")
            gateways[side] = next(_nics(host, plugged))
        elif plugged:
            endpoints += [nic for nic in _nics(host, plugged) if nic.addresses or nic.params.get("prefixes")]
    _check_endpoints(endpoints, gateways)
    trunks = [(one, other) for one, other in cables if one in ports and other in ports]
    _require_one_fabric(net, trunks, [*servers, *endpoints, *gateways.values()])
    live = [(ports[a], ports[b]) for a, b in trunks if rows[a.name]["link_state"] != "down"]
    return Inventory(servers, endpoints, gateways, live, getattr(net.topo, "vnf_prefixes", ()))


def _matching(net: Any, patterns: str | Sequence[str]) -> set[str]:
    names = [host.name for host in net.hosts]
    found: set[str] = set()
    for pattern in (re.split(r"[,\s]+", patterns.strip()) if isinstance(patterns, str) else patterns) or [""]:
        if not (matches := [name for name in names if fnmatchcase(name, str(pattern))]):
            some = ", ".join(names[:12]) + (", ..." if names[12:] else "")
            raise LabError(
                f"no host matches {str(pattern)!r}, which is to name servers; the hosts are {some}"
            )
        found.update(matches)
    return found


def _nics(host: Any, plugged: Mapping[Any, Port]) -> Iterator[Nic]:
    """The first has the host's name and options, and each other has its interface's name."""
    # Mininet knows only the addresses that were set through it.
    shown = run("nsenter", f"--target={host.pid}", "--net", "ip", "-json", "address")
    devices = {device["ifname"]: device for device in json.loads(shown)}
    for number, (interface, at) in enumerate(plugged.items()):
        device = devices[interface.name]
        addresses = [found["local"] for found in device["addr_info"] if found["scope"] == "global"]
        name, params = (interface.name, {}) if number else (host.name, host.params)
        yield Nic(name, interface.name, at, host.pid, device["address"], addresses, params)


def _check_endpoints(endpoints: Sequence[Nic], gateways: Mapping[str, Nic]) -> None:
    if gateways and gateways.keys() != {"inside", "outside"}:
        raise LabError("give one host gateway='inside' and another gateway='outside', or give none a gateway")
    if not gateways and len(endpoints) < 2:
        raise LabError("a chain needs two endpoints: leave two hosts that have addresses and are not servers")
    owner: dict[str, str] = {}
    for nic in endpoints:
        for address in nic.addresses:
            if owner.setdefault(address, nic.name) != nic.name:
                raise LabError(f"{owner[address]} and {nic.name} both have the address {address}")


def _require_one_fabric(net: Any, trunks: Sequence[tuple[Any, Any]], nics: Sequence[Nic]) -> None:
    island = {switch.dpid: {switch.dpid} for switch in net.switches}
    for one, other in trunks:
        if (near := island[one.node.dpid]) is not (far := island[other.node.dpid]):
            near.update(far)
            island.update(dict.fromkeys(far, near))
    for nic in nics:
        if nic.at[0] not in island[nics[0].at[0]]:
            raise LabError(f"no links between switches lead from {nics[0].name} to {nic.name}")
