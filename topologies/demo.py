"""The demo: real traffic through several chains, and the planned load beside the measured one."""

import time
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from topologies.flows import Traffic
from topologies.lab.errors import LabError
from topologies.lab.handle import Lab

LEAST_SECONDS, MOST_SECONDS = 8, 30
"""Thousands of new flows can stall the lab's switches, and TCP then retransmits for a while."""
RELATIVE_TOLERANCE, PACKETS_TOLERANCE = 0.10, 15


@dataclass(frozen=True)
class Sample:
    name: str
    vnfs: tuple[str, ...]
    rate: int
    protocol: str
    port: int
    flows: int
    to: str = "10.2.0.1"
    sender: str = "client"
    receiver: str = "internet"
    source: str | None = None
    """The sender's address. Without one, the chain runs between the gateways."""

    @property
    def request(self) -> dict[str, Any]:
        ports = dict.fromkeys(("destination_port_range_min", "destination_port_range_max"), self.port)
        ends = {"source_ip_prefix": self.source, "destination_ip_prefix": self.to} if self.source else {}
        return {
            "name": self.name,
            "vnfs": self.vnfs,
            "rate": self.rate,
            "match": {"protocol": self.protocol, **ports, **ends},
        }


GATEWAY_SAMPLES = (
    Sample("web", ("balancer", "nat", "firewall"), 300, "tcp", 80, flows=200, to="10.2.0.100"),
    Sample("video", ("monitor", "ids"), 900, "udp", 5004, flows=1000),
    Sample("dns", ("firewall", "monitor"), 200, "udp", 53, flows=100),
)
HOST_SAMPLE = Sample("backup", ("firewall",), 200, "udp", 2049, flows=100)


def samples(lab: Lab) -> list[Sample]:
    """Those that the lab has the endpoints for. One runs from its first host to its last."""
    gateways = lab.description["gateways"]
    shipped = "10.1.0.1" in gateways.get("client", ()) and "10.2.0.1" in gateways.get("internet", ())
    chosen = list(GATEWAY_SAMPLES) if shipped else []
    hosts = [
        (name, addresses[0])
        for name, addresses in lab.description["addresses"].items()
        if name in lab.description["hosts"] and addresses and "." in addresses[0]
    ]
    if len(hosts) > 1:
        (sender, source), *_, (receiver, to) = hosts
        chosen.append(replace(HOST_SAMPLE, sender=sender, source=source, receiver=receiver, to=to))
    if not chosen:
        raise LabError("the sample traffic needs two hosts that have IPv4 addresses and are not servers")
    return chosen


def start_samples(lab: Lab, seconds: float) -> dict[str, Traffic]:
    """Submit the sample chains and send each its declared rate, which counts both directions."""
    chosen = samples(lab)
    lab.call("POST", "/v1/chains", [sample.request for sample in chosen])
    running = {}
    for host in {sample.receiver for sample in chosen}:
        ports = [sample.port for sample in chosen if sample.receiver == host]
        running[f"server on {host}"] = Traffic(lab, host, "serve", port=ports, seconds=seconds + 30)
    for sample in chosen:
        rate = sample.rate / 2 if sample.protocol == "udp" else sample.rate
        options = {
            "to": sample.to,
            "port": sample.port,
            "flows": sample.flows,
            "rate": rate,
            "seconds": seconds,
            # The same flows each time, so that the same number of them hash to each path.
            "first_port": 10_000 + sample.port,
        }
        running[sample.name] = Traffic(lab, sample.sender, sample.protocol, **options)
    return running


def run_demo(lab: Lab) -> int:
    """Returns 0 if the network did what the plan says."""
    console = Console(highlight=False, markup=False)
    topology = lab.call("GET", "/v1/topology")
    layers: dict[str, int] = defaultdict(int)
    for switch in topology["switches"]:
        layers[switch["layer"]] += 1
    found = ", ".join(f"{count} {layer}" for layer, count in layers.items())
    console.print(f"LLDP found {len(topology['links'])} links between switches: {found}.")

    # Flows stay pinned to their first paths, so a plan that changed under them could not be compared.
    lab.call("PUT", "/v1/policy", {"optimize": False})
    running = start_samples(lab, seconds=60)
    names = [sample.name for sample in samples(lab)]
    console.print(f"Sending traffic through {', '.join(names)} until the load is steady...")
    nodes, chains = _steady_nodes(lab), lab.call("GET", "/v1/chains")
    reports = {name: traffic.stop() for name, traffic in reversed(running.items())}

    table, disagreeing = compare_nodes(nodes)
    console.print("", table, "", _chain_table(chains, reports), "")
    disagreeing += [name for name in names if _delivered(reports[name]) < 0.99]
    if disagreeing:
        console.print(f"Plan and measurement disagree at: {', '.join(disagreeing)}", style="bold red")
        return 1
    console.print(
        f"Every node's measured load is within {RELATIVE_TOLERANCE:.0%} of the plan.", style="bold green"
    )
    return 0


def _steady_nodes(lab: Lab) -> list[dict[str, Any]]:
    """The first reading that agrees with the plan, as did the one a second before; or else the last."""
    time.sleep(LEAST_SECONDS - 1)
    agreed = False
    for _ in range(LEAST_SECONDS, MOST_SECONDS):
        nodes: list[dict[str, Any]] = lab.call("GET", "/v1/nodes")
        agreed, agreed_before = not compare_nodes(nodes)[1], agreed
        if agreed and agreed_before:
            break
        time.sleep(1)
    return nodes


def compare_nodes(nodes: list[dict[str, Any]]) -> tuple[Table, list[str]]:
    """A table of the nodes that carry load, and those that disagree. Equal switches count as one node."""
    groups = defaultdict(list)
    for node in nodes:
        groups[node["node"] or node["name"]].append(node)
    table = _table("Node", "Runs", ">Planned pkt/s", ">Measured pkt/s", ">Planned", ">Measured")
    disagreeing = []
    for name, members in groups.items():
        planned, measured, capacity = (
            sum(member[field] or 0 for member in members)
            for field in ("planned_rate", "measured_rate", "capacity")
        )
        agrees = abs(measured - planned) <= max(RELATIVE_TOLERANCE * planned, PACKETS_TOLERANCE)
        if not agrees:
            disagreeing.append(name)
        if planned or not agrees:
            runs = f"{len(members)} switches" if len(members) > 1 else ", ".join(members[0]["vnfs"])
            shares = (f"{load / capacity:.1%}" if capacity else "" for load in (planned, measured))
            table.add_row(
                name, runs, f"{planned:,.0f}", f"{measured:,.0f}", *shares, style=None if agrees else "red"
            )
    return table, disagreeing


def _chain_table(chains: list[dict[str, Any]], reports: dict[str, dict[str, Any]]) -> Table:
    table = _table("Chain", "Endpoints", "VNFs", ">Paths", ">Delivered", ">Predicted\nlatency")
    for chain in chains:
        delivered, latency = _delivered(reports[chain["name"]]), chain["latency"] * 1000
        table.add_row(
            chain["name"],
            f"{chain['ingress']} > {chain['egress']}",
            " > ".join(chain["vnfs"]),
            str(len(chain["paths"])),
            f"{delivered:.1%}",
            f"{latency:.2f} ms",
        )
    return table


def _delivered(report: dict[str, Any]) -> float:
    done, tried = (
        (report["echoed"], report["sent"]) if "sent" in report else (report["intact"], report["flows"])
    )
    return float(done / tried)


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False, show_edge=False)
    for heading in headings:
        table.add_column(heading.lstrip(">"), justify="right" if heading.startswith(">") else "left")
    return table
