"""The manual's examples for the lab run as they are written."""

import os
import re
import subprocess
import sysconfig
from pathlib import Path

import pytest

from tests.engine.test_own_methods import register, write_the_pages_files

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]


def run_page(page, **variables):
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / f"{page}.md").read_text(), re.DOTALL))
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    done = subprocess.run(
        ["bash", "-ec", script],
        cwd=ROOT,
        env={**os.environ, **variables, "PATH": path, "no_proxy": "127.0.0.1"},
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_page_on_the_lab():
    assert run_page("lab").count("3 received") == 2


def test_the_page_on_vnfs(new_lab):
    assert "dropped, as it should be" in run_page("vnfs", **new_lab("--k=2").environment())


@pytest.mark.parametrize(
    ("page", "expected"),
    [
        ("api", '"servers_used":2'),
        ("how-it-works", "inside > s1-0-0 > s2-1-1 > outside"),
        ("networking-sfc", "firewall > ids"),
        ("operating", "Drained s0-0-0"),
        ("troubleshooting", "links are up."),
    ],
)
def test_a_page_on_the_controller(lab, page, expected):
    assert expected in run_page(page, **lab.environment())
    lab.call("PUT", "/v1/servers/s0-0-0", {"drained": False})


def test_the_page_on_a_method_of_ones_own(tmp_path):
    write_the_pages_files(tmp_path)
    register(tmp_path, **{"first-fit": "first_fit:place"})
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    environment = {**os.environ, "PATH": path, "PYTHONPATH": str(tmp_path), "no_proxy": "127.0.0.1"}
    command = ["stringer-lab", "run", "--", "python", "in_the_lab.py"]
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True, timeout=240)
    rows = [line.split()[:3] for line in printed.splitlines()[-2:]]
    assert rows == [["first-fit", "2", "90.0%"], ["heuristic", "4", "30.0%"]]
    assert (tmp_path / "lab.png").stat().st_size
