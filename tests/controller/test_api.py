"""The REST API's answers, with the model network behind it."""

import json

import pytest

from ryu_apps.api.access import Tokens
from ryu_apps.api.app import create_app
from ryu_apps.api.routes import ROUTES
from tests.controller.model.rig import Rig
from topologies.lab.held import request

WEB = request("web", "nat firewall", 300, "tcp", 80)


@pytest.fixture
def rig():
    return Rig("leaf-spine", k=4)


@pytest.fixture
def api(rig):
    client = create_app(rig.controller, Tokens("full", "reader")).test_client()
    client.environ_base["HTTP_AUTHORIZATION"] = "Bearer full"
    return client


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
        ({"vnfs": []}, "vnfs", ""),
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


def test_trace_finds_the_most_specific_chain_and_its_replies(api):
    api.post("/v1/chains", json=[WEB, {"name": "rest", "vnfs": ["ids"], "rate": 1, "match": {"protocol": 6}}])

    def trace(**packet):
        query = {"protocol": "tcp", "source": "10.1.0.1", "destination": "10.2.0.1"} | packet
        reply = api.get("/v1/trace", query_string=query).json
        return reply["verdict"], reply["chain"], reply["vnfs"]

    assert trace(destination_port=80) == ("steered", "web", ["nat", "firewall"])
    assert trace(destination_port=81) == ("steered", "rest", ["ids"])
    assert trace(protocol="udp") == ("dropped", None, [])
    api.delete("/v1/chains/rest")
    assert trace(source_port=80) == ("steered", "web", ["firewall", "nat"])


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
