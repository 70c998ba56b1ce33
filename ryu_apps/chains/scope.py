"""Between which endpoints a chain runs, and which of their packets it takes."""

import ipaddress
from typing import NamedTuple

from ryu_apps.chains.classifier import Classifier, Range
from ryu_apps.chains.request import ChainRequest
from ryu_apps.config.attachments import GATEWAYS
from ryu_apps.config.prefixes import EVERYWHERE, GROUPS, VNFS, Network, holds
from ryu_apps.config.site_file import Site
from stringer_engine.reading import InputError, unknown

Ends = tuple[str, str]
"""The ingress and the egress, and so by direction the endpoint that sends."""


class Scope(NamedTuple):
    classifier: Classifier
    """The request's, less any prefix that says no more than the endpoint does."""
    ends: Ends = GATEWAYS
    sender: str | None = None
    receiver: str | None = None
    """Whose addresses its sources and its destinations are. None is for those that no endpoint lists."""
    reversible: bool = True
    """False if its destination is not an address that its egress can send from."""

    @property
    def rivalry(self) -> tuple[str | None, str | None]:
        """Only chains that have this in common can share a packet, in either direction."""
        return self.sender if self.receiver else self.ends[0], self.receiver

    @property
    def directions(self) -> tuple[int, ...]:
        """Those in which a connection's first packet can match."""
        return (0, 1)[: 1 + self.reversible]

    def owner_beyond(self, direction: int) -> str | None:
        """Whose addresses the packets of that direction go to."""
        return (self.receiver, self.sender)[direction]


def span(network: Network) -> Range:
    return int(network.network_address), int(network.broadcast_address)


def scope_of(request: ChainRequest, site: Site) -> Scope:
    """Raises InputError if the chain could carry nothing."""
    if len(request.matches) > 1:
        raise InputError.at("match", "this controller steers by one classifier for each chain")
    classifier = request.matches[0].classifier
    if site.gateways and not (site.owners.of or request.ingress or request.egress):
        return Scope(classifier)
    version = classifier.version[0]
    ingress, sender, source = _end(
        "ingress", request.ingress, request.matches[0].source_ip_prefix, version, site
    )
    egress, receiver, destination = _end(
        "egress", request.egress, request.matches[0].destination_ip_prefix, version, site
    )
    if ingress == egress:
        raise InputError.at("egress", f"the chain would begin and end at {egress}; it needs two endpoints")
    return Scope(
        classifier._replace(source=span(source), destination=span(destination)),
        (ingress, egress),
        sender,
        receiver,
        reversible=bool(receiver) or egress in site.default_owners,
    )


def _end(
    field: str, named: str | None, prefix: str | None, version: int, site: Site
) -> tuple[str, str | None, Network]:
    """The endpoint, the owner of the chain's addresses there, and the prefix that narrows those."""
    side, gateway = ("source", GATEWAYS[0]) if field == "ingress" else ("destination", GATEWAYS[1])
    network = ipaddress.ip_network(prefix) if prefix else EVERYWHERE[version]
    holder = site.owners.holder(network)
    if holder in (VNFS, GROUPS) and field == "ingress":
        raise InputError.at(
            "match.source_ip_prefix", f"{prefix} belongs to {holder}, so no endpoint sends from it"
        )
    name = named or (holder if holder and holder in site.endpoint else gateway)
    if not (endpoint := site.endpoint.get(name)):
        lack = f"no endpoint's prefixes hold {prefix}" if prefix else f"the match has no {side} prefix"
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
    raise InputError.at(field, f"the chain could carry nothing: {cause}")
