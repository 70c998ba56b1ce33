"""What the controller measures is what was sent, and what it does about it."""

import subprocess

import pytest

from tests.lab.wire import echoed, metric, metrics
from topologies.flows import Traffic
from topologies.lab.errors import wait_for
from topologies.lab.held import request


def nodes(lab):
    return {node["name"]: node for node in lab.get("nodes")}


def test_measured_utilization_is_within_five_percent_of_the_offered_load(lab):
    name = 'a "quoted" \\ name'
    chain = lab.call("POST", "/v1/chains", request(name, "monitor ids", 600, "udp", 5000))
    first, second = chain["paths"][0]["servers"]
    rack = "tor" + first[1:].rpartition("-")[0]
    assert second.startswith(first[:-1])
    with Traffic(lab, "internet", "serve", port=5000):
        stream = Traffic(lab, "client", "udp", port=5000, flows=100, rate=200, seconds=7.5)
        readings = []
        wait_for(lambda: readings.append((nodes(lab), lab.get("chains")[0])) or stream.ended(), "the stream")
        report = stream.result()
    offered = 2 * report["sent"] / report["seconds"]
    measured, chain = readings[-len(readings) // 20]
    print(
        offered,
        chain["measured_rate"],
        [measured[n]["measured_rate"] for n in (first, second, rack, "border")],
    )
    assert chain["measured_rate"] == pytest.approx(offered, rel=0.05)
    for server in (first, second):
        assert measured[server]["measured_utilization"] == pytest.approx(offered / 1000, rel=0.05)
        assert measured[server]["planned_utilization"] == pytest.approx(0.6)
    assert measured[rack]["measured_utilization"] == pytest.approx(3 * offered / 16000, rel=0.05)
    assert measured["border"]["measured_rate"] == pytest.approx(2 * offered, rel=0.05)
    assert not chain["over_rate"]

    checked = subprocess.run(
        ["promtool", "check", "metrics"], input=metrics(lab), text=True, capture_output=True
    )
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
    assert metric(lab, r'chain_state{chain="a \"quoted\" \\ name",state="active"}') == 1


def test_a_chain_over_its_rate_is_flagged_and_can_be_policed(lab):
    lab.call("POST", "/v1/chains", request("c", "monitor", 100, "udp", 5000, symmetric=False))
    lab.call("PUT", "/v1/policy", {"police": True})
    with Traffic(lab, "internet", "serve", port=5000) as server:
        with Traffic(lab, "client", "udp", port=5000, rate=400, one_way=True, seconds=4) as stream:
            wait_for(lambda: lab.get("chains/c")["over_rate"], "the flag")
            seconds = stream.result()["seconds"]
        arrived = len(server.stop()["delays"])
    assert arrived == pytest.approx(100 * seconds + 25, rel=0.1)  # the rate, and one burst
    assert echoed(lab, 5000, patience=0.2) == 0  # its replies are not steered


def test_instances_follow_a_tripled_load_and_a_steady_load_changes_nothing(lab):
    lab.call("PUT", "/v1/policy", {"follow_load": True, "drain_limit": 1, "optimize": True})
    lab.call("POST", "/v1/chains", request("c", "monitor", 400, "udp", 5000, symmetric=False))

    def changes():
        return [event for event in lab.get("events") if event["kind"] == "plan"]

    def settled():
        loads = [node["measured_utilization"] for node in lab.get("nodes") if node["vnfs"]]
        return len(loads) > 1 and max(loads) < 0.7 and sum(loads) > 1.15 and loads

    with Traffic(lab, "client", "udp", port=5000, flows=600, rate=1200, one_way=True):
        wait_for(lambda: max(node["measured_utilization"] or 0 for node in lab.get("nodes")) > 1, "overload")
        print(wait_for(settled, "the peak to come back under the target"))
        before = changes()
        # Longer than the two windows that it would take the controller to act again.
        Traffic(lab, "client", "udp", port=9, rate=1, one_way=True, seconds=11).result()
        assert changes() == before
        assert settled()
