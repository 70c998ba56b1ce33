"""Problems built in Python, which pass through no file's checks."""

import math
import re
from dataclasses import replace
from pathlib import Path as FilePath

import numpy as np
import pytest

import stringer_engine
from stringer_engine import Chain, Path, Problem, Server, Switch, Vnf, solve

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
        ("servers", {"parent": "tor"}, "must form one tree"),
    ],
)
def test_a_value_that_makes_no_sense_is_named(part, change, message):
    with pytest.raises(ValueError, match=message):
        solve(replace(PROBLEM, **{part: (replace(getattr(PROBLEM, part)[0], **change),)}))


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
