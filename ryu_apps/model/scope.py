"""Between which endpoints a chain runs, and which of their packets it takes.

docs/packets.md states the rules.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ryu_apps.model.attachments import GATEWAYS, INSIDE, OUTSIDE, SiteEndpoint
from ryu_apps.model.classifier import ANY_PORT, Classifier
from ryu_apps.model.prefixes import EVERYWHERE, GROUPS, VNFS, Network, Range, holds, network_of, span
from ryu_apps.model.request import ChainRequest, Match
from ryu_apps.model.site_file import Site
from stringer_engine.errors import Fault, InputError, unknown

INGRESS, EGRESS = 0, 1
FIELDS = ("ingress", "egress")


class Side(NamedTuple):
    """The endpoints at one end of a classifier."""

    names: frozenset[str]
    prefix: Network
    """The classifier's. It is widened to everything if it says no more than a sole endpoint's name does."""
    foreign: bool = False
    """The prefix belongs to the VNFs or to multicast groups, and so to none of these endpoints."""


class Entry(NamedTuple):
    """One of a chain's classifiers in one IP version, among the site's endpoints."""

    classifier: Classifier
    """Its addresses are the smallest prefixes that hold all that it covers, as precedence needs."""
    sides: tuple[Side, Side]
    reversible: bool
    """Whether it admits connections that the egress opens."""
    both_versions: bool

    @property
    def header(self) -> Classifier:
        """With the prefixes of its sides."""
        source, destination = (span(side.prefix) for side in self.sides)
        return self.classifier._replace(source=source, destination=destination)


@dataclass(frozen=True)
class Scope:
    entries: tuple[Entry, ...]
    """Sorted and without repeats, so that the way in which a list is written changes nothing."""

    @property
    def classifiers(self) -> list[Classifier]:
        return [entry.classifier for entry in self.entries]

    @cached_property
    def ends(self) -> tuple[frozenset[str], ...]:
        """The ingress and the egress, and so by direction the endpoints that send."""
        each = ({entry.sides[end].names for entry in self.entries} for end in (INGRESS, EGRESS))
        return tuple(names.pop() if len(names) == 1 else frozenset().union(*names) for names in each)

    @cached_property
    def endpoints(self) -> frozenset[str]:
        return self.ends[INGRESS] | self.ends[EGRESS]

    def defaults(self, site: Site) -> tuple[tuple[str, ...], ...]:
        """For each end, who gets a packet to an unlisted address: its one endpoint, or its gateways."""
        return tuple(
            tuple(names if len(names) == 1 else filter(names.__contains__, site.default_owners))
            for names in self.ends
        )


def is_whole(endpoint: SiteEndpoint, prefix: Network) -> bool:
    """Whether the prefix holds all of the endpoint's addresses. It then stands for the endpoint itself."""
    own = [network for network in endpoint.networks if network.version == prefix.version]
    return not prefix.prefixlen or (bool(own) and all(holds(prefix, network) for network in own))


def gateway_for(sender: str, among: Collection[str], site: Site) -> str | None:
    """Which of these endpoints gets a new connection to an address that no endpoint lists."""
    others = (name for name in (OUTSIDE, INSIDE) if name != sender and name in site.default_owners)
    return next(filter(among.__contains__, others), None)


def scope_of(request: ChainRequest, site: Site) -> Scope:
    """Raises InputError if a classifier could carry nothing."""
    entries = {entry for _, entry in _entries(request, site)}
    return Scope(tuple(sorted(entries, key=_order) if len(entries) > 1 else entries))


def scope_faults(request: ChainRequest, site: Site) -> list[Fault]:
    try:
        list(_entries(request, site))
    except InputError as error:
        return error.faults
    return []


def field_of(entry: Entry, request: ChainRequest, site: Site) -> str:
    """Where the request has the classifier from which the entry comes."""
    return next((field for field, found in _entries(request, site) if found == entry), "match")


def _order(entry: Entry) -> tuple[Classifier, Classifier, bool, list[int]]:
    return entry.classifier, entry.header, entry.both_versions, [len(side.names) for side in entry.sides]


def _entries(request: ChainRequest, site: Site) -> Iterator[tuple[str, Entry]]:
    named = [_named(getattr(request, field), field, site) for field in FIELDS]
    for position, match in enumerate(request.matches):
        where = "match" if isinstance(request.match, Match) else f"match[{position}]"
        prefixes = match.source_ip_prefix, match.destination_ip_prefix
        ends = named
        if not any((*named, *prefixes)) and site.endpoint.keys() >= set(GATEWAYS):
            ends = [frozenset([name]) for name in GATEWAYS]
        refusals = []
        for classifier in match.classifiers:
            asked = [
                _Asked(end, ends[end], prefixes[end], classifier.version[0]) for end in (INGRESS, EGRESS)
            ]
            try:
                (ingress, source), (egress, destination) = _sides(asked, where, site)
            except InputError as refusal:
                refusals.append(refusal)
                continue
            yield (
                where,
                Entry(
                    classifier._replace(source=source, destination=destination),
                    (ingress, egress),
                    reversible=request.symmetric and classifier.destination_port == ANY_PORT,
                    both_versions=len(match.classifiers) > 1,
                ),
            )
        # A classifier for both IP versions may well have addresses in only one.
        if len(refusals) == len(match.classifiers):
            raise refusals[0]


def _named(given: str | tuple[str, ...] | None, field: str, site: Site) -> frozenset[str]:
    names = (given,) if isinstance(given, str) else given or ()
    for name in names:
        if name not in site.endpoint:
            raise InputError.at(field, unknown("endpoint", name, site.endpoint))
    return frozenset(names)


class _Asked(NamedTuple):
    """What a request says about one side."""

    end: int
    names: frozenset[str]
    prefix: str | None
    version: int

    @property
    def network(self) -> Network:
        return network_of(self.prefix, self.version)


def _sides(asked: list[_Asked], where: str, site: Site) -> list[tuple[Side, Range]]:
    found = []
    for side in asked:
        if not (covered := site.cached(_side, side, None)):
            raise _refusal(side, where, site)
        found.append(covered)
    # No endpoint sends to itself, so one that is alone on a side is no part of the other.
    for end in (INGRESS, EGRESS):
        (sole, *others), far = found[end][0].names, 1 - end
        if not others and sole in found[far][0].names:
            if not (covered := site.cached(_side, asked[far], sole)):
                cause = f"{_subject(where)} would begin and end at {sole}; it needs two endpoints"
                raise InputError.at("egress", cause)
            found[far] = covered
    return found


def _side(site: Site, asked: _Asked, without: str | None) -> tuple[Side, Range] | None:
    """The side, and the smallest prefix that holds its addresses. None if it covers no endpoint."""
    network = asked.network
    owned, gateways = site.owners.within(network), set(site.default_owners) - {without}
    candidates = (asked.names or site.endpoint.keys()) - {without}

    if owned.keys() <= {VNFS, GROUPS}:
        if GROUPS in owned and not asked.names:
            candidates = gateways & {OUTSIDE}
        is_usable = asked.end == EGRESS and candidates and (GROUPS not in owned or len(candidates) == 1)
        return (Side(frozenset(candidates), network, foreign=True), span(network)) if is_usable else None

    if asked.prefix and not asked.names:
        gateways &= {GATEWAYS[asked.end]} if None in owned else set()
    elif not (None in owned or (asked.end == EGRESS and (VNFS in owned or GROUPS in owned))):
        gateways = set()
    names = {name for name in candidates if name in owned or name in gateways}
    if asked.end == INGRESS and not asked.prefix and not site.default_owners:
        # Without a gateway, any endpoint may send from addresses that are not listed.
        names = set(candidates)
    if not names:
        return None

    extent = span(network)
    if names <= owned.keys():
        low, high = min(owned[name][0] for name in names), max(owned[name][1] for name in names)
        free = (1 << (low ^ high).bit_length()) - 1
        extent = low & ~free, low | free
    if len(names) == 1 and is_whole(site.endpoint[min(names)], network):
        network = EVERYWHERE[network.version]
    return Side(frozenset(names), network), extent


def _refusal(asked: _Asked, where: str, site: Site) -> InputError:
    """Why a side covers no endpoint."""
    field, network = FIELDS[asked.end], asked.network
    holder = site.owners.holder(network)
    if holder in (VNFS, GROUPS) and asked.end == INGRESS:
        cause = f"{network} belongs to {holder}, so no endpoint sends from it"
        return InputError.at(f"{where}.source_ip_prefix", cause)
    if holder == GROUPS:
        return InputError.at(field, f"must be one endpoint, since {network} is multicast")
    if not asked.names:
        lack = (
            f"no endpoint's prefixes hold {network}"
            if asked.prefix
            else f"no endpoint has IPv{asked.version}"
        )
        cause = f"{lack}, and there is no {GATEWAYS[asked.end]} gateway"
        return InputError.at(field, f"{_subject(where)} could carry nothing: {cause}")
    endpoints = [site.endpoint[name] for name in sorted(asked.names)]
    titles = " or ".join(endpoint.title for endpoint in endpoints[:3])
    if holder:
        cause = f"{network} belongs to {holder}, not to {titles}"
    elif not any(own.version == asked.version for endpoint in endpoints for own in endpoint.networks):
        cause = f"{titles} has no IPv{asked.version} prefix in the site file"
    else:
        hint = "; if a VNF owns it, list it in vnf_prefixes" if asked.end == EGRESS else ""
        cause = f"{network} is outside the prefixes that the site file gives {titles}{hint}"
    return InputError.at(field, f"{_subject(where)} could carry nothing: {cause}")


def _subject(where: str) -> str:
    return "the chain" if where == "match" else where
