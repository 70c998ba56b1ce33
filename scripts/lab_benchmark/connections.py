"""What steering costs TCP on the kernel datapath, against static rules on an equal route.

The two take turns in one lab. The controller runs throughout, so it competes with both for the processors.
"""

import contextlib
import re
import statistics
import subprocess
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from lab_benchmark.static_route import static_route
from lab_benchmark.tcp_load import HELD_SERVERS, PORT, Clients, Load, tcp_load
from topologies.blueprints import cable, fat_tree
from topologies.lab.errors import LabError
from topologies.lab.handle import FABRIC
from topologies.lab.held import HeldLab, held_lab, request
from topologies.lab.network import CONNTRACK_ZONES
from topologies.lab.site_file import VNF_RATE

K, ROUNDS, HELD = 4, 3, 100_000
WARM_UP_SECONDS, SECONDS = 1.5, 2.5
ONE_CLIENT = "Connections a second, 1 client address"


@dataclass(frozen=True)
class Sample:
    rate: float
    upcalls_each: float | None = None


@dataclass(frozen=True)
class Comparison:
    """Medians. The ratio is taken within each round, so a drift in the machine's speed cancels."""

    steered: Sample
    static: Sample
    ratios: list[float]


def measure() -> Iterator[dict[str, object]]:
    with held_lab(f"--k={K}", "--datapath=kernel") as lab, tcp_load(lab) as load:
        chain = lab.call("POST", "/v1/chains", request("web", "firewall", 1.2 * VNF_RATE, "tcp", PORT))
        if len(chain["paths"]) < 2:
            raise LabError("the chain was meant to split, and has one path")
        one_client = partial(_connections, load, Clients("10.1.0.1", 1))
        trials: dict[str, Callable[[], Sample]] = {
            ONE_CLIENT: one_client,
            "The same, 250 addresses": partial(_connections, load, Clients("10.1.0.1", 250)),
            "The same, each from a new address": partial(_connections, load, Clients("10.1.2.0", 65_000)),
            "One bulk connection, Mbit/s": lambda: Sample(load.bulk(SECONDS) / 1e6),
        }
        idle = _compare(lab, trials)
        for name, comparison in idle.items():
            yield _row(name, comparison)

        load.hold(HELD)
        busy = _compare(lab, {ONE_CLIENT: one_client})[ONE_CLIENT]
        tracked = _held_at_border(lab)
        yield _row(f"Connections a second, 1 address, {tracked:,} others open", busy, idle[ONE_CLIENT])
        if tracked < HELD:
            raise LabError(f"the border tracks only {tracked:,} of the {HELD:,} open connections")


def _compare(lab: HeldLab, trials: dict[str, Callable[[], Sample]]) -> dict[str, Comparison]:
    steered: dict[str, list[Sample]] = defaultdict(list)
    static: dict[str, list[Sample]] = defaultdict(list)
    for _ in range(ROUNDS):
        for samples in (static, steered):
            server = lab.get("chains/web")["paths"][0]["servers"][0]
            with (
                static_route(lab, cable(fat_tree(K)), server)
                if samples is static
                else contextlib.nullcontext()
            ):
                for name, trial in trials.items():
                    samples[name].append(trial())
    return {
        name: Comparison(
            _median(steered[name]),
            _median(static[name]),
            [ours.rate / theirs.rate for ours, theirs in zip(steered[name], static[name], strict=True)],
        )
        for name in trials
    }


def _connections(load: Load, clients: Clients) -> Sample:
    load.short_connections(clients, WARM_UP_SECONDS)
    before = _upcalls(load.lab)
    count, rate = load.short_connections(clients, SECONDS)
    return Sample(rate, (_upcalls(load.lab) - before) / count)


def _upcalls(lab: HeldLab) -> int:
    # Sooner than through nsenter, so that few of the cache's flows expire after the warm-up.
    with lab.inside(FABRIC):
        return int(re.findall(r"missed:(\d+)", subprocess.check_output(["ovs-dpctl", "show"], text=True))[0])


def _held_at_border(lab: HeldLab) -> int:
    dump = f"ovs-dpctl dump-conntrack zone={CONNTRACK_ZONES[0]}"
    return int(
        lab.run(FABRIC, "sh", "-c", f"{dump} | grep -F dst={HELD_SERVERS} | grep -F ESTABLISHED | wc -l")
    )


def _median(samples: list[Sample]) -> Sample:
    upcalls = [sample.upcalls_each for sample in samples if sample.upcalls_each is not None]
    rate = statistics.median(sample.rate for sample in samples)
    return Sample(rate, statistics.median(upcalls) if upcalls else None)


def _row(name: str, result: Comparison, with_none_open: Comparison | None = None) -> dict[str, object]:
    def rate(sample: Sample, earlier: Sample | None) -> str:
        return f"{sample.rate:,.0f}" + (
            f" ({sample.rate / earlier.rate:.0%} of with none)" if earlier else ""
        )

    def upcalls(sample: Sample) -> str:
        return "" if sample.upcalls_each is None else f"{sample.upcalls_each:.2f}"

    ratios = result.ratios
    return {
        "Measure": name,
        "Stringer": rate(result.steered, with_none_open.steered if with_none_open else None),
        "Static": rate(result.static, with_none_open.static if with_none_open else None),
        "Of static (range)": f"{statistics.median(ratios):.0%} ({min(ratios):.0%} to {max(ratios):.0%})",
        "Upcalls each": upcalls(result.steered),
        "Static's upcalls": upcalls(result.static),
    }
