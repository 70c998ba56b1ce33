"""Workloads as operators have them. The demand is drawn first, so no plan is known and not all may fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from random import Random

from stringer_engine import Chain, Endpoint, Problem, Server, Switch, Vnf

_MICROSECONDS = {
    "balancer": 0.7,
    "scrubber": 0.7,
    "monitor": 0.8,
    "nat": 0.9,
    "firewall": 1.1,
    "gateway": 1.3,
    "proxy": 1.7,
    "ids": 2.0,
    "transcoder": 2.3,
    "dpi": 2.4,
    "optimizer": 2.6,
    "vpn": 3.0,
    "tls": 3.4,
    "waf": 3.8,
}
"""For a packet, on a server of the middle age."""
_AGES = {"old": (0.6, 1.2e6), "middle": (1.0, 1.2e6), "new": (1.7, 3e6)}
"""The speed of a server, and the packets a second of its network card."""
_CRYPTO = ("vpn", "tls")


@dataclass(frozen=True)
class _Service:
    vnfs: str
    traffic: float
    """Its weight in the packets. The services have equally many chains."""
    priority: int = 0
    slowdown: float | None = None
    """Its latency limit, in times the latency on idle servers of the middle age."""


@dataclass(frozen=True)
class _Operator:
    services: tuple[_Service, ...]
    load: tuple[float, float]
    """The range of the offered work over the speed of all servers."""
    chains: float = 1.5
    """For each server."""
    whole: float = 0.0
    """The share of the small chains that may not be split."""
    uplinks: float | None = None
    """A rack's link, as a part of its servers' cards."""
    slots: int = 1
    ends_at: str = ""
    """The layer, `rack` or `pod`, at which most chains leave."""
    keeps_pairs_apart: bool = False
    crypto_on_new: bool = False


_SUBSCRIBERS = (
    _Service("nat firewall monitor optimizer ids", 20),
    _Service("nat firewall monitor transcoder ids", 65, 1, 15),
    _Service("nat firewall transcoder optimizer ids", 3, 2, 5),
    _Service("nat firewall monitor firewall nat", 12, 3, 6),
)
_SLICES = (
    _Service("gateway dpi transcoder nat", 60),
    _Service("gateway firewall", 5, slowdown=2.2),
    _Service("gateway firewall monitor", 10, slowdown=5),
    _Service("gateway firewall vpn", 25, slowdown=10),
)
_OFFICES = (_Service("firewall waf balancer", 4), _Service("firewall ids", 3), _Service("proxy nat vpn", 3))
_DEFENCES = (_Service("scrubber firewall", 5), _Service("firewall tls ids tls", 1), _Service("vpn waf", 2))
_MENU = list(_MICROSECONDS)
_APPS = tuple(_Service(" ".join(Random(n).sample(_MENU, 1 + n % 4)), 1 / (1 + n)) for n in range(15))
OPERATORS = {
    "isp": _Operator(_SUBSCRIBERS, (0.5, 0.8), uplinks=0.2),
    "mobile": _Operator(_SLICES, (0.5, 0.75), whole=0.5, keeps_pairs_apart=True),
    "tenants": _Operator(_OFFICES, (0.5, 0.8), chains=2, whole=0.6, slots=2, ends_at="rack"),
    "scrubbing": _Operator(_DEFENCES, (0.5, 0.8), uplinks=0.35, ends_at="pod", crypto_on_new=True),
    "cloud": _Operator(_APPS, (0.5, 0.9), chains=3, whole=0.8, uplinks=0.25, slots=2),
    "busy-hour": _Operator(_SUBSCRIBERS, (0.95, 1.1), whole=0.5),
}


def workload(kind: str, servers: int, seed: int = 0, load: float | None = None) -> Problem:
    """The same arguments give the same problem. Without `load`, it is drawn from the operator's range."""
    operator, draw = OPERATORS[kind], Random(f"{kind} {servers} {seed}")
    load = load or draw.uniform(*operator.load)
    equipment = _equipment(operator, servers, draw)
    work = load * sum(_AGES[server.type or ""][0] for server in equipment.servers)
    chains = list(_chains(operator, equipment, work, draw))
    if operator.keeps_pairs_apart:
        pinned = [n for n, chain in enumerate(chains) if chain.max_latency and not chain.splittable]
        for one, other in zip(pinned[::2], pinned[1::2], strict=False):
            chains[one] = replace(chains[one], apart_from=(chains[other].name,))
    return replace(equipment, chains=tuple(chains))


def _equipment(operator: _Operator, count: int, draw: Random) -> Problem:
    """Each rack was bought at one time, and one server in ten has been replaced since."""
    size = min(max(count // 16, 4), 32)
    racks = -(-count // size)
    ages = [*draw.sample(list(_AGES) * racks, racks - 1), "new"]
    servers = [
        Server(
            f"s{n}",
            f"rack{n // size}",
            "new" if draw.random() < 0.1 else ages[n // size],
            slots=operator.slots,
        )
        for n in range(count)
    ]
    cards = [sum(_AGES[s.type or ""][1] for s in servers[n * size : (n + 1) * size]) for n in range(racks)]
    in_pod, part = max(racks // 4, 2), operator.uplinks
    switches = [Switch("core", 2 * sum(cards), members=2)]
    for pod, first in enumerate(range(0, racks, in_pod)):
        own = cards[first : first + in_pod]
        switches.append(
            Switch(f"pod{pod}", 2 * sum(own), "core", 2, link_rate=part and 0.8 * part * sum(own))
        )
        for rack, rate in enumerate(own, first):
            switches.append(Switch(f"rack{rack}", 3 * rate, f"pod{pod}", link_rate=part and part * rate))
    vnfs = []
    for name in sorted({vnf for service in operator.services for vnf in service.vnfs.split()}):
        able = ["new"] if operator.crypto_on_new and name in _CRYPTO else _AGES
        rate = 1e6 / _MICROSECONDS[name]
        vnfs.append(Vnf(name, {age: round(rate * _AGES[age][0] * draw.uniform(0.85, 1.15)) for age in able}))
    layer = [
        switch.name for switch in switches if operator.ends_at and switch.name.startswith(operator.ends_at)
    ]
    ends = tuple(Endpoint(f"at-{name}", name) for name in layer)
    return Problem(tuple(switches), tuple(servers), tuple(vnfs), (), endpoints=ends)


def _chains(operator: _Operator, equipment: Problem, work: float, draw: Random) -> Iterator[Chain]:
    """A few chains of each service carry most of its traffic."""
    services = operator.services
    idle = {service: sum(_MICROSECONDS[vnf] for vnf in service.vnfs.split()) / 1e6 for service in services}
    unit = work / sum(service.traffic * idle[service] for service in services)
    count = max(round(operator.chains * len(equipment.servers) / len(services)), 1)
    for number, service in enumerate(services):
        sizes, vnfs = [min(draw.paretovariate(1.2), 150) for _ in range(count)], tuple(service.vnfs.split())
        for n, size in enumerate(sizes):
            rate = unit * service.traffic * size / sum(sizes)
            is_small = rate * max(map(_MICROSECONDS.__getitem__, vnfs)) / 1e6 < 0.3
            leaves_inside = equipment.endpoints and draw.random() < 0.8
            yield Chain(
                f"service{number}-{n}",
                vnfs,
                rate,
                service.priority,
                max_latency=service.slowdown and service.slowdown * idle[service],
                splittable=not (is_small and draw.random() < operator.whole),
                egress=draw.choice(equipment.endpoints).name if leaves_inside else None,
            )
