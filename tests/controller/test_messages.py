"""The quick readers and writers of messages agree with the framework's own."""

import struct
from types import SimpleNamespace

import pytest

from ryu_apps.flows import actions, fields, rules
from ryu_apps.flows.tables import Table
from ryu_apps.flows.writes import Batch
from ryu_apps.openflow import decoding, messages
from ryu_apps.openflow.framework import ofproto, parser

SWITCH = SimpleNamespace(ofproto=ofproto, ofproto_parser=parser)


def received(kind, body):
    decoding.parse_lazily()
    header = ofproto.OFP_VERSION, kind, 8 + len(body), 1
    return parser.msg_parser(SWITCH, *header, struct.pack("!BBHI", *header) + body)


def match(**values):
    parser.OFPMatch(**values).serialize(encoded := bytearray(), 0)
    return bytes(encoded)


@pytest.mark.parametrize(
    "encoded",
    [
        match(in_port=7),
        match(in_port=7, metadata=5, tunnel_id=9),
        struct.pack("!HHIQII", ofproto.OFPMT_OXM, 24, ofproto.OXM_OF_METADATA, 5, ofproto.OXM_OF_IN_PORT, 7),
    ],
)
def test_a_packet_and_its_port_are_found_among_any_fields(encoded):
    body = struct.pack("!IHBBQ", ofproto.OFP_NO_BUFFER, 5, 1, 3, 99) + encoded + bytes(2) + b"frame"
    message = received(ofproto.OFPT_PACKET_IN, body)
    assert decoding.packet(message) == (7, b"frame")
    assert (message.match["in_port"], message.data, message.table_id, message.cookie) == (7, b"frame", 3, 99)


def test_flow_statistics_are_read_as_the_framework_reads_them():
    body = struct.pack("!HH4x", ofproto.OFPMP_FLOW, 0)
    for n, encoded in enumerate([match(), match(in_port=1, eth_type=0x0800, ipv4_dst="10.0.0.1"), match()]):
        numbers = n, 10 + n, 20 + n, 30 + n, 1, 2, 0, 2**63 + n, 40 + n, 50 + n
        body += struct.pack("!HBxIIHHHH4xQQQ", 48 + len(encoded), *numbers) + encoded
    message = received(ofproto.OFPT_MULTIPART_REPLY, body)
    assert len(message.body) == 3
    assert [flow[1:] for flow in decoding.flows(message)] == [
        (f.table_id, f.duration_sec, f.duration_nsec, f.priority, f.cookie, f.packet_count, f.byte_count)
        for f in message.body
    ]


@pytest.mark.parametrize(
    "action",
    [
        actions.KeepClient(1, 60),
        actions.Clone((actions.KeepClient(1, 60),)),
        actions.Copy(fields.ETH_SRC, fields.ETH_DST),
        actions.Report(3),
        actions.Push(fields.IP_SRC[6]),
        actions.Pop(fields.WAY),
        actions.Hash("ip_src", fields.CLIENT),
        actions.Track(1, (actions.Set(fields.CT_MARK, 1), actions.Copy(fields.MARK, fields.CHOSEN))),
        *(
            kind(tuple(range(1, n)))
            for kind in (actions.OutputByTag, actions.OutputFirstLive)
            for n in range(2, 7)
        ),
    ],
    ids=repr,
)
def test_each_action_is_as_long_as_it_says(action):
    rule = rules.Rule(rules.Order.FRAME, Table.PORTS, 1, {}, (action, actions.Output(77)))
    (message,) = messages.batch_messages(SWITCH, Batch(add=[rule]))
    message.serialize()
    applied = message.buf[ofproto.OFP_FLOW_MOD_SIZE + ofproto.OFP_INSTRUCTION_ACTIONS_SIZE :]
    _, length = struct.unpack_from("!HH", applied)
    assert length % 8 == 0
    assert struct.unpack_from("!HHI", applied, length) == (ofproto.OFPAT_OUTPUT, 16, 77)
