"""These hold on whichever datapath the machine has. scripts/with-kernel gives them the kernel's."""

import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from ryu_apps.flows.rules import LEARNED_COOKIE
from topologies.lab import faults
from topologies.lab.datapaths import kernel_datapath_available
from topologies.lab.errors import wait_for
from topologies.lab.handle import FABRIC

WITH_KERNEL = Path(__file__).parents[2] / "scripts" / "with-kernel"


def seconds_remembered(lab, zone, port):
    """For a TCP connection between the gateways, which the border commits by rules written here."""
    ends = [gateway["port"] for gateway in json.loads(lab.site_file.read_text())["gateways"].values()]
    for near, far in (ends, ends[::-1]):
        rule = f"priority=65535,tcp,in_port={near},actions=ct(commit,zone={zone}),output:{far}"
        lab.ofctl("add-flow", "border", f"cookie={LEARNED_COOKIE},{rule}")  # or it would be removed
    lab.wait_for_flow_caches()
    with lab.inside("internet"):
        server = socket.create_server(("10.2.0.1", port))
    with lab.inside("client"):
        client = socket.create_connection(("10.2.0.1", port), timeout=10)
    with server, client, server.accept()[0] as accepted:
        client.sendall(b"?")
        accepted.sendall(accepted.recv(1))
        client.recv(1)
        entries = lab.run(FABRIC, "ovs-appctl", "dpctl/dump-conntrack", "-s", f"zone={zone}")
    return int(re.search(rf"dport={port}\b.*timeout=(\d+)", entries)[1])


def test_the_labs_timeouts_hold_before_and_after_open_vswitch_restarts(new_lab):
    lab = new_lab("--k=2")
    assert lab.datapath == ("kernel" if kernel_datapath_available() else "user")
    lab.controller("kill")
    assert 7400 < seconds_remembered(lab, 21264, 5000) <= 7440
    rules = lab.ofctl("dump-flows", "border", "--no-stats")
    faults.restart_open_vswitch(lab)
    assert sorted(lab.ofctl("dump-flows", "border", "--no-stats").splitlines()) == sorted(rules.splitlines())
    assert 7400 < seconds_remembered(lab, 21265, 5001) <= 7440
    if lab.datapath == "user":
        assert "min v6 frag size: 400" in lab.run(FABRIC, "ovs-appctl", "dpctl/ipf-get-status")


def test_a_switch_comes_back_on_the_labs_datapath(lab):
    with faults.crashed_switch(lab, "core0"):
        wait_for(
            lambda: any(s["state"] != "up" for s in lab.get("topology")["switches"]), "the crash to show"
        )
    lab.wait_until_whole()


@pytest.mark.skipif(kernel_datapath_available(), reason="this kernel has the datapath")
def test_asking_for_a_missing_kernel_datapath_names_the_way_to_get_one():
    command = [sys.executable, "-m", "topologies.cli", "run", "--datapath=kernel", "--", "true"]
    done = subprocess.run(command, capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert "scripts/with-kernel" in line


@pytest.mark.slow
def test_with_kernel_stands_in_for_its_command(tmp_path):
    script = 'test -d /sys/module/openvswitch && cat; echo "$WORD" >&2; echo kept >file; exit 7'
    data = bytes(range(256)) * 1000
    command = ["env", "WORD=two words", WITH_KERNEL, "--", "sh", "-c", script]
    done = subprocess.run(command, cwd=tmp_path, input=data, capture_output=True, timeout=600)
    assert (done.returncode, done.stdout) == (7, data)
    assert done.stderr.endswith(b"two words\n")
    assert (tmp_path / "file").read_text() == "kept\n"
