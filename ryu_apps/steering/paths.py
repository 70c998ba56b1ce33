"""One path's rules: into the fabric, from instance to instance, and out again."""

from collections.abc import Iterator

from ryu_apps.chains.service import Service, ServicePath
from ryu_apps.config.site_file import Site
from ryu_apps.steering.addresses import WAY_OFFSET, Addressing, tag
from ryu_apps.steering.appliances import return_ports
from ryu_apps.steering.hashing import Basis
from ryu_apps.steering.rules import Action, Clone, Copy, Match, Placed, Resubmit, Rule, Set, Stage, flag
from ryu_apps.steering.tables import (
    CHAIN,
    DIRECTION,
    DIRECTIONS,
    ENDPOINT,
    FORGET,
    FORWARD,
    HELD,
    KNOWN,
    MARK,
    ONE_WAY,
    PATH_BITS,
    PATH_MASK,
    PATH_STATUS_BITS,
    PEER,
    RECHECK,
    SELECTOR,
    STATUS,
    WAY_BITS,
    Counter,
    Table,
)
from ryu_apps.steering.tally import counter_rule

PRIORITY = 90
"""Below release 0.1.0's rules in STEP and EXIT, which must carry its packets until they are removed."""
TCP_COUNTERS = (Counter.SYNS, Counter.OPENED, Counter.ENDING, Counter.CLOSED)
_HASH_CLIENT = (Set(SELECTOR, Basis.CLIENT), Resubmit(Table.HASH))


def path_rules(path: ServicePath, service: Service, site: Site, addressing: Addressing) -> Iterator[Placed]:
    """Even a one-way path leads back, for ICMP errors and for what a VNF answers itself."""
    edges = [site.endpoint[end].switch for end in path.ends]
    zones, apart = [addressing.zone(end) for end in path.ends], edges[0] != edges[1]
    counters = [*(TCP_COUNTERS if service.carries_tcp(path) else ())]
    counters += [Counter.FLOWS] if service.carries_others(path) else []
    for counter in counters:
        rule = counter_rule(Stage.CARRY, path.id, counter)
        # A connection that the egress opens is first seen there.
        yield from (
            (edge, rule) for edge in edges[: 1 + (apart and counter in (Counter.SYNS, Counter.FLOWS))]
        )

    forget = (flag(STATUS, FORGET),) if path.phase == "closed" or service.full else ()
    for direction in DIRECTIONS:
        first, last = edges[direction], edges[1 - direction]
        yield from _carry(path, direction, site, first, addressing.of_switch(last), addressing)
        tagged: Match = {"eth_src": (tag(path.id, direction, 0), 0xFFFF_FFFF_FF00)}
        leave: tuple[Action, ...] = (Set(MARK, path.mark), Set(STATUS, 0), *forget)
        if apart and direction == FORWARD and _shares_clients(path, service):
            keep = (
                Set(CHAIN, service.number),
                Set(DIRECTION, FORWARD),
                *_HASH_CLIENT,
                Resubmit(Table.KEEP_CLIENT),
            )
            leave += (Clone(keep),)
        ends = (Set(ENDPOINT, zones[1 - direction]), Set(PEER, zones[direction]))
        yield last, Rule(Stage.CARRY, Table.EXIT, PRIORITY, tagged, (*leave, *ends), Table.LEAVE)
        if path.phase != "closed":
            yield first, _recognise(path, service, direction, zones[direction], apart)


def _shares_clients(path: ServicePath, service: Service) -> bool:
    """Whether the egress's switch is to learn the path's clients too, for the connections that it opens."""
    return service.request.affinity == "client" and service.keeps_clients(path) and not service.held


def _recognise(path: ServicePath, service: Service, direction: int, zone: int, apart: bool) -> Rule:
    unusual = HELD * (path.id in service.held) | RECHECK * (path.phase == "replying")
    status = Set(STATUS, KNOWN | ONE_WAY * (not path.symmetric) | unusual, PATH_STATUS_BITS)
    actions: tuple[Action, ...] = (status, Set(CHAIN, service.number), Set(DIRECTION, direction))
    if service.request.affinity == "client":
        # A client is kept for as long as it is looked up.
        actions += (Clone((*_HASH_CLIENT, Resubmit(Table.CLIENTS))),)
    match: Match = {MARK: (path.mark, PATH_MASK), ENDPOINT: zone}
    # Two switches cannot change over at once, so each knows a new path before the other sends on it.
    return Rule(Stage.SWITCHOVER, Table.PATHS, 100, match, actions, wave=-(apart and not unusual))


def _carry(
    path: ServicePath, direction: int, site: Site, edge: int, exit_address: int, addressing: Addressing
) -> Iterator[Placed]:
    """Each hop readdresses the packet to the next. A step's rule matches only its own server's port."""
    visits = list(enumerate(path.steps))
    step_bits = max((len(visits) - 1).bit_length(), WAY_OFFSET)
    mask = 0xFFFF_FFFF_FF00 | (1 << step_bits) - 1
    if direction != FORWARD:
        visits.reverse()
    first, *onward = [
        *(
            (
                Set("eth_src", step, step_bits),
                Set("eth_dst", addressing.of_instance(site.server[server].at, vnf)),
            )
            for step, (server, vnf) in visits
        ),
        (Set("eth_dst", exit_address),),
    ]
    new_tag = (
        Set("eth_src", tag(path.id, direction, 0)),
        Copy(MARK, "eth_src", WAY_BITS, PATH_BITS, WAY_OFFSET),
    )
    yield edge, counter_rule(Stage.CARRY, path.id, Counter(direction), *new_tag, *first)
    for (step, (server, vnf)), actions in zip(visits, onward, strict=True):
        for port in return_ports(site, server, direction):
            returned: Match = {"in_port": port.number, "eth_src": (tag(path.id, direction, step), mask)}
            subject = addressing.vnfs[vnf]
            yield (
                port.switch,
                Rule(Stage.CARRY, Table.STEP, PRIORITY, returned, actions, Table.ROUTE, subject=subject),
            )
