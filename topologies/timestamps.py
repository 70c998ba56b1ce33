"""Receive packets with the kernel's time of arrival, which a busy receiver does not distort."""

import socket
import struct
from typing import Any

SO_TIMESTAMPNS = 35  # the socket module has no name for it

Ancillary = list[tuple[int, int, bytes]]


def stamp_arrivals(receiver: socket.socket) -> None:
    receiver.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)


def receive(receiver: socket.socket) -> tuple[bytes, float, Any, Ancillary]:
    """The next packet, when it arrived by `time.time()`, its sender, and its other ancillary data."""
    data, ancillary, _, sender = receiver.recvmsg(65535, 256)
    (stamp,) = (item for item in ancillary if item[0] == socket.SOL_SOCKET)
    seconds, nanoseconds = struct.unpack("ll", stamp[2])
    return data, seconds + nanoseconds / 1e9, sender, [item for item in ancillary if item is not stamp]
