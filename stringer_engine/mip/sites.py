"""The servers of the compact model: one integer for each VNF and set of interchangeable servers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from stringer_engine.mip.algebra import Model, Terms, Variable
from stringer_engine.model.tree import Flags


@dataclass(frozen=True)
class Site:
    """Equal servers in one rack, or a single one that something tells apart from the others."""

    rack: int
    hosts: list[int]
    pooled: bool
    rates: dict[int, float]
    """Of one server, by VNF."""
    counts: dict[int, Variable]
    """Of instances, by VNF."""
    used: Terms
    """The servers in use."""

    def chosen(self, running: Flags) -> list[tuple[int, int]]:
        """The VNF and the host of each instance in the solution, on hosts that run it already if possible."""
        wanted = [vnf for vnf, count in self.counts.items() for _ in range(round(count.varValue or 0))]
        if not self.pooled:
            return [(vnf, self.hosts[0]) for vnf in wanted]
        chosen, free = [], []
        for host in self.hosts:
            if (vnf := next((vnf for vnf in wanted if running[vnf, host]), None)) is None:
                free.append(host)
            else:
                wanted.remove(vnf)
                chosen.append((vnf, host))
        return chosen + list(zip(wanted, free, strict=False))


def define_sites(model: Model) -> list[Site]:
    """Each server runs no more VNFs than it has slots."""
    tree, chains = model.tree, model.task.chains
    links = tree.link_rate[tree.switch_count :]
    single = (tree.slots > 1) | (model.task.running.sum(axis=0) > 1)
    single |= (links < tree.vnf_rate.max(axis=0, initial=0)) & (not tree.links_in_peak)
    single[[h for c in chains for p in c.fixed_paths for s in p.servers if (h := tree.host(s)) >= 0]] = True
    single |= any(not chain.splittable and not chain.fixed_paths for chain in chains)
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for host in range(tree.server_count):
        alike[host if single[host] else (tree.rack[host], tree.kind[host], links[host])].append(host)

    wanted = sorted({vnf for chain in chains for vnf in tree.steps(chain.vnfs)})
    sites = []
    for hosts in alike.values():
        host, slots = hosts[0], int(tree.slots[hosts[0]])
        speed = np.minimum(tree.vnf_rate[:, host], np.inf if single[host] else links[host]).tolist()
        rates = {vnf: speed[vnf] for vnf in wanted if speed[vnf] > 0}
        counts = {vnf: model.integer(len(hosts)) for vnf in rates}
        used: Terms = [(count, 1) for count in counts.values()]
        model.at_most(used, len(hosts) * slots)
        if slots > 1:
            used = [(model.real(0, 1), 1)]
            for count in counts.values():
                model.at_most([(count, 1), (used[0][0], -1)])
        sites.append(Site(int(tree.rack[host]), hosts, not single[host], rates, counts, used))
    return sites
