"""What an endpoint may send: untagged frames, from its own addresses."""

from collections.abc import Iterator

from ryu_apps.flows.actions import Copy, Report, Resubmit, Set, Track
from ryu_apps.flows.addresses import ANY_TAG, Addressing
from ryu_apps.flows.counters import Counter, count_for_switch
from ryu_apps.flows.directory import TOWARDS
from ryu_apps.flows.fields import ENDPOINT, ETH_SRC, GATEWAY, PEER
from ryu_apps.flows.protocols import ICMP_ERRORS, NEIGHBOUR_MESSAGES
from ryu_apps.flows.rules import Match, Meter, Rule, atomic, fixed, ip_rules
from ryu_apps.flows.tables import Table
from ryu_apps.flows.tracking import SAVED_GATEWAY, SAVED_ZONE, SENT
from ryu_apps.flows.transit import port_meter
from ryu_apps.model.attachments import INSIDE, OUTSIDE, SiteEndpoint
from ryu_apps.model.site_file import Site

REPORT_RATE = 20


def admission_rules() -> Iterator[Rule]:
    # A router beyond an endpoint reports errors from an address of its own.
    for error in ICMP_ERRORS:
        yield fixed(Table.SCREEN, 50, {**error, PEER: 0}, goto=Table.ADMIT)
    for kind in NEIGHBOUR_MESSAGES:
        # These keep their source address, so it must not be one that means something in the fabric.
        yield fixed(Table.ADMIT, 300, {**kind, "eth_src": ANY_TAG})
        yield fixed(Table.ADMIT, 200, kind, Resubmit(Table.DESTINATION), goto=Table.RELAY)
    # Fragments meet again only if they resume with empty registers, so the address alone holds the sender.
    marker = (Set(ETH_SRC, SENT), Copy(ENDPOINT, SAVED_ZONE), Copy(GATEWAY, SAVED_GATEWAY))
    yield from ip_rules(Table.ADMIT, 100, {}, *marker, Set(ENDPOINT, 0), Set(GATEWAY, 0), Track(SAVED_ZONE))


def port_rules(endpoint: SiteEndpoint, site: Site, addressing: Addressing) -> Iterator[Rule | Meter]:
    zone = addressing.zone(endpoint.name)
    port: Match = {"in_port": endpoint.port}
    gateway = TOWARDS[INSIDE if endpoint.name == OUTSIDE else OUTSIDE]
    identify = (Set(ENDPOINT, zone), Set(GATEWAY, gateway), Resubmit(Table.SOURCE))
    # Traffic is let in last, when every rule that it needs is there.
    yield atomic(Table.PORTS, 110, {**port, "vlan_vid": 0}, *identify, goto=Table.SCREEN)
    yield fixed(Table.PORTS, 109, port, *count_for_switch(Counter.VLAN_DROPS))

    may_use_unlisted = not endpoint.prefixes or not site.default_owners
    for owner in (zone, 0) if may_use_unlisted else (zone,):
        match: Match = {ENDPOINT: zone, PEER: owner}
        yield fixed(Table.SCREEN, 100, match, Set(PEER, 0), Resubmit(Table.SENDER), goto=Table.ADMIT)

    yield (meter := Meter(port_meter(site, endpoint.at), REPORT_RATE, REPORT_RATE))
    for kind in NEIGHBOUR_MESSAGES:
        yield fixed(Table.SENDER, 200, {**port, **kind}, Report(meter.id))


def mac_learning_rules(endpoint: SiteEndpoint, mac: int | None, site: Site) -> Iterator[Rule]:
    """Report the IP packets whose source address could change what the endpoint's is taken to be."""
    port: Match = {"in_port": endpoint.port}
    report = Report(port_meter(site, endpoint.at))
    if mac is None or endpoint.is_host:
        yield from ip_rules(Table.SENDER, 50, port, report)
        if mac is not None:
            yield fixed(Table.SENDER, 100, {**port, "eth_src": mac})
    elif endpoint.mac not in (None, mac):
        yield from ip_rules(Table.SENDER, 50, {**port, "eth_src": endpoint.mac or 0}, report)
