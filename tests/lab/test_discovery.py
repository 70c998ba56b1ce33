"""LLDP finds the wiring, whatever the ids and ports are."""

from collections import Counter

import pytest

from tests.lab.wire import echoed, failures
from topologies.lab.errors import wait_for
from topologies.lab.held import request


@pytest.mark.parametrize("k", [4, 8])
@pytest.mark.slow
def test_the_discovered_links_and_layers_equal_the_wiring(new_lab, k):
    lab = new_lab(f"--k={k}", "--shuffle=11")
    topology = lab.get("topology")
    found = [
        sorted([end["dpid"], end["port"]] for end in (link["a"], link["b"])) for link in topology["links"]
    ]
    assert sorted(found) == sorted(map(sorted, lab.description["links"]))
    layers = Counter(
        (switch["name"].rstrip("0123456789-"), switch["layer"]) for switch in topology["switches"]
    )
    assert layers == {
        ("border", "border"): 1,
        ("core", "core"): k * k // 4,
        ("agg", "aggregation"): k * k // 2,
        ("tor", "rack"): k * k // 2,
    }
    pods = {
        (s["name"].partition("-")[0], s["node"]) for s in topology["switches"] if s["layer"] == "aggregation"
    }
    assert len(pods) == len({node for _, node in pods}) == k
    assert failures(lab) == topology["faults"] == []


@pytest.mark.parametrize(("one", "other"), [("tor0-0", "tor1-0"), ("tor0-0", "agg1-0"), ("tor0-0", "border")])
def test_a_miscabled_link_is_reported_and_left_unused(lab, one, other):
    lab.call("POST", "/v1/chains", request("c", "monitor ids", 4000, "udp", 5000))
    problem, ends = lab.get("problem"), [f"{one}-eth30", f"{other}-eth30"]
    lab.add_cable(*ends)
    lab.plug(ends)
    (fault,) = wait_for(lambda: lab.get("topology")["faults"], "the fault")
    assert f"{one}:30" in fault
    assert f"{other}:30" in fault
    assert echoed(lab, 5000, flows=200, count=200) == 200
    for switch in (one, other):
        assert int(lab.ofctl("dump-ports", switch, "30").partition("tx pkts=")[2].partition(",")[0]) < 50
    assert lab.get("problem") == problem

    lab.run("fabric", "ovs-vsctl", "del-port", ends[0], "--", "del-port", ends[1])
    lab.run("fabric", "ip", "link", "delete", ends[0])
    wait_for(
        lambda: not lab.call("DELETE", "/v1/topology/failed") and not lab.get("topology")["faults"],
        "it to go",
    )
