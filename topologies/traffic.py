"""Traffic for the lab's hosts: `python -m topologies.traffic COMMAND`.

Every command is bounded in time, ends early when its standard input closes, and then prints one line of
JSON. Each prints `ready` first, once it is under way.
"""

import argparse
import contextlib
import errno
import itertools
import json
import os
import random
import resource
import select
import selectors
import socket
import struct
import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from topologies.timestamps import receive, stamp_arrivals

STAMP = struct.Struct("!?Id")  # echo wanted, sequence number, time sent
IP_PKTINFO = 8
SO_RCVBUFFORCE = 33
KNOCKS_AT_ONCE = 25
LONGEST_BURST = 500
OWN_PORTS = range(1024, 32768)  # below those that the kernel hands out
PATIENCE = 3.0  # how long to wait for answers that are still on their way

Report = dict[str, Any]


class Loop:
    """Calls back for readable sockets until its time is up or standard input closes."""

    def __init__(self, seconds: float) -> None:
        self.selector = selectors.DefaultSelector()
        self.end = time.time() + seconds
        if Path("/dev/stdin").is_fifo():
            self.watch(sys.stdin, self._finish)

    def watch(self, source: Any, callback: Callable[[], object]) -> None:
        self.selector.register(source, selectors.EVENT_READ, callback)

    def run_until(self, moment: float, done: Callable[[], bool] = lambda: False) -> None:
        while not done():
            left = moment - time.time()
            # epoll counts in milliseconds, which is too coarse for Poisson arrivals.
            for key, _ in self.selector.select(max(left - 0.002, 0)):
                key.data()
            if left <= 0:
                return
            if left <= 0.002:
                time.sleep(max(moment - time.time(), 0))

    def over(self) -> bool:
        return time.time() >= self.end

    def _finish(self) -> None:
        self.selector.unregister(sys.stdin)
        self.end = 0


def serve(given: argparse.Namespace) -> Report:
    """Echo TCP and UDP. Reports who connected to which address, and the delays of one-way datagrams."""
    loop = Loop(given.seconds)
    peers: Counter[str] = Counter()
    addresses: Counter[str] = Counter()
    delays: list[float] = []

    def echo_stream(connection: socket.socket) -> None:
        try:
            if data := connection.recv(65536):
                connection.sendall(data)
                return
        except OSError:
            pass
        loop.selector.unregister(connection)
        connection.close()

    def accept(listener: socket.socket) -> None:
        connection, peer = listener.accept()
        peers[peer[0]] += 1
        addresses[connection.getsockname()[0]] += 1
        loop.watch(connection, partial(echo_stream, connection))

    def echo_datagram(receiver: socket.socket) -> None:
        data, arrival, peer, addressed_to = receive(receiver)
        echo, _, sent = STAMP.unpack_from(data.ljust(STAMP.size, b"\1"))
        peers[peer[0]] += 1
        if echo:
            receiver.sendmsg([data], addressed_to, 0, peer)
        else:
            delays.append(arrival - sent)

    for port, family in itertools.product(given.port, (socket.AF_INET, socket.AF_INET6)):
        listener = socket.create_server(("", port), family=family, backlog=4096)
        loop.watch(listener, partial(accept, listener))
        receiver = socket.socket(family, socket.SOCK_DGRAM)
        receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 22)
        if family == socket.AF_INET:
            receiver.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)
        else:
            receiver.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            receiver.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        stamp_arrivals(receiver)
        receiver.bind(("", port))
        loop.watch(receiver, partial(echo_datagram, receiver))
    print("ready", flush=True)
    loop.run_until(loop.end, loop.over)
    return {"peers": peers, "addresses": addresses, "delays": delays}


def udp(given: argparse.Namespace) -> Report:
    """Send datagrams over the flows in turn. The outage runs from the first one lost until after the last."""
    loop = Loop(given.seconds)
    sent: list[float] = []
    echoed: set[int] = set()

    def note(flow: socket.socket) -> None:
        echoed.add(STAMP.unpack_from(flow.recv(65535))[1])

    flows = [socket.socket(_family(given.to), socket.SOCK_DGRAM) for _ in range(given.flows)]
    for number, flow in enumerate(flows):
        flow.bind(("", given.first_port + number if given.first_port else 0))
        loop.watch(flow, partial(note, flow))
    print("ready", flush=True)
    # Catching up after a stall must not overflow a switch's buffer, nor bunch Poisson arrivals.
    due, longest_burst = time.time(), 32 if given.poisson else LONGEST_BURST
    while not loop.over() and len(sent) < given.count:
        sent.append(time.time())
        payload = STAMP.pack(not given.one_way, len(sent) - 1, sent[-1]).ljust(given.size, b"\0")
        flows[len(sent) % len(flows)].sendto(payload, (given.to, given.port[0]))
        gap = random.expovariate(given.rate) if given.poisson else 1 / given.rate
        due = max(due + gap, time.time() - longest_burst / given.rate)
        loop.run_until(due)
    finished = time.time()
    if not given.one_way:
        loop.run_until(finished + given.patience, lambda: len(echoed) == len(sent))
    lost = [number for number in range(len(sent)) if number not in echoed]
    return {
        "sent": len(sent),
        "echoed": len(echoed),
        "seconds": finished - sent[0],
        "outage": [*sent, finished][lost[-1] + 1] - sent[lost[0]] if lost else 0.0,
        "first_echoed": sent[min(echoed)] if echoed else None,
    }


def ask(given: argparse.Namespace) -> Report:
    """Send each datagram from a port of its own, as a resolver does. An answer counts if it is in time."""
    loop = Loop(given.seconds)
    waiting: dict[socket.socket, float] = {}
    sent = answered = 0

    def finish(flow: socket.socket) -> None:
        loop.selector.unregister(flow)
        del waiting[flow]
        flow.close()

    def note(flow: socket.socket) -> None:
        nonlocal answered
        answered += time.time() - waiting[flow] <= given.patience
        finish(flow)

    print("ready", flush=True)
    began = due = time.time()
    while not loop.over() and sent < given.count:
        flow = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        host, port = divmod(sent, len(OWN_PORTS))
        flow.bind((f"10.1.1.{1 + host % 250}", OWN_PORTS[port]))
        waiting[flow], sent = time.time(), sent + 1
        flow.sendto(STAMP.pack(True, sent, waiting[flow]).ljust(given.size, b"\0"), (given.to, given.port[0]))
        loop.watch(flow, partial(note, flow))
        while waiting and time.time() - waiting[oldest := next(iter(waiting))] > 2 * given.patience:
            finish(oldest)
        due = max(due + 1 / given.rate, time.time() - LONGEST_BURST / given.rate)
        loop.run_until(due)
    finished = time.time()
    loop.run_until(finished + given.patience, lambda: not waiting)
    return {"sent": sent, "answered": answered, "seconds": finished - began}


def tcp(given: argparse.Namespace) -> Report:
    """Open the connections, then exchange lines on them in turn at `rate` segments a second, both ways."""
    loop = Loop(given.seconds)
    owed: dict[socket.socket, int] = {}

    def drop(connection: socket.socket) -> None:
        loop.selector.unregister(connection)
        del owed[connection]

    def note(connection: socket.socket) -> None:
        try:
            data = connection.recv(65536)
        except OSError:
            data = b""
        owed[connection] -= len(data)
        if not data:
            drop(connection)

    def send(connection: socket.socket) -> None:
        try:
            owed[connection] += connection.send(bytes(given.size))
        except OSError:
            drop(connection)

    due, counted = time.time(), _segments()

    def keep_pace() -> None:
        """A burst of retransmissions is made up for by a short pause at most."""
        nonlocal due, counted
        now, segments = time.time(), _segments()
        due = min(max(due + (segments - counted) / given.rate, now - 0.2), now + 0.2)
        counted = segments
        loop.run_until(due, loop.over)

    for _ in range(given.flows):
        try:
            connection = socket.create_connection((given.to, given.port[0]), given.patience)
        except OSError:
            break
        keep_pace()
        owed[connection] = 0
        loop.watch(connection, partial(note, connection))
    print("ready", flush=True)
    for connection in itertools.cycle(list(owed)):
        keep_pace()
        if loop.over() or not owed:
            break
        if connection in owed:
            send(connection)
    for connection in list(owed):
        if connection in owed:
            send(connection)
        loop.run_until(time.time() + 0.001)
    loop.run_until(time.time() + given.patience, lambda: not any(owed.values()))
    return {"flows": given.flows, "intact": sum(not left for left in owed.values())}


def knock(given: argparse.Namespace) -> Report:
    """Send one SYN from each of many ports to a closed one. Reports how many were refused."""
    refused = 0
    print("ready", flush=True)
    for first in range(0, given.flows, KNOCKS_AT_ONCE):
        with contextlib.ExitStack() as stack:
            ports = range(10000 + first, 10000 + min(first + KNOCKS_AT_ONCE, given.flows))
            flows = [stack.enter_context(socket.socket(_family(given.to))) for _ in ports]
            for port, flow in zip(ports, flows, strict=True):
                flow.bind(("", port))
                flow.setblocking(False)
                flow.connect_ex((given.to, given.port[0]))
            for flow in flows:
                select.select([], [flow], [], given.patience)
                if flow.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) != errno.ECONNREFUSED:
                    return {"refused": refused}
                refused += 1
    return {"refused": refused}


def _family(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def _segments() -> int:
    """TCP segments that this host has sent and received, by the kernel's count."""
    lines = Path("/proc/net/snmp").read_text().splitlines()
    names, values = (line.split() for line in lines if line.startswith("Tcp:"))
    return sum(int(values[names.index(name)]) for name in ("InSegs", "OutSegs"))


def main() -> None:
    commands = {command.__name__: command for command in (serve, udp, ask, tcp, knock)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=commands)
    parser.add_argument("--to", default="10.2.0.1")
    parser.add_argument("--port", type=int, action="append", required=True)
    parser.add_argument("--flows", type=int, default=1)
    parser.add_argument("--first-port", type=int, help="of the UDP flows; by default each is random")
    parser.add_argument("--rate", type=float, default=100)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--count", type=int, default=sys.maxsize)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--patience", type=float, default=PATIENCE)
    parser.add_argument("--poisson", action="store_true")
    parser.add_argument("--one-way", action="store_true")
    given = parser.parse_args()
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard_limit, 65536), hard_limit))
    try:
        print(json.dumps(commands[given.command](given)), flush=True)
    except BrokenPipeError:
        os._exit(1)  # the caller was interrupted; an ordinary exit would try to flush again


if __name__ == "__main__":
    main()
