"""Traffic between pools of servers, and how it becomes each chain's paths.

Methods decide in bulk: chains with the same VNFs are one *group*, and the servers in a rack that run
the same VNF are one *pool*. Undoing either merge splits at most one path for each chain or server.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from stringer_engine.model.plan import Routing
from stringer_engine.model.problem import Chain, Path
from stringer_engine.model.tree import Floats, Tree

Item = TypeVar("Item")
Flow = tuple[int, Sequence[int], float]
"""A chain's position, the rack of each of its steps, and packets per second."""

_DUST = 1e-9


@dataclass(frozen=True)
class Group:
    """Chains that nothing tells apart."""

    steps: tuple[int, ...]
    members: tuple[int, ...]
    """Their positions."""
    rate: float


def group_chains(tree: Tree, chains: Sequence[Chain], keys: Iterable[Hashable] | None = None) -> list[Group]:
    """Merges the chains that have the same VNFs and the same key."""
    members: dict[Hashable, list[int]] = defaultdict(list)
    for position, (chain, key) in enumerate(zip(chains, keys or [None] * len(chains), strict=True)):
        members[chain.vnfs, key].append(position)
    return [
        Group(tree.steps(chains[own[0]].vnfs), tuple(own), sum(rate_of(chains[p]) for p in own))
        for own in members.values()
    ]


def rate_of(chain: Chain) -> float:
    """A chain that is idle still needs a path."""
    return max(float(chain.rate), 1e-9)


def share_out(
    chains: Sequence[Chain], members: Sequence[int], routes: Sequence[tuple[Sequence[int], float]]
) -> list[Flow]:
    """Divides a group's routes, whose amounts may be on any scale, among its chains."""
    rates = [(position, rate_of(chains[position])) for position in members]
    scale = sum(rate for _, rate in rates) / sum(amount for _, amount in routes)
    supply = Supply([(racks, amount * scale) for racks, amount in routes])
    return [(position, racks, part) for position, rate in rates for racks, part in supply.take(rate)]


class Supply(list[tuple[Item, float]]):
    """Items with amounts, handed out from the end. The last one left makes up for any rounding."""

    def take(self, amount: float) -> list[tuple[Item, float]]:
        taken = []
        dust = amount * _DUST
        while len(self) > 1 and self[-1][1] < amount - dust:
            item, left = self.pop()
            if left > dust:
                taken.append((item, left))
                amount -= left
        item, left = self[-1]
        self[-1] = item, left - amount
        taken.append((item, amount))
        return taken


def side_by_side(steps: Sequence[Sequence[tuple[Item, float]]]) -> Iterator[tuple[tuple[Item, ...], float]]:
    """Whole routes, from how each step divides the same total among its items."""
    routes: list[tuple[tuple[Item, ...], float]] = [((item,), amount) for item, amount in steps[0]]
    for step in steps[1:]:
        supply = Supply(reversed(step))
        routes = [((*items, item), part) for items, amount in routes for item, part in supply.take(amount)]
    return iter(routes)


def to_routing(
    tree: Tree,
    chains: Sequence[Chain],
    flows: Sequence[Flow],
    pools: Mapping[tuple[int, int], Collection[int]],
    host_rate: Floats | Mapping[tuple[int, int], float],
) -> dict[str, tuple[Path, ...]]:
    """Paths that load the hosts of each pool, by rack and VNF, evenly."""
    steps = [tree.steps(chain.vnfs) for chain in chains]
    load: dict[tuple[int, int], float] = defaultdict(float)
    for position, racks, amount in flows:
        for pool in zip(racks, steps[position], strict=True):
            load[pool] += amount
    supplies = {}
    for (rack, vnf), amount in load.items():
        rates = [(tree.servers[host].name, float(host_rate[vnf, host])) for host in pools[rack, vnf]]
        level = amount / sum(rate for _, rate in rates)
        supplies[rack, vnf] = Supply([(server, level * rate) for server, rate in rates])

    carried: list[dict[tuple[str, ...], float]] = [defaultdict(float) for _ in chains]
    for position, racks, amount in flows:
        taken = [supplies[pool].take(amount) for pool in zip(racks, steps[position], strict=True)]
        for servers, part in side_by_side(taken):
            carried[position][servers] += part
    return {chain.name: to_paths(own) for chain, own in zip(chains, carried, strict=True) if own}


def on_fewer_paths(tree: Tree, chains: Sequence[Chain], routing: Routing) -> Routing:
    """The same load on every node and link, with the traffic of each pool dealt to its hosts anew."""
    by_racks: dict[tuple[int, tuple[int, ...]], float] = defaultdict(float)
    pools: dict[tuple[int, int], dict[int, None]] = defaultdict(dict)
    quota: dict[tuple[int, int], float] = defaultdict(float)
    rack = tree.rack.tolist()
    for position, chain in enumerate(chains):
        for path in routing.get(chain.name, ()) if chain.splittable and not chain.fixed_paths else ():
            hosts, flow = [tree.host(server) for server in path.servers], rate_of(chain) * path.share
            by_racks[position, tuple(rack[host] for host in hosts)] += flow
            for vnf, host in zip(tree.steps(chain.vnfs), hosts, strict=True):
                pools[rack[host], vnf][host] = None
                quota[vnf, host] += flow
    return {
        **routing,
        **to_routing(tree, chains, [(*key, flow) for key, flow in by_racks.items()], pools, quota),
    }


def to_paths(carried: Mapping[tuple[str, ...], float]) -> tuple[Path, ...]:
    """Amounts by servers as shares, without the slivers that rounding leaves."""
    if len(carried) == 1:
        return (Path(next(iter(carried)), 1.0),)
    least = sum(carried.values()) * 10 * _DUST
    total = sum([amount for amount in carried.values() if amount > least])
    return tuple([Path(servers, amount / total) for servers, amount in carried.items() if amount > least])
