"""Give a new connection a bucket, which picks its path, and a way, which picks among equal links.

Both follow from its addresses and ports alone, so any switch would choose the same. The datapath caches a
decision for all packets that agree in the bits that were read, and a hash of the whole header would cost an
upcall for each connection. So there are two steps, cached apart:

1. HASH reads the addresses and the server's port. This spreads clients that all use one port.
2. MIX reads a few bits of the client's port, and flips the bucket's bits by them. This spreads the
   connections between two hosts, and evenly, since it maps ports to buckets one to one.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import Literal

from ryu_apps.chains.classifier import PORT_PROTOCOLS
from ryu_apps.steering.rules import ETHERTYPE, Action, Copy, Hash, Match, Resubmit, Rule, Set, Stage, Track
from ryu_apps.steering.tables import (
    BUCKET,
    BUCKET_BITS,
    CLIENT,
    CLIENT_PORT,
    DIRECTION,
    DIRECTIONS,
    ENDPOINT,
    MARK,
    MIXER,
    PEER,
    PRECISION,
    PROTOCOL,
    SELECTOR,
    SERVER_PORT,
    Table,
)
from ryu_apps.steering.tracking import FRAGMENT, HASHED, WHOLE, ip_rules

LEAST_PRECISION, WHOLE_PORT = 6, 16
GOLDEN = 39
"""Odd, and 64 over the golden ratio: its multiples take neighbouring ports far apart."""
FEW_ADDRESS_BITS = 5


class Basis(IntEnum):
    HOSTS = 1
    FEW_BITS = 2
    """Enough for the way, if there is no path to choose. It bounds the cache however many hosts there are."""
    CLIENT = 3


def precision_for(paths: int) -> int:
    """Bits of the bucket to use, so that a path has about 32 buckets or more."""
    return min(max(5 + (paths - 1).bit_length(), LEAST_PRECISION), BUCKET_BITS)


def by_connection(paths: int) -> tuple[Action, ...]:
    """The actions that lead to SPLIT, for a chain with this many paths."""
    precision, basis = precision_for(paths), Basis.HOSTS if paths > 1 else Basis.FEW_BITS
    unused = (Set(BUCKET, 0, BUCKET_BITS - precision),) if precision < BUCKET_BITS else ()
    hashing: tuple[Action, ...] = (Set(SELECTOR, basis), Resubmit(Table.HASH), *unused)
    return *hashing, Set(PRECISION, precision), Resubmit(Table.PAUSE)


BY_CLIENT = (
    Set(SELECTOR, Basis.CLIENT),
    Resubmit(Table.HASH),
    Resubmit(Table.CLIENTS),
    Resubmit(Table.SPLIT),
)


def hash_rules(way_bits: int) -> Iterator[Rule]:
    yield from (*_hash(way_bits), *_pause(), *_mix(way_bits), *_port_bits())


def _way(precision: int, way_bits: int) -> Iterator[Action]:
    """The bucket's lowest bits, which say least about the path, become the way's highest."""
    yield from (Copy(BUCKET, MARK, 1, BUCKET_BITS - precision + bit, 31 - bit) for bit in range(way_bits))


def _hash(way_bits: int) -> Iterator[Rule]:
    """The source MAC address is about to be overwritten, and is the only field that can be hashed alone."""
    rest = (Copy(SERVER_PORT, "eth_src", 16, target_offset=32), Hash("eth_src", BUCKET, BUCKET_BITS))
    ends: tuple[Literal["ip_src", "ip_dst"], ...] = ("ip_src", "ip_dst")
    for direction in DIRECTIONS:
        client, server = ends[direction], ends[1 - direction]
        for version, ethertype in ETHERTYPE.items():
            few = (
                Copy(f"ipv{version}{end[2:]}", "eth_src", FEW_ADDRESS_BITS, target_offset=offset)
                for end, offset in ((client, 0), (server, 16))
            )
            actions: dict[Basis, tuple[Action, ...]] = {
                Basis.HOSTS: (Hash(client, "eth_src", 16), Hash(server, "eth_src", 16, offset=16), *rest),
                Basis.FEW_BITS: (Set("eth_src", 0), *few, *rest),
                Basis.CLIENT: (
                    Hash(client, CLIENT, 16),
                    Copy(CLIENT, BUCKET, BUCKET_BITS),
                    *_way(BUCKET_BITS, way_bits),
                ),
            }
            for basis, steps in actions.items():
                match: Match = {"eth_type": ethertype, DIRECTION: direction, SELECTOR: +basis}
                yield Rule(Stage.FRAME, Table.HASH, 100, match, steps)


def _pause() -> Iterator[Rule]:
    """A second lookup ends one cached decision and begins another, which knows only the registers."""
    wipe = [Set(field, 0) for field in ("eth_dst", MARK, PROTOCOL, CLIENT_PORT, SERVER_PORT, MIXER, PEER)]
    yield from ip_rules(Table.PAUSE, 100, {"ip_frag": WHOLE}, *wipe, Set("eth_src", HASHED), Track(ENDPOINT))
    yield from ip_rules(Table.PAUSE, 100, {"ip_frag": FRAGMENT}, goto=Table.MIX)
    yield from ip_rules(Table.TRACKED, 100, {"eth_src": HASHED, "ip_frag": WHOLE}, goto=Table.MIX)


def _mix(way_bits: int) -> Iterator[Rule]:
    """A port's lowest bit is left out, since Linux keeps it the same for all outgoing connections."""
    rest = BUCKET_BITS - LEAST_PRECISION
    for precision in range(LEAST_PRECISION, BUCKET_BITS + 1):
        actions: list[Action] = [Resubmit(Table.PORT_BITS), Resubmit(Table.SCRAMBLE)]
        for extra in range(precision - LEAST_PRECISION):
            actions.append(Copy(CLIENT_PORT, MIXER, 1, 1 + LEAST_PRECISION + extra, rest - 1 - extra))
        for bit in range(BUCKET_BITS - precision, BUCKET_BITS):
            actions += [Set(SELECTOR, bit), Resubmit(Table.FLIP)]
        actions += _way(precision, way_bits)
        yield Rule(Stage.FRAME, Table.MIX, 100, {PRECISION: precision}, tuple(actions), Table.SPLIT)
    values = 1 << LEAST_PRECISION
    for value in range(values):
        scrambled = Set(MIXER, value * GOLDEN % values << rest)
        yield Rule(
            Stage.FRAME, Table.SCRAMBLE, 100, {CLIENT_PORT: (value << 1, values - 1 << 1)}, (scrambled,)
        )
    for bit in range(BUCKET_BITS):
        for value in (0, 1):
            match: Match = {SELECTOR: bit, MIXER: (1 << bit, 1 << bit), BUCKET: (value << bit, 1 << bit)}
            yield Rule(Stage.FRAME, Table.FLIP, 100, match, (Set(BUCKET, 1 - value, 1, bit),))


def _port_bits() -> Iterator[Rule]:
    """Read no more of the client's port than PRECISION asks for. A fragment has it in the register."""
    for precision in (*range(LEAST_PRECISION, BUCKET_BITS + 1), WHOLE_PORT):
        first = int(precision < WHOLE_PORT)
        for name, number in PORT_PROTOCOLS.items():
            for direction, end in zip(DIRECTIONS, ("src", "dst"), strict=True):
                match: Match = {
                    PRECISION: precision,
                    DIRECTION: direction,
                    "ip_proto": number,
                    "ip_frag": WHOLE,
                }
                read = Copy(f"{name}_{end}", CLIENT_PORT, precision, first, first)
                yield from ip_rules(Table.PORT_BITS, 100, match, read)
