"""One chain's rules: at the switches of its endpoints, and at the racks of its instances."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from ryu_apps.chains.classifier import ADDRESS_BITS, ANY_PORT, ANY_PROTOCOL, PORT_PROTOCOLS, Classifier
from ryu_apps.chains.scope import Scope
from ryu_apps.chains.service import Service
from ryu_apps.config.site_file import Site
from ryu_apps.steering.addresses import Addressing
from ryu_apps.steering.hashing import BY_CLIENT, by_connection, precision_for
from ryu_apps.steering.paths import path_rules
from ryu_apps.steering.rules import (
    ETHERTYPE,
    Action,
    KeepClient,
    Match,
    Meter,
    Placed,
    Resubmit,
    Rule,
    Set,
    Stage,
    flag,
    masked_blocks,
)
from ryu_apps.steering.tables import (
    ANSWERING,
    BUCKET,
    BUCKET_BITS,
    CHAIN,
    CLIENT_PORT,
    DIRECTION,
    ENDPOINT,
    FORGET,
    FORWARD,
    KNOWN,
    MARK,
    PATH_BITS,
    PATH_MASK,
    PEER,
    PROTOCOL,
    REVERSE,
    SERVER_PORT,
    STATUS,
    VISITING,
    Table,
)
from ryu_apps.steering.tracking import FRAGMENT, WHOLE

MOST_SPECIFIC = 60_000
FIRST_PACKET_METER, FIRST_BYTE_METER = 1024, 32_768
LARGEST_OFFLOAD = 70_000
"""Bytes. A meter whose burst is less would never pass such a packet."""
TCP_HEADERS = 40


class Claim(NamedTuple):
    """All that a chain's rules in CLASSIFY depend on. They may be thousands, so no repair changes them."""

    scope: Scope
    symmetric: bool
    number: int
    height: int


def claim_of(service: Service, site: Site) -> Claim | None:
    if not service.scope or not site.endpoint.keys() >= set(service.scope.ends):
        return None
    return Claim(service.scope, service.request.symmetric, service.number, service.height)


def claim_rules(claim: Claim, site: Site, addressing: Addressing) -> Iterator[Placed]:
    """A one-way chain claims its replies too. A broader chain that took them would pin the connection."""
    scope, priority = claim.scope, MOST_SPECIFIC - claim.height
    for direction in scope.directions:
        near, far = scope.ends[direction], addressing.zone(scope.ends[1 - direction])
        between: Match = {ENDPOINT: addressing.zone(near), PEER: far if scope.owner_beyond(direction) else 0}
        actions: tuple[Action, ...] = (Set(PEER, far), Set(CHAIN, claim.number))
        goto: Table | None = Table.CHOOSE
        if direction == REVERSE and not claim.symmetric:
            passing = (Set(PEER, far), flag(STATUS, ANSWERING))
            actions, goto = (passing, Table.PASS) if site.unmatched == "pass" else ((), None)
        for match in header_matches(scope.classifier, direction):
            rule = Rule(Stage.SWITCHOVER, Table.CLASSIFY, priority, between | match, actions, goto)
            yield site.endpoint[near].switch, rule


def chain_rules(service: Service, site: Site, addressing: Addressing, police: bool) -> Iterator[Placed]:
    """All but those of its claim. It must have one."""
    assert service.scope
    policed = police and service.request.rate is not None
    items = (*_choose(service, site), *(_police(service, site.largest_packet) if policed else ()))
    yield from itertools.product({site.endpoint[end].switch for end in service.scope.ends}, items)
    for path in service.paths:
        if site.endpoint.keys() >= set(path.ends):
            yield from path_rules(path, service, site, addressing)


def classifier_rules(classifier: Classifier, direction: int) -> int:
    """How many rules it takes, counted without making them."""
    return sum(math.prod(map(len, ranges.values())) for _, ranges in _forms(classifier, direction))


def header_matches(classifier: Classifier, direction: int) -> Iterator[Match]:
    for form, ranges in _forms(classifier, direction):
        for blocks in itertools.product(*ranges.values()):
            yield form | {field: block for field, block in zip(ranges, blocks, strict=True) if block[1]}


def _forms(
    classifier: Classifier, direction: int
) -> Iterator[tuple[Match, dict[str, list[tuple[int, int]]]]]:
    """The fields that all of a set of rules share, and the blocks of the others, of which each takes one."""
    version = classifier.version[0]
    client, server = ("src", "dst") if direction == FORWARD else ("dst", "src")
    fixed: Match = {DIRECTION: direction, "eth_type": ETHERTYPE[version]}
    if classifier.protocol != ANY_PROTOCOL:
        fixed[PROTOCOL] = classifier.protocol[0]
    forms: list[tuple[Match, str]] = [(fixed, CLIENT_PORT)]
    if classifier.source_port != ANY_PORT:
        # Only a fragment has this port in a register: copying it would cost an upcall for each connection.
        name, number = next(item for item in PORT_PROTOCOLS.items() if item[1] == classifier.protocol[0])
        forms = [
            ({**fixed, "ip_frag": FRAGMENT}, CLIENT_PORT),
            ({**fixed, "ip_frag": WHOLE, "ip_proto": number}, f"{name}_{client}"),
        ]
    for form, client_port in forms:
        ranges = {
            f"ipv{version}_{client}": masked_blocks(*classifier.source, ADDRESS_BITS[version]),
            f"ipv{version}_{server}": masked_blocks(*classifier.destination, ADDRESS_BITS[version]),
            client_port: masked_blocks(*classifier.source_port, 16),
            SERVER_PORT: masked_blocks(*classifier.destination_port, 16),
        }
        yield form, ranges


def _choose(service: Service, site: Site) -> Iterator[Rule]:
    """Give each active path its share of the buckets. With none, the traffic is dropped or passed by."""
    own: Match = {CHAIN: service.number}
    by_client = service.request.affinity == "client"
    keep: tuple[Action, ...] = ()
    if by_client:
        # What it has learned goes when this rule does.
        learn = KeepClient(service.number, site.pins.tcp_idle_timeout)
        yield Rule(Stage.CARRY, Table.KEEP_CLIENT, 100, {**own, STATUS: (0, FORGET | VISITING)}, (learn,))
        keep = (Resubmit(Table.KEEP_CLIENT),)
    if not service.active:
        if service.request.fail_open:
            yield Rule(Stage.SWITCHOVER, Table.CHOOSE, 100, own, goto=Table.PASS)
        return
    full = (flag(STATUS, FORGET),) if service.full else ()
    hashing = BY_CLIENT if by_client else by_connection(len(service.active))
    yield Rule(Stage.SWITCHOVER, Table.CHOOSE, 100, own, (*full, *hashing))
    for path in service.paths:
        on_path: Match = {**own, MARK: (path.mark, PATH_MASK)}
        if path.phase == "replying":
            still_own = (Resubmit(Table.TALLY),)
            yield Rule(
                Stage.SWITCHOVER, Table.CHOOSE, 200, {**on_path, STATUS: KNOWN}, still_own, Table.ENTER
            )
        if by_client and service.keeps_clients(path):
            # While its path is cut, a client's new connections go elsewhere, and it does not.
            away = (Set(MARK, 0, PATH_BITS), flag(STATUS, VISITING))
            actions, goto = (away, Table.SPLIT) if path.id in service.held else ((), Table.COMMIT)
            yield Rule(Stage.SWITCHOVER, Table.SPLIT, 200, on_path, actions, goto)

    unused = 0 if by_client else BUCKET_BITS - precision_for(len(service.active))
    shares = list(itertools.accumulate(path.share for path in service.active))
    edges = [0, *(round(share / shares[-1] * 2 ** (BUCKET_BITS - unused)) << unused for share in shares)]
    for path, (low, high) in zip(service.active, itertools.pairwise(edges), strict=True):
        for block in masked_blocks(low, high - 1, BUCKET_BITS):
            match = {**own, BUCKET: block} if block[1] else own
            take = (Set(MARK, path.mark, PATH_BITS), *keep)
            yield Rule(Stage.SWITCHOVER, Table.SPLIT, 100, match, take, Table.COMMIT)


def _police(service: Service, largest_packet: int) -> Iterator[Rule | Meter]:
    """With offloads on, many packets of the wire pass as one. Their bytes still tell how many they are."""
    rate = math.ceil(service.declared.rate)
    burst = max(rate // 4, 20)
    kilobits = (largest_packet - TCP_HEADERS) * 8 / 1000
    byte_burst = max(burst * kilobits, LARGEST_OFFLOAD * 8 / 1000)
    for table, first, limits in (
        (Table.POLICE_PACKETS, FIRST_PACKET_METER, (rate, burst)),
        (Table.POLICE_BYTES, FIRST_BYTE_METER, (rate * kilobits, byte_burst)),
    ):
        most, at_once = (min(math.ceil(limit), 2**32 - 1) for limit in limits)
        meter = Meter(first + service.number, most, at_once, kilobits=table == Table.POLICE_BYTES)
        yield meter
        yield Rule(Stage.CARRY, table, 100, {CHAIN: service.number}, meter=meter.id)
