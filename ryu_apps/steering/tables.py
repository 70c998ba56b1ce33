"""The flow tables, and the registers in which a packet's facts pass between them.

docs/flow-tables.md walks through them.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, Literal

MARK, DIRECTION, STATUS, CHAIN, BUCKET = "reg0", "reg1", "reg2", "reg3", "reg4"
PROTOCOL, CLIENT_PORT, SERVER_PORT = "reg5", "reg6", "reg7"
"""The client is the ingress's end of a connection, whichever end opened it."""
MIXER, SELECTOR, PRECISION, CLIENT, UNREAD = "reg8", "reg9", "reg10", "reg11", "reg12"
ENDPOINT, PEER = "reg13", "reg14"
"""The zones of the endpoint that a packet comes from or leaves to at this switch, and of its other end."""
NOBODY = 1
"""As a PEER, the owner of the VNFs' addresses. With 0, no endpoint lists the address."""

OLD_PINS = 6
"""The table in which release 0.1.0 learned its pins."""

Where = Literal["all", "racks", "edges", "edges, racks"]
"""Racks have servers, and edges have endpoints."""
_IP = ("eth_type", "ip_proto", "ip_frag")


def _table(
    number: int, where: Where, purpose: str, matches: Sequence[str] = (), leads_to: Sequence[str | int] = ()
) -> Any:
    """`leads_to` goes by name, since most of a table's successors are declared after it."""
    return number, where, purpose, tuple(matches), tuple(leads_to)


class Table(IntEnum):
    """Tables 3 to 11 and 13 stay free: release 0.1.0 fills them, and forwards beside these in an upgrade."""

    where: Where
    purpose: str
    matches: tuple[str, ...]
    _leads_to: tuple[str | int, ...]

    def __new__(cls, number: int, *declaration: Any) -> Table:
        table = int.__new__(cls, number)
        table._value_ = number
        table.where, table.purpose, table.matches, table._leads_to = declaration
        return table

    @property
    def successors(self) -> tuple[int, ...]:
        """The tables that its rules may reach: by goto, by resubmit, or on resuming after conntrack."""
        return tuple(Table[table] if isinstance(table, str) else table for table in self._leads_to)

    PORTS = _table(
        0,
        "all",
        "Admits by port. Reports or reflects probes, and answers a routing appliance's ARP.",
        matches=[
            "in_port",
            "vlan_vid",
            "eth_src",
            "eth_type",
            "ip_proto",
            "ipv4_src",
            "ipv4_dst",
            "udp_dst",
            "icmpv6_type",
            "arp_op",
            "arp_spa",
            "arp_tpa",
        ],
        leads_to=["STEP", "ROUTE", "SOURCE", "SCREEN", "TRACKED", "RELAY"],
    )
    STEP = _table(
        1,
        "racks",
        "Writes the next step's number and address. Sends a VNF's own reset or error back along the path. "
        "Reports ARP probes' replies, and probes that lost their tag.",
        matches=["in_port", "eth_src", "eth_dst", "eth_type", "ip_proto", "ipv4_dst", "udp_dst", "arp_op"],
        leads_to=["STEP", "ROUTE"],
    )
    EXIT = _table(
        2,
        "edges",
        "Puts the mark of a packet's path and its endpoints in registers, as it leaves the fabric.",
        matches=["eth_src"],
        leads_to=["HASH", "KEEP_CLIENT", "LEAVE"],
    )
    ROUTE = _table(
        12,
        "all",
        "Sends to a server or an endpoint, or towards the destination's switch.",
        matches=["in_port", "eth_src", "eth_dst", "eth_type"],
        leads_to=["EXIT", "SPREAD", "TRACKED", "LEAVE"],
    )
    SPREAD = _table(
        14,
        "all",
        "Picks one of the equal links by the way, or the next that is up.",
        matches=["eth_src", SELECTOR],
    )
    SOURCE = _table(
        15,
        "edges",
        "Finds the owner of the address that a packet comes from or lays claim to.",
        matches=[
            "eth_type",
            "ip_proto",
            "ipv4_src",
            "ipv6_src",
            "icmpv6_type",
            "ipv6_nd_target",
            "arp_op",
            "arp_spa",
        ],
    )
    SCREEN = _table(
        16,
        "edges",
        "Drops what an endpoint sends from another's address.",
        matches=["eth_type", "ip_proto", "icmpv4_type", "icmpv6_type", ENDPOINT, PEER],
        leads_to=["SENDER", "ADMIT"],
    )
    SENDER = _table(
        17,
        "edges",
        "Shows the controller what may tell an endpoint's MAC address.",
        matches=["in_port", "eth_src", "eth_type", "ip_proto", "nw_ttl", "icmpv6_type"],
    )
    LAUNCHED = _table(
        18,
        "racks",
        "Notes instances that are absent, or were started while the store could not be written.",
        matches=["in_port"],
    )
    CANARY = _table(
        19,
        "edges",
        "Counts the controller's own connection, if it found room.",
        matches=["eth_type", "ip_proto", "ct_mark"],
        leads_to=["COUNT"],
    )
    TRACKED = _table(
        20,
        "edges, racks",
        "Takes every packet on after conntrack, by its zone and stage.",
        matches=["eth_src", *_IP, "tcp_flags_nxm", "ct_state", "ct_zone", "ct_label"],
        leads_to=[
            "CANARY",
            "TRACKED",
            "PATHS",
            "RECALL",
            "INHERIT",
            "MIX",
            "TALLY",
            "ORIENT",
            "DESTINATION",
            "ROUTER",
        ],
    )
    PATHS = _table(
        21,
        "edges",
        "Gives the chain and status of a path that is open, and the packet's direction on it.",
        matches=[MARK, ENDPOINT],
        leads_to=["HASH", "CLIENTS"],
    )
    RECALL = _table(
        22,
        "edges",
        "Tries the mark if the label names no open path.",
        matches=[STATUS],
        leads_to=["PATHS", "RECALL", "FOLLOW", "ORIENT"],
    )
    FOLLOW = _table(
        23,
        "edges",
        "Keeps a connection on its path, or has it classified again.",
        matches=[*_IP, "ct_state", "ct_tp_dst", DIRECTION, STATUS],
        leads_to=["FOLLOW", "KEY", "COMMIT", "TALLY", "ENTER", "ORIENT"],
    )
    KEY = _table(
        24,
        "edges",
        "Puts the protocol and the connection's destination port in registers, for fragments too.",
        matches=[*_IP, DIRECTION],
        leads_to=["TRACKED", "INHERIT", "DESTINATION"],
    )
    INHERIT = _table(
        25,
        "edges",
        "Consults release 0.1.0's pins, while there are any.",
        matches=[*_IP, "tcp_flags_nxm", DIRECTION, STATUS],
        leads_to=[OLD_PINS, "PATHS", "INHERIT", "CLASSIFY", "PORT_BITS", "COMMIT"],
    )
    CLASSIFY = _table(
        26,
        "edges",
        "Sets the chain. The more specific has the higher priority. "
        "A packet that matches no chain may be tried again in reverse.",
        matches=[
            *_IP,
            "ipv4_src",
            "ipv4_dst",
            "ipv6_src",
            "ipv6_dst",
            "tcp_src",
            "tcp_dst",
            "udp_src",
            "udp_dst",
            "sctp_src",
            "sctp_dst",
            DIRECTION,
            STATUS,
            PROTOCOL,
            CLIENT_PORT,
            SERVER_PORT,
            ENDPOINT,
            PEER,
        ],
        leads_to=["KEY", "INHERIT", "CHOOSE", "ENTER", "PASS"],
    )
    CHOOSE = _table(
        27,
        "edges",
        "Starts the chain's choice of path, by connection or by client.",
        matches=[MARK, STATUS, CHAIN],
        leads_to=["HASH", "PAUSE", "CLIENTS", "SPLIT", "TALLY", "ENTER", "PASS"],
    )
    HASH = _table(
        28,
        "edges",
        "Hashes the addresses and the destination port, or the client alone, into a bucket.",
        matches=["eth_type", DIRECTION, SELECTOR],
    )
    PAUSE = _table(
        29,
        "edges",
        "Recirculates, so that the datapath caches the two stages of the hash apart.",
        matches=["eth_type", "ip_frag"],
        leads_to=["TRACKED", "MIX"],
    )
    MIX = _table(
        30,
        "edges",
        "Mixes the client's port into the bucket, and takes the way from it.",
        matches=[PRECISION],
        leads_to=["PORT_BITS", "SCRAMBLE", "FLIP", "SPLIT"],
    )
    PORT_BITS = _table(
        31,
        "edges",
        "Reads no more of the client's port than is needed.",
        matches=[*_IP, DIRECTION, PRECISION],
    )
    SCRAMBLE = _table(
        32,
        "edges",
        "Permutes the client's port, so that consecutive ports get distant buckets.",
        matches=[CLIENT_PORT],
    )
    FLIP = _table(33, "edges", "Flips one bit of the bucket.", matches=[BUCKET, MIXER, SELECTOR])
    CLIENTS = _table(
        34,
        "edges",
        "Gives the path of each client with affinity. The switch learns these rules itself.",
        matches=[CHAIN, CLIENT],
    )
    SPLIT = _table(
        35,
        "edges",
        "Picks a path. 64 to 4,096 buckets are shared out as planned.",
        matches=[MARK, CHAIN, BUCKET],
        leads_to=["KEEP_CLIENT", "COMMIT"],
    )
    KEEP_CLIENT = _table(36, "edges", "Learns a client's rule in CLIENTS.", matches=[STATUS, CHAIN])
    COMMIT = _table(
        37,
        "edges",
        "Pins the connection, and counts it.",
        matches=[*_IP, "tcp_flags_nxm", "ct_state", "ct_label", DIRECTION, STATUS],
        leads_to=["ENTER", "COUNT"],
    )
    TALLY = _table(
        38,
        "edges",
        "Notices when a TCP connection opens and closes.",
        matches=[*_IP, "tcp_flags_nxm", "ct_state", "ct_label", DIRECTION],
        leads_to=["COUNT"],
    )
    ENTER = _table(
        39,
        "edges",
        "Has the packet counted, tagged and policed, and sends it into the fabric.",
        leads_to=["ROUTE", "COUNT", "POLICE_PACKETS", "POLICE_BYTES"],
    )
    COUNT = _table(
        40,
        "edges",
        "Counts a path's packets and connections, and writes the first tag and address.",
        matches=[MARK, SELECTOR],
    )
    LEAVE = _table(
        41,
        "edges",
        "Reads the direction and the way from the tag.",
        matches=["eth_src"],
        leads_to=["NOTE", "DELIVER"],
    )
    NOTE = _table(
        42,
        "edges",
        "Pins the connection as the far endpoint sees it.",
        matches=[*_IP, "tcp_flags_nxm", DIRECTION, STATUS],
        leads_to=["TRACKED", "OUT"],
    )
    OUT = _table(43, "edges", "Replaces the tag by the sender's number.", leads_to=["DELIVER"])
    ADMIT = _table(
        44,
        "edges",
        "Sends IP to conntrack, and relays ARP and neighbour discovery.",
        matches=[*_IP, "nw_ttl", "icmpv6_type", "tcp_flags_nxm"],
        leads_to=["TRACKED", "RELAY"],
    )
    ORIENT = _table(
        45,
        "edges",
        "Gives the direction in which a new connection is classified first.",
        matches=[ENDPOINT],
        leads_to=["KEY", "CLASSIFY", "DESTINATION"],
    )
    DESTINATION = _table(
        46,
        "edges",
        "Finds the owner of the address that a packet goes to or asks for. Answers ARP for the VNFs.",
        matches=[
            "eth_type",
            "ip_proto",
            "ipv4_dst",
            "ipv6_dst",
            "icmpv6_type",
            "ipv6_nd_target",
            "arp_op",
            "arp_tpa",
        ],
    )
    RELAY = _table(
        47,
        "edges",
        "Passes ARP, neighbour discovery and VLAN frames on, with their source address.",
        matches=["vlan_vid", "eth_src"],
        leads_to=["DESTINATION", "BYPASS", "ADDRESSEE", "SEND"],
    )
    PASS = _table(
        48,
        "edges",
        "Writes the sender's number in an IP packet that no VNF is to see.",
        matches=["eth_type"],
        leads_to=["BYPASS"],
    )
    BYPASS = _table(
        49,
        "edges",
        "Tries the MAC address if no prefix has named an endpoint.",
        matches=[PEER],
        leads_to=["ADDRESSEE", "SEND"],
    )
    ADDRESSEE = _table(
        50,
        "edges",
        "Finds the endpoint that has the destination MAC address.",
        matches=["vlan_vid", "eth_dst"],
    )
    SEND = _table(
        51,
        "edges",
        "Addresses a frame to that endpoint's port, or else to the gateways'.",
        matches=["eth_src", ENDPOINT, PEER],
        leads_to=["ROUTE", "SEND"],
    )
    DELIVER = _table(
        52,
        "edges",
        "Writes the endpoint's MAC address, and sends.",
        matches=[ENDPOINT],
        leads_to=["SIGN", "GROUP"],
    )
    SIGN = _table(53, "edges", "Writes the sender's MAC address.", matches=["eth_src"])
    GROUP = _table(
        54,
        "edges",
        "Writes the destination MAC address of multicast, broadcast and ARP.",
        matches=["eth_type", "ipv4_dst", "ipv6_dst", "arp_op"],
    )
    ROUTER = _table(
        55,
        "racks",
        "Keeps the tag of what goes to a routing appliance, and writes it on what comes back.",
        matches=["eth_src", "eth_dst", "eth_type", "ct_state", "ct_zone", "ct_mark"],
        leads_to=["STEP"],
    )
    # `ovs-save` keeps no meters, and restores table by table until a rule names one. So these come last.
    POLICE_PACKETS = _table(60, "edges", "Meters a chain's packets.", matches=[CHAIN])
    POLICE_BYTES = _table(61, "edges", "Meters a chain's bytes.", matches=[CHAIN])


class Counter(IntEnum):
    """What the rules of COUNT count for a path. The first two are its packets, by direction."""

    FORWARD = 0
    REVERSE = 1
    FLOWS = 2
    """New connections other than TCP."""
    SYNS = 3
    OPENED = 4
    ENDING = 5
    """TCP connections that have begun to close. One may count twice if the kernel's cache misses a FIN."""
    CLOSED = 6
    """Those that have closed, if in a way that can be counted just once."""


FORWARD, REVERSE = DIRECTIONS = (0, 1)

# A mark says how a connection crosses the fabric:  way (6 bits) | nonce (10) | path id (16)
ID_BITS, PATH_BITS, WAY_BITS = 16, 26, 6
PATH_MASK = (1 << PATH_BITS) - 1
BUCKET_BITS = 12

# The bits of STATUS. PATHS writes the first four.
KNOWN, ONE_WAY, RECHECK, HELD, ADOPTED, FORGET, CONSULTED, VISITING, ANSWERING = (
    1 << bit for bit in range(9)
)
PATH_STATUS_BITS = 4
