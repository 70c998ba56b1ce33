"""One path's rules: into the fabric, from instance to instance, and out again."""

from collections.abc import Iterator

from ryu_apps.chains.service import Service, ServicePath
from ryu_apps.config.site_file import Site
from ryu_apps.steering.addresses import WAY_OFFSET, Addressing, tag
from ryu_apps.steering.hashing import Basis
from ryu_apps.steering.rules import Action, Clone, Copy, Match, Placed, Resubmit, Rule, Set, Stage, flag
from ryu_apps.steering.tables import (
    CHAIN,
    DIRECTIONS,
    FORGET,
    FORWARD,
    HELD,
    KNOWN,
    MARK,
    ONE_WAY,
    PATH_BITS,
    PATH_MASK,
    PATH_STATUS_BITS,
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


def path_rules(
    path: ServicePath, service: Service, site: Site, edge: int, addressing: Addressing
) -> Iterator[Placed]:
    """Even a one-way path leads back, for ICMP errors and for what a VNF answers itself."""
    for direction in DIRECTIONS:
        yield from _carry(path, direction, site, edge, addressing)
    counters = [*(TCP_COUNTERS if service.carries_tcp(path) else ())]
    counters += [Counter.FLOWS] if service.carries_others(path) else []
    yield from ((edge, counter_rule(Stage.CARRY, path.id, counter)) for counter in counters)

    forget = (flag(STATUS, FORGET),) if path.phase == "closed" or service.full else ()
    tagged: Match = {"eth_src": (tag(path.id, 0, 0), 0xFFFF_FFFF_0000)}
    leave = (Set(MARK, path.mark), Set(STATUS, 0), *forget)
    yield edge, Rule(Stage.CARRY, Table.EXIT, PRIORITY, tagged, leave, Table.LEAVE)
    if path.phase != "closed":
        yield edge, _recognise(path, service)


def _recognise(path: ServicePath, service: Service) -> Rule:
    status = KNOWN | ONE_WAY * (not path.symmetric) | HELD * (path.id in service.held)
    status |= RECHECK * (path.phase == "replying")
    actions: tuple[Action, ...] = (Set(STATUS, status, PATH_STATUS_BITS), Set(CHAIN, service.number))
    if service.request.affinity == "client":
        # A client is kept for as long as it is looked up.
        actions += (Clone((Set(SELECTOR, Basis.CLIENT), Resubmit(Table.HASH), Resubmit(Table.CLIENTS))),)
    return Rule(Stage.SWITCHOVER, Table.PATHS, 100, {MARK: (path.mark, PATH_MASK)}, actions)


def _carry(
    path: ServicePath, direction: int, site: Site, edge: int, addressing: Addressing
) -> Iterator[Placed]:
    """Each hop readdresses the packet to the next. A step's rule matches only its own server's port."""
    visits = [(step, site.server[server].at, vnf) for step, (server, vnf) in enumerate(path.steps)]
    step_bits = max((len(visits) - 1).bit_length(), WAY_OFFSET)
    mask = 0xFFFF_FFFF_FF00 | (1 << step_bits) - 1
    if direction != FORWARD:
        visits.reverse()
    first, *onward = [
        *(
            (Set("eth_src", step, step_bits), Set("eth_dst", addressing.of_instance(port, vnf)))
            for step, port, vnf in visits
        ),
        (Set("eth_dst", addressing.of_switch(edge)),),
    ]
    new_tag = (
        Set("eth_src", tag(path.id, direction, 0)),
        Copy(MARK, "eth_src", WAY_BITS, PATH_BITS, WAY_OFFSET),
    )
    yield edge, counter_rule(Stage.CARRY, path.id, Counter(direction), *new_tag, *first)
    for (step, port, vnf), actions in zip(visits, onward, strict=True):
        returned: Match = {"in_port": port.number, "eth_src": (tag(path.id, direction, step), mask)}
        subject = addressing.vnfs[vnf]
        yield (
            port.switch,
            Rule(Stage.CARRY, Table.STEP, PRIORITY, returned, actions, Table.ROUTE, subject=subject),
        )
