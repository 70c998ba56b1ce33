"""Adding chains to a draft, and taking off those that overload it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from stringer_engine.incremental.draft import Draft
from stringer_engine.incremental.pathfinder import Caps, Pathfinder
from stringer_engine.model.flows import rate_of, to_paths, water_level
from stringer_engine.model.plan import TOLERANCE
from stringer_engine.model.problem import Chain
from stringer_engine.model.rules import broken_constraint, can_run, is_constrained, regions_used
from stringer_engine.model.tree import Floats

FULL = Caps(1.0, 1.0)
_SMALLEST_PIECE = 1e-3
"""Of a chain, or of the fastest server if the chain is larger."""
_ANOTHER_REGION = 1000.0


def place(draft: Draft, chain: Chain, caps: Caps) -> bool:
    """Adds the chain within the caps, on running instances where it can; or changes nothing."""
    if chain.fixed_paths:
        return _place_fixed(draft, chain)
    instances = np.count_nonzero(draft.visits)
    if not _fill(draft, chain, caps, _bias(draft, chain)):
        return False
    if len(draft.routing[chain.name]) > 1 and np.count_nonzero(draft.visits) > instances:
        _even_out(draft, chain, caps)
    return True


def place_all(draft: Draft, chains: Iterable[Chain], ladder: Sequence[Caps]) -> bool:
    """Adds each chain under the first caps that have room for it, those with the least freedom first."""

    def freedom(chain: Chain) -> tuple[bool, bool, bool, float]:
        return not chain.fixed_paths, chain.name not in draft.partners, not is_constrained(chain), -chain.rate

    return all(any(place(draft, chain, caps) for caps in ladder) for chain in sorted(chains, key=freedom))


def ladder_from(level: float) -> list[Caps]:
    """Caps that rise from `level` to full. A crowded switch is no reason to crowd the servers."""
    levels = [level + (1 - level) * rise for rise in (0, 0.05, 0.15, 0.3, 0.5, 0.75, 1)]
    middle = levels[3]
    rungs = [Caps(level, level), Caps(level, middle), *(Caps(x, max(x, middle)) for x in levels[1:4])]
    return list(dict.fromkeys(rungs + [Caps(x, 1.0) for x in levels]))


def evict_excess(draft: Draft, caps: Caps, server_caps: Floats | None = None) -> list[Chain] | None:
    """Takes off few chains, so that no node is above its cap. None if fixed chains alone are too much."""
    tree, figures = draft.tree, draft.figures
    link_cap = (caps.switch if tree.links_in_peak else 1) * tree.link_rate
    host_cap = caps.server if server_caps is None else server_caps

    def excess() -> Floats:
        """For every node and then every link, the share of its load that is too much."""
        load = np.concatenate([tree.switch_load(draft.entries) / tree.switch_rate, draft.work, draft.entries])
        cap = np.concatenate(
            [np.full(tree.switch_count, caps.switch), np.broadcast_to(host_cap, len(draft.work))]
        )
        return 1 - np.concatenate([cap, link_cap]) / np.maximum(load, 1e-12)

    evicted: list[Chain] = []
    movable = np.array([not chain.fixed_paths for chain in figures.chains], dtype=bool)
    while (over := excess()).max() > TOLERANCE:
        node = int(over.argmax()) % tree.size
        through = (figures.leg_nodes == node).sum(axis=0) * figures.flow[figures.leg_path]
        share = np.bincount(figures.owner[figures.leg_path], through, len(movable))
        share = (
            share
            * movable
            / max(float(share[[c.name in draft.routing for c in figures.chains]].sum()), 1e-12)
        )
        if not share.any():
            return None
        enough = np.where(share >= over.max(), share, np.inf)
        position = int(enough.argmin() if np.isfinite(enough).any() else share.argmax())
        movable[position] = False
        evicted.append(figures.chains[position])
        draft.remove(evicted[-1])
    return evicted


def _bias(draft: Draft, chain: Chain) -> Floats:
    """Bars the hosts in the regions of the chains that this one is kept apart from."""
    tree = draft.tree
    bias = np.zeros(tree.server_count)
    for other, kind in draft.partners.get(chain.name, ()):
        taken = regions_used(tree, draft.routing.get(other, ()), kind)
        bias[np.isin(tree.region(kind), list(taken))] = np.inf
    return bias


def _fill(draft: Draft, chain: Chain, caps: Caps, bias: Floats) -> bool:
    tree, steps = draft.tree, draft.tree.steps(chain.vnfs)
    if not tree.server_count:
        return False
    total = left = rate_of(chain)
    piece = (
        _SMALLEST_PIECE * min(total, float(tree.kind_rate[list(steps)].max())) if chain.splittable else total
    )
    waiting = {kind for other, kind in draft.partners.get(chain.name, ()) if other not in draft.routing}
    pieces: list[tuple[list[int], float]] = []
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


def _place_fixed(draft: Draft, chain: Chain) -> bool:
    tree, paths = draft.tree, chain.fixed_paths
    steps = [step for path in paths for step in zip(path.servers, chain.vnfs, strict=False)]
    if len(steps) != len(paths) * len(chain.vnfs) or not all(can_run(tree, *step) for step in steps):
        return False
    hosts = draft.hosts(paths)
    if broken_constraint(tree, chain, paths) or _bias(draft, chain)[hosts].any():
        return False
    draft.add(chain, paths)
    utilization = [
        tree.switch_load(draft.entries) / tree.switch_rate,
        draft.work,
        draft.entries / tree.link_rate,
    ]
    crowded = ((draft.visits > 0).sum(axis=0) > tree.slots).any() or draft.servers_used > draft.budget
    if crowded or np.concatenate(utilization).max() > 1 + TOLERANCE:
        draft.remove(chain)
        return False
    return True
