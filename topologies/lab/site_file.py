"""The site file that tells the controller about a Mininet network."""

import math
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, count
from pathlib import Path
from typing import Any

from topologies.blueprints import Cabling, endpoint_addresses
from topologies.lab.errors import LabError, slowness
from topologies.lab.etcd import EtcdCluster
from topologies.lab.handle import Seat
from topologies.lab.inventory import Inventory, Nic
from topologies.lab.network import OPENFLOW_PORT
from topologies.shapes import GATEWAY_MAC, VNF_PREFIXES

VNFS = ("firewall", "monitor", "ids", "nat", "balancer", "queue")
VNF_RATE = 1000
LAUNCHER = (sys.executable, "-m", "topologies.vnf.launcher")


@dataclass(frozen=True)
class Settings:
    """What a user may choose, from the command line or through `attach`."""

    servers: str | Sequence[str]
    catalog: Path | None = None
    rates: Mapping[str, float] = field(default_factory=dict)
    unmatched: str = "drop"
    site: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.unmatched not in ("drop", "pass"):
            raise LabError(f"unmatched must be drop or pass, not {self.unmatched!r}")
        for vnf, rate in self.rates.items():
            if not isinstance(rate, int | float) or not 0 < rate < math.inf:
                raise LabError(
                    f"the rate of {vnf} must be a positive number of packets a second, not {rate!r}"
                )


def describe(cabling: Cabling, pids: Mapping[str, int], api_port: int) -> dict[str, Any]:
    """The site of a shipped topology that is not running."""

    def nic(host: str, **more: Any) -> Nic:
        switch = cabling.hosts[host]
        return Nic(
            host, f"{host}-eth0", (f"{cabling.dpids[switch]:016x}", cabling.ports[switch, host]), **more
        )

    plan = cabling.blueprint
    inventory = Inventory(
        servers=[nic(server, pid=pids[server]) for server in plan.servers],
        endpoints=[nic(name, addresses=addresses) for name, addresses in endpoint_addresses(plan).items()],
        gateways={
            side: nic(host, mac=GATEWAY_MAC[host])
            for side, host in zip(("inside", "outside"), plan.gateways, strict=False)
        },
        vnf_prefixes=VNF_PREFIXES,
    )
    return site_document(inventory, dict.fromkeys(VNFS, VNF_RATE), api_port, OPENFLOW_PORT)


def site_document(
    inventory: Inventory, rates: Mapping[str, float], api_port: int, openflow_port: int
) -> dict[str, Any]:
    """It names no link and no layer: the controller discovers those."""
    taken = {"0.0.0.0", *(address for nic in inventory.endpoints for address in nic.addresses)}
    servers = [_server(number, nic, taken) for number, nic in enumerate(inventory.servers, 1)]
    edge: dict[str, Any] = {}
    if inventory.gateways:
        edge["gateways"] = {side: {**_place(nic), "mac": nic.mac} for side, nic in inventory.gateways.items()}
    if inventory.endpoints:
        edge["endpoints"] = [_endpoint(nic) for nic in inventory.endpoints]
        nat_addresses = [server["variables"][family] for server in servers for family in ("nat4", "nat6")]
        edge["vnf_prefixes"] = list(inventory.vnf_prefixes or nat_addresses)
    # Roomy switches: the servers fill up first at every size. A rack that has every server sees each
    # packet on its way to a server and again on its way back.
    on_one_rack = max(Counter(nic.at[0] for nic in inventory.servers).values())
    capacity = max(rates.values()) * max(len(servers), 2 * on_one_rack)
    return {
        **edge,
        "switch_rates": {
            "border": 4 * capacity,
            "core": 4 * capacity,
            "aggregation": 2 * capacity,
            "rack": capacity,
        },
        "vnfs": {vnf: {"rate": rate} for vnf, rate in rates.items()},
        "servers": servers,
        "driver": {
            "command": [
                *("nsenter", "--target={pid}", "--net", "--mount"),
                *(*LAUNCHER, "{action}", "{vnf}", "--interface={interface}", "--address={address}"),
                *(f"--set={name}={{{name}}}" for name in ("rate", "buffer", "nat4", "nat6")),
            ],
            "timeout": 30 * slowness(),
        },
        "api": {"listen": f"127.0.0.1:{api_port}"},
        "openflow": {"listen": f"127.0.0.1:{openflow_port}"},
        "state_directory": "state",
    }


def for_seat(site: Mapping[str, Any], seat: Seat, api_port: int, etcd: EtcdCluster) -> dict[str, Any]:
    """The site file of one of several controllers."""
    return {
        **site,
        "driver": {**site["driver"], "command": [*site["driver"]["command"], "--generation={generation}"]},
        "api": {"listen": f"127.0.0.1:{api_port}"},
        "openflow": {"listen": f"127.0.0.1:{OPENFLOW_PORT + seat.number}"},
        "state_directory": seat.state.name,
        "etcd": {
            "endpoints": etcd.endpoints(seat.number),
            "name": f"c{seat.number + 1}",
            "lease": 2 * slowness(),
            "compact": False,  # The lab's etcd compacts itself, and keeps an hour of history to look at.
        },
    }


def _place(nic: Nic) -> dict[str, Any]:
    return {"switch": nic.at[0], "port": nic.at[1]}


def _endpoint(nic: Nic) -> dict[str, Any]:
    behind = nic.params.get("prefixes", ())
    prefixes = [*nic.addresses, *([behind] if isinstance(behind, str) else behind)]
    return {"name": nic.name, **_place(nic), "prefixes": prefixes, **({"mac": nic.mac} if nic.mac else {})}


def _server(number: int, nic: Nic, taken: set[str]) -> dict[str, Any]:
    """Its NAT address is added to those `taken`."""
    # The hosts already have a route to the address that Mininet gave a server.
    candidates = chain(nic.addresses, (f"10.3.{n // 256}.{n % 256}" for n in count(number)))
    taken.add(nat4 := next(address for address in candidates if address not in taken))
    variables = {"pid": str(nic.pid), "interface": nic.interface, "nat4": nat4, "nat6": f"fd00:3::{number:x}"}
    slots = {"slots": nic.params["slots"]} if "slots" in nic.params else {}
    return {"name": nic.name, **_place(nic), **slots, "variables": variables}
