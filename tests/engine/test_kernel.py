"""The kernel keeps its own books, which must agree with the model's figures."""

import os
import subprocess
import sys

import numpy as np
import pytest
from pytest import approx

from stringer_engine import Objective
from stringer_engine.search.construction import first_draft
from stringer_engine.search.kernel import compiling
from stringer_engine.search.task import Task
from tests.engine.random_cases import draw_case


@pytest.mark.parametrize("seed", range(60))
def test_loads_and_latencies_after_a_search_are_those_of_the_model(seed):
    task = Task.start(draw_case(seed).problem, Objective(), None, 600)
    draft = first_draft(task, task.tree.server_count)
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


@pytest.mark.slow
def test_where_nothing_else_is_writable_the_kernel_is_compiled_once_and_says_so_once(tmp_path):
    # Root can write anywhere, so numba is told that its usual places are not writable.
    code = """if True:
        from numba.core import caching
        def refuse(locator): raise PermissionError
        caching.InTreeCacheLocator.ensure_cache_path = caching.UserWideCacheLocator.ensure_cache_path = refuse
        from stringer_engine.search.draft import load_kernel
        load_kernel(print)
    """
    environment = {**os.environ, "TMPDIR": str(tmp_path), "NUMBA_CACHE_DIR": ""}
    first, second = (subprocess.check_output([sys.executable, "-c", code], env=environment) for _ in range(2))
    assert (b"compiling" in first, second) == (True, b"")
    (directory,) = tmp_path.iterdir()
    assert directory.stat().st_mode & 0o777 == 0o700


def test_no_machine_code_is_kept_where_another_user_could_change_it(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling.tempfile, "tempdir", str(tmp_path))
    compiling._private_directory().chmod(0o777)
    with pytest.raises(PermissionError):
        compiling._private_directory()
