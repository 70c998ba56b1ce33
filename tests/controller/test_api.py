"""The REST API's answers, with the model network behind it."""

import gc
import json

import pytest
from prometheus_client.core import Metric

from ryu_apps.api.access import Tokens
from ryu_apps.api.app import create_app
from ryu_apps.api.routes import ROUTES
from ryu_apps.cluster.node import Standalone
from tests.controller.model.rig import Rig
from tests.controller.test_connections import Tcp
from topologies.lab.held import request

WEB = request("web", "nat firewall", 300, "tcp", 80)
ENDS = (("min", 1), ("max", 65534))


@pytest.fixture
def rig():
    return Rig("leaf-spine", k=4)


@pytest.fixture
def api(rig):
    return client_of(rig)


def client_of(rig):
    client = create_app(Standalone(rig.controller), Tokens("full", "reader")).test_client()
    client.environ_base["HTTP_AUTHORIZATION"] = "Bearer full"
    return client


def test_a_scrape_leaves_no_metrics_for_the_rare_full_sweep_of_garbage(api):
    gc.collect()
    gc.disable()
    try:
        scrapes = [api.get("/metrics").text for _ in range(10)]
        left = sum(Metric in type(thing).__mro__ for thing in gc.get_objects())
    finally:
        gc.enable()
    # The thread that formatted the last may not have let go of them yet.
    assert left < 3 * scrapes[0].count("# TYPE")


def test_a_chain_is_previewed_created_edited_and_deleted(api):
    assert api.post("/v1/chains?dry_run=true", json=WEB).status_code == 200
    assert api.get("/v1/chains").json == []
    created = api.post("/v1/chains", json=WEB)
    assert (created.status_code, created.json["state"]) == (201, "active")
    assert created.json["latency"] > 2 / (1000 - 300)
    assert api.post("/v1/chains", json=WEB).status_code == 409
    assert api.put("/v1/chains/web", json=created.json | {"rate": "4 Mbit/s"}).json["planned_rate"] == 500
    assert api.get("/v1/plan").json["max_utilization"] == pytest.approx(0.5)
    assert api.get("/v1/problem").json["chains"][0]["rate"] == 500
    assert api.delete("/v1/chains/web").status_code == 204
    assert api.get("/v1/chains/web").status_code == 404


@pytest.mark.parametrize(
    ("edit", "field", "cause"),
    [
        ({"vnfs": ["nat", "firewal"]}, "vnfs[1]", "'firewall'"),
        ({"vnfs": ["nat"] * 1000}, "vnfs", "limit of 32"),
        ({"vnfs": " "}, "vnfs", "must not be empty"),
        ({"rate": None}, "rate", "not empty"),
        ({"ingress": "insde"}, "ingress", "'inside'"),
        ({"ingress": "inside", "egress": "inside"}, "egress", "begin and end at inside"),
        ({"rate": -1}, "rate", ""),
        ({"rate": float("nan")}, "rate", ""),
        ({"rate": float("inf")}, "rate", ""),
        ({"rate": "1,200"}, "rate", "1,200"),
        ({"rate": True}, "rate", ""),
        ({"priorty": 1}, "priorty", "'priority'"),
        ({"name": "a\nb"}, "name", ""),
        ({"apart_from": ["nobody"]}, "apart_from[0]", "nobody"),
        ({"match": {"protocol": "tpc"}}, "match.protocol", "tcp"),
        ({"match": {"source_ip_prefix": "10.1.2.3/16"}}, "match.source_ip_prefix", "10.1.0.0/16"),
        ({"match": {"destination_port_range_min": 80}}, "match", "needs a protocol"),
        ({"match": {"ethertype": "IPv6", "source_ip_prefix": "10.0.0.0/8"}}, "match", "is not IPv6"),
        ({"match": WEB["match"] | {"destination_port_range_max": 79}}, "match", "80 is above"),
    ],
)
def test_a_bad_chain_is_refused_by_field_and_the_good_one_beside_it_is_not_added(api, edit, field, cause):
    reply = api.post("/v1/chains", data=json.dumps([request("good", "ids", 1, "udp", 1), WEB | edit]))
    assert (reply.status_code, reply.mimetype) == (422, "application/problem+json")
    (error,) = reply.json["errors"]
    assert error["field"] == f"[1].{field}"
    assert cause in error["message"]
    assert api.get("/v1/chains").json == []


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b"", 422, "empty"),
        (b"{", 422, "line 1"),
        (b'{"name": "a", "name": "b"}', 422, "name"),
        (b"[" * 100_000, 422, "nest"),
        (b'{"rate": ' + b"9" * 5000 + b"}", 422, ""),
        (json.dumps([WEB] * 10_001).encode(), 422, "10"),
        (b" " * (8 * 2**20 + 1), 413, "8 MiB"),
    ],
    ids=["empty", "cut short", "duplicate key", "deep", "long number", "many chains", "large"],
)
def test_a_body_that_is_unreadable_or_past_a_limit_is_refused(api, body, status, cause):
    reply = api.post("/v1/chains", data=body)
    assert reply.status_code == status
    assert cause in reply.json["detail"]


def test_chains_wait_for_discovery(rig, api):
    rig.controller.disconnected(rig.controller.dataplane.switches[rig.border.dpid])
    assert api.post("/v1/chains", json=WEB).status_code == 503


def test_a_vnf_that_does_not_start_is_the_answer(rig, api):
    rig.broken_vnfs = {"nat"}
    reply = api.post("/v1/chains", json=WEB)
    assert reply.status_code == 502
    assert "nat did not start" in reply.json["detail"]


@pytest.mark.parametrize("route", ROUTES, ids=lambda route: route.handler.__name__)
def test_every_route_needs_a_token_and_the_read_only_one_only_reads(api, route):
    def status(**headers):
        return api.open(route.path.format(name="x"), method=route.method, headers=headers).status_code

    del api.environ_base["HTTP_AUTHORIZATION"]
    assert status() == status(Authorization="Bearer ") == status(Authorization="Bearer ful") == 401
    assert status(Authorization="Basic full") == status(Cookie="token=full") == 401
    assert (status(Authorization="Bearer reader") == 403) == (route.method != "GET")
    assert status(Authorization="Bearer full", Origin="http://localhost:9") == 403


def test_only_the_page_the_health_and_the_description_are_open(api):
    del api.environ_base["HTTP_AUTHORIZATION"]
    routes = ("/", "/healthz", "/openapi.json", "/metrics", "/dashboard/../site_file.py")
    assert [api.get(route).status_code for route in routes] == [200, 200, 200, 401, 404]
    preflight = api.options("/v1/chains", headers={"Origin": "http://localhost:9"})
    assert not [name for name, _ in preflight.headers if name.startswith("Access-Control")]


def test_trace_finds_the_most_specific_chain_and_no_source_port_admits_a_connection(api):
    api.post("/v1/chains", json=[WEB, {"name": "rest", "vnfs": ["ids"], "rate": 1, "match": {"protocol": 6}}])

    def trace(**packet):
        query = {"protocol": "tcp", "source": "10.1.0.1", "destination": "10.2.0.1"} | packet
        reply = api.get("/v1/trace", query_string=query).json
        return reply["verdict"], reply["chain"], reply["vnfs"]

    assert trace(destination_port=80) == ("steered", "web", ["nat", "firewall"])
    assert trace(destination_port=81) == ("steered", "rest", ["ids"])
    assert trace(protocol="udp") == ("dropped", None, [])
    assert trace(source_port=80, ingress="outside") == ("steered", "rest", ["ids"])
    api.delete("/v1/chains/rest")
    assert trace(source_port=80) == ("dropped", None, [])
    reply = api.get("/v1/trace?protocol=udp&source=10.1.0.1&destination=10.2.0.1").json
    assert reply["reason"] == "no chain matches it, and the site drops unmatched traffic"
    reply = api.get("/v1/trace?protocol=tcp&source=10.2.0.1&source_port=80&destination=10.1.0.1").json
    assert reply["reason"].endswith("on a connection that the other end has opened, does it take web")


def test_a_point_of_the_frontier_is_applied_as_it_was_shown(api):
    api.post("/v1/chains", json=WEB)
    menu = api.get("/v1/frontier").json
    assert [point["servers_used"] for point in menu] == sorted({point["servers_used"] for point in menu})
    point = next(point for point in menu if point["servers_used"] == 6)
    assert point["max_utilization"] == pytest.approx(0.1)
    assert (
        api.put("/v1/policy?dry_run=true", json={"max_servers": 6}).json["change"]["after"]["servers_used"]
        == 6
    )
    assert api.get("/v1/plan").json["servers_used"] == 2
    api.put("/v1/policy", json={"max_servers": 6})
    assert api.get("/v1/plan").json["placement"] == point["placement"]


def wide(number):
    """Each direction takes 30 x 30 blocks of ports, for whole packets and for fragments."""
    ports = {f"{side}_port_range_{end}": port for side in ("source", "destination") for end, port in ENDS}
    match = {"protocol": "udp", "source_ip_prefix": f"10.0.{number // 256}.{number % 256}/32", **ports}
    return {"name": f"wide{number}", "vnfs": ["ids"], "rate": 0.1, "match": match}


@pytest.mark.parametrize(("count", "query"), [(300, ""), (10_000, "?dry_run=true")])
def test_chains_whose_matches_take_too_many_rules_are_refused_with_nothing_written(rig, api, count, query):
    before = rig.network.contents()
    reply = api.put(f"/v1/chains{query}", json=[wide(number) for number in range(count)])
    assert reply.status_code == 409
    assert f"{count * 3600:,} rules" in reply.json["detail"] and "250,000" in reply.json["detail"]
    assert (rig.network.contents(), rig.driven) == (before, [])


def test_a_dry_run_counts_the_rules_and_the_limit_holds_for_chains_that_come_one_by_one():
    rig = Rig("leaf-spine", k=4, rule_limit=8000)
    api = client_of(rig)
    before = len(rig.border.rules)
    counted = api.put("/v1/chains?dry_run=true", json=[wide(0), wide(1)]).json["rules"]
    everywhere = sum(len(switch.rules) for switch in rig.network.switches.values())
    taken = sum(api.post("/v1/chains", json=wide(number)).json["rules"] for number in (0, 1))
    assert counted == {"before": before, "after": len(rig.border.rules), "limit": 8000}
    assert everywhere + taken == sum(len(switch.rules) for switch in rig.network.switches.values())
    written = rig.controller.dataplane.rules_written
    for query in ("?dry_run=true", ""):
        reply = api.post(f"/v1/chains{query}", json=wide(2))
        assert (reply.status_code, reply.json["detail"][:18]) == (409, "border would hold ")
    assert rig.controller.dataplane.rules_written == written


def test_a_chain_that_is_down_says_so_everywhere(rig, api):
    server = api.post("/v1/chains", json=WEB).json["paths"][0]["servers"][0]
    rig.hang_driver(*rig.site.server)
    rig.set_down(server)
    rig.wait(5)
    chain = api.get("/v1/chains/web").json
    assert [chain[field] for field in ("state", "reason", "loss", "latency")] == [
        "down",
        f"{server} cannot be reached",
        1,
        None,
    ]
    query = {"protocol": "tcp", "source": "10.1.0.1", "destination": "10.2.0.1", "destination_port": 80}
    assert api.get("/v1/trace", query_string=query).json["verdict"] == "dropped"
    assert list(api.get("/v1/plan").json["rejected"]) == ["web"]
    starting = [s for s in api.get("/v1/topology").json["servers"] if s["starting_vnfs"]]
    metrics = api.get("/metrics").text
    assert 'stringer_chain_state{chain="web",state="down"} 1.0' in metrics
    overdue = [server["name"] for server in starting if "overdue" in (server["reason"] or "")]
    assert overdue and all(f'stringer_driver_overdue{{server="{name}"}} 1.0' in metrics for name in overdue)
    assert api.get("/readyz").json == {
        "ready": True,
        "phase": "repairing",
        "reasons": [],
        "role": "leader",
        "leader": "http://127.0.0.1:8080",
    }


@pytest.mark.parametrize("gateway", ["client", "internet"])
def test_a_chain_is_down_while_a_gateways_link_is(rig, api, gateway):
    api.post("/v1/chains", json=WEB)
    for down, state in ((True, "down"), (False, "active")):
        rig.set_down(gateway, down)
        assert api.get("/v1/chains/web").json["state"] == state


def test_tcp_that_waits_for_a_lost_instance_keeps_its_chain_degraded(rig, api):
    api.post("/v1/chains", json=WEB)
    connection = Tcp(rig, 1)
    rig.set_down(connection.visits[0][0])
    rig.wait(9)
    assert (api.get("/v1/chains/web").json["state"], connection.send("A").arrived) == ("degraded", None)
    rig.wait(1)
    assert api.get("/v1/chains/web").json["state"] == "active" and connection.send("A").arrived


def test_readyz_gives_the_reasons_and_healthz_stays(rig, api):
    del api.environ_base["HTTP_AUTHORIZATION"]
    assert api.get("/readyz").status_code == 200
    rig.disk_is_full = True
    rig.wait(0)
    assert (api.get("/readyz").status_code, api.get("/readyz").json["reasons"]) == (503, ["the disk is full"])
    assert api.get("/healthz").json == {"status": "ok", "ready": True, "solving": False}
    rig.controller.disconnected(rig.controller.dataplane.switches[rig.border.dpid])
    assert "not been discovered" in api.get("/readyz").json["reasons"][0]


def test_a_reply_of_release_0_1_0_can_still_be_sent_back(api):
    reply = api.post("/v1/chains", json=WEB).json
    del reply["rules"]
    assert api.put("/v1/chains/web", json=reply).status_code == 200
