"""ARP and neighbour discovery, as rules see them."""

from ryu_apps.steering.addresses import FABRIC_MAC
from ryu_apps.steering.rules import ARP, ETHERTYPE, IN_PORT, Action, Copy, Match, Output, Set
from ryu_apps.steering.tables import MIXER

BROADCAST = 0xFFFF_FFFF_FFFF
ICMP: Match = {"eth_type": ETHERTYPE[4], "ip_proto": 1}
ICMPV6: Match = {"eth_type": ETHERTYPE[6], "ip_proto": 58}
ARP_REQUEST: Match = {"eth_type": ARP, "arp_op": 1}
ARP_REPLY: Match = {"eth_type": ARP, "arp_op": 2}
SOLICITATION: Match = {**ICMPV6, "icmpv6_type": 135}
ADVERTISEMENT: Match = {**ICMPV6, "icmpv6_type": 136}
NEIGHBOUR_MESSAGES: tuple[Match, ...] = (
    {"eth_type": ARP},
    *({**kind, "nw_ttl": 255} for kind in (SOLICITATION, ADVERTISEMENT)),
)

ANSWER_ARP: tuple[Action, ...] = (
    Copy("eth_src", "eth_dst", 48),
    Set("eth_src", FABRIC_MAC),
    Set("arp_op", 2, 16),
    Copy("arp_sha", "arp_tha", 48),
    Set("arp_sha", FABRIC_MAC, 48),
    Copy("arp_spa", MIXER, 32),
    Copy("arp_tpa", "arp_spa", 32),
    Copy(MIXER, "arp_tpa", 32),
    Output(IN_PORT),
)
"""Say that the fabric has the address. No rule can make an advertisement, so the controller sends those."""
