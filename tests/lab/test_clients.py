"""`stringerctl` and schemathesis, against the lab's controller."""

import json
import os
import re
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from click.testing import CliRunner

import ryu_apps
from ryu_apps.ctl.commands import main
from tests.lab.wire import echoed
from topologies.lab.errors import LabError
from topologies.lab.held import request

EXAMPLE = Path(ryu_apps.__file__).with_name("examples") / "chains.yaml"


@pytest.fixture
def ctl(lab):
    def call(words, status=0):
        result = CliRunner().invoke(main, words, env=lab.environment(), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return re.sub(" +", " ", result.output)

    return call


def test_apply_previews_is_idempotent_and_prunes(lab, ctl):
    ctl("add old --vnfs ids --rate 5 --protocol 47")
    assert "Created: web, video, ping" in ctl(f"apply -f {EXAMPLE} --dry-run")
    assert len(lab.get("chains")) == 1
    assert "Deleted: old" in ctl(f"apply -f {EXAMPLE} --prune")
    chains = lab.get("chains")
    assert ctl(f"apply -f {EXAMPLE}") == "No chain or instance changes.\n"
    assert [chain["paths"] for chain in lab.get("chains")] == [chain["paths"] for chain in chains]
    assert echoed(lab, 5004) == 20


def test_apply_takes_a_spreadsheet_and_names_the_line_of_a_fault(lab, ctl, tmp_path):
    table = "Chains\r\n\r\nName;VNFs;Rate;Protocol;Symmetric\r\nno;monitor -> ids;1,6 Mbit/s;UDP;yes\r\n"
    (path := tmp_path / "chains.csv").write_bytes((table + "b;firewal;1;tcp;no\r\n").encode("utf-16"))
    assert re.search(r"chains.csv: line 5.*vnfs.*'firewall'", ctl(f"apply -f {path}", status=2))
    assert lab.get("chains") == []
    path.write_bytes(table.encode("utf-16"))
    ctl(f"apply -f {path}")
    assert lab.get("chains/no")["planned_rate"] == 200
    assert echoed(lab, 5000) == 20


def test_every_view_prints_a_table_or_json(lab, ctl):
    ctl("add '[red]web' --vnfs nat,firewall --rate '2 Mbit/s' --protocol tcp --port 80-90 --max-latency 50ms")
    first, second = lab.get("chains")[0]["paths"][0]["servers"]
    assert "drain_limit 300" in ctl("policy time_limit=1s drain_limit=5min target_utilization=70%")
    for command, expected in {
        "chains": "[red]web inside outside nat > firewall active 0 250",
        "show '[red]web'": f"100.0% inside > {first} > {second} > outside",
        "trace tcp 10.1.0.1:40000 10.2.0.1:85": f"100.0% inside > {first} > {second} > outside",
        "trace tcp 10.2.0.1:85 10.1.0.1:40000": "the other end has opened, does it take [red]web",
        "trace udp fd00:1::1 [fd00:2::1]:53": "No chain matches; the packet is dropped",
        "topology": "36 of 36 links are up",
        "nodes": f"{first} nat 250",
        "plan": "2 servers, peak 25.0%",
        "frontier": "4 12.5%",
        "policy": "target_utilization 0.7",
        "events": "Deployed [red]web",
        "health": "Ready",
        "problem": '"rate": 250',
        "metrics": "stringer_plan_servers 2",
        f"drain {first} --dry-run": f"Stopped: nat on {first}",
        "reload": "Done",
        "forget-failed": "Done",
    }.items():
        assert expected in ctl(command)
        json.loads(ctl(f"{command} --json"))
    ctl("delete '[red]web'")
    assert ctl("chains") == "There are no chains.\n"


def test_a_refusal_has_its_exit_status(ctl):
    assert "rate" in ctl("add a --vnfs ids --rate fast", status=2)
    assert "no room for a" in ctl("add a --vnfs ids --rate 1Gpps", status=3)
    assert "backwards" in ctl("add a --vnfs ids --rate 1 --protocol tcp --port 443-80", status=2)
    assert "port" in ctl("trace tcp 10.1.0.1 10.2.0.1", status=2)
    assert "nobody" in ctl("delete nobody", status=2)
    assert "STRINGER_TOKEN" in ctl("--token=wrong chains", status=1)


def test_concurrent_requests_never_overbook(new_lab):
    lab = new_lab("--k=2")

    def ask(port):
        try:
            return bool(lab.call("POST", "/v1/chains", request(f"c{port}", "ids", 300, "udp", port)))
        except LabError as error:
            assert "no room" in str(error)
            return False

    with ThreadPoolExecutor(20) as pool:
        assert sum(pool.map(ask, range(1, 21))) == len(lab.get("chains")) == 6
    assert lab.get("plan")["max_utilization"] <= 1


@pytest.mark.slow
def test_schemathesis_finds_no_server_error_and_no_reply_outside_the_schema(new_lab, tmp_path):
    lab = new_lab("--k=2")
    lab.call("POST", "/v1/chains", request("web", "ids", 10, "tcp", 80))
    several = {"match": [{"protocol": "gre"}, {"protocol": "ipv6-icmp"}], "description": "Row 2"}
    lab.call("POST", "/v1/chains", request("several", "ids", 10, "udp", 1) | several)
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    done = subprocess.run(
        [
            *(Path(sysconfig.get_path("scripts")) / "schemathesis", "run", f"{lab.url}/openapi.json"),
            *(f"--header=Authorization: Bearer {lab.token}", f"--checks={checks},ignored_auth"),
            *("--max-examples=15", "--generation-deterministic", "--suppress-health-check=all"),
        ],
        cwd=tmp_path,
        env={**os.environ, "no_proxy": "127.0.0.1"},
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    print(done.stdout[-6000:])
    assert done.returncode == 0
