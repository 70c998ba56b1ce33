"""Mean latency as a mixed-integer program, written apart from the engine's methods.

By Little's law the mean latency is the number of packets in all queues over the total rate. That is a sum
of convex functions of each node's utilization, here piecewise linear. Each chain is a flow of one unit from
rack to rack. The peak and the latency limits may be broken at a price, so a search can start anywhere.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import highspy
import numpy as np

from stringer_engine.model.figures import Figures
from stringer_engine.model.plan import Routing
from stringer_engine.model.problem import Chain, Path
from stringer_engine.model.queueing import finite_queue
from stringer_engine.model.tree import Flags, Floats, Ints, Tree

OVERLOAD_PRICE = 30.0
"""Of a unit of utilization above the limit, as a share of the latency that the program is scaled to."""
LATENESS_PRICE = 1.0
"""Of a chain that takes twice its `max_latency`, likewise."""
_SEGMENTS = 20
_LATENCY_MARGIN = 1e-3
_DUST = 1e-7
# Restarts and strong branching serve a proof, and here only the plans count.
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "mip_rel_gap": 5e-4,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}

Terms = list[tuple[int, float]]
State = tuple[int, int, int]
"""How many steps a packet has reached, the switch that it is at, and its hops if they are limited."""


class LatencyProgram:
    """The lowest mean latency of the chains, on at most `servers` servers and at no more than `peak`."""

    def __init__(
        self, tree: Tree, chains: Sequence[Chain], servers: int, peak: float, latency: float
    ) -> None:
        """`latency` is a typical one, which scales the objective to about 1."""
        self.tree, self.chains = tree, chains
        self._racks = {rack: np.flatnonzero(tree.rack == rack).tolist() for rack in tree.rack.tolist()}
        self._columns: list[tuple[float, float]] = []
        self._highs = _solver()
        self._rows: list[tuple[Terms, float, float]] = []
        self._use: dict[int, Terms] = defaultdict(list)
        self._links: dict[tuple[int, bool], Terms] = defaultdict(list)
        self._runs = self._grid(tree.vnf_rate > 0)
        self._shares = [self._grid(tree.vnf_rate[list(tree.steps(chain.vnfs))] > 0) for chain in chains]
        self._arcs = [self._add_flow(chain, own) for chain, own in zip(chains, self._shares, strict=True)]
        self._add_instances(servers, peak)
        self._regions = self._add_separation()
        self._waits = self._add_queues(peak, 1 / (latency * sum(chain.rate for chain in chains)))
        self._lateness = {
            c: self._column(LATENESS_PRICE, math.inf) for c, x in enumerate(chains) if x.max_latency
        }
        cost, self._upper = np.array(self._columns).T.copy()
        self._highs.addVars(len(cost), np.zeros(len(cost)), self._upper)
        self._highs.changeColsCost(len(cost), np.arange(len(cost)), cost)
        self._add_rows(self._rows)

    def _column(self, cost: float = 0.0, upper: float = 1.0) -> int:
        self._columns.append((cost, upper))
        return len(self._columns) - 1

    def _grid(self, possible: Any) -> Ints:
        return np.array([[self._column(upper=float(each)) for each in line] for line in possible])

    def _add_flow(self, chain: Chain, shares: Ints) -> dict[State, dict[State, int]]:
        """A state for each count of hops holds every path to `max_hops`, and not only their mean."""
        tree, steps, (first, last) = self.tree, len(chain.vnfs), self.tree.ends(chain)
        spare = math.inf if chain.max_hops is None else chain.max_hops - 2 * steps
        arcs: dict[State, dict[State, int]] = defaultdict(dict)
        into: dict[State, list[int]] = {(0, first, 0): []}
        for step in range(steps + 1):
            for state, there in product(
                [s for s in into if s[0] == step], self._racks if step < steps else [last]
            ):
                up, down, entered = leg(tree, state[1], there)
                hops = state[2] + len(entered) - 1
                if hops + len(leg(tree, there, last)[2]) - 1 > spare:
                    continue
                after = step + 1, there, 0 if chain.max_hops is None else hops
                arc = arcs[state][after] = self._column()
                into.setdefault(after, []).append(arc)
                for switch in entered:
                    self._use[switch].append((arc, chain.rate / tree.switch_rate[switch]))
                for link in (*product(up, [True]), *product(down, [False])):
                    self._links[link].append((arc, chain.rate))
        for state, arriving in into.items():
            if state[0] <= steps:
                self._rows.append((_less(arcs[state].values(), arriving), not state[0], not state[0]))
        for step, (rack, hosts) in product(range(steps), self._racks.items()):
            arriving = [arc for state, own in into.items() if state[:2] == (step + 1, rack) for arc in own]
            self._rows.append((_less(shares[step, hosts], arriving), 0, 0))
        return arcs

    def _add_instances(self, servers: int, peak: float) -> None:
        tree = self.tree
        used = [self._column() for _ in tree.servers]
        self._used = np.array(used)
        self._rows.append((_less(used, []), 0, servers))
        for host, runs in enumerate(self._runs.T):
            work: dict[int, Terms] = defaultdict(list)
            for chain, shares in zip(self.chains, self._shares, strict=True):
                for vnf, share in zip(tree.steps(chain.vnfs), shares[:, host], strict=True):
                    if rate := tree.vnf_rate[vnf, host]:
                        work[vnf].append((share, chain.rate / rate))
                        self._links[tree.switch_count + host, False].append((share, chain.rate))
            self._rows.append(([*_less(runs, []), (used[host], -tree.slots[host])], -math.inf, 0))
            for vnf, terms in work.items():
                self._use[tree.switch_count + host] += terms
                self._rows.append(([*terms, (runs[vnf], -min(1.1 * peak, 1))], -math.inf, 0))
                # A very light chain would slip through the row above within the solver's tolerance.
                if light := [share for share, load in terms if load < 0.01]:
                    self._rows.append(([*_less(light, []), (runs[vnf], -len(light))], -math.inf, 0))

    def _add_separation(self) -> dict[int, dict[int, Ints]]:
        """By chain, a variable for each rack or pod that it may have to itself, and the hosts there."""
        position = {chain.name: c for c, chain in enumerate(self.chains)}
        regions: dict[int, dict[int, Ints]] = defaultdict(dict)
        for c, chain in enumerate(self.chains):
            region = self.tree.region(chain.apart_by)
            others = [position[name] for name in chain.apart_from if position.get(name, c) != c]
            for other, switch in product(others, np.unique(region)):
                hosts, claims = np.flatnonzero(region == switch), [self._column(), self._column()]
                self._rows.append((_less(claims, []), 0, 1))
                for owner, claim in zip((c, other), claims, strict=True):
                    regions[owner][claim] = hosts
                    self._rows += [(_less(own[hosts], [claim]), -math.inf, 0) for own in self._shares[owner]]
        return dict(regions)

    def _add_queues(self, peak: float, scale: float) -> list[Terms]:
        """For each node, the terms of how many service times a packet waits for others."""
        tree, waiting = self.tree, []
        # The segments shorten as the queue steepens.
        points = 1.02 - np.geomspace(1.02, 1.02 - peak, _SEGMENTS + 1)
        widths = np.diff(points)
        for node in range(tree.size):
            waits, _ = finite_queue(points, np.full(len(points), tree.buffer[node]))
            slopes = np.maximum.accumulate(np.diff(points * waits) / widths) * tree.members[node] * scale
            segments = [self._column(slope, width) for slope, width in zip(slopes, widths, strict=True)]
            overload = self._column(slopes[-1] + OVERLOAD_PRICE, math.inf)
            self._rows.append(([*self._use[node], *_less([], [*segments, overload])], 0, 0))
            waiting.append(list(zip(segments, np.diff(waits) / widths, strict=True)))
        for (node, _), terms in self._links.items():
            if math.isfinite(rate := tree.link_rate[node]):
                loads = [(column, flow / rate) for column, flow in terms]
                loads.append((self._column(OVERLOAD_PRICE, math.inf), -1))
                self._rows.append((loads, -math.inf, peak if tree.links_in_peak else 1))
        return waiting

    def _add_rows(self, rows: Sequence[tuple[Terms, float, float]]) -> None:
        terms, lower, upper = zip(*rows, strict=True)
        starts = np.cumsum([0, *map(len, terms)])
        columns, values = zip(*(term for own in terms for term in own), strict=True)
        self._highs.addRows(len(rows), lower, upper, starts[-1], starts[:-1], columns, values)

    def limit_latency(self, near: Figures) -> None:
        """States each `max_latency` to first order around a plan: a share times a delay is not linear."""
        tree, (delay, _) = self.tree, near.queues
        rows: list[tuple[Terms, float, float]] = []
        waits, _ = finite_queue(near.utilization, tree.buffer)
        on_hosts = slice(tree.switch_count, tree.size)
        is_shared = near.running.sum(axis=0) > 1
        visit = np.where(is_shared, delay[on_hosts], waits[on_hosts] / np.maximum(tree.vnf_rate, 1e-3))
        crossing: dict[tuple[int, int], float] = {}
        for c, lateness in self._lateness.items():
            chain, visits = self.chains[c], np.zeros(tree.size)
            assert chain.max_latency
            for path in np.flatnonzero(near.owner == c).tolist():
                np.add.at(visits, near.route(path), near.share[path])
            terms: Terms = list(
                zip(self._shares[c].ravel(), visit[list(tree.steps(chain.vnfs))].ravel(), strict=True)
            )
            for (_, here, _), onward in self._arcs[c].items():
                for (_, there, _), arc in onward.items():
                    if (here, there) not in crossing:
                        crossing[here, there] = delay[leg(tree, here, there)[2]].sum()
                    terms.append((arc, crossing[here, there]))
            service = visits * near.service_time * near.tree.members
            terms += [(s, slope * service[n]) for n in np.flatnonzero(visits) for s, slope in self._waits[n]]
            resends = near.latency[c] - visits @ delay[:-1]
            room = chain.max_latency * (1 - _LATENCY_MARGIN) - resends + service @ (waits - 1)
            terms = [(column, value / chain.max_latency) for column, value in terms if self._upper[column]]
            rows.append(([*terms, (lateness, -1)], -math.inf, room / chain.max_latency))
        if rows:
            basis, stale = self._highs.getBasis(), np.arange(len(self._rows), self._highs.getNumRow())
            self._highs.deleteRows(len(stale), stale)
            self._add_rows(rows)
            if basis.valid:
                self._highs.setBasis(basis)

    def solve(
        self,
        running: Flags,
        routing: Routing,
        seconds: float,
        hosts: Collection[int] = (),
        chains: Collection[int] = (),
        cutoff: float = math.inf,
    ) -> dict[str, tuple[Path, ...]] | None:
        """The best routing over the instances in `running`, where only `hosts` may change theirs.

        Unless it is among `chains`, an unsplittable chain keeps its path in `routing`, and one that is kept
        apart its racks or pods. With nothing to choose this is a linear program, started from the last one.
        """
        lower, upper = np.zeros(len(self._upper)), self._upper.copy()
        kept = [host for host in range(self.tree.server_count) if host not in hosts]
        lower[self._runs[:, kept]] = upper[self._runs[:, kept]] = running[:, kept]
        lower[self._used[kept]] = upper[self._used[kept]] = running[:, kept].any(axis=0)
        integers = [*self._runs[:, list(hosts)].ravel(), *self._used[list(hosts)]]
        start: dict[int, float] = dict(
            zip(self._runs.ravel().tolist(), running.ravel().astype(float).tolist(), strict=True)
        )
        start |= dict(zip(self._used.tolist(), running.any(axis=0).astype(float).tolist(), strict=True))
        for c, (chain, shares) in enumerate(zip(self.chains, self._shares, strict=True)):
            upper[shares[:, kept]] = running[list(self.tree.steps(chain.vnfs))][:, kept]
            if chain.splittable and not chain.fixed_paths and c not in self._regions:
                continue
            now = np.zeros(shares.shape)
            for path in chain.fixed_paths or routing.get(chain.name, ()):
                now[range(len(now)), [self.tree.host(server) for server in path.servers]] += path.share
            choices = {claim: float(now[:, own].any()) for claim, own in self._regions.get(c, {}).items()}
            if chain.fixed_paths or not chain.splittable:
                choices |= dict(zip(shares.ravel().tolist(), now.ravel().tolist(), strict=True))
            if c in chains and not chain.fixed_paths:
                integers += choices
                start |= choices
            else:
                lower[list(choices)] = list(choices.values())
                upper[list(choices)] = np.minimum(upper[list(choices)], lower[list(choices)])
        if (lower > upper).any():
            return None
        highs = self._highs
        if integers:
            highs = _solver()
            highs.passModel(self._highs.getLp())
            highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), dtype=np.uint8))
        highs.changeColsBounds(len(lower), np.arange(len(lower)), lower, upper)
        if integers:
            highs.setSolution(
                len(integers), np.array(integers), np.array([start[i] for i in integers], float)
            )
        # The solver's clock runs on from one linear program to the next.
        highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 0.01))
        highs.setOptionValue("objective_bound", cutoff)
        highs.run()
        if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        values = np.array(highs.getSolution().col_value)
        for chain, shares in zip(self.chains, self._shares, strict=True):
            values[shares] *= values[self._runs[list(self.tree.steps(chain.vnfs))]] > 0.5
        found = {
            chain.name: chain.fixed_paths or self._paths(c, values) for c, chain in enumerate(self.chains)
        }
        return found if all(found.values()) else None

    def _paths(self, c: int, values: Floats) -> tuple[Path, ...]:
        """Takes the chain's flow out of `values`, the widest way first."""
        arcs, shares = self._arcs[c], self._shares[c]
        carried: dict[tuple[str, ...], float] = defaultdict(float)
        while True:
            state, columns, servers = next(iter(arcs)), [], []
            while onward := arcs.get(state):
                state = _widest(onward, values)
                columns.append(onward[state])
                if state[0] <= len(shares):
                    hosts = self._racks[state[1]]
                    host = hosts[values[shares[state[0] - 1, hosts]].argmax()]
                    columns.append(shares[state[0] - 1, host])
                    servers.append(self.tree.servers[host].name)
            if (amount := values[columns].min()) < _DUST or len(servers) < len(shares):
                break
            values[columns] -= amount
            carried[tuple(servers)] += float(amount)
            if not self.chains[c].splittable:
                break
        return tuple(Path(servers, amount / sum(carried.values())) for servers, amount in carried.items())


def leg(tree: Tree, here: int, there: int) -> tuple[Sequence[int], Sequence[int], list[int]]:
    """Between two switches: the links going up, those going down, and the switches entered."""
    above, below = tree.lineage[here], tree.lineage[there]
    common = len(set(above) & set(below))
    return above[common:], below[common:], [*above[common - 1 :], *below[common:]]


def _widest(onward: Mapping[State, int], values: Floats) -> State:
    return max(onward, key=lambda state: values[onward[state]])


def _less(added: Iterable[int], subtracted: Iterable[int]) -> Terms:
    return [*((column, 1.0) for column in added), *((column, -1.0) for column in subtracted)]


def _solver() -> Any:
    highs = highspy.Highs()
    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)
    return highs
