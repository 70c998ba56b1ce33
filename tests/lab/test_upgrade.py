"""The released controller is replaced by this one, under traffic, on the same store and site file."""

import itertools
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from ryu_apps.flows.tables import Table
from tests.lab.wire import UDP, Capture, carries, connect, from_client, listening, pace, tables
from topologies.flows import Traffic
from topologies.lab.errors import wait_for
from topologies.lab.held import request

RELEASE = "470a0e3"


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


def tables_in_use(lab):
    rules = "\n".join(rule for held in tables(lab).values() for rule in held)
    return set(map(int, re.findall(r" table=(\d+),", rules)))


@pytest.mark.slow
def test_an_upgrade_keeps_the_connections_pauses_at_most_a_second_and_opens_nothing(new_lab, tmp_path):
    lab = new_lab("--hosts=1")
    host, address = "h3-1-0", lab.description["addresses"]["h3-1-0"][0]
    start_release(lab, tmp_path)
    lab.call("PUT", "/v1/policy", {"optimize": False, "police": True})
    chains = [
        request("stream", "firewall ids ids nat", 500, "udp", 5000),
        request("busy", "nat firewall", 900, "tcp", 81),
        request("idle", "nat", 900, "tcp", 80, affinity="client"),
        request("idle6", "nat", 100, "tcp", 80),
        {"name": "host", "vnfs": ["monitor"], "rate": 100, "match": {"destination_ip_prefix": address}},
    ]
    chains[3]["match"]["ethertype"] = "IPv6"
    lab.call("POST", "/v1/chains", chains)
    lab.wait_for_flow_caches()
    rate = 100 * pace(lab)
    with (
        listening(lab, 80) as listener,
        listening(lab, 7000, "client") as at_home,
        Capture(lab, ["internet", host]) as capture,
        Traffic(lab, "internet", "serve", port=[5000, 81]),
    ):
        idle = [connect(lab, listener, to) for to in ("10.2.0.1", "fd00:2::1") * 10]
        idle.append(connect(lab, at_home, "10.1.0.1", host=host))  # which its chain admits in reverse
        assert all(carries(client, server) for client, server in idle)
        with (
            from_client(lab, "tcp", port=81, flows=20, rate=rate) as busy,
            from_client(lab, "udp", port=5000, flows=20, rate=rate, patience=2) as stream,
            # The release covered neither IPv6 nor the other hosts with these chains.
            from_client(lab, "udp", to="fd00:2::1", port=5000, rate=rate, one_way=True),
            Traffic(lab, "h0-0-0", "udp", to=address, port=5001, rate=rate, one_way=True),
        ):
            # Some connections are now on a path that drains.
            drained = lab.get("chains/idle")["paths"][0]["servers"][0]
            lab.call("PUT", f"/v1/servers/{drained}", {"drained": True})
            paths = {chain["name"]: chain["paths"] for chain in lab.get("chains")}
            assert not tables_in_use(lab) <= set(Table)

            lab.controller("kill")
            lab.controller("start")
            wait_for(lambda: tables_in_use(lab) <= set(Table), "the release's rules to go")
            lab.wait_for_flow_caches()
            enough = len(capture.frames()) + 600
            wait_for(lambda: len(capture.frames()) > enough, "every flow to have used the new rules")
            sent, kept = stream.stop(), busy.stop()
        new = connect(lab, listener)
        arrivals = [seen.time for seen in capture.packets(UDP, 5000)]
        leaked = capture.packets(UDP, 5001) + [
            s for s in capture.frames() if not s.is_ipv4 and s.frame[20] == UDP
        ]
    pause = max(later - earlier for earlier, later in itertools.pairwise(arrivals))
    print(f"lost {sent['sent'] - sent['echoed']} of {sent['sent']}; the longest pause was {pause:.3f} s")
    assert sent["sent"] - sent["echoed"] <= rate
    assert (kept["intact"], leaked) == (20, [])
    assert {chain["name"]: chain["paths"] for chain in lab.get("chains")} == paths
    for number, ends in enumerate((*idle, new)):
        first, second = ends[:: 1 if number % 4 < 2 else -1]
        with first, second:
            assert carries(first, second) and carries(second, first)
