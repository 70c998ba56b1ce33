"""Predicted beside simulated latency and loss."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stringer_engine.model.figures import Figures
from stringer_engine.model.plan import Layout
from stringer_engine.model.problem import Problem
from stringer_engine.model.tree import Floats, Ints, Tree
from stringer_engine.planning.evaluation import evaluate
from stringer_engine.simulation.network import Network, Node, Packets, Stream
from stringer_engine.task import Progress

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


def simulate(
    problem: Problem,
    layout: Layout,
    packets: int,
    *,
    seed: int = 0,
    burst: float = 1.0,
    progress: Progress | None = None,
) -> Simulation:
    """Runs a layout until that many packets are measured. A `burst` above 1 bunches their arrivals."""
    plan = evaluate(problem, layout)
    if not plan.chains:
        raise ValueError("the plan deploys no chain, so there is nothing to simulate")
    figures = Figures(Tree(problem), problem.chains, layout.paths)
    sent = Network(_streams(figures), seed, burst).run(packets // 10, packets, progress)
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


def _streams(figures: Figures) -> list[Stream]:
    tree = figures.tree
    nodes = [Node(*shape) for shape in zip(tree.members.tolist(), tree.buffer.tolist(), strict=True)]
    member_rate = (tree.switch_rate / tree.members[: tree.switch_count]).tolist()
    # The visits of all paths follow one another in the order of their steps.
    vnf_rates = iter(tree.vnf_rate[figures.visit_vnf, figures.visit_host].tolist())
    return [
        Stream(
            flow,
            [
                (nodes[n], member_rate[n] if n < tree.switch_count else next(vnf_rates))
                for n in figures.route(path)
            ],
        )
        for path, flow in enumerate(figures.flow.tolist())
    ]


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
