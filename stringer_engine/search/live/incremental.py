"""The construction and its improvers for a live network, where every change has a cost."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from stringer_engine.model.plan import DEFAULT_TARGET, Routing
from stringer_engine.model.problem import Path
from stringer_engine.model.tree import Flags, Floats
from stringer_engine.search import parameters
from stringer_engine.search.admission import make_room
from stringer_engine.search.draft import Draft, in_order
from stringer_engine.search.filling import settle
from stringer_engine.search.mending import effort_for, mend
from stringer_engine.search.task import Candidate, Task


def keep_current(task: Task, _found: Candidate) -> Candidate | None:
    """A stage: the plan in force, changed as little as it can be."""
    in_force = task.current.paths if task.current else {}
    if not in_force and not (task.problem.fewest_changes and task.objective.target):
        return None
    routing = adjust(task, in_force, preempt=True)
    spares_the_blocked = task.problem.strict_priority and len(routing) < len(task.chains)
    return None if spares_the_blocked else task.candidate(routing)


def adjust(task: Task, former: Routing, *, preempt: bool) -> Routing:
    """A valid routing that keeps what it can of the former one."""
    # Going on until a pass changes nothing means that the next call, with the same problem, changes nothing.
    for _ in range(parameters.MOST_PASSES):
        routing, content = _pass(replace(task, effort=parameters.LIVE_EFFORT), former, preempt)
        if content or routing == former:
            break
        former = routing
    return routing


def _pass(task: Task, former: Routing, preempt: bool) -> tuple[Routing, bool]:
    """The routing, and whether it leaves nothing to be desired."""
    draft = Draft(task, task.tree.server_count, sum(map(len, former.values())))
    draft.target = target = task.objective.target or DEFAULT_TARGET
    flows = draft.flows_of(former)
    in_force = np.array([chain.name in former for chain in task.chains], dtype=bool)
    asks = np.array([bool(chain.apart_from) for chain in task.chains], dtype=bool)
    # A chain in force outranks the new ones of its own priority, and without preemption all of them.
    lead = 1 if preempt else 2 * np.ptp(np.append(draft.priority, 0)) + 1
    draft.in_force, draft.rank = in_force, 2 * draft.priority + lead * in_force
    draft.whole_tree_up_to = parameters.WHOLE_TREE_LIVE
    order = in_order(np.flatnonzero(draft.possible), -draft.rank, ~draft.fixed, asks)
    draft.load(flows.in_order(order))
    draft.terms["budget"] = max(task.budget, draft.terms["servers"])
    instances = draft.instances
    settle(draft, order)
    make_room(draft, order)
    even_out(draft, ~in_force, draft.instances & ~instances)
    _relieve(draft, target)
    routing = {name: unless_rounded(paths, former.get(name)) for name, paths in draft.routing().items()}
    return routing, bool(draft.deployed.all() and draft.hosts["load"].max(initial=0) <= target * (1 + 1e-6))


def unless_rounded(paths: tuple[Path, ...], former: tuple[Path, ...] | None) -> tuple[Path, ...]:
    """The former paths, if the new ones differ only by rounding."""
    if former and len(former) == len(paths) > 1:
        shares = {path.servers: path.share for path in former}
        if all(abs(shares.get(path.servers, -1) - path.share) < 2e-6 for path in paths):
            return former
    return paths


def even_out(draft: Draft, new: Flags, started: Flags) -> None:
    """Filling leaves the last new instance nearly idle, so new chains that are split are spread again."""
    flows, first = draft.flows(), draft.tree.switch_count
    split = new & ~draft.fixed & (np.bincount(flows.chain, minlength=len(new)) > 1)
    used = np.isin(np.arange(first, draft.tree.size), flows.hosts[split[flows.chain]])
    if not (started & used).any():
        return
    goals, counts = np.maximum(draft.nodes["load"], draft.target or 1.0), draft.counts()
    rates = draft.instance_rates()
    rates *= used & (draft.hosts["instances"] == 1)
    levels = rates @ draft.hosts["load"] / np.maximum(rates.sum(axis=1), 1e-200) * (1 + 1e-8)
    goals[first : draft.tree.size] = np.where(
        rates.any(axis=0), levels[(rates > 0).argmax(axis=0)], draft.hosts["load"]
    )
    draft.withdraw(chains := np.flatnonzero(split))
    draft.aim(goals, 1.0, level=draft.target or 1.0)
    draft.want(chains)
    draft.admit(chains, opening=False)
    draft.refresh()
    if not draft.is_valid or draft.counts() < counts:
        draft.load(flows)


def _relieve(draft: Draft, target: float) -> None:
    """Moves load off the servers above the target, if others have room for it."""
    before = draft.hosts["load"].copy()
    hot = before > target * (1 + 1e-6)
    if not any(
        draft.room(int(vnf), target) > 1e-9 for vnf in np.flatnonzero(draft.instances[:, hot].any(axis=1))
    ):
        return
    flows, goals, running = draft.flows(), np.maximum(draft.nodes["load"], target), draft.instances
    goals[draft.tree.switch_count : draft.tree.size] = target
    draft.aim(goals, 1.0, penalty=10 * parameters.PENALTY)
    mend(draft, effort_for(draft.task), reshaping=0)
    if draft.is_valid:
        _gather(draft, draft.instances & ~running, goals, target)
    after = draft.hosts["load"]
    is_worth_it = (after > target * (1 + 1e-6)).sum() < hot.sum() or (before - after)[
        hot
    ].max() >= parameters.WORTH_MOVING
    if not (is_worth_it and draft.is_valid):
        draft.load(flows)


def _gather(draft: Draft, started: Flags, goals: Floats, target: float) -> None:
    """On a large tree the search starts an instance near each busy server, where a few would do for all."""
    if (started.sum(axis=1) < 2).all():
        return
    flows, instances, counts = draft.flows(), draft.instances.sum(), draft.counts()
    most = np.maximum(draft.hosts["load"], target) * (1 + 1e-6)
    draft.load(flows.avoiding(np.flatnonzero(started.any(axis=0)) + draft.tree.switch_count))
    draft.want(flows.chain[~draft.deployed[flows.chain]])
    draft.aim(goals, 1.0, level=target)
    draft.admit(np.flatnonzero(draft.chains["missing"]))
    draft.refresh()
    is_better = draft.instances.sum() < instances and (draft.hosts["load"] <= most).all()
    if not (is_better and draft.is_valid and draft.counts() == counts):
        draft.load(flows)
