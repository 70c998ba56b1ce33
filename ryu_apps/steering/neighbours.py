"""ARP and neighbour discovery. Nothing is flooded: each goes to its target's owner, or to the gateways."""

from collections.abc import Iterator

from ryu_apps.config.attachments import SiteEndpoint
from ryu_apps.config.site_file import Site
from ryu_apps.steering.actions import Action, Clone, Copy, Output, Pop, Push, Resubmit, Set
from ryu_apps.steering.addresses import FABRIC_MAC, Addressing
from ryu_apps.steering.bypass import ADDRESS_TO_PLACE
from ryu_apps.steering.directory import ARP_SENDER, ARP_TARGET
from ryu_apps.steering.fields import ETH_DST, ETH_SRC, LISTED, OF_VNFS, PLACE, Field
from ryu_apps.steering.protocols import ARP_REQUEST
from ryu_apps.steering.rules import IN_PORT, Match, Rule, fixed
from ryu_apps.steering.tables import Table

ARP_OPERATION = Field("arp_op", 0, 16)
ARP_SENDER_MAC, ARP_TARGET_MAC = Field("arp_sha", 0, 48), Field("arp_tha", 0, 48)
ANSWER_ARP: tuple[Action, ...] = (
    Copy(ETH_SRC, ETH_DST),
    Set(ETH_SRC, FABRIC_MAC),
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
    yield fixed(Table.RELAY, 400, {**ARP_REQUEST, OF_VNFS: 1}, *ANSWER_ARP)
    yield fixed(Table.RELAY, 300, {OF_VNFS: 1})
    yield fixed(Table.RELAY, 200, {LISTED: 1}, *ADDRESS_TO_PLACE, goto=Table.ROUTE)
    yield fixed(Table.RELAY, 150, {"eth_dst": FABRIC_MAC})
    copies = (Clone(_to(site.endpoint[name], addressing)) for name in site.default_owners)
    yield fixed(Table.RELAY, 0, {}, *copies)


def gateway_rule(gateway: SiteEndpoint, mac: int, addressing: Addressing) -> Rule:
    """What is sent to one gateway's MAC address is not for the other."""
    match: Match = {"eth_dst": mac}
    return fixed(Table.RELAY, 100, match, *_to(gateway, addressing))


def _to(gateway: SiteEndpoint, addressing: Addressing) -> tuple[Action, ...]:
    return (
        Set(PLACE, addressing.place(gateway.switch, gateway.name)),
        *ADDRESS_TO_PLACE,
        Resubmit(Table.ROUTE),
    )
