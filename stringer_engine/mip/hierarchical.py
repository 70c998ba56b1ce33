"""Chains to pods, then a MIP in each pod.

The start says what traffic each pod gets. Every stretch of a path that stays in a pod enters and leaves
at the pod's top switch or at one of its endpoints, so the pod is a problem of its own, with those stretches
as its chains. That problem leaves out what only passes between the pod's endpoints and servers elsewhere.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from stringer_engine.heuristic import improvers, mending
from stringer_engine.mip.method import lowest_peak
from stringer_engine.model.flows import Supply, rate_of, side_by_side, to_paths
from stringer_engine.model.plan import Objective, Routing
from stringer_engine.model.problem import Chain, Path, Problem, Vnf
from stringer_engine.model.rules import is_constrained, partners
from stringer_engine.model.tree import ROOT, Tree
from stringer_engine.task import Candidate, Outcome, Task, best


class Stretch(NamedTuple):
    """Successive steps of a path, all in the pod. An end is None if it is the pod's top switch."""

    vnfs: tuple[str, ...]
    ingress: str | None
    egress: str | None


def pod_by_pod(task: Task, budget: int, start: Candidate | None, ceiling: float) -> Outcome:
    """Never worse than `start`. A pod's bound says nothing of the whole, so this proves none."""
    if start is None:
        return Outcome()
    tree, found = task.tree, start
    pods = sorted(tree.children[ROOT], key=lambda pod: -_peak_in(start, pod))
    for number, pod in enumerate(pods):
        if task.seconds_left <= 0:
            break
        if _peak_in(found, pod) <= task.bound.at(budget):
            continue
        before, part = found, _Pod(task.share(1 / (len(pods) - number)), found.routing, pod)
        if held := part.task.candidate(part.routing):
            servers = held.servers + (budget - found.servers) // (len(pods) - number)
            if (improved := _solve(part.task, servers, held)) is not held:
                found = mending.repaired(task, part.merge(improved.routing), budget) or found
        if not found.meets(before.peak):
            found = before
        task.report(f"pod {number + 1} of {len(pods)}: peak {found.peak:.4f}")
    return Outcome(best([start, found], Objective(max_servers=budget)))


def _solve(task: Task, budget: int, held: Candidate) -> Candidate:
    start = improvers.lowest_peak(task.share(0.5), budget, held, 0.0) or held
    if start.meets(task.bound.at(budget) * (1 + 1e-4)):
        return start
    return lowest_peak(task, budget, start, 1.0).found or start


def _peak_in(found: Candidate, pod: int) -> float:
    figures = found.figures
    return float(figures.utilization[figures.tree.ancestor[:, 1] == pod].max())


class _Pod:
    """One pod's share of a routing as a task, and the way back."""

    def __init__(self, whole: Task, routing: Routing, pod: int) -> None:
        self.whole, self.before, self.pod = whole, routing, pod
        tree, apart = whole.tree, partners(whole.chains)
        self.free = {c.name for c in whole.chains if not is_constrained(c) and c.name not in apart}
        self.tree = _subtree(tree, pod)
        self.endpoints = {end.name for end in self.tree.endpoints}
        carried: dict[tuple[bool, Stretch], dict[tuple[str, ...], float]] = {}
        for chain in whole.chains:
            for path in routing[chain.name]:
                for stretch, servers in self._stretches(chain, path):
                    if stretch:
                        flows = carried.setdefault((chain.name in self.free, stretch), defaultdict(float))
                        flows[servers] += rate_of(chain) * path.share
        # Chains with restrictions of their own stay where they are.
        self.chains = {
            (free, stretch): Chain(
                str(number),
                rate=sum(flows.values()),
                fixed_paths=() if free else to_paths(flows),
                **stretch._asdict(),
            )
            for number, ((free, stretch), flows) in enumerate(carried.items())
        }
        self.routing = {self.chains[key].name: to_paths(flows) for key, flows in carried.items()}
        running = whole.running[:, tree.hosts_under[pod]]
        self.task = replace(whole, tree=self.tree, chains=list(self.chains.values()), running=running)

    def merge(self, solved: Routing) -> Routing:
        """The whole routing, with the stretches in this pod on the paths of `solved`."""
        supplies = {
            stretch: Supply([(path.servers, path.share * chain.rate) for path in solved[chain.name]])
            for (free, stretch), chain in self.chains.items()
            if free
        }
        merged = dict(self.before)
        for chain in (chain for chain in self.whole.chains if chain.name in self.free):
            carried: dict[tuple[str, ...], float] = defaultdict(float)
            for path in self.before[chain.name]:
                flow = rate_of(chain) * path.share
                stretches = self._stretches(chain, path)
                ways = [supplies[key].take(flow) if key else [(own, flow)] for key, own in stretches]
                for parts, amount in side_by_side(ways):
                    carried[sum(parts, ())] += amount
            merged[chain.name] = to_paths(carried)
        return merged

    def _stretches(self, chain: Chain, path: Path) -> Iterator[tuple[Stretch | None, tuple[str, ...]]]:
        """Each run of the path's servers that is in the pod, or out of it and so no stretch."""
        stop = 0
        for inside, run in groupby(path.servers, lambda server: server in self.tree.index):
            servers = tuple(run)
            start, stop = stop, stop + len(servers)
            ingress = chain.ingress if start == 0 and chain.ingress in self.endpoints else None
            egress = chain.egress if stop == len(chain.vnfs) and chain.egress in self.endpoints else None
            yield Stretch(chain.vnfs[start:stop], ingress, egress) if inside else None, servers


def _subtree(tree: Tree, pod: int) -> Tree:
    """The pod as a tree, with each kind of server as a type."""
    top, *below = [switch for number, switch in enumerate(tree.switches) if pod in tree.lineage[number]]
    hosts = tree.hosts_under[pod]
    kinds = zip(tree.servers[hosts], tree.kind[hosts].tolist(), strict=True)
    servers = tuple(replace(server, type=str(kind)) for server, kind in kinds)
    rates = zip(tree.vnf_names, tree.kind_rate.tolist(), strict=True)
    vnfs = tuple(Vnf(name, {str(kind): rate for kind, rate in enumerate(own)}) for name, own in rates)
    endpoints = tuple(end for end in tree.endpoints if pod in tree.lineage[tree.index[end.parent]])
    switches = (replace(top, parent=None), *below)
    return Tree(Problem(switches, servers, vnfs, (), links_in_peak=tree.links_in_peak, endpoints=endpoints))
