"""One OpenFlow connection: framing, and taking turns with the other switches."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from typing import cast

from standins import wire

Answer = Callable[[int, int, bytes], bytes | Iterator[bytes] | None]
"""From a message's type, id and bytes. Long work is an iterator; other switches run between its steps."""


class Connection(asyncio.Protocol):
    def __init__(self, answer: Answer) -> None:
        self._answer = answer
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport | None = None
        self._unread = b""
        self._unsent = [wire.message(wire.HELLO, 0)]
        self._job: Iterator[bytes] | None = None
        self._stalled = False
        self.closed = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self.closed:
            self._transport.abort()
        self._flush()

    def connection_lost(self, exc: Exception | None) -> None:
        # A commit that has begun is atomic, whatever becomes of the controller.
        deque(self._job or (), maxlen=0)
        self.closed, self._job = True, None

    def data_received(self, data: bytes) -> None:
        self._unread += data
        if not self._job:
            self._work()

    def send(self, message: bytes) -> None:
        if not self.closed:
            if not self._unsent:
                self._loop.call_soon(self._flush)
            self._unsent.append(message)

    def set_stalled(self, stalled: bool) -> None:
        resumed, self._stalled = self._stalled and not stalled, stalled
        if resumed:
            self._work()

    def abort(self) -> None:
        self.closed, self._job = True, None
        if self._transport:
            self._transport.abort()

    def _work(self) -> None:
        if self._stalled or self.closed:
            return
        data, at, unpack = self._unread, 0, wire.HEADER.unpack_from
        while True:
            if self._job:
                if (part := next(self._job, None)) is not None:
                    self._unsent.append(part)
                    self._loop.call_soon(self._work)
                    break
                self._job = None
            if len(data) - at < wire.HEADER.size:
                break
            _, kind, length, xid = unpack(data, at)
            if len(data) - at < length:
                break
            reply = self._answer(kind, xid, data[at : at + length])
            at += length
            if isinstance(reply, bytes):
                self._unsent.append(reply)
            elif reply:
                self._job = reply
        self._unread = data[at:]
        self._flush()

    def _flush(self) -> None:
        if self._unsent and self._transport and not self._stalled and not self._transport.is_closing():
            self._transport.write(b"".join(self._unsent))
            self._unsent.clear()
