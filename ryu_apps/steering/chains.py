"""One chain's rules: at the switches of its endpoints, and at the racks of its instances."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from ryu_apps.chains.classifier import Classifier
from ryu_apps.chains.scope import Scope
from ryu_apps.chains.service import Service
from ryu_apps.config.site_file import Site
from ryu_apps.steering.addresses import Addressing
from ryu_apps.steering.hashing import BY_CLIENT, by_connection, precision_for
from ryu_apps.steering.headers import header_matches
from ryu_apps.steering.paths import path_rules
from ryu_apps.steering.rules import (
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
    DIRECTIONS,
    ENDPOINT,
    FORGET,
    KNOWN,
    MARK,
    PATH_BITS,
    PATH_MASK,
    PEER,
    REVERSE,
    STATUS,
    VISITING,
    Table,
)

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
    heights: tuple[int, ...]
    """Of each entry."""

    def groups(self, direction: int) -> dict[tuple[int, bool], list[Classifier]]:
        """Its classifiers, by height and by whether the far endpoint lists their addresses."""
        groups: dict[tuple[int, bool], list[Classifier]] = {}
        for entry, height in zip(self.scope.entries, self.heights, strict=True):
            if direction in entry.directions:
                groups.setdefault((height, bool(entry.owner_beyond(direction))), []).append(entry.classifier)
        return groups


def claim_of(service: Service, site: Site) -> Claim | None:
    if not service.scope or not site.endpoint.keys() >= set(service.scope.ends):
        return None
    heights = tuple(rank.height for rank in service.ranks) or (0,) * len(service.scope.entries)
    return Claim(service.scope, service.request.symmetric, service.number, heights)


def claim_rules(claim: Claim, site: Site, addressing: Addressing) -> Iterator[Placed]:
    """A one-way chain claims its replies too. A broader chain that took them would pin the connection."""
    for direction in DIRECTIONS:
        near, far = claim.scope.ends[direction], addressing.zone(claim.scope.ends[1 - direction])
        actions: tuple[Action, ...] = (Set(PEER, far), Set(CHAIN, claim.number))
        goto: Table | None = Table.CHOOSE
        if direction == REVERSE and not claim.symmetric:
            passing = (Set(PEER, far), flag(STATUS, ANSWERING))
            actions, goto = (passing, Table.PASS) if site.unmatched == "pass" else ((), None)
        for (height, listed), classifiers in claim.groups(direction).items():
            between: Match = {ENDPOINT: addressing.zone(near), PEER: far if listed else 0}
            priority = MOST_SPECIFIC - height
            for match in header_matches(classifiers, direction):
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
