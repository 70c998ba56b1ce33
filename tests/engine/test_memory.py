"""What is done so that large inputs fit in memory changes no result, and what cannot fit is refused."""

import contextlib
import itertools
import json
import os
import pathlib
import signal
import subprocess
import sysconfig
import time
from dataclasses import replace

import pytest

from stringer_engine import (
    Chain,
    InputError,
    Layout,
    Path,
    Problem,
    Server,
    Switch,
    Vnf,
    evaluate,
    frontier,
    solve,
)
from stringer_engine.generator import generate
from stringer_engine.model import figures, memory
from stringer_engine.planning import sizing
from stringer_engine.search.child import stream
from stringer_engine.simulation.comparison import simulate

SMALL = Problem(
    (Switch("core", 1e5),), (Server("s", "core"),), (Vnf("nat", 1000),), (Chain("web", ("nat",), 100),)
)
LAYOUT = Layout({"s": ("nat",)}, {"web": (Path(("s",), 1.0),)})


def test_figures_are_the_same_when_paths_are_traced_a_few_at_a_time(monkeypatch):
    problem = replace(generate(16, "switches"), buffer=5)
    whole = solve(problem, method="heuristic", time_limit=0)
    monkeypatch.setattr(figures, "_MOST_CELLS", 50)
    parts = evaluate(problem, whole.layout)
    assert parts.utilization == pytest.approx(whole.utilization)
    for name, chain in whole.chains.items():
        assert (parts.chains[name].latency, parts.chains[name].loss) == pytest.approx(
            (chain.latency, chain.loss)
        )
        assert parts.utilization[parts.chains[name].bottleneck] == pytest.approx(
            whole.utilization[chain.bottleneck]
        )


@pytest.mark.parametrize("call", [solve, frontier])
def test_a_problem_that_cannot_fit_is_refused_in_one_line_that_names_the_product(monkeypatch, call):
    monkeypatch.setenv("STRINGER_MEMORY_GB", "1")
    racks = [Switch(f"tor{n}", 1e5, "core") for n in range(19_999)]
    chain = Chain("long", ("nat",) * 32, 1, max_hops=126)
    problem = replace(SMALL, switches=(*SMALL.switches, *racks), chains=(chain,))
    with pytest.raises(InputError) as error:
        call(problem)
    (line,) = str(error.value).splitlines()
    assert line.startswith("20,000 switches x 32 VNFs in a chain x max_hops is too large")
    assert "the limit of 1 GB" in line


@pytest.mark.parametrize("value", ["0", "lots", "nan"])
def test_a_limit_that_makes_no_sense_is_named(monkeypatch, value):
    monkeypatch.setenv("STRINGER_MEMORY_GB", value)
    with pytest.raises(InputError, match="STRINGER_MEMORY_GB: must be a number of at least 1"):
        solve(SMALL)


def test_with_no_memory_for_more_plans_the_best_one_is_kept(monkeypatch):
    problem = generate(12)
    monkeypatch.setattr(sizing.memory, "spare", lambda *_: 0.0)
    plan = solve(problem, method="heuristic")
    assert not plan.rejected
    assert plan.max_utilization <= 0.7 + 1e-6
    assert not frontier(problem, method="heuristic")[0].rejected


def test_a_solver_that_outgrows_its_memory_is_stopped_and_its_solutions_stay():
    def job(send):
        send("a solution")
        held = b"x" * 50_000_000
        time.sleep(len(held))

    heard = []
    with pytest.raises(MemoryError):
        heard.extend(filter(None, stream(job, time.monotonic() + 20, 20e6)))
    assert heard == ["a solution"]


def test_a_solvers_program_is_not_charged_for_the_memory_that_it_shares_while_it_starts():
    def job(send):
        if not os.fork():
            signal.pause()
        send("started")
        send("solved")

    with contextlib.closing(stream(job, time.monotonic() + 60, memory=30e6)) as messages:
        assert list(itertools.islice(filter(None, messages), 2)) == ["started", "solved"]


def test_a_simulation_whose_backlog_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "spare", lambda *_: 100_000)
    assert simulate(SMALL, LAYOUT, 1000).overall.packets == 1000
    with pytest.raises(InputError, match=r"packets under way at once .* is too large"):
        simulate(replace(SMALL, chains=(Chain("web", ("nat",), 50_000),)), LAYOUT, 1000)


def test_chains_that_each_need_many_servers_among_many_vnf_types_are_all_deployed():
    vnfs = [Vnf(f"v{n}", 1000) for n in range(128)]
    racks = [Switch(f"tor{n}", 1e9, "core") for n in range(128)]
    servers = [Server(f"s{n}", f"tor{n % 128}") for n in range(4096)]
    chains = [Chain(f"c{n}", tuple(f"v{(n * 5 + k * 37) % 128}" for k in range(4)), 4000) for n in range(128)]
    problem = Problem((Switch("core", 1e9), *racks), tuple(servers), tuple(vnfs), tuple(chains))
    assert not solve(problem, method="heuristic", time_limit=0).rejected


@pytest.mark.slow
def test_the_most_servers_vnf_types_and_server_types_are_planned_in_2_gb_of_address_space(tmp_path):
    racks = [{"name": f"r{n}", "parent": "root", "rate": 10**6} for n in range(2500)]
    problem = {
        "vnfs": {f"v{v}": {"rate": {f"t{t}": 1000 + v + t for t in range(64)}} for v in range(256)},
        "switches": [{"name": "root", "rate": 10**8}, *racks],
        "servers": [{"name": f"s{n}", "parent": f"r{n // 40}", "type": f"t{n % 64}"} for n in range(100_000)],
        "chains": [{"name": f"c{n}", "vnfs": [f"v{n}", f"v{255 - n}"], "rate": 900} for n in range(128)],
    }
    (tmp_path / "problem.json").write_text(json.dumps(problem))
    stringer = pathlib.Path(sysconfig.get_path("scripts")) / "stringer"
    command = ["prlimit", f"--as={2 * 10**9}", stringer, "plan", tmp_path / "problem.json", "--time-limit=0"]
    # OpenBLAS reserves address space for each of a machine's processors.
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("128 of 128 chains")
