"""One path's rules: into the fabric, from instance to instance, and out again."""

from collections.abc import Iterator
from itertools import pairwise, product

from ryu_apps.flows import fields as f
from ryu_apps.flows import hashing
from ryu_apps.flows.actions import Action, Clone, Copy, Resubmit, Set
from ryu_apps.flows.addresses import FABRIC_PREFIX, TAG_WAY, TO_SWITCH, Addressing, tag
from ryu_apps.flows.appliances import return_ports
from ryu_apps.flows.choices import REFRESH_CLIENT, default_place
from ryu_apps.flows.counters import Counter, counter_rule
from ryu_apps.flows.directory import TOWARDS
from ryu_apps.flows.protocols import TCP
from ryu_apps.flows.recheck import to_be_checked
from ryu_apps.flows.rules import Match, Order, Placed, Rule, atomic, ip_rules
from ryu_apps.flows.tables import Table
from ryu_apps.model.attachments import GATEWAYS
from ryu_apps.model.classifier import DIRECTIONS, FORWARD, REVERSE
from ryu_apps.model.service import Service, ServicePath
from ryu_apps.model.site_file import Site

PATH_AND_DIRECTION = f.ETH_SRC.part(8, 40)


def path_inputs(path: ServicePath, service: Service) -> object:
    """All that `path_rules` depends on. It stays the same when a path begins to drain."""
    is_replying, shares_clients = path.phase == "replying", _shares_clients(path, service)
    return path.mark, path.steps, path.defaults, is_replying, shares_clients, service.number, service.scope


def path_rules(path: ServicePath, service: Service, site: Site, addressing: Addressing) -> Iterator[Placed]:
    """Even a one-way path leads back, for ICMP errors and for what a VNF answers itself."""
    assert service.scope
    edges = site.switches_of(service.scope.endpoints)
    for direction in DIRECTIONS:
        yield from product(edges, [_enter(path, direction, site, addressing)])
        yield from _steps(path, direction, site, addressing)
        # An opener from before an edit may be on any switch.
        receivers = service.scope.ends[1 - direction].union(path.defaults[1 - direction])
        exits = site.endpoints_on if path.phase == "replying" else site.switches_of(receivers)
        yield from product(exits, _leave(path, direction, service, len(edges) > 1, site, addressing))


def retrace_rules(path: ServicePath, service: Service) -> Iterator[Rule]:
    kinds: Match = {} if service.request.symmetric else {f.ERROR: 1}
    match: Match = {f.PATH_AND_NONCE: path.mark, **kinds}
    refresh = REFRESH_CLIENT if service.request.affinity == "client" else ()
    actions = (Set(f.CHAIN, service.number), *refresh)
    # A switch must know a new path before another switch sends on it, so these precede the switchover.
    if path.id in service.held:
        yield from ip_rules(Table.RETRACE, 100, match | TCP, *actions, goto=Table.COMMIT, order=Order.CARRY)
    else:
        yield Rule(Order.CARRY, Table.RETRACE, 100, match, actions, Table.COMMIT)
    for old, _ in path.takes_over if path.phase == "replying" else ():
        renumber = Set(f.PATH_AND_NONCE, path.mark)
        yield atomic(Table.RETRACE, 200, {f.PATH: old, **kinds}, renumber, goto=Table.RETRACE)


def _step_field(path: ServicePath) -> f.Field:
    return f.ETH_SRC.part(0, max((len(path.steps) - 1).bit_length(), 1))


def _swap_bit(path: ServicePath) -> f.Field | None:
    """For an end with both gateways: it is 1 if the ingress's is `outside`, and the egress's `inside`."""
    return f.ETH_SRC.part(_step_field(path).bits) if any(len(names) > 1 for names in path.defaults) else None


def _variants(path: ServicePath) -> Iterator[tuple[Match, list[tuple[str, ...]]]]:
    """The path's defaults with at most one endpoint at each end, and the match that tells which they are."""
    bit = _swap_bit(path)
    for swapped, gateways in enumerate((GATEWAYS, GATEWAYS[::-1]) if bit else [GATEWAYS]):
        ends = [
            names if len(names) < 2 else (one,) for one, names in zip(gateways, path.defaults, strict=True)
        ]
        yield {bit: swapped} if bit else {}, ends


def _visits(path: ServicePath, direction: int) -> list[int]:
    return list(range(len(path.steps)))[:: -1 if direction == REVERSE else 1]


def _to_step(path: ServicePath, step: int, site: Site, addressing: Addressing) -> tuple[Action, ...]:
    server, vnf = path.steps[step]
    return Set(_step_field(path), step), Set(f.ETH_DST, addressing.of_instance(site.server[server].at, vnf))


def _to_owner(default: tuple[str, ...], site: Site, addressing: Addressing) -> tuple[Action, ...]:
    """Address the packet to the switch of the endpoint that owns its destination now."""
    find = (Set(f.PLACE, default_place(default, site, addressing)), Resubmit(Table.DESTINATION))
    return *find, Set(f.ETH_DST, FABRIC_PREFIX), Copy(f.PEER_SWITCH, TO_SWITCH)


def _enter(path: ServicePath, direction: int, site: Site, addressing: Addressing) -> Rule:
    actions: list[Action] = [Set(f.ETH_SRC, tag(path.id, direction)), Copy(f.WAY, TAG_WAY)]
    if bit := _swap_bit(path):
        # GATEWAY's first bit is TO_INSIDE, which a forward packet has if the two are swapped.
        actions.append(Copy(f.GATEWAY.part(direction), bit))
    if visits := _visits(path, direction):
        actions += _to_step(path, visits[0], site, addressing)
    else:
        actions += _to_owner(path.defaults[1 - direction], site, addressing)
    return counter_rule(Order.CARRY, path.id, Counter(direction), *actions)


def _steps(path: ServicePath, direction: int, site: Site, addressing: Addressing) -> Iterator[Placed]:
    """Each hop readdresses the packet to the next. A step's rule matches only its own server's port."""
    visits = _visits(path, direction)
    hops: list[tuple[int, Match, tuple[Action, ...]]]
    hops = [(step, {}, _to_step(path, after, site, addressing)) for step, after in pairwise(visits)]
    for match, ends in _variants(path) if visits else ():
        hops.append((visits[-1], match, _to_owner(ends[1 - direction], site, addressing)))
    for step, match, actions in hops:
        server, vnf = path.steps[step]
        for port in return_ports(site, server, direction):
            returned: Match = {
                "in_port": port.number,
                **_tagged(path, direction),
                _step_field(path): step,
                **match,
            }
            rule = Rule(
                Order.CARRY, Table.STEP, 90, returned, actions, Table.ROUTE, subject=addressing.vnfs[vnf]
            )
            yield port.switch, rule


def _tagged(path: ServicePath, direction: int) -> Match:
    return {PATH_AND_DIRECTION: PATH_AND_DIRECTION.read(tag(path.id, direction))}


def _leave(
    path: ServicePath, direction: int, service: Service, apart: bool, site: Site, addressing: Addressing
) -> Iterator[Rule]:
    assert service.scope
    senders = service.scope.ends[direction]
    for match, ends in _variants(path):
        # An answer goes back to the gateway that sent this, and one that enters again goes on to its own.
        gateways = ends[1 - direction if path.phase == "replying" else direction]
        towards = sum(TOWARDS.get(name, 0) for name in gateways)
        flags = direction << f.DIRECTION.offset | towards << f.GATEWAY.offset
        actions: list[Action] = [Set(f.FLAGS, flags), Set(f.MARK, path.mark), Copy(TAG_WAY, f.WAY)]
        if path.phase == "replying":
            actions += to_be_checked(path.vnfs, direction)
        elif apart and direction == FORWARD and _shares_clients(path, service):
            keep = (Set(f.CHAIN, service.number), *hashing.BY_CLIENT, Resubmit(Table.KEEP_CLIENT))
            actions.append(Clone(keep))
        actions += (
            Set(f.SIGNER, addressing.zone(min(senders)) if len(senders) == 1 else 0),
            Resubmit(Table.SIGN),
            Set(f.PLACE, default_place(ends[1 - direction], site, addressing)),
            Resubmit(Table.DESTINATION),
            Copy(f.PEER, f.ENDPOINT),
        )
        yield Rule(
            Order.CARRY, Table.EXIT, 100, _tagged(path, direction) | match, tuple(actions), Table.RECORD
        )


def _shares_clients(path: ServicePath, service: Service) -> bool:
    """Whether the egress's switch is to learn the path's clients too, for the connections that it opens."""
    return service.request.affinity == "client" and path.keeps_clients and not service.held
