"""Peers that hold connections open, or never stop sending: the others are served all the same."""

import contextlib
import http.client
import json
import select
import socket
import ssl
import struct
import subprocess
import sys
import threading

import pytest

from tests.certificates import make_certificates
from tests.controller.etcd import free_ports
from tests.controller.test_startup import Host
from topologies.lab.errors import wait_for

MOST_WAITING, CROWD = 512, 600
PATIENCE = 8
"""Less than the 10 s after which a silent client is dropped anyway."""
SERVER = """
import sys, eventlet
eventlet.monkey_patch()
from ryu_apps import listeners
from ryu_apps.model.site_file import ApiTls

released, working = eventlet.event.Event(), []

def app(environ, start_response):
    path = environ["PATH_INFO"]
    reply = b"x" * 2**23 if path == "/large" else environ["wsgi.input"].read() or b"%d" % len(working)
    if path == "/work":
        working.append(None)
        released.wait()
    if path == "/release":
        released.send()
    start_response("200 OK", [])
    return [reply]

def echo(connection, _peer):
    while data := connection.recv(4096):
        connection.sendall(data)

http, openflow, *files = sys.argv[1:]
tls = listeners.tls_context(ApiTls(certificate=files[0], key=files[1]) if files else None, None, "")
sockets = [listeners.listen(("127.0.0.1", int(port)), "") for port in (http, openflow)]
eventlet.spawn_n(listeners.serve_openflow, sockets[1], tls, echo)
print(flush=True)
listeners.serve_http(sockets[0], tls, app)
"""
"""The controller's listeners around a small application, whose `/work` lasts until `/release`."""
STALLS = {
    "silence": b"",
    "part of a header": b"GET / HTTP/1.1\r\nHost: x\r\nX-Slow: a",
    "part of a body": b"POST / HTTP/1.1\r\nContent-Length: 100\r\n\r\n{",
    "idle after a request": b"GET / HTTP/1.1\r\n\r\n",
}


class Server:
    def __init__(self, stack, files=None):
        self.stack, (self.http, self.openflow) = stack, free_ports()
        self.tls = files and ssl.create_default_context(cafile=files["ca"])
        arguments = [self.http, self.openflow, *((files["certificate"], files["key"]) if files else ())]
        command = [sys.executable, "-W", "ignore", "-c", SERVER, *map(str, arguments)]
        process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        stack.callback(process.kill)
        assert process.stdout.readline()

    def connect(self, port, data=b"", source="127.0.0.1"):
        connection = socket.create_connection(("127.0.0.1", port), PATIENCE, (source, 0))
        self.stack.enter_context(connection).sendall(data)
        return connection

    def ask(self, path, body=None):
        client = http.client.HTTPConnection("127.0.0.1", self.http, PATIENCE)
        if self.tls:
            client = http.client.HTTPSConnection("127.0.0.1", self.http, timeout=PATIENCE, context=self.tls)
        with contextlib.closing(client):
            client.request("POST" if body else "GET", path, body)
            return client.getresponse().read()


@pytest.fixture(scope="module")
def running():
    with contextlib.ExitStack() as stack:
        yield Server(stack)


@pytest.fixture
def server(running):
    with contextlib.ExitStack() as running.stack:
        yield running


def dropped(connections):
    poll = select.poll()
    for connection in connections:
        poll.register(connection, select.POLLRDHUP)
    return len(poll.poll(0))


def wait_until_thinned(crowd, others=0):
    wait_for(lambda: dropped(crowd) >= len(crowd) + others - MOST_WAITING, "room to be made", PATIENCE)


@pytest.mark.parametrize("stall", STALLS)
def test_600_stalled_clients_keep_nobody_out_and_512_of_them_stay(server, stall):
    crowd = [server.connect(server.http, STALLS[stall]) for _ in range(CROWD)]
    assert server.ask("/", b"x" * 2**20) == b"x" * 2**20
    wait_until_thinned(crowd)
    assert dropped(crowd) < CROWD - MOST_WAITING + 5


def test_a_client_that_does_not_read_its_reply_makes_room_too(server):
    reader = server.connect(server.http, b"GET /large HTTP/1.1\r\n\r\n" * 3)
    reader.recv(1)
    for _ in range(CROWD):
        server.connect(server.http)
    assert server.ask("/")
    with contextlib.suppress(ConnectionError):
        assert sum(map(len, iter(lambda: reader.recv(2**20), b""))) < 2 * 2**23


def test_clients_that_keep_reconnecting_cut_neither_a_long_request_nor_another_address(server):
    working = server.connect(server.http, b"GET /work HTTP/1.1\r\n\r\n")
    wait_for(lambda: server.ask("/") == b"1", "the work to begin")
    elsewhere = server.connect(server.http, b"GET / HTTP/1.1\r\n", source="127.0.0.2")
    for _ in range(3):
        crowd = [server.connect(server.http, STALLS["part of a header"]) for _ in range(CROWD)]
        assert server.ask("/")
        wait_until_thinned(crowd)
        for connection in crowd:
            connection.close()
    server.ask("/release")
    elsewhere.sendall(b"\r\n")
    assert working.recv(12) == elsewhere.recv(12) == b"HTTP/1.1 200"


@pytest.mark.parametrize(
    ("start", "repeated"),
    [
        (b"", b"GET / HTTP/1.1\r\n\r\n"),
        (b"POST /large HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n", b"1\r\nx\r\n"),
    ],
    ids=["requests", "chunks"],
)
def test_a_client_that_never_stops_sending_lets_others_take_turns(server, start, repeated):
    sender = server.connect(server.http, start + repeated * 10_000)

    def repeat(action):
        with contextlib.suppress(OSError):
            while action() != b"":
                pass

    actions = (lambda: sender.sendall(repeated * 10_000), lambda: sender.recv(2**20))
    threads = [threading.Thread(target=repeat, args=(action,)) for action in actions]
    for thread in threads:
        thread.start()
    try:
        assert all(server.ask("/") for _ in range(5))
    finally:
        sender.shutdown(socket.SHUT_RDWR)
        for thread in threads:
            thread.join()


def test_a_chunk_whose_size_never_ends_is_not_read_into_memory(server):
    sender = server.connect(
        server.http, b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n" + b"z" * 5000
    )
    assert sender.recv(8) == b"HTTP/1.1"


def test_stray_clients_of_the_openflow_port_displace_each_other_and_no_switch(server):
    handshake = struct.pack("!BBHI", 4, 0, 8, 0) + bytes(32 + 16)
    switch = server.connect(server.openflow, handshake)
    assert switch.recv(100) == handshake
    crowd = [server.connect(server.openflow, handshake[:8]) for _ in range(CROWD)]
    wait_until_thinned(crowd)
    switch.sendall(b"echo")
    assert switch.recv(100) == b"echo"
    assert server.connect(server.openflow, handshake).recv(100) == handshake


def test_stalled_tls_handshakes_keep_nobody_out_of_either_port(tmp_path, capfd):
    with contextlib.ExitStack() as stack:
        server = Server(stack, make_certificates(tmp_path / "tls"))
        for port in (server.openflow, server.http):
            crowd = [server.connect(port, b"\x16\x03\x01") for _ in range(CROWD)]
            with server.tls.wrap_socket(server.connect(port), server_hostname="127.0.0.1"):
                wait_until_thinned(crowd)
            assert len(server.ask("/large")) == 2**23
            for connection in crowd:
                connection.close()
    assert "Traceback" not in capfd.readouterr().err


def test_the_controller_answers_while_600_clients_trickle_their_headers(tmp_path):
    host = Host(tmp_path)
    with host.running(), contextlib.ExitStack() as stack:
        for _ in range(CROWD):
            slow = stack.enter_context(socket.create_connection(("127.0.0.1", host.port)))
            slow.sendall(STALLS["part of a header"])
        client = http.client.HTTPConnection("127.0.0.1", host.port, PATIENCE)
        stack.callback(client.close)
        headers = {"Authorization": f"Bearer {host.client().token}"}
        client.request("PUT", "/v1/policy", iter([b'{"bet', b'a": 7000}']), headers)
        assert [error["field"] for error in json.load(client.getresponse())["errors"]] == ["beta"]
        client.request("PUT", "/v1/policy", iter([b" " * 2**20] * 9), headers)
        assert client.getresponse().status == 413
    assert "Traceback" not in host.log, host.log
