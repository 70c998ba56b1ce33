"""A thousand chains on a k=8 fat-tree: the batch, and one more at a time."""

import random
import select
import socket
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from topologies.flows import Traffic
from topologies.lab.errors import LabError
from topologies.lab.held import HeldLab, held_lab, request

BATCH, ADDITIONS = 1000, 30
VNFS = ("firewall", "monitor", "ids", "nat")


def measure() -> Iterator[dict[str, object]]:
    chance = random.Random(1)

    def chain(port: int) -> dict[str, Any]:
        vnfs = " ".join(chance.sample(VNFS, chance.randint(1, 3)))
        return request(f"c{port}", vnfs, chance.randint(5, 15), "udp", port)

    def row(what: str, result: str) -> dict[str, object]:
        return {"Measure": what, "Result": result}

    with held_lab("--k=8", "--shuffle=1") as lab:
        empty = _rules(lab)
        batch = [chain(10_000 + number) for number in range(BATCH)]
        began = time.monotonic()
        lab.call("POST", "/v1/chains", batch)
        seconds, servers = time.monotonic() - began, lab.get("plan")["servers_used"]
        yield row(f"{BATCH:,} chains confirmed, with {servers} instances started", f"{seconds:.1f} s")

        ports, delays = list(range(20_000, 20_000 + ADDITIONS)), []
        with Traffic(lab, "internet", "serve", port=ports):
            for port in ports:
                running = lab.get("plan")["placement"]
                delay = _first_echo(lab, chain(port), port)
                if lab.get("plan")["placement"] == running:
                    delays.append(delay * 1000)
        yield row(
            f"Request to first echo, {len(delays)} more chains on running instances",
            f"median {statistics.median(delays):.0f} ms, longest {max(delays):.0f} ms",
        )
        for layer, count in _rules(lab).items():
            yield row(
                f"Most rules in one {layer} switch, before and after", f"{empty[layer]:,} and {count:,}"
            )


def _rules(lab: HeldLab) -> dict[str, int]:
    """As Open vSwitch counts them."""
    most: dict[str, int] = {}
    for switch in lab.get("topology")["switches"]:
        count = int(lab.ofctl("dump-aggregate", switch["name"]).rpartition("flow_count=")[2])
        most[switch["layer"]] = max(most.get(switch["layer"], 0), count)
    return most


def _first_echo(lab: HeldLab, chain: dict[str, Any], port: int) -> float:
    with lab.inside("client"):
        flow = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    with flow, ThreadPoolExecutor() as pool:
        began = time.monotonic()
        reply = pool.submit(lab.call, "POST", "/v1/chains", chain)
        while not select.select([flow], [], [], 0.004)[0]:
            if time.monotonic() > began + 30:
                reply.result()
                raise LabError(f"{chain['name']} forwarded nothing")
            flow.sendto(b"\1", ("10.2.0.1", port))
        return time.monotonic() - began
