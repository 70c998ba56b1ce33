"""A thousand chains on a k=8 fat-tree: the batch, and one more at a time."""

import contextlib
import itertools
import random
import select
import socket
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from topologies.lab.errors import LabError
from topologies.lab.held import HeldLab, held_lab, request

BATCH, ADDITIONS = 1000, 30
VNFS = ("firewall", "monitor", "ids", "nat")
Timing = dict[str, float]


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

        ports = itertools.count(20_000)
        for add in (_add_then_send, _add_while_sending):
            timings: list[Timing] = []
            while len(timings) < ADDITIONS:
                addition = chain(port := next(ports))
                if not lab.call("PUT", "/v1/chains?dry_run=true", [addition])["started"]:
                    with _sockets(lab, port) as (sender, receiver):
                        timings.append(
                            add(partial(lab.call, "POST", "/v1/chains", addition), sender, receiver)
                        )
            for what in timings[0]:
                times = [timing[what] * 1000 for timing in timings]
                yield row(what, f"median {statistics.median(times):.0f} ms, longest {max(times):.0f} ms")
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


@contextlib.contextmanager
def _sockets(lab: HeldLab, port: int) -> Iterator[tuple[socket.socket, socket.socket]]:
    with lab.inside("client"):
        sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    with lab.inside("internet"):
        receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    with sender, receiver:
        receiver.bind(("", port))
        sender.connect(("10.2.0.1", port))
        yield sender, receiver


def _add_then_send(submit: Callable[[], object], sender: socket.socket, receiver: socket.socket) -> Timing:
    began = time.monotonic()
    submit()
    confirmed = time.monotonic()
    sender.send(b"")
    if not select.select([receiver], [], [], 5)[0]:
        raise LabError("a datagram sent after the 201 did not arrive")
    return {
        "One more chain: request to 201": confirmed - began,
        "A datagram sent at the 201 crosses the lab in": time.monotonic() - confirmed,
    }


def _add_while_sending(
    submit: Callable[[], object], sender: socket.socket, receiver: socket.socket
) -> Timing:
    with ThreadPoolExecutor() as pool:
        began = time.monotonic()
        reply = pool.submit(submit)
        while not select.select([receiver], [], [], 0.005)[0]:
            if time.monotonic() > began + 30:
                reply.result()
                raise LabError("a new chain forwarded nothing")
            sender.send(repr(time.monotonic()).encode())
    sent = float(receiver.recv(64))
    return {"With its traffic already arriving: request to the first datagram let through": sent - began}
