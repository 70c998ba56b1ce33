"""Predicted beside simulated latency and loss."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from stringer_engine.inputs.limits import DEFAULT_PACKETS, MAX_BURST, MAX_SIMULATED_PACKETS
from stringer_engine.model import memory
from stringer_engine.model.arguments import names_wrong_arguments
from stringer_engine.model.figures import Figures
from stringer_engine.model.plan import Layout
from stringer_engine.model.problem import Problem
from stringer_engine.model.tree import Floats, Ints, Tree
from stringer_engine.planning.evaluation import evaluate
from stringer_engine.search.task import Progress
from stringer_engine.simulation.network import Network, Node, Packets, Streams, Visits

_KEPT_VISITS = 4_000_000
_BATCHES = 20
_STUDENT_T = 2.093
"""For 95% confidence, with one degree of freedom fewer than there are batches."""


@dataclass(frozen=True)
class Estimate:
    """A figure by the model and by simulation. Too few packets leave the simulated parts None."""

    predicted: float
    simulated: float | None
    margin: float | None
    """Half the width of the 95% confidence interval."""


@dataclass(frozen=True)
class Comparison:
    """For one chain, or for all the traffic."""

    latency: Estimate
    loss: Estimate
    p99_latency: float | None
    packets: int
    given_up: int
    """Packets that were dropped on every attempt. The latencies leave them out."""


@dataclass(frozen=True)
class Simulation:
    chains: Mapping[str, Comparison]
    overall: Comparison


@names_wrong_arguments
def simulate(
    problem: Problem,
    layout: Layout,
    packets: int = DEFAULT_PACKETS,
    *,
    seed: int = 0,
    burst: float = 1.0,
    progress: Progress | None = None,
) -> Simulation:
    """Runs a layout until that many packets are measured. A `burst` above 1 bunches their arrivals."""
    if not 100 <= packets <= MAX_SIMULATED_PACKETS:
        raise ValueError(f"packets must be from 100 to {MAX_SIMULATED_PACKETS:,}, not {packets}")
    if not 1 <= burst <= MAX_BURST:
        raise ValueError(f"burst must be from 1 to {MAX_BURST:,}, not {burst}")
    plan = evaluate(problem, layout)
    if not plan.chains:
        raise ValueError("the plan deploys no chain, so there is nothing to simulate")
    figures = Figures(Tree(problem), problem.chains, layout.paths)
    queues = min(int(figures.tree.members.sum()), packets * _most_visits(figures))
    needs = {
        f"{packets:,} packets": 56 * packets,
        f"{queues:,} servers and members of switches": 1200 * queues,
        f"{len(figures.share):,} paths x their VNFs": 2 * figures.weight,
    }
    room = memory.spare(memory.to_hold(problem), needs)
    sent = Network(_streams(figures), seed, burst, room).run(packets // 10, packets, progress)
    owner = figures.owner[sent.stream]
    by_chain = np.split(
        np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner, minlength=len(plan.chains)))[:-1]
    )
    chains = {
        name: _compare(sent, own, chain.latency, chain.loss)
        for (name, chain), own in zip(plan.chains.items(), by_chain, strict=True)
    }
    loss = float(figures.rate @ figures.loss / figures.rate.sum())
    return Simulation(chains, _compare(sent, np.arange(packets), plan.latency, loss))


def _streams(figures: Figures) -> Streams:
    """Nodes and paths are made as packets come to them, since a large plan has more than memory holds."""
    tree = figures.tree

    @cache
    def node(number: int) -> Node:
        return Node(int(tree.members[number]), int(tree.buffer[number]))

    @cache
    def visit(number: int, vnf: int | None) -> tuple[Node, float]:
        if vnf is None:
            return node(number), float(tree.switch_rate[number] / tree.members[number])
        return node(number), float(tree.rate(vnf, number - tree.switch_count))

    def visits(path: int) -> Visits:
        steps = iter(tree.steps(figures.chains[figures.owner[path]].vnfs))
        return [visit(n, None if n < tree.switch_count else next(steps)) for n in figures.route(path)]

    return Streams(figures.flow.tolist(), lru_cache(_KEPT_VISITS // _most_visits(figures))(visits))


def _most_visits(figures: Figures) -> int:
    """No path enters more nodes."""
    return int((figures.length.max() + 1) * 2 * figures.tree.ancestor.shape[1])


def _compare(sent: Packets, own: Ints, latency: float, loss: float) -> Comparison:
    times = sent.latency[own]
    times = times[~np.isnan(times)]
    return Comparison(
        latency=_estimate(latency, times),
        loss=_estimate(loss, sent.dropped[own].astype(float)),
        p99_latency=float(np.percentile(times, 99)) if len(times) >= 100 else None,
        packets=len(own),
        given_up=len(own) - len(times),
    )


def _estimate(predicted: float, samples: Floats) -> Estimate:
    """Successive packets see the same queues, so the interval comes from the means of long batches."""
    if len(samples) < _BATCHES:
        return Estimate(predicted, float(samples.mean()) if len(samples) else None, None)
    means = [batch.mean() for batch in np.array_split(samples, _BATCHES)]
    return Estimate(
        predicted, float(samples.mean()), float(_STUDENT_T * np.std(means, ddof=1) / _BATCHES**0.5)
    )
