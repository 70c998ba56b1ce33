"""Controllers with another store, and bridges that are no part of the fabric, take nothing down."""

import contextlib
import json
import re
import shutil

import pytest

from ryu_apps.ctl.client import Client
from ryu_apps.flows.tables import Table
from tests.controller.test_startup import BIN
from tests.lab.conftest import quiet_lab, watching_log
from tests.lab.wire import echoed, failures, metric, tables, wait_until_flowing
from topologies.lab import cluster_faults as cluster
from topologies.lab import controller, faults
from topologies.lab.errors import wait_for
from topologies.lab.held import request
from topologies.lab.network import OPENFLOW_PORT
from topologies.lab.switches import controller_records

pytestmark = pytest.mark.slow
STREAM = request("stream", "firewall", 300, "udp", 5000)
STANDS_BACK = "most switches belong to another store"


@pytest.fixture(scope="module")
def shared_pair():
    with quiet_lab("--controllers=2", "--k=2") as lab:
        lab.call("POST", "/v1/chains", STREAM)
        yield lab


@pytest.fixture
def pair(shared_pair):
    with watching_log(shared_pair):
        controller.wait_until_ready(shared_pair)
        shared_pair.wait_until_whole()
        yield shared_pair


def reasons(seat):
    return str(Client(seat.url, "", None).readiness()["reasons"])


def dpid_of(lab, bridge):
    return lab.run("fabric", "ovs-vsctl", "get", "Bridge", bridge, "datapath_id").strip('"\n')


def add_bridge(lab, name, dpid):
    settings = "datapath_type=netdev", "fail_mode=secure", f"other_config:datapath-id={dpid}"
    lab.run("fabric", "ovs-vsctl", "add-br", name, "--", "set", "Bridge", name, *settings)


def point(lab, bridge, seats):
    """Open vSwitch empties a bridge when it gets its first controller, but not for a `service`."""
    targets = [f"tcp:127.0.0.1:{OPENFLOW_PORT + seat.number}" for seat in seats]
    words = " ".join(controller_records(bridge, targets)).replace("max_backoff", "type=service max_backoff")
    lab.run("fabric", "ovs-vsctl", *words.split())


@contextlib.contextmanager
def spare_bridge(lab, dpid):
    add_bridge(lab, "spare", dpid)
    try:
        yield
    finally:
        lab.run("fabric", "ovs-vsctl", "del-br", "spare")


@contextlib.contextmanager
def standby_to_edit(lab):
    """Yields the leader and the standby, which afterwards gets its site file back."""
    leader = wait_for(lab.leader, "a leader")
    standby = lab.seats[1 - leader.number]
    original = standby.site_file.read_text()
    yield leader, standby
    with cluster.ended_controller(lab, standby):
        standby.site_file.write_text(original)


def transfer(lab, seat, *words):
    return lab.run("fabric", BIN / "stringer-controller", seat.site_file, *words)


def test_a_lone_controller_on_an_empty_directory_changes_nothing_until_it_is_told_to_start_afresh(new_lab):
    lab = new_lab("--k=2")
    lab.call("POST", "/v1/chains", STREAM)
    (seat,), rules = lab.seats, tables(lab)
    with cluster.ended_controller(lab, seat):
        shutil.rmtree(seat.state)
    wait_for(lambda: STANDS_BACK in reasons(seat), "its refusal")
    assert re.search(r"--restore with the latest backup, or with /dev/null", reasons(seat))
    assert echoed(lab, 5000) == 20
    for name, held in rules.items():
        now = lab.ofctl("dump-flows", name, "--no-stats").splitlines()
        assert {line for line in held if " cookie=" in line} <= set(now)

    lab.controller("kill")
    transfer(lab, seat, "--restore", "/dev/null")
    lab.controller("start")
    wait_for(lambda: reasons(seat) == "[]", "the fresh start")
    assert (lab.get("chains"), echoed(lab, 5000, patience=0.3)) == ([], 0)


def test_switches_of_a_release_that_wrote_no_owner_are_left_alone_by_a_store_that_has_not_seen_them(pair):
    lab, bridges = pair, list(tables(pair))
    with standby_to_edit(lab) as (leader, stray), cluster.frozen(lab, leader.pid_file):
        with cluster.ended_controller(lab, stray), lab.editing_site(stray) as site:
            del site["etcd"]
            site["state_directory"] = "empty"
            for bridge in bridges:
                lab.ofctl("del-flows", bridge, f"table={Table.LAUNCHED}")
        wait_for(lambda: STANDS_BACK in reasons(stray), "its refusal")
        assert echoed(lab, 5000) == 20


@pytest.mark.parametrize("store", ["sqlite", "etcd"])
def test_a_controller_restored_beside_a_running_one_stands_back_and_both_say_why(pair, store):
    lab, backup = pair, pair.directory / "backup"
    with standby_to_edit(lab) as (leader, stray):
        wait_for(lambda: reasons(leader) == "[]", "the leader to be ready")
        generation, writes = lab.get("controllers")["generation"], metric(lab, "rule_writes_total", leader)
        transfer(lab, leader, "--backup", backup)
        with cluster.ended_controller(lab, stray):
            with lab.editing_site(stray) as site:
                if store == "etcd":
                    site["etcd"]["prefix"] = "/second/"
                else:
                    del site["etcd"]
            transfer(lab, stray, "--restore", backup)
        wait_for(lambda: STANDS_BACK in reasons(stray), "the newcomer to stand back")
        events = [event["message"] for event in lab.call_at(leader, "GET", "/v1/events")]
        assert sum("a controller with another store has called" in event for event in events) == 1
        assert metric(lab, "rule_writes_total", leader) == writes

        # A switch that comes back empty still goes to its own fabric's leader.
        with faults.crashed_switch(lab, "border"):
            pass
        wait_until_flowing(lab, 5000)
        assert lab.call_at(leader, "GET", "/v1/controllers")["generation"] == generation
        assert STANDS_BACK in reasons(stray)


@pytest.mark.parametrize("ids", ["other", "same"])
def test_a_second_fabric_on_the_same_prefix_cannot_lead_and_both_say_why(pair, ids):
    """The second has one bridge, with the datapath id of one of the first's or with another."""
    lab, bridges = pair, list(tables(pair))
    dpid = dpid_of(lab, "border") if ids == "same" else "00000000000000ee"
    with standby_to_edit(lab) as (leader, stray), spare_bridge(lab, dpid):
        with cluster.ended_controller(lab, stray), lab.editing_site(stray) as site:
            site["openflow"]["listen"] = f"127.0.0.1:{OPENFLOW_PORT + 9}"
            if ids == "other":
                site |= json.loads(re.sub(r'"switch": "\w', '"switch": "e', json.dumps(site)))
        lab.run("fabric", "ovs-vsctl", *controller_records("spare", [f"tcp:127.0.0.1:{OPENFLOW_PORT + 9}"]))
        for seat in lab.seats:
            wait_for(
                lambda seat=seat: "its own etcd.prefix" in str(lab.call_at(seat, "GET", "/v1/controllers")),
                "the fault",
            )
        with cluster.ended_controller(lab, leader, "TERM"):
            wait_for(lambda: "and this one cannot" in reasons(stray), "it to decline the lead")
            assert lab.ofctl("dump-flows", "spare", "--no-stats") == ""
        lab.wait_until_whole()
        assert ([chain["name"] for chain in lab.get("chains")], list(tables(lab))) == (["stream"], bridges)


def test_a_bridge_with_an_absurd_generation_id_is_refused_and_the_rest_go_on(pair):
    lab, leader = pair, pair.leader()
    generation = lab.get("controllers")["generation"]
    # An OpenFlow 1.3 role request: to be master, with that generation id.
    claim = "0418001800000001" + "0000000200000000" + "c000000000000000"
    with spare_bridge(lab, "00000000000000ff"):
        script = (
            "import socket; s = socket.socket(socket.AF_UNIX); s.connect('/run/openvswitch/spare.mgmt');"
            f"s.sendall(bytes.fromhex('0400000800000000{claim}')); s.makefile('rb').read(32)"
        )
        lab.run("fabric", BIN / "python", "-c", script)
        point(lab, "spare", lab.seats)
        wait_for(lambda: leader.log.read_text().count("00000000000000ff connected") > 1, "a second call")
        (event,) = (event for event in failures(lab) if "generation id" in event)
        assert "switch 00000000000000ff is refused for its generation id 0xc000000000000000" in event
        assert lab.get("controllers")["generation"] == generation
        with cluster.ended_controller(lab, leader, "TERM"):
            lab.call("POST", "/v1/chains", request("new", "firewall", 1, "udp", 5001))
    assert echoed(lab, 5001) == 20
    lab.call("DELETE", "/v1/chains/new")


@pytest.mark.parametrize("claimed", ["before it calls", "while in use"])
def test_a_bridge_of_another_store_is_named_and_left_alone_and_the_rest_go_on(pair, claimed):
    lab = pair
    with spare_bridge(lab, "00000000000000fe"):
        if claimed == "while in use":
            point(lab, "spare", lab.seats)
            wait_for(lambda: f"table={Table.LAUNCHED}" in lab.ofctl("dump-flows", "spare"), "its owner")
        lab.ofctl("add-flow", "spare", f"table={Table.LAUNCHED},cookie=0x8000000000000001,actions=drop")
        if claimed == "before it calls":
            point(lab, "spare", lab.seats)
        wait_for(lambda: "00000000000000fe belongs to another" in str(lab.get("controllers")), "the fault")
        assert reasons(lab.leader()) == "[]"
        assert "cookie=0x8000000000000001" in lab.ofctl("dump-flows", "spare")
    wait_for(lambda: not lab.get("controllers")["faults"], "the fault to end")
    lab.call("DELETE", "/v1/topology/failed")


def test_of_two_bridges_with_one_datapath_id_the_one_in_use_stays(pair):
    lab, leader, dpid = pair, pair.leader(), dpid_of(pair, "border")
    calls = leader.log.read_text().count(f"{dpid} connected")
    with spare_bridge(lab, dpid):
        point(lab, "spare", lab.seats)
        wait_for(lambda: any("Two bridges" in event for event in failures(lab)), "the event")
        lab.call("POST", "/v1/chains", request("new", "firewall", 1, "udp", 5001))
        assert [echoed(lab, 5000), echoed(lab, 5001)] == [20, 20]
        assert leader.log.read_text().count(f"{dpid} connected") == calls + 1

        # The bridge in use also keeps its place when it has to call again.
        with faults.crashed_switch(lab, "border"):
            pass
        wait_until_flowing(lab, 5001)
        assert lab.ofctl("dump-flows", "spare", "--no-stats") == ""
    (event,) = (event for event in failures(lab) if "Two bridges" in event)
    assert f"{dpid}: border at 127.0.0.1 stays in use, and spare at 127.0.0.1 is ignored" in event
    lab.call("DELETE", "/v1/chains/new")


def test_a_switch_that_calls_again_while_its_old_connection_seems_open_gets_in_at_once(pair):
    lab, leader, dpid = pair, pair.leader(), dpid_of(pair, "border")
    port = re.findall(rf"{dpid} connected from \S+ port (\d+)", leader.log.read_text())[-1]
    silence = f"type filter hook input priority 0; tcp sport {port} drop; tcp dport {port} drop;"
    events = failures(lab)
    lab.run("fabric", "nft", f"add table ip silence {{ chain input {{ {silence} }}; }}")
    with faults.crashed_switch(lab, "border"):
        pass
    # Without the challenge, the old connection would be given up only after 8 s.
    wait_for(lambda: "table=0" in lab.ofctl("dump-flows", "border"), "its rules", 5)
    wait_until_flowing(lab, 5000)
    lab.run("fabric", "nft", "delete table ip silence")
    assert str(failures(lab)).count("Two bridges") == str(events).count("Two bridges")


def test_the_lab_runs_on_a_python_without_pidfd_open(new_lab, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import os\ndel os.pidfd_open\n")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    lab = new_lab("--k=2", "--datapath=user")
    assert lab.run("fabric", BIN / "python", "-c", "import os; print(hasattr(os, 'pidfd_open'))") == "False\n"
    lab.call("POST", "/v1/chains", STREAM)
    assert echoed(lab, 5000) == 20
