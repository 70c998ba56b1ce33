"""The paper's three views of the frontier."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stringer_engine.model.plan import Plan

Measure = tuple[str, Callable[[Plan], float]]

_SERVERS: Measure = "Servers in use", lambda plan: plan.servers_used
_PEAK: Measure = "Peak utilization (%)", lambda plan: plan.max_utilization * 100
_LATENCY: Measure = "Mean latency (ms)", lambda plan: plan.latency * 1e3


def frontier_figure(menus: Mapping[str, Sequence[Plan]]) -> Figure:
    """Peak and latency against servers, and latency against peak, with one line for each menu."""
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    views = [(_SERVERS, _PEAK), (_SERVERS, _LATENCY), (_PEAK, _LATENCY)]
    for number, (across, up) in enumerate(views, 1):
        axes = figure.add_subplot(1, len(views), number, xlabel=across[0], ylabel=up[0])
        for (label, plans), marker in zip(menus.items(), cycle("os^xD"), strict=False):
            x, y = ([measure(plan) for plan in plans] for _, measure in (across, up))
            axes.plot(x, y, marker=marker, fillstyle="none", linewidth=1, label=label)
        if across is _SERVERS:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    return figure
