"""Traffic comes back after each kind of failure. The benchmark measures how soon."""

import pytest

from tests.lab.wire import Capture, echoed, failures, packets_into, tables, wait_until_flowing
from topologies.lab import faults
from topologies.lab.errors import wait_for
from topologies.lab.held import request


@pytest.fixture
def server(lab):
    """The first server of a chain that carries UDP to port 5000."""
    return lab.call("POST", "/v1/chains", request("c", "firewall ids", 300, "udp", 5000))["paths"][0][
        "servers"
    ][0]


def around(server):
    """The rack and an aggregation switch above a server of the fat-tree."""
    pod, rack, _ = server[1:].split("-")
    return f"tor{pod}-{rack}", f"agg{pod}-0"


def links_down(lab):
    return [link["state"] for link in lab.get("topology")["links"]].count("down")


def in_use(lab):
    return set(lab.get("plan")["placement"])


@pytest.mark.parametrize("layer", [0, 1, 2])
def test_a_link_can_be_cut_restored_and_cut_again(lab, server, layer):
    rack, aggregation = around(server)
    one, other = [(rack, aggregation), (aggregation, "core0"), ("core0", "border")][layer]
    whole = tables(lab)
    for _ in range(2):
        with faults.cut_link(lab, one, other):
            wait_until_flowing(lab, 5000)
            wait_for(lambda: links_down(lab) == 1, "the cut to be shown")
        lab.wait_until_whole()
        wait_for(lambda: tables(lab) == whole, "the former routes")


@pytest.mark.parametrize("fault", [faults.crashed_switch, faults.powerless_switch])
@pytest.mark.parametrize("layer", ["core", "aggregation"])
def test_traffic_goes_round_a_lost_switch_and_returns_when_it_is_refilled(lab, server, fault, layer):
    switch = "core0" if layer == "core" else around(server)[1]

    def members():
        return sum(node["members"] for node in lab.get("problem")["switches"] if "members" in node)

    whole, all_members = tables(lab), members()
    with fault(lab, switch):
        wait_until_flowing(lab, 5000)
        wait_for(lambda: members() < all_members, "the model to lose its capacity")
        assert server in in_use(lab)
    lab.wait_until_whole()
    wait_for(lambda: tables(lab) == whole, "the switch to be refilled")
    before = packets_into(lab, switch)
    assert echoed(lab, 5000, flows=100, count=100) == 100
    assert packets_into(lab, switch) - before > 40


@pytest.mark.parametrize("fault", ["server", "rack", "vnf"])
def test_a_chain_moves_off_a_lost_server(lab, server, fault):
    with {
        "server": faults.dead_server(lab, server),
        "rack": faults.powerless_switch(lab, around(server)[0]),
        "vnf": faults.silent_vnf(lab, server),
    }[fault]:
        wait_until_flowing(lab, 5000)
        wait_for(lambda: server not in in_use(lab), "the plan to leave the server")
        assert any(server in message for message in failures(lab)[:4])
    lab.wait_until_whole()
    assert echoed(lab, 5000) == 20


@pytest.mark.slow
def test_the_lowest_priority_waits_fails_closed_or_open_and_returns_by_itself(new_lab):
    lab = new_lab("--topology=leaf-spine", "--k=4")
    spare = [server["name"] for server in lab.get("topology")["servers"]][3:]
    for name in spare:
        lab.call("PUT", f"/v1/servers/{name}", {"drained": True})
    chains = [
        request("gold", "firewall", 600, "udp", 5000, priority=2),
        request("open", "monitor", 600, "udp", 5001, priority=1, fail_open=True),
        request("closed", "ids", 600, "udp", 5002),
    ]
    gold, second, _ = (chain["paths"][0]["servers"][0] for chain in lab.call("POST", "/v1/chains", chains))

    def waiting():
        return [chain["name"] for chain in lab.get("chains") if chain["state"] == "waiting"]

    with faults.dead_server(lab, gold):
        wait_for(lambda: waiting() == ["closed"], "the lowest priority to give way")
        assert [echoed(lab, 5000), echoed(lab, 5002, patience=0.3)] == [20, 0]
        with faults.dead_server(lab, second):
            wait_for(lambda: waiting() == ["open", "closed"], "the next to give way")
            with Capture(lab) as capture:
                assert [echoed(lab, port) for port in (5000, 5001)] == [20, 20]
                assert not capture.journeys(5001)
    wait_for(lambda: not waiting(), "both to return")
    assert [echoed(lab, port) for port in (5000, 5001, 5002)] == [20, 20, 20]


def test_a_switch_its_links_and_a_server_can_be_added_while_running(new_lab):
    lab = new_lab("--topology=leaf-spine", "--k=2")
    with lab.editing_site() as site:
        held_back = site["servers"].pop()
    lab.call("POST", "/v1/reload")
    lab.call("POST", "/v1/chains", request("first", "monitor", 300, "udp", 5000))

    for number, other in enumerate(("border", "leaf0", "leaf1"), 1):
        lab.add_cable(f"spine9-eth{number}", f"{other}-eth20")
        lab.plug([f"{other}-eth20"])
    lab.add_switch("spine9", "0000000000000099")
    with lab.editing_site() as site:
        site["servers"].append(held_back)
    lab.call("POST", "/v1/reload")
    wait_for(lambda: lab.get("problem")["switches"][0].get("members") == 2, "the new spine to join")

    chain = lab.call("POST", "/v1/chains", request("second", "ids", 300, "udp", 5001))
    assert chain["paths"][0]["servers"] == [held_back["name"]]
    assert echoed(lab, 5001, flows=100, count=100) == 100
    assert packets_into(lab, "spine9") > 100
    assert lab.get("topology")["faults"] == []


def test_rules_deleted_behind_the_controllers_back_are_restored(lab, server):
    whole = tables(lab)
    lab.ofctl("del-flows", around(server)[0], "table=1")
    wait_for(lambda: tables(lab) == whole, "the rules to be written again")
    assert echoed(lab, 5000) == 20
