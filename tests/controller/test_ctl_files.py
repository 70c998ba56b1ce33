"""stringerctl's files and options, against the API with the model network behind it."""

import csv
import io
import json
import os
import pty
import shlex
import sys

import pytest
import requests
from click.testing import CliRunner

from ryu_apps.ctl.commands import main
from stringer_engine.cli import main as stringer
from tests.controller.model.rig import Rig
from tests.controller.test_api import client_of

SHEET = """\
Name;Service chain;Bandwidth (Mbit/s);Proto;Ports;Description;Owner
web;NAT > Firewall;2,4;TCP/UDP;80,443;For the shop;ops
Total;;2,4
"""
AWKWARD = [
    {
        "name": "=1+1",
        "vnfs": ["nat", "firewall"],
        "rate": "1.6 Mbit/s",
        "priority": 2,
        "max_latency": 2,
        "affinity": "client",
        "description": '@SUM(A1);=2 "quoted" , and\n-a line\x1b[2J',
        "match": [
            {"protocol": "tcp", "destination_port_range_min": 1024, "source_ip_prefix": "10.1.0.0/16"},
            {"protocol": 47},
            {"ethertype": "IPv6", "protocol": "udp", "source_port_range_max": 53},
        ],
    },
    {"name": "Total", "vnfs": [], "symmetric": False, "match": {"protocol": "icmp"}},
    {"name": "a,b;+é", "vnfs": ["ids"], "rate": 1400.5, "match": {"protocol": "sctp"}},
    {"name": "'=x", "vnfs": ["ids"], "rate": 1.25, "apart_from": ["=1+1"], "match": {"protocol": 50}},
]


@pytest.fixture
def api(monkeypatch):
    api = client_of(Rig("leaf-spine", k=4))

    def request(_session, method, url, params, json, **_):
        answer, reply = api.open(url, method=method, query_string=params, json=json), requests.Response()
        reply.status_code, reply.raw = answer.status_code, io.BytesIO(answer.data)
        return reply

    monkeypatch.setattr(requests.Session, "request", request)
    return api


@pytest.fixture
def ctl(api):
    def run(line, given=None, status=0):
        done = CliRunner().invoke(main, shlex.split(line), input=given, catch_exceptions=False)
        assert done.exit_code == status, done.output
        return done

    return run


def names(api):
    return [chain["name"] for chain in api.get("/v1/chains").json]


def test_a_planners_sheet_is_applied_from_standard_input(api, ctl):
    assert ctl("apply -f -", SHEET).stderr.splitlines() == [
        "Warning: standard input: line 1: skipped the column 'Owner'",
        "Warning: standard input: line 3: skipped as a total: 'Total, 2,4'",
    ]
    (web,) = api.get("/v1/chains").json
    assert (web["vnfs"], web["planned_rate"], len(web["match"])) == (["nat", "firewall"], 300, 4)
    assert "Chain web" in ctl("trace udp 10.1.0.1:5000 10.2.0.1:443").stdout
    assert "No chain matches" in ctl("trace udp 10.1.0.1:5000 10.2.0.1:444").stdout
    assert "For the shop" in ctl("chains").stdout
    assert ctl("show web").stdout.count(" or protocol=") == 3


@pytest.mark.parametrize("form", ["--csv", "--json"])
def test_the_chains_that_are_printed_can_be_applied_again(api, ctl, form):
    assert api.put("/v1/chains", json=AWKWARD).status_code == 200
    before, printed = api.get("/v1/chains").json, ctl(f"chains {form}").stdout_bytes
    assert not any(
        json.loads(ctl("apply -f - --prune --json", printed).stdout)[k] for k in ("updated", "deleted")
    )
    assert ctl("apply -f -", ctl(f"show Total {form}").stdout_bytes).stdout.startswith("No chain or instance")
    api.put("/v1/chains?prune=true", json=[])
    ctl("apply -f -", printed)
    for old, new in zip(before, api.get("/v1/chains").json, strict=True):
        assert all(old[key] == new[key] for key in AWKWARD[0].keys() | {"symmetric", "apart_from"})


def test_a_printed_table_with_rates_in_bits_and_in_packets_is_read_without_a_warning(api, ctl):
    ctl("add bits --vnfs nat --rate 4Mbit/s --protocol udp")
    ctl("add packets --vnfs nat --rate 10 --protocol icmp")
    again = ctl("apply -f -", ctl("chains --csv").stdout_bytes)
    assert (again.stdout[:20], again.stderr) == ("No chain or instance", "")


@pytest.mark.parametrize("command", ["chains", "plan"])
@pytest.mark.parametrize("delimiter", ",;")
def test_no_cell_becomes_a_formula_in_any_locale(api, ctl, command, delimiter):
    api.put("/v1/chains", json=AWKWARD)
    text = ctl(f"{command} --csv").stdout_bytes.decode("utf-8-sig")
    cells = [cell.strip() for row in csv.reader(io.StringIO(text), delimiter=delimiter) for cell in row]
    assert any("=1+1" in cell for cell in cells)
    assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]


def test_a_description_cannot_drive_the_terminal(api, ctl):
    api.put("/v1/chains", json=AWKWARD)
    assert r"a line\x1b[2J" in ctl("chains").stdout


def test_the_plan_as_csv_is_one_that_stringer_can_score(api, ctl, tmp_path):
    api.put("/v1/chains", json=AWKWARD)
    (problem := tmp_path / "problem.json").write_text(ctl("problem").stdout)
    done = CliRunner().invoke(
        stringer, ["evaluate", str(problem), "-", "--json"], ctl("plan --csv").stdout_bytes
    )
    assert done.exit_code == 0, done.output
    assert json.loads(done.stdout)["latency"] == pytest.approx(api.get("/v1/plan").json["latency"])


def test_pruning_to_nothing_warns(api, ctl):
    ctl("apply -f -", SHEET)
    assert "--prune deletes every chain" in ctl("apply -f - --prune", "name,vnfs,rate\n").stderr
    assert names(api) == []


@pytest.mark.parametrize(
    ("options", "answer", "left"),
    [([], "n", ["web"]), ([], "", ["web"]), ([], "y", []), (["--yes"], "n", [])],
)
def test_pruning_to_nothing_asks_at_a_terminal(api, ctl, tmp_path, monkeypatch, options, answer, left):
    ctl("apply -f -", SHEET)
    (path := tmp_path / "none.csv").write_text("name,vnfs,rate\n")
    keyboard, terminal = pty.openpty()
    with os.fdopen(keyboard, "w") as keys, os.fdopen(terminal) as screen:
        print(answer, file=keys, flush=True)
        monkeypatch.setattr(sys, "stdin", screen)
        with pytest.raises(SystemExit) as end:
            main(["apply", "-f", str(path), "--prune", *options])
    assert (names(api), end.value.code) == (left, len(left))


def test_repeated_lists_are_joined(api, ctl):
    ctl("add x --vnfs nat --vnfs firewall --rate 5 --protocol tcp --port 22 --port https --description Why")
    chain = api.get("/v1/chains/x").json
    assert (chain["vnfs"], chain["description"]) == (["nat", "firewall"], "Why")
    assert [match["destination_port_range_max"] for match in chain["match"]] == [22, 443]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("add x --vnfs nat --rate 5 --rate 6", "--rate takes one value, but was given '5' and '6'"),
        ("apply -f a.csv --file b.csv", "--file takes one value"),
        ("--url http://a --url http://b chains", "--url takes one value"),
        ("policy time_limit=1 time-limit=2", "time-limit is given twice"),
        ("add x --vnfs nat --rate 5 --port 80", "--destination-port: a port needs a protocol"),
        ("chains --csv --json", "Give only one of"),
    ],
)
def test_options_that_contradict_each_other_are_refused(ctl, line, message):
    assert message in ctl(line, status=2).stderr


def test_a_latency_with_no_unit_is_added_with_a_warning(api, ctl):
    assert "--max-latency: 20 is in seconds" in ctl("add x --vnfs nat --rate 5 --max-latency 20").stderr
    assert api.get("/v1/chains/x").json["max_latency"] == 20
