"""The paper's frontier example, in its proportions: 10 chains on 32 servers."""

from __future__ import annotations

from dataclasses import replace

from engine_benchmark.measuring import Settings, heading, is_proven, row
from stringer_engine import frontier
from stringer_engine.generator import generate
from stringer_engine.outputs.plots import frontier_figure

_SWEEPS = [("auto", "budget"), ("mip", "weight"), ("round-robin", "subnetwork")]


def plot(settings: Settings) -> None:
    problem = generate(32, seed=settings.seed)
    problem = replace(problem, chains=problem.chains[:10])
    heading("Method", "Sweep", "Points", "Proven optimal", "Seconds")
    menus = {}
    for method, by in _SWEEPS:
        plans = menus[f"{method}, by {by}"] = frontier(problem, method=method, by=by, time_limit=60)
        row(method, by, len(plans), sum(map(is_proven, plans)), f"{plans[0].seconds:.2f}")

    frontier_figure(menus).savefig(settings.images / "engine-frontier.png")
