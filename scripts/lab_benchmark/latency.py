"""Poisson traffic through steered chains of `queue` VNFs: measured latency against predicted."""

import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from topologies.flows import Traffic
from topologies.lab.held import HeldLab, held_lab, request
from topologies.lab.site_file import VNF_RATE

ROUTES = {"1 queue": ["s0-0-0"], "3 queues": ["s0-0-0", "s0-0-1", "s1-0-0"]}
UTILIZATIONS = (0.3, 0.45, 0.6, 0.7, 0.8)
BATCHES, STUDENT_T = 10, 2.262
PORT = 5000


@dataclass(frozen=True)
class Point:
    """Times in milliseconds."""

    utilization: float
    predicted: float
    measured: float
    margin: float


def measure(plot: Path | None) -> Iterator[dict[str, object]]:
    curves: dict[str, list[Point]] = {name: [] for name in ROUTES}
    with held_lab() as lab:
        lab.call("PUT", "/v1/policy", {"optimize": False})
        for name, servers in ROUTES.items():
            # The same route through VNFs that return each packet at once.
            fabric = statistics.fmean(_run(lab, "monitor", servers, rate=50, seconds=10)[1])
            for utilization in UTILIZATIONS:
                # A fuller queue takes longer to average out.
                predicted, delays = _run(
                    lab, "queue", servers, utilization * VNF_RATE, 12 / (1 - utilization)
                )
                means = [batch.mean() for batch in np.array_split(np.array(delays), BATCHES)]
                margin = STUDENT_T * float(np.std(means, ddof=1)) / BATCHES**0.5
                point = Point(utilization, predicted, statistics.fmean(delays) - fabric, margin)
                curves[name].append(point)
                yield {
                    "Chain": name,
                    "Utilization": f"{utilization:.0%}",
                    "Packets": f"{len(delays):,}",
                    "Fabric, ms": f"{fabric:.2f}",
                    "Measured less fabric, ms": f"{point.measured:.2f} ± {margin:.2f}",
                    "Predicted, ms": f"{predicted:.2f}",
                    "Error": f"{predicted / point.measured - 1:+.1%}",
                }
    if plot:
        _draw(curves, plot)


def _run(
    lab: HeldLab, vnf: str, servers: list[str], rate: float, seconds: float
) -> tuple[float, list[float]]:
    """The controller's prediction for the chain, and each packet's one-way delay."""
    chain = request("c", f"{vnf} " * len(servers), rate, "udp", PORT, symmetric=False)
    reply = lab.call("POST", "/v1/chains", chain | {"fixed_paths": [{"servers": servers}]})
    with Traffic(lab, "internet", "serve", port=PORT) as receiver:
        Traffic(
            lab, "client", "udp", port=PORT, rate=rate, seconds=seconds, poisson=True, one_way=True
        ).result()
        delays = receiver.stop()["delays"]
    lab.call("DELETE", "/v1/chains/c")
    return reply["latency"] * 1000, [delay * 1000 for delay in delays]


def _draw(curves: dict[str, list[Point]], path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for (name, points), marker in zip(curves.items(), "os", strict=True):
        load, predicted = [100 * p.utilization for p in points], np.array([p.predicted for p in points])
        (line,) = axes.plot(load, predicted, label=f"{name}, predicted ± 15%")
        axes.fill_between(load, 0.85 * predicted, 1.15 * predicted, color=line.get_color(), alpha=0.12)
        measured, margins = [p.measured for p in points], [p.margin for p in points]
        axes.errorbar(
            load, measured, margins, fmt=marker, color=line.get_color(), capsize=3, label=f"{name}, measured"
        )
    axes.set(xlabel="Utilization of each queue (%)", ylabel="Mean one-way latency (ms)", ylim=0)
    axes.legend()
    figure.savefig(path, dpi=120)
