"""What makes a set of paths a valid plan."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from stringer_engine.model.figures import Figures
from stringer_engine.model.plan import TOLERANCE, Layout, Routing
from stringer_engine.model.problem import Chain, Path, Region
from stringer_engine.model.tree import Tree

Instance = tuple[str, str]
"""A server and a VNF that it runs."""
Partners = dict[str, list[tuple[str, Region]]]


def instances_of(layout: Layout) -> set[Instance]:
    return {(server, vnf) for server, vnfs in layout.placement.items() for vnf in vnfs}


def can_run(tree: Tree, server: str, vnf: str) -> bool:
    host = tree.host(server)
    return (
        host >= 0
        and vnf in tree.vnf_index
        and tree.kind_rate.item(tree.vnf_index[vnf], tree.kind.item(host)) > 0
    )


def can_follow(tree: Tree, chain: Chain, path: Path) -> bool:
    """Whether the path's servers exist and could run the chain's VNFs."""
    steps = zip(path.servers, chain.vnfs, strict=False)
    return len(path.servers) == len(chain.vnfs) and all(can_run(tree, *step) for step in steps)


def _path_fault(chain: Chain, paths: Sequence[Path], instances: set[Instance]) -> str | None:
    """Why the paths do not take all of the chain's traffic through instances of its VNFs, in order."""
    for path in paths:
        if len(path.servers) != len(chain.vnfs):
            return f"a path has {len(path.servers)} servers"
        for server, vnf in zip(path.servers, chain.vnfs, strict=True):
            if (server, vnf) not in instances:
                return f"the placement has no {vnf} on {server!r}"
        if not path.share > 0:
            return f"a path has the share {path.share}; leave it out"
    total = sum(path.share for path in paths)
    return None if abs(total - 1) <= 1e-6 else f"they add up to {total:.7g}"


def layout_faults(tree: Tree, chains: Sequence[Chain], layout: Layout) -> Iterator[tuple[str, str]]:
    """The field and the cause of everything that keeps a layout from having figures at all."""
    for server, vnfs in layout.placement.items():
        host = tree.host(server)
        if host < 0:
            yield f"placement.{server}", "there is no such server"
        elif len(vnfs) > tree.slots[host]:
            yield f"placement.{server}", f"has {len(vnfs)} VNFs, but slots for {tree.slots[host]}"
        elif unfit := [vnf for vnf in vnfs if not can_run(tree, server, vnf)]:
            yield f"placement.{server}", f"this server cannot run {unfit[0]!r}"
    instances = instances_of(layout)
    for chain in chains:
        if chain.name in layout.paths and (fault := _path_fault(chain, layout.paths[chain.name], instances)):
            rule = f"must visit instances of {' > '.join(chain.vnfs)}, with shares that add up to 1"
            yield f"chains.{chain.name}.paths", f"{rule}, but {fault}"


def is_constrained(chain: Chain) -> bool:
    """Whether the chain's own fields restrict its paths."""
    return chain.max_hops is not None or not chain.splittable or bool(chain.fixed_paths)


def broken_constraints(tree: Tree, chain: Chain, paths: Sequence[Path]) -> Iterator[str]:
    """Those of the chain's own restrictions that the paths break."""
    if chain.fixed_paths and tuple(paths) != chain.fixed_paths:
        yield "is not on its fixed paths"
    if not chain.splittable and len(paths) > 1:
        yield "is split, but is not splittable"
    if chain.max_hops is not None:
        longest = max(tree.hops(chain, [tree.host(server) for server in path.servers]) for path in paths)
        if longest > chain.max_hops:
            yield f"has a path of {longest} hops, above its max_hops of {chain.max_hops}"


def may_take(tree: Tree, chain: Chain, paths: Sequence[Path]) -> bool:
    """Whether the paths exist and keep the chain's own restrictions."""
    return all(can_follow(tree, chain, path) for path in paths) and not any(
        broken_constraints(tree, chain, paths)
    )


def partners(chains: Sequence[Chain]) -> Partners:
    """For each chain that is kept apart from others, those others. It takes one of a pair to ask."""
    found: Partners = defaultdict(list)
    asking = [chain for chain in chains if chain.apart_from]
    names = {chain.name for chain in chains} if asking else set()
    for chain in asking:
        for other in chain.apart_from:
            if other in names and other != chain.name:
                found[chain.name].append((other, chain.apart_by))
                found[other].append((chain.name, chain.apart_by))
    return dict(found)


def regions_used(tree: Tree, paths: Sequence[Path], kind: Region) -> set[int]:
    region = tree.region(kind)
    return {int(region[tree.host(server)]) for path in paths for server in path.servers}


def clashes(tree: Tree, apart: Partners, routing: Routing) -> Iterator[tuple[str, str, Region]]:
    """The pairs of chains that share a rack or a pod and must not."""
    for name, others in apart.items():
        for other, kind in others:
            ours, theirs = (regions_used(tree, routing.get(n, ()), kind) for n in (name, other))
            if name < other and ours & theirs:
                yield name, other, kind


def violations(figures: Figures, routing: Routing) -> Iterator[str]:
    """Every capacity or constraint that a routing breaks, in words."""
    tree = figures.tree
    for node in np.flatnonzero(figures.utilization > 1 + TOLERANCE):
        yield f"{tree.names[node]} is over capacity, at {figures.utilization[node]:.1%}"
    for node in np.flatnonzero(figures.link_utilization > 1 + TOLERANCE):
        yield f"the link above {tree.names[node]} is over capacity, at {figures.link_utilization[node]:.1%}"
    for host in np.flatnonzero(figures.instances > tree.slots):
        yield f"{tree.servers[host].name} runs more VNFs than its {tree.slots[host]} slots"
    for chain in figures.chains:
        for broken in broken_constraints(tree, chain, routing[chain.name]) if is_constrained(chain) else ():
            yield f"{chain.name} {broken}"
    for name, other, kind in clashes(tree, partners(figures.chains), routing):
        yield f"{name} and {other} share a {kind}"
    for position in figures.late():
        chain, latency = figures.chains[position], figures.latency[position] * 1e3
        limit = (chain.max_latency or 0) * 1e3
        yield f"{chain.name} takes a predicted {latency:.4g} ms, above its max_latency of {limit:.4g} ms"


def is_valid(figures: Figures, routing: Routing) -> bool:
    return next(violations(figures, routing), None) is None
