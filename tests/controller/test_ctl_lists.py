"""Lists of endpoints in stringerctl and in `attach`, against the API with the model network behind it."""

import contextlib
import io
import shlex
from types import SimpleNamespace

import pytest
import requests
from click.testing import CliRunner

from ryu_apps.ctl.commands import main
from tests.controller.test_api import client_of
from tests.controller.test_endpoints import ADDRESS, A, with_hosts
from topologies.attachment import Stringer
from topologies.lab.errors import LabError


@pytest.fixture
def rig():
    return with_hosts()[0]


@pytest.fixture
def ctl(rig, monkeypatch):
    api = client_of(rig)

    def request(_session, method, url, params, json, **_):
        answer, reply = api.open(url, method=method, query_string=params, json=json), requests.Response()
        reply.status_code, reply.raw = answer.status_code, io.BytesIO(answer.data)
        return reply

    def run(line, given=None, status=0):
        done = CliRunner().invoke(main, shlex.split(line), input=given, catch_exceptions=False)
        assert done.exit_code == status, done.output
        return done.output

    monkeypatch.setattr(requests.Session, "request", request)
    return run


def test_add_joins_lists_and_tables_abbreviate_them(rig, ctl):
    ctl("add c --vnfs ids --rate 10 --ingress 'h0-0, h0-1' --ingress h1-0,h1-1 --egress h3-0")
    assert rig.services["c"].scope.ends == ({"h0-0", "h0-1", "h1-0", "h1-1"}, {"h3-0"})
    assert "h0-0, h0-1 and 2 more" in ctl("chains")
    assert "From: h0-0, h0-1, h1-0, h1-1\n" in ctl("show c")
    assert "Matches all traffic" in ctl("show c")
    assert "No chain or instance changes" in ctl("apply -f -", ctl("chains --csv"))


@pytest.mark.parametrize("form", ["--csv", "--json", "reply"])
@pytest.mark.parametrize("is_deleted", [False, True])
def test_an_export_covers_the_endpoints_that_were_added_since(rig, ctl, form, is_deleted):
    everyone, api = with_hosts()[1], client_of(rig)
    rig.reload(endpoints=everyone[:-1])
    ctl(f"add db --vnfs firewall --rate 10 --destination {ADDRESS[A]}")
    exported = api.get("/v1/chains").json if form == "reply" else ctl(f"chains {form}")
    rig.reload(endpoints=everyone)
    if is_deleted:
        ctl("delete db")
    if form == "reply":
        assert api.put("/v1/chains", json=exported).status_code == 200
    else:
        ctl("apply -f -", exported)
    assert everyone[-1]["name"] in rig.services["db"].scope.ends[0]


def test_a_side_that_is_edited_in_a_reply_is_taken_as_written(rig, ctl):
    ctl(f"add db --vnfs firewall --rate 10 --destination {ADDRESS[A]}")
    api = client_of(rig)
    api.put("/v1/chains/db", json=api.get("/v1/chains/db").json | {"ingress": "h1-0"})
    assert rig.services["db"].scope.ends[0] == {"h1-0"}


def test_trace_says_when_it_has_chosen_between_the_gateways(ctl):
    assert "could come from outside too" in ctl(f"trace udp 10.2.0.1:1 {ADDRESS[A]}:53")
    assert "could come" not in ctl(f"trace udp 10.2.0.1:1 {ADDRESS[A]}:53 --ingress inside")


def test_an_empty_side_is_not_taken_for_every_endpoint(rig, ctl):
    assert "--ingress: '' names no endpoint" in ctl("add c --vnfs none --ingress '' --egress h3-0", status=2)
    assert not rig.services


def test_any_version_is_one_classifier_for_both(rig, ctl):
    ctl("add c --vnfs none --ethertype any --protocol udp")
    assert [match.versions for match in rig.services["c"].request.matches] == [(4, 6)]


def test_trace_prints_the_reason_and_the_copies(ctl):
    spoofed = ctl(f"trace udp {ADDRESS[A]}:1 10.2.0.1:53 --ingress h1-0")
    assert f"Reason: h1-0 may not send from {ADDRESS[A]}" in spoofed
    ctl(f"add lan --vnfs none --ingress {A} --egress h1-0,h2-0")
    assert "Copies go to h1-0, h2-0" in ctl(f"trace udp {ADDRESS[A]}:1 224.0.0.251:5353")


def test_nodes_shows_the_vnf_of_a_server_that_only_drains(rig, ctl):
    ctl("add c --vnfs ids --rate 10 --protocol udp")
    (server,) = rig.services["c"].active[0].servers
    rig.set_drained(server)
    (row,) = (line.split() for line in ctl("nodes").splitlines() if line.startswith(server))
    assert row[:3] == [server, "ids", "0"]


def test_add_chain_takes_lists_of_hosts(rig):
    api = client_of(rig)
    lab = SimpleNamespace(
        **dict.fromkeys(("url", "token", "site_file", "log"), ""),
        is_running=lambda: True,
        wait_for_flow_caches=lambda: None,
        call=lambda method, route, body: api.open(route, method=method, json=body).json,
    )
    with Stringer(SimpleNamespace(stop=None), lab, contextlib.ExitStack()) as stringer:
        chain = stringer.add_chain("c", ["ids"], 10, source=["h0-0", "h1-0"], destination=("h3-0",))
        assert (chain["ingress"], chain["egress"]) == (["h0-0", "h1-0"], "h3-0")
        for source, message in (([], "empty list"), (["h0-0", "10.4.0.0/24"], "is no host")):
            with pytest.raises(LabError, match=message):
                stringer.add_chain("d", ["ids"], 10, source=source)
