"""The stages that decide how many servers a plan uses."""

from __future__ import annotations

import math

import numpy as np

from stringer_engine.model.tree import Flags, Ints
from stringer_engine.search import parameters
from stringer_engine.search.budgets import weigh
from stringer_engine.search.construction import first_draft
from stringer_engine.search.draft import Draft, in_order
from stringer_engine.search.mending import deploy, effort_for, force, mend
from stringer_engine.search.peak import lower_peak
from stringer_engine.search.task import Candidate, Task


def choose_servers(task: Task, found: Candidate) -> Candidate | None:
    """A stage: new constructions on other numbers of servers, where the objective leaves the number open."""
    task, beta, target = task.improving(found), task.objective.beta, task.objective.target
    if beta is not None:
        return weigh(task, found, beta, _lowest_peak)
    if target is None or (task.problem.fewest_changes and found.meets(target)):
        return None
    # It climbs from the bound in growing steps until the target is met, and then bisects.
    low = task.proofs.fewest_servers(target)
    excess = found.servers * found.peak / target / max(low, 1) - 1
    stride, is_climbing = math.floor(low * np.clip(excess, 0, parameters.MOST_MORE_SERVERS)), True
    while low < (high := found.servers if found.meets(target) else task.budget + 1) and task.seconds_left > 0:
        budget = min(low + stride, high - 1) if is_climbing else (low + high - 1) // 2
        found = task.best(found, _under(task.on(budget), target))
        if found.meets(target) and found.servers <= budget:
            is_climbing = False
        else:
            low, stride = budget + 1, 2 * stride + 1
    return found


def _under(task: Task, goal: float) -> Candidate | None:
    """A construction for all the chains, mended towards the goal."""
    draft = first_draft(task, task.budget)
    draft.aim(goal)
    force(draft, np.arange(len(task.chains)), draft.flows())
    mend(draft, effort_for(task), math.sqrt(task.effort))
    return draft.candidate() if draft.is_valid else None


def _lowest_peak(task: Task, found: Candidate) -> Candidate | None:
    draft = first_draft(task, task.budget)
    if draft.deployed.all() or deploy(draft, np.arange(len(task.chains)), draft.flows(), 1.0):
        found = task.best(found, draft.candidate())
    return task.best(found, lower_peak(task, found))


def retire_servers(task: Task, found: Candidate) -> Candidate | None:
    """A stage: empties servers while every node stays under the target, or no higher than it is."""
    task, target, servers = task.improving(found), task.objective.target, found.servers
    if target is None or servers <= task.proofs.fewest_servers(max(target, found.peak)):
        return None
    draft, flows = Draft.of(task, servers, found.routing), None
    goals = np.maximum(draft.nodes["load"], target)
    count, failures, tried = servers, 0, np.zeros(len(draft.hosts), dtype=bool)
    while (
        failures < parameters.RETIREMENT_FAILURES * task.effort
        and task.seconds_left > 0
        and draft.terms["effort"] < effort_for(task)
        and task.bound.at(servers - 1) <= max(target, found.peak)
    ):
        draft.aim(goals)
        if not len(retired := _spare_hosts(draft, max(count // 2, 1), tried)):
            break
        before, draft.terms["budget"] = draft.flows(), servers - len(retired)
        force(draft, np.arange(len(task.chains)), before.avoiding(retired))
        if mend(draft, effort_for(task)):
            draft.stop_idle()
            flows, servers, count = draft.flows(), int(draft.terms["servers"]), 2 * len(retired)
        else:
            draft.terms["budget"], count, failures = servers, len(retired), failures + (len(retired) == 1)
            tried[retired - task.tree.switch_count] = len(retired) == 1
            draft.load(before)
    return draft.candidate(flows) if flows else None


def _spare_hosts(draft: Draft, most: int, tried: Flags) -> Ints:
    """The least loaded hosts, as nodes, for whose load the other instances of their VNFs have room."""
    hosts, rates = draft.hosts, draft.instance_rates()
    room, spare = rates @ np.maximum(hosts["goal"] - hosts["load"], 0), list[int]()
    for host in in_order(np.flatnonzero((hosts["instances"] > 0) & ~tried), hosts["load"]).tolist():
        own = hosts[host]
        lost = rates[:, host] * (own["goal"] - own["load"] + own["load"] / own["instances"])
        # Where VNFs can share servers, room for one can be made of room for another.
        is_spare = (lost <= room * (1 + 1e-9)).all() or (not spare and own["slots"] > 1)
        if is_spare and len(spare) < most:
            room, spare = room - lost, [*spare, host]
    return np.array(spare, dtype=np.int64) + draft.tree.switch_count
