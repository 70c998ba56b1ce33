"""The controller is killed, and the network does not notice."""

import contextlib
import re
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from ryu_apps.flows.tables import Table
from tests.lab.wire import echoed, from_client, instance_namespaces, metric, tables
from topologies.flows import Traffic
from topologies.lab.errors import wait_for
from topologies.lab.held import request


def youngest_rule(lab):
    dumps = "".join(lab.ofctl("dump-flows", switch["name"]) for switch in lab.get("topology")["switches"])
    return min(map(float, re.findall(r"duration=(\S+)s", dumps)))


def settings(lab):
    return [{**chain, "measured_rate": None, "over_rate": None} for chain in lab.get("chains")], lab.get(
        "policy"
    )


def test_kill_and_restart_under_traffic_loses_no_packet_and_rewrites_no_rule(lab):
    chains = [request("stream", "firewall ids", 1200, "udp", 5000), request("long", "nat", 300, "tcp", 80)]
    lab.call("POST", "/v1/chains", chains)
    lab.call("PUT", "/v1/policy", {"police": True, "drain_limit": 77})
    acknowledged, rules = settings(lab), tables(lab)
    with (
        Traffic(lab, "internet", "serve", port=[5000, 80]),
        from_client(lab, "tcp", port=80, flows=10) as connections,
        from_client(lab, "udp", port=5000, flows=1000, rate=150) as stream,
    ):
        killed = time.monotonic()
        lab.controller("kill")
        lab.controller("start")
        lab.wait_until_whole()
        sent, kept = stream.stop(), connections.stop()
    assert sent["echoed"] == sent["sent"] > 50
    assert kept["intact"] == 10
    assert time.monotonic() - killed < youngest_rule(lab)
    assert metric(lab, "rule_writes_total") == 0
    assert tables(lab) == rules
    assert settings(lab) == acknowledged


@pytest.mark.parametrize("moment", ["instances started", "rules written"])
@pytest.mark.slow
def test_killed_in_the_middle_of_a_change_it_converges_to_the_old_state_or_the_new(lab, moment):
    wait_for(lambda: not instance_namespaces(lab), "earlier instances to stop")
    lab.call("POST", "/v1/chains", request("old", "monitor", 100, "udp", 5000))
    rules, instances = tables(lab), instance_namespaces(lab)
    with (
        contextlib.closing(sqlite3.connect(lab.directory / "state/state.sqlite")) as store,
        ThreadPoolExecutor() as pool,
    ):
        if moment == "rules written":
            store.execute("BEGIN IMMEDIATE")  # holds the controller up between the switches and the store
            pool.submit(lab.call, "POST", "/v1/chains", request("new", "monitor", 100, "udp", 5001))
            wait_for(
                lambda: "reg2=0x13890011" in lab.ofctl("dump-flows", "border", f"table={Table.CLASSIFY}"),
                "the new classifier",
            )
        else:
            pool.submit(lab.call, "POST", "/v1/chains", request("new", "nat ids", 4000, "udp", 5001))
            wait_for(lambda: instance_namespaces(lab) != instances, "the first new instance")
        lab.controller("kill")
    lab.controller("start")

    if "new" in lab.get("plan")["chains"]:
        assert echoed(lab, 5001) == 20
        lab.call("DELETE", "/v1/chains/new")
    assert tables(lab) == rules
    wait_for(lambda: instance_namespaces(lab) == instances, "the instances that nothing uses to stop")
    assert [echoed(lab, 5000), echoed(lab, 5001, patience=0.3)] == [20, 0]


def test_a_restarted_controller_does_not_plan_on_half_a_fabric(lab):
    lab.call("POST", "/v1/chains", request("c", "monitor ids", 300, "udp", 5000))
    paths = lab.get("chains/c")["paths"]
    rack = "tor" + paths[0]["servers"][0][1:].rpartition("-")[0]
    lab.controller("kill")
    record = lab.run("fabric", "ovs-vsctl", "get", "Bridge", rack, "controller").strip("[]\n")
    lab.run("fabric", "ovs-vsctl", "set", "Controller", record, 'target="tcp:127.0.0.1:1"')

    def others_are_back():
        with contextlib.suppress(OSError):
            return sum(link["state"] == "up" for link in lab.get("topology")["links"]) == 34

    with ThreadPoolExecutor() as pool:
        starting = pool.submit(lab.controller, "start")
        wait_for(others_are_back, "the rest of the fabric")
        assert not lab.get("topology")["ready"]
        lab.run("fabric", "ovs-vsctl", "set", "Controller", record, 'target="tcp:127.0.0.1:6653"')
        starting.result()
    assert lab.get("chains/c")["paths"] == paths
    assert metric(lab, "rule_writes_total") == 0
