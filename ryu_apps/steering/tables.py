"""The flow tables, and the registers in which a packet's facts pass between them.

docs/flow-tables.md walks through them.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, Literal

MARK, DIRECTION, STATUS, CHAIN, BUCKET = "reg0", "reg1", "reg2", "reg3", "reg4"
PROTOCOL, CLIENT_PORT, SERVER_PORT = "reg5", "reg6", "reg7"
"""The client is the inside end of a connection, whichever end opened it."""
MIXER, SELECTOR, PRECISION, CLIENT, UNREAD = "reg8", "reg9", "reg10", "reg11", "reg12"

OLD_PINS = 6
"""The table in which release 0.1.0 learned its pins."""

Where = Literal["all", "racks", "border"]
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
        "Admits by port. Reports or reflects probes, and passes ARP and neighbour discovery.",
        matches=["in_port", "vlan_vid", "eth_src", *_IP, "nw_ttl", "icmpv6_type", "tcp_flags_nxm"],
        leads_to=["STEP", "ROUTE", "TRACKED"],
    )
    STEP = _table(
        1,
        "racks",
        "Writes the next step's number and address. Turns a VNF's own answer round.",
        matches=["in_port", "eth_src", "eth_dst"],
        leads_to=["STEP", "ROUTE"],
    )
    EXIT = _table(
        2,
        "border",
        "Puts the mark of a packet's path in a register, as it leaves the fabric.",
        matches=["eth_src"],
        leads_to=["LEAVE"],
    )
    ROUTE = _table(
        12,
        "all",
        "Sends to a server, or towards the destination's switch.",
        matches=["in_port", "eth_dst"],
        leads_to=["EXIT", "SPREAD"],
    )
    SPREAD = _table(
        14,
        "all",
        "Picks one of the equal links by the way, or the next that is up.",
        matches=["eth_src", SELECTOR],
    )
    LAUNCHED = _table(
        18,
        "racks",
        "Notes instances that were started while the store could not be written.",
        matches=["in_port"],
    )
    CANARY = _table(
        19,
        "border",
        "Counts the controller's own connection, if it found room.",
        matches=["eth_type", "ip_proto", "ct_mark"],
        leads_to=["COUNT"],
    )
    TRACKED = _table(
        20,
        "border",
        "Takes every packet on after conntrack, by its zone and stage.",
        matches=["eth_dst", *_IP, "tcp_flags_nxm", "ct_state", "ct_zone", "ct_label"],
        leads_to=["CANARY", "TRACKED", "PATHS", "RECALL", "KEY", "INHERIT", "MIX", "TALLY"],
    )
    PATHS = _table(
        21,
        "border",
        "Gives the chain and status of a path that is open.",
        matches=[MARK],
        leads_to=["HASH", "CLIENTS"],
    )
    RECALL = _table(
        22,
        "border",
        "Tries the mark if the label names no open path.",
        matches=[DIRECTION, STATUS],
        leads_to=["PATHS", "RECALL", "FOLLOW", "KEY"],
    )
    FOLLOW = _table(
        23,
        "border",
        "Keeps a connection on its path, or has it classified again.",
        matches=[*_IP, "ct_state", "ct_tp_dst", DIRECTION, STATUS],
        leads_to=["FOLLOW", "KEY", "COMMIT", "TALLY", "ENTER"],
    )
    KEY = _table(
        24,
        "border",
        "Puts the protocol and the server's port in registers, for fragments too.",
        matches=[*_IP, DIRECTION],
        leads_to=["TRACKED", "INHERIT"],
    )
    INHERIT = _table(
        25,
        "border",
        "Consults release 0.1.0's pins, while there are any.",
        matches=[*_IP, "tcp_flags_nxm", DIRECTION, STATUS],
        leads_to=[OLD_PINS, "PATHS", "INHERIT", "CLASSIFY", "PORT_BITS", "COMMIT"],
    )
    CLASSIFY = _table(
        26,
        "border",
        "Sets the chain. The more specific has the higher priority.",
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
        ],
        leads_to=["CHOOSE", "ENTER", "NOTE", "OUT"],
    )
    CHOOSE = _table(
        27,
        "border",
        "Starts the chain's choice of path, by connection or by client.",
        matches=[MARK, STATUS, CHAIN],
        leads_to=["HASH", "PAUSE", "CLIENTS", "SPLIT", "TALLY", "ENTER", "OUT"],
    )
    HASH = _table(
        28,
        "border",
        "Hashes the addresses and the server's port, or the client alone, into a bucket.",
        matches=["eth_type", DIRECTION, SELECTOR],
    )
    PAUSE = _table(
        29,
        "border",
        "Ends one cached decision and begins another.",
        matches=["eth_type", "ip_frag", DIRECTION],
        leads_to=["TRACKED", "MIX"],
    )
    MIX = _table(
        30,
        "border",
        "Mixes the client's port into the bucket, and takes the way from it.",
        matches=[PRECISION],
        leads_to=["PORT_BITS", "SCRAMBLE", "FLIP", "SPLIT"],
    )
    PORT_BITS = _table(
        31,
        "border",
        "Reads no more of the client's port than is needed.",
        matches=[*_IP, DIRECTION, PRECISION],
    )
    SCRAMBLE = _table(32, "border", "Takes neighbouring ports far apart.", matches=[CLIENT_PORT])
    FLIP = _table(33, "border", "Flips one bit of the bucket.", matches=[BUCKET, MIXER, SELECTOR])
    CLIENTS = _table(
        34,
        "border",
        "Gives the path of each client with affinity. The switch learns these rules itself.",
        matches=[CHAIN, CLIENT],
    )
    SPLIT = _table(
        35,
        "border",
        "Picks a path. 64 to 4,096 buckets are shared out as planned.",
        matches=[MARK, CHAIN, BUCKET],
        leads_to=["KEEP_CLIENT", "COMMIT"],
    )
    KEEP_CLIENT = _table(36, "border", "Learns a client's rule in CLIENTS.", matches=[STATUS, CHAIN])
    COMMIT = _table(
        37,
        "border",
        "Pins the connection, and counts it.",
        matches=[*_IP, "tcp_flags_nxm", "ct_state", "ct_label", DIRECTION, STATUS],
        leads_to=["ENTER", "COUNT"],
    )
    TALLY = _table(
        38,
        "border",
        "Notices when a TCP connection opens and closes.",
        matches=[*_IP, "tcp_flags_nxm", "ct_state", "ct_label", DIRECTION],
        leads_to=["COUNT"],
    )
    ENTER = _table(
        39,
        "border",
        "Has the packet counted, tagged and policed, and sends it into the fabric.",
        leads_to=["ROUTE", "COUNT", "POLICE_PACKETS", "POLICE_BYTES"],
    )
    COUNT = _table(
        40,
        "border",
        "Counts a path's packets and connections, and writes the first tag and address.",
        matches=[MARK, SELECTOR],
    )
    LEAVE = _table(
        41,
        "border",
        "Reads the direction and the way from the tag.",
        matches=["eth_src"],
        leads_to=["NOTE"],
    )
    NOTE = _table(
        42,
        "border",
        "Pins the connection as the far gateway sees it.",
        matches=[*_IP, "tcp_flags_nxm", DIRECTION, STATUS],
        leads_to=["TRACKED", "OUT"],
    )
    OUT = _table(43, "border", "Writes the gateways' addresses, and sends.", matches=[DIRECTION])
    # `ovs-save` keeps no meters, and restores table by table until a rule names one. So these come last.
    POLICE_PACKETS = _table(44, "border", "Meters a chain's packets.", matches=[CHAIN])
    POLICE_BYTES = _table(45, "border", "Meters a chain's bytes.", matches=[CHAIN])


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
KNOWN, ONE_WAY, RECHECK, HELD, ADOPTED, FORGET, CONSULTED, VISITING = (1 << bit for bit in range(8))
PATH_STATUS_BITS = 4
