"""For how long each kind of failure interrupts a steady stream."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

from topologies.flows import Traffic
from topologies.lab import faults
from topologies.lab.errors import LabError
from topologies.lab.held import HeldLab, held_lab, request

RUNS, PORT = 5, 5000
Fault = Callable[[HeldLab, str], AbstractContextManager[None]]


def _rack(server: str) -> str:
    return "tor" + server[1:].rpartition("-")[0]


def _aggregation(server: str) -> str:
    return f"agg{server[1:].partition('-')[0]}-0"


FAULTS: dict[str, tuple[float, Fault]] = {
    "Link above a rack is cut": (0.5, lambda lab, s: faults.cut_link(lab, _rack(s), _aggregation(s))),
    "Link to a core is cut": (0.5, lambda lab, s: faults.cut_link(lab, _aggregation(s), "core0")),
    "Core switch crashes": (0.5, lambda lab, _: faults.crashed_switch(lab, "core0")),
    "Core switch loses power": (0.5, lambda lab, _: faults.powerless_switch(lab, "core0")),
    "Aggregation switch crashes": (0.5, lambda lab, s: faults.crashed_switch(lab, _aggregation(s))),
    "Aggregation switch loses power": (0.5, lambda lab, s: faults.powerless_switch(lab, _aggregation(s))),
    "Server's link goes down": (2, faults.dead_server),
    "Rack switch crashes": (2, lambda lab, s: faults.crashed_switch(lab, _rack(s))),
    "Rack switch loses power": (2, lambda lab, s: faults.powerless_switch(lab, _rack(s))),
    "VNF stops forwarding": (5, faults.silent_vnf),
}


def measure() -> Iterator[dict[str, object]]:
    with held_lab("--shuffle=1") as lab, Traffic(lab, "internet", "serve", port=PORT, seconds=1800):
        lab.call("POST", "/v1/chains", request("stream", "firewall ids", 600, "udp", PORT))
        for name, (target, fault) in FAULTS.items():
            outages = [_outage(lab, fault, target + 1) for _ in range(RUNS)]
            yield {
                "Failure": name,
                "Target": f"{target:g} s",
                "Median outage": f"{statistics.median(outages):.2f} s",
                f"Longest of {RUNS}": f"{max(outages):.2f} s",
            }


def _outage(lab: HeldLab, fault: Fault, watch_seconds: float) -> float:
    """From the first datagram lost to the one after the last."""
    server = lab.get("chains/stream")["paths"][0]["servers"][0]
    with Traffic(lab, "client", "udp", port=PORT, flows=32, rate=300, patience=0.2) as stream:
        time.sleep(0.2)
        with fault(lab, server):
            time.sleep(watch_seconds)
            report = stream.stop()
    lab.wait_until_whole()
    if report["outage"] >= watch_seconds:
        raise LabError(f"traffic had not resumed after {watch_seconds:g} s")
    return float(report["outage"])
