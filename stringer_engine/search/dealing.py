"""Paths dealt out in bulk, for so many VNF types that no search of a few racks finds a chain's."""

from __future__ import annotations

import numpy as np

from stringer_engine.model.flows import Supply, side_by_side
from stringer_engine.model.tree import Ints
from stringer_engine.search.draft import Draft, Flows


def dealt(draft: Draft, chains: Ints) -> Flows:
    """Paths that fill the room of each VNF's instances evenly, whatever that asks of the switches."""
    tree, instances, rates = draft.tree, draft.instances, draft.chains["rate"].tolist()
    steps = {position: tree.steps(draft.task.chains[position].vnfs) for position in chains.tolist()}
    demand = [0.0] * len(instances)
    for position, own in steps.items():
        for vnf in own:
            demand[vnf] += rates[position]
    spare = np.maximum(draft.hosts["goal"] - draft.hosts["load"], 1e-12) / np.maximum(
        draft.hosts["instances"], 1
    )
    supplies = {}
    for vnf, wanted in enumerate(demand):
        if len(hosts := np.flatnonzero(instances[vnf])):
            room = spare[hosts] * tree.rate(vnf, hosts)
            amounts = (room * wanted / room.sum()).tolist()
            supplies[vnf] = Supply(zip((hosts + tree.switch_count).tolist(), amounts, strict=True))
    paths = [
        (position, flow, nodes)
        for position, own in steps.items()
        if all(vnf in supplies for vnf in own)
        for nodes, flow in side_by_side([supplies[vnf].take(rates[position]) for vnf in own])
    ]
    table = np.zeros((len(paths), int(draft.terms["longest"])), dtype=np.int64)
    for row, (_, _, nodes) in zip(table, paths, strict=True):
        row[: len(nodes)] = nodes
    return Flows(
        np.array([path[0] for path in paths], np.int64), np.array([path[1] for path in paths], float), table
    )
