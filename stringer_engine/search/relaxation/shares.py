"""A placement and its paths from one linear program, in which a server may be divided among VNFs."""

from __future__ import annotations

import numpy as np

from stringer_engine.model.plan import Routing
from stringer_engine.model.tree import Flags, Ints
from stringer_engine.search import parameters
from stringer_engine.search.relaxation.pools import IDLE, Pools, whole_servers
from stringer_engine.search.relaxation.routing import Router
from stringer_engine.search.relaxation.search import Search, work_for
from stringer_engine.search.task import Task


def shared_plan(task: Task, peak: float) -> Routing | None:
    """None if the program is too large, or if whole servers do not suffice. `peak` is the expected one."""
    tree, racks = task.tree, np.unique(task.tree.rack)
    # A site is the servers of one kind in one rack.
    sites = tree.rack * len(tree.kind_link) + tree.kind
    _, first, site = np.unique(sites, return_index=True, return_inverse=True)
    pools = Pools(tree, task.chains, peak / parameters.LINK_MARGIN)
    if len(racks) > parameters.MOST_RACKS or pools.rows(racks) + len(first) > parameters.MOST_ROWS:
        return None
    rates, stock = pools.host_rate[:, first] * (pools.demand > 0)[:, None], np.bincount(site)
    router = Router(pools, racks, peak)
    shares = router.share_servers(rates, np.searchsorted(racks, tree.rack[first]), stock, task.budget)
    counts = whole_servers(pools, first, shares, stock, task.budget)
    placement = _on_hosts(counts, site, task.running)
    pools = Pools(tree, task.chains, peak)
    search, enough = Search(task, pools, racks, task.budget, peak), router.headroom / parameters.PEAK_MARGIN
    search.router.solve(pools.capacity(placement)[:, racks], gap=parameters.RELAXATION_GAP)
    if search.router.headroom < enough and task.seconds_left > 0:
        placement = search.improve(placement, work_for(task) / 2, enough)
    return pools.routing(placement, flows) if (flows := search.router.flows()) else None


def _on_hosts(counts: Ints, site: Ints, running: Flags) -> Ints:
    """Each host's VNF. As many running instances stay as the counts allow."""
    placement, left = np.full(len(site), IDLE), counts.copy()
    for vnf, host in np.argwhere(running).tolist():
        if placement[host] == IDLE and left[vnf, site[host]]:
            placement[host] = vnf
            left[vnf, site[host]] -= 1
    for number, own in enumerate(left.T):
        free = np.flatnonzero((site == number) & (placement == IDLE))
        placement[free[: own.sum()]] = np.repeat(np.arange(len(own)), own)
    return placement
