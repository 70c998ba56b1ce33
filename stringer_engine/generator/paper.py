"""Seeded random problems, in the proportions of the paper's experiments."""

from __future__ import annotations

import math
import random
from collections.abc import Sequence

from stringer_engine.model.problem import Chain, Problem, Server, Switch, Vnf

KINDS = ("servers", "mixed", "switches")
_VNF_RATES = {"firewall": 900, "nat": 1200, "ids": 500, "proxy": 750, "balancer": 1500}
_SHARE_OF_LARGE_SERVERS = 0.4


def generate(servers: int, kind: str = "servers", seed: int = 0, chains: int | None = None) -> Problem:
    """A three-layer tree with 5 chains for every 8 servers, which load equal servers to 45% to 60%.

    `servers`: equal servers behind roomy switches. `mixed`: two types of server, whose speed-up differs
    by VNF. `switches`: tight and uneven switches, so that placement and routing decide the peak.
    """
    draw = random.Random(f"{kind} {servers} {seed}")
    names = list(_VNF_RATES)[: min(max(servers // 2, 1), len(_VNF_RATES))]
    requests = _chains(draw, names, max(servers * 5 // 8, 1) if chains is None else chains, servers)
    rack_size = 2 if servers <= 8 else 4 if servers <= 64 else 8 if servers <= 1024 else 16
    switches = _switches(draw, math.ceil(servers / rack_size), requests, tight=kind == "switches")
    racks = [switch.name for switch in switches if switch.name.startswith("tor")]

    def server_type() -> str | None:
        return None if kind != "mixed" else "large" if draw.random() < _SHARE_OF_LARGE_SERVERS else "small"

    def vnf(name: str) -> Vnf:
        rate = _VNF_RATES[name]
        return Vnf(
            name, {"small": rate, "large": round(rate * draw.uniform(1.1, 2.5))} if kind == "mixed" else rate
        )

    hosts = tuple(Server(f"s{n}", racks[n // rack_size], server_type()) for n in range(servers))
    return Problem(switches, hosts, tuple(map(vnf, names)), requests)


def _chains(draw: random.Random, vnfs: Sequence[str], count: int, servers: int) -> tuple[Chain, ...]:
    drawn = [(tuple(draw.choices(vnfs, k=draw.randint(2, 4))), draw.uniform(1, 10)) for _ in range(count)]
    work = sum(size / _VNF_RATES[vnf] for steps, size in drawn for vnf in steps)
    scale = draw.uniform(0.45, 0.6) * servers / work
    return tuple(Chain(f"c{n}", steps, float(f"{size * scale:.4g}")) for n, (steps, size) in enumerate(drawn))


def _switches(draw: random.Random, racks: int, chains: Sequence[Chain], *, tight: bool) -> tuple[Switch, ...]:
    pods = 2 ** (racks.bit_length() // 2)
    traffic = sum(chain.rate for chain in chains)
    rack_load = sum(chain.rate * (len(chain.vnfs) + 1) for chain in chains) / racks
    switches = [Switch("core", round(traffic * (4.4 if tight else 12)))]
    for pod in range(pods):
        factor = draw.uniform(3, 6) if tight else 14
        switches.append(Switch(f"agg{pod}", round(traffic / pods * factor), "core"))
        for rack in range(pod * racks // pods, (pod + 1) * racks // pods):
            factor = draw.uniform(1.2, 2.6) if tight else 6
            switches.append(Switch(f"tor{rack}", round(rack_load * factor), f"agg{pod}"))
    return tuple(switches)
