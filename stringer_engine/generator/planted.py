"""Skewed and constrained problems, built round a valid plan whose servers are almost equally busy."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from random import Random

from stringer_engine.errors import unknown
from stringer_engine.generator.paper import generate
from stringer_engine.inputs.limits import MAX_CHAINS
from stringer_engine.model.figures import Figures
from stringer_engine.model.plan import Layout, Routing
from stringer_engine.model.problem import Chain, Endpoint, Path, Problem, Region, Vnf
from stringer_engine.model.rules import regions_used
from stringer_engine.model.tree import Tree
from stringer_engine.planning.evaluation import placement_of

_MIXED = ("sla", "hops", "unsplittable", "apart")
PLANTED_KINDS = (
    "free",
    "skewed",
    "latency",
    "tiers",
    *_MIXED,
    "slots",
    "links",
    "priority",
    "endpoints",
    "mix",
)


def plant(servers: int, kind: str = "free", seed: int = 0) -> tuple[Problem, Layout]:
    """A problem and a valid plan for it. Join kinds with `+`, in any order, as in `hops+unsplittable`."""
    kinds = set(kind.split("+"))
    for stranger in sorted(kinds.difference(PLANTED_KINDS)):
        raise ValueError(unknown("planted kind", stranger, PLANTED_KINDS))
    if servers < 4:
        raise ValueError("a planted kind needs at least 4 servers")
    draw = Random(f"{sorted(kinds)} {servers} {seed}")
    level = draw.uniform(0.9, 0.95) if "priority" in kinds else 0.6
    problem, offers = _equip(draw, generate(servers, chains=1), kinds)
    planted = list(_fill(draw, problem, offers, kinds, level))
    draw.shuffle(planted)
    routing = {f"c{n}": (path,) for n, (_, path) in enumerate(planted)}
    chains = [replace(chain, name=name) for name, (chain, _) in zip(routing, planted, strict=True)]
    problem = _size_network(draw, problem, Figures(Tree(problem), chains, routing), kinds, level)
    figures = Figures(Tree(problem), chains, routing)
    surplus = chains[: -(-len(chains) * 3 // 10)] if "priority" in kinds else []
    chains = [*_constrain(draw, figures, routing, kinds), *(replace(c, name=f"x{c.name}") for c in surplus)]
    return replace(problem, chains=tuple(chains)), Layout(placement_of(figures), routing)


def _equip(draw: Random, bare: Problem, kinds: set[str]) -> tuple[Problem, list[list[Vnf]]]:
    """The problem with its VNFs, server types and endpoints, and the VNFs that each server offers."""
    skewed, count = "skewed" in kinds, len(bare.servers)
    types = [f"type{n}" for n in range(4 if skewed else 2 if "mix" in kinds else 0)]
    vnfs, home = [], {}
    for n in range(max(16 if "slots" in kinds else 5, min(count // 2, 24) * skewed)):
        rate, best = draw.randrange(500, 1600, 50), draw.choice(types or [""])
        # Each VNF has one type that suits it best, so a plan that uses only those is hard to beat.
        rates = {t: round(rate * 1.3**i * (t == best or draw.uniform(0.6, 1))) for i, t in enumerate(types)}
        vnfs.append(Vnf(f"vnf{n}", rates or rate))
        home[f"vnf{n}"] = best
    weights, rare = [rank**-1.5 for rank in range(1, len(vnfs) + 1)], min(count // 8, 12) * skewed
    loners = {host: Vnf(f"rare{n}", 1000) for n, host in enumerate(draw.sample(range(count), rare))}
    servers, offers = [], []
    for host, server in enumerate(bare.servers):
        if host % len(vnfs) == 0:
            deck = draw.choices(vnfs, weights, k=len(vnfs)) if skewed else draw.sample(vnfs, len(vnfs))
        slots = draw.randint(2, 4) if "slots" in kinds else 1
        offers.append([loners.get(host, deck[host % len(vnfs)]), *draw.sample(vnfs, slots - 1)])
        suited = home.get(offers[-1][0].name) if skewed else None
        servers.append(replace(server, slots=slots, type=suited or (draw.choice(types) if types else None)))
    ends = tuple(Endpoint(f"at-{s.name}", s.name) for s in bare.switches if "endpoints" in kinds and s.parent)
    return Problem(bare.switches, tuple(servers), (*vnfs, *loners.values()), (), endpoints=ends), offers


def _fill(
    draw: Random, problem: Problem, offers: list[list[Vnf]], kinds: set[str], level: float
) -> Iterator[tuple[Chain, Path]]:
    """Chains that fill one rack after another. Servers that are left with room join the next rack."""
    servers, pod, count = problem.servers, {s.name: s.parent for s in problem.switches}, 0
    racks = list(dict.fromkeys(server.parent for server in servers))
    premium = set(draw.sample(racks, max(len(racks) // 4, 1) * ("tiers" in kinds)))
    room: dict[int, float] = {}

    def end_near(host: int) -> str | None:
        rack = servers[host].parent
        switch = draw.choices([rack, pod[rack], draw.choice(racks), None], [6, 2, 1, 1])[0]
        return switch and f"at-{switch}"

    for last, server in enumerate(servers):
        is_rare = offers[last][0].name.startswith("rare") and server.slots == 1
        room[last] = level / (10 ** draw.uniform(1, 3) if is_rare else 3 if server.parent in premium else 1)
        is_final = last + 1 == len(servers)
        # With the surplus of `priority`, the chains must still fit in a problem file.
        while (
            room and (is_final or servers[last + 1].parent != server.parent) and count < MAX_CHAINS * 3 // 4
        ):
            offered = [(host, draw.choice(offers[host])) for host in room]
            offered.sort(key=lambda offer: room[offer[0]] * draw.random())
            steps = list({vnf.name: (host, vnf) for host, vnf in offered}.values())[-draw.randint(2, 4) :]
            if len(steps) < 2 and len(room) < 4 and not is_final:
                break
            count += 1
            # In the order of their racks, so that no path comes back to one.
            steps.sort(key=lambda step: (servers[step[0]].parent, draw.random()))
            speed = {host: vnf.rate_on(servers[host].type) for host, vnf in steps}
            size = draw.uniform(150, 900) * level
            if "skewed" in kinds:
                size *= 10 ** -draw.uniform(0, 4) if draw.random() < 0.3 else 4
            rate = float(f"{min(size, *(room[host] * speed[host] for host in speed)):.4g}")
            for host in speed:
                room[host] -= rate / speed[host]
                if room[host] < level / 40:
                    del room[host]
            chain = Chain("", tuple(vnf.name for _, vnf in steps), rate)
            if problem.endpoints:
                chain = replace(chain, ingress=end_near(steps[0][0]), egress=end_near(steps[-1][0]))
            yield chain, Path(tuple(servers[host].name for host in speed), 1.0)


def _size_network(draw: Random, problem: Problem, figures: Figures, kinds: set[str], level: float) -> Problem:
    """Each layer's busiest switch gets half the servers' utilization, and each link little to spare."""
    tree, load = figures.tree, figures.load
    rates = [round(2 * (load[tree.depth == depth].max() or load.max()) / level) for depth in range(3)]
    links = {
        name: float(f"{traffic * draw.uniform(1.05, 1.1):.4g}")
        for name, depth, *both in zip(tree.names, tree.depth, figures.down, figures.up, strict=True)
        if "links" in kinds and depth >= 2 and (traffic := max(both))
    }
    layers = zip(tree.switches, tree.depth, strict=False)
    switches = tuple(replace(s, rate=rates[depth], link_rate=links.get(s.name)) for s, depth in layers)
    servers = tuple(replace(s, link_rate=links[s.name]) if s.name in links else s for s in problem.servers)
    return replace(problem, switches=switches, servers=servers)


def _constrain(draw: Random, figures: Figures, routing: Routing, kinds: set[str]) -> Iterator[Chain]:
    """The chains, with limits that the plan keeps: hops exactly, and latency with 5% to 10% to spare."""
    tree, limits = figures.tree, [float(f"{t * draw.uniform(1.05, 1.1):.4g}") for t in figures.latency]
    sla = dict(sorted(zip(figures.length.tolist(), limits, strict=True)))
    odds = {kind: 1 if kind in kinds else ("mix" in kinds) / 3 for kind in _MIXED}
    unpaired: list[str] = []
    for position, (chain, limit) in enumerate(zip(figures.chains, limits, strict=True)):
        has, paths = {kind for kind in _MIXED if draw.random() < odds[kind]}, routing[chain.name]
        by: Region = draw.choice(("rack", "pod"))
        partner: tuple[str, ...] = ()
        if ("apart" in kinds and position <= max(len(limits) // 2, 4)) or "apart" in has - kinds:
            ours = regions_used(tree, paths, by)
            partner = tuple(n for n in unpaired if not ours & regions_used(tree, routing[n], by))[:1]
            unpaired = [n for n in unpaired if n not in partner] if partner else [*unpaired, chain.name]
        shared_limit = sla[len(chain.vnfs)] if "sla" in has else None
        yield replace(
            chain,
            priority=draw.randint(1, 3) if "priority" in kinds else 0,
            max_latency=limit if kinds & {"latency", "tiers"} else shared_limit,
            max_hops=tree.hops(chain, [tree.host(s) for s in paths[0].servers]) if "hops" in has else None,
            splittable="unsplittable" not in has,
            apart_from=partner,
            apart_by=by if partner else "rack",
        )
