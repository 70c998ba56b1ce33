"""The manual's examples for the lab run as they are written."""

import os
import re
import subprocess
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
IN_LAB = ["stringer-lab", "run", "--"]


@pytest.mark.parametrize(
    ("page", "prefix", "expected"),
    [
        ("lab", [], "3 received"),
        ("operating", IN_LAB, "Drained s0-0-0"),
        ("api", IN_LAB, '"servers_used":2'),
        ("vnfs", IN_LAB, "dropped, as it should be"),
        ("networking-sfc", IN_LAB, "firewall > ids"),
    ],
)
def test_the_commands_of_a_page_work(page, prefix, expected):
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / f"{page}.md").read_text(), re.DOTALL))
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    done = subprocess.run(
        [*prefix, "bash", "-ec", script],
        cwd=ROOT,
        env={**os.environ, "PATH": path, "no_proxy": "127.0.0.1"},
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    print(done.stdout, done.stderr)
    assert done.returncode == 0
    assert expected in done.stdout
