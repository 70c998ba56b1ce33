"""Tests of `attach` that need a running Open vSwitch. test_mininet.py runs them on a private machine."""

import subprocess
import sys
from pathlib import Path

import pytest
from mininet.net import Mininet
from mininet.node import OVSBridge, RemoteController
from mininet.topo import SingleSwitchTopo
from mininet.topolib import TreeTopo

from topologies import LabError, Refusal, attach
from topologies.lab.errors import run, wait_for

KILLED = """
import os
from mininet.net import Mininet
from mininet.topo import SingleSwitchTopo
from topologies import attach
net = Mininet(SingleSwitchTopo(3), controller=None, autoSetMacs=True, autoStaticArp=True)
net.start()
attach(net, "h3").add_chain("slow", ["queue"], 10, source="h1", destination="h2")
assert net.pingAll() == 0 and os.listdir("/run/netns")
os.kill(os.getpid(), 9)
"""
SERVE = (
    "import socket; c = socket.create_server(('', 80)); print(flush=True); c.accept()[0].send(b'x' * 99999)"
)
FETCH = "import socket; print(len(socket.create_connection(('10.0.0.4', 80), 10).makefile().read()))"


def machine():
    """All that Stringer might leave behind."""
    processes = run("ps", "-eo", "args").splitlines()
    return {
        "processes": [line for line in processes if "ryu" in line or "-m topologies" in line],
        "files": [*Path("/run/netns").iterdir(), *Path("/run/stringer-lab").iterdir()],
        "zones": run("ovs-vsctl", "--columns=ct_zones", "list", "Datapath"),
        "connections": run("ovs-appctl", "dpctl/dump-conntrack"),
        "other rules": run("ovs-ofctl", "--no-stats", "dump-flows", "other"),
        "fragments": [
            line
            for line in run("ovs-appctl", "dpctl/ipf-get-status", "netdev@ovs-netdev").splitlines()
            if "min" in line or "max" in line
        ],
    }


@pytest.fixture(autouse=True)
def before():
    run("ovs-vsctl", "--may-exist", "add-br", "other", "--", "set", "Bridge", "other", "datapath_type=netdev")
    return machine()


def test_closing_cleans_up_and_hands_the_switches_back(before):
    net = Mininet(TreeTopo(depth=2, fanout=2), controller=RemoteController)
    net.start()
    with attach(net, ["h2", "h3"], site={"policy": {"optimize": False}}) as stringer:
        assert stringer.call("GET", "/v1/policy")["optimize"] is False
        assert net.waitConnected(timeout=10)
        stringer.add_chain(
            "web", ["queue", "nat"], 500, source="h1", destination="h4", match={"protocol": "tcp"}
        )
        with net["h4"].popen([sys.executable, "-c", SERVE], stderr=None) as server:
            server.stdout.readline()
            assert net["h1"].pexec([sys.executable, "-c", FETCH])[0] == "99999\n"
        assert stringer.chain("web")["state"] == "active"
        assert all(machine()[part] != before[part] for part in ("processes", "files", "zones", "connections"))

        with pytest.raises(Refusal, match="firewal") as refusal:
            stringer.add_chain("typo", ["firewal"], 10, source="h4", destination="h1")
        assert refusal.value.status == 422
        with pytest.raises(Refusal, match="unknown endpoint 'h2'"):
            stringer.add_chain("server", ["ids"], 10, source="h2")
        with pytest.raises(LabError, match="already attached"):
            attach(net, "h2")
        several = [{"protocol": "udp"}, {"protocol": "icmp"}]
        direct = stringer.add_chain(
            "direct", [], source="h4", destination=net["h1"].IP(), match=several, description="Back"
        )
        assert [match["destination_ip_prefix"] for match in direct["match"]] == ["10.0.0.1/32"] * 2
        assert direct["description"] == "Back"
        stringer.delete_chain("direct")
        assert [chain["name"] for chain in stringer.call("GET", "/v1/chains")] == ["web"]
    assert machine() == before
    assert run("ovs-vsctl", "get-controller", "s1") == "tcp:127.0.0.1:6653\n"
    assert run("ovs-ofctl", "--no-stats", "dump-flows", "s1") == ""
    with pytest.raises(LabError, match="no longer attached"):
        stringer.chain("web")
    net.stop()


def test_a_failed_attach_says_why_and_cleans_up(before):
    net = Mininet(SingleSwitchTopo(3), switch=OVSBridge, controller=None)
    with pytest.raises(LabError, match=r"call net.start\(\) first"):
        attach(net, "h1")
    net.start()
    for servers, options, cause in (
        ("srv*", {}, r"no host matches 'srv\*'.*h1, h2, h3"),
        ("h1,h2", {}, "a chain needs two endpoints"),
        ("h1", {"rates": {"guard": 5}}, "a rate for guard, but no such VNF"),
        ("h1", {"catalog": "/nowhere"}, "/nowhere/catalog.ini"),
        ("h1", {"site": {"mtu": 5}}, "mtu"),
    ):
        with pytest.raises(LabError, match=cause):
            attach(net, servers, **options)
        assert machine() == before
    assert run("ovs-vsctl", "get-fail-mode", "s1") == "standalone\n"
    net.stop()


def test_a_killed_script_leaves_no_controller_and_no_vnf(before):
    assert subprocess.run([sys.executable, "-c", KILLED], check=False).returncode == -9
    wait_for(lambda: machine() == before, "the clean-up")


def test_a_host_stands_for_all_its_addresses_and_a_match_narrows_them():
    net = Mininet(SingleSwitchTopo(3), controller=None)
    net.start()
    net["h2"].cmd("ip address add 10.0.0.22/8 dev h2-eth0")
    with attach(net, "h3", unmatched="drop") as stringer:

        def reached():
            ping = net["h1"].cmd
            return [to for to in ("10.0.0.2", "10.0.0.22") if " 1 received" in ping("ping -c1 -W2", to)]

        for ends, expected in (
            ({"destination": "h2"}, ["10.0.0.2", "10.0.0.22"]),
            ({"destination": "h2", "match": {"destination_ip_prefix": "10.0.0.22"}}, ["10.0.0.22"]),
            ({"destination": "10.0.0.2"}, ["10.0.0.2"]),
        ):
            stringer.add_chain("c", ["firewall"], 10, source=net["h1"], **ends)
            assert reached() == expected
            stringer.delete_chain("c")
        with pytest.raises(LabError, match="source=h1 contradicts ingress=h2"):
            stringer.add_chain("c", ["firewall"], 10, source="h1", ingress="h2")
    net.stop()
