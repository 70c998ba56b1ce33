"""Which chain a packet belongs to. These rules must agree with `chains.fate`.

A classifier has rules for the packets of a connection's opener, and for answers that have no path to
retrace. One that matches in reverse has both once more, at a lower priority.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ryu_apps.chains.classifier import ANY_PORT, ANY_PROTOCOL, PORT_PROTOCOLS, Classifier
from ryu_apps.chains.scope import EGRESS, Entry, Scope, Side, gateway_for, is_whole
from ryu_apps.chains.service import Service
from ryu_apps.config.attachments import SiteEndpoint
from ryu_apps.config.prefixes import MULTICAST, Range
from ryu_apps.config.site_file import Site
from ryu_apps.steering.addresses import Addressing
from ryu_apps.steering.directory import TOWARDS
from ryu_apps.steering.fields import (
    ANSWER,
    CHAIN,
    COPYING,
    DESTINATION_PORT,
    DROPPED,
    ENDPOINT,
    GATEWAY,
    IP_DST,
    IP_PROTO,
    IP_SRC,
    LISTED,
    OPENED_BY,
    PEER,
    PLACE,
    PORTS_LOADED,
    PROTOCOL,
    RECHECKING,
    RESPONDER_PORT,
    SOURCE_PORT,
    ports_of,
)
from ryu_apps.steering.pinning import going
from ryu_apps.steering.protocols import WHOLE
from ryu_apps.steering.rules import (
    ETHERTYPE,
    Action,
    Clone,
    Copy,
    Match,
    Order,
    Placed,
    Resubmit,
    Rule,
    Set,
    fixed,
    ip_rules,
    masked_blocks,
    prefix_match,
)
from ryu_apps.steering.tables import Table

TO_ITSELF, MULTICAST_COPIES, FOREIGN, FORWARDS, IN_REVERSE = 65_535, 65_534, 60_000, 40_000, 20_000
"""Priorities. The last three are each for the most specific of their kind."""
CLASSIFY: tuple[Action, ...] = (
    Set(PLACE, 0),
    Set(LISTED, 0),
    Resubmit(Table.DESTINATION),
    Resubmit(Table.CLASSIFY),
)
"""These set CHAIN and DIRECTION."""
_PROTOCOL_NAMES = {number: name for name, number in PORT_PROTOCOLS.items()}


def key_rules() -> Iterator[Rule]:
    """Put in registers what classifiers need, where a fragment can have it too."""
    protocol = Copy(IP_PROTO, PROTOCOL)
    yield from ip_rules(Table.KEY, 100, {}, protocol, *CLASSIFY, goto=Table.CHOOSE)
    for name, number in PORT_PROTOCOLS.items():
        for is_answer, port in enumerate(reversed(ports_of(name))):
            load = (protocol, Copy(port, RESPONDER_PORT), *CLASSIFY)
            yield from ip_rules(
                Table.KEY, 200, {"ip_proto": number, ANSWER: is_answer}, *load, goto=Table.CHOOSE
            )


def own_address_rule(zone: int) -> Rule:
    return fixed(Table.CLASSIFY, TO_ITSELF, {ENDPOINT: zone, PEER: zone}, Set(CHAIN, DROPPED))


def multicast_rules(
    sender: SiteEndpoint, neighbours: Iterable[SiteEndpoint], addressing: Addressing
) -> Iterator[Rule]:
    """Each copy is classified as if it were addressed to its neighbour, and passes only through no VNF."""
    places = sorted((addressing.place(end.switch, end.name), end.versions) for end in neighbours)
    classify: tuple[Action, ...] = (
        Set(LISTED, 1),
        Set(COPYING, 1),
        Resubmit(Table.CLASSIFY),
        Resubmit(Table.CHOOSE),
    )
    own: Match = {ENDPOINT: addressing.zone(sender.name), COPYING: 0, ANSWER: 0, RECHECKING: 0}
    for version, groups in MULTICAST.items():
        match = {"eth_type": ETHERTYPE[version], **own, **prefix_match(IP_DST[version], groups)}
        copies = (Clone((Set(PLACE, place), *classify)) for place, versions in places if version in versions)
        actions = (*copies, Set(COPYING, 2), Resubmit(Table.CLASSIFY))
        yield Rule(Order.SWITCHOVER, Table.CLASSIFY, MULTICAST_COPIES, match, actions)


class Claim(NamedTuple):
    """All that a chain's rules in CLASSIFY depend on. They may be thousands, so no repair changes them."""

    scope: Scope
    number: int
    heights: tuple[int, ...]
    """Of each entry."""


def claim_of(service: Service) -> Claim:
    assert service.scope
    heights = tuple(rank.height for rank in service.ranks) or (0,) * len(service.scope.entries)
    return Claim(service.scope, service.number, heights)


class Family(NamedTuple):
    """Rules that differ only in their ports."""

    switch: int
    priority: int
    match: tuple[tuple[object, object], ...]
    actions: tuple[Action, ...]
    is_answer: bool
    protocol: Range


Ports = dict[Range, set[Range]]
"""For each range of the opener's port, the ranges of the responder's."""


def families(claim: Claim, site: Site, addressing: Addressing) -> dict[Family, Ports]:
    found: dict[Family, Ports] = defaultdict(lambda: defaultdict(set))
    for entry, height in zip(claim.scope.entries, claim.heights, strict=True):
        for in_reverse, is_answer in itertools.product((False, True)[: 1 + entry.reversible], (False, True)):
            direction = in_reverse ^ is_answer
            if entry.sides[direction].foreign:
                continue
            connection = entry.classifier.mirrored() if in_reverse else entry.classifier
            band = IN_REVERSE if in_reverse else FOREIGN if entry.sides[EGRESS].foreign else FORWARDS
            always = _protocol(connection) | {ANSWER: is_answer}
            for switch, match, more in _between(entry, direction, is_answer, site, addressing):
                actions = (Set(CHAIN, claim.number), going(direction), *more)
                family = Family(
                    switch,
                    band - height,
                    tuple((always | match).items()),
                    actions,
                    is_answer,
                    connection.protocol,
                )
                found[family][connection.source_port].add(connection.destination_port)
    return found


def family_size(ports: Ports) -> int:
    """How many rules it takes, counted without making them."""
    return sum(len(blocks) * (2 if opener[1] else 1) for opener, blocks in _blocks(ports).items())


def fewest_rules(classifiers: Iterable[Classifier]) -> int:
    """What they take for openers and for answers, whatever the endpoints."""
    alike: dict[Classifier, Ports] = defaultdict(lambda: defaultdict(set))
    for one in classifiers:
        alike[one._replace(source_port=ANY_PORT, destination_port=ANY_PORT)][one.source_port].add(
            one.destination_port
        )
    return 2 * sum(map(family_size, alike.values()))


def family_rules(family: Family, ports: Ports) -> Iterator[Placed]:
    shared: Match = dict(family.match)  # type: ignore[arg-type]
    for opener, blocks in _blocks(ports).items():
        for form, responder in itertools.product(_opener_port(opener, family), sorted(blocks)):
            match = {**shared, **form, RESPONDER_PORT: responder}
            yield (
                family.switch,
                Rule(Order.SWITCHOVER, Table.CLASSIFY, family.priority, match, family.actions),
            )


def acquaintances(scope: Scope, site: Site) -> Iterator[tuple[int, str]]:
    """The switches that must tell a far endpoint from the others of its rack, each with that endpoint."""
    for near, far in {entry.sides[::order] for entry in scope.entries for order in (1, -1)}:
        if len(far.names) == 1 or not (far.foreign or _has_all_owners(far, near, site)):
            yield from itertools.product(site.switches_of(near.names), far.names)


def _protocol(classifier: Classifier) -> Match:
    match: Match = {"eth_type": ETHERTYPE[classifier.version[0]]}
    return match if classifier.protocol == ANY_PROTOCOL else {**match, PROTOCOL: classifier.protocol[0]}


def _blocks(ports: Ports) -> dict[Range, set[Range]]:
    """As values and masks, without repeats."""
    blocks: dict[Range, set[Range]] = defaultdict(set)
    for opener, responders in ports.items():
        own = {block for responder in responders for block in masked_blocks(*responder, 16)}
        for block in masked_blocks(*opener, 16):
            blocks[block] |= own
    return blocks


def _opener_port(block: Range, family: Family) -> list[Match]:
    """It is read from the header if it can be, since a copy would cost an upcall for each connection."""
    if not block[1]:
        return [{}]
    number = family.protocol[0]
    header = ports_of(_PROTOCOL_NAMES[number])[family.is_answer]
    register = (SOURCE_PORT, DESTINATION_PORT)[family.is_answer]
    return [
        {PORTS_LOADED: 1, register: block},
        {PORTS_LOADED: 0, "ip_frag": WHOLE, "ip_proto": number, header: block},
    ]


def _between(
    entry: Entry, direction: int, is_answer: bool, site: Site, addressing: Addressing
) -> Iterator[tuple[int, Match, tuple[Action, ...]]]:
    """The sender's switch, the match for both endpoints and their addresses, and any further actions."""
    near, far, version = entry.sides[direction], entry.sides[1 - direction], entry.classifier.version[0]
    to_prefix = prefix_match(IP_DST[version], far.prefix)
    for switch in site.switches_of(near.names):
        for sender, sent in _senders(near, site.endpoints_on[switch], is_answer, addressing):
            for received, actions in _receivers(far, near, sender, is_answer, site, addressing):
                yield switch, {**sent, **received, **to_prefix}, actions


def _senders(
    near: Side, local: list[SiteEndpoint], is_answer: bool, addressing: Addressing
) -> Iterator[tuple[str, Match]]:
    in_prefix = prefix_match(IP_SRC[near.prefix.version], near.prefix)
    if_whole = in_prefix if is_answer else {}  # An answer's source was matched as a destination.
    senders = [endpoint for endpoint in local if endpoint.name in near.names]
    if len(senders) == len(local) > 1 and all(end.prefixes and is_whole(end, near.prefix) for end in local):
        yield "", if_whole
        return
    for endpoint in senders:
        source = if_whole if is_whole(endpoint, near.prefix) else in_prefix
        yield endpoint.name, {ENDPOINT: addressing.zone(endpoint.name), **source}


def _receivers(
    far: Side, near: Side, sender: str, is_answer: bool, site: Site, addressing: Addressing
) -> Iterator[tuple[Match, tuple[Action, ...]]]:
    gateway = gateway_for(sender, far.names, site)
    towards = (Set(GATEWAY, TOWARDS[gateway]),) if gateway else ()
    if far.foreign:
        # A chain that names a group has its packets alone, so a copy that meets this rule leads nowhere.
        yield {}, (*towards, Set(PLACE, 0))
        return
    if _has_all_owners(far, near, site):
        yield {LISTED: 1}, ()
    else:
        for name in sorted(far.names.difference(site.default_owners, [sender])):
            yield {PEER: addressing.zone(name)}, ()
    if gateway and not is_answer:
        yield {LISTED: 0}, towards
    for name in site.default_owners if is_answer else ():
        if name in far.names and name != sender:
            yield {LISTED: 0, OPENED_BY: (TOWARDS[name], TOWARDS[name])}, (Set(GATEWAY, TOWARDS[name]),)


def _has_all_owners(far: Side, near: Side, site: Site) -> bool:
    """Whether it has several listed endpoints, and no other that a packet could go to owns part of its prefix."""
    if len(far.names.difference(site.default_owners)) < 2:
        return False
    others = site.owners.within(far.prefix).keys() & site.endpoint.keys() - far.names
    return not others or (len(near.names) == 1 and others == near.names)
