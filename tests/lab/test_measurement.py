"""What the controller measures is what was sent, and what it does about it."""

import statistics
import subprocess

import pytest

from tests.lab.wire import UDP, Capture, echoed, from_client, metric, metrics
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
    offered = 400
    expected = {
        "chain": offered,
        "border": 2 * offered,
        first: offered / 1000,
        second: offered / 1000,
        rack: 3 * offered / 16000,
    }
    readings = []

    def agreed_for_two_polls():
        """A stall of the machine spoils some readings. A wrong measure would agree only in passing."""
        now = nodes(lab)
        reading = {"chain": lab.get("chains")[0]["measured_rate"], "border": now["border"]["measured_rate"]}
        reading |= {node: now[node]["measured_utilization"] for node in (first, second, rack)}
        if not readings or reading["border"] != readings[-1]["border"]:
            readings.append(reading)
            print(reading)
        return readings[-2:] == [pytest.approx(expected, rel=0.05)] * 2

    with (
        Traffic(lab, "internet", "serve", port=5000),
        from_client(lab, "udp", port=5000, flows=100, rate=offered / 2),
    ):
        wait_for(agreed_for_two_polls, "the measured load to be the offered one")
        (chain,) = lab.get("chains")
    assert [nodes(lab)[server]["planned_utilization"] for server in (first, second)] == pytest.approx(
        [0.6] * 2
    )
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
        with (
            Capture(lab, ["internet"]) as capture,
            from_client(lab, "udp", port=5000, rate=400, one_way=True),
        ):
            wait_for(lambda: lab.get("chains/c")["over_rate"], "the flag")
            wait_for(lambda: len(capture.packets(UDP, 5000)) > 600, "several seconds of traffic")
            arrivals = [seen.time for seen in capture.packets(UDP, 5000)]
        server.stop()
    # The median second, since the meter saves up only one burst while the machine stalls.
    seconds = [late - early for early, late in zip(arrivals, arrivals[100:], strict=False)]
    assert 0.9 < 1 / statistics.median(seconds) < 1.1
    assert echoed(lab, 5000, patience=0.2) == 0  # its replies are not steered


@pytest.mark.slow
def test_instances_follow_a_tripled_load_and_a_steady_load_changes_nothing(lab):
    lab.call("PUT", "/v1/policy", {"follow_load": True, "optimize": True})
    lab.call("POST", "/v1/chains", request("c", "monitor", 400, "udp", 5000, symmetric=False))

    def changes():
        return [event for event in lab.get("events") if event["kind"] == "plan"]

    def settled():
        loads = [node["measured_utilization"] for node in lab.get("nodes") if node["vnfs"]]
        return len(loads) > 1 and max(loads) < 0.7 and sum(loads) > 1.15 and loads

    # Scaling moves no flow that is in use, so these are short.
    with from_client(lab, "ask", port=5000, rate=1200, patience=0.05):
        wait_for(lambda: max(node["measured_utilization"] or 0 for node in lab.get("nodes")) > 1, "overload")
        print(wait_for(settled, "the peak to come back under the target"))
        before = changes()
        # Longer than the two windows that it would take the controller to act again.
        from_client(lab, "udp", port=9, rate=1, one_way=True, seconds=11).result()
        assert changes() == before
        wait_for(settled, "the peak to be still under the target")
