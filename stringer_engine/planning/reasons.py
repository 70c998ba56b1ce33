"""Why a chain was left out, in words that say what ran out, and whether that is proven necessary."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import compress

import numpy as np

from stringer_engine.bounds.chains import proven_rejections
from stringer_engine.model.plan import Rejection, Routing
from stringer_engine.model.rules import broken_constraints, can_follow, partners
from stringer_engine.search.draft import Draft
from stringer_engine.search.kernel.state import NONE
from stringer_engine.search.task import Task

_SECONDS = 0.15
"""For the proofs, and again for the trials. The chains that are left then get only quick tests."""


def explain(
    task: Task, routing: Routing, budget: int, *, timed_out: bool = False
) -> tuple[dict[str, Rejection], bool]:
    """The reason for each chain that the routing lacks, and whether no plan can deploy more."""
    missing = [position for position, chain in enumerate(task.chains) if chain.name not in routing]
    if not missing:
        return {}, True
    draft = Draft.of(task, budget, routing)
    draft.aim(1.0, 1.0)
    draft.terms["strict"], draft.whole_tree_up_to = False, task.tree.server_count
    blocker = task.chains[max(missing, key=draft.priority.__getitem__)]
    blocked = (draft.priority < blocker.priority) & task.problem.strict_priority
    possible = list(compress(task.chains, draft.possible))
    names = proven_rejections(task.tree, possible, routing, budget, time.monotonic() + _SECONDS)
    proven = np.array([chain.name in names for chain in task.chains]) | ~draft.possible | blocked
    found, end = {}, time.monotonic() + _SECONDS
    room_for = cache(draft.room)
    for position in missing:
        if blocked[position]:
            why = Rejection(
                f"strict_priority: {blocker.name}, of a higher priority, was rejected", "priority"
            )
        else:
            why = _plain_cause(draft, position, room_for) or _by_trial(draft, position, end)
        if timed_out and not proven[position]:
            why = replace(
                why, reason=f"the time limit ran out before room for it was found; as it is, {why.reason}"
            )
        found[task.chains[position].name] = why
    return found, bool(proven[missing].all())


def _plain_cause(draft: Draft, position: int, room_for: Callable[[int, float], float]) -> Rejection | None:
    tree, chain = draft.tree, draft.task.chains[position]
    steps, paths = tree.steps(chain.vnfs), chain.fixed_paths
    for vnf in steps:
        if not tree.kind_rate[vnf].any():
            return Rejection(f"no server can run {tree.vnf_names[vnf]}", "vnfs")
    if not all(can_follow(tree, chain, path) for path in paths):
        return Rejection(
            "it has a fixed path through a server that is missing or cannot run its VNF", "fixed_paths"
        )
    if paths and (fault := next(broken_constraints(tree, chain, paths), None)):
        return Rejection(f"it {fault}", "fixed_paths")
    if chain.max_hops is not None and (hops := tree.fewest_hops(chain)) > chain.max_hops:
        return Rejection(
            f"its max_hops of {chain.max_hops} is below its shortest path, of {hops}", "max_hops"
        )
    if chain.max_latency and chain.max_latency <= draft.least_latency[position]:
        return _too_slow(chain.max_latency, f"idle servers take {draft.least_latency[position] * 1e3:.4g} ms")
    for end in (ends := tree.ends(chain)):
        room = tree.switch_rate[end] * max(1 - draft.nodes["load"][end], 0)
        if room < (need := chain.rate * ends.count(end)):
            return Rejection(f"switch {tree.names[end]} is full: {_shortfall(need, room)}")
    for vnf in steps:
        if (room := room_for(vnf, 1.0)) < (need := chain.rate * steps.count(vnf)) * (1 - 1e-9):
            name = tree.vnf_names[vnf]
            return Rejection(
                f"no server capacity for {name}: {_shortfall(need, room)}; {_servers_in_use(draft)}"
            )
    return None


@contextmanager
def _trial(draft: Draft, position: int, **fields: object) -> Iterator[bool]:
    """Whether the chain gets paths with these fields changed, whatever the latency. It is taken off again."""
    chain, instances, chosen = draft.chains[position].copy(), draft.instances, np.array([position])
    for name, value in fields.items():
        draft.chains[name][position] = value
    draft.want(chosen)
    draft.admit(chosen, fastest=bool(np.isfinite(chain["max_latency"])))
    yield bool(draft.deployed[position])
    draft.withdraw(chosen)
    draft.place(instances)
    for name in fields:
        draft.chains[name][position] = chain[name]


def _by_trial(draft: Draft, position: int, end: float) -> Rejection:
    """Lifts one restriction after another, until the chain fits."""
    chain = draft.task.chains[position]
    if time.monotonic() > end:
        return Rejection("no path that keeps every rule has room for it")
    with _trial(draft, position) as fits:
        if fits:
            return _latency_cause(draft, position)
    others = dict(partners(draft.task.chains).get(chain.name, ()))
    names = [c.name for c in compress(draft.task.chains, draft.deployed) if c.name in others]
    apart = ", ".join(names[:3]) + f" and {len(names) - 3:,} more" * (len(names) > 3)
    lifted: dict[str, object] = {}
    for lift, field, reason in (
        ({"partners": 0}, "apart_from", f"no rack or pod with room is left apart from {apart}"),
        ({"descents": NONE}, "max_hops", f"no path with room is within its max_hops of {chain.max_hops}"),
        (
            {"splittable": True},
            "splittable",
            f"it is not splittable, and no single path has room for {chain.rate:,.6g} packets/s",
        ),
    ):
        lifted |= lift
        with _trial(draft, position, **lifted) as fits:
            if fits:
                return Rejection(reason, field)
        if chain.fixed_paths:
            return Rejection("a server, switch or link on its fixed paths has no room for it", "fixed_paths")
    return Rejection(_network_cause(draft, position, lifted))


def _latency_cause(draft: Draft, position: int) -> Rejection:
    chains = draft.task.chains
    draft.refresh()
    if draft.late[position]:
        reached = draft.chains["latency"][position]
        return _too_slow(draft.chains["max_latency"][position], f"the best found is {reached * 1e3:.4g} ms")
    if draft.late.any():
        return Rejection(f"it would take {chains[int(draft.late.argmax())].name} above its max_latency")
    return Rejection(f"this method found no room for it; {_servers_in_use(draft)}")


def _network_cause(draft: Draft, position: int, lifted: dict[str, object]) -> str:
    """Names what is full once as much of the chain as fits is in, or else blames the servers."""
    tree, chain, loads = draft.tree, draft.task.chains[position], draft.nodes["load"].copy()
    low, high, each = 0.0, chain.rate, draft.nodes["each"]
    for _ in range(6):
        with _trial(draft, position, **lifted, rate=(rate := (low + high) / 2)) as fits:
            low, high, loads = (rate, high, draft.nodes["load"].copy()) if fits else (low, rate, loads)
    room = np.divide(1 - loads, each, np.full(len(each), np.inf), where=each > 0)
    if room.min() < (high - low) * (len(chain.vnfs) + 1):
        part = "the link above" if room.argmin() >= tree.size else "switch"
        fit = f"about {low:,.3g} of its {chain.rate:,.6g} packets/s would fit"
        return f"{part} {tree.names[room.argmin() % tree.size]} is full: {fit}"
    return f"too few servers are left for {', '.join(dict.fromkeys(chain.vnfs))}: {_servers_in_use(draft)}"


def _too_slow(limit: float, instead: str) -> Rejection:
    return Rejection(f"its max_latency of {limit * 1e3:.4g} ms cannot be met; {instead}", "max_latency")


def _shortfall(need: float, room: float) -> str:
    return f"it needs {need:,.6g} packets/s and {round(room, 6):,.6g} are left"


def _servers_in_use(draft: Draft) -> str:
    budget = draft.terms["budget"]
    allowed = " allowed" if budget < draft.tree.server_count else ""
    return f"{draft.terms['servers']} of the {budget}{allowed} servers are in use"
