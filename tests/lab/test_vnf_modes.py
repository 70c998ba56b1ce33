"""VNFs that know nothing of Stringer, in real chains: a Linux bridge, a router, tcpdump and a container."""

import contextlib
import os
import select
import shutil
import socket
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.lab.conftest import quiet_lab, watching_log
from tests.lab.vnf_server import ADDRESS, Server
from tests.lab.wire import (
    Capture,
    client_socket,
    connect,
    echoed,
    from_client,
    instance_namespaces,
    listening,
    pace,
)
from topologies.flows import Traffic
from topologies.lab.errors import wait_for
from topologies.lab.held import request

pytestmark = pytest.mark.slow

BRIDGE = """\
ip link add br0 type bridge
ip link set inside master br0
ip link set outside master br0
ip link set br0 up
"""
FIREWALL = """\
for iptables in iptables ip6tables; do
  $iptables -P FORWARD DROP
  $iptables -A FORWARD -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT
  $iptables -A FORWARD $1 -p tcp --dport 7000 -j ACCEPT
  $iptables -A FORWARD $1 -p udp --dport 7000 -j ACCEPT
  $iptables -A FORWARD -p tcp --dport 7001 -j REJECT --reject-with tcp-reset
  $iptables -A FORWARD -p tcp --dport 7002 -j REJECT
  $iptables -A FORWARD -p udp --dport 7001 -j REJECT
done
"""
CATALOG = """\
[bridge]
mode = bridge
command = sh bridge.sh ; sh firewall.sh '-m physdev --physdev-in inside --physdev-out outside'

[router]
mode = router
command = nft flush ruleset && sh firewall.sh '-i inside -o outside'
    iptables -t mangle -A PREROUTING -j MARK --set-mark 7
    iptables -t mangle -A FORWARD -j CLASSIFY --set-class 1:10
    ip route add prohibit 10.2.9.0/24

[masquerade]
mode = router
command = ip address add {nat4}/32 dev outside
    nft 'add table nat; add chain nat out { type nat hook postrouting priority 100 ; }'
    nft add rule nat out oif outside tcp dport {7000,7001} masquerade

[tcpdump]
mode = tap
command = tcpdump -l -n -q --immediate-mode -i vnf0 udp port 7000

[container]
mode = bridge
image = localhost/stringer-test
options = --pull=never

[container-that-waits]
mode = bridge
image = localhost/stringer-test
options = --pull=never
command = . /bridge.sh; sleep 1000; ip link set br0 down
ready_timeout = 1

[container-with-a-check]
mode = bridge
image = localhost/stringer-test
options = --pull=never
command = . /bridge.sh; ip link set br0 mtu 1400; while sleep 1; do :; done
ready = ip link show br0 | grep -q 'mtu 1400'

[daemon]
mode = bridge
command = sh bridge.sh; echo inspecting; exec sleep 1000

[slow]
mode = bridge
command = sh bridge.sh; sleep 0.6; iptables -A FORWARD -p udp --dport 7001 -j DROP

[waits-for-rules]
mode = bridge
command = sh bridge.sh
    {python} -c "import socket; s = socket.socket(socket.AF_UNIX); s.connect('rules.sock'); s.recv(1)" 2>&-
    sh firewall.sh

[echoing-tap]
mode = tap
command = nft 'table netdev t { chain c { type filter hook ingress device vnf0 priority 0; fwd to vnf0; }; }'
    exec sleep 1000

[missing-tap]
mode = tap
command = tcpdumb -i vnf0
"""
CONTAINERFILE = """\
FROM scratch
COPY busybox /bin/sh
COPY busybox /bin/ip
COPY bridge.sh /
CMD ["/bin/sh", "-ec", ". /bridge.sh; sleep 1000"]
"""


@pytest.fixture(scope="module")
def catalog():
    """With an image in a store of its own, whose path Podman wants short."""
    with tempfile.TemporaryDirectory() as name, pytest.MonkeyPatch.context() as patch:
        folder = Path(name, "catalog")
        folder.mkdir()
        storage = f'[storage]\ndriver = "vfs"\ngraphroot = "{name}/images"\nrunroot = "{name}/run"\n'
        files = {"catalog.ini": CATALOG, "bridge.sh": BRIDGE, "firewall.sh": FIREWALL}
        for file, text in {**files, "Containerfile": CONTAINERFILE, "storage.conf": storage}.items():
            (folder / file).write_text(text)
        shutil.copy(shutil.which("busybox"), folder)
        patch.setenv("CONTAINERS_STORAGE_CONF", str(folder / "storage.conf"))
        subprocess.run(["podman", "build", "--quiet", "--tag=localhost/stringer-test", folder], check=True)
        yield folder


@pytest.fixture(scope="module")
def own_lab(catalog):
    with quiet_lab("--topology=leaf-spine", f"--catalog={catalog}") as lab:
        yield lab


@pytest.fixture
def lab(own_lab):
    with watching_log(own_lab):
        yield own_lab
        clear(own_lab)


def clear(lab):
    lab.call("PUT", "/v1/chains?prune=true", [])
    wait_for(lambda: not instance_namespaces(lab), "every instance to stop")


def split_chains(lab, vnfs):
    """TCP and UDP to ports 7000 to 7002 in both families. Each chain of IPv4 is too much for one instance."""
    chains = []
    for protocol in ("udp", "tcp"):
        for family, rate in (("IPv4", 750), ("IPv6", 10)):
            chains.append(request(f"{protocol}-{family}", vnfs, rate, protocol, 7000))
            chains[-1]["match"] |= {"ethertype": family, "destination_port_range_max": 7002}
    paths = lab.call("POST", "/v1/chains", chains)[0]["paths"]
    assert len(paths) > 1
    lab.wait_for_flow_caches()
    return {tuple(path["servers"]) for path in paths}


def assert_split_and_symmetric(lab, paths):
    with Capture(lab) as capture:
        assert echoed(lab, 7000, flows=100, count=100, rate=500 * pace(lab)) == 100
        there, back = capture.journeys(7000), capture.journeys(7000, replies=True)
    assert set(there.values()) == paths
    assert back == {number: servers[::-1] for number, servers in there.items()}


def assert_carries_tcp_and_fragments(lab):
    with Traffic(lab, "internet", "serve", port=7000):
        for to in ("10.2.0.1", "fd00:2::1"):
            assert from_client(lab, "tcp", to=to, port=7000, flows=10, seconds=0.1).result()["intact"] == 10
            assert from_client(lab, "udp", to=to, port=7000, count=3, size=4000).result()["echoed"] == 3


def containers(lab):
    return lab.run("fabric", "podman", "ps", "--all", "--quiet").split()


@pytest.mark.parametrize("vnf", ["bridge", "router", "tcpdump", "container"])
def test_it_works_in_a_split_chain_and_again_after_a_stop(lab, vnf):
    assert_split_and_symmetric(lab, split_chains(lab, vnf))
    if vnf == "container":
        assert len(containers(lab)) == len(instance_namespaces(lab)) // 2 > 1
    clear(lab)
    assert containers(lab) == []
    assert_split_and_symmetric(lab, split_chains(lab, vnf))
    assert_carries_tcp_and_fragments(lab)


def test_a_client_hears_the_refusals_of_a_bridge_and_of_a_router(lab):
    tcp, udp = socket.SOCK_STREAM, socket.SOCK_DGRAM
    for vnfs in ("monitor bridge", "router"):
        split_chains(lab, vnfs)
        for anywhere, to in (("0.0.0.0", "10.2.0.1"), ("::", "fd00:2::1")):
            for kind, port in [(tcp, 7001), (tcp, 7002), (udp, 7001)] * 4:
                with client_socket(lab, 0, anywhere, kind) as flow, pytest.raises(ConnectionRefusedError):
                    flow.connect((to, port))
                    flow.send(b"?")
                    flow.recv(1)
        if vnfs == "router":
            with client_socket(lab, kind=tcp) as flow, pytest.raises(OSError, match="No route to host"):
                flow.connect(("10.2.9.1", 7000))
        clear(lab)


def test_a_router_translates_addresses_behind_a_tap_that_sees_the_originals(lab):
    chain = lab.call("POST", "/v1/chains", request("c", "tcpdump masquerade", 900, "tcp", 7000))
    assert len(chain["paths"]) > 1
    lab.wait_for_flow_caches()
    with listening(lab, 7000) as listener, contextlib.ExitStack() as stack:
        pairs = [[stack.enter_context(end) for end in connect(lab, listener)] for _ in range(30)]
        sources = {server.getpeername()[0] for _, server in pairs}
    assert len(sources) > 1
    assert all(source.startswith("::ffff:10.3.") for source in sources)


def test_no_connection_crosses_a_bridge_that_waits_for_its_rules_nor_its_replacement(lab, catalog):
    def connects(port):
        with client_socket(lab, kind=socket.SOCK_STREAM) as flow:
            flow.settimeout(0.05)
            return flow.connect_ex(("10.2.0.1", port)) == 0

    def is_asked_for_rules():
        return select.select([rules], [], [], 0)[0]

    def connects_once_released():
        # The controller starts further instances while one is overdue.
        while is_asked_for_rules():
            rules.accept()[0].close()
        return connects(7000)

    def hold_the_set_up():
        wait_for(is_asked_for_rules, "a set-up to wait")
        assert not any(connects(7003) for _ in range(30))
        wait_for(connects_once_released, "an allowed connection")
        assert not connects(7003)

    chain = {"name": "c", "vnfs": ["waits-for-rules"], "rate": 10, "match": {"protocol": "tcp"}}
    with (
        socket.create_server(str(catalog / "rules.sock"), family=socket.AF_UNIX) as rules,
        listening(lab, 7000),
        listening(lab, 7003),
        ThreadPoolExecutor() as pool,
    ):
        added = pool.submit(lab.call, "POST", "/v1/chains", chain)
        hold_the_set_up()
        (server,) = added.result()["paths"][0]["servers"]
        in_instance = "for n in $(ls /run/netns); do ip -n $n link delete br0 || true; done"
        lab.run(server, "sh", "-c", in_instance)
        hold_the_set_up()


@pytest.fixture
def server(lab, catalog):
    server = Server(lab, catalog)
    with server.link:
        yield server
    server.launch("stop", "any")


def test_nothing_passes_until_a_set_up_has_finished(server):
    launcher, sent = server.begin("start", "slow"), 0

    def finished():
        nonlocal sent
        server.send(7001, b"forbidden")
        sent += 1
        return launcher.poll() is not None

    wait_for(finished, "the start")
    assert launcher.communicate() == (None, "")
    assert sent > 10
    assert server.returned_before(b"allowed") == []
    assert server.launch("stop", "slow") == ""


@pytest.mark.parametrize(
    ("vnf", "suffix", "warning"),
    [
        ("daemon", "", "daemon had exited on signal 9 (Killed); last output: inspecting"),
        ("container", "", "container had exited"),
        ("daemon", "-wire", "daemon had lost its supervisor; last output: inspecting"),
    ],
)
def test_a_vnf_that_dies_is_cut_off_and_the_stop_says_how(server, vnf, suffix, warning):
    assert server.launch("start", vnf) == ""
    server.returned_before(b"alive")
    # In the wire namespace, the guard is the shell.
    victims = (
        'for p in $(ip netns pids NAMESPACE); do [ "$0$(cat /proc/$p/comm)" = wiresh ] || kill -9 $p; done'
    )
    server.inside(f"sh -c '{victims}; true' {suffix[1:] or 'vnf'}", suffix=suffix)
    wait_for(server.is_cut_off, "the instance to be cut off")
    said = server.launch("stop", vnf)
    assert said.startswith(f"stringer-vnf: warning: {warning}")
    assert said.count("\n") == 1


def test_a_container_that_could_go_on_with_its_set_up_needs_a_check(server):
    said = server.begin("start", "container-that-waits").communicate(timeout=120)[1]
    assert "add ready = COMMAND" in said
    assert server.launch("start", "container-with-a-check") == ""
    assert server.returned_before(b"allowed") == []


def test_nothing_that_a_tap_does_affects_traffic(server):
    warning = server.launch("start", "missing-tap")
    assert warning.startswith("stringer-vnf: warning: the tap missing-tap did not start")
    assert "status 127" in warning and "tcpdumb: not found" in warning
    server.returned_before(b"without a tap")
    server.launch("stop", "missing-tap")
    assert server.launch("start", "echoing-tap") == ""
    for harm in (
        "true",
        "ip -n NAMESPACE link set vnf0 down",
        "kill -9 $(ip netns pids NAMESPACE)",
        "ip -n NAMESPACE link delete vnf0",
    ):
        server.inside(harm)
        server.send(7000, b"once")
        assert server.returned_before(b"marker") == [b"once"]
    assert "echoing-tap had exited on signal 9" in server.launch("stop", "echoing-tap")


def test_tcpdump_sees_the_packets_and_the_server_keeps_what_it_prints(lab, server):
    server.launch("start", "tcpdump")
    server.returned_before(b"seen")
    device = os.minor(int(lab.run("fabric", "stat", "--format=%d", "/run/netns")))
    log = Path(f"/run/stringer-vnf/stringer-{ADDRESS.replace(':', '')}-{device}.log")
    wait_for(lambda: "10.1.0.1.40000 > 10.2.0.1.7000: UDP, length 4" in log.read_text(), "tcpdump's line")
