"""Between which endpoints a chain runs, and which of their packets it takes."""

import ipaddress
from typing import NamedTuple

from ryu_apps.chains.classifier import Classifier, Range
from ryu_apps.chains.request import ChainRequest, Match
from ryu_apps.config.attachments import GATEWAYS
from ryu_apps.config.prefixes import EVERYWHERE, GROUPS, VNFS, Network, holds
from ryu_apps.config.site_file import Site
from stringer_engine.reading import InputError, unknown

Ends = tuple[str, str]
"""The ingress and the egress, and so by direction the endpoint that sends."""


class Entry(NamedTuple):
    """One of a chain's classifiers, among the site's endpoints."""

    classifier: Classifier
    """The request's, less any prefix that says no more than the endpoint does."""
    sender: str | None = None
    receiver: str | None = None
    """Whose addresses its sources and its destinations are. None is for those that no endpoint lists."""
    reversible: bool = True
    """False if its destination is not an address that its egress can send from."""

    @property
    def directions(self) -> tuple[int, ...]:
        """Those in which a connection's first packet can match."""
        return (0, 1)[: 1 + self.reversible]

    def owner_beyond(self, direction: int) -> str | None:
        """Whose addresses the packets of that direction go to."""
        return (self.receiver, self.sender)[direction]


class Scope(NamedTuple):
    ends: Ends
    entries: tuple[Entry, ...]
    """Sorted and without repeats, so that the way in which a list is written changes nothing."""

    @property
    def classifiers(self) -> list[Classifier]:
        return [entry.classifier for entry in self.entries]

    def rivalry(self, entry: Entry) -> tuple[str | None, str | None]:
        """Only entries that have this in common can share a packet, in either direction."""
        return entry.sender if entry.receiver else self.ends[0], entry.receiver


def span(network: Network) -> Range:
    return int(network.network_address), int(network.broadcast_address)


def scope_of(request: ChainRequest, site: Site) -> Scope:
    """Raises InputError if a classifier could carry nothing, or if two lead between different endpoints."""
    if isinstance(request.match, Match):
        ends, entry = _resolved(request.match, "match", request, site)
        return Scope(ends, (entry,))
    found = [_resolved(match, f"match[{n}]", request, site) for n, match in enumerate(request.match)]
    ends = found[0][0]
    for position, (own, _) in enumerate(found):
        if own != ends:
            raise InputError.at(
                f"match[{position}]",
                f"leads from {own[0]} to {own[1]}, but match[0] from {ends[0]} to {ends[1]}; "
                "a chain has one ingress and one egress, so name them or make two chains",
            )
    entries = {entry for _, entry in found}
    return Scope(ends, tuple(sorted(entries, key=lambda entry: (entry.classifier, str(entry[1:])))))


def field_of(entry: Entry, request: ChainRequest, site: Site) -> str:
    """Where the request has the classifier from which the entry comes."""
    for position, match in enumerate(request.match if isinstance(request.match, tuple) else ()):
        if _resolved(match, field := f"match[{position}]", request, site)[1] == entry:
            return field
    return "match"


def _resolved(match: Match, where: str, request: ChainRequest, site: Site) -> tuple[Ends, Entry]:
    classifier = match.classifier
    if site.gateways and not (site.owners.of or request.ingress or request.egress):
        return GATEWAYS, Entry(classifier)
    version = classifier.version[0]
    ingress, sender, source = _end("ingress", request.ingress, match.source_ip_prefix, version, where, site)
    egress, receiver, destination = _end(
        "egress", request.egress, match.destination_ip_prefix, version, where, site
    )
    if ingress == egress:
        raise InputError.at(
            "egress", f"{_subject(where)} would begin and end at {egress}; it needs two endpoints"
        )
    return (ingress, egress), Entry(
        classifier._replace(source=span(source), destination=span(destination)),
        sender,
        receiver,
        reversible=bool(receiver) or egress in site.default_owners,
    )


def _subject(where: str) -> str:
    return "the chain" if where == "match" else where


def _end(
    field: str, named: str | None, prefix: str | None, version: int, where: str, site: Site
) -> tuple[str, str | None, Network]:
    """The endpoint, the owner of the chain's addresses there, and the prefix that narrows those."""
    side, gateway = ("source", GATEWAYS[0]) if field == "ingress" else ("destination", GATEWAYS[1])
    network = ipaddress.ip_network(prefix) if prefix else EVERYWHERE[version]
    holder = site.owners.holder(network)
    if holder in (VNFS, GROUPS) and field == "ingress":
        raise InputError.at(
            f"{where}.source_ip_prefix", f"{prefix} belongs to {holder}, so no endpoint sends from it"
        )
    name = named or (holder if holder and holder in site.endpoint else gateway)
    if not (endpoint := site.endpoint.get(name)):
        match = "the match" if where == "match" else where
        lack = f"no endpoint's prefixes hold {prefix}" if prefix else f"{match} has no {side} prefix"
        cause = f"is required, since {lack} and there is no {gateway} gateway"
        if prefix and sum(any(holds(network, own) for own in e.networks) for e in site.endpoint.values()) > 1:
            cause = f"is required, since {prefix} spans several endpoints and a chain has one {field}"
        raise InputError.at(field, unknown("endpoint", named, site.endpoint) if named else cause)
    if holder in (VNFS, GROUPS) or not (holder or endpoint.prefixes):
        return name, None, network
    own = [listed for listed in endpoint.networks if listed.version == version]
    if own and all(holds(network, listed) for listed in own):
        return name, name, EVERYWHERE[version]
    if holder == name or any(holds(network, listed) for listed in own):
        return name, name, network
    if holder:
        cause = f"{network} belongs to {holder}, not to {endpoint.title}"
    elif not own:
        cause = f"{name} has no IPv{version} prefix in the site file"
    else:
        hint = "; if a VNF owns it, list it in vnf_prefixes" if field == "egress" else ""
        cause = f"{network} is outside the prefixes that the site file gives {name}{hint}"
    raise InputError.at(field, f"{_subject(where)} could carry nothing: {cause}")
