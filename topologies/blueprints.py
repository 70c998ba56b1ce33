"""The fabrics that the lab can build, as plain data."""

import itertools
import random
from collections import defaultdict
from dataclasses import dataclass, field, replace

GATEWAYS = ("client", "internet")


@dataclass(frozen=True)
class Blueprint:
    """Switches, the links between them, and each server's switch. The first switch holds the gateways."""

    switches: list[str]
    links: list[tuple[str, str]]
    servers: dict[str, str]
    endpoints: dict[str, str] = field(default_factory=dict)
    gateways: tuple[str, ...] = GATEWAYS


def fat_tree(k: int) -> Blueprint:
    """k pods of k/2 aggregation and k/2 rack switches under (k/2)² cores, and a border above the cores."""
    half = range(k // 2)
    cores = {(i, j): f"core{i * len(half) + j}" for i in half for j in half}
    aggs = {(pod, i): f"agg{pod}-{i}" for pod in range(k) for i in half}
    racks = {(pod, i): f"tor{pod}-{i}" for pod in range(k) for i in half}
    return Blueprint(
        switches=["border", *cores.values(), *aggs.values(), *racks.values()],
        links=[
            *(("border", core) for core in cores.values()),
            *((cores[i, j], agg) for (_, i), agg in aggs.items() for j in half),
            *((agg, racks[pod, j]) for (pod, _), agg in aggs.items() for j in half),
        ],
        servers={f"s{pod}-{i}-{j}": rack for (pod, i), rack in racks.items() for j in half},
    )


def tree(k: int) -> Blueprint:
    """The paper's aggregated form of the same fat-tree: one core, and one aggregation switch a pod."""
    servers = fat_tree(k).servers
    aggs = [f"agg{pod}" for pod in range(k)]
    racks = {f"tor{pod}-{i}": aggs[pod] for pod in range(k) for i in range(k // 2)}
    return Blueprint(
        switches=["core", *aggs, *racks],
        links=[*(("core", agg) for agg in aggs), *((agg, rack) for rack, agg in racks.items())],
        servers=servers,
    )


def leaf_spine(k: int) -> Blueprint:
    """k leaves of k/2 servers, each wired to all of k/2 spines, and a border above the spines."""
    spines = [f"spine{i}" for i in range(k // 2)]
    leaves = [f"leaf{i}" for i in range(k)]
    return Blueprint(
        switches=["border", *spines, *leaves],
        links=[*(("border", spine) for spine in spines), *itertools.product(spines, leaves)],
        servers={f"s{i}-{j}": leaf for i, leaf in enumerate(leaves) for j in range(k // 2)},
    )


SHAPES = {"fat-tree": fat_tree, "tree": tree, "leaf-spine": leaf_spine}


def blueprint(shape: str, k: int, hosts: int = 0, border: bool = True) -> Blueprint:
    """A shape with `hosts` endpoints on each rack, and with or without the border and the gateways."""
    plain = SHAPES[shape](k)
    racks = {rack: server[1:].rpartition("-")[0] for server, rack in plain.servers.items()}
    whole = replace(
        plain, endpoints={f"h{place}-{n}": rack for rack, place in racks.items() for n in range(hosts)}
    )
    if border:
        return whole
    switches = [switch for switch in plain.switches if switch != "border"]
    return replace(
        whole, switches=switches, links=[link for link in plain.links if "border" not in link], gateways=()
    )


def endpoint_addresses(plan: Blueprint) -> dict[str, list[str]]:
    return {
        name: [f"10.4.{n // 256}.{n % 256}", f"fd00:4::{n:x}"] for n, name in enumerate(plan.endpoints, 1)
    }


@dataclass(frozen=True)
class Cabling:
    """A blueprint with a datapath id for each switch and a port for each end of a cable."""

    blueprint: Blueprint
    dpids: dict[str, int]
    ports: dict[tuple[str, str], int]  # (switch, the switch or host at the other end)
    hosts: dict[str, str]  # every gateway, server and endpoint, with its switch


def cable(blueprint: Blueprint, shuffle: int | None = None) -> Cabling:
    """Number the switches and ports in order, or at random from the seed `shuffle`."""
    hosts = dict.fromkeys(blueprint.gateways, blueprint.switches[0]) | blueprint.servers | blueprint.endpoints
    neighbours = defaultdict(list)
    for upper, lower in blueprint.links:
        neighbours[upper].append(lower)
        neighbours[lower].append(upper)
    for host, switch in hosts.items():
        neighbours[switch].append(host)
    dpids = list(range(1, len(blueprint.switches) + 1))
    if shuffle is not None:
        chance = random.Random(shuffle)
        dpids = chance.sample(range(1, 2**62), len(dpids))
        for others in neighbours.values():
            chance.shuffle(others)
    ports = {(s, other): n for s, others in neighbours.items() for n, other in enumerate(others, 1)}
    return Cabling(blueprint, dict(zip(blueprint.switches, dpids, strict=True)), ports, hosts)
