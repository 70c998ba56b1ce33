"""What the host and the guest say to each other over their one serial port."""

import os
import select
import struct

STDIN, STDOUT, STDERR, JOB, EXIT = range(5)
"""A stream's frames bear its descriptor's number. An empty STDIN frame is the end of the input."""
CHUNK = 65536
HEADER = struct.Struct("!BI")


def send(port: int, kind: int, data: bytes) -> None:
    write_all(port, HEADER.pack(kind, len(data)) + data)


def receive(port: int) -> tuple[int, bytes]:
    """The next frame's kind and data. Raises EOFError if the other end has gone."""
    kind, length = HEADER.unpack(_read_exactly(port, HEADER.size))
    return kind, _read_exactly(port, length)


def write_all(descriptor: int, data: bytes) -> None:
    while data:
        try:
            data = data[os.write(descriptor, data) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


def _read_exactly(port: int, length: int) -> bytes:
    data = b""
    while len(data) < length:
        if not (more := os.read(port, length - len(data))):
            raise EOFError
        data += more
    return data
