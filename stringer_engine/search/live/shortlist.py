"""The few servers on which a chain will probably fit best. It only saves time: the kernel decides."""

from __future__ import annotations

import numpy as np

from stringer_engine.model.loads import Loads
from stringer_engine.model.problem import Chain
from stringer_engine.model.tree import ROOT, Flags, Floats
from stringer_engine.search import parameters


def shortlist(chain: Chain, loads: Loads, running: Flags, ceiling: Floats, target: float) -> set[int]:
    """For each of its VNFs, hosts with room under their ceiling: near the other VNFs and the chain's ends."""
    tree, spare = loads.tree, ceiling - loads.work
    offers = []
    nearness, rack_room = np.zeros((2, tree.switch_count))
    for vnf in set(tree.steps(chain.vnfs)):
        hosts = np.flatnonzero(running[vnf] & (spare > 1e-9))
        room = spare[hosts] * tree.rate(vnf, hosts)
        whole = room >= chain.rate
        nearness[tree.rack[hosts[whole]]] += 1
        nearness[tree.pod[hosts[whole]]] += 1
        rack_room += np.bincount(tree.rack[hosts], spare[hosts], tree.switch_count)
        offers.append((hosts, whole))
    for end in tree.ends(chain):
        nearness[list(tree.lineage[end])] += 1
    busy = np.maximum(loads.utilization[: tree.switch_count], loads.link_utilization[: tree.switch_count])
    decisive = 2 * (len(offers) + 2) * (len(tree.levels) + 1)
    merit = nearness - decisive * (busy >= target)
    merit[ROOT] = 0
    for level in tree.levels:
        merit[level] += merit[tree.parent[level]]
    # Ties go the same way for every VNF, so that their hosts share racks.
    merit += 0.5 * rack_room / (1 + rack_room)
    chosen: set[int] = set()
    for hosts, whole in offers:
        if len(hosts) > parameters.SHORTLIST:
            score = merit[tree.rack[hosts]] + decisive * whole + 1e-3 * spare[hosts]
            hosts = hosts[np.argpartition(-score, parameters.SHORTLIST)[: parameters.SHORTLIST]]
        chosen.update(hosts.tolist())
    return chosen
