"""Rules and meters as OpenFlow 1.3 messages, with Open vSwitch's extensions."""

import ipaddress
import struct
from collections.abc import Iterator
from typing import Any

from ryu_apps.openflow.framework import ofproto, parser
from ryu_apps.steering import rules
from ryu_apps.steering.addresses import mac_text
from ryu_apps.steering.rules import Meter, Rule, Table
from ryu_apps.steering.writes import Batch

WHOLE_COOKIE = 2**64 - 1
SECONDS_AFTER_FIN = 15
BUNDLE_FLAGS = ofproto.ONF_BF_ATOMIC | ofproto.ONF_BF_ORDERED

# From Open vSwitch's nicira-ext.h, ofp-actions.c and meta-flow.h; the frameworks predate most of these.
HASH_L3_L4_UDP, HASH_L3 = 3, 6
MODULO_N, HIGHEST_RANDOM_WEIGHT = 0, 1
ACTION_MOVE, ACTION_CLONE, ACTION_LEARN_WITH_LIMIT = 6, 42, 45
PORT_NUMBER_HEADER = 0x0000_0002
CONNECTION_PROTOCOL_HEADER = 0x0001_EE01
COMMIT, NO_TABLE = 1, 0xFF


def batch_messages(datapath: Any, batch: Batch) -> Iterator[Any]:
    for meter in batch.new_meters:
        yield _meter(datapath, ofproto.OFPMC_ADD, meter)
    for meter in batch.changed_meters:
        yield _meter(datapath, ofproto.OFPMC_MODIFY, meter)
    additions = (_flow(datapath, rule) for rule in batch.add)
    deletions = (deletion(datapath, cookie, WHOLE_COOKIE) for cookie in batch.delete)
    for writes in (deletions, additions) if batch.atomic else (additions, deletions):
        yield from writes
    for path in batch.unpin:
        yield deletion(datapath, 0, 0, Table.PINS, out_port=path)
    for meter_id in batch.old_meters:
        yield parser.OFPMeterMod(datapath, ofproto.OFPMC_DELETE, meter_id=meter_id)


def bundle_control(datapath: Any, bundle: int, step: int) -> Any:
    return parser.ONFBundleCtrlMsg(datapath, bundle, step, BUNDLE_FLAGS, [])


def in_bundle(datapath: Any, bundle: int, message: Any) -> Any:
    return parser.ONFBundleAddMsg(datapath, bundle, BUNDLE_FLAGS, message, [])


def deletion(
    datapath: Any, cookie: int, mask: int, table: int = ofproto.OFPTT_ALL, out_port: int = ofproto.OFPP_ANY
) -> Any:
    return parser.OFPFlowMod(
        datapath, cookie, mask, table, ofproto.OFPFC_DELETE, out_port=out_port, out_group=ofproto.OFPG_ANY
    )


def packet_out(datapath: Any, port: int, frame: bytes) -> Any:
    actions = [parser.OFPActionOutput(port)]
    return parser.OFPPacketOut(datapath, ofproto.OFP_NO_BUFFER, ofproto.OFPP_CONTROLLER, actions, frame)


def _meter(datapath: Any, command: int, meter: Meter) -> Any:
    band = parser.OFPMeterBandDrop(rate=meter.rate, burst_size=meter.burst)
    return parser.OFPMeterMod(datapath, command, ofproto.OFPMF_PKTPS | ofproto.OFPMF_BURST, meter.id, [band])


def _flow(datapath: Any, rule: Rule) -> Any:
    instructions = []
    if rule.meter is not None:
        instructions.append(parser.OFPInstructionMeter(rule.meter))
    if rule.actions:
        actions = [_action(action) for action in rule.actions]
        instructions.append(parser.OFPInstructionActions(ofproto.OFPIT_APPLY_ACTIONS, actions))
    if rule.goto is not None:
        instructions.append(parser.OFPInstructionGotoTable(rule.goto))
    fields = [
        (name, tuple(_value(name, part) for part in v) if isinstance(v, tuple) else _value(name, v))
        for name, v in rule.match.items()
    ]
    # A field must follow those that it depends on, and the framework's order puts extensions first.
    fields.sort(key=lambda field: (field[0] != "eth_type", field[0] != "ip_proto"))
    return parser.OFPFlowMod(
        datapath,
        cookie=rule.cookie,
        table_id=rule.table,
        priority=rule.priority,
        match=parser.OFPMatch(_ordered_fields=fields),
        instructions=instructions,
    )


def _value(field: str, value: int) -> int | str:
    if field in ("eth_src", "eth_dst"):
        return mac_text(value)
    if field.startswith("ipv"):
        return str(ipaddress.IPv4Address(value) if field[3] == "4" else ipaddress.IPv6Address(value))
    return value


def _action(action: rules.Action) -> Any:
    match action:
        case rules.Set(field, value):
            return parser.NXActionRegLoad(47 if field.startswith("eth") else 31, field, value)
        case rules.Copy(source, target, bits, source_offset, target_offset):
            body = struct.pack("!HHHII", bits, source_offset, target_offset, _header(source), _header(target))
            return parser.NXActionUnknown(ACTION_MOVE, body)
        case rules.Output(port):
            return parser.OFPActionOutput(port, ofproto.OFPCML_NO_BUFFER)
        case rules.Spread(ports, basis):
            # A select group would put every UDP flow between two hosts on one port.
            return parser.NXActionBundle(
                HIGHEST_RANDOM_WEIGHT, HASH_L3_L4_UDP, basis, PORT_NUMBER_HEADER, len(ports), 0, 0, ports
            )
        case rules.HashFlow(with_ports):
            fields, bits = HASH_L3_L4_UDP if with_ports else HASH_L3, rules.BUCKET_BITS
            return parser.NXActionMultipath(fields, 0, MODULO_N, 2**bits - 1, 0, bits - 1, rules.BUCKET)
        case rules.Reassemble():
            return _track(action)
        case rules.Resubmit(table):
            return parser.NXActionResubmitTable(table_id=table)
        case rules.Pin():
            return _learn(action)


def _track(step: rules.Reassemble) -> Any:
    flags, table = 0 if step.mark is None else COMMIT, NO_TABLE if step.copy_only else Table.FRAGMENT
    track = parser.NXActionCT(flags, "", step.zone, table, 0, [_action(copy) for copy in step.mark or ()])
    if not step.copy_only:
        return track
    inner = bytearray()
    track.serialize(inner, 0)
    return parser.NXActionUnknown(ACTION_CLONE, bytes(6) + inner)


def _learn(pin: rules.Pin) -> Any:
    ends = [
        (f"ipv{pin.version}_src", f"ipv{pin.version}_dst", 32 if pin.version == 4 else 128),
        (rules.SOURCE_PORT, rules.DESTINATION_PORT, 16),
    ]
    specs = [
        parser.NXFlowSpecMatch(rules.ETHERTYPE[pin.version], ("eth_type", 0), 16),
        parser.NXFlowSpecMatch(pin.direction, (rules.DIRECTION, 0), 1),
        parser.NXFlowSpecMatch((rules.PROTOCOL, 0), (rules.PROTOCOL, 0), 8),
    ]
    for one, other, bits in ends:
        for field, opposite in ((one, other), (other, one)):
            specs.append(parser.NXFlowSpecMatch((opposite if pin.mirrored else field, 0), (field, 0), bits))
    specs += [
        parser.NXFlowSpecLoad((rules.PATH, 0), (rules.PATH, 0), 16),
        parser.NXFlowSpecOutput((rules.PATH, 0), 16),
    ]
    learn = parser.NXActionLearn(
        Table.PINS,
        [],
        idle_timeout=pin.idle_timeout,
        priority=100 + pin.lasting,
        fin_idle_timeout=min(pin.idle_timeout, SECONDS_AFTER_FIN),
        cookie=rules.PIN_COOKIE | pin.lasting << 1 | pin.direction,  # the limit counts the rules that have it
    )
    body = (
        learn.serialize_body() + struct.pack("!I4x", pin.limit) + b"".join(spec.serialize() for spec in specs)
    )
    return parser.NXActionUnknown(ACTION_LEARN_WITH_LIMIT, bytes(body))


def _header(field: str) -> int:
    if field == "ct_nw_proto":
        return CONNECTION_PROTOCOL_HEADER
    header = bytearray()
    ofproto.oxm_serialize_header(ofproto.oxm_from_user_header(field), header, 0)
    return int.from_bytes(header, "big")
