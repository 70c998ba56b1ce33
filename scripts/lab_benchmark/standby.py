"""How soon a standby takes over, and what etcd adds to a request."""

import contextlib
import itertools
import statistics
import time
from collections.abc import Iterator, Sequence
from http.client import HTTPException
from typing import Any

from topologies.flows import Traffic
from topologies.lab import controller, faults
from topologies.lab.cluster_faults import ended_controller
from topologies.lab.errors import LabError, wait_for
from topologies.lab.handle import NotLeading, Seat
from topologies.lab.held import HeldLab, held_lab, request

RUNS, REQUESTS, STRUCK, SPARED = 5, 200, 5000, 5001
SIZES = ((4, 0), (8, 1000), (4, 9000))
"""k, and the chains besides the two that carry traffic."""
_PORTS = itertools.count(20_000)


def measure() -> Iterator[dict[str, object]]:
    figures: dict[str, dict[str, object]] = {}
    for k, chains in SIZES:
        options = f"--k={k}", "--shuffle=1"
        with held_lab(*options, "--controllers=3") as lab:
            _fill(lab, chains)
            # First, while the two labs have the same plan.
            with held_lab(*options) as plain:
                _fill(plain, chains)
                requests = _side_by_side(plain, lab)
            results = dict(_takeovers(lab)) | requests
        for what, result in results.items():
            figures.setdefault(what, {"Measure": what})[f"k={k}, {chains + 2:,} chains"] = result
    yield from figures.values()


def _fill(lab: HeldLab, chains: int) -> None:
    lab.call("PUT", "/v1/policy", {"optimize": False})
    streams = [
        request("struck", "firewall ids", 600, "udp", STRUCK),
        request("spared", "monitor", 300, "udp", SPARED),
    ]
    rate = 5 if chains <= 1000 else 0.2
    others = [
        request(f"c{n}", ("firewall ids", "nat")[n % 2], rate, "udp", 10_000 + n) for n in range(chains)
    ]
    lab.call("POST", "/v1/chains", streams + others)


def _small_chain() -> dict[str, Any]:
    """It fits an instance that is running."""
    return request(f"c{(port := next(_PORTS))}", "monitor", 1, "udp", port)


def _takeovers(lab: HeldLab) -> Iterator[tuple[str, str]]:
    with Traffic(lab, "internet", "serve", port=[STRUCK, SPARED], seconds=1800):
        repaired, taken, lost, sent = zip(*(_crash(lab) for _ in range(RUNS)), strict=True)
        yield "Leader and server fail: traffic resumes", _spread(repaired)
        yield "Leader and server fail: a request has been taken", _spread(taken)
        yield "Leader and server fail: datagrams that another chain lost", f"{sum(lost)} of {sum(sent):,}"
        taken, lost, sent = zip(*(_handover(lab) for _ in range(RUNS)), strict=True)
        yield "Leader is stopped: a request has been taken", _spread(taken)
        yield "Leader is stopped: datagrams lost", f"{sum(lost)} of {sum(sent):,}"


def _crash(lab: HeldLab) -> tuple[float, float, int, int]:
    leader = _settled_leader(lab)
    server = max(lab.get("chains/struck")["paths"], key=lambda path: path["share"])["servers"][0]
    with _stream(lab, STRUCK) as struck, _stream(lab, SPARED) as spared:
        began = time.monotonic()
        with ended_controller(lab, leader), faults.dead_server(lab, server):
            taken = _first_request(lab, leader) - began
            wait_for(lambda: lab.get("chains/struck")["state"] == "active", "the repair")
            time.sleep(1)
            watched, hit, other = time.monotonic() - began, struck.stop(), spared.stop()
    if not 0 < hit["outage"] < watched - 0.5:
        raise LabError(f"the stream lost {hit['outage']:.2f} s of the {watched:.2f} s that were watched")
    return hit["outage"], taken, other["sent"] - other["echoed"], other["sent"]


def _handover(lab: HeldLab) -> tuple[float, int, int]:
    leader = _settled_leader(lab)
    with _stream(lab, STRUCK) as stream:
        began = time.monotonic()
        with ended_controller(lab, leader, "TERM"):
            taken = _first_request(lab, leader) - began
            time.sleep(1)
            report = stream.stop()
    return taken, report["sent"] - report["echoed"], report["sent"]


def _settled_leader(lab: HeldLab) -> Seat:
    controller.wait_until_ready(lab)
    lab.wait_until_whole()
    wait_for(lambda: lab.call("GET", "/readyz")["phase"] == "steady", "the controller to settle")
    return wait_for(lab.leader, "a leader")


@contextlib.contextmanager
def _stream(lab: HeldLab, port: int) -> Iterator[Traffic]:
    with Traffic(lab, "client", "udp", port=port, flows=32, rate=200, patience=2) as stream:
        time.sleep(0.2)
        yield stream


def _first_request(lab: HeldLab, gone: Seat) -> float:
    """When another controller had confirmed a new chain."""
    chain, deadline = _small_chain(), time.monotonic() + 60
    for seat in itertools.cycle(seat for seat in lab.seats if seat != gone):
        with contextlib.suppress(NotLeading, OSError, HTTPException):
            lab.call_at(seat, "POST", "/v1/chains", chain)
            return time.monotonic()
        if time.monotonic() > deadline:
            break
        time.sleep(0.01)
    raise LabError("no controller took over")


def _side_by_side(plain: HeldLab, shared: HeldLab) -> dict[str, str]:
    """The two labs take turns, so that both meet the same load on the machine."""
    labs = [(plain, plain.seats[0]), (shared, _settled_leader(shared))]
    times: dict[str, list[list[float]]] = {"POST": [[], []], "DELETE": [[], []]}
    for turn in range(REQUESTS):
        chain = _small_chain()
        for index in (turn % 2, 1 - turn % 2):
            lab, seat = labs[index]
            for method, route, body in (("POST", "", chain), ("DELETE", f"/{chain['name']}", None)):
                time.sleep(0.05)
                began = time.monotonic()
                lab.call_at(seat, method, f"/v1/chains{route}", body)
                times[method][index].append(time.monotonic() - began)
    results = {}
    for method, what in (("POST", "Adding"), ("DELETE", "Deleting")):
        sqlite, etcd = (statistics.median(each) * 1000 for each in times[method])
        results[f"{what} a chain: SQLite, etcd"] = (
            f"{sqlite:.1f} ms, {etcd:.1f} ms ({etcd / sqlite:.2f} times)"
        )
    return results


def _spread(seconds: Sequence[float]) -> str:
    return f"median {statistics.median(seconds):.2f} s, longest {max(seconds):.2f} s"
