"""Packets that take no path: unmatched ones, those of a chain that fails open, and copies of multicast.

Their connections are pinned all the same. That tells who opened each, should a chain come to cover it, and
to which gateway its answers go.
"""

from collections.abc import Iterator

from ryu_apps.flows import fields as f
from ryu_apps.flows import hashing
from ryu_apps.flows.actions import Action, Copy, Resubmit, Set
from ryu_apps.flows.addresses import (
    FABRIC_PREFIX,
    PASSED,
    PASSED_FROM_OUTSIDE,
    PASSED_NO_PIN,
    PASSED_TO,
    PASSED_WAY,
    TO_SWITCH,
)
from ryu_apps.flows.counters import Counter
from ryu_apps.flows.rules import Match, Rule, atomic, fixed
from ryu_apps.flows.tables import Table
from ryu_apps.model.site_file import Site

ADDRESS_TO_PLACE: tuple[Action, ...] = (
    Set(f.ETH_DST, FABRIC_PREFIX | 1 << PASSED.offset),
    Copy(f.PEER_SWITCH, TO_SWITCH),
    Copy(f.PEER.part(0, PASSED_TO.bits), PASSED_TO),
)
BYPASS = Set(f.CHAIN, f.BYPASSED)
"""Follow this with CHOOSE. PLACE says who gets the packet if no endpoint lists its destination."""


def bypass_rules(site: Site) -> Iterator[Rule]:
    yield from (*_unmatched(site), *_choose(site), _send(), *_arrive())


def _unmatched(site: Site) -> Iterator[Rule]:
    """These are written in one step with the classifiers, or they would let a chain's traffic through."""
    passing = (Set(f.PLACE, f.ANY_GATEWAY), BYPASS)
    # Were a stray pinned, its sender would count as the opener, and the real opener would skip its chain.
    for stray in (0, 1) if site.unmatched == "pass" else ():
        actions = (*passing, Set(f.NO_PIN, 1)) if stray else passing
        yield atomic(Table.CHOOSE, 560, {f.CHAIN: f.UNMATCHED, f.STRAY: stray}, *actions, goto=Table.CHOOSE)


def _choose(site: Site) -> Iterator[Rule]:
    own: Match = {f.CHAIN: f.BYPASSED}
    yield fixed(Table.CHOOSE, 600, {**own, f.RECHECKING: 1}, goto=Table.DELIVER)
    yield fixed(Table.CHOOSE, 200, {**own, f.PATH: 0, f.PINNED: 1}, goto=Table.COMMIT)
    way = hashing.BY_CONNECTION if site.sole_edge is None else ()
    yield fixed(Table.CHOOSE, 100, own, Set(f.PATH_AND_NONCE, 0), Set(f.PINNED, 0), *way, goto=Table.COMMIT)


def _send() -> Rule:
    """This is what COUNT does for the path 0."""
    actions = (
        Resubmit(Table.DESTINATION),
        Copy(f.ENDPOINT, f.SIGNER),
        Resubmit(Table.SIGN),
        *ADDRESS_TO_PLACE,
        Copy(f.WAY, PASSED_WAY),
        Copy(f.NO_PIN, PASSED_NO_PIN),
        Copy(f.GATEWAY.part(0), PASSED_FROM_OUTSIDE),
    )
    return fixed(Table.COUNT, Counter.FORWARD, {f.PATH: 0, f.SELECTOR.part(1, 31): 0}, *actions)


def _arrive() -> Iterator[Rule]:
    for from_outside, answers_go in enumerate((f.TO_INSIDE, f.TO_OUTSIDE)):
        actions = (
            Set(f.FLAGS, answers_go << f.GATEWAY.offset),
            Copy(PASSED_NO_PIN, f.NO_PIN),
            Set(f.MARK, 0),
            Copy(PASSED_WAY, f.WAY),
            Set(f.PLACE, 0),
            Copy(PASSED_TO, f.PEER.part(0, PASSED_TO.bits)),
            Resubmit(Table.DESTINATION),
            Copy(f.PEER, f.ENDPOINT),
        )
        yield fixed(
            Table.EXIT, 200, {PASSED: 1, PASSED_FROM_OUTSIDE: from_outside}, *actions, goto=Table.RECORD
        )
