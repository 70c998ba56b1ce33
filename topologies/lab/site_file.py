"""The site file that tells the controller about a lab."""

import sys
from collections.abc import Mapping
from typing import Any

from topologies.blueprints import Cabling, endpoint_addresses
from topologies.lab.errors import slowness
from topologies.lab.network import GATEWAY_MAC, OPENFLOW_PORT, VNF_PREFIXES

VNFS = ("firewall", "monitor", "ids", "nat", "balancer", "queue")
VNF_RATE = 1000


def describe(cabling: Cabling, pids: Mapping[str, int], api_port: int) -> dict[str, Any]:
    """The site as a document. It names no link and no layer: the controller discovers those."""

    def attachment(host: str) -> dict[str, Any]:
        switch = cabling.hosts[host]
        return {"switch": f"{cabling.dpids[switch]:016x}", "port": cabling.ports[switch, host]}

    def variables(number: int, server: str) -> dict[str, str]:
        high, low = divmod(number, 256)
        return {"pid": str(pids[server]), "nat4": f"10.3.{high}.{low}", "nat6": f"fd00:3::{number:x}"}

    # Roomy switches: the servers fill up first at every size.
    capacity = VNF_RATE * len(cabling.blueprint.servers)
    edge: dict[str, Any] = {}
    if cabling.blueprint.gateways:
        edge["gateways"] = {
            side: {**attachment(host), "mac": GATEWAY_MAC[host]}
            for side, host in (("inside", "client"), ("outside", "internet"))
        }
    if addresses := endpoint_addresses(cabling.blueprint):
        edge["endpoints"] = [
            {"name": name, **attachment(name), "prefixes": prefixes} for name, prefixes in addresses.items()
        ]
        edge["vnf_prefixes"] = list(VNF_PREFIXES)
    return {
        **edge,
        "switch_rates": {
            "border": 4 * capacity,
            "core": 4 * capacity,
            "aggregation": 2 * capacity,
            "rack": capacity,
        },
        "vnfs": {vnf: {"rate": VNF_RATE} for vnf in VNFS},
        "servers": [
            {"name": server, **attachment(server), "variables": variables(number, server)}
            for number, server in enumerate(cabling.blueprint.servers, 1)
        ],
        "driver": {
            "command": [
                *("nsenter", "--target={pid}", "--net", "--mount"),
                *(sys.executable, "-m", "topologies.vnf.launcher", "{action}", "{vnf}"),
                *("--interface={server}-eth0", "--address={address}"),
                *(f"--set={name}={{{name}}}" for name in ("rate", "buffer", "nat4", "nat6")),
            ],
            "timeout": 30 * slowness(),
        },
        "api": {"listen": f"127.0.0.1:{api_port}"},
        "openflow": {"listen": f"127.0.0.1:{OPENFLOW_PORT}"},
        "state_directory": "state",
    }
