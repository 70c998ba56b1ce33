"""A slow search for the lowest mean latency, which shares only the model with the engine's methods."""

from __future__ import annotations

import math
import random
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import highspy
import numpy as np

from engine_benchmark.annealing import Annealer
from engine_benchmark.latency_program import LATENESS_PRICE, OVERLOAD_PRICE, LatencyProgram
from stringer_engine import Layout, Path, Plan, Problem, evaluate
from stringer_engine.model.figures import Figures
from stringer_engine.model.plan import Routing
from stringer_engine.model.rules import is_valid
from stringer_engine.model.tree import Flags, Tree
from stringer_engine.planning.evaluation import placement_of

_ROUNDING = 1 + 1e-6
_MIP_SECONDS = 0.8
_TEMPERATURE = 0.002
"""The relative rise in latency that a walk readily accepts at its start."""


def lowest_latency(
    problem: Problem, plan: Plan, starts: Sequence[Layout], seconds: float, seed: int = 0
) -> Plan:
    """The best valid plan found for `plan`'s chains, on no more servers and at no higher a peak."""
    if not plan.latency:
        return plan
    highspy.Highs.resetGlobalScheduler(False)  # The engine may have run it with another number of threads.
    search = _Search(problem, plan, seed)
    given = [search.rate(layout.paths) for layout in starts if layout.paths.keys() >= plan.chains.keys()]
    given = [point for point in given if point.figures.servers_used <= plan.servers_used]
    search.run(min([search.best, *given], key=_cost), seconds)

    layout = Layout(placement_of(search.best.figures), search.best.routing)
    found = evaluate(problem, layout)
    if (
        found.violations
        or found.chains.keys() != plan.chains.keys()
        or found.servers_used > plan.servers_used
        or found.max_utilization > plan.max_utilization * _ROUNDING
    ):
        raise RuntimeError("the slow search ended on an invalid plan")
    return found


@dataclass(frozen=True)
class _Point:
    routing: Routing
    figures: Figures
    cost: float
    """The latency relative to the engine's, plus the price of each limit that is broken."""


def _cost(point: _Point) -> float:
    return point.cost


class _Search:
    """Annealing finds good placements, and the program routes them exactly and refines them."""

    def __init__(self, problem: Problem, plan: Plan, seed: int) -> None:
        self.tree, self.plan, self.draw = Tree(problem), plan, random.Random(seed)
        self.chains = [chain for chain in problem.chains if chain.name in plan.chains]
        self.program = LatencyProgram(
            self.tree, self.chains, plan.servers_used, plan.max_utilization, plan.latency
        )
        self.limits = np.array([chain.max_latency or math.inf for chain in self.chains])
        apart = {
            name for chain in self.chains if chain.apart_from for name in (chain.name, *chain.apart_from)
        }
        self.discrete = [
            c for c, chain in enumerate(self.chains) if not chain.splittable or chain.name in apart
        ]
        is_fixed = any(chain.fixed_paths for chain in self.chains)
        self.annealer = None if is_fixed else Annealer(self.tree, self.chains, plan)
        self.reach = 4.0
        """How many servers a MIP may change. It follows what the solver can finish."""
        self.best = _Point(plan.layout.paths, Figures(self.tree, self.chains, plan.layout.paths), 1.0)

    def rate(self, routing: Routing) -> _Point:
        """Judges by the model itself and not by the program, and keeps the best valid plan."""
        routing = {chain.name: routing[chain.name] for chain in self.chains}
        figures, peak = Figures(self.tree, self.chains, routing), self.plan.max_utilization
        overload = np.maximum(figures.utilization - peak, 0).sum()
        overload += np.maximum(figures.link_utilization - (peak if self.tree.links_in_peak else 1), 0).sum()
        lateness = np.maximum(figures.latency / self.limits - 1, 0).sum()
        cost = (
            figures.mean_latency / self.plan.latency + OVERLOAD_PRICE * overload + LATENESS_PRICE * lateness
        )
        point = _Point(routing, figures, cost)
        fits = figures.peak <= peak * _ROUNDING and figures.servers_used <= self.plan.servers_used
        if cost < self.best.cost and fits and is_valid(figures, routing):
            self.best = point
        return point

    def run(self, start: _Point, seconds: float) -> None:
        """Anneals from scratch and from the best so far in turn, then walks from the two best results."""
        deadline = time.monotonic() + seconds
        points = [self.walk(start, 0.1 * seconds)]
        if self.annealer:
            while (left := deadline - time.monotonic()) > (0.35 if self.discrete else 0.55) * seconds:
                origin = min(points, key=_cost).routing if self.draw.random() < 0.5 else None
                routing = self.annealer.run(origin, seconds / 20, self.draw)
                running = self.rate(routing).figures.running
                if point := self._route(running, routing, left):
                    points.append(point)
        ends = [self.walk(point, 0.1 * seconds) for point in sorted(points, key=_cost)[:2]]
        self.walk(min(ends, key=_cost), deadline - time.monotonic())

    def walk(self, point: _Point, seconds: float) -> _Point:
        """Small changes of placement, each routed exactly, and MIPs over a few servers.

        Gives the cheapest point on the way, which need not be valid.
        """
        deadline, in_mips = time.monotonic() + seconds, 0.0
        cheapest = point = self._route(point.figures.running, point.routing, seconds) or point
        while (left := deadline - time.monotonic()) > 0:
            allowed = point.cost + self.draw.expovariate(1) * _TEMPERATURE * left / seconds
            if in_mips < (seconds - left) / 2:
                trial = self._solve_part(point, min(left, _MIP_SECONDS))
                in_mips += left - (deadline - time.monotonic())
            elif move := self._move(point):
                trial = self._route(*move, left, allowed=allowed)
            else:
                continue
            if trial and trial.cost < allowed:
                point = trial
                cheapest = min(cheapest, point, key=_cost)
        return cheapest

    def _route(
        self,
        running: Flags,
        routing: Routing,
        seconds: float,
        hosts: Collection[int] = (),
        chains: Collection[int] = (),
        allowed: float = math.inf,
    ) -> _Point | None:
        """Latency limits are only approximate in the program, so it is solved again while one is broken."""
        points: list[_Point] = []
        for _ in range(4):
            if np.isfinite(self.limits).any():
                self.program.limit_latency(Figures(self.tree, self.chains, routing))
            # The program's chords lie a little above the queues' curves.
            found = self.program.solve(running, routing, seconds, hosts, chains, allowed + 0.003)
            if not found:
                break
            points.append(point := self.rate(found))
            if not point.figures.late():
                break
            running, routing, hosts, chains = point.figures.running, found, (), ()
        return min(points, key=_cost, default=None)

    def _move(self, point: _Point) -> tuple[Flags, Routing] | None:
        """Two servers trade places, or an instance is started, or two are traded. None if that is futile."""
        tree, running, routing = self.tree, point.figures.running, point.routing
        a, b = self.draw.choices(range(tree.server_count), k=2)
        kind = self.draw.random()
        if kind < 0.25:
            vnf = self.draw.choice(np.flatnonzero(running.any(axis=1)).tolist())
            if running[:, a].sum() == tree.slots[a]:
                running[self.draw.choice(np.flatnonzero(running[:, a]).tolist()), a] = False
            running[vnf, a] = True
        elif kind < 0.6 and tree.slots[a] > 1 and running[:, a].any() and running[:, b].any():
            for vnf in {self.draw.choice(np.flatnonzero(running[:, host]).tolist()) for host in (a, b)}:
                running[vnf, [a, b]] = running[vnf, [b, a]]
        else:
            one, other = tree.servers[a], tree.servers[b]
            if replace(one, name=other.name) == other:
                return None
            running[:, [a, b]] = running[:, [b, a]]
            names = {one.name: other.name, other.name: one.name}
            routing = {
                name: tuple(Path(tuple(names.get(s, s) for s in path.servers), path.share) for path in paths)
                for name, paths in routing.items()
            }
        if (
            (not self.discrete and (running == point.figures.running).all())
            or running[tree.vnf_rate == 0].any()
            or (running.sum(axis=0) > tree.slots).any()
            or running.any(axis=0).sum() > self.plan.servers_used
        ):
            return None
        return running, routing

    def _solve_part(self, point: _Point, seconds: float) -> _Point | None:
        """A MIP over a few servers, whole racks or scattered ones, and the discrete chains that use them."""
        tree, figures = self.tree, point.figures
        order = self.draw.sample(range(tree.server_count), tree.server_count)
        if self.draw.random() < 0.6:
            racks = list(dict.fromkeys(tree.rack[order].tolist()))
            order.sort(key=lambda host: racks.index(tree.rack[host]) // 2)
        hosts = order[: round(self.reach)]
        touching = np.repeat(figures.owner, figures.length)[np.isin(figures.visit_host, hosts)]
        began = time.monotonic()
        trial = self._route(
            figures.running, point.routing, seconds, hosts, set(touching.tolist()).intersection(self.discrete)
        )
        change = 0.5 if time.monotonic() - began < seconds / 2 else -0.5
        self.reach = min(max(self.reach + change, 2), tree.server_count)
        return trial
