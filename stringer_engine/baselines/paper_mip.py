"""The model in the paper's appendix, with its extensions. docs/model.md lists the corrections."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import pairwise, product

import numpy as np

from stringer_engine.mip.algebra import Model, Terms, Variable, decompose, scaled
from stringer_engine.mip.runs import most_chains, run_model
from stringer_engine.model.flows import to_paths
from stringer_engine.model.plan import Routing
from stringer_engine.model.problem import Chain
from stringer_engine.model.rules import may_take
from stringer_engine.model.tree import ROOT
from stringer_engine.search.budgets import pursue
from stringer_engine.search.task import Candidate, Task

_MOST_VARIABLES = 1_000_000
_SOLVER_TOLERANCE = 1e-6


def paper_chains(task: Task, found: Candidate) -> Candidate | None:
    if _is_too_big(task):
        return None
    return most_chains(task, found, lambda: PaperModel(task, task.budget, 0.0, optional=True))


def paper_peak(task: Task, found: Candidate) -> Candidate | None:
    """The paper's own objective takes one solve, and so does the experiment of its table."""
    if not found.routing or _is_too_big(task):
        return None
    if task.objective.beta is not None:
        return _solve(task.improving(found), found, task.objective.beta)
    return pursue(task, found, lambda one, start, _ceiling: _solve(one, start, 0.0))


def _solve(task: Task, start: Candidate, beta: float) -> Candidate:
    label = f"the paper's MIP on {task.budget} servers"
    run = run_model(task, lambda: PaperModel(task, task.budget, beta), start.routing or None, label)
    found = task.best(start, *run.candidates(task))
    # With a plan in hand, "no solution" can only be the solver's rounding.
    if not beta and not (found.routing and run.bound == np.inf):
        task.proofs.raise_floor(task.budget, min(run.bound - _SOLVER_TOLERANCE, 1 + 1e-6))
    return found


def _is_too_big(task: Task) -> bool:
    variables = sum(len(chain.vnfs) - 1 for chain in task.chains) * task.tree.server_count**2
    if variables > _MOST_VARIABLES:
        task.report(f"the paper's MIP would have {variables:,} variables; keeping the round-robin plan")
    return variables > _MOST_VARIABLES


class PaperModel(Model):
    """`runs` is the paper's x, `served` its y, `onward` its z, `_load` its b and `peak` its rho."""

    def __init__(self, task: Task, budget: int, beta: float, *, optional: bool = False) -> None:
        super().__init__(task, optional=optional)
        tree = self.tree
        self.peak, self._always = self.real(), self.real(1, 1)
        self.runs = {(vnf, host): self.integer() for vnf, host in np.argwhere(tree.vnf_rate > 0).tolist()}
        self.served: dict[str, list[dict[int, Variable]]] = {}
        self.onward: dict[str, list[dict[tuple[int, int], Variable]]] = {}
        self._entries: dict[int, Terms] = defaultdict(list)
        self._work: dict[int, Terms] = defaultdict(list)
        for chain in task.chains:
            self._serve_steps(chain)
            self._conserve_flow(chain)
            self._load_network(chain)
            if chain.fixed_paths:
                self._fix(chain)
        servers = [term for host in range(tree.server_count) for term in self._limit_server(host)]
        self._limit_network()
        self.keep_apart({name: self._by_rack(steps) for name, steps in self.served.items()}, 1)
        self.at_most(servers, budget)
        self.aim_at([(self.peak, 1 - beta), *scaled(servers, beta / max(tree.server_count, 1))])

    def _scale(self, chain: Chain) -> Variable:
        return self.deployed.get(chain.name, self._always)

    def _serve_steps(self, chain: Chain) -> None:
        """Each step is served in full, by servers that run its VNF."""
        self.served[chain.name] = []
        for vnf in self.tree.steps(chain.vnfs):
            hosts = np.flatnonzero(self.tree.vnf_rate[vnf]).tolist()
            shares = {host: self.real(0, 1) if chain.splittable else self.integer() for host in hosts}
            self.served[chain.name].append(shares)
            self.equal([*((share, 1) for share in shares.values()), (self._scale(chain), -1)])
            for host, share in shares.items():
                self.at_most([(share, 1), (self.runs[vnf, host], -1)])
                self._work[host].append((share, chain.rate / self.tree.vnf_rate[vnf, host]))

    def _conserve_flow(self, chain: Chain) -> None:
        """Step by step, which also implies the paper's three other constraints on z."""
        steps = self.served[chain.name]
        self.onward[chain.name] = []
        for before, after in pairwise(steps):
            moves = {pair: self.real(0, 1) for pair in product(before, after)}
            self.onward[chain.name].append(moves)
            for host, share in before.items():
                self.equal([(share, -1), *((moves[host, other], 1) for other in after)])
            for host, share in after.items():
                self.equal([(share, -1), *((moves[other, host], 1) for other in before)])

    def _load_network(self, chain: Chain) -> None:
        tree, steps = self.tree, self.served[chain.name]
        legs = [(ROOT, host, share) for host, share in steps[0].items()]
        legs += [
            (tree.rack[a], b, share) for moves in self.onward[chain.name] for (a, b), share in moves.items()
        ]
        self._entries[ROOT].append((self._scale(chain), chain.rate))
        hops: Terms = []
        for rack, host, share in legs:
            entered = [switch for switch in tree.lineage[tree.rack[host]] if switch not in tree.lineage[rack]]
            hops.append((share, 2 * len(entered) + 2))
            for switch in entered:
                self._entries[switch].append((share, chain.rate))
        for shares in steps:
            for host, share in shares.items():
                self._entries[tree.switch_count + host].append((share, chain.rate))
        if chain.max_hops is not None:
            # Pairs of servers can limit only the mean length. A solution with a longer path is discarded.
            self.at_most(hops, chain.max_hops)

    def _fix(self, chain: Chain) -> None:
        tree, paths, scale = self.tree, chain.fixed_paths, self._scale(chain)
        if not may_take(tree, chain, paths):
            self.at_most([(scale, 1)])
            return
        shares: dict[Variable, float] = defaultdict(float)
        for path in paths:
            hosts = [tree.host(server) for server in path.servers]
            shares[self.served[chain.name][0][hosts[0]]] += path.share
            for step, moves in enumerate(self.onward[chain.name]):
                shares[moves[hosts[step], hosts[step + 1]]] += path.share
        for variable, share in shares.items():
            self.at_most([(scale, share / sum(path.share for path in paths)), (variable, -1)])

    def _load(self, terms: Terms) -> Variable:
        load = self.real()
        self.equal([*terms, (load, -1)])
        return load

    def _limit_server(self, host: int) -> Terms:
        """Returns what is 1 if the server is in use."""
        tree = self.tree
        rates = {vnf: rate for vnf, rate in enumerate(tree.vnf_rate[:, host].tolist()) if rate > 0}
        instances: Terms = [(self.runs[vnf, host], 1) for vnf in rates]
        self.at_most(instances, int(tree.slots[host]))
        if tree.slots[host] > 1:
            used = self.real(0, 1)
            self.at_most([*self._work[host], (used, -1)])
            self.at_most([*self._work[host], (self.peak, -1)])
            for instance in instances:
                self.at_most([instance, (used, -1)])
            return [(used, 1)]
        load = self._load(self._entries[tree.switch_count + host])
        self.at_most([(load, 1), *((self.runs[vnf, host], -rate) for vnf, rate in rates.items())])
        for vnf, rate in rates.items():
            big = max(rates.values()) / rate
            self.at_most([(load, 1 / rate), (self.runs[vnf, host], big), (self.peak, -1)], big)
        return instances

    def _limit_network(self) -> None:
        tree = self.tree
        returning: dict[int, Terms] = defaultdict(list)
        for node in range(1, tree.size):
            returning[tree.parents[node]] += self._entries[node]
        for switch, rate in enumerate(tree.switch_rate.tolist()):
            load = self._load(self._entries[switch] + returning[switch])
            self.at_most([(load, 1)], rate)
            self.at_most([(load, 1 / rate), (self.peak, -1)])
        for node in np.flatnonzero(np.isfinite(tree.link_rate)).tolist():
            utilization = scaled(self._entries[node], 1 / tree.link_rate[node])
            self.at_most(utilization, 1)
            if tree.links_in_peak:
                self.at_most([*utilization, (self.peak, -1)])

    def _by_rack(self, steps: Sequence[dict[int, Variable]]) -> list[tuple[int, int, Variable]]:
        return [
            (n, int(self.tree.rack[host]), y) for n, shares in enumerate(steps) for host, y in shares.items()
        ]

    def start_from(self, routing: Routing) -> None:
        super().start_from(routing)
        running = self.task.figures(routing).running
        for instance, variable in self.runs.items():
            variable.varValue = float(running[instance])
        for chain in (chain for chain in self.task.chains if not chain.splittable):
            for step, shares in enumerate(self.served[chain.name]):
                used = [self.tree.host(path.servers[step]) for path in routing.get(chain.name, ())]
                for host, share in shares.items():
                    share.varValue = float(host in used)

    def routing(self) -> Routing:
        routing = {}
        for chain in (chain for chain in self.task.chains if self.is_deployed(chain.name)):
            if paths := chain.fixed_paths or to_paths(self._carried(chain)):
                routing[chain.name] = paths
        return routing

    def _carried(self, chain: Chain) -> dict[tuple[str, ...], float]:
        steps, vnfs = self.served[chain.name], self.tree.steps(chain.vnfs)
        least = 0.0 if chain.splittable else 0.5
        arcs: dict[tuple[Hashable, Hashable], Variable] = {
            ("in", (0, host)): y for host, y in steps[0].items()
        }
        arcs |= {((len(steps) - 1, host), "out"): y for host, y in steps[-1].items()}
        for step, moves in enumerate(self.onward[chain.name]):
            arcs |= {((step, a), (step + 1, b)): z for (a, b), z in moves.items()}
        flows = {arc: share.varValue for arc, share in arcs.items() if (share.varValue or 0) > least}
        return {
            tuple(self.tree.servers[host].name for _, host in nodes[1:-1]): amount
            for nodes, amount in decompose(flows, "in", "out")
            if all(self.runs[vnfs[step], host].varValue > 0.5 for step, host in nodes[1:-1])
        }
