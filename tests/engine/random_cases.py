"""Seeded problems and objectives, drawn as widely as the model allows and unlike the engine's generator."""

import random
from collections import Counter
from dataclasses import dataclass, replace

from stringer_engine import Chain, Endpoint, Objective, Path, Problem, Server, Switch, Vnf
from tests.engine.oracle import Network

FEATURES = (
    *("endpoints", "links", "links_in_peak", "slots", "max_hops", "max_latency", "unsplittable"),
    *("apart", "fixed", "priorities", "strict_priority", "running", "idle"),
)
SIZES = {
    # The share of the cases, and the ranges of servers, VNF types, server types, chains and their steps.
    "tiny": (0.30, (1, 4), (1, 3), (1, 3), (1, 3), (1, 2)),
    "small": (0.56, (3, 12), (1, 6), (1, 6), (1, 8), (1, 3)),
    "medium": (0.11, (12, 32), (2, 14), (1, 6), (4, 16), (1, 4)),
    "large": (0.03, (40, 80), (15, 50), (1, 6), (15, 40), (1, 5)),
}


@dataclass(frozen=True)
class Case:
    problem: Problem
    objective: Objective
    size: str
    features: frozenset[str]


def draw_case(seed):
    draw = random.Random(seed)
    (size,) = draw.choices(list(SIZES), [shape[0] for shape in SIZES.values()])
    servers, vnf_types, server_types, chains, _ = (draw.randint(*span) for span in SIZES[size][1:])
    chance = draw.choice([0, 0.15, 0.3, 0.6])
    features = frozenset(feature for feature in FEATURES if draw.random() < chance)
    types = [f"t{n}" for n in range(server_types)]
    vnfs = _vnfs(draw, vnf_types, types)
    requests = _chains(draw, chains, vnfs, SIZES[size][-1], features)
    problem = _network(draw, servers, types, vnfs, features)
    problem = _loaded(draw, replace(problem, chains=requests), features)
    constrained = tuple(_constrained(draw, problem, request, features) for request in problem.chains)
    goals = [
        Objective(max_servers=servers),
        Objective(max_servers=draw.randint(servers // 2, servers)),
        Objective(beta=draw.choice([0, 1, draw.random(), draw.random()])),
        Objective(target_utilization=draw.uniform(0.2, 1)),
    ]
    return Case(replace(problem, chains=constrained), draw.choice(goals), size, features)


def _spread(draw, orders):
    """A factor, uniform in its logarithm over that many orders of magnitude."""
    return 10 ** draw.uniform(-orders / 2, orders / 2)


def _vnfs(draw, count, types):
    typical, orders = 1e4 * _spread(draw, 4), draw.choice([0, 1, 1, 3])
    vnfs = []
    for n in range(count):
        rate = typical * _spread(draw, orders)
        if len(types) > 1 and draw.random() < 0.7:
            able = [kind for kind in types if draw.random() < 0.85] or types[:1]
            rate = {kind: rate * _spread(draw, 1) for kind in able}
        vnfs.append(Vnf(f"v{n}", rate))
    return tuple(vnfs)


def _chains(draw, count, vnfs, steps, features):
    """Their rates are right only in proportion to each other."""
    skew, orders = draw.choice([0, 1, 2]), draw.choice([0.5, 2, 4, 6])
    popularity = [1 / rank**skew for rank in range(1, len(vnfs) + 1)]
    return tuple(
        Chain(
            f"c{n}",
            tuple(vnf.name for vnf in draw.choices(vnfs, popularity, k=draw.randint(*steps))),
            0.0 if n and "idle" in features and draw.random() < 0.3 else _spread(draw, orders),
            priority=draw.randint(0, 2) if features & {"priorities", "strict_priority"} else 0,
        )
        for n in range(count)
    )


def _network(draw, servers, types, vnfs, features):
    """An uneven tree with no chains, whose switches and links are yet to be sized."""
    switches = [Switch("w0", 1, members=draw.randint(1, 3))]
    for n in range(1, draw.randint(1, 4 + servers // 4)):
        switches.append(Switch(f"w{n}", 1, draw.choice(switches).name, buffer=draw.choice([None, None, 20])))
    parents = {switch.parent for switch in switches}
    racks = switches if draw.random() < 0.4 else [switch for switch in switches if switch.name not in parents]
    hosts = []
    for n in range(servers):
        kind = types[n] if n < len(types) else draw.choice(types)
        slots = draw.choice([1, 2, 2, 4]) if "slots" in features else 1
        running = draw.sample(vnfs, min(draw.randint(0, slots), len(vnfs))) if "running" in features else []
        rack, buffer = draw.choice(racks).name, draw.choice([None, None, 8])
        hosts.append(Server(f"s{n}", rack, kind, buffer, slots, running=tuple(vnf.name for vnf in running)))
    ends = range(draw.randint(1, 4) if "endpoints" in features else 0)
    return Problem(
        tuple(switches),
        tuple(hosts),
        vnfs,
        (),
        links_in_peak="links_in_peak" in features,
        strict_priority="strict_priority" in features,
        fewest_changes="running" in features and draw.random() < 0.5,
        endpoints=tuple(Endpoint(f"e{n}", draw.choice(switches).name) for n in ends),
    )


def _mean_rate(vnf):
    return sum(vnf.rate.values()) / len(vnf.rate) if isinstance(vnf.rate, dict) else vnf.rate


def _loaded(draw, problem, features):
    """Scales the chains from nearly idle to overloaded, and sizes switches and links so that some bind."""
    speed = {vnf.name: _mean_rate(vnf) for vnf in problem.vnfs}
    work = sum(chain.rate / speed[vnf] for chain in problem.chains for vnf in chain.vnfs)
    load = draw.choices([draw.uniform(0.05, 0.55), draw.uniform(0.55, 2), 1e-3 * _spread(draw, 4)], [7, 2, 1])
    factor = load[0] * len(problem.servers) / work
    chains = tuple(replace(chain, rate=chain.rate * factor) for chain in problem.chains)
    traffic = sum(chain.rate for chain in chains) / min(load[0] * 4, 1)
    network, roomy = Network(problem), draw.choice([4, 10, 100])
    below = Counter(node for server in problem.servers for node in network.line(server.name))

    def capacity(node, times):
        return traffic * times * (below[node.name] + 1) / (len(problem.servers) + 1) * _spread(draw, 0.8)

    def link(node):
        return capacity(node, 3) if features & {"links", "links_in_peak"} and draw.random() < 0.6 else None

    switches = tuple(replace(s, rate=capacity(s, roomy), link_rate=link(s)) for s in problem.switches)
    servers = tuple(replace(server, link_rate=link(server)) for server in problem.servers)
    return replace(problem, switches=switches, servers=servers, chains=chains)


def _constrained(draw, problem, chain, features):
    def wanted(feature):
        return feature in features and draw.random() < 0.45

    network = Network(problem)
    ends = [None, *(end.name for end in problem.endpoints)]
    chain = replace(chain, ingress=draw.choice(ends), egress=draw.choice(ends))

    def some_servers():
        """They can run the chain's VNFs, if any server can."""
        able = ([s for s in network.servers if network.speed(s, vnf)] for vnf in chain.vnfs)
        return tuple(draw.choice(servers or list(network.servers)) for servers in able)

    fields = {}
    if wanted("max_hops"):
        fields["max_hops"] = max(len(network.walk(chain, some_servers())) - draw.choice([0, 1, 1, 2, 3]), 2)
    if wanted("max_latency"):
        service = sum(1 / _mean_rate(vnf) * chain.vnfs.count(vnf.name) for vnf in problem.vnfs)
        fields["max_latency"] = service * draw.uniform(1.2, 12)
    if wanted("unsplittable"):
        fields["splittable"] = False
    if wanted("apart") and (other := draw.choice(problem.chains).name) != chain.name:
        fields |= {"apart_from": (other,), "apart_by": draw.choice(["rack", "pod"])}
    if wanted("fixed") and draw.random() < 0.6:
        ways = list(dict.fromkeys(some_servers() for _ in range(draw.randint(1, 2))))
        shares = [1.0] if len(ways) == 1 else [0.25, 0.75]
        fields["fixed_paths"] = tuple(map(Path, ways, shares))
    return replace(chain, **fields)
