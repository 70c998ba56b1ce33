"""Problems built in Python, which pass through no file's checks."""

import math
import re
from dataclasses import replace
from pathlib import Path as FilePath

import numpy as np
import pytest

import stringer_engine
from stringer_engine import Chain, Incumbent, Layout, Objective, Path, Problem, Server, Switch, Vnf, solve

PROBLEM = Problem(
    (Switch("core", 1e5),), (Server("s", "core"),), (Vnf("nat", 1000),), (Chain("web", ("nat",), 100),)
)


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        ("chains", {"vnfs": ("ids",)}, "web: unknown VNF 'ids'"),
        ("chains", {"vnfs": "nat"}, "web: vnfs must be a tuple"),
        ("chains", {"vnfs": ["nat"]}, "web: vnfs must be a tuple"),
        ("chains", {"vnfs": ()}, "web: vnfs must be a tuple of one or more"),
        *(("chains", {"rate": rate}, "web: rate must") for rate in (-1, math.nan, math.inf, "1 Gbit/s")),
        ("chains", {"max_latency": 0}, "web: max_latency must"),
        ("chains", {"apart_from": "voice"}, "web: apart_from must be a tuple"),
        ("chains", {"fixed_paths": (Path(("s",), 0.5),)}, "web: the shares of fixed_paths"),
        ("vnfs", {"rate": {"small": -5}}, "nat: rate must"),
        ("switches", {"rate": math.nan}, "core: rate must"),
        ("switches", {"members": 0}, "core: members must"),
        ("servers", {"name": "core"}, "two nodes are called 'core'"),
        ("servers", {"slots": 0}, "s: slots must"),
        ("servers", {"buffer": -1}, "s: buffer must"),
        ("servers", {"link_rate": -1}, "s: link_rate must"),
        ("servers", {"parent": "tor"}, "must form one tree.*the parent of s, 'tor', is no switch"),
        ("switches", {"parent": "core"}, "0 switches have no parent"),
        ("servers", {"slots": "2"}, r"servers\[0\].slots must be an int, not '2'"),
        ("servers", {"running": "nat"}, "s: running must be a tuple"),
        ("chains", {"max_latency": "8 ms"}, r"chains\[0\].max_latency must be a number or None"),
        ("chains", {"priority": "high"}, r"problem.chains\[0\].priority must be an int"),
        ("chains", {"priority": math.nan}, "priority and max_hops must not be nan"),
        ("chains", {"splittable": "no"}, "splittable must be True or False"),
        ("chains", {"apart_from": ("x",), "apart_by": "row"}, "apart_by must be 'rack' or 'pod'"),
        ("chains", {"fixed_paths": (Path(("s",), math.nan),)}, "web: the shares of fixed_paths"),
        ("chains", {"fixed_paths": (("s",),)}, r"fixed_paths\[0\] must be a Path"),
    ],
)
def test_a_value_that_makes_no_sense_is_named(part, change, message):
    with pytest.raises(ValueError, match=message):
        solve(replace(PROBLEM, **{part: (replace(getattr(PROBLEM, part)[0], **change),)}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ('solve("problem.yaml")', "problem must be a Problem, not 'problem.yaml'; read_problem reads"),
        ("solve(problem, 0.7)", "objective must be an Objective, not 0.7; write Objective(target_"),
        ('solve(problem, time_limit="10")', "time_limit must be a number, not '10'"),
        ("solve(problem, time_limit=float('nan'))", "time_limit must be a number of seconds"),
        ('solve(problem, method="best")', "unknown method 'best'"),
        ("solve(problem, seed=-1)", "seed must not be negative"),
        ('solve(problem, seed="a")', "seed must be an int"),
        ("solve(problem, solver=None)", "solver must be a string"),
        ("solve(problem, progress=True)", "progress must be a Callable or None"),
        ("solve(problem, current=plan)", "current must be a Layout or None, not a Plan; give the plan's"),
        ('frontier(problem, by="size")', "by: unknown sweep 'size'"),
        ("frontier({})", "problem must be a Problem"),
        ("evaluate(problem, plan)", "layout must be a Layout, not a Plan"),
        ('evaluate(problem, Layout({"s": "nat"}))', "layout.placement['s'] must be a tuple of str"),
        ("replan(problem, plan)", "current must be a Layout"),
        ("replan(problem, None)", "current must be a Layout"),
        ("read_problem(None)", "path must be a string or a PathLike, not None"),
        ("plan_to_json(plan.layout)", "plan must be a Plan, not a Layout"),
        ("problem_to_json(plan)", "problem must be a Problem"),
        ('Objective(beta="1")', "beta must be a number or None"),
        ("Objective(0.7)", "max_servers must be an int or None, not 0.7"),
        ('Chain("web", "nat", 1)', "vnfs must be a tuple of names, such as ('nat',)"),
        ('Problem(problem.switches, (), {"nat": 1}, ())', "vnfs must be a tuple of Vnf"),
        ("Problem(problem.switches[0], (), (), ())", "switches must be a tuple of Switch, not a Switch"),
        ("Incumbent(problem, plan.layout)", "plan must be a Plan"),
        ("Incumbent(replace(problem, servers=()), plan)", "plan must be one for this problem"),
        ("held.amend(problem.chains[0], [])", "put must be a tuple of Chain"),
        ('held.amend([], "web")', "remove must be a collection of chains' names"),
        ("held.amend([], problem.chains)", "remove must be a collection of chains' names"),
        ("held.amend([], [], 0.7)", "objective must be an Objective"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    plan = solve(PROBLEM, method="heuristic", time_limit=0)
    names = {"problem": PROBLEM, "plan": plan, "held": Incumbent(PROBLEM, plan), "replace": replace}
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        eval(call, {name: getattr(stringer_engine, name) for name in stringer_engine.__all__} | names)


def test_loose_types_that_work_are_allowed():
    problem = Problem(*map(list, (PROBLEM.switches, PROBLEM.servers, PROBLEM.vnfs, PROBLEM.chains)))
    objective, current = Objective(max_servers=np.int64(1)), Layout({"s": ["nat"]})
    plan = solve(problem, objective, method="heuristic", time_limit=math.inf, seed=None, current=current)
    assert plan.max_utilization == pytest.approx(0.1)


def test_two_chains_cannot_share_a_name():
    with pytest.raises(ValueError, match="two chains are called 'web'"):
        replace(PROBLEM, chains=PROBLEM.chains * 2)


@pytest.mark.parametrize("rate", [250, 250.0, np.int64(250), np.float32(250)])
def test_any_kind_of_number_is_a_rate(rate):
    plan = solve(replace(PROBLEM, chains=(Chain("web", ("nat",), rate),)))
    assert plan.max_utilization == pytest.approx(0.25)


def test_the_manuals_example_runs(monkeypatch, capsys):
    page = (FilePath(__file__).parents[2] / "docs/planning.md").read_text()
    monkeypatch.chdir(FilePath(stringer_engine.__file__).with_name("examples"))
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    assert "Path(servers=" in capsys.readouterr().out
