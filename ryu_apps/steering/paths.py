"""One path's rules: into the fabric, from instance to instance, and out again."""

from collections.abc import Iterator

from ryu_apps.chains.classifier import DIRECTIONS, FORWARD, REVERSE
from ryu_apps.chains.service import Service, ServicePath
from ryu_apps.config.attachments import INSIDE, OUTSIDE
from ryu_apps.config.site_file import Site
from ryu_apps.steering import hashing
from ryu_apps.steering.addresses import FABRIC_PREFIX, TAG_WAY, TO_SWITCH, Addressing, tag
from ryu_apps.steering.appliances import return_ports
from ryu_apps.steering.choices import REFRESH_CLIENT, default_place
from ryu_apps.steering.counters import Counter, counter_rule
from ryu_apps.steering.directory import TOWARDS
from ryu_apps.steering.fields import (
    CHAIN,
    DIRECTION,
    ENDPOINT,
    ERROR,
    ETH_DST,
    ETH_SRC,
    FLAGS,
    GATEWAY,
    MARK,
    PATH,
    PATH_AND_NONCE,
    PEER,
    PEER_SWITCH,
    PLACE,
    SIGNER,
    WAY,
    Field,
)
from ryu_apps.steering.protocols import TCP
from ryu_apps.steering.recheck import to_be_checked
from ryu_apps.steering.rules import Action, Clone, Copy, Match, Order, Placed, Resubmit, Rule, Set, ip_rules
from ryu_apps.steering.tables import Table

PATH_AND_DIRECTION = ETH_SRC.part(8, 40)
Ends = tuple[tuple[str, ...], ...]


def path_rules(path: ServicePath, service: Service, site: Site, addressing: Addressing) -> Iterator[Placed]:
    """Even a one-way path leads back, for ICMP errors and for what a VNF answers itself."""
    assert service.scope
    edges = site.switches_of(service.scope.endpoints)
    at_edges = list(_retrace(path, service)) if path in service.open_paths else []
    for direction in DIRECTIONS:
        at_edges.append(_enter(path, direction, site, addressing))
        yield from _steps(path, direction, site, addressing)
        receivers = service.scope.ends[1 - direction].union(path.defaults[1 - direction])
        exits = site.endpoints_on if path.phase == "replying" else site.switches_of(receivers)
        for rule in _leave(path, direction, service, len(edges) > 1, site, addressing):
            yield from ((switch, rule) for switch in exits)
    yield from ((switch, rule) for switch in edges for rule in at_edges)


def _retrace(path: ServicePath, service: Service) -> Iterator[Rule]:
    match: Match = (
        {PATH_AND_NONCE: path.mark} if service.request.symmetric else {PATH_AND_NONCE: path.mark, ERROR: 1}
    )
    actions = (Set(CHAIN, service.number), *(REFRESH_CLIENT if service.request.affinity == "client" else ()))
    # A switch must know a new path before another switch sends on it, so these precede the switchover.
    if path.id in service.held:
        yield from ip_rules(Table.RETRACE, 100, match | TCP, *actions, goto=Table.COMMIT, order=Order.CARRY)
    else:
        yield Rule(Order.CARRY, Table.RETRACE, 100, match, actions, Table.COMMIT)
    for old, _ in path.takes_over if path.phase == "replying" else ():
        yield Rule(
            Order.SWITCHOVER,
            Table.RETRACE,
            200,
            {PATH: old},
            (Set(PATH_AND_NONCE, path.mark),),
            Table.RETRACE,
        )


def _step_field(path: ServicePath) -> Field:
    return ETH_SRC.part(0, max((len(path.steps) - 1).bit_length(), 1))


def _swap_bit(path: ServicePath) -> Field | None:
    """If an end has both gateways, this bit of the tag says that `outside` is the ingress's, or `inside` the egress's."""
    return ETH_SRC.part(_step_field(path).bits) if any(len(names) > 1 for names in path.defaults) else None


def _variants(path: ServicePath) -> list[tuple[Match, Ends]]:
    """The path's defaults with at most one endpoint at each end, and the match that tells which they are."""
    if not (bit := _swap_bit(path)):
        return [({}, path.defaults)]
    return [
        (
            {bit: swapped},
            tuple(
                (one,) if len(names) > 1 else names
                for one, names in zip(gateways, path.defaults, strict=True)
            ),
        )
        for swapped, gateways in enumerate(((INSIDE, OUTSIDE), (OUTSIDE, INSIDE)))
    ]


def _visits(path: ServicePath, direction: int) -> list[int]:
    return list(range(len(path.steps)))[:: -1 if direction == REVERSE else 1]


def _to_step(path: ServicePath, step: int, site: Site, addressing: Addressing) -> tuple[Action, ...]:
    server, vnf = path.steps[step]
    return Set(_step_field(path), step), Set(ETH_DST, addressing.of_instance(site.server[server].at, vnf))


def _to_owner(default: int) -> tuple[Action, ...]:
    """Address the packet to the switch of the endpoint that owns its destination now."""
    return (
        Set(PLACE, default),
        Resubmit(Table.DESTINATION),
        Set(ETH_DST, FABRIC_PREFIX),
        Copy(PEER_SWITCH, TO_SWITCH),
    )


def _enter(path: ServicePath, direction: int, site: Site, addressing: Addressing) -> Rule:
    actions: list[Action] = [Set(ETH_SRC, tag(path.id, direction, 0)), Copy(WAY, TAG_WAY)]
    if bit := _swap_bit(path):
        # GATEWAY's first bit is TO_INSIDE, which a forward packet has if the two are swapped.
        actions.append(Copy(GATEWAY.part(direction), bit))
    if visits := _visits(path, direction):
        actions += _to_step(path, visits[0], site, addressing)
    else:
        actions += _to_owner(default_place(path.defaults[1 - direction], site, addressing))
    return counter_rule(Order.CARRY, path.id, Counter(direction), *actions)


def _steps(path: ServicePath, direction: int, site: Site, addressing: Addressing) -> Iterator[Placed]:
    """Each hop readdresses the packet to the next. A step's rule matches only its own server's port."""
    visits = _visits(path, direction)
    for position, step in enumerate(visits):
        onward: list[tuple[Match, tuple[Action, ...]]]
        if position + 1 < len(visits):
            onward = [({}, _to_step(path, visits[position + 1], site, addressing))]
        else:
            onward = [
                (match, _to_owner(default_place(ends[1 - direction], site, addressing)))
                for match, ends in _variants(path)
            ]
        server, vnf = path.steps[step]
        for port in return_ports(site, server, direction):
            returned: Match = {"in_port": port.number, **_tagged(path, direction), _step_field(path): step}
            for match, actions in onward:
                subject = addressing.vnfs[vnf]
                yield (
                    port.switch,
                    Rule(
                        Order.CARRY, Table.STEP, 90, returned | match, actions, Table.ROUTE, subject=subject
                    ),
                )


def _tagged(path: ServicePath, direction: int) -> Match:
    return {PATH_AND_DIRECTION: PATH_AND_DIRECTION.read(tag(path.id, direction, 0))}


def _leave(
    path: ServicePath, direction: int, service: Service, apart: bool, site: Site, addressing: Addressing
) -> Iterator[Rule]:
    assert service.scope
    senders = service.scope.ends[direction]
    for match, ends in _variants(path):
        # An answer goes back to the gateway that sent this, and one that enters again goes on to its own.
        gateways = ends[1 - direction if path.phase == "replying" else direction]
        actions: list[Action] = [
            Set(
                FLAGS,
                direction << DIRECTION.offset
                | sum(TOWARDS.get(name, 0) for name in gateways) << GATEWAY.offset,
            ),
            Set(MARK, path.mark),
            Copy(TAG_WAY, WAY),
        ]
        if path.phase == "replying":
            actions += to_be_checked(path.vnfs, direction)
        elif apart and direction == FORWARD and _shares_clients(path, service):
            actions.append(
                Clone((Set(CHAIN, service.number), *hashing.BY_CLIENT, Resubmit(Table.KEEP_CLIENT)))
            )
        actions += (
            Set(SIGNER, addressing.zone(min(senders)) if len(senders) == 1 else 0),
            Resubmit(Table.SIGN),
            Set(PLACE, default_place(ends[1 - direction], site, addressing)),
            Resubmit(Table.DESTINATION),
            Copy(PEER, ENDPOINT),
        )
        yield Rule(
            Order.CARRY, Table.EXIT, 100, _tagged(path, direction) | match, tuple(actions), Table.RECORD
        )


def _shares_clients(path: ServicePath, service: Service) -> bool:
    """Whether the egress's switch is to learn the path's clients too, for the connections that it opens."""
    return service.request.affinity == "client" and service.keeps_clients(path) and not service.held
