"""The listening sockets of the real process: addresses that come late, and switches that go badly."""

import contextlib
import os
import re
import socket
import ssl
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.certificates import make_certificates
from tests.controller.test_startup import BIN, CONTROLLER, Host
from topologies.lab.errors import wait_for

HELLO, FEATURES_REQUEST, FEATURES_REPLY, SET_CONFIG, MULTIPART_REQUEST, MULTIPART_REPLY = 0, 5, 6, 9, 18, 19
PORT_DESCRIPTIONS = 13
STAGES = ("connected", "in TLS", "after TLS", "after hello", "after features")
VARIANTS = [
    *((stage, ending) for stage in STAGES for ending in ("silence", "reset")),
    ("after TLS", "not OpenFlow"),
    ("after features", "not TLS"),
]


@pytest.fixture
def unshare():
    """The command that runs another in a new network namespace."""
    for command in (("unshare", "-n"), ("unshare", "-rn")):
        if subprocess.run((*command, "true"), capture_output=True).returncode == 0:
            return command
    return (pytest.fail if os.environ.get("CI") else pytest.skip)("Network namespaces cannot be made here")


def test_it_serves_on_addresses_that_appear_after_it_has_started(tmp_path, unshare):
    host = Host(tmp_path)
    host.site |= {"api": {"listen": "192.0.2.7:8080"}, "openflow": {"listen": "[2001:db8::7]:6653"}}
    # While a machine has no address at all, Linux lets any be bound.
    with_loopback = ("sh", "-c", 'ip link set lo up && exec "$0"')
    with host.launch((*unshare, *with_loopback, *CONTROLLER)) as process:
        user = ("--user", "--preserve-credentials") if "-rn" in unshare else ()

        def inside(*command):
            entered = ("nsenter", f"--target={process.pid}", "--net", *user, *command)
            return subprocess.run(entered, check=True, capture_output=True, timeout=30).stdout

        try:
            wait_for(lambda: "tokens are in" in host.log or process.poll() is not None, "the controller")
            assert process.poll() is None, host.log
            inside("ip", "address", "add", "192.0.2.7/32", "dev", "lo")
            inside("ip", "address", "add", "2001:db8::7/128", "dev", "lo", "nodad")
            assert b'"ok"' in inside("curl", "-s", "--noproxy", "*", "http://192.0.2.7:8080/healthz")
            assert inside("bash", "-c", "head -c 2 </dev/tcp/2001:db8::7/6653") == bytes([4, HELLO])
        finally:
            process.terminate()
    late = re.findall(r"(\S+): this machine does not have the address (\S+) yet", host.log)
    assert late == [("api.listen", "192.0.2.7"), ("openflow.listen", "2001:db8::7")]


def test_a_port_that_needs_a_privilege_is_not_called_busy(tmp_path, unshare):
    host = Host(tmp_path)
    host.site["api"]["listen"] = "0.0.0.0:80"
    without = ("setpriv", "--bounding-set=-net_bind_service", "--inh-caps=-net_bind_service")
    assert host.launch((*unshare, *without, *CONTROLLER)).wait(60) == 2
    assert "CAP_NET_BIND_SERVICE" in host.log.splitlines()[-1]
    assert "free that port" not in host.log


def message(kind, xid=0, body=b""):
    return struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body


def read_until(stream, wanted):
    """The xid of the next message of this kind."""
    while True:
        _, kind, length, xid = struct.unpack("!BBHI", stream.read(8))
        stream.read(length - 8)
        if kind == wanted:
            return xid


def advance(connection, context, dpid, stage):
    """Act as a switch up to this stage, and return the socket."""
    if stage == "in TLS":
        connection.sendall(b"\x16\x03\x01")
    if stage in STAGES[:2]:
        return connection
    connection = context.wrap_socket(connection, server_hostname="127.0.0.1")
    with connection.makefile("rb") as stream:
        read_until(stream, HELLO)
        if stage != "after TLS":
            connection.sendall(message(HELLO))
            xid = read_until(stream, FEATURES_REQUEST)
        if stage == "after features":
            connection.sendall(message(FEATURES_REPLY, xid, struct.pack("!Q16x", dpid)))
            xid = read_until(stream, MULTIPART_REQUEST)
            connection.sendall(message(MULTIPART_REPLY, xid, struct.pack("!H6x", PORT_DESCRIPTIONS)))
            read_until(stream, SET_CONFIG)
    return connection


def reset_on_close(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def play_switch(port, context, number, stage, ending):
    """Each has an address and a datapath id of its own. Returns once the connection is over."""
    plain = socket.create_connection(("127.0.0.1", port), 30, (f"127.0.1.{number}", 0))
    with advance(plain, context, number, stage) as connection:
        if ending == "reset":
            reset_on_close(connection)
            return
        if ending == "not OpenFlow":
            connection.sendall(b"\x63\x00\x00\x08\x00\x00\x00\x00")
        if ending == "not TLS":
            os.write(connection.fileno(), b"\x17\x03\x03\x00\x20" + bytes(32))
        with contextlib.suppress(ssl.SSLError, ConnectionError):
            while connection.recv(4096):
                pass


def reset_before_accepted(port):
    for _ in range(20):
        with socket.create_connection(("127.0.0.1", port)) as connection:
            connection.sendall(b"\x16\x03\x01")
            reset_on_close(connection)


def lose_switches(folder, command, framework):
    folder.mkdir()
    host, files = Host(folder), make_certificates(folder / "tls")
    host.site["openflow"]["tls"] = {part: str(path) for part, path in files.items()}
    host.site["api"]["tls"] = {part: str(files[part]) for part in ("certificate", "key")}
    port = int(host.site["openflow"]["listen"].split(":")[1])
    context = ssl.create_default_context(cafile=files["ca"])
    context.load_cert_chain(files["certificate"], files["key"])

    def lines_about(number):
        about = re.compile(rf"127\.0\.1\.{number}\b|{number:016x}")
        return [line for line in host.log.splitlines() if about.search(line) and "connected from" not in line]

    with host.running(command, STRINGER_FRAMEWORK=framework), ThreadPoolExecutor(len(VARIANTS)) as pool:
        wait_for(lambda: "of OFPHandler" in host.log, "the last line of the start")
        before = len(host.log.splitlines())
        numbered = dict(enumerate(VARIANTS, 1))
        list(pool.map(lambda number: play_switch(port, context, number, *numbered[number]), numbered))
        wait_for(lambda: all(map(lines_about, numbered)) or "Traceback" in host.log, "a line on each", 10)
        reset_before_accepted(host.port)
        assert host.client(scheme="https", ca=str(files["ca"])).call("GET", "/v1/chains") == []
    assert "Traceback" not in host.log, host.log
    assert {numbered[n]: len(lines_about(n)) for n in numbered} == dict.fromkeys(VARIANTS, 1), host.log
    others = [line for line in host.log.splitlines()[before:] if not re.search("connected from|HTTP", line)]
    assert len(others) == len(VARIANTS), host.log


def test_a_tls_peer_that_falls_silent_or_breaks_off_gets_one_line(tmp_path):
    launchers = {"ryu": (BIN / "ryu-manager", "ryu_apps.stringer"), "os-ken": CONTROLLER}
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda name: lose_switches(tmp_path / name, launchers[name], name), launchers))
