"""The first plan: place instances, then give each chain in turn its cheapest paths. It always finishes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from stringer_engine.bounds.peak import PeakBound
from stringer_engine.heuristic.dealing import dealt
from stringer_engine.heuristic.draft import Draft, Flows, in_order
from stringer_engine.heuristic.placement import place_instances
from stringer_engine.model.tree import Flags, Floats, Ints
from stringer_engine.task import Task, collector_paused

_TIGHT = 0.9
"""A chain that needs its servers below this fraction of the others' load gets idler ones set aside."""
_MANY_VNFS, _MANY_SERVERS = 32, 256
"""Above both, a few racks seldom hold all the VNFs of a chain."""
_BATCHES = 50
_TOLL = 0.1
"""Of the penalty, on a switch or link that will be full. It keeps early paths from wasting them."""


@collector_paused()
def construct(task: Task, budget: int) -> Draft:
    """A valid routing on at most `budget` servers, of the chains that find room in order of priority."""
    draft = Draft(task, budget)
    if not draft.possible.any() or not budget:
        return draft
    bearable = _bearable_load(draft)
    waiting = admission_order(draft)
    planned = _probably_fit(draft, waiting, bearable)
    if len(planned):
        level = _place(draft, planned, bearable)
        # Among chains that all fit, the least free go first. Where room is short, the smallest do.
        free = draft.chains["splittable"] & (draft.chains["descents"] < 0)
        keys = (
            np.minimum(bearable / level / _TIGHT, 1).round(2),
            draft.chains["partners"] == 0,
            free,
            -draft.chains["rate"] / draft.chains["capacity"],
        )
        order = in_order(planned, -draft.priority, ~draft.fixed, *keys)
        if len(np.unique(draft.state.steps)) > _MANY_VNFS and budget > _MANY_SERVERS:
            _fill_in_bulk(draft, order)
        _fill(draft, order)
    draft.nodes["expected"] = draft.chains["bearable"] = 0
    if not draft.deployed.all():
        settle(draft, waiting)
    return draft


def admission_order(draft: Draft, *keys: Flags) -> Ints:
    """The chains that can be deployed at all, by rank and then by the keys. Smaller ones leave more room."""
    return in_order(np.flatnonzero(draft.possible), -draft.rank, *keys, ~draft.fixed, draft.size)


def settle(draft: Draft, order: Ints, *former: Flows) -> None:
    """Makes a draft valid, at the expense of the last chains of the order, and adds those that then fit."""
    draft.nodes["expected"] = 0
    if not draft.is_valid:
        # With the switches' delays as they are now, whatever is kept will be in time.
        draft.nodes["expected"][: draft.tree.switch_count] = draft.nodes["load"][: draft.tree.switch_count]
        former = (draft.flows(), *(flows.where(~draft.deployed[flows.chain]) for flows in former))
        draft.clear()
    draft.stop_idle()
    draft.aim(draft.target or 1.0, 1.0)
    _fill(draft, order, *former)
    if draft.nodes["expected"].any():
        settle(draft, order)


def rebuild(draft: Draft, order: Ints) -> None:
    """Admits the chains again from nothing, on the same instances."""
    instances = draft.instances
    draft.clear()
    draft.place(instances)
    draft.aim(1.0, 1.0)
    _fill(draft, order)
    settle(draft, order)


def force(draft: Draft, order: Ints, former: Flows) -> None:
    """Deploys just these chains, on their former paths or else their cheapest, whatever that overloads."""
    draft.clear()
    draft.want(order)
    draft.admit(order[draft.fixed[order]])
    draft.keep(former)
    draft.admit(order)
    draft.refresh()


def _fill(draft: Draft, order: Ints, *former: Flows) -> None:
    """Adds those of the chains that fit to a valid draft, in turn, on their former paths where they can."""
    order = order[~draft.deployed[order]]
    draft.want(order)
    for flows in former:
        draft.keep(flows.in_order(order))
    draft.admit(order)
    draft.chains["missing"] = 0
    draft.refresh()
    # Paths were chosen for the switches' delays as they were. If those have grown too much, the last go.
    count = 1
    while (late := draft.late).any():
        order = order[draft.deployed[order]]
        last = order[draft.rank[order] == draft.rank[order[-1]]] if len(order) else np.flatnonzero(late)
        count *= 1 if late[last].any() else 2
        draft.withdraw(last[late[last]] if late[last].any() else order[-(count // 2) :])
        draft.refresh()
    if draft.task.strict_priority and not (deployed := draft.deployed).all():
        draft.withdraw(np.flatnonzero((draft.priority < draft.priority[~deployed].max()) & ~draft.in_force))
        draft.refresh()


def _fill_in_bulk(draft: Draft, order: Ints) -> None:
    """Deals out the chains that may be split, unless that strains the network, and searches for the rest."""

    def search(chains: Ints) -> None:
        # Each batch has its own allowance of effort, of which a search for rare VNFs takes much.
        for batch in filter(len, np.array_split(chains[~draft.deployed[chains]], _BATCHES)):
            _fill(draft, batch)

    free = draft.chains["splittable"] & (draft.chains["bearable"] == 0)
    search(order[~free[order]])
    before = draft.nodes["load"].copy()
    _fill(draft, rest := order[free[order]], dealt(draft, rest))
    is_strained = draft.nodes["load"] > np.maximum(draft.nodes["goal"], before) * (1 + 1e-6)
    if (is_strained & (draft.nodes["each"] > 0)).any():
        draft.withdraw(rest)
        draft.refresh()
    search(rest)


def likely_peak(draft: Draft, chains: Ints, bound: PeakBound) -> float:
    """An estimate for these chains: their bound, raised for the servers that latency limits keep idler."""
    budget, size, bearable = int(draft.terms["budget"]), draft.size[chains], _bearable_load(draft)[chains]
    level = _server_level(bound, budget)
    if (tight := bearable < level * _TIGHT).any() and np.isinf(draft.tree.kind_link).all():
        left = float(size.sum() / level - size / bearable @ tight)
        level = max(float(size @ ~tight) / max(left, 1e-9), level)
    return float(min(max(level, bound.at(budget)), 1.0))


def _ends_at_root(draft: Draft) -> Ints:
    """For each chain, how many of its ingress and egress are at the root."""
    return np.asarray((draft.chains["ingress"] == 0) * 1 + (draft.chains["egress"] == 0))


def _bearable_load(draft: Draft) -> Floats:
    """For each chain, about how busy its servers may be if it stays in a typical rack."""
    tree, chains, switches = draft.tree, draft.chains, draft.tree.switch_count
    loads = _network_loads(draft, np.flatnonzero(draft.possible), np.ones(len(draft.hosts), bool))[:switches]
    delay = tree.members[:switches] / tree.switch_rate / (1 - np.minimum(loads, 0.9))
    descent = np.append(delay, 0)[np.minimum(tree.ancestor[tree.rack], switches)].sum(axis=1)
    outside = _ends_at_root(draft)
    network = outside * np.median(descent) + (chains["length"] + 1 - outside) * np.median(delay[tree.rack])
    service = np.clip(draft.typical_service * chains["length"], draft.least_latency, draft.service)
    return np.asarray(np.maximum(1 - service / np.maximum(chains["max_latency"] - network, 1e-100), 0.05))


def _network_loads(draft: Draft, chains: Ints, hosts: Flags) -> Floats:
    """Of each switch and switch's link, if these chains were shared evenly among these hosts."""
    tree, own, switches = draft.tree, draft.chains[chains], draft.tree.switch_count
    share, lines = hosts / max(hosts.sum(), 1), np.minimum(tree.ancestor[tree.rack], switches)
    under = np.bincount(lines.ravel(), np.repeat(share, lines.shape[1]), switches + 1)[:-1]
    passes = own["rate"] @ _ends_at_root(draft)[chains]
    packets = np.zeros((3, tree.size))
    returns = np.bincount(tree.rack, share, switches) * (own["rate"] @ (own["length"] + 1) - passes)
    packets[:, :switches] = passes * under + returns, passes * under / 2, 0 * under
    return np.asarray(packets.ravel()[: len(draft.nodes)] * draft.nodes["each"])


def _probably_fit(draft: Draft, order: Ints, bearable: Floats) -> Ints:
    """The chains, taken in order, for whose work the servers suffice."""
    need, room = draft.size / np.maximum(bearable, 1e-9), float(draft.terms["budget"])
    chosen = []
    for position, own in zip(order.tolist(), need[order].tolist(), strict=True):
        if own <= room:
            chosen.append(position)
            room -= own
    return np.array(chosen, dtype=np.int64)


def _place(draft: Draft, planned: Ints, bearable: Floats) -> float:
    """Places instances for the planned chains and gives each node its goal. Returns that of the servers."""
    task, tree, budget = draft.task, draft.tree, int(draft.terms["budget"])
    chains = [task.chains[position] for position in planned.tolist()]
    bound = task.bound if len(chains) == len(task.chains) else PeakBound(tree, chains)
    network, level = bound.of_network(budget), _server_level(bound, budget)
    tight = bearable < level * _TIGHT
    if tight[planned].any() and np.isinf(tree.kind_link).all():
        # A chain that needs idle servers takes up as many as a larger one would. Slow links idle some anyway.
        growth = np.where(tight, likely_peak(draft, planned, bound) / bearable, 1)[planned].tolist()
        chains = [
            replace(c, rate=c.rate * more) if more > 1 else c for c, more in zip(chains, growth, strict=True)
        ]
        level = _server_level(bound := PeakBound(tree, chains), budget)
    draft.place(place_instances(bound, chains, budget, task.running))

    loads = _network_loads(draft, planned, draft.hosts["instances"] > 0)
    goals = np.full(len(draft.nodes), level)
    goals[draft.nodes["each"] > 0] = min(max(level, network), 1.0)
    draft.nodes["expected"], draft.chains["bearable"] = np.minimum(loads, 0.9), bearable * tight
    speed = draft.instance_rates().max(axis=0, initial=1e-9)
    draft.hosts["expected"] = np.minimum(tree.link_rate[tree.switch_count :] / speed, level)
    draft.aim(goals, 1.0, level)
    tightness = np.clip(2.5 * loads / draft.nodes["goal"] - 1.5, 0, 1)
    draft.nodes["toll"] = _TOLL * draft.nodes["base_penalty"] * tightness
    return level


def _server_level(bound: PeakBound, budget: int) -> float:
    allocation = bound.allocation(budget)
    level = allocation.peak if (bound.tree.slots == 1).all() else allocation.shared_bound
    return min(max(level, 1e-12), 1.0)
