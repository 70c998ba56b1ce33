"""Paths for a few chains, with all other chains as a load that cannot move."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stringer_engine.model.loads import Loads
from stringer_engine.model.plan import Routing
from stringer_engine.model.problem import Chain, Problem
from stringer_engine.model.tree import Floats, Ints, Tree
from stringer_engine.search import parameters
from stringer_engine.search.draft import Draft, in_order
from stringer_engine.search.live.incremental import even_out, unless_rounded
from stringer_engine.search.live.shortlist import shortlist
from stringer_engine.search.task import Proofs, Task


@dataclass(frozen=True, eq=False)
class Amendment:
    network: Problem
    """Its chains play no part."""
    chains: Sequence[Chain]
    partners: Sequence[Chain]
    """The deployed chains that stay, and from which some of `chains` are kept apart."""
    former: Routing
    """The paths of the partners, and of those of `chains` that are deployed."""
    before: Loads
    background: Loads
    """Of the chains that stay, partners included."""
    target: float
    open_servers: Collection[str] = ()
    """Where an instance may start."""
    budget: int = 0
    """The most servers that may be in use, if instances start."""
    relieves: bool = False
    """Whether a chain leaves a server that is above its ceiling, even if it adds nothing to it."""

    def route(self, ceiling: Floats) -> Routing | None:
        """Paths for all of `chains` that take no host above its ceiling, if the kernel finds any.

        They are not checked against the latency limits of the chains that stay.
        """
        for tree, nodes in self._trees(ceiling):
            if routing := self._route_on(tree, nodes, ceiling):
                return routing
        return None

    def _trees(self, ceiling: Floats) -> Iterator[tuple[Tree, Ints]]:
        """That of a few servers, and then the whole. Each has the numbers of its nodes in the whole."""
        tree = self.before.tree
        if (
            tree.server_count > parameters.WHOLE_TREE
            and len(self.chains) <= parameters.SHORTLIST
            and not self.open_servers
        ):
            known = [*self.former.values(), *(chain.fixed_paths for chain in self.chains)]
            hosts = {tree.host(server) for paths in known for path in paths for server in path.servers}
            for chain in self.chains:
                hosts |= shortlist(chain, self.background, self.before.running, ceiling, self.target)
            if servers := sorted(host for host in hosts if host >= 0):
                yield self._subtree(servers)
        if tree.server_count:
            yield tree, np.arange(tree.size)

    def _subtree(self, hosts: list[int]) -> tuple[Tree, Ints]:
        tree, chains = self.before.tree, [*self.chains, *self.partners]
        lowest = {*tree.rack[hosts].tolist(), *(end for chain in chains for end in tree.ends(chain))}
        switches = sorted({switch for low in lowest for switch in tree.lineage[low]})
        ends = {end for chain in chains for end in (chain.ingress, chain.egress)}
        part = replace(
            self.network,
            switches=tuple(tree.switches[switch] for switch in switches),
            servers=tuple(tree.servers[host] for host in hosts),
            endpoints=tuple(end for end in tree.endpoints if end.name in ends),
            chains=(),
        )
        subtree = Tree(part)
        return subtree, np.array([tree.index[name] for name in subtree.names])

    def _route_on(self, tree: Tree, nodes: Ints, ceiling: Floats) -> Routing | None:
        hosts, count = nodes[tree.switch_count :] - self.before.tree.switch_count, len(self.chains)
        draft = self._draft(tree, nodes, hosts)
        if not draft.possible[:count].all():
            return None
        keys = np.array([(c.name not in self.former, bool(c.apart_from)) for c in self.chains]).T
        order = in_order(np.arange(count), keys[0], -draft.priority, ~draft.fixed, keys[1])
        draft.want(np.arange(len(draft.chains)))
        if self.former:
            flows, limits = draft.flows_of(self.former), draft.nodes["limit"].copy()
            if self.partners:
                draft.nodes["limit"] = np.inf
                draft.keep(flows.where(flows.chain >= count))
                draft.nodes["limit"] = limits
            bearable = 0 if self.relieves else np.minimum(self.before.work[hosts], 1)
            draft.hosts["limit"] = np.maximum(ceiling[hosts], bearable)
            draft.keep(flows.in_order(order))
        draft.hosts["limit"] = ceiling[hosts]
        running = draft.instances
        draft.admit(order)
        if draft.chains["missing"].any():
            return None
        if (started := draft.instances & ~running).any():
            even_out(draft, np.array([c.name not in self.former for c in draft.task.chains]), started)
        found = draft.routing()
        return {c.name: unless_rounded(found[c.name], self.former.get(c.name)) for c in self.chains}

    def _draft(self, tree: Tree, nodes: Ints, hosts: Ints) -> Draft:
        # The partners' load is in the background, so here they only occupy their racks and pods.
        markers = [replace(chain, rate=0.0, max_latency=None) for chain in self.partners]
        running, loads = self.before.running[:, hosts], self.background
        chains = [*self.chains, *markers]
        task = Task(self.network, tree, chains, Proofs(tree, chains), running)
        draft = Draft(task, self.budget or tree.server_count, sum(map(len, self.former.values())))
        draft.target, draft.whole_tree_up_to = self.target, tree.server_count
        draft.place(running)
        # With no slot free, no instance can start.
        draft.hosts["slots"] *= [server.name in self.open_servers for server in tree.servers]
        packets = np.concatenate([loads.load[nodes], loads.down[nodes], loads.up[nodes]])[: len(draft.nodes)]
        draft.nodes["base_packets"], draft.nodes["base_load"] = packets, packets * draft.nodes["each"]
        draft.hosts["base_load"] = loads.work[hosts]
        draft.aim(self.target, 1.0)
        return draft
