"""Simulated annealing of the mean latency, written apart from the engine's methods.

Each chain is cut into equal *parcels*, an unsplittable one into one, and each step of a parcel is a *visit*
to one host. The placement is whatever the visits need. Every limit may be broken, at a rising price.
"""

from __future__ import annotations

import random
import time
from collections import Counter
from collections.abc import Sequence
from itertools import product

import numpy as np

from engine_benchmark.annealing_kernel import GRID, Model, State, anneal, load_all
from engine_benchmark.latency_program import leg
from stringer_engine.model.plan import Plan, Routing
from stringer_engine.model.problem import Chain, Path
from stringer_engine.model.queueing import finite_queue
from stringer_engine.model.tree import Tree

_PARCELS_A_SERVER = 5
_STAGES = 40


class Annealer:
    """Looks for low latency for the chains of a plan, on as many servers and at the same peak."""

    def __init__(self, tree: Tree, chains: Sequence[Chain], plan: Plan) -> None:
        self.tree, self.chains = tree, chains
        work = [c.rate / tree.vnf_rate[list(tree.steps(c.vnfs))].max(axis=1).min() for c in chains]
        size = sum(w * len(c.vnfs) for w, c in zip(work, chains, strict=True)) / plan.servers_used
        self.counts = [
            max(round(w / size * _PARCELS_A_SERVER), 1) if chain.splittable else 1
            for w, chain in zip(work, chains, strict=True)
        ]
        self.model = _model(tree, chains, self.counts, plan)
        self.moves_a_second = 1e5
        # Compiles the kernel before any clock starts.
        anneal(self.model, self._state(None, random.Random(0)), 0, 1.0, 1.0, 0)

    def run(self, start: Routing | None, seconds: float, draw: random.Random) -> Routing:
        """One cooling, from scratch or, less hot, from a routing. The result may break limits."""
        state = self._state(start, draw)
        hot = 10 ** draw.uniform(-0.3, 0.3) * (0.015 if start else 0.06) / self.model.servers
        cold, cheap = 0.001 / self.model.servers, 10 ** draw.uniform(-0.7, 0.3)
        for progress in np.linspace(0, 1, _STAGES):
            began, moves = time.perf_counter(), int(self.moves_a_second * seconds / _STAGES) + 100
            temperature, price = hot * (cold / hot) ** progress, cheap * (10 / cheap) ** progress**2
            anneal(self.model, state, moves, temperature, price / self.model.servers, draw.getrandbits(31))
            self.moves_a_second = moves / (time.perf_counter() - began)
        names, routing = (self.tree.servers[host].name for host in state.host), {}
        for chain, count in zip(self.chains, self.counts, strict=True):
            taken = Counter(tuple(next(names) for _ in chain.vnfs) for _ in range(count))
            routing[chain.name] = tuple(Path(servers, n / count) for servers, n in taken.items())
        return routing

    def _deal(self, draw: random.Random) -> list[int]:
        """Servers at random, each to the VNF that is shortest of them, and visits at random among those."""
        tree, vnfs = self.tree, self.model.visits[:, 0]
        demand = np.bincount(vnfs, self.model.flow[self.model.visits[:, 1]], len(tree.vnf_rate))
        rates = np.zeros(tree.vnf_rate.shape)
        hosts = draw.sample(range(tree.server_count), self.model.servers)
        for host in np.repeat(hosts, tree.slots[hosts]):
            shortage = demand * (tree.vnf_rate[:, host] > 0) / (rates.sum(axis=1) + 1e-9)
            rates[shortage.argmax(), host] = tree.vnf_rate[shortage.argmax(), host]
        weights = [own if own.any() else usable for own, usable in zip(rates, tree.vnf_rate, strict=True)]
        return [draw.choices(range(tree.server_count), weights[vnf].tolist())[0] for vnf in vnfs]

    def _state(self, start: Routing | None, draw: random.Random) -> State:
        tree, model, hosts = self.tree, self.model, []
        if start:
            for chain, count in zip(self.chains, self.counts, strict=True):
                paths = start[chain.name]
                ends = np.cumsum([path.share for path in paths])
                for n in np.searchsorted(ends, (np.arange(count) + 0.5) / count):
                    hosts += [tree.host(server) for server in paths[n].servers]
        else:
            hosts = self._deal(draw)
        state = State(
            np.array(hosts),
            np.zeros(3 * tree.size),
            np.zeros(tree.size),
            np.zeros((len(self.chains), tree.size)),
            np.zeros(model.service.shape, dtype=np.int64),
            np.zeros(tree.server_count, dtype=np.int64),
            model.parcels[:, 3].copy(),
            np.zeros(1, dtype=np.int64),
            np.zeros(tree.size),
            np.zeros((2 * len(hosts), 2), dtype=np.int64),
        )
        load_all(model, state)
        return state


def _model(tree: Tree, chains: Sequence[Chain], counts: Sequence[int], plan: Plan) -> Model:
    switches = range(tree.switch_count)
    legs = np.full((len(switches), len(switches), 4 * len(tree.levels) + 2), -1)
    distance = np.zeros(legs.shape[:2], dtype=np.int64)
    for here, there in product(switches, switches):
        up, down, entered = leg(tree, here, there)
        links = [*(tree.size + n for n in down), *(2 * tree.size + n for n in up)]
        loads = entered + links * tree.has_links
        legs[here, there, : len(loads)], distance[here, there] = loads, len(entered) - 1
    visits: list[tuple[int, ...]] = []
    parcels: list[tuple[int, ...]] = []
    apart, position = [], {chain.name: c for c, chain in enumerate(chains)}
    for c, (chain, count) in enumerate(zip(chains, counts, strict=True)):
        steps = tree.steps(chain.vnfs)
        for _ in range(count):
            visits += [(vnf, len(parcels), n == 0, n == len(steps) - 1) for n, vnf in enumerate(steps)]
            parcels.append((c, *tree.ends(chain), (chain.max_hops or 10**6) - 2 * len(steps)))
        region = tree.region(chain.apart_by)
        for other, switch in product(chain.apart_from, np.unique(region)):
            nodes = tree.switch_count + np.flatnonzero(region == switch)
            apart += [(c, position[other], nodes[0], nodes[-1] + 1)] if position.get(other, c) != c else []
    link_rate = tree.link_rate * (plan.max_utilization if tree.links_in_peak else 1)
    grid = np.arange(GRID + 1) / GRID
    waits = [finite_queue(grid, np.full(len(grid), buffer))[0] for buffer in tree.buffer]
    return Model(
        legs,
        distance,
        tree.rack,
        tree.slots,
        np.divide(1, tree.vnf_rate, out=np.full(tree.vnf_rate.shape, np.inf), where=tree.vnf_rate > 0),
        np.concatenate([tree.switch_rate, np.ones(tree.server_count), link_rate, link_rate]),
        tree.size + np.flatnonzero(np.isfinite(np.tile(link_rate, 2))),
        np.array(waits) * grid * tree.members[:, None],
        np.array(visits, dtype=np.int64),
        np.array(parcels, dtype=np.int64),
        np.repeat([chain.rate / count for chain, count in zip(chains, counts, strict=True)], counts),
        np.array([chain.rate * (chain.max_latency or 0.0) for chain in chains], dtype=float),
        np.array(apart, dtype=np.int64).reshape(-1, 4),
        plan.max_utilization,
        plan.servers_used,
        1 / (plan.latency * sum(chain.rate for chain in chains)),
    )
