"""Problems for the tests: regular ones to work out by hand, and seeded irregular ones."""

import random
from dataclasses import replace
from importlib.resources import files

from stringer_engine import Chain, Endpoint, Path, Problem, Server, Switch, Vnf
from stringer_engine.inputs.chains import read_located_chains
from stringer_engine.inputs.specs import RequestSpec

EXAMPLES = files("stringer_engine") / "examples"
EXTENSIONS = ("links", "links_in_peak", "max_hops", "slots", "unsplittable", "apart", "fixed")
"""Those of the paper's appendix."""


def regular(*chains, pods=1, racks=1, servers=2, switch_rate=1e6, **fields):
    """Equal servers s0, s1, ... on which each of the VNFs a, b and c serves 1,000 packets a second."""
    switches = [Switch("core", switch_rate * 10)]
    switches += [Switch(f"agg{pod}", switch_rate * 10, "core") for pod in range(pods)]
    switches += [Switch(f"tor{rack}", switch_rate, f"agg{rack // racks}") for rack in range(pods * racks)]
    hosts = tuple(Server(f"s{n}", f"tor{n // servers}") for n in range(pods * racks * servers))
    return Problem(tuple(switches), hosts, tuple(Vnf(name, 1000) for name in "abc"), chains, **fields)


def chain(name, vnfs, rate, **fields):
    """`vnfs` has a letter for each step."""
    return Chain(name, tuple(vnfs), rate, **fields)


def with_servers(problem, **fields):
    return replace(problem, servers=tuple(replace(server, **fields) for server in problem.servers))


def with_endpoints(problem, *switches):
    """An endpoint at each of the switches, called after it: `at-tor0`."""
    return replace(problem, endpoints=tuple(Endpoint(f"at-{switch}", switch) for switch in switches))


def irregular(seed, extensions=(), *, servers=4, chains=2, load=0.35):
    """A lopsided tree of any depth, with servers at any level. `load` is about their mean utilization."""
    draw = random.Random(f"{seed} {extensions}")
    vnfs = (Vnf("a", draw.randint(600, 1500)), Vnf("b", {"old": 500, "new": draw.randint(700, 2000)}))
    vnfs += (Vnf("c", {"new": 1200}),) if servers > 4 else ()
    rate = load * servers * 1000 / chains / 2
    requests = [
        Chain(
            f"c{n}",
            tuple(vnf.name for vnf in draw.choices(vnfs, k=draw.randint(1, 3))),
            round(rate * draw.uniform(0.4, 1.6), 1),
            priority=draw.randint(0, 2),
        )
        for n in range(chains)
    ]
    traffic = sum(request.rate for request in requests)

    def link(typical):
        limited = {"links", "links_in_peak"} & set(extensions) and draw.random() < 0.6
        return round(typical * draw.uniform(0.5, 2)) if limited else None

    switches = [Switch("w0", round(traffic * draw.uniform(4, 14)), members=draw.randint(1, 2))]
    for n in range(1, draw.randint(2, 3) + servers // 3):
        above = draw.choice(switches).name
        switches.append(Switch(f"w{n}", round(traffic * draw.uniform(2, 9)), above, link_rate=link(traffic)))
    hosts = [
        Server(
            f"s{n}",
            draw.choice(switches[1:] * 3 + switches).name,
            draw.choice(["old", "new"]) if n else "new",
            buffer=draw.choice([None, None, 8]),
            slots=draw.randint(1, 2) if "slots" in extensions else 1,
            link_rate=link(500),
        )
        for n in range(servers)
    ]
    problem = Problem(
        tuple(switches),
        tuple(hosts),
        vnfs,
        tuple(requests),
        links_in_peak="links_in_peak" in extensions,
        strict_priority="strict" in extensions,
    )
    if "endpoints" in extensions:
        problem = with_endpoints(problem, *(switch.name for switch in switches))
    return replace(problem, chains=tuple(_constrained(draw, problem, n, extensions) for n in range(chains)))


def _constrained(draw, problem, position, extensions):
    request, fields = problem.chains[position], {}

    def wanted(extension):
        return extension in extensions and (position == 1 or draw.random() < 0.3)

    if "endpoints" in extensions:
        ends = [None, *(end.name for end in problem.endpoints)]
        fields |= {"ingress": draw.choice(ends), "egress": draw.choice(ends)}
    if wanted("max_hops"):
        fields["max_hops"] = 2 * len(request.vnfs) + draw.choice([2, 4, 6])
    if wanted("unsplittable"):
        fields["splittable"] = False
    if wanted("apart") and position:
        fields |= {"apart_from": (f"c{draw.randrange(position)}",), "apart_by": draw.choice(["rack", "pod"])}
    if wanted("max_latency"):
        fields["max_latency"] = len(request.vnfs) * draw.uniform(0.002, 0.005)
    if wanted("fixed"):
        order = draw.sample(problem.servers, len(problem.servers))
        host = {vnf.name: server.name for vnf, server in zip(problem.vnfs, order, strict=False)}
        fields["fixed_paths"] = (Path(tuple(host[vnf] for vnf in request.vnfs), 1.0),)
    return replace(request, **fields)


def some_extensions(seed, *more):
    """A seeded mix of two to four."""
    draw = random.Random(seed)
    return tuple(draw.sample([*EXTENSIONS, *more], draw.randint(2, 4)))


def read_chains(path, model=RequestSpec):
    return list(read_located_chains(path, model).values())
