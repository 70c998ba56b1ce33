"""The little that Stringer needs of the two messages that come in bulk: flow statistics and packets.

The framework parses every match and instruction of these, which for a large fabric takes minutes. After
`parse_lazily` it does so only for those that another application may want.
"""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from ryu_apps.flows.addresses import tag
from ryu_apps.flows.transit import PLAIN_SOURCE
from ryu_apps.openflow.framework import is_own_xid, ofproto, parser

_FLOW = struct.Struct("!HBxIIH10xQQQ")
_CONTENT = struct.Struct("!HB9xHHH6xQ18xH")
_MULTIPART = struct.Struct("!HH")
_FIELD = struct.Struct("!II")
_MATCH_START: int = ofproto.OFP_PACKET_IN_SIZE - ofproto.OFP_MATCH_SIZE
_PARSE_MULTIPART = parser.OFPMultipartReply.parser
_PARSE_PACKET_IN = parser.OFPPacketIn.parser
_TAGGED = tag(0, 0).to_bytes(6, "big")[:2]
_PROBE_SOURCES = (PLAIN_SOURCE.to_bytes(6, "big"), _TAGGED)


class Flow(NamedTuple):
    length: int
    table: int
    seconds: int
    nanoseconds: int
    priority: int
    cookie: int
    packets: int
    bytes: int


class Content(NamedTuple):
    """All that decides what a flow entry does."""

    table: int
    priority: int
    idle_timeout: int
    hard_timeout: int
    fields: frozenset[bytes]
    """The fields of the match. They are a set, since a switch lists them in an order of its own."""
    instructions: bytes


def flows(reply: Any) -> Iterator[tuple[int, ...]]:
    """The fields of `Flow` for each rule, as plain tuples for speed."""
    buffer, offset = reply.buf, ofproto.OFP_MULTIPART_REPLY_SIZE
    while offset < reply.msg_len:
        yield (flow := _FLOW.unpack_from(buffer, offset))
        offset += flow[0] or reply.msg_len


def contents(reply: Any) -> Iterator[tuple[int, Content]]:
    """Each flow entry's cookie and content."""
    buffer, offset = reply.buf, ofproto.OFP_MULTIPART_REPLY_SIZE
    while offset < reply.msg_len:
        length, table, priority, idle, hard, cookie, match_length = _CONTENT.unpack_from(buffer, offset)
        # The match's length includes its header of four bytes, and leaves out its padding.
        start, end = offset + _CONTENT.size, offset + _CONTENT.size - 4 + match_length
        fields = frozenset(_match_fields(buffer[start:end]))
        instructions = buffer[end + -match_length % 8 : offset + length]
        yield cookie, Content(table, priority, idle, hard, fields, instructions)
        offset += length or reply.msg_len


def packet(message: Any) -> tuple[int, bytes]:
    """The port that a packet came in by, and the packet."""
    buffer = message.buf
    _, length = _MULTIPART.unpack_from(buffer, _MATCH_START)
    header, port = _FIELD.unpack_from(buffer, _MATCH_START + 4) if length >= 12 else (0, 0)
    if header != ofproto.OXM_OF_IN_PORT:
        port = parser.OFPMatch.parser(buffer, _MATCH_START).get("in_port", 0)
    return port, bytes(buffer[_frame_start(buffer) :])


def is_own(message: Any) -> bool:
    """Whether it is one of Stringer's probes, or answers one of its requests."""
    return _is_probe(message.buf) if message.msg_type == ofproto.OFPT_PACKET_IN else is_own_xid(message.xid)


def parse_lazily() -> None:
    parser._MSG_PARSERS[ofproto.OFPT_MULTIPART_REPLY] = _multipart
    parser._MSG_PARSERS[ofproto.OFPT_PACKET_IN] = _packet_in


def _match_fields(match: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(match):
        end = start + 4 + match[start + 3]
        yield match[start:end]
        start = end


def _frame_start(buffer: bytes) -> int:
    length: int = _MULTIPART.unpack_from(buffer, _MATCH_START)[1]
    return _MATCH_START + length + -length % 8 + 2


def _is_probe(buffer: bytes) -> bool:
    start = _frame_start(buffer)
    return buffer.startswith(_PROBE_SOURCES, start + 6) or buffer.startswith(_TAGGED, start)


def _packet_in(*header: Any) -> Any:
    return _bare(parser.OFPPacketIn, *header) if _is_probe(header[-1]) else _PARSE_PACKET_IN(*header)


def _multipart(*header: Any) -> Any:
    *_, xid, buffer = header
    kind, flags = _MULTIPART.unpack_from(buffer, ofproto.OFP_HEADER_SIZE)
    if kind != ofproto.OFPMP_FLOW or not is_own_xid(xid):
        return _PARSE_MULTIPART(*header)
    message = _bare(parser.OFPFlowStatsReply, *header)
    message.type, message.flags = kind, flags
    return message


def _bare(kind: Any, datapath: Any, version: int, msg_type: int, length: int, xid: int, buffer: Any) -> Any:
    message = kind.__new__(kind)
    vars(message).update(
        datapath=datapath, version=version, msg_type=msg_type, msg_len=length, xid=xid, buf=bytes(buffer)
    )
    return message
