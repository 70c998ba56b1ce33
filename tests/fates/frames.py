"""Packets as Ethernet frames. Each frame carries a label, by which it is known wherever it is seen."""

import re
import struct

from tests.fates.contract import ICMP
from tests.fates.packets import SCTP, TCP, UDP
from tests.lab.wire import checksum

LABEL = re.compile(rb"fate(\d{8})")
FRAGMENT_SIZE = 1280
"""The userspace datapath drops small fragments."""
FRAGMENT_HEADER = 44
_SEQUENCES = (1000, 5000)
"""Of the opener's SYN, and of its answer."""


def frames_of(sending, mac, numbers):
    """One frame, or two fragments. `numbers` has one for the label of each."""
    labels = [b"fate%08d" % number for number in numbers]
    packet = sending.packet
    if sending.is_fragmented:
        whole = _transport(sending, labels[0].ljust(FRAGMENT_SIZE) + labels[1].ljust(FRAGMENT_SIZE // 2))
        parts = [(whole[:FRAGMENT_SIZE], 0, True), (whole[FRAGMENT_SIZE:], FRAGMENT_SIZE, False)]
        datagrams = [_fragment(packet, numbers[0] % 65536, *part) for part in parts]
    else:
        datagrams = [_datagram(sending, labels[0])]
    tag = struct.pack("!HH", 0x8100, 5) if packet.has_vlan_tag else b""
    ethertype = {4: b"\x08\x00", 6: b"\x86\xdd"}[packet.source.version]
    return [bytes.fromhex("0a0000000099") + mac.to_bytes(6, "big") + tag + ethertype + d for d in datagrams]


def _datagram(sending, label):
    return _ip(sending.packet, sending.packet.protocol, _transport(sending, label))


def _fragment(packet, identifier, data, offset, has_more):
    if packet.source.version == 4:
        return _ip(packet, packet.protocol, data, identifier, offset // 8 | has_more << 13)
    header = struct.pack("!BxHI", packet.protocol, offset | has_more, identifier)
    return _ip(packet, FRAGMENT_HEADER, header + data)


def _ip(packet, protocol, payload, identifier=0, fragment=0):
    addresses = packet.source.packed + packet.destination.packed
    if packet.source.version == 6:
        return struct.pack("!IHBB", 6 << 28, len(payload), protocol, 64) + addresses + payload
    start = struct.pack("!BxHHHBB", 0x45, 20 + len(payload), identifier, fragment, 64, protocol)
    return start + checksum(start + addresses) + addresses + payload


def _transport(sending, data):
    packet, version = sending.packet, sending.packet.source.version
    ports = struct.pack("!HH", packet.source_port, packet.destination_port)
    if sending.quoted:
        unreachable = {4: b"\x03\x03", 6: b"\x01\x04"}[version]
        return _summed(packet, unreachable, bytes(4) + _datagram(sending.quoted, data))
    if packet.protocol == ICMP[version]:
        kind = {4: (8, 0), 6: (128, 129)}[version][sending.is_answer]
        identifier = packet.source_port + packet.destination_port
        return _summed(packet, bytes([kind, 0]), struct.pack("!HH", identifier, 1) + data)
    if packet.protocol == UDP:
        return _summed(packet, ports + struct.pack("!H", 8 + len(data)), data)
    if packet.protocol == TCP:
        return _summed(packet, ports + _tcp_state(sending, len(data)), bytes(2) + data)
    return (ports + bytes(8) if packet.protocol == SCTP else bytes(4)) + data


def _tcp_state(sending, length):
    """Each end's SYN has data, and all its later segments repeat the data that follows."""
    own, other = _SEQUENCES[::-1] if sending.is_answer else _SEQUENCES
    sequence = own if "S" in sending.flags else own + 1 + length
    acknowledged = other + 1 + length if "A" in sending.flags else 0
    flags = sum(1 << "FSRPA".index(flag) for flag in sending.flags)
    return struct.pack("!IIBBH", sequence, acknowledged, 5 << 4, flags, 8192)


def _summed(packet, before, after):
    """With the checksum between the two parts."""
    pseudo_header = packet.source.packed + packet.destination.packed
    pseudo_header += struct.pack("!HH", packet.protocol, len(before) + 2 + len(after))
    total = checksum((b"" if packet.protocol == ICMP[4] else pseudo_header) + before + after)
    return before + (total if any(total) else b"\xff\xff") + after
