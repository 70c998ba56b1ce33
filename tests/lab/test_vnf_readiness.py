"""No frame crosses a VNF that is not known to be set up, or whose rules the kernel would skip."""

import socket

import pytest

from tests.lab.vnf_server import Server
from topologies.lab.errors import wait_for

FORBIDDEN = 7001
FILES = {
    "bridge.sh": """\
ip link add br0 up type bridge
ip link set inside master br0
ip link set outside master br0
""",
    # It blocks on a socket until the test lets it go on.
    "gate.py": """\
import socket
gate = socket.socket(socket.AF_UNIX)
gate.connect("gate")
gate.recv(1)
""",
    "copier.py": """\
import select, socket
ports = [socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(2)]
for port, name in zip(ports, ("inside", "outside")):
    port.bind((name, 0x0800))
while True:
    for port in select.select(ports, [], [])[0]:
        frame = port.recv(2000)
        if frame[36:38] != (7001).to_bytes(2, "big"):
            ports[port is ports[0]].send(frame)
""",
    "bridge.nft": """\
table bridge guard { chain across { type filter hook forward priority 0; udp dport 7001 drop; }; }
""",
    "inet.nft": """\
table inet guard { chain across { type filter hook forward priority 0; udp dport 7001 drop; }; }
""",
}
WORDS = {
    "BRIDGE": "sh bridge.sh",
    "GATE": "{python} gate.py",
    "COPIER": "{python} copier.py",
    "RULE": "FORWARD -p udp --dport 7001 -j DROP",
    "DAEMON": "{python} -c 'import signal; signal.pause()'",
}
HIDE = 'mount --make-rprivate /proc && mount -t tmpfs none /proc/sys/net/bridge && exec "$@"'
WITHOUT_BR_NETFILTER = ("unshare", "--mount", "--propagation=unchanged", "sh", "-c", HIDE, "sh")
"""The module may be built in, so its settings, by which the launcher knows it, are hidden."""


@pytest.fixture
def server(lab, tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    server = Server(lab, tmp_path)
    with server.link:
        yield server
    server.launch("stop", "any")


@pytest.fixture
def gate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # a socket's path must be short
    with socket.create_server("gate", family=socket.AF_UNIX) as gate:
        gate.settimeout(30)
        yield gate


@pytest.fixture
def start(server, tmp_path):
    def start(mode, command, through=(), **keys):
        text = "".join(
            f"{key} = {value}\n" for key, value in {"mode": mode, "command": command, **keys}.items()
        )
        for word, meaning in WORDS.items():
            text = text.replace(word, meaning)
        (tmp_path / "catalog.ini").write_text(f"[vnf]\n{text}")
        return server.begin("start", "vnf", through)

    return start


def finish(server, launcher):
    """What the launcher says, and its status. No forbidden frame may come back meanwhile."""

    def has_ended():
        server.send(FORBIDDEN, b"forbidden")
        return launcher.poll() is not None

    wait_for(has_ended, "the start to end")
    assert server.returned() == []
    return launcher.communicate()[1], launcher.returncode


def assert_held_back(server, launcher):
    sent = []

    def sent_enough():
        server.send(FORBIDDEN, b"too early")
        sent.append(1)
        return len(sent) == 20

    wait_for(sent_enough, "the frames to be sent")
    assert (server.returned(), launcher.poll()) == ([], None)


def assert_filters(server):
    server.send(FORBIDDEN, b"forbidden")
    assert server.returned_before(b"allowed") == []


@pytest.mark.parametrize(
    ("mode", "command", "keys"),
    [
        ("bridge", "BRIDGE; GATE; iptables -A RULE", {}),
        ("bridge", "BRIDGE; GATE; iptables -A RULE", {"keeps_running": "yes"}),
        ("router", "GATE; iptables -A RULE; sleep infinity", {}),
        ("bridge", "BRIDGE; (GATE; iptables -A RULE) &", {"keeps_running": "no"}),
        ("bridge", "BRIDGE; GATE; ip link delete br0; COPIER", {}),
        ("router", "GATE; iptables -A RULE; DAEMON", {"ready": "iptables -C RULE"}),
        ("router", "DAEMON & GATE; iptables -A RULE", {"ready": "true", "keeps_running": "no"}),
    ],
)
def test_traffic_waits_for_a_set_up_that_is_blocked(server, gate, start, mode, command, keys):
    launcher = start(mode, command, **keys)
    with gate.accept()[0]:
        assert_held_back(server, launcher)
    assert finish(server, launcher) == ("", 0)
    assert_filters(server)


def test_a_restart_waits_again(server, gate, start):
    for _ in range(2):
        launcher = start("router", "GATE; iptables -A RULE; DAEMON", ready="iptables -C RULE")
        with gate.accept()[0]:
            assert_held_back(server, launcher)
        assert finish(server, launcher)[1] == 0
        assert_filters(server)
        server.inside("kill $(ip netns pids NAMESPACE)")
        wait_for(server.is_cut_off, "the instance to be cut off")


def test_traffic_waits_until_a_tap_captures(server, gate, start):
    launcher = start("tap", "GATE; tcpdump -n -i vnf0")
    with gate.accept()[0]:
        assert_held_back(server, launcher)
    assert launcher.communicate(timeout=30)[1] == ""
    assert server.returned_before(b"seen") == []


@pytest.mark.parametrize(
    ("mode", "command"),
    [
        pytest.param("bridge", "BRIDGE; DAEMON", id="the kernel forwards"),
        pytest.param("bridge", "BRIDGE; tcpdump -Z root -n -i inside", id="a program only listens"),
        pytest.param("bridge", "COPIER & GATE; true", id="a program forwards before the set-up ends"),
        pytest.param("router", "setsid sh -c 'sleep 1000; iptables -A RULE' &", id="a detached set-up"),
        pytest.param("router", "(GATE; exit 1) & exec sleep 1000", id="a set-up beside a sleep"),
    ],
)
def test_a_start_fails_if_readiness_cannot_be_known(server, gate, start, mode, command):
    said, status = finish(server, start(mode, command, ready_timeout=1))
    assert status == 1
    assert "vnf is not known to be set up" in said and "add ready = COMMAND" in said


def test_a_job_that_fails_behind_a_sleep_is_not_taken_for_success(server, gate, start):
    launcher = start("router", "(GATE; exit 1) & exec sleep 1000", ready_timeout=1)
    gate.accept()[0].close()
    assert finish(server, launcher)[1] == 1


@pytest.mark.parametrize(
    ("check", "complaint"),
    [("echo no rules; exit 4", "exited with status 4 (no rules)"), ("sleep 1000", "did not finish")],
)
def test_a_check_that_never_passes_is_named(server, start, check, complaint):
    said, status = finish(server, start("router", "sleep infinity", ready=check, ready_timeout=1))
    assert status == 1
    assert f"its ready command {complaint}" in said


def test_a_tap_that_is_not_known_to_be_ready_is_reported_and_left_running(server, start):
    said = start("tap", "DAEMON", ready_timeout=1).communicate(timeout=30)[1]
    assert said.startswith("stringer-vnf: warning: the tap vnf may miss traffic") and "add ready" in said
    assert server.returned_before(b"passes") == []
    assert server.inside("ip netns pids NAMESPACE")


@pytest.mark.parametrize(
    ("command", "keys", "cause"),
    [
        ("BRIDGE; iptables-nft -A RULE", {}, "the table ip filter of vnf"),
        ("BRIDGE; iptables-legacy -A RULE", {}, "the table filter of vnf"),
        ("BRIDGE; nft -f inet.nft", {}, "the table inet guard of vnf"),
        ("BRIDGE; nft -f bridge.nft; DAEMON", {"ready": "nft list table bridge guard"}, "vnf keeps running"),
    ],
)
def test_without_br_netfilter_a_bridge_that_may_need_it_does_not_start(server, start, command, keys, cause):
    said, status = finish(server, start("bridge", command, WITHOUT_BR_NETFILTER, **keys))
    assert status == 1
    assert "lacks the br_netfilter module" in said and cause in said


@pytest.mark.parametrize(
    ("mode", "command"),
    [("bridge", "BRIDGE; nft -f bridge.nft"), ("bridge", "COPIER"), ("router", "iptables -A RULE")],
)
def test_without_br_netfilter_a_vnf_that_does_not_need_it_works(server, start, mode, command):
    assert finish(server, start(mode, command, WITHOUT_BR_NETFILTER)) == ("", 0)
    assert_filters(server)


def test_a_vlan_tag_does_not_hide_a_packet_from_a_bridges_iptables(server, start):
    assert finish(server, start("bridge", "BRIDGE; iptables -A RULE")) == ("", 0)
    for port, payload in ((FORBIDDEN, b"forbidden"), (7000, b"allowed")):
        server.send(port, payload, vlan=bytes.fromhex("81000005"))
    assert server.returned_before(b"marker") == [b"allowed"]
