"""Linux machines that Stringer does not start, and that know nothing of it, as VNFs."""

import contextlib
import socket

import pytest

from tests.lab.test_endpoints import A, B, address, deploy, set_site
from tests.lab.wire import client_socket, connect, listening
from topologies.flows import Traffic
from topologies.lab.errors import LabError, wait_for

pytestmark = pytest.mark.slow
DEFAULT_DENY = """
iptables -P FORWARD DROP
iptables -A FORWARD -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT
iptables -A FORWARD -p tcp --dport 7000 -j ACCEPT
iptables -A FORWARD -p udp --dport 7000 -j ACCEPT
iptables -A FORWARD -p icmp -j ACCEPT
"""
REJECT = "iptables -I FORWARD -p tcp --dport 7001 -j REJECT --reject-with tcp-reset\n"
SETUPS = {
    ("bridge", 2): "ip link add br0 up type bridge; ip link set p0 master br0; ip link set p1 master br0",
    (
        "bridge",
        1,
    ): "ip link add br0 up type bridge; ip link set p0 master br0; bridge link set dev p0 hairpin on",
    ("router", 2): """
        ip address add 192.168.1.1/24 dev p1; ip address add fd00:a1::1/64 dev p1 nodad
        ip route add default via 192.168.1.254; ip route add default via fd00:a1::fe
        ip route add {ipv4} via 192.168.0.254; ip route add {ipv6} via fd00:a0::fe""",
    ("router", 1): "ip route add default via 192.168.0.254; ip route add default via fd00:a0::fe",
}
ANY_ROUTER = """
sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
sysctl -qw net.ipv4.conf.all.send_redirects=0 net.ipv4.conf.p0.send_redirects=0
ip address add 192.168.0.1/24 dev p0; ip address add fd00:a0::1/64 dev p0 nodad
"""


def run_in(lab, box, script):
    return lab.run("fabric", "ip", "netns", "exec", box, "sh", "-ec", script)


@contextlib.contextmanager
def appliance(lab, name, mode, ports, rack, rules=""):
    """A new machine on a rack, and its entry in the site file."""
    dpid = next(switch["dpid"] for switch in lab.get("topology")["switches"] if switch["name"] == rack)
    cables = [f"{rack}-eth{30 + n}" for n in range(ports)]
    lab.run("fabric", "ip", "netns", "add", name)
    entry = {"name": name, "vnf": "box", "rate": 1000, "mode": mode}
    for n, (side, cable) in enumerate(zip(("inside", "outside"), cables, strict=False)):
        own = f"0a:00:00:00:{ports}0:0{n}"
        lab.run("fabric", *f"ip link add {cable} type veth peer name p{n} address {own} netns {name}".split())
        run_in(lab, name, f"ethtool -K p{n} tx off tso off gso off; ip link set p{n} up")
        entry[side] = {"switch": dpid, "port": 30 + n}
        entry[side] |= {"mac": own, "address": f"192.168.{n}.1"} if mode == "router" else {}
    setup = SETUPS[mode, ports].format(ipv4=address(lab, A), ipv6=address(lab, A, 6))
    run_in(lab, name, f"{ANY_ROUTER * (mode == 'router')}{setup}\n{rules}")
    lab.plug(cables)
    yield entry
    for cable in cables:
        lab.run("fabric", "sh", "-ec", f"ovs-vsctl del-port {cable}; ip link delete {cable}")
    lab.run("fabric", "ip", "netns", "delete", name)


def received(lab, box):
    return int(run_in(lab, box, "cat /sys/class/net/p0/statistics/rx_packets"))


def servers_of(lab):
    chain = lab.get("chains/v4")
    return chain["state"] == "active" and {path["servers"][1] for path in chain["paths"]}


def assert_crosses(lab, version=4, size=64):
    options = {"to": address(lab, B, version), "port": 7000, "flows": 40, "patience": 30}
    lab.wait_for_flow_caches()
    datagrams = Traffic(lab, A, "udp", count=80, rate=400, size=size, **options).result()
    streams = Traffic(lab, A, "tcp", seconds=0.1, rate=2000, **options).result()
    assert (datagrams["echoed"], streams["intact"]) == (80, 40), (datagrams, streams)


@pytest.mark.parametrize("mode", ["bridge", "router"])
def test_appliances_on_one_port_and_on_two_share_a_chain_and_can_be_stopped(lab_with_hosts, mode):
    lab = lab_with_hosts
    off, on = (f"ip link set br0 {state}" for state in ("down", "up"))
    if mode == "router":
        off, on = (f"sysctl -qw net.ipv4.ip_forward={state}" for state in (0, 1))
    with (
        appliance(lab, "one-port", mode, 1, "tor1-0") as one,
        appliance(lab, "two-port", mode, 2, "tor0-0", DEFAULT_DENY) as two,
        Traffic(lab, B, "serve", port=7000),
    ):
        set_site(lab, appliances=[one, two])
        between = {"vnfs": ["monitor", "box"], "ingress": A, "egress": B}
        deploy(lab, {"name": "v4", "rate": 900, "match": {}, **between})
        assert servers_of(lab) == {"one-port", "two-port"}
        assert "box on two-port drops the probe" in str(lab.get("events"))
        before = {box: received(lab, box) for box in ("one-port", "two-port")}
        assert_crosses(lab)
        assert_crosses(lab, size=4000)
        assert all(received(lab, box) > count + 50 for box, count in before.items())
        for box in before:
            fixed = [{"servers": [lab.get("chains/v4")["paths"][0]["servers"][0], box]}]
            lab.call(
                "PUT",
                "/v1/chains/v6",
                {"rate": 1, "match": {"ethertype": "IPv6"}, "fixed_paths": fixed, **between},
            )
            assert_crosses(lab, version=6)
        lab.call("DELETE", "/v1/chains/v6")

        if mode == "router":
            for box in before:
                run_in(lab, box, REJECT)
            with listening(lab, 7001, B) as listener:
                for _ in range(10):
                    with pytest.raises(ConnectionRefusedError):
                        connect(lab, listener, address(lab, B), host=A)
            with client_socket(lab, host=A) as flow, pytest.raises(OSError, match="No route to host"):
                flow.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 1)
                flow.setsockopt(socket.IPPROTO_IP, 11, 1)  # IP_RECVERR
                flow.sendto(b"expires", (address(lab, B), 7000))
                flow.recv(1)

        run_in(lab, "one-port", off)
        wait_for(lambda: servers_of(lab) == {"two-port"}, "the silent appliance to be left out")
        assert_crosses(lab)
        run_in(lab, "one-port", on)
        lab.call("PUT", "/v1/servers/one-port", {"drained": False})
        lab.set_links(["tor0-0-eth31"], "down")
        wait_for(lambda: servers_of(lab) == {"one-port"}, "the other to take over")
        assert_crosses(lab)
        lab.set_links(["tor0-0-eth31"], "up")
        wait_for(lambda: servers_of(lab) == {"one-port", "two-port"}, "both to be in use")
        assert_crosses(lab)


def test_an_appliance_that_translates_addresses_is_said_to_lose_the_tag(lab_with_hosts):
    lab = lab_with_hosts
    with appliance(lab, "nat", "router", 2, "tor1-1", "iptables -t nat -A POSTROUTING -j MASQUERADE") as nat:
        set_site(lab, appliances=[nat])
        with pytest.raises(LabError, match="box did not start on nat: it lost the tag"):
            deploy(lab, {"name": "c", "vnfs": ["box"], "rate": 1, "match": {}})
