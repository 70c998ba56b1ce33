"""Searches that start from a valid plan and look for a better one. The caller keeps the better of the two."""

from __future__ import annotations

import math

import numpy as np

from stringer_engine.heuristic.construction import construct, force, likely_peak
from stringer_engine.heuristic.draft import PENALTY, Draft, in_order
from stringer_engine.heuristic.mending import MARGIN, deploy, effort_for, mend, repaired
from stringer_engine.heuristic.placement import place_instances
from stringer_engine.model.figures import Figures
from stringer_engine.model.plan import Objective, Routing
from stringer_engine.model.tree import Flags, Ints
from stringer_engine.relaxation.search import relaxed_routing, shortest_routing
from stringer_engine.task import Candidate, Task, best

_CLOSE_ENOUGH = 1.01
"""Of the bound. On a large tree, ordinary effort is not spent on coming closer."""
_LARGE = 256
_BRIEF = 0.01
"""An effort that is not worth a search of its own."""
_TIGHT = 0.95
_RELAXATION_WORK = 12_000, 800_000
"""For each server, and at most."""


def first_plan(task: Task, budget: int) -> Candidate | None:
    """The construction, mended if it leaves some chain out."""
    draft, everything = construct(task, budget), np.arange(len(task.chains))
    if budget and draft.possible.all() and not draft.deployed.all():
        deploy(draft, everything, draft.flows(), likely_peak(draft, everything, task.bound) * MARGIN)
    return draft.candidate() if draft.is_valid else None


def lowest_peak(task: Task, budget: int, found: Candidate | None, enough: float) -> Candidate | None:
    """The lowest peak found on at most `budget` servers. The search may stop at a peak of `enough`."""
    floor, goal = max(task.bound.at(budget), 1e-12), Objective(max_servers=budget)
    enough = max(enough, floor * (_CLOSE_ENOUGH if budget > _LARGE and task.effort <= 1 else 1))
    if found and found.meets(enough):
        return found
    routing = relax(task.share(0.3 if budget > _LARGE else 0.7), budget, found.figures if found else None)
    if routing and not (found and found.meets(task.figures(routing).peak)):
        found = best([found, repaired(task.share(0.5), routing, budget)], goal)
    if task.seconds_left > 0 and task.effort > _BRIEF and found and not found.meets(enough):
        found = best([found, _lower_peak(task, found, budget, enough)], goal)
    return found


def relax(task: Task, budget: int, known: Figures | None) -> Routing | None:
    """Local search finds it hard to share out tight switches and links, and a linear program does not.

    `known` is some plan for about these chains, which shows whether any is tight.
    """
    unsplittable = sum(chain.rate for chain in task.chains if not chain.splittable)
    pays = not known or known.link_utilization.max() > _TIGHT
    if known and not any(chain.max_latency for chain in task.chains):
        busiest = known.utilization[1 : task.tree.switch_count].max(initial=0)
        pays |= busiest > _TIGHT * task.bound.at(budget) or (budget <= _LARGE and not unsplittable)
    if not pays or task.seconds_left <= 0 or 2 * unsplittable > sum(chain.rate for chain in task.chains):
        return None
    work = min(_RELAXATION_WORK[0] * budget, _RELAXATION_WORK[1]) * task.effort
    return relaxed_routing(task, place_instances(task.bound, task.chains, budget, task.running), budget, work)


def _lower_peak(task: Task, start: Candidate, budget: int, enough: float) -> Candidate | None:
    """Bisects on the goal. What is learnt in failing at one goal soon reaches a higher one."""
    draft, floor = Draft.of(task, budget, start.routing), max(task.bound.at(budget), 1e-12)
    flows, peak, patience, effort = draft.flows(), start.peak, 1.0, effort_for(task)
    draw = np.random.default_rng(task.seed)
    low = min(likely_peak(draft, np.arange(len(task.chains)), task.bound), max(peak * 0.97, floor))
    # Latency limits make the lowest peak hard to guess, and a goal far below it only does harm.
    highest, stride = (low * 1.02, 1.0) if low == floor else (low * MARGIN, 0.015)
    draft.aim(floor)

    def watch() -> None:
        nonlocal flows, peak
        if draft.peak < peak * (1 - 1e-7) and draft.is_valid:
            flows, peak = draft.flows(), draft.peak

    while peak > enough * (1 + 1e-7) and task.seconds_left > 0 and draft.terms["effort"] < effort:
        if low > max(floor, peak / (1.002 if budget > _LARGE else 1.01)):
            low, patience = floor, patience + 0.5
            draft.aim(floor)
            if budget <= _LARGE:
                # On a small tree the search is soon stuck with the wrong VNFs, so some racks start afresh.
                emptied = (draw.random(task.tree.switch_count) < draw.uniform(0.2, 1))[task.tree.rack]
                kept = flows.avoiding(np.flatnonzero(emptied) + task.tree.switch_count)
                force(draft, draw.permutation(len(task.chains)), kept)
            elif patience > 1.5 * task.effort:
                break
        goal = min(max(low + 0.4 * (peak - low), peak * (1 - stride)), highest)
        goal, highest = goal if peak > floor * 1.002 else floor, 1.0
        draft.move_goal(goal, margin=(1 - floor / goal) / 2)
        if mend(draft, effort - draft.terms["effort"], patience, watch):
            stride *= 1.5
        else:
            low = goal * (1 + 1e-9)
        watch()
        if budget > _LARGE and draft.terms["violations"] > budget / 8:
            draft.load(flows)
        draft.terms["effort"] += effort / 1000  # For this loop itself.
    return draft.candidate(flows) if peak < start.peak else None


def fewer_servers(task: Task, start: Candidate, target: float) -> Candidate | None:
    """Retires servers while every node stays under the target, or no higher than it is."""
    draft, flows, servers = Draft.of(task, start.servers, start.routing), None, start.servers
    goals = np.maximum(draft.nodes["load"], min(target, 1.0))
    count, failures, tried = servers, 0, np.zeros(len(draft.hosts), dtype=bool)
    while failures < 3 * task.effort and task.seconds_left > 0 and draft.terms["effort"] < effort_for(task):
        draft.aim(goals)
        retired = _spare_hosts(draft, max(count // 2, 1), tried)
        if not len(retired) or task.bound.at(servers - 1) > max(target, start.peak):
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


def lower_latency(task: Task, start: Candidate, budget: int, target: float) -> Candidate:
    """At no higher a peak: the least load above the target, then few changes, then low latency."""
    if budget > 8 * _LARGE * task.effort and start.meets(target) and not start.changes:
        return start  # The effort that can be spared would change next to nothing.
    draft, found = Draft.of(task, budget, start.routing), start
    goal = Objective(max_servers=budget) if start.meets(target) else Objective(target_utilization=target)
    draft.aim(min(target, start.peak), start.peak, float(draft.hosts["load"].sum()) / budget, 100 * PENALTY)
    draft.terms["change_cost"] = PENALTY * task.running.any()
    rounds, effort = math.ceil(task.effort), min(effort_for(task) / 2, 2e6 * task.effort)
    # Heat lets the search out of a local optimum, but only helps if there is time to cool down again.
    heat = 0.1 * min(effort / rounds / 5000 / (len(draft.chains) + len(draft.hosts)), 1) ** 2
    # Where most servers are well under the peak they can be divided in many ways, so rounds differ more.
    patience = 4 if np.median(draft.hosts["load"][draft.hosts["instances"] > 0]) < 0.8 * start.peak else 2
    latencies = [math.inf] * patience
    for _ in range(rounds):
        if (latency := found.figures.mean_latency) > 0.998 * latencies[-patience]:
            break
        latencies.append(latency)
        for temperature in (*np.geomspace(heat, heat / 100, 10), 0, 0):
            if task.seconds_left > 0:
                draft.anneal(effort / rounds / 13, temperature, reshaping=0.6)
        found = best([found, annealed := draft.candidate()], goal) or found
        if task.seconds_left <= 0:
            break
        # Between servers that are exactly at the peak no single move fits, but a linear program finds a way.
        work = min(_RELAXATION_WORK[0] * budget / 4, 60_000) * task.effort / rounds
        if shorter := task.candidate(shortest_routing(task, (annealed or found).figures, start.peak, work)):
            draft.load(draft.flows_of(shorter.routing))
            draft.anneal(effort / rounds / 13, 0)
            found = best([found, shorter, draft.candidate()], goal) or found
    return found
