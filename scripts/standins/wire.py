"""The layout of the OpenFlow 1.3 messages that the stand-ins read and write."""

import struct
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache

VERSION = 4
HELLO, ERROR, ECHO_REQUEST, ECHO_REPLY, EXPERIMENTER, FEATURES_REQUEST, FEATURES_REPLY = range(7)
SET_CONFIG, PACKET_IN, PORT_STATUS, PACKET_OUT, FLOW_MOD = 9, 10, 12, 13, 14
MULTIPART_REQUEST, MULTIPART_REPLY, BARRIER_REQUEST, BARRIER_REPLY, METER_MOD = 18, 19, 20, 21, 29

FLOW_STATS, AGGREGATE_STATS, PORT_STATS, METER_CONFIG, PORT_DESCRIPTION = 1, 2, 4, 10, 13
FLOW_ADD, FLOW_DELETE = 0, 3
METER_ADD, METER_MODIFY, METER_DELETE = range(3)
ONF, BUNDLE_CONTROL, BUNDLE_ADD = 0x4F4E4600, 2300, 2301
BUNDLE_OPEN, BUNDLE_COMMIT, BUNDLE_DISCARD = 0, 4, 6

# An error's type and code.
BAD_TYPE, BAD_MULTIPART, BAD_EXPERIMENTER, BAD_FLOW_COMMAND = (1, 1), (1, 2), (1, 3), (5, 6)
METER_EXISTS, UNKNOWN_METER = (12, 1), (12, 3)

ALL_TABLES, TABLE_PORT, LOCAL_PORT, ANY = 0xFF, 0xFFFFFFF9, 0xFFFFFFFE, 0xFFFFFFFF
IN_PORT, ETH_DST, ETH_SRC = (0x8000 << 7 | field for field in (0, 3, 4))
LARGEST_BODY = 0xFFFF - 16

HEADER = struct.Struct("!BBHI")
FLOW_MOD_FIELDS = struct.Struct("!8xQQBB4xH16x2xH")
"""Cookie, its mask, table, command, priority, and the length of the match."""
MATCH_IN_FLOW_MOD = 48
FLOW_QUERY = struct.Struct("!16xB15xQQ")
FLOW_ENTRY = struct.Struct("!HBxIIH10xQQQ")
PORT_ENTRY = struct.Struct("!I4xQQQQ64xII")
_PORT = struct.Struct("!I4x6s2x16sII24x")
_PACKET_IN = struct.Struct("!BBHIIHBBQHHII6x")
_LINK_DOWN, _LIVE, _MODIFIED = 1, 4, 2


def message(kind: int, xid: int, body: bytes = b"") -> bytes:
    return HEADER.pack(VERSION, kind, 8 + len(body), xid) + body


def error(cause: tuple[int, int], request: bytes) -> bytes:
    return message(ERROR, HEADER.unpack_from(request)[3], struct.pack("!HH", *cause) + request[:64])


def multipart(kind: int, xid: int, entries: Iterable[bytes]) -> Iterator[bytes]:
    """A reply, in as many messages as it takes."""
    part: list[bytes] = []
    size = 0
    for entry in entries:
        if size + len(entry) > LARGEST_BODY:
            yield message(MULTIPART_REPLY, xid, struct.pack("!HH4x", kind, 1) + b"".join(part))
            part, size = [], 0
        part.append(entry)
        size += len(entry)
    yield message(MULTIPART_REPLY, xid, struct.pack("!HH4x", kind, 0) + b"".join(part))


def port_description(number: int, name: str, live: bool) -> bytes:
    address = b"\x0e\x00" + number.to_bytes(4, "big")
    return _PORT.pack(number, address, name.encode()[:15], 0, _LIVE if live else _LINK_DOWN)


def port_status(description: bytes) -> bytes:
    return message(PORT_STATUS, 0, struct.pack("!B7x", _MODIFIED) + description)


def packet_in(port: int, frame: bytes) -> bytes:
    size = len(frame)
    in_port = (1, 12, IN_PORT << 9 | 4, port)
    return (
        _PACKET_IN.pack(VERSION, PACKET_IN, _PACKET_IN.size + size, 0, ANY, size, 1, 0, 0, *in_port) + frame
    )


@lru_cache(maxsize=65536)
def match_fields(match: bytes) -> Mapping[int, tuple[int, int]]:
    """The value and mask of each field, by its class and number."""
    fields, at, end = {}, 4, int.from_bytes(match[2:4], "big")
    while at < end:
        header = int.from_bytes(match[at : at + 4], "big")
        payload = match[at + 4 : at + 4 + (header & 0xFF)]
        size = len(payload) // 2 if header & 0x100 else len(payload)
        mask = payload[size:] or b"\xff" * size
        fields[header >> 9] = int.from_bytes(payload[:size], "big"), int.from_bytes(mask, "big")
        at += 4 + len(payload)
    return fields


def elements(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The type and the whole of each instruction, or each action, in a list of them."""
    at = 0
    while at < len(data):
        kind, length = struct.unpack_from("!HH", data, at)
        yield kind, data[at : at + length]
        at += length
