"""The shipped topologies as plain data, for the stand-ins and models that run no Mininet."""

import random
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

from topologies.shapes import GATEWAY_MAC, SERVERS, endpoint_address, topos

GATEWAYS = tuple(GATEWAY_MAC)


@dataclass(frozen=True)
class Blueprint:
    """Switches, the links between them, and each host's switch. The first switch holds the gateways."""

    switches: list[str]
    links: list[tuple[str, str]]
    servers: dict[str, str]
    endpoints: dict[str, str] = field(default_factory=dict)
    gateways: tuple[str, ...] = GATEWAYS


def blueprint(shape: str, k: int, hosts: int = 0, border: bool = True) -> Blueprint:
    """A shape with `hosts` endpoints on each rack, and with or without the border and the gateways."""
    topo = topos[shape](k, hosts, border)
    racks = {host: topo.ports[host][0][0] for host in topo.hosts() if host not in GATEWAYS}
    servers = {host: rack for host, rack in racks.items() if fnmatchcase(host, SERVERS)}
    endpoints = {host: rack for host, rack in racks.items() if host not in servers}
    return Blueprint(topo.top_down, topo.trunks, servers, endpoints, GATEWAYS if border else ())


SHAPES = {shape: partial(blueprint, shape) for shape in topos}
fat_tree, tree = SHAPES["fat-tree"], SHAPES["tree"]


def endpoint_addresses(plan: Blueprint) -> dict[str, list[str]]:
    return {name: list(endpoint_address(number)) for number, name in enumerate(plan.endpoints, 1)}


@dataclass(frozen=True)
class Cabling:
    """A blueprint with a datapath id for each switch and a port for each end of a cable."""

    blueprint: Blueprint
    dpids: dict[str, int]
    ports: dict[tuple[str, str], int]  # (switch, the switch or host at the other end)
    hosts: dict[str, str]  # every gateway, server and endpoint, with its switch


def cable(blueprint: Blueprint, shuffle: int | None = None) -> Cabling:
    """Number the switches and ports as the lab does: in order, or at random from the seed `shuffle`."""
    hosts = dict.fromkeys(blueprint.gateways, blueprint.switches[0]) | blueprint.servers | blueprint.endpoints
    neighbours = defaultdict(list)
    for upper, lower in blueprint.links:
        neighbours[upper].append(lower)
        neighbours[lower].append(upper)
    for host, switch in hosts.items():
        neighbours[switch].append(host)
    dpids = list(range(1, len(blueprint.switches) + 1))
    if shuffle is not None:
        dpids = shuffle_numbers(shuffle, len(dpids), neighbours.values())
    ports = {(s, other): n for s, others in neighbours.items() for n, other in enumerate(others, 1)}
    return Cabling(blueprint, dict(zip(blueprint.switches, dpids, strict=True)), ports, hosts)


def shuffle_numbers(seed: int, switches: int, ports: Iterable[list[Any]]) -> list[int]:
    """Random datapath ids for so many switches. Each list of ports is shuffled in place."""
    chance = random.Random(seed)
    dpids = chance.sample(range(1, 2**62), switches)
    for of_one_switch in ports:
        chance.shuffle(of_one_switch)
    return dpids
