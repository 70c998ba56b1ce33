"""The frames that the controller sends: LLDP over links, and datagrams for VNFs and connection tracking."""

import hashlib
import hmac
import secrets
import struct
from functools import lru_cache
from ipaddress import IPv4Address

from ryu_apps.flows.addresses import PROBE_TAGS, tag
from ryu_apps.flows.rules import ARP
from ryu_apps.flows.transit import ECHO_SOURCE, LLDP, PLAIN_SOURCE, PROBE_PORT, PROBE_SOURCE, PROBE_TARGET
from ryu_apps.model.wiring import Port
from ryu_apps.openflow.framework import ipv4, packet, udp
from ryu_apps.openflow.neighbour_frames import arp_request

LIFETIME = 30
_PROBE_TEXT = b"stringer vnf probe"
_LLDP_HEADER, _ECHO_HEADER = (
    bytes.fromhex(f"0180c200000e {source:012x} {LLDP:04x}") for source in (PLAIN_SOURCE, ECHO_SOURCE)
)
_CLAIM = struct.Struct("!QId")  # It holds the switch, the port and the time of sending.
_SIGNATURE_BYTES = 16
# These are from IEEE 802.1AB: the types of fields, and the subtype of a locally assigned id.
_END, _CHASSIS_ID, _PORT_ID, _TTL, _ORGANIZATIONAL = 0, 1, 2, 3, 127
_LOCAL_ID = b"\x07"
_OWN_FIELD = bytes.fromhex("025354 01")
"""A locally administered OUI and a subtype. They begin the field that holds the claim and its signature."""


def _tlv(kind: int, value: bytes) -> bytes:
    return (kind << 9 | len(value)).to_bytes(2, "big") + value


class LinkProbes:
    """LLDP frames that only this process can make, and that are good for one use."""

    def __init__(self) -> None:
        self._key = secrets.token_bytes(32)
        self._latest: dict[Port, float] = {}

    def make(self, port: Port, now: float, echo: bool = False) -> bytes:
        claim = _CLAIM.pack(*port, now)
        return (
            (_ECHO_HEADER if echo else _LLDP_HEADER)
            + _tlv(_CHASSIS_ID, _LOCAL_ID + b"dpid:%016x" % port.switch)
            + _tlv(_PORT_ID, _LOCAL_ID + b"%d" % port.number)
            + _tlv(_TTL, LIFETIME.to_bytes(2, "big"))
            + _tlv(_ORGANIZATIONAL, _OWN_FIELD + claim + self._sign(claim))
            + _tlv(_END, b"")
        )

    def sender(self, frame: bytes, now: float) -> Port | None:
        """The port that sent this frame, unless it is foreign, altered, stale or a replay."""
        if not frame.startswith(_LLDP_HEADER):
            return None
        # No earlier field can hold these bytes, so a search finds the claim.
        start = frame.find(_OWN_FIELD, len(_LLDP_HEADER)) + len(_OWN_FIELD)
        claim, signature = frame[start : start + _CLAIM.size], frame[start + _CLAIM.size :][:_SIGNATURE_BYTES]
        if not hmac.compare_digest(signature, self._sign(claim)):
            return None
        switch, number, sent = _CLAIM.unpack(claim)
        port = Port(switch, number)
        if sent <= max(self._latest.get(port, 0), now - LIFETIME):
            return None
        self._latest[port] = sent
        return port

    def _sign(self, claim: bytes) -> bytes:
        return hashlib.blake2b(claim, key=self._key, digest_size=_SIGNATURE_BYTES).digest()


def _datagram(source: str = str(IPv4Address(PROBE_SOURCE)), source_port: int = PROBE_PORT) -> bytes:
    datagram = packet.Packet()
    datagram.add_protocol(ipv4.ipv4(proto=17, src=source, dst=str(IPv4Address(PROBE_TARGET)), ttl=64))
    datagram.add_protocol(udp.udp(source_port, PROBE_PORT))
    datagram.add_protocol(_PROBE_TEXT)
    datagram.serialize()
    return b"\x08\x00" + bytes(datagram.data)


_DATAGRAM = _datagram()


def vnf_probe(vnf: int, to: int) -> bytes:
    """A packet that the instance at the MAC address `to` handles as it would any other."""
    return to.to_bytes(6, "big") + tag(vnf, 0).to_bytes(6, "big") + _DATAGRAM


@lru_cache(maxsize=1024)
def arp_probe(vnf: int, to: int, own_address: int | None) -> bytes:
    """A firewall that drops the datagram still passes ARP, or answers it if it has the address."""
    sender, target = (PROBE_SOURCE, PROBE_TARGET) if own_address is None else (0, own_address)
    return arp_request(str(IPv4Address(target)), tag(vnf, 0), to, str(IPv4Address(sender)))


def canary(source: str, number: int) -> bytes:
    """The first packet of a test connection. Consecutive numbers give different connections."""
    return bytes(12) + _datagram(source, 1 + number % 0xFFFF)


def probed_vnf(frame: bytes) -> int | None:
    """The number of the VNF that returned or answered this frame, if it is a probe."""
    ends = (frame[6:12], frame[:6]) if is_arp(frame) else (frame[6:12],)
    addresses = (int.from_bytes(end, "big") for end in ends)
    return next((a >> 16 & 0xFF for a in addresses if a & PROBE_TAGS[1] == PROBE_TAGS[0]), None)


def is_arp(frame: bytes) -> bool:
    return int.from_bytes(frame[12:14], "big") == ARP


def is_untagged_probe(frame: bytes) -> bool:
    return _PROBE_TEXT in frame
