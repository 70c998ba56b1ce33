"""Two controllers on one etcd: who leads, what the other knows, and what a deposed one can still do."""

import contextlib
import http.client
import json
import os
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest

from ryu_apps.ctl.client import Client
from tests.controller.test_startup import BIN
from tests.lab.conftest import quiet_lab, watching_log
from tests.lab.test_restarts import settings, youngest_rule
from tests.lab.wire import echoed, from_client, instance_namespaces, metric, tables, wait_until_flowing
from tests.lab.writers import rival_writes, switch_writes
from topologies.flows import Traffic
from topologies.lab import cluster_faults as cluster
from topologies.lab import controller, faults
from topologies.lab.errors import LabError, Refusal, wait_for
from topologies.lab.handle import NotLeading
from topologies.lab.held import request

STREAM = request("stream", "firewall ids", 300, "udp", 5000)


@pytest.fixture(scope="module")
def shared_pair():
    with quiet_lab("--controllers=2", "--topology=leaf-spine", "--shuffle=3") as lab:
        yield lab


@pytest.fixture
def lab(shared_pair):
    """It has one chain."""
    lab = shared_pair
    with watching_log(lab):
        controller.wait_until_ready(lab)
        lab.wait_until_whole()
        lab.call("PUT", "/v1/chains?prune=true", [])
        wait_for(lambda: not instance_namespaces(lab), "earlier instances to stop")
        lab.call("POST", "/v1/chains", STREAM)
        yield lab


def roles(lab):
    leader = wait_for(lab.leader, "a leader")
    return leader, lab.seats[1 - leader.number]


def view(lab, seat):
    return lab.call_at(seat, "GET", "/v1/controllers")


def await_role(lab, seat, role):
    wait_for(lambda: view(lab, seat)["role"] == role, f"c{seat.number + 1} to be the {role}")


def ctl(lab, *words, status=0, **variables):
    environment = os.environ | lab.environment() | variables
    done = subprocess.run([BIN / "stringerctl", *words], env=environment, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_a_standby_says_who_leads_and_takes_over_without_discovery_or_a_rule_written(lab):
    leader, standby = roles(lab)
    with pytest.raises(NotLeading, match=f"standby: c. leads, at {leader.url}"):
        lab.call_at(standby, "POST", "/v1/chains", request("no", "ids", 1, "udp", 1))
    for seat, role in ((leader, "leader"), (standby, "standby")):
        ready = Client(seat.url, "", None).readiness()
        assert (ready["ready"], ready["role"], ready["leader"]) == (seat == leader, role, leader.url)
        assert metric(lab, f'role{{role="{role}"}}', seat) == 1
    lab.call("PUT", "/v1/policy", {"drain_limit": 77, "optimize": False})
    acknowledged, rules, logged = settings(lab), tables(lab), standby.log.stat().st_size

    with Traffic(lab, "internet", "serve", port=5000), from_client(lab, "udp", port=5000, rate=150) as stream:
        killed = time.monotonic()
        lab.controller("kill")
        assert "stream" in ctl(lab, "chains")
        sent = stream.stop()
    assert sent["echoed"] == sent["sent"] > 50
    assert time.monotonic() - killed < youngest_rule(lab)
    assert (metric(lab, "rule_writes_total", standby), tables(lab), settings(lab)) == (0, rules, acknowledged)
    assert b" connected from " not in standby.log.read_bytes()[logged:]

    lab.controller("start")
    controller.wait_until_ready(lab)
    assert roles(lab) == (standby, leader)
    listed = json.loads(ctl(lab, "controllers", "--json"))
    assert (listed["leader"], len(listed["controllers"]), listed["faults"]) == (standby.url, 2, [])


@pytest.mark.slow
def test_a_server_that_fails_with_the_leader_is_repaired_and_another_chain_loses_nothing(lab):
    lab.call("POST", "/v1/chains", request("other", "monitor", 150, "udp", 5001))
    server = lab.get("chains/stream")["paths"][0]["servers"][0]
    with (
        Traffic(lab, "internet", "serve", port=5001),
        from_client(lab, "udp", port=5001, rate=150) as other,
        cluster.ended_controller(lab, roles(lab)[0]),
        faults.dead_server(lab, server),
    ):
        assert echoed(lab, 5000, patience=0.1) == 0
        wait_until_flowing(lab, 5000)
        sent = other.stop()
    assert sent["echoed"] == sent["sent"] > 50


@pytest.mark.slow
def test_a_leader_that_is_stopped_gives_its_lease_up_and_stringerctl_follows(lab):
    leader, standby = roles(lab)
    with cluster.ended_controller(lab, leader, "TERM"):
        ctl(lab, "add", "dns", "--vnfs=ids", "--rate=1", "--protocol=udp", "--port=53")
        assert view(lab, standby)["role"] == "leader"
        assert "no longer leads: it is being stopped" in leader.log.read_text()
        assert "no controller answers" in ctl(lab, "chains", status=1, STRINGER_URL=leader.url)
    assert echoed(lab, 53) == 20


@pytest.mark.slow
def test_a_leader_frozen_in_a_change_writes_nothing_and_stops_no_vnf_when_it_wakes(lab, tmp_path):
    """It was starting instances. Its successor uses them, while it would now take them back."""
    leader, standby = roles(lab)
    chain, before = request("new", "monitor nat", 100, "udp", 5001), instance_namespaces(lab)
    with switch_writes(lab, tmp_path / "pcap") as writes, ThreadPoolExecutor() as pool:
        controller.wait_until_ready(lab)
        wait_for(lambda: Client(leader.url, "", None).readiness()["phase"] == "steady", "the switches")
        with held_driver(lab, leader) as release:
            asked = pool.submit(lab.call_at, leader, "POST", "/v1/chains", chain)
            wait_for(lambda: len(instance_namespaces(lab)) == len(before) + 2, "the new instances")
            with cluster.frozen(lab, leader.pid_file):
                release()
                await_role(lab, standby, "leader")
                wait_for(lambda: Client(standby.url, "", None).readiness()["ready"], "the takeover")
                lab.call_at(standby, "POST", "/v1/chains", chain | {"name": "successor"})
                # The switches forget the new generation, so their roles cannot shut the old leader out.
                faults.restart_open_vswitch(lab)
            with pytest.raises(Refusal) as refusal:
                asked.result()
            assert refusal.value.status in (502, 503)
            await_role(lab, leader, "standby")
        controller.wait_until_ready(lab)
        wait_until_flowing(lab, 5001)
    assert [chain["name"] for chain in lab.get("chains")] == ["stream", "successor"]
    assert rival_writes(writes) == [] and writes
    assert "stop" not in (lab.directory / "commands").read_text()


@contextlib.contextmanager
def held_driver(lab, seat):
    """It does its work, and ends only when released."""
    gate, commands, original = lab.directory / "gate", lab.directory / "commands", seat.site_file.read_text()
    script = f'echo {{action}} >> {commands}; "$@"; until [ -e {gate} ]; do sleep 0.02; done'
    with lab.editing_site(seat) as site:
        site["driver"]["command"][:0] = ["sh", "-c", script, "sh"]
    lab.call_at(seat, "POST", "/v1/reload")
    yield gate.touch
    seat.site_file.write_text(original)
    lab.call_at(seat, "POST", "/v1/reload")


@pytest.mark.slow
def test_a_server_refuses_the_command_of_an_earlier_generation(lab):
    server, instances = lab.get("chains/stream")["paths"][0]["servers"][0], instance_namespaces(lab)
    for namespace in instances:
        address = bytes.fromhex(namespace.removeprefix("stringer-")).hex(":")
        stop = ["stop", "firewall", f"--interface={server}-eth0", f"--address={address}", "--generation=5"]
        with pytest.raises(LabError, match=r"generation 5 is refused, since \d+ has taken over"):
            lab.run(server, BIN / "stringer-vnf", *stop)
    assert (instance_namespaces(lab), echoed(lab, 5000)) == (instances, 20)


@pytest.mark.slow
def test_without_etcd_requests_are_refused_and_the_leader_repairs(lab):
    leader, standby = roles(lab)
    server = lab.get("chains/stream")["paths"][0]["servers"][0]
    with contextlib.ExitStack() as failure:
        with cluster.killed_members(lab, 0):
            with pytest.raises(
                Refusal, match=r"etcd cannot be reached \(.*:2379: connection refused"
            ) as refusal:
                lab.call_at(leader, "POST", "/v1/chains", request("no", "ids", 1, "udp", 1))
            assert refusal.value.status in (502, 503)
            wait_for(lambda: all(metric(lab, "etcd_unreachable", seat) for seat in lab.seats), "both to know")
            failure.enter_context(faults.dead_server(lab, server))
            wait_until_flowing(lab, 5000)
            assert "etcd cannot be reached" in ctl(lab, "ready", status=1)
            assert (view(lab, leader)["role"], view(lab, standby)["leader"]) == ("leader", None)
            wait_for(lambda: lab.get("chains/stream")["state"] == "active", "the repair")
            repaired = lab.get("chains/stream")["paths"]
        wait_for(lambda: Client(leader.url, "", None).readiness()["ready"], "the repair to be stored")
        with cluster.ended_controller(lab, leader, "TERM"):
            await_role(lab, standby, "leader")
            assert [(c["name"], c["paths"]) for c in lab.get("chains")] == [("stream", repaired)]


@pytest.mark.slow
def test_a_leader_that_loses_the_switches_gives_way(lab):
    leader, standby = roles(lab)
    with cluster.cut_from_switches(lab, leader):
        await_role(lab, standby, "leader")
        lab.call("POST", "/v1/chains", request("new", "ids", 1, "udp", 5001))
        assert [echoed(lab, 5000), echoed(lab, 5001)] == [20, 20]


@pytest.mark.slow
@pytest.mark.parametrize("sign", ["chains", "generation"])
def test_a_controller_with_the_wrong_prefix_takes_no_switch(lab, sign):
    """In the first case the switches have forgotten whom they obeyed, as under a controller on SQLite."""
    leader, stray = roles(lab)
    original = stray.site_file.read_text()
    with contextlib.ExitStack() as stack:
        with cluster.ended_controller(lab, stray), lab.editing_site(stray) as site:
            site["etcd"]["prefix"] = f"/{sign}/"
            if sign == "chains":
                stack.enter_context(cluster.frozen(lab, leader.pid_file))
                faults.restart_open_vswitch(lab)
            else:
                lab.call("DELETE", "/v1/chains/stream")
        own = Client(stray.url, (stray.state / "token").read_text().strip(), None)
        wait_for(lambda: "belong to another store" in str(own.readiness()["reasons"]), "its objection")
        assert own.call("GET", "/v1/controllers")["controllers"][0]["switches"] == 0
        assert own.readiness()["role"] == "standby"
        assert echoed(lab, 5000, patience=30 if sign == "chains" else 0.1) == 20 * (sign == "chains")
    with cluster.ended_controller(lab, stray):
        stray.site_file.write_text(original)


@pytest.mark.slow
def test_a_new_controller_whose_site_file_lacks_etcd_takes_no_switch(lab):
    stray = roles(lab)[1]
    original, rules = stray.site_file.read_text(), tables(lab)
    for _ in range(2):  # what it stores at its first start must not pass for a state
        with cluster.ended_controller(lab, stray), lab.editing_site(stray) as site:
            site.pop("etcd", None)
            site["state_directory"] = "new"
        own = Client(stray.url, "", None)
        wait_for(lambda c=own: "belong to another store" in str(c.readiness()["reasons"]), "its objection")
        assert f"{stray.url} does not follow this leader: most switches belong" in ctl(lab, "controllers")
        assert "does not know this token" in ctl(lab, "chains", status=1, STRINGER_URL=stray.url)
        assert echoed(lab, 5000) == 20
        wait_for(lambda: tables(lab) == rules, "the leader to remove its knocks", 10)
    with cluster.ended_controller(lab, stray):
        stray.site_file.write_text(original)


@pytest.mark.slow
def test_when_etcd_returns_with_older_data_the_controller_that_holds_the_rest_leads(lab):
    """The other is the better placed, since only it reaches the switches."""
    leader, survivor = roles(lab)
    data, old = lab.directory / "etcd-1", lab.directory / "old"
    with cluster.frozen(lab, cluster.etcd_of(lab).pid_file(0)):
        shutil.copytree(data, old)
    lab.call("PUT", "/v1/chains?prune=true", [request("later", "ids", 1, "udp", 5001)])
    with cluster.ended_controller(lab, leader, "TERM"):
        assert [chain["name"] for chain in lab.get("chains")] == ["later"]
    controller.wait_until_ready(lab)
    with cluster.cut_from_switches(lab, survivor):
        await_role(lab, survivor, "standby")
        with cluster.killed_members(lab, 0), cluster.ended_controller(lab, leader):
            shutil.rmtree(data)
            old.rename(data)
        wait_for(lambda: view(lab, leader)["role"] == "leader", "the better placed to lead at last")
        assert [chain["name"] for chain in lab.get("chains")] == ["later"]
    assert "etcd has lost changes that" in survivor.log.read_text()
    assert [echoed(lab, 5001), echoed(lab, 5000, patience=0.3)] == [20, 0]


def test_each_controllers_tokens_work_on_the_other_with_their_own_rights(lab):
    def status(seat, method, route, token):
        with contextlib.closing(http.client.HTTPConnection(urlsplit(seat.url).netloc)) as connection:
            connection.request(method, route, headers={"Authorization": f"Bearer {token}"})
            return connection.getresponse().status

    for one, other in (lab.seats, lab.seats[::-1]):
        full, reading = ((one.state / name).read_text().strip() for name in ("token", "read-token"))
        reads = [status(other, "GET", "/v1/events", token) for token in (full, reading, full[1:], "")]
        assert reads == [200, 200, 401, 401]
        assert [status(other, "POST", "/v1/reload", token) for token in (full, reading)] == [204, 403]
        shared = lab.run("fabric", "etcdctl", "get", "--prefix", "/stringer/election/tokens/")
        assert full not in shared and len(shared.split()) == 6


def test_controllers_whose_site_files_differ_say_in_what(lab):
    standby = roles(lab)[1]
    original = standby.site_file.read_text()
    with lab.editing_site(standby) as site:
        site["buffer"], site["unmatched"] = 77, "pass"
    ctl(lab, "reload")
    wait_for(lambda: all(metric(lab, "site_files_differing", seat) for seat in lab.seats), "both to know")
    assert "differ in buffer, unmatched" in ctl(lab, "controllers")
    standby.site_file.write_text(original)
    ctl(lab, "reload")
    wait_for(lambda: not any(view(lab, seat)["faults"] for seat in lab.seats), "the fault to end")
