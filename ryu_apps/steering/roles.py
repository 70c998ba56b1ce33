"""The rules that follow from all of an endpoint's chains together."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ryu_apps.chains.classifier import Classifier, ClassifierIndex
from ryu_apps.chains.scope import Scope, span
from ryu_apps.chains.state import State
from ryu_apps.config.prefixes import EVERYWHERE, MULTICAST
from ryu_apps.config.site_file import Site
from ryu_apps.runtime.errors import Conflict
from ryu_apps.steering.addresses import Addressing
from ryu_apps.steering.chains import MOST_SPECIFIC
from ryu_apps.steering.connections import SWAP_PORTS
from ryu_apps.steering.headers import header_matches
from ryu_apps.steering.rules import Action, Clone, Match, Placed, Resubmit, Rule, Set, Stage, flag
from ryu_apps.steering.tables import (
    CONSULTED,
    DIRECTION,
    DIRECTIONS,
    ENDPOINT,
    FORWARD,
    KNOWN,
    MARK,
    PEER,
    REVERSE,
    STATUS,
    Table,
)
from ryu_apps.steering.tracking import FRAGMENT, WHOLE, ip_rules

MOST_GROUPS = 0xFFFF - MOST_SPECIFIC
"""Each of an endpoint's multicast classifiers takes a priority of its own.

Only a site file that was edited while the controller was down can make more, and those get no rule.
"""


class Roles(NamedTuple):
    ends: frozenset[tuple[int, str]]
    """Each endpoint, with a direction in which it sends the packets of some chain."""
    exempt: frozenset[tuple[Scope, bool]]
    """The exempt chains, with whether each is symmetric."""


def roles_of(state: State) -> Roles:
    exempt = map(state.services.__getitem__, state.index.exempt)
    return Roles(
        frozenset(state.index.ends), frozenset((s.scope, s.request.symmetric) for s in exempt if s.scope)
    )


def role_rules(roles: Roles, site: Site, addressing: Addressing) -> Iterator[Placed]:
    groups = _groups(roles, site)
    for name in site.endpoint.keys() & {name for _, name in roles.ends}:
        directions = [d for d in DIRECTIONS if (d, name) in roles.ends or (d == FORWARD and name in groups)]
        own: Match = {ENDPOINT: addressing.zone(name)}
        for rule in (*_orient(own, directions), *_copy_groups(own, groups.get(name, []), addressing)):
            yield site.endpoint[name].switch, rule


def refuse_too_many_groups(state: State, site: Site, before: tuple[State, Site] | None = None) -> None:
    """Raises Conflict if an endpoint has too many multicast classifiers, and more than it had before."""
    roles = roles_of(state)
    if before and before[1] is site and roles_of(before[0]).exempt >= roles.exempt:
        return
    for name, groups in sorted(_groups(roles, site).items()):
        if (total := len(dict(groups))) <= MOST_GROUPS:
            continue
        if not before or total > len(dict(_groups(roles_of(before[0]), before[1]).get(name, ()))):
            raise Conflict(
                f"the chains without VNFs would pass the multicast of {name} by {total:,} classifiers, "
                f"and the limit is {MOST_GROUPS:,}",
                "match",
            )


def _orient(own: Match, directions: list[int]) -> Iterator[Rule]:
    """A new connection is tried as a client's and then as a server's.

    Each try puts one of its ports in the cache's key, so neither is made where no chain could match.
    """
    yield Rule(Stage.SWITCHOVER, Table.ORIENT, 100, own, (Set(DIRECTION, directions[0]),), Table.KEY)
    if len(directions) > 1:
        turn = (Set(DIRECTION, REVERSE), Set(MARK, 0), flag(STATUS, KNOWN, 0), flag(STATUS, CONSULTED, 0))
        missed = {**own, DIRECTION: FORWARD}
        for kind, swap, goto in ((WHOLE, (), Table.KEY), (FRAGMENT, SWAP_PORTS, Table.INHERIT)):
            match = {**missed, "ip_frag": kind}
            yield from ip_rules(Table.CLASSIFY, 2, match, *turn, *swap, goto=goto, stage=Stage.SWITCHOVER)


def _groups(roles: Roles, site: Site) -> dict[str, list[tuple[Classifier, str]]]:
    """By sender, the multicast that its exempt chains match, with the far end of each.

    Multicast counts as a gateway's, so the classifiers alone would take it to no other endpoint.
    """
    groups = defaultdict(list)
    for scope, symmetric in roles.exempt:
        ends = scope.ends
        for classifier in scope.classifiers if site.endpoint.keys() >= set(ends) else ():
            version = classifier.version[0]
            for direction, header in enumerate((classifier, classifier.mirrored())[: 1 + symmetric]):
                if header.destination == span(EVERYWHERE[version]):
                    groups[ends[direction]].append(
                        (header._replace(destination=span(MULTICAST[version])), ends[1 - direction])
                    )
    return {
        name: found for name, found in groups.items() if any(site.endpoint[far].prefixes for _, far in found)
    }


def _copy_groups(own: Match, groups: list[tuple[Classifier, str]], addressing: Addressing) -> Iterator[Rule]:
    if not (headers := list({header for header, _ in groups})):
        return
    index = ClassifierIndex().patched((), {1: ("", [wider for wider, _ in groups])})
    receivers: dict[Classifier, list[str]] = defaultdict(list)
    for position, (_, place) in index.near(headers):
        if groups[place][0].contains(headers[position]):
            receivers[headers[position]].append(groups[place][1])
    headers.sort(key=lambda header: (len(receivers[header]), header))
    for priority, header in enumerate(headers[:MOST_GROUPS], MOST_SPECIFIC + 1):
        zones = sorted(set(map(addressing.zone, receivers[header])))
        copies: tuple[Action, ...] = tuple(Clone((Set(PEER, zone), Resubmit(Table.PASS))) for zone in zones)
        for match in header_matches([header], FORWARD):
            yield Rule(Stage.SWITCHOVER, Table.CLASSIFY, priority, own | match, copies)
