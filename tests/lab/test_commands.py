"""`stringer-lab`, as a user runs it."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import uuid
from pathlib import Path

import pytest

from topologies.demo import compare_nodes
from topologies.lab import handle
from topologies.lab.errors import LabError, wait_for
from topologies.lab.handle import LABS

LAB = str(Path(sysconfig.get_path("scripts")) / "stringer-lab")
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False, **options)


@pytest.fixture
def marked(tmp_path):
    """A `stringer-lab` whose processes, folders and links must all be gone by the end of the test."""
    mark = uuid.uuid4().hex
    # The labs of other tests come and go meanwhile.
    LABS.mkdir(mode=0o700, exist_ok=True)
    private = ["unshare", "--mount", "sh", "-c", f'mount --bind "$0" {LABS} && exec "$@"', tmp_path]

    def processes():
        found = []
        for path in Path("/proc").glob("[0-9]*/environ"):
            try:
                found += [path.parent.name] * (mark.encode() in path.read_bytes())
            except OSError:
                continue
        return found

    links = socket.if_nameindex()
    yield [*private, "env", f"MARK={mark}", LAB], processes
    assert (processes(), list(tmp_path.iterdir()), socket.if_nameindex()) == ([], [], links)


@pytest.mark.slow
def test_the_demo_passes_and_leaves_nothing(marked):
    demo = run(*marked[0], "demo")
    assert demo.returncode == 0, demo.stdout + demo.stderr
    assert "LLDP found 36 links" in demo.stdout
    assert re.search(r"web +inside > outside +balancer > nat > firewall +\d+ +100.0% +[\d.]+ ms", demo.stdout)
    assert re.search(r"backup +h0-0-0 > h3-1-0 +firewall +\d+ +100.0% +[\d.]+ ms", demo.stdout)


def test_the_demo_objects_to_a_load_that_is_not_the_planned_one():
    nodes = [
        {
            "name": name,
            "node": name,
            "vnfs": [],
            "capacity": 1000,
            "planned_rate": planned,
            "measured_rate": rate,
        }
        for name, planned, rate in [
            ("close", 500, 520),
            ("low", 500, 400),
            ("stray", 0, 50),
            ("mute", 500, None),
        ]
    ]
    assert compare_nodes(nodes)[1] == ["low", "stray", "mute"]


@pytest.mark.parametrize("moment", ["Building", "Sending"])
@pytest.mark.slow
def test_ctrl_c_leaves_nothing(marked, moment, tmp_path):
    command, processes = marked
    with subprocess.Popen([*command, "demo"], start_new_session=True, **PIPES) as demo:
        assert any(line.startswith(moment) for line in demo.stdout)
        wait_for(lambda: len(processes()) > 5, "the lab's processes")
        assert any(tmp_path.iterdir())
        os.killpg(demo.pid, signal.SIGINT)
        assert "Traceback" not in demo.stdout.read()
    assert demo.returncode == 130


@pytest.mark.slow
def test_run_gives_its_command_the_lab_and_returns_its_status(marked):
    script = """
        set -e
        ovs-vsctl br-exists border
        ip link show border-eth1 >/dev/null
        stringerctl add ping --vnfs firewall --rate 10 --protocol icmp >/dev/null
        stringer-lab controller kill
        stringer-lab exec client -- ping -c1 -W5 10.2.0.1 >/dev/null
        stringer-lab controller start
        stringerctl chains --json
        exit 7
    """
    done = run(*marked[0], "run", "--k=2", "--framework=os-ken", "--", "sh", "-c", script)
    assert done.returncode == 7, done.stderr
    assert [chain["state"] for chain in json.loads(done.stdout)] == ["active"]


@pytest.mark.slow
def test_up_prints_an_address_that_works_outside_the_lab(marked):
    with subprocess.Popen([*marked[0], "up", "--topology=leaf-spine", "--samples"], **PIPES) as lab:
        url, token = next(line for line in lab.stdout if "Dashboard" in line).split()[1].split("/#token=")
        ctl = [LAB.replace("stringer-lab", "stringerctl"), f"--url={url}", f"--token={token}", "--json"]
        wait_for(
            lambda: [bool(c["measured_rate"]) for c in json.loads(run(*ctl, "chains").stdout)] == [True] * 4,
            "the sample traffic",
        )
        output = lab.communicate("h0-0 ip address\nexit\n")[0]
    assert (lab.returncode, "10.4.0.1" in output, "Traceback" in output) == (0, True, False)


def test_a_missing_prerequisite_gets_one_line_that_says_what_to_do(tmp_path):
    def complaint(*command, **options):
        done = run(*command, **options)
        assert done.returncode == 1
        (line,) = done.stderr.splitlines()
        return line

    for tool in ("mnexec", "ethtool", "ip", "nsenter", "sysctl"):
        (tmp_path / tool).symlink_to(shutil.which(tool))
    bare = {**os.environ, "PATH": str(tmp_path)}
    assert complaint(LAB, "run", "true", env=bare).endswith("apt-get install nftables openvswitch-switch")

    # Python itself may be in root's home, so all is loaded before root is given up.
    load = "import os, sysconfig, topologies.cli, topologies.lab.lifecycle; sysconfig.get_paths()"
    as_nobody = f"{load}; os.setuid(65534); topologies.cli.main()"
    assert complaint(sys.executable, "-c", as_nobody, "run", "true").endswith("run it with sudo")

    with socket.create_server(("127.0.0.1", 0)) as busy:
        assert complaint(LAB, "run", f"--port={busy.getsockname()[1]}", "true").endswith("another --port")
    assert "stringer-lab up" in complaint(
        LAB, "exec", "client", "true", env={**os.environ, "STRINGER_LAB": "/"}
    )


def test_a_command_that_hangs_on_a_host_is_an_error(lab, monkeypatch):
    monkeypatch.setattr(handle, "COMMAND_SECONDS", 0.5)
    with pytest.raises(LabError, match=r"sleep did not end on client in 0\.5 s"):
        lab.run("client", "sleep", 5)
