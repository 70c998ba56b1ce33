"""The same measurements on fat-trees of several sizes, side by side."""

import math
import random
import statistics
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import click
from standins.network import StandinNetwork, standin_network

from controller_benchmark import failures, processes
from controller_benchmark.chains import Chain, random_chain
from controller_benchmark.waiting import seconds_to_start, until_at_rest
from topologies.lab.errors import LabError

ADDITIONS, GAP_SECONDS = 100, 0.05
CUTS, IDLE_SECONDS, AFTER_RESTART_SECONDS = 5, 30, 5
FIRST_PORT = 10_000
SPREAD = "median / 90th percentile / longest"
ONE_MORE = f"One more chain, request to 201: {SPREAD}"


@dataclass(frozen=True)
class Figure:
    what: str
    text: str
    target: str = ""
    median: float = math.nan


def measure(sizes: Sequence[tuple[int, int]], rate_factor: float, seed: int) -> list[dict[str, str]]:
    columns: dict[str, dict[str, Figure]] = {}
    for k, chains in sizes:
        columns[title := f"k={k}, {chains:,} chains"] = column = {}
        try:
            for figure in _figures(k, chains, rate_factor, random.Random(seed)):
                column[figure.what] = figure
                click.echo(f"{title}: {figure.what}: {figure.text}", err=True)
        except LabError as error:
            raise LabError(f"{title}: {error}") from error

    rows = []
    for what, first in next(iter(columns.values())).items():
        texts = {title: column[what].text for title, column in columns.items()}
        rows.append({"Measure": what, **texts, "Target": first.target})
        if what == ONE_MORE:
            ratios = {title: f"{column[what].median / first.median:.1f}" for title, column in columns.items()}
            rows.append({"Measure": "That median over the first column's", **ratios, "Target": "at most 3"})
    return rows


def _figures(k: int, count: int, rate_factor: float, chance: random.Random) -> Iterator[Figure]:
    ports = range(FIRST_PORT, FIRST_PORT + count + ADDITIONS)
    chains = [random_chain(chance, f"c{port}", port, rate_factor) for port in ports]
    solver_peaks: list[int] = []
    with standin_network(k, start=False) as net:
        yield Figure("Launch to ready, on empty switches", f"{seconds_to_start(net):.1f} s")
        rules, memory = sum(net.switches.rules().values()), processes.status(net.pid, "VmRSS")
        yield Figure("Rules / resident memory, with no chain", f"{rules:,} / {_megabytes(memory)}")
        with processes.watching_solvers(net.pid, solver_peaks):
            yield from _batch(net, chains[:count])
            yield from _one_at_a_time(net, chains[count:])
            yield _idle(net)
        peak = processes.status(net.pid, "VmHWM")
        # Before the failures, whose timers would write rules during the restart.
        yield from _restart(net)
        with processes.watching_solvers(net.pid, solver_peaks):
            yield from _lost_links(net, chance)
            yield from _lost_servers(net)
            yield _new_policy(net)
        peak = max(peak, processes.status(net.pid, "VmHWM"))
        yield Figure("Peak resident memory of the controller", _megabytes(peak), "under 1 GB")
        yield Figure("That of its solver", _megabytes(max(solver_peaks)) if solver_peaks else "none ran")
        yield Figure(
            "Tracebacks in the log", str(net.log.read_text(errors="replace").count("Traceback")), "0"
        )


def _batch(net: StandinNetwork, chains: list[Chain]) -> Iterator[Figure]:
    yield Figure("All the chains in one request", f"{_timed(net, 'POST', '/v1/chains', chains):.1f} s")
    until_at_rest(net)
    rules = net.switches.rules()
    counts = len(rules), len(net.cabling.blueprint.servers), len(net.servers.running()), sum(rules.values())
    yield Figure("Switches / servers / instances / rules", " / ".join(f"{count:,}" for count in counts))


def _one_at_a_time(net: StandinNetwork, chains: list[Chain]) -> Iterator[Figure]:
    def paced(method: str, route: str, body: Chain | None = None) -> float:
        time.sleep(GAP_SECONDS)
        return _timed(net, method, route, body)

    times, with_start = [], []
    for chain in chains:
        running = net.servers.running()
        times.append(paced("POST", "/v1/chains", chain))
        if net.servers.running() - running:
            with_start.append(times[-1])
    yield _spread(ONE_MORE, times)
    longest = f"{_milliseconds(max(with_start))} (of {len(with_start)})" if with_start else "none did"
    yield Figure("The longest of those that started an instance", longest, "300 ms")
    yield _spread(f"Deleting one: {SPREAD}", [paced("DELETE", f"/v1/chains/{c['name']}") for c in chains])


def _idle(net: StandinNetwork) -> Figure:
    until_at_rest(net)
    began, used = time.monotonic(), processes.processor_seconds(net.pid)
    time.sleep(IDLE_SECONDS)
    share = (processes.processor_seconds(net.pid) - used) / (time.monotonic() - began)
    return Figure("Processor while idle, with its children", f"{share:.2f} cores", "under 0.5")


def _restart(net: StandinNetwork) -> Iterator[Figure]:
    net.kill_controller()
    before = net.switches.writes()
    yield Figure("Launch to ready, after kill -9", f"{seconds_to_start(net):.1f} s", "15 s")
    time.sleep(AFTER_RESTART_SECONDS)
    after = net.switches.writes()
    yield Figure(
        f"Flow-mods / meter-mods until {AFTER_RESTART_SECONDS} s after that",
        f"{after.flow_mods - before.flow_mods:,} / {after.meter_mods - before.meter_mods:,}",
        "0 / 0",
    )


def _lost_links(net: StandinNetwork, chance: random.Random) -> Iterator[Figure]:
    until_at_rest(net)
    for layer in failures.LAYERS:
        additions, flow_mods = zip(*failures.reroutes(net, layer, CUTS, chance), strict=True)
        for end, times, target in (("rule added", additions, "300 ms"), ("flow-mod", flow_mods, "")):
            text = _milliseconds(statistics.median(times), max(times))
            yield Figure(f"Lost {layer} link, to the last {end}: median / longest", text, target)


def _lost_servers(net: StandinNetwork) -> Iterator[Figure]:
    for what, hang in (("Lost server", False), ("With the driver hung on the first replacement", True)):
        loss = failures.lose_server(net, hang)
        text = f"{loss.all_active:.2f} / {loss.replaced:.2f} / {loss.rewritten:.2f} s ({loss.chains} chains)"
        yield Figure(f"{what}: to all chains active / a new instance started / the last rule added", text)


def _new_policy(net: StandinNetwork) -> Figure:
    until_at_rest(net)
    seconds = _timed(net, "PUT", "/v1/policy", {"target_utilization": 0.5})
    until_at_rest(net)
    rules = sum(net.switches.rules().values())
    return Figure("All planned anew, for a target of 50%", f"{seconds:.1f} s ({rules:,} rules)")


def _timed(net: StandinNetwork, method: str, route: str, body: object) -> float:
    began = time.monotonic()
    net.call(method, route, body)
    return time.monotonic() - began


def _spread(what: str, times: list[float]) -> Figure:
    median = statistics.median(times)
    return Figure(
        what, _milliseconds(median, statistics.quantiles(times, n=10)[-1], max(times)), median=median
    )


def _milliseconds(*seconds: float) -> str:
    return " / ".join(f"{time * 1000:,.0f}" for time in seconds) + " ms"


def _megabytes(kibibytes: int) -> str:
    return f"{kibibytes * 1024 / 1e6:,.0f} MB"
