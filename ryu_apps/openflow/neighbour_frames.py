"""The ARP and neighbour discovery that the controller reads and sends."""

import ipaddress
from typing import Any, NamedTuple

from ryu_apps.flows.addresses import ANY_TAG, BROADCAST, FABRIC_MAC
from ryu_apps.flows.rules import ARP, ETHERTYPE
from ryu_apps.model.wiring import mac_text
from ryu_apps.openflow.framework import arp, ethernet, icmpv6, ipv6, packet

FABRIC_ADDRESS = "fe80::53:ff:fe00:1"
"""The fabric's link-local address, which is derived from FABRIC_MAC."""
UNSPECIFIED = ("0.0.0.0", "::")
SOLICITED_AND_OVERRIDE = 0b011
IPV6_HEADER, NEIGHBOUR_HEADER = 40, 24


class Heard(NamedTuple):
    mac: int
    claimed: str | None = None
    """The address that the sender says it has."""
    solicited: str | None = None
    """The IPv6 address that it asks for, unless it only checks that it is free."""


def read(frame: bytes) -> Heard | None:
    """What a frame says of its sender. None unless it is ARP or IP, from a real machine's MAC address."""
    mac, ethertype, body = int.from_bytes(frame[6:12], "big"), int.from_bytes(frame[12:14], "big"), frame[14:]
    if mac in (0, FABRIC_MAC) or mac >> 40 & 1 or mac & ANY_TAG[1] == ANY_TAG[0]:
        return None
    if ethertype == ARP and len(body) >= len(arp.arp()):
        sender = arp.arp.parser(body)[0].src_ip
        return Heard(mac, None if sender in UNSPECIFIED else sender)
    if ethertype == ETHERTYPE[6] and len(body) >= IPV6_HEADER + NEIGHBOUR_HEADER and body[6:8] == b"\x3a\xff":
        source, target = (str(ipaddress.IPv6Address(body[at : at + 16])) for at in (8, IPV6_HEADER + 8))
        if body[IPV6_HEADER] == icmpv6.ND_NEIGHBOR_ADVERT:
            return Heard(mac, target)
        if body[IPV6_HEADER] == icmpv6.ND_NEIGHBOR_SOLICIT and source not in UNSPECIFIED:
            return Heard(mac, source, target)
    return Heard(mac) if ethertype in ETHERTYPE.values() else None


def arp_request(target: str, source: int = FABRIC_MAC, to: int = BROADCAST, sender: str = "0.0.0.0") -> bytes:
    """With no sender's address, as in RFC 5227, it changes no cache and passes any check of the source."""
    return _frame(to, source, ARP, arp.arp_ip(arp.ARP_REQUEST, mac_text(source), sender, mac_text(0), target))


def question(address: str) -> bytes:
    """An ARP request or a neighbour solicitation for the address. The answer comes to the fabric."""
    if ":" not in address:
        return arp_request(address)
    last_bits = int(ipaddress.IPv6Address(address)) & 0xFF_FFFF
    group = str(ipaddress.IPv6Address("ff02::1:ff00:0") + last_bits)
    ask = icmpv6.nd_neighbor(dst=address, option=icmpv6.nd_option_sla(hw_src=mac_text(FABRIC_MAC)))
    return _discovery(0x3333_FF00_0000 | last_bits, FABRIC_ADDRESS, group, icmpv6.ND_NEIGHBOR_SOLICIT, ask)


def advertisement(asker: Heard) -> bytes:
    """A neighbour advertisement that gives the fabric's MAC address for the solicited one."""
    option = icmpv6.nd_option_tla(hw_src=mac_text(FABRIC_MAC))
    answer = icmpv6.nd_neighbor(SOLICITED_AND_OVERRIDE, asker.solicited, option)
    return _discovery(asker.mac, asker.solicited, asker.claimed, icmpv6.ND_NEIGHBOR_ADVERT, answer)


def _discovery(to: int, source: str | None, destination: str | None, kind: int, message: Any) -> bytes:
    header = ipv6.ipv6(nxt=58, hop_limit=255, src=source, dst=destination)
    return _frame(to, FABRIC_MAC, ETHERTYPE[6], header, icmpv6.icmpv6(kind, data=message))


def _frame(to: int, source: int, ethertype: int, *layers: Any) -> bytes:
    frame = packet.Packet(protocols=[ethernet.ethernet(mac_text(to), mac_text(source), ethertype), *layers])
    frame.serialize()
    return bytes(frame.data)
