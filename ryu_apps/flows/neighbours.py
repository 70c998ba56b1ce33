"""ARP and neighbour discovery. Nothing is flooded: each goes to its target's owner, or to the gateways."""

from collections.abc import Iterator

from ryu_apps.flows import fields as f
from ryu_apps.flows.actions import Action, Clone, Copy, Output, Pop, Push, Resubmit, Set
from ryu_apps.flows.addresses import FABRIC_MAC, Addressing
from ryu_apps.flows.bypass import ADDRESS_TO_PLACE
from ryu_apps.flows.directory import ARP_SENDER, ARP_TARGET
from ryu_apps.flows.protocols import ARP_REQUEST
from ryu_apps.flows.rules import IN_PORT, Match, Rule, fixed
from ryu_apps.flows.tables import Table
from ryu_apps.model.attachments import INSIDE, SiteEndpoint
from ryu_apps.model.site_file import Site

ARP_OPERATION = f.Field("arp_op", 0, 16)
ARP_SENDER_MAC, ARP_TARGET_MAC = f.Field("arp_sha", 0, 48), f.Field("arp_tha", 0, 48)
ANSWER_ARP: tuple[Action, ...] = (
    Copy(f.ETH_SRC, f.ETH_DST),
    Set(f.ETH_SRC, FABRIC_MAC),
    Set(ARP_OPERATION, 2),
    Copy(ARP_SENDER_MAC, ARP_TARGET_MAC),
    Set(ARP_SENDER_MAC, FABRIC_MAC),
    Push(ARP_SENDER),
    Copy(ARP_TARGET, ARP_SENDER),
    Pop(ARP_TARGET),
    Output(IN_PORT),
)
"""Say that the fabric has the address. No rule can make an advertisement, so the controller sends those."""


def relay_rules(site: Site, addressing: Addressing) -> Iterator[Rule]:
    yield fixed(Table.RELAY, 400, {**ARP_REQUEST, f.OF_VNFS: 1}, *ANSWER_ARP)
    yield fixed(Table.RELAY, 300, {f.OF_VNFS: 1})
    yield fixed(Table.RELAY, 200, {f.LISTED: 1}, *ADDRESS_TO_PLACE, goto=Table.ROUTE)
    yield fixed(Table.RELAY, 150, {"eth_dst": FABRIC_MAC})
    copies = (Clone(_to(site.endpoint[name], addressing)) for name in site.default_owners)
    yield fixed(Table.RELAY, 0, {}, *copies)


def gateway_rules(gateway: SiteEndpoint, mac: int, addressing: Addressing) -> Iterator[Rule]:
    """Unless a chain says otherwise, what is sent to one gateway's MAC address is not for the other."""
    yield fixed(Table.RELAY, 100, {"eth_dst": mac}, *_to(gateway, addressing))
    if gateway.name == INSIDE:
        match: Match = {"eth_dst": mac, f.GATEWAY: f.TO_OUTSIDE}
        yield fixed(Table.ADMIT, 150, match, Set(f.GATEWAY, f.TO_INSIDE), goto=Table.ADMIT)


def _to(gateway: SiteEndpoint, addressing: Addressing) -> tuple[Action, ...]:
    return (
        Set(f.PLACE, addressing.place(gateway.switch, gateway.name)),
        *ADDRESS_TO_PLACE,
        Resubmit(Table.ROUTE),
    )
