"""Bulk TCP is measured and policed as on the wire, also where a switch counts many segments as one."""

import contextlib
import socket
import statistics
import threading
import time

import pytest

from tests.lab.wire import connect, listening
from topologies.lab.errors import wait_for
from topologies.lab.held import request

pytestmark = [pytest.mark.kernel, pytest.mark.slow]
SEGMENT, WRITE = 1448, 28 * 1448


class Upload(contextlib.ExitStack):
    """Large writes, at up to this many segments a second."""

    def __init__(self, lab, rate):
        super().__init__()
        lab.wait_for_flow_caches()
        with listening(lab, 80) as listener:
            self._client, self._server = map(self.enter_context, connect(lab, listener))
        # Not the machine's default: BBR paces itself to as little as half of what a policer would pass.
        self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
        self._lab, self.received, self._running = lab, 0, True
        threads = [threading.Thread(target=self._send, args=(rate,)), threading.Thread(target=self._receive)]
        for thread in threads:
            thread.start()
            self.callback(thread.join)
        self.callback(self._stop)

    def packets(self):
        """The time, and the receiver's count of data segments and of its acknowledgements."""
        info = self._server.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 144)
        return time.monotonic(), self.received / SEGMENT, int.from_bytes(info[136:140], "little")

    def _send(self, rate):
        due = time.monotonic()
        with contextlib.suppress(OSError):
            while self._running:
                self._client.sendall(bytes(WRITE))
                due += WRITE / SEGMENT / rate
                time.sleep(max(due - time.monotonic(), 0))

    def _receive(self):
        with contextlib.suppress(OSError):
            while data := self._server.recv(1 << 20):
                self.received += len(data)

    def _stop(self):
        self._running = False
        for end in (self._client, self._server):
            end.shutdown(socket.SHUT_RDWR)


def rates(upload, seconds):
    """Data segments and acknowledgements a second, over the next while."""
    first = upload.packets()
    wait_for(lambda: time.monotonic() - first[0] > seconds, "the time to pass")
    last = upload.packets()
    return [
        (after - before) / (last[0] - first[0]) for before, after in zip(first[1:], last[1:], strict=True)
    ]


def test_20_megabits_on_a_chain_rated_200_are_measured_flagged_and_followed(lab):
    (server,) = lab.call("POST", "/v1/chains", request("c", "monitor", 200, "tcp", 80))["paths"][0]["servers"]
    with Upload(lab, rate=20e6 / 8 / SEGMENT) as upload:

        def agrees():
            sent = sum(rates(upload, 5))
            nodes = {node["name"]: node["measured_rate"] for node in lab.get("nodes")}
            measured = [lab.get("chains/c")["measured_rate"], nodes[server], nodes["border"] / 2]
            print(sent, measured)
            return measured == pytest.approx([sent] * 3, rel=0.1)

        wait_for(agrees, "the measured rates to be those of the wire")
        assert lab.get("chains/c")["over_rate"]
        lab.call("PUT", "/v1/policy", {"follow_load": True})
        wait_for(lambda: lab.get("chains/c")["planned_rate"] > 1500, "the plan to follow")


def test_policing_passes_bulk_tcp_no_faster_than_its_rate(lab):
    lab.call("POST", "/v1/chains", request("c", "monitor", 200, "tcp", 80))
    lab.call("PUT", "/v1/policy", {"police": True})
    with Upload(lab, rate=20e6 / 8 / SEGMENT) as upload:
        rates(upload, 1)  # the first burst
        passed = [rates(upload, 2) for _ in range(3)]
    print(passed)
    data, acknowledgements = map(statistics.mean, zip(*passed, strict=True))
    assert data < 220
    assert data + acknowledgements > 100
