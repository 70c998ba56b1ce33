"""The little that Stringer needs of the two messages that come in bulk: flow statistics and packets.

The framework parses every match and instruction of these, which for a large fabric takes minutes. After
`parse_lazily` it does so only if someone, such as another application, asks for them.
"""

import struct
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

from ryu_apps.openflow.framework import ofproto, parser

_FLOW = struct.Struct("!HBxIIH10xQQQ")
_MULTIPART = struct.Struct("!HH")
_FIELD = struct.Struct("!II")
_MATCH_START = ofproto.OFP_PACKET_IN_SIZE - ofproto.OFP_MATCH_SIZE
_PARSE_MULTIPART = parser.OFPMultipartReply.parser
_PARSE_PACKET_IN = parser.OFPPacketIn.parser


class Flow(NamedTuple):
    length: int
    table: int
    seconds: int
    nanoseconds: int
    priority: int
    cookie: int
    packets: int
    bytes: int


def flows(reply: Any) -> Iterator[tuple[int, ...]]:
    """The fields of `Flow` for each rule, as plain tuples for speed."""
    buffer, offset, end, unpack = (
        reply.buf,
        ofproto.OFP_MULTIPART_REPLY_SIZE,
        reply.msg_len,
        _FLOW.unpack_from,
    )
    while offset < end:
        yield (flow := unpack(buffer, offset))
        offset += flow[0] or end


def packet(message: Any) -> tuple[int, bytes]:
    """The port that a packet came in by, and the packet."""
    buffer = message.buf
    _, length = _MULTIPART.unpack_from(buffer, _MATCH_START)
    header, port = _FIELD.unpack_from(buffer, _MATCH_START + 4) if length >= 12 else (0, 0)
    port = port if header == ofproto.OXM_OF_IN_PORT else message.match.get("in_port", 0)
    return port, bytes(buffer[_MATCH_START + length + -length % 8 + 2 :])


def parse_lazily() -> None:
    _defer(parser.OFPFlowStatsReply, _PARSE_MULTIPART, "body")
    _defer(
        parser.OFPPacketIn,
        _PARSE_PACKET_IN,
        "buffer_id",
        "total_len",
        "reason",
        "table_id",
        "cookie",
        "match",
        "data",
    )
    parser._MSG_PARSERS[ofproto.OFPT_MULTIPART_REPLY] = _multipart
    parser._MSG_PARSERS[ofproto.OFPT_PACKET_IN] = lambda *header: _bare(parser.OFPPacketIn, *header)


def _defer(kind: Any, parse: Any, *names: str) -> None:
    for name in names:

        def parsed(message: Any, name: str = name) -> Any:
            header = message.version, message.msg_type, message.msg_len, message.xid
            return getattr(parse(message.datapath, *header, message.buf), name)

        attribute = cached_property(parsed)
        attribute.__set_name__(kind, name)
        setattr(kind, name, attribute)


def _multipart(*header: Any) -> Any:
    kind, flags = _MULTIPART.unpack_from(header[-1], ofproto.OFP_HEADER_SIZE)
    if kind != ofproto.OFPMP_FLOW:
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
