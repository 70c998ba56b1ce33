"""Which of its chain's paths a packet takes: the pinned one, its client's, or that of its bucket."""

import itertools
import math
from collections.abc import Iterator

from ryu_apps.flows import fields as f
from ryu_apps.flows import hashing
from ryu_apps.flows.actions import Action, KeepClient, Pop, Push, Resubmit, Set
from ryu_apps.flows.addresses import Addressing
from ryu_apps.flows.bypass import BYPASS
from ryu_apps.flows.protocols import TCP
from ryu_apps.flows.rules import Match, Order, Rule, atomic, fixed, ip_rules, masked_blocks
from ryu_apps.flows.tables import Table
from ryu_apps.model.classifier import DIRECTIONS
from ryu_apps.model.service import Service, ServicePath
from ryu_apps.model.site_file import Site

ROUNDING = 0.01
"""The part of its share that a path may gain or lose, if that spares the fine hash."""
REFRESH_CLIENT: tuple[Action, ...] = (
    Push(f.PATH_AND_NONCE),
    Push(f.WAY),
    *hashing.BY_CLIENT,
    Resubmit(Table.CLIENTS),
    Pop(f.WAY),
    Pop(f.PATH_AND_NONCE),
)
"""Looking a client up restarts the idle timeout of its learned entry."""


def choice_rules() -> Iterator[Rule]:
    yield fixed(Table.CHOOSE, 800, {f.COPYING: 1})
    yield fixed(Table.SPLIT, 0, {f.FINE_KNOWN: 0}, *hashing.FINELY, goto=Table.SPLIT)


def chain_choices(service: Service, site: Site, addressing: Addressing) -> Iterator[Rule]:
    """A chain's rules in CHOOSE and SPLIT. A packet that matches none of them is dropped."""
    own: Match = {f.CHAIN: service.number}
    if not service.request.vnfs:
        pass_copy = (Set(f.COPYING, 0), Set(f.NO_PIN, 1), BYPASS)
        yield atomic(Table.CHOOSE, 810, {**own, f.COPYING: 1}, *pass_copy, goto=Table.CHOOSE)
    if not service.request.symmetric:
        yield atomic(Table.CHOOSE, 550, {**own, f.ANSWER: 1}, Set(f.CHAIN, f.UNMATCHED), goto=Table.CHOOSE)
    pinnable = [path for path in service.open_paths if path.phase != "replying"]
    for path in pinnable:
        yield from _pinned(path, service)
    if service.full:
        yield atomic(Table.CHOOSE, 150, {**own, f.PATH: 0, f.NO_PIN: 0})

    by_client = service.request.affinity == "client"
    if by_client:
        # The switch deletes the entries that this rule has learned when the rule is deleted.
        learn = KeepClient(service.number, site.pins.tcp_idle_timeout)
        yield Rule(Order.CARRY, Table.KEEP_CLIENT, 100, {**own, f.NO_PIN: 0, f.VISITING: 0}, (learn,))
    if service.active:
        look_up = hashing.BY_CONNECTION
        if by_client:
            look_up = (Set(f.PATH, 0), *hashing.BY_CLIENT, Resubmit(Table.CLIENTS))
        yield atomic(Table.CHOOSE, 100, own, Set(f.PINNED, 0), *look_up, goto=Table.SPLIT)
        yield from _split(service)
        for path in pinnable:
            if by_client and path.keeps_clients:
                yield from _of_client(path, service)
    elif service.request.fail_open and service.scope:
        for direction in DIRECTIONS:
            place = default_place(service.scope.defaults(site)[1 - direction], site, addressing)
            fail_open = (Set(f.PLACE, place), BYPASS)
            yield atomic(Table.CHOOSE, 100, {**own, f.DIRECTION: direction}, *fail_open, goto=Table.CHOOSE)


def default_place(names: tuple[str, ...], site: Site, addressing: Addressing) -> int:
    """Where a packet goes if no endpoint lists its destination, as a value of PLACE."""
    if len(names) > 1:
        return f.ANY_GATEWAY
    return sum(addressing.place(site.endpoint[name].switch, name) for name in names if name in site.endpoint)


def _pinned(path: ServicePath, service: Service) -> Iterator[Rule]:
    on_path: Match = {f.CHAIN: service.number, f.PATH: path.id}
    refresh = REFRESH_CLIENT if service.request.affinity == "client" else ()
    if path.id in service.held:
        # While its path is cut, TCP waits, since another instance would reset it. The rest make a detour.
        yield from ip_rules(Table.CHOOSE, 210, on_path | TCP, goto=Table.COMMIT, order=Order.SWITCHOVER)
        yield atomic(Table.CHOOSE, 200, on_path, Set(f.PATH, 0), Set(f.NO_PIN, 1), goto=Table.CHOOSE)
    else:
        yield atomic(Table.CHOOSE, 200, on_path, *refresh, goto=Table.COMMIT)
    for old, _ in path.takes_over:
        move = (Set(f.PATH_AND_NONCE, path.mark), Set(f.PINNED, 0))
        yield atomic(Table.CHOOSE, 200, {**on_path, f.PATH: old}, *move, goto=Table.CHOOSE)


def _of_client(path: ServicePath, service: Service) -> Iterator[Rule]:
    on_path: Match = {f.CHAIN: service.number, f.PATH: path.id}
    if path.id in service.held:
        # While its path is cut, a client's new connections go elsewhere, and it does not.
        yield atomic(Table.SPLIT, 200, on_path, Set(f.PATH, 0), Set(f.VISITING, 1), goto=Table.SPLIT)
    else:
        yield atomic(Table.SPLIT, 200, on_path, goto=Table.COMMIT)
    for old, _ in path.takes_over:
        move = (Set(f.PATH_AND_NONCE, path.mark), Resubmit(Table.KEEP_CLIENT))
        yield atomic(Table.SPLIT, 200, {**on_path, f.PATH: old}, *move, goto=Table.SPLIT)


def _split(service: Service) -> Iterator[Rule]:
    """Each path gets its whole buckets. The fine hash divides the others by what each path still lacks."""
    total = sum(path.share for path in service.active)
    due = [path.share / total * 2**f.BUCKET.bits for path in service.active]
    whole = list(map(round, due))
    if sum(whole) != 2**f.BUCKET.bits or any(
        abs(a - b) > ROUNDING * b for a, b in zip(whole, due, strict=True)
    ):
        whole = list(map(math.floor, due))
    lacking = [max(b - a, 0) * (sum(whole) < 2**f.BUCKET.bits) for a, b in zip(whole, due, strict=True)]
    fine = [
        round(part / (sum(lacking) or 1) * 2**f.FINE_BUCKET.bits) for part in itertools.accumulate(lacking)
    ]

    keep = (Resubmit(Table.KEEP_CLIENT),) if service.request.affinity == "client" else ()
    own: Match = {f.CHAIN: service.number}
    levels = (
        (100, own, f.BUCKET, itertools.accumulate(whole)),
        (90, {**own, f.FINE_KNOWN: 1}, f.FINE_BUCKET, fine),
    )
    for priority, match, field, edges in levels:
        for path, (low, high) in zip(service.active, itertools.pairwise((0, *edges)), strict=True):
            for block in masked_blocks(low, high - 1, field.bits):
                take = (Set(f.PATH_AND_NONCE, path.mark), *keep)
                yield atomic(Table.SPLIT, priority, {**match, field: block}, *take, goto=Table.COMMIT)
