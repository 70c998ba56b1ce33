"""Each server's VNFs and all paths from one linear program, in which no path leaves its rack."""

from __future__ import annotations

from collections import defaultdict
from math import prod

import numpy as np

from stringer_engine.bounds.program import Program
from stringer_engine.model.flows import to_routing
from stringer_engine.model.plan import Routing
from stringer_engine.model.tree import ALL, ROOT, Flags, Floats, Ints
from stringer_engine.search import parameters
from stringer_engine.search.relaxation.pools import Pools, whole_servers
from stringer_engine.search.task import Task


def matched_plan(task: Task, pools: Pools, hosts: Ints) -> Routing | None:
    """Paths on these hosts. None if a chain fits no rack, or if the programs would take too long."""
    tree, mixes = pools.tree, pools.mixes[0]
    blocks = np.array_split(hosts, -(-len(hosts) // parameters.MATCHED_AT_ONCE))
    columns = len(pools.demand) * len(blocks[0]) + 2 * len(mixes)
    cells = max(len(mixes) * tree.switch_count, prod(tree.shape))
    if columns > parameters.MOST_COLUMNS or cells > parameters.MOST_CELLS:
        return None
    if len(blocks) > 1 and not _is_small(pools, blocks[0]):
        return None
    flow, quota = np.zeros((len(mixes), tree.switch_count)), np.zeros(tree.shape)
    for block in blocks:
        if len(hosts) > parameters.LARGE and task.seconds_left <= 0:
            return None
        # First a server may run any mix of VNFs, and then only those of which it ran the most.
        shares = _solve(pools, block, tree.rate(ALL, block) * (pools.demand > 0)[:, None] > 0)[1]
        if tree.slots[block].max() > 1:
            may_run = ((-shares).argsort(axis=0).argsort(axis=0) < tree.slots[block]) & (shares > 1e-6)
        else:
            may_run = whole_servers(pools, block, shares, np.ones(len(block), np.int64), len(block)) > 0
        own, shares = _solve(pools, block, may_run)
        flow, quota[:, block] = flow + own, shares * tree.rate(ALL, block)
    return _routing(pools, flow, quota)


def routed_plan(pools: Pools, placed: Flags) -> Routing | None:
    """Paths on these instances. None if the program would be large, or a chain fits no rack."""
    tree, hosts = pools.tree, np.flatnonzero(placed.any(axis=0))
    if (
        len(hosts) > parameters.MATCHED_AT_ONCE
        or prod(tree.shape) > parameters.MOST_CELLS
        or not _is_small(pools, hosts)
    ):
        return None
    quota = np.zeros(tree.shape)
    flow, quota[:, hosts] = _solve(pools, hosts, placed[:, hosts])
    return _routing(pools, flow, quota * tree.rate(ALL))


def _is_small(pools: Pools, hosts: Ints) -> bool:
    return len(pools.mixes[0]) * len(np.unique(pools.tree.rack[hosts])) <= parameters.MOST_PAIRS


def _routing(pools: Pools, flow: Floats, quota: Floats) -> Routing | None:
    """From the flows by mix and switch, and the packets a second by VNF and host."""
    tree, members = pools.tree, defaultdict(list)
    for vnf, host in np.argwhere(quota > 0).tolist():
        members[int(tree.rack[host]), vnf].append(host)
    is_absent = np.array([np.bincount(tree.rack, own, tree.switch_count) <= 0 for own in quota])
    flows = pools.local_flows(flow * ((pools.mixes[0] > 0) @ is_absent == 0), np.arange(tree.switch_count))
    return to_routing(tree, pools.chains, flows, members, quota) if flows else None


def _solve(pools: Pools, hosts: Ints, may_run: Flags) -> tuple[Floats, Floats]:
    """With the most headroom: the flows by mix and switch, and the share of each host that each VNF takes.

    Rows: each mix, each pool, each switch, each switch's link, each host and each host's link. Columns: the
    headroom, the flows and the shares.
    """
    tree, (mixes, rates, _), unit = pools.tree, pools.mixes, pools.rates.mean()
    racks, vnfs = np.unique(tree.rack[hosts]), len(may_run)
    limits = [0 * rates, np.zeros(vnfs * len(racks)), tree.switch_rate, pools.link_rate]
    limits += [np.full(len(hosts), unit), pools.host_links[hosts]]
    pool_row, switch_row, link_row, host_row, host_link_row, _ = np.cumsum([len(part) for part in limits])
    program = Program(np.minimum(np.concatenate(limits) / unit, 1e9), interior=True)
    program.add_columns(np.maximum(rates / unit, 1e-5)[None], np.full(1, 100.0))

    # Where there are many mixes, each may use only some of the racks.
    turn = np.arange(len(racks)) - np.arange(len(mixes))[:, None]
    choices = len(racks) if _is_small(pools, hosts) else max(parameters.MOST_PAIRS // 2 // len(mixes), 2)
    mix, rack = np.nonzero(turn % len(racks) < choices)
    line = tree.ancestor[racks[rack]]
    # All traffic passes the root, wherever it goes. What it allows says nothing of what is best below it.
    entered = (line < tree.switch_count) & ((line != ROOT) | (ROOT in racks))
    load = entered * (2 + (mixes.sum(axis=1)[mix, None] - 1) * (line == racks[rack, None]))
    pool = pool_row + np.arange(vnfs) * len(racks) + rack[:, None]
    rows = np.column_stack([mix, pool, switch_row + line, link_row + line])
    columns = np.column_stack([-np.ones(len(mix)), mixes[mix], load, entered])
    # Among equal solutions, heavy mixes gather at one end. Racks then need fewer VNFs, and round better.
    work = mixes @ (1 / np.maximum(tree.kind_rate.max(axis=1), 1e-200))
    program.add_columns(
        columns, -parameters.GATHERING * (work[mix] / work.max()) ** 2 * rack / len(racks), rows
    )

    vnf, host = np.nonzero(may_run)
    pool = pool_row + vnf * len(racks) + np.searchsorted(racks, tree.rack[hosts[host]])
    # A host with one slot is all of one VNF in the end, so it cannot offset a fast one with a slow one.
    rate = np.where(
        tree.slots[hosts[host]] > 1, tree.rate(vnf, hosts[host]), pools.host_rate[vnf, hosts[host]]
    )
    rows = np.column_stack([pool, host_row + host, host_link_row + host])
    columns = np.column_stack([-rate / unit, np.ones(len(vnf)), rate / unit * (tree.slots[hosts[host]] > 1)])
    program.add_columns(columns, np.zeros(len(vnf)), rows)

    program.solve()
    flow, shares = np.zeros((len(mixes), tree.switch_count)), np.zeros(may_run.shape)
    flow[mix, racks[rack]] = program.values[1 : 1 + len(mix)]
    shares[vnf, host] = program.values[1 + len(mix) :] * rate / tree.rate(vnf, hosts[host])
    return flow, shares
