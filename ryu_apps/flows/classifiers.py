"""Which chain a packet belongs to. These rules must agree with `model.fate`.

A classifier has rules for the packets of a connection's opener, and for answers that have no path to
retrace. One that matches in reverse has both once more, at a lower priority.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from ryu_apps.flows import fields as f
from ryu_apps.flows.actions import Action, Clone, Copy, Resubmit, Set
from ryu_apps.flows.addresses import Addressing
from ryu_apps.flows.directory import TOWARDS
from ryu_apps.flows.pinning import set_direction
from ryu_apps.flows.protocols import WHOLE
from ryu_apps.flows.rules import (
    ETHERTYPE,
    Match,
    Placed,
    Rule,
    atomic,
    fixed,
    ip_rules,
    masked_blocks,
    prefix_match,
)
from ryu_apps.flows.tables import Table
from ryu_apps.model.attachments import SiteEndpoint
from ryu_apps.model.classifier import ANY_PORT, ANY_PROTOCOL, PORT_PROTOCOLS, Classifier
from ryu_apps.model.prefixes import MULTICAST, Range
from ryu_apps.model.scope import EGRESS, Entry, Scope, Side, gateway_for, is_whole
from ryu_apps.model.site_file import Site

TO_ITSELF, MULTICAST_COPIES, FOREIGN, FORWARDS, IN_REVERSE = 65_535, 65_534, 60_000, 40_000, 20_000
"""These are priorities. The last three each top a band, in which a wider classifier ranks lower."""
CLASSIFY: tuple[Action, ...] = (
    Set(f.PLACE, 0),
    Set(f.LISTED, 0),
    Resubmit(Table.DESTINATION),
    Resubmit(Table.CLASSIFY),
)
"""These set CHAIN and DIRECTION."""
_PORTS: dict[object, tuple[f.Field, f.Field]] = {
    number: f.ports_of(name) for name, number in PORT_PROTOCOLS.items()
}


def key_rules() -> Iterator[Rule]:
    """Put in registers what classifiers need, where a fragment can have it too."""
    protocol = Copy(f.IP_PROTO, f.PROTOCOL)
    yield from ip_rules(Table.KEY, 100, {}, protocol, *CLASSIFY, goto=Table.CHOOSE)
    for name, number in PORT_PROTOCOLS.items():
        for is_answer, port in enumerate(reversed(f.ports_of(name))):
            load = (protocol, Copy(port, f.RESPONDER_PORT), *CLASSIFY)
            yield from ip_rules(
                Table.KEY, 200, {"ip_proto": number, f.ANSWER: is_answer}, *load, goto=Table.CHOOSE
            )


def own_address_rule(zone: int) -> Rule:
    return fixed(Table.CLASSIFY, TO_ITSELF, {f.ENDPOINT: zone, f.PEER: zone}, Set(f.CHAIN, f.DROPPED))


def multicast_rules(
    sender: SiteEndpoint, neighbours: Iterable[SiteEndpoint], addressing: Addressing
) -> Iterator[Rule]:
    """Each copy is classified as if it were addressed to its neighbour, and passes only through no VNF."""
    places = sorted((addressing.place(end.switch, end.name), end.versions) for end in neighbours)
    classify: tuple[Action, ...] = (
        Set(f.LISTED, 1),
        Set(f.COPYING, 1),
        Resubmit(Table.CLASSIFY),
        Resubmit(Table.CHOOSE),
    )
    own: Match = {f.ENDPOINT: addressing.zone(sender.name), f.COPYING: 0, f.ANSWER: 0, f.RECHECKING: 0}
    for version, groups in MULTICAST.items():
        match = {"eth_type": ETHERTYPE[version], **own, **prefix_match(f.IP_DST[version], groups)}
        copies = (
            Clone((Set(f.PLACE, place), *classify)) for place, versions in places if version in versions
        )
        actions: tuple[Action, ...] = (*copies, Set(f.COPYING, 2), Resubmit(Table.CLASSIFY))
        yield atomic(Table.CLASSIFY, MULTICAST_COPIES, match, *actions)


Ports = dict[Range, set[Range]]
"""For each block of the opener's port, the blocks of the responder's, as values and masks."""


@dataclass(frozen=True)
class Claim:
    """A chain's rules in CLASSIFY. They may be thousands, so they can be counted without being made."""

    scope: Scope
    number: int
    heights: tuple[int, ...]
    site: Site = field(compare=False)
    addressing: Addressing = field(compare=False)

    @cached_property
    def counts(self) -> Counter[int]:
        counts: Counter[int] = Counter()
        for switch, *_, ports in self._without_ports():
            counts[switch] += _size(ports)
        return counts

    def placed(self) -> Iterator[Placed]:
        for switch, priority, match, actions, ports in self._without_ports():
            for with_ports in _port_matches(ports, match):
                yield switch, atomic(Table.CLASSIFY, priority, match | with_ports, *actions)

    @cached_property
    def acquaintances(self) -> Collection[tuple[int, str]]:
        """The switches that must tell a far endpoint from the others of its rack, each with that endpoint."""
        site, found = self.site, set[tuple[int, str]]()
        for near, far in {entry.sides[::order] for entry in self.scope.entries for order in (1, -1)}:
            if len(far.names) == 1 or not (far.foreign or site.cached(_has_all_owners, far, near)):
                found.update(itertools.product(site.switches_of(near.names), far.names))
        return tuple(pair for pair in found if site.endpoint[pair[1]].switch != pair[0])

    def _without_ports(self) -> Iterator[tuple[int, int, Match, tuple[Action, ...], Ports]]:
        """Each switch, priority, match and actions, with the ports that multiply it."""
        alike: dict[tuple[Entry, int, bool], list[Classifier]] = defaultdict(list)
        for entry, height in zip(self.scope.entries, self.heights, strict=True):
            portless = entry._replace(
                classifier=_portless(entry.classifier), reversible=False, both_versions=False
            )
            alike[portless, height, False].append(entry.classifier)
            if entry.reversible:
                alike[portless, height, True].append(entry.classifier.mirrored())
        for (entry, height, in_reverse), connections in alike.items():
            band = IN_REVERSE if in_reverse else FOREIGN if entry.sides[EGRESS].foreign else FORWARDS
            ports = _ports(connections)
            for is_answer in (False, True):
                direction = in_reverse ^ is_answer
                always = _protocol(entry.classifier) | {f.ANSWER: is_answer}
                actions = (Set(f.CHAIN, self.number), set_direction(direction))
                for switch, match, more in _between(entry, direction, is_answer, self.site, self.addressing):
                    yield switch, band - height, always | match, (*actions, *more), ports


def fewest_rules(classifiers: Iterable[Classifier]) -> int:
    """The fewest rules that these classifiers take, for openers and answers, whatever the endpoints."""
    return 2 * sum(_size(_ports(alike)) for _, alike in itertools.groupby(sorted(classifiers), _portless))


def _protocol(classifier: Classifier) -> Match:
    match: Match = {"eth_type": ETHERTYPE[classifier.version[0]]}
    return match if classifier.protocol == ANY_PROTOCOL else {**match, f.PROTOCOL: classifier.protocol[0]}


def _portless(classifier: Classifier) -> Classifier:
    return classifier._replace(source_port=ANY_PORT, destination_port=ANY_PORT)


def _ports(connections: Iterable[Classifier]) -> Ports:
    ports: Ports = defaultdict(set)
    for connection in connections:
        responders = masked_blocks(*connection.destination_port, 16)
        for opener in masked_blocks(*connection.source_port, 16):
            ports[opener].update(responders)
    return ports


def _size(ports: Ports) -> int:
    return sum(len(responders) * (2 if mask else 1) for (_, mask), responders in ports.items())


def _port_matches(ports: Ports, rest: Match) -> Iterator[Match]:
    """The opener's port is read from the header if it can be: a copy would cost each connection an upcall."""
    for opener, responders in ports.items():
        forms: list[Match] = [{}]
        if opener[1]:
            number, end = rest[f.PROTOCOL], bool(rest[f.ANSWER])
            in_header: Match = {"ip_frag": WHOLE, "ip_proto": number, _PORTS[number][end]: opener}
            forms = [
                {f.PORTS_LOADED: 1, (f.SOURCE_PORT, f.DESTINATION_PORT)[end]: opener},
                {f.PORTS_LOADED: 0, **in_header},
            ]
        yield from ({**form, f.RESPONDER_PORT: responder} for form in forms for responder in responders)


def _between(
    entry: Entry, direction: int, is_answer: bool, site: Site, addressing: Addressing
) -> Iterator[tuple[int, Match, tuple[Action, ...]]]:
    """The sender's switch, the match for both endpoints and their addresses, and any further actions."""
    near, far, version = entry.sides[direction], entry.sides[1 - direction], entry.classifier.version[0]
    to_prefix = prefix_match(f.IP_DST[version], far.prefix)
    for switch in () if near.foreign else site.switches_of(near.names):
        for sender, sent in _senders(near, site.endpoints_on[switch], is_answer, addressing):
            for received, actions in _receivers(far, near, sender, is_answer, site, addressing):
                yield switch, {**sent, **received, **to_prefix}, actions


def _senders(
    near: Side, local: list[SiteEndpoint], is_answer: bool, addressing: Addressing
) -> Iterator[tuple[str, Match]]:
    in_prefix = prefix_match(f.IP_SRC[near.prefix.version], near.prefix)
    if_whole = in_prefix if is_answer else {}  # An answer's source was matched as a destination.
    senders = [endpoint for endpoint in local if endpoint.name in near.names]
    if len(senders) == len(local) > 1 and all(end.prefixes and is_whole(end, near.prefix) for end in local):
        yield "", if_whole
        return
    for endpoint in senders:
        source = if_whole if is_whole(endpoint, near.prefix) else in_prefix
        yield endpoint.name, {f.ENDPOINT: addressing.zone(endpoint.name), **source}


def _receivers(
    far: Side, near: Side, sender: str, is_answer: bool, site: Site, addressing: Addressing
) -> Iterator[tuple[Match, tuple[Action, ...]]]:
    gateway = gateway_for(sender, far.names, site)
    towards = (Set(f.GATEWAY, TOWARDS[gateway]),) if gateway else ()
    if far.foreign:
        # A chain that names a group has its packets alone, so a copy that meets this rule leads nowhere.
        yield {}, (*towards, Set(f.PLACE, 0))
        return
    if len(far.names) > 1 and site.cached(_has_all_owners, far, near):
        yield {f.LISTED: 1}, ()
    else:
        for name in sorted(far.names.difference(site.default_owners, [sender])):
            yield {f.PEER: addressing.zone(name)}, ()
    if gateway and not is_answer:
        yield {f.LISTED: 0}, towards
    for name in site.default_owners if is_answer else ():
        if name in far.names and name != sender:
            yield {f.LISTED: 0, f.OPENED_BY: (TOWARDS[name], TOWARDS[name])}, (Set(f.GATEWAY, TOWARDS[name]),)


def _has_all_owners(site: Site, far: Side, near: Side) -> bool:
    """Whether it has several listed endpoints, and no other receiver owns part of its prefix."""
    if len(far.names.difference(site.default_owners)) < 2:
        return False
    others = site.owners.within(far.prefix).keys() & site.endpoint.keys() - far.names
    return not others or (len(near.names) == 1 and others == near.names)
