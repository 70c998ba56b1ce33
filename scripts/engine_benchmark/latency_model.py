"""The latency model against simulation: where its assumptions hold, and where they do not."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from importlib.resources import files

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from engine_benchmark.measuring import Settings, heading, percent, row, targets
from stringer_engine import solve
from stringer_engine.inputs.problems import read_problem
from stringer_engine.simulation.comparison import Simulation, simulate

Point = tuple[float, Simulation]


def against_simulation(settings: Settings) -> None:
    """One plan for the example problem, with all traffic scaled to reach each peak utilization."""
    problem = read_problem(str(files("stringer_engine") / "examples" / "problem.yaml"))
    plan = solve(problem, method="heuristic")

    def run(label: str, packets: int, peak: float, buffer: int = 100, burst: float = 1.0) -> Simulation:
        chains = tuple(replace(c, rate=c.rate * peak / plan.max_utilization) for c in problem.chains)
        scaled, packets = (
            replace(problem, chains=chains, buffer=buffer),
            packets // (20 if settings.quick else 1),
        )
        simulation = simulate(scaled, plan.layout, packets, seed=settings.seed, burst=burst)
        _print(label, simulation)
        return simulation

    heading(
        "Case",
        "Predicted ms",
        "Simulated ms",
        "Error",
        "Worst chain",
        "p99 ms",
        "Predicted loss",
        "Simulated loss",
    )
    held = [(peak, run(f"peak {peak}%", 1_000_000, peak / 100)) for peak in (30, 50, 70, 80)]
    beyond = [(90, run("peak 90%", 1_000_000, 0.9))]
    beyond += [(peak, run(f"peak {peak}%", 100_000, peak / 100)) for peak in (100, 110)]
    buffers = [(size, run(f"peak 80%, buffer {size}", 100_000, 0.8, buffer=size)) for size in (5, 10, 20, 40)]
    bursts = [(size, run(f"peak 50%, bursts of {size}", 100_000, 0.5, burst=size)) for size in (1, 2, 4, 8)]
    worst = max(abs(_worst_error(simulation)) for _, simulation in held)
    if not settings.quick:  # With so few packets, the sampling error alone is about 3%.
        targets([("Every chain is within 3% up to 80% utilization", percent(worst, 1), worst <= 0.03)])

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    _draw(figure.add_subplot(131, xlabel="Peak utilization (%)", yscale="log"), held + beyond)
    _draw(figure.add_subplot(132, xlabel="Buffer (packets), at a peak of 80%"), buffers)
    _draw(figure.add_subplot(133, xlabel="Mean burst (packets), at a peak of 50%"), bursts)
    figure.axes[0].legend()
    figure.savefig(settings.images / "engine-simulation.png")


def _worst_error(simulation: Simulation) -> float:
    latencies = [chain.latency for chain in simulation.chains.values()]
    return max((each.predicted / each.simulated - 1 for each in latencies if each.simulated), key=abs)


def _print(label: str, simulation: Simulation) -> None:
    latency, loss, p99 = simulation.overall.latency, simulation.overall.loss, simulation.overall.p99_latency
    assert latency.simulated and latency.margin and p99 and loss.simulated is not None
    row(
        label,
        f"{latency.predicted * 1e3:.2f}",
        f"{latency.simulated * 1e3:.2f} ± {latency.margin * 1e3:.2f}",
        f"{latency.predicted / latency.simulated - 1:+.1%}",
        f"{_worst_error(simulation):+.1%}",
        f"{p99 * 1e3:.1f}",
        percent(loss.predicted),
        percent(loss.simulated),
    )


def _draw(axes: Axes, points: Sequence[Point]) -> None:
    x, latencies = [value for value, _ in points], [simulation.overall.latency for _, simulation in points]
    axes.plot(x, [each.predicted * 1e3 for each in latencies], marker="_", label="predicted")
    simulated, margins = (
        [(getattr(e, part) or 0) * 1e3 for e in latencies] for part in ("simulated", "margin")
    )
    axes.errorbar(
        x, simulated, margins, fmt="o", fillstyle="none", capsize=3, label="simulated, 95% interval"
    )
    axes.set_ylabel("Mean latency (ms)")
    axes.grid(alpha=0.3)
