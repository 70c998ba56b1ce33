"""Rules and meters as OpenFlow 1.3 messages, with Open vSwitch's extensions.

Each field and action is spelled as Open vSwitch spells it in a flow dump, so that `is_entry_of` can compare
bytes.
"""

import itertools
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from ryu_apps.flows import actions, fields, rules
from ryu_apps.flows.rules import WHOLE_COOKIE, Meter, Rule
from ryu_apps.flows.tables import Table
from ryu_apps.flows.writes import Batch
from ryu_apps.openflow.decoding import Content
from ryu_apps.openflow.framework import ofproto, parser

BUNDLE_FLAGS = ofproto.ONF_BF_ATOMIC | ofproto.ONF_BF_ORDERED

# From Open vSwitch's nicira-ext.h, ofp-actions.c and meta-flow.h; the frameworks predate most of these.
HASH_FIELDS = {"eth_src": 0, "ip_src": 4, "ip_dst": 5, "ip_both": 6}
MODULO_N = ACTIVE_BACKUP = 0
HIGHEST_RANDOM_WEIGHT = 1
ACTION_MOVE, ACTION_CONTROLLER, ACTION_CLONE = 6, 37, 42
ACTION_PUSH, ACTION_POP = 27, 28
PROPERTY_METER, DELETE_LEARNED = 5, 2
PORT_NUMBER_HEADER = 0x0000_0002
UNNAMED_FIELDS = {"ct_tp_dst": (1 << 7 | 125, 2), "ct_nw_proto": (1 << 7 | 119, 1)}
"""The frameworks have no name for these. Each has its OXM class and number, and its size in bytes."""
COMMIT, FORCE, NO_TABLE = 1, 2, 0xFF
NICIRA_NAMES: dict[str, str] = {
    **{f.name.removesuffix("_nxm"): f.name for f in ofproto.oxm_types if f.name.endswith("_nxm")},
    "ipv6_nd_target": "nd_target",
    "ipv6_nd_sll": "nd_sll",
    "ipv6_nd_tll": "nd_tll",
    "ipv6_flabel": "ipv6_label",
    "in_port": "in_port",  # Nicira's is another field, of 16 bits.
}
"""Open vSwitch names a field in one of its own actions by the Nicira header, if the field has one."""

_HEADER, _FLOW_MOD = struct.Struct(ofproto.OFP_HEADER_PACK_STR), struct.Struct(ofproto.OFP_FLOW_MOD_PACK_STR0)
_OUTPUT_LENGTH = re.compile(rb"(\0\0\0\x10(?!\xff\xff\xff\xfd).{4})\xff\xff(?=\0{6})", re.DOTALL)
"""The `max_len` of an output to any port but the controller's. It has no effect, and is restored as 0."""


@dataclass(slots=True)
class _FlowMod:
    """A flow-mod made of cached encodings. That takes a tenth of the time that the framework's own does."""

    body: bytes
    xid: int = 0
    buf: bytes = b""

    def set_xid(self, xid: int) -> None:
        self.xid = xid

    def serialize(self) -> None:
        length = _HEADER.size + len(self.body)
        self.buf = _HEADER.pack(ofproto.OFP_VERSION, ofproto.OFPT_FLOW_MOD, length, self.xid) + self.body


def batch_messages(datapath: Any, batch: Batch) -> Iterator[Any]:
    for meter in batch.new_meters:
        yield _meter(datapath, ofproto.OFPMC_ADD, meter)
    for meter in batch.changed_meters:
        yield _meter(datapath, ofproto.OFPMC_MODIFY, meter)
    additions = (_FlowMod(_addition(rule)) for rule in batch.add)
    deletions = (deletion(cookie, WHOLE_COOKIE) for cookie in batch.delete)
    for writes in (
        (deletions, additions) if batch.atomic and not batch.replaces_all else (additions, deletions)
    ):
        yield from writes
    for meter_id in batch.old_meters:
        yield parser.OFPMeterMod(datapath, ofproto.OFPMC_DELETE, meter_id=meter_id)


def bundle_control(datapath: Any, bundle: int, step: int) -> Any:
    return parser.ONFBundleCtrlMsg(datapath, bundle, step, BUNDLE_FLAGS, [])


def in_bundle(datapath: Any, bundle: int, message: Any) -> Any:
    return parser.ONFBundleAddMsg(datapath, bundle, BUNDLE_FLAGS, message, [])


def deletion(cookie: int, mask: int) -> Any:
    return _FlowMod(_body(ofproto.OFPFC_DELETE, cookie, mask, ofproto.OFPTT_ALL))


def packet_out(datapath: Any, port: int, frame: bytes) -> Any:
    send = [parser.OFPActionOutput(port)]
    return parser.OFPPacketOut(datapath, ofproto.OFP_NO_BUFFER, ofproto.OFPP_CONTROLLER, send, frame)


def is_entry_of(rule: Rule, entry: Content) -> bool:
    """Whether a switch's entry is the one that the rule makes, as sent or as `ovs-save` restores it."""
    match, instructions = dict(rule.match), _instructions(rule)
    if match.get("ip_frag") == (0, 1) and _field("ip_frag", 0) in entry.fields:
        match["ip_frag"] = 0  # Both are `nw_frag=no`, which is restored as this one.
    return (
        (entry.table, entry.priority) == (rule.table, rule.priority)
        and not (entry.idle_timeout or entry.hard_timeout)
        and entry.fields == set(itertools.starmap(_field, match.items())) - {b""}
        and (
            entry.instructions == instructions
            or entry.instructions == _OUTPUT_LENGTH.sub(rb"\1\0\0", instructions)
        )
    )


def _meter(datapath: Any, command: int, meter: Meter) -> Any:
    band = parser.OFPMeterBandDrop(rate=meter.rate, burst_size=meter.burst)
    unit = ofproto.OFPMF_KBPS if meter.kilobits else ofproto.OFPMF_PKTPS
    return parser.OFPMeterMod(datapath, command, unit | ofproto.OFPMF_BURST, meter.id, [band])


def _instructions(rule: Rule) -> bytes:
    instructions = b"" if rule.meter is None else _encoded(parser.OFPInstructionMeter(rule.meter))
    applied = b"".join(map(_encoded_action, rule.actions))
    # OpenFlow's own instruction leads only to a later table.
    if rule.goto is not None and rule.goto <= rule.table:
        applied += _encoded_action(actions.Resubmit(rule.goto))
    if applied:
        instructions += struct.pack("!HH4x", ofproto.OFPIT_APPLY_ACTIONS, 8 + len(applied)) + applied
    if rule.goto is not None and rule.goto > rule.table:
        instructions += struct.pack("!HHB3x", ofproto.OFPIT_GOTO_TABLE, 8, rule.goto)
    return instructions


@lru_cache(maxsize=8192)
def _addition(rule: Rule) -> bytes:
    """Many switches have the same routes. A field must follow those that it depends on."""
    ordered = sorted(rule.match.items(), key=lambda field: (field[0] != "eth_type", field[0] != "ip_proto"))
    match = b"".join(itertools.starmap(_field, ordered))
    return _body(ofproto.OFPFC_ADD, rule.cookie, 0, rule.table, rule.priority, match) + _instructions(rule)


def _body(command: int, cookie: int, mask: int, table: int, priority: int = 0, fields: bytes = b"") -> bytes:
    anywhere = ofproto.OFP_NO_BUFFER, ofproto.OFPP_ANY, ofproto.OFPG_ANY
    head = _FLOW_MOD.pack(cookie, mask, table, command, 0, 0, priority, *anywhere, 0)
    match = struct.pack("!HH", ofproto.OFPMT_OXM, 4 + len(fields)) + fields
    return head + match + bytes(-len(match) % 8)


def _encoded(part: Any) -> bytes:
    """The framework counts an action's padding in its length, but may leave it to whatever comes next."""
    part.serialize(encoding := bytearray(), 0)
    return bytes(encoding).ljust(part.len, b"\0")


@lru_cache(maxsize=8192)
def _encoded_action(action: actions.Action) -> bytes:
    return _encoded(_action(action))


@lru_cache(maxsize=8192)
def _field(name: str, wanted: int | tuple[int, int]) -> bytes:
    if name == "tcp_flags_nxm":
        name = "tcp_flags"  # OpenFlow 1.3 has a header of its own for these.
    if name in UNNAMED_FIELDS:
        number, size = UNNAMED_FIELDS[name]
    else:
        number, kind = ofproto.oxm_get_field_info_by_name(name)
        size = kind.size
    # Open vSwitch leaves out a mask of all the field's bits, of which `ip_frag` has only two.
    whole = 0b11 if name == "ip_frag" else (1 << 8 * size) - 1
    value, mask = wanted if isinstance(wanted, tuple) else (wanted, whole)
    if not mask:
        return b""
    masked = None if mask == whole else mask.to_bytes(size, "big")
    ofproto.oxm_serialize(number, value.to_bytes(size, "big"), masked, encoding := bytearray(), 0)
    return bytes(encoding)


def _action(action: actions.Action) -> Any:
    match action:
        case actions.Set(target, value):
            return parser.NXActionRegLoad(_span(target), _nicira(target.name), value)
        case actions.Copy(source, target):
            places = source.bits, source.offset, target.offset, _header(source.name), _header(target.name)
            return parser.NXActionUnknown(ACTION_MOVE, struct.pack("!HHHII", *places))
        case actions.Push(field) | actions.Pop(field):
            body = struct.pack("!HIH6x", field.offset, _header(field.name), field.bits)
            return parser.NXActionUnknown(
                ACTION_PUSH if isinstance(action, actions.Push) else ACTION_POP, body
            )
        case actions.Output(port):
            return parser.OFPActionOutput(port, ofproto.OFPCML_NO_BUFFER)
        case actions.OutputFirstLive(ports):
            return parser.NXActionBundle(ACTIVE_BACKUP, 0, 0, PORT_NUMBER_HEADER, len(ports), 0, 0, ports)
        case actions.OutputByTag(ports):
            by_tag = HIGHEST_RANDOM_WEIGHT, HASH_FIELDS["eth_src"]
            return parser.NXActionBundle(*by_tag, 0, PORT_NUMBER_HEADER, len(ports), 0, 0, ports)
        case actions.Report(meter):
            if meter is None:
                return _action(actions.Output(rules.CONTROLLER))
            return parser.NXActionUnknown(ACTION_CONTROLLER, struct.pack("!6xHHI", PROPERTY_METER, 8, meter))
        case actions.Hash(kind, target):
            links = 2**target.bits - 1
            return parser.NXActionMultipath(
                HASH_FIELDS[kind], 0, MODULO_N, links, 0, _span(target), _nicira(target.name)
            )
        case actions.Track(zone, commit, resume, force):
            flags = COMMIT * (commit is not None) | FORCE * force
            table = Table.TRACKED if resume else NO_TABLE
            place = ("", zone) if isinstance(zone, int) else (_nicira(zone.name), _span(zone))
            return parser.NXActionCT(flags, *place, table, 0, [_action(write) for write in commit or ()])
        case actions.Clone(steps):
            return parser.NXActionUnknown(ACTION_CLONE, bytes(6) + b"".join(map(_encoded_action, steps)))
        case actions.Resubmit(table):
            return parser.NXActionResubmitTable(table_id=table)
        case actions.KeepClient(chain, idle_timeout):
            chain_number, client, mark = (
                (f.name, f.offset) for f in (fields.CHAIN, fields.CLIENT, fields.MARK)
            )
            specs = [parser.NXFlowSpecMatch(key, key, 16) for key in (chain_number, client)]
            specs.append(parser.NXFlowSpecLoad(mark, mark, fields.PATH_AND_NONCE.bits))
            cookie = rules.LEARNED_COOKIE | chain << rules.SUBJECT_SHIFT
            return parser.NXActionLearn(
                Table.CLIENTS, specs, idle_timeout, cookie=cookie, flags=DELETE_LEARNED
            )


def _nicira(field: str) -> str:
    return NICIRA_NAMES.get(field, field)


def _span(field: fields.Field) -> int:
    return field.offset << 6 | field.bits - 1


def _header(field: str) -> int:
    header = bytearray()
    ofproto.oxm_serialize_header(ofproto.oxm_from_user_header(_nicira(field)), header, 0)
    return int.from_bytes(header, "big")
