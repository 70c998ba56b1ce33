"""A routing that is being edited: the kernel's state, and the ways into and out of it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from stringer_engine.model.flows import on_fewer_paths, to_paths
from stringer_engine.model.memory import collector_paused
from stringer_engine.model.plan import TOLERANCE, Objective, Routing
from stringer_engine.model.problem import Chain, Path, Problem, Server, Switch, Vnf
from stringer_engine.model.tree import ALL, Flags, Floats, Ints
from stringer_engine.search import parameters
from stringer_engine.search.encoding import encode
from stringer_engine.search.kernel.state import DUST, NONE, STARTED
from stringer_engine.search.task import Candidate, Progress, Task

_BLOCK = 4096
"""Paths that become Python's numbers at once, which take five times the memory."""


class Flows(NamedTuple):
    """Paths as arrays: the position of each one's chain, its rate, and its hosts' nodes and then 0."""

    chain: Ints
    flow: Floats
    hosts: Ints

    def where(self, chosen: Flags | Ints) -> Flows:
        return Flows(*(np.ascontiguousarray(column[chosen]) for column in self))  # type: ignore[arg-type]

    def avoiding(self, hosts: Ints) -> Flows:
        return self.where(np.flatnonzero(~np.isin(self.hosts, hosts).any(axis=1)))

    def in_order(self, chains: Ints) -> Flows:
        """Those of these chains, in their order."""
        turn = np.full(max(self.chain.max(initial=0), chains.max(initial=0)) + 1, -1)
        turn[chains] = np.arange(len(chains))
        return self.where(
            np.argsort(turn[self.chain], kind="stable")[np.count_nonzero(turn[self.chain] < 0) :]
        )


class Draft:
    """Some of a task's chains, by position, on at most `budget` servers."""

    @collector_paused()
    def __init__(self, task: Task, budget: int, paths: int = 0) -> None:
        """`paths` is how many paths will be loaded, if they may be unusually many."""
        from stringer_engine.search.kernel import admission, annealing  # numba is slow to import.

        self._admission, self._annealing = admission, annealing
        self.task, self.tree = task, task.tree
        self.target: float | None = None
        """On a live network, the load that new paths stay under if they can. Moves then have a cost."""
        self.state = encode(task, paths)
        self.terms, self.nodes, self.chains = self.state.terms, self.state.nodes, self.state.chains
        self.hosts = self.nodes[self.tree.switch_count : self.tree.size]
        self.terms["budget"] = budget
        self.priority = np.array([chain.priority for chain in task.chains], dtype=np.int64)
        self.rank = self.priority
        """Decides which chain gives way to which."""
        self.in_force: Flags = np.zeros(len(self.chains), dtype=bool)
        self.whole_tree_up_to = parameters.WHOLE_TREE
        """On a tree of more servers, a chain is admitted in a sample of the racks."""
        self.fixed: Flags = self.chains["pinned"].copy()
        self.in_peak: Flags = (np.arange(len(self.nodes)) < self.tree.size) | self.tree.links_in_peak
        fastest = 1 / np.maximum(self.tree.kind_rate.max(axis=1, initial=0), 1e-100)
        self.service: Floats = self._sum_of_steps(fastest)
        """Each chain's seconds for a packet, on the fastest servers."""
        self.size: Floats = self.service * self.chains["rate"]
        """The servers that each chain would fill."""
        # A queue's delay is that of its mean packet, so a slow VNF gains by sharing with a fast one.
        sharing = 1 / self.tree.kind_rate[:, self.tree.kind[self.tree.slots > 1]].max(initial=1e-100)
        self.least_latency: Floats = self._sum_of_steps(np.minimum(fastest, sharing))
        possible = (self.service < 1e99) & (self.least_latency < self.chains["max_latency"])
        limited = np.flatnonzero(self.chains["descents"] != NONE).tolist()
        possible[
            [p for p in limited if self.tree.fewest_hops(task.chains[p]) > (task.chains[p].max_hops or 0)]
        ] = False
        self.possible: Flags = possible
        """False for a chain that no plan can deploy, even alone."""
        visits = (self.chains["rate"] * self.chains["length"])[possible].sum()
        self.typical_service = self.size[possible].sum() / visits if visits else 1.0
        self.aim(1.0)

    def _sum_of_steps(self, by_vnf: Floats) -> Floats:
        owner = np.repeat(np.arange(len(self.chains)), self.chains["length"])
        return np.bincount(owner, by_vnf[self.state.steps], len(self.chains)).astype(float)

    def aim(
        self,
        goal: float | Floats,
        limit: float = math.inf,
        level: float = 0.0,
        penalty: float = parameters.PENALTY,
    ) -> None:
        """Sets the utilization to stay under, and one never to pass. With such a limit, no chain may be late.

        Links that do not count in the peak may be full. `level` is the typical load of a server.
        """
        nodes, terms, strict = self.nodes, self.terms, limit < math.inf
        self._level = level = min(max(level or float(np.min(goal)), 1e-12), parameters.BUSIEST)
        penalty *= parameters.FIRM if self.target else 1
        # A packet too many costs the same anywhere, however much the node can carry.
        capacity = np.divide(
            self.typical_service, nodes["each"], np.ones(len(nodes)), where=nodes["each"] > 0
        )
        nodes["penalty"] = nodes["base_penalty"] = penalty / level * capacity
        self.chains["penalty"] = terms["base_penalty"] = penalty * (parameters.STRICT if strict else 1)
        nodes["limit"], nodes["toll"] = np.where(self.in_peak | (not strict), limit, 1.0), 0
        terms["strict"], terms["latency_margin"] = strict, 0 if strict else parameters.LATENCY_MARGIN
        terms["latency_cost"], terms["move_cost"] = (
            (1 - level) ** 2 / level,
            parameters.LIVE_MOVE * bool(self.target),
        )
        self.move_goal(goal, 0)

    def move_goal(self, goal: float | Floats, margin: float = parameters.GOAL_MARGIN) -> None:
        """The penalties that the search has learnt stay. The `margin` may be narrowed."""
        self.nodes["goal"] = np.where(self.in_peak, np.maximum(goal, 1e-12), 1.0)
        margins = np.where(
            self.in_peak,
            min(margin, parameters.GOAL_MARGIN),
            parameters.GOAL_MARGIN * (not self.terms["strict"]),
        )
        self.nodes["onset"] = self.nodes["goal"] * (1 - margins)
        self.refresh()

    def refresh(self) -> None:
        """Works out loads, latencies and violations anew."""
        self._set(learning=False)
        self._annealing.anneal(self.state, 0.0, 0.0, 0.0, 0.0)

    def _set(self, **terms: float) -> None:
        for name, value in terms.items():
            self.terms[name] = value

    @property
    def deployed(self) -> Flags:
        return np.asarray(self.chains["first_path"] != NONE)

    @property
    def late(self) -> Flags:
        return np.asarray(self.chains["latency"] > self.chains["max_latency"])

    @property
    def peak(self) -> float:
        return float(self.nodes["load"][self.in_peak].max())

    @property
    def is_valid(self) -> bool:
        """Whether every chain that is wanted has its paths, within all capacities and limits."""
        overloaded = self.nodes["load"].max() > 1 + TOLERANCE / 2
        return not (overloaded or self.late.any() or self.chains["missing"].any())

    @property
    def violation(self) -> float:
        """How far it is from all goals and limits, in about overloaded servers."""
        nodes, chains = self.nodes, self.chains
        over = (
            np.maximum(nodes["load"] - nodes["goal"], 0) * nodes["base_penalty"] / self.terms["base_penalty"]
        )
        late = np.maximum(chains["latency"] / chains["max_latency"] - 1, 0)
        return float(over.sum() + late.sum() + np.count_nonzero(chains["missing"]))

    @property
    def instances(self) -> Flags:
        """By VNF and host."""
        return np.asarray(self.state.placed[:, self.tree.switch_count :] & STARTED > 0)

    def instance_rates(self) -> Floats:
        """By VNF and host, the rate of each instance, and 0 where there is none."""
        rates = self.tree.rate(ALL)
        rates *= self.instances
        return rates

    def counts(self) -> list[int]:
        """The chains deployed at each rank, from the highest."""
        levels, level = np.unique(-self.rank, return_inverse=True)
        return list(np.bincount(level[self.deployed], minlength=len(levels)).tolist())

    def room(self, vnf: int, level: float) -> float:
        """The most traffic that a VNF could still take with servers at `level`, new instances included."""
        count, spare = self.hosts["instances"], max(self.terms["budget"] - self.terms["servers"], 0)
        room = np.maximum(level - self.hosts["load"], 0) * self.tree.rate(vnf)
        shared = (self.state.placed[vnf, self.tree.switch_count :] & STARTED > 0) | (
            (count > 0) & (count < self.tree.slots)
        )
        return float(room[shared].sum() + np.sort(room[count == 0])[::-1][:spare].sum())

    def place(self, instances: Flags) -> None:
        """Makes these, by VNF and host, the instances. Those that carry paths must be among them."""
        placed = self.state.placed[:, self.tree.switch_count :]
        placed[:] = placed & ~np.uint8(STARTED) | instances
        self.hosts["instances"] = instances.sum(axis=0)
        self.terms["servers"] = np.count_nonzero(self.hosts["instances"])

    def stop_idle(self) -> None:
        """Stops the instances that carry no path."""
        paths, used = np.flatnonzero(self.state.paths["flow"] > 0), np.zeros(self.tree.shape, bool)
        length = self.chains["length"][self.state.paths["chain"][paths]]
        for step, visits in enumerate(self.state.visits.reshape(len(self.state.paths), -1).T):
            own = visits[paths[length > step]]
            used[own["vnf"], own["host"] - self.tree.switch_count] = True
        self.place(used)

    def want(self, chains: Ints) -> None:
        self.chains["missing"][chains] = self.chains["rate"][chains]

    def keep(self, flows: Flows) -> None:
        """Puts what is missing of their chains on these paths, as far as the rules allow."""
        self._admission.keep(self.state, *flows)

    def admit(self, chains: Ints, *, fastest: bool = False, opening: bool = True) -> None:
        """Routes what is missing of these chains, in turn: on their fixed paths, or else their cheapest."""
        self._set(opening_cost=parameters.OPENING / self._level if opening else math.inf, noise=0)
        self._set(whole_tree=len(self.hosts) <= self.whole_tree_up_to, path_cost=parameters.PATH_COST)
        self._set(step=parameters.LIVE_STEP if self.target else parameters.STEP)
        self._set(sliver=parameters.LIVE_SLIVER if self.target and opening else DUST)
        for part in np.split(chains, np.flatnonzero(self.fixed[chains])):
            if len(part) and self.fixed[part[0]] and self.chains["missing"][part[0]]:
                self.withdraw(part[:1])
                self.want(part[:1])
                self.keep(self.flows_of({}, part[:1].tolist()))
            self._admission.admit(self.state, np.ascontiguousarray(part), fastest)

    def withdraw(self, chains: Ints) -> None:
        self._admission.withdraw(self.state, np.ascontiguousarray(chains))
        self.chains["missing"][chains] = 0

    def anneal(
        self, effort: float, temperature: float, focus: float = 0.0, reshaping: float = parameters.RESHAPING
    ) -> None:
        """With a `focus` on violations it learns from them, unless the draft is strict."""
        if self.target:
            opening = parameters.OPENING / self._level
        else:
            opening = 0 if self.tree.slots.max(initial=1) > 1 else math.inf
        paths = (len(self.state.paths) - self.terms["free"]) / (len(self.chains) + self.terms["servers"] + 1)
        crowding = max(paths / parameters.PATHS_EACH, 1) ** 4
        self._set(path_cost=crowding * (parameters.PATH_COST_MENDING if focus else parameters.PATH_COST))
        self._set(opening_cost=opening, reach=parameters.REACH, step=1, noise=parameters.NOISE * bool(focus))
        self._set(learning=bool(focus) and not self.terms["strict"])
        self._set(whole_tree=len(self.hosts) <= parameters.WHOLE_TREE)
        self._annealing.anneal(self.state, float(effort), float(temperature), float(focus), float(reshaping))

    def flows(self) -> Flows:
        paths = self.state.paths
        live = np.flatnonzero(paths["flow"] > 0)
        live = live[np.argsort(paths["chain"][live], kind="stable")]
        chain, hosts = paths["chain"][live], self.state.visits["host"].reshape(len(paths), -1)[live]
        return Flows(
            chain,
            paths["flow"][live],
            hosts * (np.arange(hosts.shape[1]) < self.chains["length"][chain, None]),
        )

    @collector_paused()
    def flows_of(self, routing: Routing, among: Sequence[int] = ()) -> Flows:
        """A routing's paths, less those with no server for some step. One is left of an unsplittable chain.

        Chains with fixed paths are on those, and so are all such that `among` lists.
        """
        index, first, longest = self.tree.index, self.tree.switch_count, int(self.terms["longest"])
        positions, shares, hosts, possible = [], [], [], self.possible
        for position in among or np.flatnonzero(possible).tolist():
            chain = self.task.chains[position]
            paths = (among or chain.name in routing) and (chain.fixed_paths or routing[chain.name])
            if paths and not chain.splittable and len(paths) > 1:
                paths = () if chain.fixed_paths else (Path(max(paths, key=lambda p: p.share).servers, 1.0),)
            for path in paths or ():
                nodes = [index.get(server, 0) for server in path.servers]
                if len(nodes) == len(chain.vnfs) and min(nodes) >= first and path.share > 0:
                    positions.append(position)
                    shares.append(path.share)
                    hosts.append(nodes + [0] * (longest - len(nodes)))
        owner = np.array(positions, dtype=np.int64)
        total = np.bincount(owner, shares)[owner]  # The shares of a plan that was read may be rounded.
        return Flows(
            owner,
            shares / np.where(total > 1 - 2e-6, total, 1) * self.chains["rate"][owner],
            np.array(hosts, np.int64).reshape(-1, longest),
        )

    def clear(self) -> None:
        """Leaves no path, no instance and no chain wanted."""
        self.withdraw(np.arange(len(self.chains)))
        self.place(np.zeros(self.tree.shape, dtype=bool))

    def load(self, flows: Flows) -> None:
        """Replaces all paths and instances, with no regard for capacity or latency."""
        self.clear()
        limits, strict = self.nodes["limit"].copy(), self.terms["strict"]
        self.nodes["limit"], self.terms["strict"] = math.inf, False
        self.want(flows.chain)
        self.keep(flows)
        self.nodes["limit"], self.terms["strict"] = limits, strict
        self.refresh()

    @collector_paused()
    def routing(self, flows: Flows | None = None) -> dict[str, tuple[Path, ...]]:
        name, chains = self.tree.names.__getitem__, self.task.chains
        carried: dict[int, dict[tuple[str, ...], float]] = defaultdict(lambda: defaultdict(float))
        flows = flows or self.flows()
        for first in range(0, len(flows.chain), _BLOCK):
            columns = (column[first : first + _BLOCK].tolist() for column in flows)
            for position, flow, hosts in zip(*columns, strict=True):
                carried[position][tuple(map(name, hosts[: len(chains[position].vnfs)]))] += flow
        return {chains[p].name: chains[p].fixed_paths or to_paths(own) for p, own in carried.items()}

    def candidate(self, flows: Flows | None = None) -> Candidate | None:
        task, routing = self.task, self.routing(flows)
        is_frayed = sum(map(len, routing.values())) > len(routing) + self.terms["servers"]
        return (
            is_frayed and task.candidate(on_fewer_paths(task.tree, task.chains, routing))
        ) or task.candidate(routing)

    @classmethod
    def of(cls, task: Task, budget: int, routing: Routing) -> Draft:
        draft = cls(task, budget, sum(map(len, routing.values())))
        draft.load(draft.flows_of(routing))
        return draft


def load_kernel(progress: Progress | None = None) -> None:
    """Loads the kernel's machine code, so that no time limit pays for it. The first time it is compiled."""
    from stringer_engine.search.kernel.compiling import announcing

    with announcing(progress or bool):
        _run_kernel()


@cache
def _run_kernel() -> None:
    problem = Problem((Switch("w", 1),), (Server("s", "w"),), (Vnf("v", 1),), (Chain("c", ("v",), 0),))
    Draft.of(Task.start(problem, Objective(), None, 0), 1, {}).admit(np.arange(1))


def in_order(chains: Ints, *keys: Sequence[float] | Floats | Ints | Flags) -> Ints:
    """The chains sorted by keys that have a value for every chain, the first key first."""
    return np.asarray(chains[np.lexsort([np.asarray(key)[chains] for key in reversed(keys)])])
