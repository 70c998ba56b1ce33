"""A first plan from a linear program, for problems in which counting servers says too little."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from stringer_engine.model.plan import Routing
from stringer_engine.model.problem import Vnf
from stringer_engine.model.tree import Flags, Floats
from stringer_engine.search import parameters
from stringer_engine.search.relaxation.matching import matched_plan
from stringer_engine.search.relaxation.pools import Pools
from stringer_engine.search.relaxation.shares import shared_plan
from stringer_engine.search.task import Task


def relaxed_plan(task: Task, grown: Task, placed: Flags, peak: float, growth: Floats) -> Routing | None:
    """Paths that heed capacities, but may break other rules. None where `placed` will do as well.

    `peak` is the expected one, and `growth` says for each chain how many times idler its servers must be.
    In `grown`, the chains' rates are that much higher.
    """
    tree = task.tree
    if len(task.chains) * len(tree.vnf_names) > parameters.MOST_CELLS or any(
        c.fixed_paths for c in task.chains
    ):
        return None
    idling = _with_idle_vnfs(task, growth, peak)
    # Greedy paths scatter chains with latency limits, and then no server can be filled.
    is_crowded = peak > parameters.BUSIEST and any(chain.max_latency for chain in task.chains)
    if not (idling or tree.has_links or is_crowded):
        return None
    task, hosts = idling or grown, np.flatnonzero(placed.any(axis=0))
    peak = min(max(peak, task.bound.at(task.budget)), 1.0)
    has_own_links = len(np.unique(tree.link_rate[tree.switch_count :])) > parameters.FEW_LINK_RATES
    routing = None if has_own_links and tree.slots.max() > 1 else shared_plan(task, peak)
    if not routing and (idling or has_own_links) and not (tree.endpoints or task.running.any()):
        routing = matched_plan(task, Pools(task.tree, task.chains, peak / parameters.LINK_MARGIN), hosts)
    return routing if routing and task.figures(routing).peak <= peak * parameters.ROUNDING_LOSS else None


def _with_idle_vnfs(task: Task, growth: Floats, peak: float) -> Task | None:
    """The chains that need idle servers get slower copies of their VNFs, and so servers of their own.

    None if they would take few servers.
    """
    is_idle = growth * parameters.IDLE_CLASS > 1
    idle = [chain for chain, needs in zip(task.chains, is_idle.tolist(), strict=True) if needs]
    names = {vnf for chain in idle for vnf in chain.vnfs}
    if not idle:
        return None
    slowdown = float(np.average(growth[is_idle], weights=[chain.rate + 1e-9 for chain in idle]))
    fastest = dict(zip(task.tree.vnf_names, task.tree.kind_rate.max(axis=1).tolist(), strict=True))
    servers = sum(chain.rate / fastest[vnf] for chain in idle for vnf in chain.vnfs) * slowdown / peak
    if servers < max(len(names), parameters.FEW_IDLE * task.budget):
        return None
    # No name in a file has a slash, so these are free.
    copies = [
        Vnf(f"{vnf.name}/idle", _divided(vnf.rate, slowdown))
        for vnf in task.problem.vnfs
        if vnf.name in names
    ]
    renamed = {c.name: replace(c, vnfs=tuple(f"{vnf}/idle" for vnf in c.vnfs)) for c in idle}
    chains = tuple(renamed.get(chain.name, chain) for chain in task.chains)
    problem = replace(task.problem, vnfs=(*task.problem.vnfs, *copies), chains=chains)
    return Task.start(problem, task.objective, task.current, task.seconds_left)


def _divided(rate: float | Mapping[str, float], by: float) -> float | Mapping[str, float]:
    return {kind: own / by for kind, own in rate.items()} if isinstance(rate, Mapping) else rate / by
