from __future__ import annotations
import time
from dataclasses import replace
from stringer_engine.bounds.peak import PeakBound
from stringer_engine.incremental.draft import Draft
from stringer_engine.incremental.latency import meet_limits
from stringer_engine.incremental.placing import *
from stringer_engine.model.plan import *
from stringer_engine.model.rules import *
from stringer_engine.model.tree import Tree
from stringer_engine.planning.evaluation import make_plan


def replan(problem, current, objective=Objective(), *, preempt=False):
    start = time.perf_counter()
    tree = Tree(problem)
    instances = {i for i in instances_of(current) if can_run(tree, *i)}
    kept = {
        c.name: current.paths[c.name]
        for c in problem.chains
        if follows(c, current.paths.get(c.name, ()), instances)
    }
    draft = Draft(tree, problem.chains, kept, objective.max_servers or tree.server_count)
    evict_excess(draft, FULL)
    ladder = ladder_from(objective.target or 0.7)
    rejected = {}
    for chain in sorted(draft.missing(), key=lambda c: (c.name not in current.paths, -c.priority)):
        trial = draft.copy()
        if place_all(trial, [chain], ladder) and (
            not chain.max_latency or (trial := meet_limits(trial, ladder))
        ):
            draft = trial
        else:
            rejected[chain.name] = "no room"
    f = draft.figures
    plan = make_plan(
        f, draft.routing, rejected, PeakBound(tree, f.chains).at(f.servers_used), "replan", False
    )
    return replace(plan, seconds=time.perf_counter() - start)


def solve(
    problem, objective=Objective(), *, method="auto", time_limit=10.0, seed=0, current=None, progress=None
):
    return replan(problem, current or Layout(), objective)


def frontier(problem, *, method="auto", time_limit=10.0, current=None):
    return [solve(problem)]
