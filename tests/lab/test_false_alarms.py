"""What looks like a failure, and is not."""

import pytest

from tests.lab.wire import carries, connect, echoed, failures, from_client, listening, wait_until_flowing
from topologies.lab import faults
from topologies.lab.errors import wait_for
from topologies.lab.held import request


@pytest.mark.parametrize(
    "layers", [["rack"], ["core"], ["aggregation", "rack"], ["border", "core"]], ids="+".join
)
def test_switches_that_lose_only_their_connections_keep_their_traffic(lab, layers):
    chain = lab.call("POST", "/v1/chains", request("c", "nat", 100, "tcp", 7000))
    switches = [switch["name"] for switch in lab.get("topology")["switches"] if switch["layer"] in layers]
    expected = lab.log.read_text().count(" connected from") + len(switches)
    lab.wait_for_flow_caches()
    with listening(lab, 7000) as listener:
        ends = connect(lab, listener)
    with ends[0], ends[1]:
        lab.run(
            "fabric", "sh", "-c", f"for s in {' '.join(switches)}; do ovs-appctl bridge/reconnect $s; done"
        )
        wait_for(
            lambda: carries(*ends) and lab.log.read_text().count(" connected from") >= expected,
            "their return",
        )
        lab.wait_until_whole()
        lab.call("POST", "/v1/chains", request("next", "ids", 100, "udp", 5000))
        assert carries(*ends)
    assert lab.get("chains/c")["paths"] == chain["paths"]
    assert echoed(lab, 5000) == 20


def test_an_empty_border_is_refilled_without_waiting_for_a_link_that_was_already_down(lab):
    lab.call("POST", "/v1/chains", request("c", "ids", 100, "udp", 5000))
    with faults.cut_link(lab, "agg3-1", "tor3-1"):
        wait_for(lambda: "down" in [link["state"] for link in lab.get("topology")["links"]], "the cut")
        with faults.crashed_switch(lab, "border"):
            wait_for(lambda: not lab.get("topology")["ready"], "the loss")
        wait_until_flowing(lab, 5000)
    lab.wait_until_whole()
    assert "did not return" not in lab.log.read_text()


def test_an_overloaded_vnf_is_not_taken_for_dead(new_lab):
    lab = new_lab("--k=2")
    with lab.editing_site() as site:
        site["vnfs"]["queue"] = {"rate": 20}
    lab.call("POST", "/v1/reload")
    lab.call("POST", "/v1/chains", request("c", "queue", 10, "udp", 5000, symmetric=False))
    # Its full buffer delays a probe by five seconds, and admits one in twenty.
    from_client(lab, "udp", port=5000, rate=400, seconds=7, one_way=True).result()
    assert failures(lab) == []
