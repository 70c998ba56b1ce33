"""The released controller is replaced by this one, under traffic, on the same store and site file."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.lab.wire import Capture, carries, connect, from_client, listening, pace, tables
from topologies.flows import Traffic
from topologies.lab.errors import wait_for
from topologies.lab.held import request

RELEASE = "17f2a6b"


def start_release(lab, folder):
    """On empty switches, with no state."""
    git = ["git", "-c", "safe.directory=*", "archive", RELEASE, "ryu_apps", "stringer_engine", "topologies"]
    archive = subprocess.run(git, cwd=Path(__file__).parents[2], capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x"], cwd=folder, input=archive, check=True)
    lab.controller("kill")
    for file in lab.directory.glob("state/state.sqlite*"):
        file.unlink()
    empty = "ovs-ofctl -OOpenFlow13 del-flows $s; ovs-ofctl -OOpenFlow13 del-meters $s"
    lab.run("fabric", "sh", "-ec", f"for s in $(ovs-vsctl list-br); do {empty}; done")
    environment = {**os.environ, "PYTHONPATH": str(folder), "STRINGER_LAB": str(lab.directory)}
    command = [sys.executable, "-m", "topologies.cli", "controller", "start"]
    subprocess.run(command, cwd=folder, env=environment, check=True)


def in_table(lab, table):
    return [rule for rule in tables(lab)["border"] if f" table={table}," in rule]


@pytest.mark.slow
def test_an_upgrade_loses_no_packet_and_no_connection(lab, tmp_path):
    wait_for(lambda: not lab.run("fabric", "ls", "/run/netns"), "earlier instances to stop")
    start_release(lab, tmp_path)
    lab.call("PUT", "/v1/policy", {"optimize": False, "police": True})
    chains = [
        request("stream", "firewall ids ids nat", 500, "udp", 5000),
        request("busy", "nat firewall", 900, "tcp", 81),
        request("idle", "nat", 900, "tcp", 80),
        request("idle6", "nat", 100, "tcp", 80),
    ]
    chains[3]["match"]["ethertype"] = "IPv6"
    lab.call("POST", "/v1/chains", chains)
    lab.wait_for_flow_caches()
    with listening(lab, 80) as listener:
        idle = [connect(lab, listener, to) for to in ("10.2.0.1", "fd00:2::1") * 10]
        assert all(carries(client, server) for client, server in idle)
        with (
            Capture(lab) as capture,
            Traffic(lab, "internet", "serve", port=[5000, 81]),
            from_client(lab, "tcp", port=81, flows=20, rate=100 * pace(lab)) as busy,
            from_client(lab, "udp", port=5000, flows=20, rate=100 * pace(lab)) as stream,
            from_client(lab, "ask", port=5000, rate=50 * pace(lab)) as queries,
        ):
            # Some connections are now on a path that drains.
            drained = lab.get("chains/idle")["paths"][0]["servers"][0]
            lab.call("PUT", f"/v1/servers/{drained}", {"drained": True})
            paths = {chain["name"]: chain["paths"] for chain in lab.get("chains")}
            assert in_table(lab, 5) and in_table(lab, 6)

            lab.controller("kill")
            lab.controller("start")
            wait_for(lambda: not in_table(lab, 5), "the release's rules to go")
            lab.wait_for_flow_caches()
            new = connect(lab, listener)
            assert carries(*new)
            enough = len(capture.frames()) + 600
            wait_for(lambda: len(capture.frames()) > enough, "every flow to have used the new rules")
            asked, sent, kept = queries.stop(), stream.stop(), busy.stop()
    print(asked, sent, kept)
    assert (asked["answered"], sent["echoed"], kept["intact"]) == (asked["sent"], sent["sent"], 20)
    assert all(carries(server, client) and carries(client, server) for client, server in idle)
    assert {chain["name"]: chain["paths"] for chain in lab.get("chains")} == paths

    # Once the old pins have expired, nothing of the release is left, and the connections carry on.
    assert len(in_table(lab, 25)) > 1
    lab.ofctl("del-flows", "border", "table=6")
    wait_for(lambda: len(in_table(lab, 25)) == 1, "the rules that consult them to go")
    lab.wait_for_flow_caches()
    for client, server in (*idle, new):
        with client, server:
            assert carries(server, client)
    lab.call("PUT", f"/v1/servers/{drained}", {"drained": False})
