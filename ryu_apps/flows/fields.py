"""Where a packet's facts are kept while it crosses the tables, and what conntrack keeps."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple


class Field(NamedTuple):
    """Some bits of a register or a header field."""

    name: str
    offset: int
    bits: int

    @cache  # noqa: B019 (there are few fields, and a rule then shares each with all others)
    def part(self, offset: int, bits: int = 1) -> Field:
        assert offset + bits <= self.bits
        return Field(self.name, self.offset + offset, bits)

    def read(self, whole: int) -> int:
        return whole >> self.offset & (1 << self.bits) - 1

    def __repr__(self) -> str:
        return f"{self.name}[{self.offset}:{self.bits}]"


def _register(number: int) -> Field:
    return Field(f"reg{number}", 0, 32)


ETH_SRC, ETH_DST = Field("eth_src", 0, 48), Field("eth_dst", 0, 48)
INPUT_PORT, IP_PROTO = Field("in_port_nxm", 0, 16), Field("ip_proto", 0, 8)
IP_SRC = {4: Field("ipv4_src", 0, 32), 6: Field("ipv6_src", 0, 128)}
IP_DST = {4: Field("ipv4_dst", 0, 32), 6: Field("ipv6_dst", 0, 128)}
ND_TARGET = Field("ipv6_nd_target", 0, 128)


def ports_of(protocol: str) -> tuple[Field, Field]:
    return Field(f"{protocol}_src", 0, 16), Field(f"{protocol}_dst", 0, 16)


MARK = _register(0)
"""How the connection crosses the fabric. Switches keep it across an upgrade, so its layout must stay."""
PATH = MARK.part(0, 16)
"""The path's id, or 0 for none."""
PATH_AND_NONCE = MARK.part(0, 26)
"""The nonce tells a path from an earlier one with the same id."""
WAY = MARK.part(26, 6)
"""It picks among equal links."""

FLAGS = _register(1)
LASTING_FLAGS = FLAGS.part(0, 16)
"""The flags that a fragment must not lose on its way through conntrack."""
DIRECTION = FLAGS.part(0)
OPPOSITE = FLAGS.part(1)
"""It is the inverse of DIRECTION. A rule can copy a bit, but cannot invert it."""
BOTH_DIRECTIONS = FLAGS.part(0, 2)
ANSWER = FLAGS.part(2)
"""The sender did not open the connection."""
ERROR = FLAGS.part(3)
"""It is an ICMP error about a known connection."""
PINNED = FLAGS.part(4)
"""Conntrack has what MARK says."""
NO_PIN = FLAGS.part(5)
"""The packet must not change what conntrack has."""
STRAY = FLAGS.part(6)
"""It is from the middle of a TCP connection that conntrack does not know."""
RETRIED = FLAGS.part(7)
GATEWAY = FLAGS.part(8, 2)
"""TO_INSIDE or TO_OUTSIDE: which gateway gets the packet if no endpoint lists its destination."""
OPENED_BY = FLAGS.part(10, 2)
"""The gateways that may have opened the connection of an answer."""
TO_INSIDE, TO_OUTSIDE = 1, 2
PORTS_LOADED = FLAGS.part(16)
"""SOURCE_PORT and DESTINATION_PORT have the ports, and the header may not."""
LISTED = FLAGS.part(17)
"""An endpoint lists the destination."""
OF_VNFS = FLAGS.part(18)
"""The destination is in `vnf_prefixes`."""
BY_TARGET = FLAGS.part(19)
"""A neighbour message's target stands in for one of its addresses."""
RECHECKING = FLAGS.part(20)
COPYING = FLAGS.part(21, 2)
"""1 in a copy of a multicast packet, and 2 in the original once its copies are made."""
VISITING = FLAGS.part(23)
"""The client's own path is cut for the moment."""
FINE_KNOWN = FLAGS.part(24)
TO_GROUP = FLAGS.part(25)
"""The destination MAC address has been written, and is not the endpoint's own."""

PROTOCOL, RESPONDER_PORT = _register(2).part(0, 8), _register(2).part(16, 16)
"""The responder is the end that did not open the connection."""
CHAIN = _register(3).part(0, 16)
UNMATCHED, DROPPED, BYPASSED = 0, 0xFFFE, 0xFFFF
"""The values of CHAIN that are no chain's number."""
BUCKET, FINE_BUCKET = _register(4).part(0, 4), _register(4).part(4, 12)
PORTS = _register(5)
SOURCE_PORT, DESTINATION_PORT = PORTS.part(0, 16), PORTS.part(16, 16)
PARITY_IN, PARITY_OUT = _register(6).part(0, 4), _register(6).part(4)
VNFS_PASSED = _register(7)
"""A digest of the VNFs that an answer has come through."""
SELECTOR = _register(9)
"""Which of a table's jobs the caller wants."""
CLIENT = _register(11).part(0, 16)
"""A hash of the ingress's address. The entries that a switch has learned name this, CHAIN and MARK."""
ENDPOINT, SIGNER = _register(13).part(0, 16), _register(13).part(16, 16)
"""The zones of this switch's own end of the connection, and of the endpoint whose MAC address to write."""
PLACE = _register(14)
PEER, PEER_SWITCH = PLACE.part(0, 16), PLACE.part(16, 16)
"""The zone of the endpoint that owns an address, if this switch knows it, and the number of its switch."""
ANOTHER, ANY_GATEWAY = 1, 2
"""The values of PEER that are no zone: the owner of a source is elsewhere, and GATEWAY is to decide."""

REGISTERS = tuple(map(_register, (0, 1, 2, 3, 4, 5, 6, 7, 9, 11, 13, 14)))

CT_MARK, CT_LABEL = Field("ct_mark", 0, 32), Field("ct_label", 0, 128)
"""The mark is the MARK of the last packet that arrived, which its answer must retrace."""
AT_INGRESS = CT_LABEL.part(15)
"""The zone's endpoint is at the chain's ingress. Switches keep this bit across an upgrade too."""
CHOSEN = CT_LABEL.part(64, 32)
"""The MARK that was chosen for the connection, to which it returns after a detour."""
OPENER, ARRIVED = CT_LABEL.part(96), CT_LABEL.part(97)
"""The zone's endpoint has opened the connection, and has been sent a packet of it."""
PEER_GATEWAY = CT_LABEL.part(98, 2)
"""The GATEWAY of an answer."""
