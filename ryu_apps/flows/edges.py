"""All the features' rules for the edge switches, gathered by what they depend on."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import product

from ryu_apps.flows import (
    admission,
    bypass,
    choices,
    classifiers,
    counters,
    delivery,
    directory,
    fragments,
    hashing,
    neighbours,
    pinning,
    recheck,
)
from ryu_apps.flows.addresses import Addressing
from ryu_apps.flows.paths import retrace_rules
from ryu_apps.flows.rules import Placed
from ryu_apps.model.attachments import SiteEndpoint
from ryu_apps.model.fate import multicast_neighbours
from ryu_apps.model.prefixes import link_local
from ryu_apps.model.service import Service
from ryu_apps.model.site_file import Site


def fixed_rules(site: Site, addressing: Addressing, way_bits: int) -> Iterator[Placed]:
    """The rules that depend on no chain and no MAC address."""
    common = [
        *admission.admission_rules(),
        *neighbours.relay_rules(site, addressing),
        *pinning.pinning_rules(),
        *classifiers.key_rules(),
        *fragments.fragment_rules(),
        *choices.choice_rules(),
        *hashing.hash_rules(way_bits),
        *bypass.bypass_rules(site),
        *counters.switch_counter_rules(),
        *recheck.recheck_rules(),
        *delivery.delivery_rules(),
    ]
    for switch, endpoints in site.endpoints_on.items():
        yield from product([switch], (*common, *delivery.arrival_rules(switch, addressing)))
        for endpoint in endpoints:
            yield switch, classifiers.own_address_rule(addressing.zone(endpoint.name))
            yield from product([switch], admission.port_rules(endpoint, site, addressing))


def mac_holders(site: Site, macs: Mapping[str, int]) -> set[str]:
    """The endpoints to which their MAC address leads: of two that use one, the gateway or the older."""
    holders = {mac: name for name, mac in reversed(list(macs.items()))}
    gateways = {macs[name]: name for name in site.default_owners if name in macs}
    if len(gateways) < sum(name in macs for name in site.default_owners):
        return {name for mac, name in holders.items() if mac not in gateways}
    return set((holders | gateways).values())


def endpoint_rules(
    endpoint: SiteEndpoint, mac: int | None, is_holder: bool, site: Site, addressing: Addressing
) -> Iterator[Placed]:
    """The rules that depend on the endpoint's MAC address."""
    own = (
        *admission.mac_learning_rules(endpoint, mac, site),
        *delivery.output_rules(endpoint, mac, addressing),
    )
    yield from product([endpoint.switch], own)
    yield from acquaintance_rules(endpoint.switch, endpoint, mac, addressing)
    if mac and is_holder and not endpoint.prefixes:
        yield from product(site.endpoints_on, neighbours.gateway_rules(endpoint, mac, addressing))
    if mac and is_holder and 6 in endpoint.versions and (address := link_local(mac)) not in site.owners.of:
        source, destination = directory.exact_rules(endpoint, address, addressing)
        yield from product(site.endpoints_on, (*source, *destination))
        yield from product(site.servers_on.keys() - site.endpoints_on.keys(), destination)


def acquaintance_rules(
    switch: int, endpoint: SiteEndpoint, mac: int | None, addressing: Addressing
) -> Iterator[Placed]:
    """What a switch knows of one of its own endpoints, or of one that its chains name."""
    if mac:
        yield switch, delivery.sign_rule(endpoint, mac, addressing)
    for address in endpoint.networks if endpoint.is_host else ():
        source, destination = directory.exact_rules(endpoint, address, addressing)
        yield from product(
            [switch], (*source, *destination) if switch == endpoint.switch else destination[:1]
        )


def multicast_rules(exempt: Iterable[Service], site: Site, addressing: Addressing) -> Iterator[Placed]:
    for name, names in multicast_neighbours(exempt, site).items():
        sender, receivers = site.endpoint[name], map(site.endpoint.__getitem__, names)
        yield from product([sender.switch], classifiers.multicast_rules(sender, receivers, addressing))


def chain_rules(service: Service, site: Site, addressing: Addressing, police: bool) -> Iterator[Placed]:
    """The rules that choose among the chain's paths."""
    assert service.scope
    policed = police and service.request.rate is not None
    items = (
        *choices.chain_choices(service, site, addressing),
        *(rule for path in service.open_paths for rule in retrace_rules(path, service)),
        *recheck.passed_rules(service),
        *(counters.police_rules(service, site.largest_packet) if policed else ()),
    )
    yield from product(site.switches_of(service.scope.endpoints), items)
