"""One chain's rules: at the border, and at the racks of its instances."""

import itertools
import math
from collections.abc import Iterator

from ryu_apps.chains.classifier import ADDRESS_BITS, ANY_PROTOCOL, Classifier
from ryu_apps.chains.service import Service, ServicePath
from ryu_apps.site_file import Site
from ryu_apps.steering.addresses import LAST_STEP, Addressing, tag
from ryu_apps.steering.rules import (
    BUCKET,
    BUCKET_BITS,
    CHAIN,
    DESTINATION_PORT,
    DIRECTION,
    ETHERTYPE,
    FORWARD,
    LEAVING,
    PATH,
    PHASE,
    PROTOCOL,
    REVERSE,
    SOURCE_PORT,
    Match,
    Meter,
    Placed,
    Rule,
    Set,
    Stage,
    Table,
    masked_blocks,
)

MOST_SPECIFIC = 60_000
FIRST_CHAIN_METER = 1024


def chain_rules(service: Service, site: Site, addressing: Addressing, police: bool) -> Iterator[Placed]:
    if site.border is None:
        return
    for item in (*_classify(service, site.unmatched == "pass"), *_split(service), *_account(service, police)):
        yield site.border, item
    for path in service.paths:
        for direction in (FORWARD, REVERSE) if path.symmetric else (FORWARD,):
            yield from _carry(path, direction, service.number, site, site.border, addressing)


def _classify(service: Service, pass_unmatched: bool) -> Iterator[Rule]:
    """A chain that waits for room still claims its traffic, to drop it or to pass it by.

    A one-way chain claims its replies too. A broader chain that took them would pin the connection.
    """
    request = service.request
    sides = [(FORWARD, request.match.classifier), (REVERSE, request.match.classifier.mirrored())]
    actions: tuple[Set, ...] = (Set(CHAIN, service.number),) if service.active else ()
    goto = Table.SPLIT if service.active else Table.OUT if request.fail_open else None
    for direction, classifier in sides:
        if direction == REVERSE and not request.symmetric:
            actions, goto = (), Table.OUT if pass_unmatched else None
        for match in _matches(classifier):
            priority = MOST_SPECIFIC - service.height
            yield Rule(
                Stage.SWITCHOVER, Table.CLASSIFY, priority, {DIRECTION: direction, **match}, actions, goto
            )


def _matches(classifier: Classifier) -> Iterator[Match]:
    version = classifier.version[0]
    fixed: Match = {"eth_type": ETHERTYPE[version]}
    if classifier.protocol != ANY_PROTOCOL:
        fixed[PROTOCOL] = classifier.protocol[0]
    ranges = {
        f"ipv{version}_src": masked_blocks(*classifier.source, ADDRESS_BITS[version]),
        f"ipv{version}_dst": masked_blocks(*classifier.destination, ADDRESS_BITS[version]),
        SOURCE_PORT: masked_blocks(*classifier.source_port, 16),
        DESTINATION_PORT: masked_blocks(*classifier.destination_port, 16),
    }
    for blocks in itertools.product(*ranges.values()):
        yield fixed | {field: block for field, block in zip(ranges, blocks, strict=True) if block[1]}


def _split(service: Service) -> Iterator[Rule]:
    """Give each active path its share of the hash buckets."""
    shares = list(itertools.accumulate(path.share for path in service.active))
    edges = [0, *(round(share / shares[-1] * 2**BUCKET_BITS) for share in shares)]
    for path, (low, high) in zip(service.active, itertools.pairwise(edges), strict=True):
        for block in masked_blocks(low, high - 1, BUCKET_BITS):
            match: Match = {CHAIN: service.number, BUCKET: block} if block[1] else {CHAIN: service.number}
            yield Rule(Stage.SWITCHOVER, Table.SPLIT, 100, match, (Set(PATH, path.id),), Table.PIN)


def _account(service: Service, police: bool) -> Iterator[Rule | Meter]:
    meter = None
    if police:
        rate = min(math.ceil(service.declared.rate), 2**32 - 1)
        meter = FIRST_CHAIN_METER + service.number
        yield Meter(meter, rate, burst=max(rate // 4, 20))
    match: Match = {CHAIN: service.number}
    yield Rule(Stage.CARRY, Table.ACCOUNT, 100, match, goto=Table.ROUTE, meter=meter, subject=service.number)


def _carry(
    path: ServicePath, direction: int, chain: int, site: Site, border: int, addressing: Addressing
) -> Iterator[Placed]:
    """Each hop readdresses the packet to the next. A step's rule matches only its own server's port."""
    visits = [(step, site.server[server].at, vnf) for step, (server, vnf) in enumerate(path.steps)]
    if direction == REVERSE:
        visits.reverse()
    tags = [tag(path.id, direction, step) for step, _, _ in visits] + [tag(path.id, direction, LAST_STEP)]
    targets = [addressing.of_instance(port, vnf) for _, port, vnf in visits] + [addressing.of_switch(border)]
    first, *onward = (
        (Set("eth_src", t), Set("eth_dst", target)) for t, target in zip(tags, targets, strict=True)
    )

    if path.phase != "closed" and (path.phase, direction) != ("replying", FORWARD):
        chosen: Match = {PATH: path.id, DIRECTION: direction}
        enter = (Set(CHAIN, chain), *first)
        # The path's pins go with the rule that names it, which is the one that stays longest.
        subject = path.id if direction == REVERSE or not path.symmetric else 0
        yield border, Rule(Stage.SWITCHOVER, Table.ENTRY, 100, chosen, enter, Table.ACCOUNT, subject=subject)
    for (_, port, vnf), own_tag, actions in zip(visits, tags, onward, strict=False):
        returned: Match = {"in_port": port.number, "eth_src": own_tag}
        subject = addressing.vnfs[vnf]
        yield port.switch, Rule(Stage.CARRY, Table.STEP, 100, returned, actions, Table.ROUTE, subject=subject)
    leave = (Set(PATH, path.id), Set(DIRECTION, direction), Set(PHASE, LEAVING))
    after = Table.KEY if path.symmetric and path.phase != "closed" else Table.OUT
    yield border, Rule(Stage.CARRY, Table.EXIT, 100, {"eth_src": tags[-1]}, leave, after)
