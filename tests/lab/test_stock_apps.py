"""Stringer in one `ryu-manager` with Ryu's own applications that only read."""

import json
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.lab.conftest import quiet_lab
from topologies.lab.errors import wait_for
from topologies.lab.handle import FABRIC

pytestmark = pytest.mark.slow

BIN = Path(sysconfig.get_path("scripts"))
CURL = ("curl", "-sSf", "--noproxy", "*", "--max-time", "20")
OWN_NETWORK = ("unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh")
# It says what it is given, as a user's first application does.
WITNESS = """
import json
from ryu.base.app_manager import RyuApp
from ryu.controller import handler, ofp_event as e

class Witness(RyuApp):
    @handler.set_ev_cls([e.EventOFPFlowStatsReply, e.EventOFPBarrierReply, e.EventOFPPacketIn])
    def heard(self, event):
        print("witness", json.dumps(event.msg.to_jsondict()), flush=True)
"""
WEBSOCKET = r"""
import socket, subprocess
client = socket.create_connection(("127.0.0.1", 8081), timeout=20)
client.sendall(b"GET /v1.0/topology/ws HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: Upgrade\r\n"
    b"Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: MDEyMzQ1Njc4OWFiY2RlZg==\r\n\r\n")
assert b" 101 " in client.recv(4096)
subprocess.run(["ovs-vsctl", "del-controller", "border"], check=True)
assert b'"method": "event_' in client.recv(4096)
"""


def bare_site(folder):
    (folder / "site.yaml").write_text("state_directory: state")
    return {**os.environ, "STRINGER_CONFIG": str(folder / "site.yaml")}


def restart_with(lab, log, *arguments):
    """The controller ends with the lab."""
    lab.controller("kill")
    command = lab.on(FABRIC, str(BIN / "ryu-manager"), *map(str, arguments))
    environment = {**os.environ, "STRINGER_CONFIG": str(lab.site_file)}
    with log.open("w") as output:
        process = subprocess.Popen(command, env=environment, stdout=output, stderr=output)
    wait_for(lambda: "wsgi starting up" in log.read_text() or process.poll() is not None, "the controller")
    assert process.poll() is None, log.read_text()


@pytest.mark.parametrize(
    ("arguments", "clash"),
    [
        ("ryu.app.simple_switch ryu_apps.stringer", "ryu.app.simple_switch speaks only OpenFlow 1.0"),
        ("ryu_apps.stringer ryu.app.simple_monitor_13", "built on ryu.app.simple_switch_13, which writes"),
        ("ryu.app.rest_router ryu_apps.stringer", "ryu.app.rest_router writes rules of its own"),
        ("--wsapi-port=8080 ryu_apps.stringer ryu.app.ofctl_rest", "both take port 8080: change one"),
    ],
)
def test_a_clash_gets_one_line(tmp_path, arguments, clash):
    command = [*OWN_NETWORK, BIN / "ryu-manager", *arguments.split()]
    done = subprocess.run(command, env=bare_site(tmp_path), capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert "Traceback" not in done.stderr
    assert clash in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("flags", "host"), [((), "127.0.0.1"), (("--wsapi-host=0.0.0.0", "--ofp-listen-host=0.0.0.0"), "0.0.0.0")]
)
def test_ryus_routes_move_to_the_next_port_and_only_flags_take_anything_off_loopback(tmp_path, flags, host):
    command, log = (
        [*OWN_NETWORK, BIN / "ryu-manager", *flags, "ryu.app.ofctl_rest", "ryu_apps.stringer"],
        tmp_path / "log",
    )
    with (
        log.open("w") as output,
        subprocess.Popen(command, env=bare_site(tmp_path), stderr=output) as process,
    ):
        try:
            wait_for(lambda: "wsgi starting up" in log.read_text() or process.poll(), "the controller")
            curl = ["nsenter", f"--target={process.pid}", "--net", *CURL]
            assert subprocess.check_output([*curl, "127.0.0.1:8081/stats/switches"]) == b"[]"
            assert json.loads(subprocess.check_output([*curl, "127.0.0.1:8080/healthz"]))["status"] == "ok"
            sockets = subprocess.check_output([*curl[:3], "ss", "-Hltn"], text=True).splitlines()
            assert {line.split()[3] for line in sockets} == {f"{host}:6653", "127.0.0.1:8080", f"{host}:8081"}
        finally:
            process.terminate()
    assert "Ryu's REST applications are on 8081" in log.read_text()
    assert ("ask for no token" in log.read_text()) == bool(flags)


def test_the_applications_that_only_read_work_beside_it(tmp_path):
    log, witness = tmp_path / "log", tmp_path / "witness.py"
    witness.write_text(WITNESS)
    before = ("ryu.app.gui_topology.gui_topology", "ryu.app.ofctl.service")
    after = ("ryu.app.rest_conf_switch", "ryu.topology.dumper", witness)
    flags = ("--observe-links", "--wsapi-host=127.0.0.1", "--wsapi-port=8081")
    with quiet_lab("--k=2") as lab:
        restart_with(lab, log, *flags, *before, "ryu_apps.stringer", *after)

        def ryu(route, *options):
            return lab.run(FABRIC, *CURL, *options, f"127.0.0.1:8081/{route}")

        lab.wait_until_whole()
        chain = {"name": "ping", "vnfs": ["firewall"], "rate": 10, "match": {"protocol": "icmp"}}
        lab.call("POST", "/v1/chains", chain)
        lab.run("client", "ping", "-c1", "-w10", "10.2.0.1")

        topology = lab.get("topology")
        cables = {
            tuple((end["dpid"], end["port"]) for end in (link["a"], link["b"])[::way])
            for link in topology["links"]
            for way in (1, -1)
        }

        def seen_by_ryu():
            links = json.loads(ryu("v1.0/topology/links"))
            return {tuple((k[e]["dpid"], int(k[e]["port_no"], 16)) for e in ("src", "dst")) for k in links}

        wait_for(lambda: seen_by_ryu() == cables, "Ryu to find every link")
        hosts = [host["mac"] for host in json.loads(ryu("v1.0/topology/hosts"))]
        assert not [mac for mac in hosts if mac.startswith("06:53")]

        rules = 0
        for switch in topology["switches"]:
            dpid = int(switch["dpid"], 16)
            flows = json.loads(ryu(f"stats/flow/{dpid}"))[str(dpid)]
            assert len(flows) == lab.ofctl("dump-flows", switch["name"]).count("cookie=0x")
            assert json.loads(ryu(f"stats/port/{dpid}"))[str(dpid)]
            rules += len(flows)

        # The others see whole replies to their own requests, and nothing of Stringer's.
        def heard(kind):
            lines = (line for line in log.read_text().split("\n")[:-1] if line.startswith("witness "))
            return [said[kind] for line in lines if kind in (said := json.loads(line.partition(" ")[2]))]

        wait_for(lambda: sum(len(reply["body"]) for reply in heard("OFPFlowStatsReply")) == rules, "replies")
        assert heard("OFPBarrierReply") == []
        assert all(packet["data"] and packet["match"] for packet in heard("OFPPacketIn"))
        assert not [event for event in lab.get("events") if "foreign" in event["message"]]

        # A write that the switch refuses is no concern of Stringer's, and one that it takes is undone.
        ryu("stats/meterentry/modify", "-d", json.dumps({"dpid": dpid, "meter_id": 999}))
        ryu("stats/flowentry/add", "-d", json.dumps({"dpid": dpid, "match": {"in_port": 999}}))
        wait_for(lambda: [e for e in lab.get("events") if "cookie 0x0" in e["message"]], "the rule to go")
        assert "in_port=999" not in lab.ofctl("dump-flows", switch["name"])
        lab.run("client", "ping", "-c1", "-w10", "10.2.0.1")
        assert "Traceback" not in log.read_text()
        assert "unknown barrier" not in log.read_text()

        lab.run(FABRIC, sys.executable, "-c", WEBSOCKET)
