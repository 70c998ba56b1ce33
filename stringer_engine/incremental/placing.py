"""Adding chains to a draft, and taking off those that overload it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from stringer_engine.incremental.draft import Draft
from stringer_engine.incremental.pathfinder import Caps, Pathfinder
from stringer_engine.model.flows import rate_of, to_paths, water_level
from stringer_engine.model.plan import TOLERANCE, Routing
from stringer_engine.model.problem import Chain, Path
from stringer_engine.model.rules import broken_constraint, can_follow, is_constrained, regions_used
from stringer_engine.model.tree import Floats

FULL = Caps(1.0, 1.0)
_SMALLEST_PIECE = 1e-3
"""Of a chain, or of the fastest server if the chain is larger."""
_ANOTHER_REGION = 1000.0
_ANOTHER_SERVER = 4.0


def place(draft: Draft, chain: Chain, caps: Caps, former: Sequence[Path] = ()) -> bool:
    """Adds the chain within the caps, on running instances where it can; or changes nothing.

    Each of its `former` paths that still has room for its share stays.
    """
    if chain.fixed_paths:
        return _place_fixed(draft, chain)
    if draft.out_of_time:
        return False
    instances = np.count_nonzero(draft.visits)
    staying = [path for path in former if can_follow(draft.tree, chain, path)]
    bias = barred_hosts(draft, chain)
    if former:
        bias += _ANOTHER_SERVER * ~np.isin(np.arange(len(bias)), draft.hosts(former))
    if not _fill(draft, chain, caps, bias, staying):
        return False
    paths = draft.routing[chain.name]
    stayed = {path.servers for path in paths} & {path.servers for path in staying}
    if len(paths) > 1 and not stayed and np.count_nonzero(draft.visits) > instances:
        _even_out(draft, chain, caps)
    return True


def place_all(
    draft: Draft, chains: Iterable[Chain], ladder: Sequence[Caps], former: Routing | None = None
) -> bool:
    """Adds each chain under the first caps that have room for it, those with the least freedom first."""

    def freedom(chain: Chain) -> tuple[bool, bool, bool, float]:
        return not chain.fixed_paths, chain.name not in draft.partners, not is_constrained(chain), -chain.rate

    def climb(chain: Chain) -> bool:
        paths = former.get(chain.name, ()) if former else ()
        if place(draft, chain, ladder[0], paths):
            return True
        # A chain that has no room at the top of the ladder need not try each rung.
        if chain.fixed_paths or (len(ladder) > 2 and not place(draft.copy(), chain, ladder[-1], paths)):
            return False
        rungs = (caps for caps in ladder[1:] if not short_vnfs(draft, chain, caps.server))
        return any(place(draft, chain, caps, paths) for caps in rungs)

    return all(map(climb, sorted(chains, key=freedom)))


def short_vnfs(draft: Draft, chain: Chain, level: float) -> list[int]:
    """The chain's VNFs that could not take it even if each had all the free servers to itself."""
    steps = draft.tree.steps(chain.vnfs)
    needs = {vnf: rate_of(chain) * steps.count(vnf) * (1 - 1e-9) for vnf in steps}
    return [vnf for vnf, need in needs.items() if draft.room(vnf, level) < need]


def ladder_from(level: float) -> list[Caps]:
    """Caps that rise from `level` to full. A crowded switch is no reason to crowd the servers."""
    levels = [level + (1 - level) * rise for rise in (0, 0.05, 0.15, 0.3, 0.5, 0.75, 1)]
    middle = levels[3]
    rungs = [Caps(level, level), Caps(level, middle), *(Caps(x, max(x, middle)) for x in levels[1:4])]
    return list(dict.fromkeys(rungs + [Caps(x, 1.0) for x in levels]))


def evict_excess(
    draft: Draft, host_caps: Floats | float = 1.0, rank: Callable[[Chain], float] = lambda _: 0
) -> list[Chain]:
    """Takes off few chains, of the lowest rank, until nothing is overloaded or above its host's cap."""
    tree = draft.tree

    def excess() -> Floats:
        """For every node and then every link, the share of its load that is too much."""
        fullness = [draft.switch_utilization, draft.work / host_caps, draft.entries / tree.link_rate]
        return 1 - 1 / np.maximum(np.concatenate(fullness), 1e-12)

    evicted: list[Chain] = []
    if excess().max() <= TOLERANCE:
        return evicted
    figures = draft.figures
    ranks = np.array([rank(chain) for chain in figures.chains], dtype=float)
    ranks += np.array([bool(chain.fixed_paths) for chain in figures.chains]) * (np.ptp(ranks) + 1)
    present = np.ones(len(ranks), dtype=bool)
    while (over := excess()).max() > TOLERANCE:
        through = (figures.leg_nodes == over.argmax() % tree.size).sum(axis=0) * figures.flow[
            figures.leg_path
        ]
        share = np.bincount(figures.owner[figures.leg_path], through, len(ranks)) * present
        if not share.any():
            break
        share *= (ranks == ranks[share > 0].min()) / share.sum()
        enough = np.where(share >= over.max(), share, np.inf)
        position = int(enough.argmin() if np.isfinite(enough).any() else share.argmax())
        present[position] = False
        evicted.append(figures.chains[position])
        draft.remove(evicted[-1])
    return evicted


def barred_hosts(draft: Draft, chain: Chain) -> Floats:
    """A cost for each host: infinite in the regions of the chains that this one is kept apart from."""
    tree = draft.tree
    bias = np.zeros(tree.server_count)
    for other, kind in draft.partners.get(chain.name, ()):
        taken = regions_used(tree, draft.routing.get(other, ()), kind)
        bias[np.isin(tree.region(kind), list(taken))] = np.inf
    return bias


def _fill(draft: Draft, chain: Chain, caps: Caps, bias: Floats, staying: Sequence[Path] = ()) -> bool:
    tree, steps = draft.tree, draft.tree.steps(chain.vnfs)
    if not tree.server_count:
        return False
    total = left = rate_of(chain)
    piece = (
        _SMALLEST_PIECE * min(total, float(tree.kind_rate[list(steps)].max())) if chain.splittable else total
    )
    waiting = {kind for other, kind in draft.partners.get(chain.name, ()) if other not in draft.routing}
    pieces: list[tuple[list[int], float]] = []
    for path in staying if chain.splittable or len(staying) == 1 else ():
        flow = min(total * path.share, left) if chain.splittable else total
        hosts = [tree.host(server) for server in path.servers]
        if flow > 0 and (found := Pathfinder(draft, chain, caps, flow, flow * (1 - 1e-9), bias).find(hosts)):
            pieces.append(found)
            draft.carry(steps, *found)
            left -= found[1]
    while left > total * 1e-9 and piece > 0:
        cost = bias
        for kind in sorted(waiting):
            # Stay in one region if possible, and leave the others to the partners.
            region = tree.region(kind)
            used = [region[host] for hosts, _ in pieces for host in hosts]
            if not used and (first := Pathfinder(draft, chain, caps, left, min(piece, left), bias).find()):
                used = [region[first[0][0]]]
            cost = cost + _ANOTHER_REGION * ~np.isin(region, used)
        found = Pathfinder(draft, chain, caps, left, min(piece, left) * (1 - 1e-9), cost).find()
        if found is None:
            break
        pieces.append(found)
        draft.carry(steps, *found)
        left -= found[1]

    flows: dict[tuple[str, ...], float] = defaultdict(float)
    for hosts, flow in pieces:
        draft.carry(steps, hosts, flow, -1)
        flows[tuple(tree.servers[host].name for host in hosts)] += flow
    if left > total * 1e-9:
        return False
    draft.add(chain, to_paths(flows))
    return True


def _even_out(draft: Draft, chain: Chain, caps: Caps) -> None:
    """Filling leaves the last new instance nearly idle: share the load among the same instances instead."""
    tree, allowed = draft.tree, draft.allowed
    hosts = draft.hosts(draft.routing[chain.name])
    bias = np.full(tree.server_count, np.inf)
    bias[hosts] = 0
    draft.allowed = draft.visits > 0
    ceiling, best = draft.ceiling, draft.remove(chain)
    draft.ceiling = ceiling.copy()
    steps = tree.steps(chain.vnfs)
    for vnf in set(steps):
        own = [host for host in hosts if draft.allowed[vnf, host] and tree.slots[host] == 1]
        servers = sorted((draft.work[host], tree.vnf_rate[vnf, host]) for host in own)
        level = water_level(servers, rate_of(chain) * steps.count(vnf))
        draft.ceiling[own] = np.minimum(ceiling[own], level * (1 + 1e-9))
    if not _fill(draft, chain, caps, bias):
        draft.add(chain, best)
    draft.allowed, draft.ceiling = allowed, ceiling


def fixed_paths_fault(draft: Draft, chain: Chain) -> str | None:
    """Why a chain cannot be on its fixed paths, whatever room there is."""
    if not all(can_follow(draft.tree, chain, path) for path in chain.fixed_paths):
        return "has a fixed path through a server that is missing or cannot run its VNF"
    if barred_hosts(draft, chain)[draft.hosts(chain.fixed_paths)].any():
        return "has a fixed path through the rack or pod of a chain that it is kept apart from"
    return broken_constraint(draft.tree, chain, chain.fixed_paths)


def _place_fixed(draft: Draft, chain: Chain) -> bool:
    if fixed_paths_fault(draft, chain):
        return False
    draft.add(chain, chain.fixed_paths)
    if overloaded := draft.is_overloaded():
        draft.remove(chain)
    return not overloaded
