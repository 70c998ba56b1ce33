"""Poisson traffic through steered chains of `queue` VNFs: measured latency against predicted."""

import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from topologies.flows import Traffic
from topologies.lab.held import HeldLab, held_lab, request

ROUTES = {"1 queue": ["s0-0"], "3 queues": ["s1-0", "s1-1", "s2-0"]}
UTILIZATIONS = (0.3, 0.45, 0.6, 0.7, 0.8)
BATCHES, STUDENT_T = 10, 2.262
SERVICE_RATE = 250
"""Slow queues in a small fabric, so that the jitter of the lab's one switching thread matters little."""


@dataclass(frozen=True)
class Point:
    """Times in milliseconds."""

    utilization: float
    predicted: float
    measured: float
    margin: float


def measure(plot: Path | None) -> Iterator[dict[str, object]]:
    curves: dict[str, list[Point]] = {name: [] for name in ROUTES}
    with held_lab("--topology=leaf-spine") as lab:
        with lab.editing_site() as site:
            site["vnfs"]["queue"] = {"rate": SERVICE_RATE}
        lab.call("POST", "/v1/reload")
        lab.call("PUT", "/v1/policy", {"optimize": False})
        # The same routes, through VNFs that return each packet at once.
        unloaded = _run(lab, "monitor", rate=20, seconds=20)
        for utilization in UTILIZATIONS:
            # A fuller queue takes longer to average out.
            loaded = _run(lab, "queue", utilization * SERVICE_RATE, seconds=36 / (1 - utilization))
            for name, (predicted, delays) in loaded.items():
                fabric = statistics.fmean(unloaded[name][1])
                means = [batch.mean() for batch in np.array_split(np.array(delays), BATCHES)]
                margin = STUDENT_T * float(np.std(means, ddof=1)) / BATCHES**0.5
                point = Point(utilization, predicted, statistics.fmean(delays) - fabric, margin)
                curves[name].append(point)
                yield {
                    "Utilization": f"{utilization:.0%}",
                    "Chain": name,
                    "Packets": f"{len(delays):,}",
                    "Fabric, ms": f"{fabric:.2f}",
                    "Measured less fabric, ms": f"{point.measured:.2f} ± {margin:.2f}",
                    "Predicted, ms": f"{predicted:.2f}",
                    "Error": f"{predicted / point.measured - 1:+.1%}",
                }
    if plot:
        _draw(curves, plot)


def _run(lab: HeldLab, vnf: str, rate: float, seconds: float) -> dict[str, tuple[float, list[float]]]:
    """For each route, the controller's prediction and every packet's one-way delay. They run side by side."""
    ports = {name: 5000 + number for number, name in enumerate(ROUTES)}
    chains = [
        request(name, f"{vnf} " * len(servers), rate, "udp", ports[name], symmetric=False)
        | {"fixed_paths": [{"servers": servers}]}
        for name, servers in ROUTES.items()
    ]
    predicted = {chain["name"]: chain["latency"] * 1000 for chain in lab.call("POST", "/v1/chains", chains)}
    receivers = {name: Traffic(lab, "internet", "serve", port=port) for name, port in ports.items()}
    load = {"rate": rate, "seconds": seconds, "poisson": True, "one_way": True}
    for sender in [Traffic(lab, "client", "udp", port=port, **load) for port in ports.values()]:
        sender.result()
    delays = {name: [1000 * d for d in receiver.stop()["delays"]] for name, receiver in receivers.items()}
    lab.call("PUT", "/v1/chains?prune=true", [])
    return {name: (predicted[name], delays[name]) for name in ROUTES}


def _draw(curves: dict[str, list[Point]], path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for (name, points), marker in zip(curves.items(), "os", strict=True):
        load, predicted = [100 * p.utilization for p in points], [p.predicted for p in points]
        (line,) = axes.plot(load, predicted, label=f"{name}, predicted")
        measured, margins = [p.measured for p in points], [p.margin for p in points]
        axes.errorbar(
            load, measured, margins, fmt=marker, color=line.get_color(), capsize=3, label=f"{name}, measured"
        )
    axes.set(xlabel="Utilization of each queue (%)", ylabel="Mean one-way latency (ms)", ylim=0)
    axes.legend()
    figure.savefig(path, dpi=120)
