"""What looks like a failure, or like the end of a connection, and is not."""

import contextlib
import socket

import pytest

from tests.lab.wire import echoed, failures, from_client, is_pin, tables, wait_until_flowing
from topologies.lab import faults
from topologies.lab.errors import wait_for
from topologies.lab.held import request


@contextlib.contextmanager
def connection(lab, port):
    """Both ends of a TCP connection that has carried data each way."""
    lab.wait_for_flow_caches()
    with lab.inside("internet"):
        listener = socket.create_server(("10.2.0.1", port))
    with lab.inside("client"):
        client = socket.create_connection(("10.2.0.1", port), timeout=10)
    with listener, client, listener.accept()[0] as server:
        server.settimeout(10)
        assert carries(client, server) and carries(server, client)
        yield client, server


def carries(sender, receiver):
    sender.send(b"x")
    return receiver.recv(1) == b"x"


@pytest.mark.parametrize(
    "layers", [["rack"], ["core"], ["aggregation", "rack"], ["border", "core"]], ids="+".join
)
def test_switches_that_lose_only_their_connections_keep_their_traffic(lab, layers):
    chain = lab.call("POST", "/v1/chains", request("c", "nat", 100, "tcp", 7000))
    switches = [switch["name"] for switch in lab.get("topology")["switches"] if switch["layer"] in layers]
    expected = lab.log.read_text().count(" connected from") + len(switches)
    with connection(lab, 7000) as ends:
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


def test_a_silent_connection_through_a_nat_stays_open_to_the_server_until_it_is_closed(new_lab):
    lab = new_lab("--k=2")
    with lab.editing_site() as site:
        site["pins"] = {"idle_timeout": 1}
    lab.call("POST", "/v1/reload")
    match = {"protocol": "tcp", "source_ip_prefix": "10.1.0.0/16"}  # no reply to the NAT's address matches
    lab.call("POST", "/v1/chains", {"name": "c", "vnfs": ["nat"], "rate": 100, "match": match})

    def timeouts():
        return [
            rule.split("idle_timeout=")[1].split(",")[0] for rule in tables(lab)["border"] if is_pin(rule)
        ]

    with connection(lab, 7000) as (client, server):
        wait_for(lambda: timeouts() == ["3600", "3600"], "the ordinary pins to expire")
        assert carries(server, client)
    wait_for(lambda: set(timeouts()) <= {"1", "15"}, "the close to shorten the lasting ones")
