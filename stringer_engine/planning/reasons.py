"""Why a chain was left out, in words that say what ran out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from stringer_engine.incremental.draft import Draft
from stringer_engine.incremental.latency import faster_drafts
from stringer_engine.incremental.placing import (
    FULL,
    fixed_paths_fault,
    ladder_from,
    place,
    place_all,
    short_vnfs,
)
from stringer_engine.model.plan import DEFAULT_TARGET, Rejection
from stringer_engine.model.problem import Chain
from stringer_engine.model.tree import ROOT, Floats


def reasons(draft: Draft, *, strict: bool) -> dict[str, Rejection]:
    """The reason for each chain that the draft lacks. Past its deadline only quick tests are made."""
    missing = draft.missing()
    blocker = max(missing, key=lambda chain: chain.priority, default=None)
    found = {}
    for chain in missing:
        if strict and blocker and chain.priority < blocker.priority:
            reason = f"strict_priority: {blocker.name}, of a higher priority, was rejected"
            found[chain.name] = Rejection(reason, "priority")
        else:
            found[chain.name] = _plain_shortage(draft, chain) or _in_time(draft, chain)
    return found


def _in_time(draft: Draft, chain: Chain) -> Rejection:
    """A trial that the deadline cuts short finds no room, whatever there is, so it proves nothing."""
    if not draft.out_of_time:
        found = _by_trial(draft, chain)
        if not draft.out_of_time:
            return found
    return Rejection("the time limit ran out before room for it was found")


def _plain_shortage(draft: Draft, chain: Chain) -> Rejection | None:
    tree = draft.tree
    for name, vnf in zip(chain.vnfs, tree.steps(chain.vnfs), strict=True):
        if not tree.vnf_rate[vnf].any():
            return Rejection(f"no server can run {name}", "vnfs")
    if chain.fixed_paths and (fault := fixed_paths_fault(draft, chain)):
        return Rejection(f"it {fault}", "fixed_paths")
    if (room := _switch_room(draft)[ROOT]) < 2 * chain.rate:
        return Rejection(f"switch {tree.names[ROOT]} is full: {_shortfall(2 * chain.rate, room)}")
    for vnf in short_vnfs(draft, chain, 1.0):
        need = chain.rate * tree.steps(chain.vnfs).count(vnf)
        shortfall = _shortfall(need, draft.room(vnf, 1.0))
        return Rejection(
            f"no server capacity for {tree.vnf_names[vnf]}: {shortfall}; {_servers_in_use(draft)}"
        )
    return None


def _by_trial(draft: Draft, chain: Chain) -> Rejection:
    """Lifts one restriction after another, until the chain fits."""
    trial = draft.copy()
    trial.ceiling[:] = 1
    if place_all(trial, [chain], ladder_from(DEFAULT_TARGET)):
        return _latency_reason(trial, chain)
    if chain.fixed_paths:
        return Rejection("a server, switch or link on its fixed paths has no room for it", "fixed_paths")
    if others := ", ".join(dict(draft.partners.get(chain.name, ()))):
        trial.partners = {}
        if place(trial, chain, FULL):
            return Rejection(f"no rack or pod with room is left apart from {others}", "apart_from")
    if chain.max_hops is not None and place(trial, replace(chain, max_hops=None), FULL):
        return Rejection(f"no path with room is within its max_hops of {chain.max_hops}", "max_hops")
    if not chain.splittable and place(trial, replace(chain, max_hops=None, splittable=True), FULL):
        reason = f"it is not splittable, and no single path has room for {chain.rate:,.6g} packets/s"
        return Rejection(reason, "splittable")
    return Rejection(_network_reason(trial, replace(chain, max_hops=None, splittable=True)))


def _latency_reason(placed: Draft, chain: Chain) -> Rejection:
    figures = placed.figures
    late = [figures.chains[position].name for position in figures.late()]
    if chain.max_latency is not None and chain.name in late:
        trials = [placed, *faster_drafts(placed, chain, ladder_from(DEFAULT_TARGET))]
        if (reached := min(trial.latency(chain) for trial in trials)) > chain.max_latency:
            return Rejection(
                f"its max_latency of {chain.max_latency * 1e3:.4g} ms cannot be met; "
                f"the best found is {reached * 1e3:.4g} ms",
                "max_latency",
            )
        fastest = min(trials, key=lambda trial: trial.latency(chain)).figures
        late = [fastest.chains[position].name for position in fastest.late()]
    if late:
        return Rejection(f"it would take {late[0]} above its max_latency")
    return Rejection(f"this method found no room for it; {_servers_in_use(placed)}")


def _network_reason(draft: Draft, chain: Chain) -> str:
    """Names what is full once as much of the chain as fits is in, or else blames the servers."""
    tree, part = draft.tree, draft
    low, high = 0.0, chain.rate
    for _ in range(6):
        trial, rate = draft.copy(), (low + high) / 2
        if place(trial, replace(chain, rate=rate), FULL):
            part, low = trial, rate
        else:
            high = rate
    step = (high - low) * (len(chain.vnfs) + 1)
    fits = f"about {low:,.3g} of its {chain.rate:,.6g} packets/s would fit"
    switches, links = _switch_room(part), tree.link_rate - part.entries
    if not short_vnfs(part, replace(chain, rate=high - low), 1.0) and min(switches.min(), links.min()) < step:
        if links.min() < switches.min():
            return f"the link above {tree.names[int(links.argmin())]} is full: {fits}"
        return f"switch {tree.names[int(switches.argmin())]} is full: {fits}"
    return f"too few servers are left for {', '.join(dict.fromkeys(chain.vnfs))}: {_servers_in_use(draft)}"


def _switch_room(draft: Draft) -> Floats:
    return draft.tree.switch_rate * np.maximum(1 - draft.switch_utilization, 0)


def _shortfall(need: float, room: float) -> str:
    return f"it needs {need:,.6g} packets/s and {round(room, 6):,.6g} are left"


def _servers_in_use(draft: Draft) -> str:
    allowed = " allowed" if draft.budget < draft.tree.server_count else ""
    return f"{draft.servers_used} of the {draft.budget}{allowed} servers are in use"
