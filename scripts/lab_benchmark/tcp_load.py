"""TCP load between the lab's gateways, at as little cost as Python allows.

Each worker plays both ends of its connections in turn. The kernel carries a packet all the way within the
call that sends it, so there is nothing to poll and no other process to wake.
"""

import contextlib
import itertools
import multiprocessing
import resource
import signal
import socket
import struct
import threading
import time
from _socket import socket as bare_socket
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import IPv4Address
from multiprocessing.pool import Pool
from typing import Any

from topologies.lab.errors import LabError
from topologies.lab.held import HeldLab

PORT, WORKERS = 5000, 4
HELD_SERVERS = "10.2.2."
REQUEST, REPLY = bytes(100), bytes(500)
PATIENCE_SECONDS = 30
IP_BIND_ADDRESS_NO_PORT = 24
RESET_ON_CLOSE = (socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


@dataclass
class Clients:
    """Consecutive addresses, taken in turn. Each run starts where the one before stopped.

    Their servers are in the same half of the far network.
    """

    first: str
    count: int
    taken: int = 0

    def server(self, number: int) -> str:
        return f"10.2.{int(self.first.split('.')[2]) & 128}.{number + 1}"

    def turns(self, worker: int) -> Iterator[str]:
        first = int(IPv4Address(self.first))
        for turn in itertools.count(self.taken + worker, WORKERS):
            yield socket.inet_ntoa((first + turn % self.count).to_bytes(4, "big"))


@dataclass(frozen=True)
class Load:
    lab: HeldLab
    pool: Pool

    def short_connections(self, clients: Clients, seconds: float) -> tuple[int, float]:
        """How many were completed, and how many a second."""
        jobs = [(self.lab, worker, clients, seconds) for worker in range(WORKERS)]
        results = self.pool.starmap(_short_connections, jobs, chunksize=1)
        counts = [count for count, _ in results]
        clients.taken += WORKERS * max(counts)
        return sum(counts), sum(count / elapsed for count, elapsed in results)

    def bulk(self, clients: Clients, seconds: float) -> float:
        """Bits a second over one connection, written and read in blocks of 128 KiB as iperf3 does."""
        return self.pool.apply(_bulk, (self.lab, clients, seconds))

    def hold(self, count: int) -> None:
        """Open connections that last until the load ends."""
        shares = [len(range(number, count, WORKERS)) for number in range(WORKERS)]
        jobs = [(self.lab, f"{HELD_SERVERS}{number}", share) for number, share in enumerate(shares, 1)]
        self.pool.starmap(_hold, jobs, chunksize=1)


@contextlib.contextmanager
def tcp_load(lab: HeldLab) -> Iterator[Load]:
    """The client is unplugged at the end, so that the held connections' resets need not cross the fabric."""
    lab.run("client", "sysctl", "-qw", "net.ipv4.ip_local_port_range=10000 65535")
    with multiprocessing.get_context("fork").Pool(WORKERS, _prepare_worker) as pool:
        yield Load(lab, pool)
        for host in ("client", "internet"):
            lab.set_links([f"{host}-eth0"], "down", host)


def _prepare_worker() -> None:
    def give_up(*_: object) -> None:
        raise TimeoutError("a connection is stuck")

    # A timeout on each socket would add system calls to every connection.
    signal.signal(signal.SIGALRM, give_up)
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextlib.contextmanager
def _both_ends(lab: HeldLab, server: str, seconds: float) -> Iterator[Any]:
    """A listener on the internet host. Sockets that are opened in the block are the client's."""
    with lab.inside("internet"):
        listener = socket.create_server((server, PORT))
    signal.alarm(int(seconds) + PATIENCE_SECONDS)
    try:
        with listener, lab.inside("client"):
            yield listener
    except OSError as error:
        raise LabError(f"the load on {server} failed: {error}") from error
    finally:
        signal.alarm(0)


def _connect(listener: Any, client: str, server: str) -> tuple[bare_socket, bare_socket]:
    """The socket module's wrappers would double the time spent in Python."""
    near = bare_socket()
    near.setsockopt(socket.IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, 1)
    near.bind((client, 0))
    near.connect((server, PORT))
    return near, bare_socket(socket.AF_INET, socket.SOCK_STREAM, 0, listener._accept()[0])


def _short_connections(lab: HeldLab, worker: int, clients: Clients, seconds: float) -> tuple[int, float]:
    count, turns, server = 0, clients.turns(worker), clients.server(worker)
    with _both_ends(lab, server, seconds) as listener:
        start = time.monotonic()
        while (elapsed := time.monotonic() - start) < seconds:
            near, far = _connect(listener, next(turns), server)
            near.send(REQUEST)
            far.recv(len(REQUEST))
            far.send(REPLY)
            # The end that closes first keeps the TIME_WAIT, so the client's port is free at once.
            far.close()
            if near.recv(len(REPLY) + 1, socket.MSG_WAITALL) != REPLY:
                raise ConnectionError("a reply was cut short")
            near.close()
            count += 1
    return count, elapsed


def _bulk(lab: HeldLab, clients: Clients, seconds: float) -> float:
    server, block, room = clients.server(0), bytes(1 << 17), bytearray(1 << 17)

    def send() -> None:
        with contextlib.suppress(OSError), contextlib.closing(near):
            while time.monotonic() - start < seconds:
                near.sendall(block)

    with _both_ends(lab, server, seconds) as listener:
        near, far = _connect(listener, clients.first, server)
        received, start = 0, time.monotonic()
        threading.Thread(target=send, daemon=True).start()
        with contextlib.closing(far):
            while length := far.recv_into(room):
                received += length
        return 8 * received / (time.monotonic() - start)


def _hold(lab: HeldLab, server: str, count: int) -> None:
    # One worker may be given every share.
    files = max(2 * count * WORKERS + 1024, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    resource.setrlimit(resource.RLIMIT_NOFILE, (files, files))
    with _both_ends(lab, server, seconds=count / 50) as listener:
        for client in itertools.islice(Clients("10.1.1.1", 25).turns(0), count):
            for end in _connect(listener, client, server):
                end.setsockopt(*RESET_ON_CLOSE)
                end.detach()
