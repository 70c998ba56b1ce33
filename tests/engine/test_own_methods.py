"""A user's function as a method, from Python and from the command line."""

import json
import os
import random
import re
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path as File

import pytest
from pytest import approx

from stringer_engine import Layout, MethodError, Objective, Path, frontier, simulate, solve
from stringer_engine.planning import own_methods
from tests.engine import oracle
from tests.engine.problems import chain, regular

PAGE = (File(__file__).parents[2] / "docs/own-methods.md").read_text()
PROBLEM = regular(chain("x", "a", 600), chain("y", "a", 600), servers=3)


def on(**servers):
    paths = {name: (Path((server,), 1.0),) for name, server in servers.items()}
    return Layout(dict.fromkeys(servers.values(), ("a",)), paths)


def test_the_plan_has_the_functions_own_paths_and_their_figures():
    def apart(problem, objective, current, time_limit):
        assert (problem, objective, current) == (PROBLEM, Objective(max_servers=2), on(x="s0"))
        assert 4 < time_limit <= 5
        return on(x="s2", y="s1")

    plan = solve(PROBLEM, Objective(max_servers=2), method=apart, current=on(x="s0"), time_limit=5)
    oracle.check(PROBLEM, plan)
    assert (plan.method, plan.layout.paths) == ("apart", on(x="s2", y="s1").paths)
    assert simulate(PROBLEM, plan.layout, 20_000).overall.latency.simulated == approx(plan.latency, rel=0.2)


def test_a_chain_that_is_left_out_is_rejected_and_nothing_is_claimed():
    plan = solve(PROBLEM, method=lambda *_: on(x="s0"))
    assert plan.rejected["y"].reason == "the method <lambda> left it out"
    assert (plan.rejections_proven, plan.status) == (False, "feasible")


def test_lists_do_as_well_as_tuples():
    plan = solve(PROBLEM, method=lambda *_: Layout({"s0": ["a"]}, {"x": [Path(["s0"], 1)]}))
    assert plan.layout == on(x="s0")


@pytest.mark.parametrize(
    ("place", "message"),
    [
        (lambda *_: 1 / 0, r"raised ZeroDivisionError: division by zero \(.*test_own_methods.py, line \d+\)"),
        (lambda *_: random.choice([]), r"raised IndexError: .*test_own_methods.py, line"),
        (lambda *_: sys.exit(3), "raised SystemExit: 3"),
        (lambda problem: None, "raised TypeError.*takes 1 positional argument"),
        (lambda *_: os._exit(1), "ended without an answer"),
        (lambda *_: None, "what it returns must be a Layout, not None"),
        (lambda *_: Layout({}, {"x": [("s0",)]}), r"paths\['x'\]\[0\] must be a Path"),
        (lambda *_: on(x="s0", y="s0"), "s0 is over capacity, at 120.0%"),
        (lambda *_: on(x="s9"), "placement.s9: there is no such server"),
        (lambda *_: on(z="s0"), "there is no chain 'z'"),
        (lambda *_: Layout({}, on(x="s0").paths), "chains.x.paths: .* the placement has no a on 's0'"),
        (lambda *_: Layout({"s0": ("a",)}, {"x": (Path(("s0",), float("nan")),)}), "has the share nan"),
    ],
)
def test_a_method_that_fails_is_named_with_the_cause(place, message):
    with pytest.raises(MethodError, match=f"the method <lambda> .*{message}"):
        solve(PROBLEM, method=place)


def test_more_servers_than_the_objective_allows_are_refused():
    with pytest.raises(MethodError, match="uses 2 servers, and max_servers is 1"):
        solve(PROBLEM, Objective(max_servers=1), method=lambda *_: on(x="s0", y="s1"))


def test_under_the_papers_rule_it_may_not_pass_over_a_higher_priority():
    problem = replace(regular(chain("x", "a", 1, priority=1), chain("y", "a", 1)), strict_priority=True)
    with pytest.raises(MethodError, match="y may not be deployed without x"):
        solve(problem, method=lambda *_: on(y="s0"))


def test_a_method_that_overruns_is_ended(tmp_path, monkeypatch):
    def endless(*_):
        (tmp_path / "pid").write_text(str(os.getpid()))
        time.sleep(3600)

    with pytest.raises(MethodError, match="endless overran"):
        solve(PROBLEM, method=endless, time_limit=1)
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


def test_a_method_cannot_change_what_it_is_given():
    def meddling(problem, objective, current, time_limit):
        current.paths.clear()
        return on(x="s0")

    solve(PROBLEM, method=meddling, current=(current := on(y="s1")))
    assert current == on(y="s1")


def test_the_frontier_asks_it_for_each_number_of_servers():
    def evenly(problem, objective, *_):
        servers = [server.name for server in problem.servers[: objective.max_servers]]
        paths = tuple(Path((server,), 1 / len(servers)) for server in servers)
        return Layout(dict.fromkeys(servers, ("a",)), dict.fromkeys("xy", paths))

    menu = frontier(PROBLEM, method=evenly)
    assert {plan.servers_used: plan.max_utilization for plan in menu} == approx({2: 0.6, 3: 0.4})


def register(folder, **methods):
    """As installing a package with these entry points would."""
    (info := folder / "own-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: own\nVersion: 1\n")
    lines = (f"{name} = {target}\n" for name, target in methods.items())
    (info / "entry_points.txt").write_text(f"[{own_methods.GROUP}]\n" + "".join(lines))


def write_the_pages_files(folder):
    for name, code in re.findall(r"`(\w+\.(?:py|toml))`:\n\n```\w+\n(.*?)```", PAGE, re.DOTALL):
        (folder / name).write_text(code)


@pytest.fixture
def shell(tmp_path):
    def run(script, status=0):
        path = f"{File(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        done = subprocess.run(
            ["bash", "-ec", script],
            cwd=tmp_path,
            env=os.environ | {"PATH": path},
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done

    write_the_pages_files(tmp_path)
    return run


def test_the_manuals_first_fit_runs_from_the_command_line_to_a_table_and_a_plot(shell, tmp_path):
    offline = "".join(re.findall(r"```sh\n(.*?)```", PAGE.partition("## In the controller")[0], re.DOTALL))
    printed = shell(offline).stdout
    assert "(first_fit:place," in printed
    assert {row.split()[0] for row in printed.splitlines()[-4:]} == {
        "first-fit",
        "round-robin",
        "heuristic",
        "auto",
    }
    assert (tmp_path / "methods.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_keeps_a_methods_printing_out_of_the_plan_and_finds_a_registered_one(shell, tmp_path):
    (tmp_path / "noisy.py").write_text(
        "import first_fit\nprint('loading')\n"
        "def place(*given):\n    print('thinking')\n    return first_fit.place(*given)"
    )
    register(tmp_path, loud="noisy:place")
    done = shell("stringer generate --servers 32 | PYTHONPATH=. stringer plan - --method loud --json")
    assert json.loads(done.stdout)["method"] == "loud"
    assert {"loading", "thinking"} <= set(done.stderr.split())


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("first_fit:plcae", "--method: first_fit:plcae cannot be loaded: AttributeError"),
        ("heuristc", "--method: unknown method 'heuristc'; did you mean 'heuristic'?"),
    ],
)
def test_the_command_names_a_method_that_it_cannot_find(shell, method, message):
    assert shell(f"stringer generate | stringer plan - --method {method}", 2).stderr.startswith(message)
