"""The flow tables, and the registers in which a packet's facts pass between them.

docs/architecture.md walks through them.
"""

from enum import IntEnum


class Table(IntEnum):
    """Tables 3 to 11 and 13 stay free: release 0.1.0 fills them, and forwards beside these in an upgrade."""

    PORTS = 0
    STEP = 1
    EXIT = 2
    ROUTE = 12
    SPREAD = 14
    LAUNCHED = 18
    CANARY = 19
    TRACKED = 20
    PATHS = 21
    RECALL = 22
    FOLLOW = 23
    KEY = 24
    INHERIT = 25
    CLASSIFY = 26
    CHOOSE = 27
    HASH = 28
    PAUSE = 29
    MIX = 30
    PORT_BITS = 31
    SCRAMBLE = 32
    FLIP = 33
    CLIENTS = 34
    SPLIT = 35
    KEEP_CLIENT = 36
    COMMIT = 37
    TALLY = 38
    ENTER = 39
    COUNT = 40
    LEAVE = 41
    NOTE = 42
    OUT = 43
    # `ovs-save` keeps no meters, and restores table by table until a rule names one. So these come last.
    POLICE_PACKETS = 44
    POLICE_BYTES = 45


class Counter(IntEnum):
    """What the rules of COUNT count for a path. The first two are its packets, by direction."""

    FORWARD = 0
    REVERSE = 1
    FLOWS = 2
    """New connections other than TCP."""
    SYNS = 3
    OPENED = 4
    ENDING = 5
    """TCP connections that have begun to close. Now and then one counts twice."""
    CLOSED = 6
    """Those that have closed, if in a way that can be counted just once."""


FORWARD, REVERSE = DIRECTIONS = (0, 1)

MARK, DIRECTION, STATUS, CHAIN, BUCKET = "reg0", "reg1", "reg2", "reg3", "reg4"
PROTOCOL, CLIENT_PORT, SERVER_PORT = "reg5", "reg6", "reg7"
"""The client is the inside end of a connection, whichever end opened it."""
MIXER, SELECTOR, PRECISION, CLIENT = "reg8", "reg9", "reg10", "reg11"

# A mark says how a connection crosses the fabric:  way (6 bits) | nonce (10) | path id (16)
ID_BITS, PATH_BITS, WAY_BITS = 16, 26, 6
PATH_MASK = (1 << PATH_BITS) - 1
BUCKET_BITS = 12

# The bits of STATUS. PATHS writes the first four.
KNOWN, ONE_WAY, RECHECK, HELD, ADOPTED, FORGET, CONSULTED, VISITING = (1 << bit for bit in range(8))
PATH_STATUS_BITS = 4
