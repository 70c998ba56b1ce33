"""Chains and plans change under traffic, and nothing is lost."""

import random
from collections import Counter

import pytest

from ryu_apps.flows.tables import Table
from tests.lab.wire import (
    TCP,
    Capture,
    echoed,
    failures,
    from_client,
    instance_namespaces,
    metric,
    tables,
)
from topologies.flows import Traffic
from topologies.lab.errors import LabError, wait_for
from topologies.lab.held import request


def churn(lab, capture, watched, changes):
    """Random adds, updates, deletes and re-plans. Returns how often each watched chain moved."""
    chance, others, moves = random.Random(4), [], Counter()
    paths = {chain["name"]: chain["paths"] for chain in lab.get("chains")}
    kinds = ["add", "update", "delete", "optimise", "drain"]
    for number, kind in enumerate(kind for _ in range(changes // 5) for kind in chance.sample(kinds, 5)):
        chain = chance.choice(watched)
        if kind == "add" or (kind == "delete" and not others):
            vnfs = " ".join(chance.sample(["monitor", "ids", "firewall"], 2))
            others.append(f"c{number}")
            lab.call(
                "POST", "/v1/chains", request(others[-1], vnfs, chance.randint(50, 500), "udp", 100 + number)
            )
        elif kind == "delete":
            lab.call("DELETE", f"/v1/chains/{others.pop(0)}")
        elif kind == "update":
            lab.call("PUT", f"/v1/chains/{chain['name']}", {**chain, "rate": chance.randint(200, 1400)})
        elif kind == "optimise":
            lab.call("PUT", "/v1/policy", {"target_utilization": chance.choice([0.4, 0.55, 0.7, 0.95])})
        else:
            server = chance.choice(paths[chain["name"]][0]["servers"])
            for drained in (True, False):
                lab.call("PUT", f"/v1/servers/{server}", {"drained": drained})
        now = {chain["name"]: chain["paths"] for chain in lab.get("chains")}
        moves.update(name for name in paths if paths[name] != now[name])
        paths = {name: now[name] for name in paths}
        enough = len(capture.frames()) + 100
        wait_for(lambda enough=enough: len(capture.frames()) > enough, "traffic to try the new state")
    return moves


def on_server(lab, server):
    return any(server in path["servers"] for chain in lab.get("chains") for path in chain["draining"])


@pytest.mark.slow
def test_fifty_changes_lose_no_packet_skip_no_vnf_and_break_no_connection(lab):
    watched = [
        request("stream", "firewall ids", 400, "udp", 5000),
        request("long", "nat firewall", 400, "tcp", 80),
    ]
    lab.call("POST", "/v1/chains", watched)
    with (
        Capture(lab) as capture,
        Traffic(lab, "internet", "serve", port=[5000, 80]),
        from_client(lab, "tcp", port=80, flows=40, rate=150) as connections,
        from_client(lab, "udp", port=5000, flows=1000, rate=100) as stream,
    ):
        moves = churn(lab, capture, watched, 50)
        sent, kept = stream.stop(), connections.stop()
        visited = capture.vnfs_visited(5000)
    print(sent, kept, moves)
    assert min(moves["stream"], moves["long"]) >= 8
    assert sent["echoed"] == sent["sent"] > 300
    assert visited == dict.fromkeys(range(sent["sent"]), ("firewall", "ids"))
    assert kept["intact"] == 40


@pytest.mark.slow
def test_flows_forced_off_their_paths_by_the_drain_limit_lose_no_packet(lab):
    lab.call("PUT", "/v1/policy", {"drain_limit": 0})
    watched = [request("stream", "monitor ids", 400, "udp", 5000)]
    lab.call("POST", "/v1/chains", watched)
    with (
        Capture(lab) as capture,
        Traffic(lab, "internet", "serve", port=5000),
        from_client(lab, "udp", port=5000, flows=8, rate=150) as stream,
    ):
        churn(lab, capture, watched, 25)
        # Only the operator's wish moves a flow that is in use.
        first = capture.journeys(5000)[0][0]
        lab.call("PUT", f"/v1/servers/{first}", {"drained": True})
        wait_for(lambda: not on_server(lab, first), "its old paths to go")
        enough = len(capture.frames()) + 100
        wait_for(lambda: len(capture.frames()) > enough, "traffic on the new paths")
        lab.call("PUT", f"/v1/servers/{first}", {"drained": False})
        sent = stream.stop()
        visited, journeys = capture.vnfs_visited(5000), capture.journeys(5000)
    assert len({journeys[number] for number in range(0, sent["sent"], 8)}) > 1  # one flow, which moved
    assert sent["echoed"] == sent["sent"]
    assert visited == dict.fromkeys(range(sent["sent"]), ("monitor", "ids"))


def test_a_drained_server_keeps_its_connections_until_they_close(lab):
    (old,) = lab.call("POST", "/v1/chains", request("c", "nat", 300, "tcp", 80))["paths"][0]["servers"]

    def state():
        return next(server["state"] for server in lab.get("topology")["servers"] if server["name"] == old)

    with (
        Traffic(lab, "internet", "serve", port=80),
        from_client(lab, "tcp", port=80, flows=5) as established,
    ):
        lab.call("PUT", f"/v1/servers/{old}", {"drained": True})
        (new,) = lab.get("chains/c")["paths"][0]["servers"]
        with Capture(lab) as capture:
            assert from_client(lab, "tcp", port=80, flows=5, seconds=0).result()["intact"] == 5
            wait_for(lambda: len(capture.packets(TCP, 80)) > 180, "traffic on both")
            assert state() == "draining"
            assert established.stop()["intact"] == 5
            flows = Counter(host for host, _ in {(s.host, s.ports[0]) for s in capture.packets(TCP, 80)})
    assert flows == {old: 5, new: 5}
    wait_for(lambda: state() == "drained" and len(instance_namespaces(lab)) == 1, "the old instance to stop")
    lab.call("PUT", f"/v1/servers/{old}", {"drained": False})


def test_a_rule_that_a_switch_refuses_rolls_the_change_back(new_lab):
    lab = new_lab("--topology=leaf-spine")
    lab.call("POST", "/v1/chains", request("stays", "monitor", 100, "udp", 5000))
    before = tables(lab)
    table = "--id=@t create Flow_Table flow_limit=3 overflow_policy=refuse"
    table += f" -- set Bridge border flow_tables:{+Table.CLASSIFY}=@t"
    lab.run("fabric", "ovs-vsctl", "--", *table.split())
    with pytest.raises(LabError, match=r"switch 0+1 refused a write.*TABLE_FULL"):
        lab.call("POST", "/v1/chains", request("new", "monitor ids", 100, "udp", 5001))
    assert [chain["name"] for chain in lab.get("chains")] == ["stays"]
    assert tables(lab) == before
    assert metric(lab, "openflow_errors_total") > 0
    wait_for(lambda: len(instance_namespaces(lab)) == 1, "the new instance to stop")
    assert echoed(lab, 5000) == 20


def test_a_vnf_that_does_not_start_rolls_the_change_back(new_lab):
    lab = new_lab("--topology=leaf-spine")
    with lab.editing_site() as site:
        site["vnfs"]["cache"] = {"rate": 1000}
    lab.call("POST", "/v1/reload")
    before = tables(lab)
    with pytest.raises(LabError, match=r"cache did not start on .* has no VNF called cache"):
        lab.call("POST", "/v1/chains", request("c", "monitor cache", 100, "udp", 5000))
    assert lab.get("chains") == []
    assert tables(lab) == before
    wait_for(lambda: not instance_namespaces(lab), "the other instance to stop")


def test_the_optimiser_moves_traffic_to_a_clearly_better_plan_only_when_it_is_on(lab):
    chains = [request(f"c{n}", "monitor ids", 300 - n, "udp", 5000 + n) for n in range(6)]
    for chain in chains:
        lab.call("POST", "/v1/chains", chain)
    for number in (1, 3, 5, 4):
        lab.call("DELETE", f"/v1/chains/c{number}")
    assert lab.get("plan")["servers_used"] > 2
    with (
        Traffic(lab, "internet", "serve", port=5002),
        from_client(lab, "udp", port=5002, flows=8) as stream,
    ):
        lab.call("PUT", "/v1/policy", {"optimize": True})
        wait_for(lambda: lab.get("plan")["servers_used"] == 2, "the better plan")
        sent = stream.stop()
    assert sent["echoed"] == sent["sent"]
    assert any("Moved to a better plan" in event["message"] for event in lab.get("events"))


@pytest.mark.slow
def test_switches_stay_connected_and_the_api_answers_during_a_long_solve(new_lab):
    lab = new_lab()
    chance, vnfs = random.Random(1), ["monitor", "ids", "firewall", "nat"]
    chains = [
        request(f"c{n}", " ".join(chance.sample(vnfs, 3)), chance.randint(100, 400), "udp", n)
        for n in range(1, 11)
    ]
    lab.call("POST", "/v1/chains", chains)
    lab.call(
        "PUT", "/v1/policy", {"optimize": True, "method": "paper-mip", "time_limit": 31, "max_servers": 15}
    )
    wait_for(lambda: lab.call("GET", "/healthz")["solving"], "the solve to start")
    answers = []
    wait_for(
        lambda: answers.append(lab.get("plan")) or not lab.call("GET", "/healthz")["solving"], "its end", 90
    )
    print(len(answers), metric(lab, "last_solve_duration_seconds"))
    assert metric(lab, "last_solve_duration_seconds") > 25
    assert len(answers) > 100
    assert failures(lab) == []
    assert lab.log.read_text().count(" connected from ") == 21
