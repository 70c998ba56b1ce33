"""Who owns an address: the tables SOURCE and DESTINATION.

Every switch would need a rule for every host. So a switch knows a host only by its rack, and neighbouring
addresses share a rule. It has rules of its own for its *acquaintances*: its own endpoints, and those that its
chains name. The last switch looks the destination up again, and finds the host.
"""

from collections.abc import Callable, Iterator
from itertools import product

from ryu_apps.flows import fields as f
from ryu_apps.flows.actions import Action, Copy, Pop, Push, Resubmit, Set
from ryu_apps.flows.addresses import Addressing
from ryu_apps.flows.protocols import ADVERTISEMENT, ARP_REQUEST, SOLICITATION
from ryu_apps.flows.rules import ARP, ETHERTYPE, Placed, Rule, atomic, fixed, prefix_match
from ryu_apps.flows.tables import Table
from ryu_apps.model.aggregation import Labelled, fewest_prefixes
from ryu_apps.model.attachments import INSIDE, OUTSIDE, SiteEndpoint
from ryu_apps.model.prefixes import ADDRESS_BITS, GROUPS, VNFS, Network
from ryu_apps.model.site_file import Site

SHARED, EXACT, SPECIAL = 100, 300, 400
"""Priorities. A shared rule adds the length of its prefix."""
ARP_SENDER, ARP_TARGET = f.Field("arp_spa", 0, 32), f.Field("arp_tpa", 0, 32)
TOWARDS = {INSIDE: f.TO_INSIDE, OUTSIDE: f.TO_OUTSIDE}
Actions = tuple[Action, ...]


def directory_rules(site: Site, addressing: Addressing) -> Iterator[Placed]:
    """A rack needs destinations too, since a packet goes to whoever has its address after the last VNF."""

    def as_source(owner: str) -> Actions:
        endpoint = site.endpoint.get(owner)
        return (Set(f.PEER, addressing.zone(owner) if endpoint and not endpoint.is_host else f.ANOTHER),)

    def as_destination(owner: str) -> Actions:
        if owner in (VNFS, GROUPS):
            return (Set(f.OF_VNFS, 1),) if owner == VNFS else ()
        endpoint = site.endpoint[owner]
        return _leading_to(addressing.place(endpoint.switch, None if endpoint.is_host else owner))

    sources = list(_shared(Table.SOURCE, site, as_source))
    destinations = list(_shared(Table.DESTINATION, site, as_destination))
    at_edges = [*sources, *destinations, *_neighbour_messages(), *_gateways(site, addressing)]
    at_racks = [rule for rule in destinations if rule.match["eth_type"] != ARP]
    for switch in {*site.endpoints_on, *site.servers_on}:
        yield from product([switch], at_edges if switch in site.endpoints_on else at_racks)


def exact_rules(
    endpoint: SiteEndpoint, address: Network, addressing: Addressing
) -> tuple[list[Rule], list[Rule]]:
    """The rules of SOURCE and of DESTINATION for one address. Of each, the first is for IP."""
    sent = (Set(f.PEER, addressing.zone(endpoint.name)),)
    found = _leading_to(addressing.place(endpoint.switch, endpoint.name))
    return _rules(Table.SOURCE, EXACT, address, sent), _rules(Table.DESTINATION, EXACT, address, found)


def _leading_to(place: int) -> Actions:
    return Set(f.PLACE, place), Set(f.LISTED, 1)


def _rules(table: Table, priority: int, network: Network, actions: Actions) -> list[Rule]:
    """They change in one step with the classifiers, which rely on what they find."""
    field, arp_field = (f.IP_SRC, ARP_SENDER) if table == Table.SOURCE else (f.IP_DST, ARP_TARGET)
    kinds = [(ETHERTYPE[network.version], field[network.version])]
    kinds += [(ARP, arp_field)] if network.version == 4 else []
    return [
        atomic(table, priority, {"eth_type": ethertype, **prefix_match(address, network)}, *actions)
        for ethertype, address in kinds
    ]


def _neighbour_messages() -> Iterator[Rule]:
    """An advertisement lays claim to its target, and a solicitation is for its target's owner."""
    for table, kind, address in (
        (Table.SOURCE, ADVERTISEMENT, f.IP_SRC[6]),
        (Table.DESTINATION, SOLICITATION, f.IP_DST[6]),
    ):
        look_up = (
            Push(address),
            Copy(f.ND_TARGET, address),
            Set(f.BY_TARGET, 1),
            Resubmit(table),
            Set(f.BY_TARGET, 0),
            Pop(address),
        )
        yield fixed(table, SPECIAL, {**kind, f.BY_TARGET: 0}, *look_up)
    # Anyone may ask whether an address is free.
    for asking in ({**ARP_REQUEST, ARP_SENDER: 0}, {**SOLICITATION, f.IP_SRC[6]: 0}):
        yield fixed(Table.SOURCE, SPECIAL, asking, Copy(f.ENDPOINT, f.PEER))


def _gateways(site: Site, addressing: Addressing) -> Iterator[Rule]:
    for name, towards in TOWARDS.items() if site.default_owners else ():
        gateway = site.endpoint[name if name in site.default_owners else site.default_owners[0]]
        actions = (Set(f.PLACE, addressing.place(gateway.switch, gateway.name)), Resubmit(Table.DESTINATION))
        yield fixed(Table.DESTINATION, SPECIAL + 1, {f.PEER: f.ANY_GATEWAY, f.GATEWAY: towards}, *actions)


def _shared(table: Table, site: Site, actions_for: Callable[[str], Actions]) -> Iterator[Rule]:
    for version, bits in ADDRESS_BITS.items():
        own = {network: owner for network, owner in site.owners.of.items() if network.version == version}
        kinds = list(dict.fromkeys([(), *map(actions_for, own.values())]))
        number = {actions: position for position, actions in enumerate(kinds)}
        listed = [
            Labelled(int(n.network_address), n.prefixlen, number[actions_for(o)]) for n, o in own.items()
        ]
        for value, length, kind in fewest_prefixes(listed, bits):
            network = type(next(iter(own)))((value, length))
            yield from _rules(table, SHARED + length, network, kinds[kind])
