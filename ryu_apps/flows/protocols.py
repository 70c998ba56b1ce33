"""Kinds of packet, as matches."""

from ryu_apps.flows.rules import ARP, ETHERTYPE, Match
from ryu_apps.model.classifier import PORT_PROTOCOLS

WHOLE, FRAGMENT, FIRST, LATER, NOT_LATER = (0, 1), (1, 1), (1, 3), (3, 3), (0, 2)
"""Values and masks of `ip_frag`."""
SYN, ACK = 0x02, 0x10

TCP: Match = {"ip_proto": PORT_PROTOCOLS["tcp"]}
OPENING: Match = {**TCP, "ip_frag": WHOLE, "tcp_flags_nxm": (SYN, SYN | ACK)}
UNDER_WAY: Match = {**TCP, "ip_frag": WHOLE, "tcp_flags_nxm": (ACK, SYN | ACK)}

ICMP: Match = {"eth_type": ETHERTYPE[4], "ip_proto": 1}
ICMPV6: Match = {"eth_type": ETHERTYPE[6], "ip_proto": 58}
ICMP_ERRORS: tuple[Match, ...] = (
    *({**ICMP, "icmpv4_type": kind} for kind in (3, 11, 12)),
    *({**ICMPV6, "icmpv6_type": kind} for kind in (1, 2, 3, 4)),
)

ARP_REQUEST: Match = {"eth_type": ARP, "arp_op": 1}
ARP_REPLY: Match = {"eth_type": ARP, "arp_op": 2}
SOLICITATION: Match = {**ICMPV6, "icmpv6_type": 135, "nw_ttl": 255}
ADVERTISEMENT: Match = {**ICMPV6, "icmpv6_type": 136, "nw_ttl": 255}
NEIGHBOUR_MESSAGES: tuple[Match, ...] = ({"eth_type": ARP}, SOLICITATION, ADVERTISEMENT)
