"""The kernel keeps its own books, which must agree with the model's figures."""

import os
import subprocess
import sys

import numpy as np
import pytest
from pytest import approx

from stringer_engine.search.construction import construct
from stringer_engine.search.task import Task
from tests.engine.random_cases import draw_case


@pytest.mark.parametrize("seed", range(60))
def test_loads_and_latencies_after_a_search_are_those_of_the_model(seed):
    task = Task.start(draw_case(seed).problem, None, 600)
    draft = construct(task, task.tree.server_count)
    draft.aim(0.9, 1.0)
    draft.anneal(20_000, temperature=1.0)
    figures, size = task.figures(draft.routing()), task.tree.size
    assert draft.nodes["load"][:size] == approx(figures.utilization, rel=1e-6, abs=1e-7)
    if task.tree.has_links:
        busier = draft.nodes["load"][size:].reshape(2, -1).max(axis=0)
        assert busier == approx(figures.link_utilization, rel=1e-6, abs=1e-7)
    chains = draft.chains[draft.deployed]
    limited = np.isfinite(chains["max_latency"])
    assert chains["latency"][limited] == approx(figures.latency[limited], rel=1e-3)


def test_commands_that_plan_nothing_do_not_load_the_compiler():
    code = "import sys, stringer_engine.cli; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], env=os.environ, check=False).returncode == 0
