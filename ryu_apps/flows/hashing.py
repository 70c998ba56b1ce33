"""Give a new connection a bucket, which picks its path, and a way, which picks among equal links.

Both follow from its addresses and ports alone, and are the same in both directions, so any switch would
choose alike. The datapath caches a decision for all packets that agree in the bits that were read. So the
bucket is the exclusive or of just four bits of each address and port: the cache stays small whoever the
clients are, and any one of the four spreads connections evenly if it alone varies.

Sixteen buckets cannot follow every plan. Those that are left over when each path has its whole buckets are
divided by a fine hash of the whole header, at the cost of an upcall for each of their connections.
"""

import itertools
from collections.abc import Iterator
from enum import IntEnum

from ryu_apps.flows import fields as f
from ryu_apps.flows.actions import Action, Copy, Hash, Resubmit, Set
from ryu_apps.flows.rules import ETHERTYPE, Match, Rule, fixed, ip_rules
from ryu_apps.flows.tables import Table
from ryu_apps.model.classifier import DIRECTIONS, FORWARD, PORT_PROTOCOLS, REVERSE

PORT_REGISTERS = (f.SOURCE_PORT, f.DESTINATION_PORT)
FIRST_PORT_BIT = 1
"""Linux keeps a port's lowest bit the same for all outgoing connections."""
ADDRESS_BITS = ((0, 3), (0,), (1,), (2,))
"""The address bits that join each bit of the ports. They do not cancel a port that rises with its address."""


class Job(IntEnum):
    """What HASH is to do. These names go into cookies, so renaming one has its rules written again."""

    LOAD_PORT_BITS = 1
    BUCKET = 2
    LOAD_PORTS = 3
    FINE_BUCKET = 4
    CLIENT = 5


def _do(*jobs: Job) -> tuple[Action, ...]:
    return tuple(action for job in jobs for action in (Set(f.SELECTOR, job), Resubmit(Table.HASH)))


BY_CONNECTION = _do(Job.LOAD_PORT_BITS, Job.BUCKET)
FINELY = _do(Job.LOAD_PORTS, Job.FINE_BUCKET)
BY_CLIENT = _do(Job.CLIENT)


def hash_rules(way_bits: int) -> Iterator[Rule]:
    yield from (*_load_ports(way_bits), *_bucket(way_bits), *_fine_bucket(), *_client(way_bits))
    for value in range(1 << f.PARITY_IN.bits):
        if value.bit_count() % 2:
            yield fixed(Table.PARITY, 100, {f.PARITY_IN: value}, Set(f.PARITY_OUT, 1))


def _load_ports(way_bits: int) -> Iterator[Rule]:
    some = FIRST_PORT_BIT, max(f.BUCKET.bits, way_bits)
    for name, number in PORT_PROTOCOLS.items():
        for job, bits in ((Job.LOAD_PORT_BITS, some), (Job.LOAD_PORTS, (0, 16))):
            pairs = zip(f.ports_of(name), PORT_REGISTERS, strict=True)
            load = (Copy(port.part(*bits), register.part(*bits)) for port, register in pairs)
            yield from ip_rules(
                Table.HASH, 100, {"ip_proto": number, f.SELECTOR: +job, f.PORTS_LOADED: 0}, *load
            )


def _exclusive_or(bits: list[f.Field], target: f.Field) -> Iterator[Action]:
    yield from (Set(f.PARITY_IN, 0), Set(f.PARITY_OUT, 0))
    yield from (Copy(bit, f.PARITY_IN.part(place)) for place, bit in enumerate(bits[: f.PARITY_IN.bits]))
    yield from (Resubmit(Table.PARITY), Copy(f.PARITY_OUT, target))
    if rest := bits[f.PARITY_IN.bits :]:
        yield from _exclusive_or([target, *rest], target)


def _bucket(way_bits: int) -> Iterator[Rule]:
    """The lowest bits of the header become the bucket's highest, so that neighbours take different paths."""
    a, b, c, d = mixed = [f.BUCKET.part(f.BUCKET.bits - 1 - bit) for bit in range(f.BUCKET.bits)]
    port_bits = [[port.part(FIRST_PORT_BIT + bit) for port in PORT_REGISTERS] for bit in range(f.WAY.bits)]
    # The way's highest bits are even among the buckets of any one path.
    way = [[a, d], [b, c], [b], [a], *port_bits[f.BUCKET.bits :]][:way_bits]
    # TCP takes a new port for each connection, so the server's address would only multiply the cache.
    kinds: list[tuple[int, Match, list[dict[int, f.Field]]]] = [
        (100, {}, [f.IP_SRC, f.IP_DST]),
        (200, {f.PROTOCOL: PORT_PROTOCOLS["tcp"], f.DIRECTION: FORWARD}, [f.IP_SRC]),
        (200, {f.PROTOCOL: PORT_PROTOCOLS["tcp"], f.DIRECTION: REVERSE}, [f.IP_DST]),
    ]
    for (version, ethertype), (priority, match, ends) in itertools.product(ETHERTYPE.items(), kinds):
        actions: list[Action] = [Set(f.WAY, 0)]
        for bit, target in enumerate(mixed):
            addresses = [end[version].part(own) for own in ADDRESS_BITS[bit] for end in ends]
            actions += _exclusive_or([*addresses, *port_bits[bit]], target)
        for place, bits in enumerate(way):
            actions += _exclusive_or(bits, f.WAY.part(f.WAY.bits - 1 - place))
        yield fixed(Table.HASH, priority, {"eth_type": ethertype, f.SELECTOR: +Job.BUCKET, **match}, *actions)


def _fine_bucket() -> Iterator[Rule]:
    """The source MAC address is about to be overwritten, and is the only field that can be hashed alone."""
    for direction in DIRECTIONS:
        client, server = PORT_REGISTERS if direction == FORWARD else PORT_REGISTERS[::-1]
        key = (
            Hash("ip_both", f.ETH_SRC.part(0, 16)),
            Copy(client, f.ETH_SRC.part(16, 16)),
            Copy(server, f.ETH_SRC.part(32, 16)),
        )
        match: Match = {f.SELECTOR: +Job.FINE_BUCKET, f.DIRECTION: direction}
        yield fixed(Table.HASH, 100, match, *key, Hash("eth_src", f.FINE_BUCKET), Set(f.FINE_KNOWN, 1))


def _client(way_bits: int) -> Iterator[Rule]:
    divide = (
        Copy(f.CLIENT.part(0, f.BUCKET.bits), f.BUCKET),
        Copy(f.CLIENT.part(f.BUCKET.bits, f.FINE_BUCKET.bits), f.FINE_BUCKET),
        Set(f.FINE_KNOWN, 1),
        Set(f.WAY, 0),
        Copy(f.CLIENT.part(f.BUCKET.bits, way_bits), f.WAY.part(f.WAY.bits - way_bits, way_bits)),
    )
    for direction in DIRECTIONS:
        client = Hash("ip_src" if direction == FORWARD else "ip_dst", f.CLIENT)
        yield fixed(Table.HASH, 100, {f.SELECTOR: +Job.CLIENT, f.DIRECTION: direction}, client, *divide)
