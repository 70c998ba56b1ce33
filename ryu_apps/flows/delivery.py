"""The last step: write the real MAC addresses, and send the frame to its endpoint."""

from collections.abc import Iterator

from ryu_apps.flows.actions import Action, Copy, Output, Resubmit, Set
from ryu_apps.flows.addresses import BROADCAST, FABRIC_MAC, PASSED, SWITCH_MASK, Addressing
from ryu_apps.flows.fields import ENDPOINT, ETH_DST, ETH_SRC, IP_DST, PEER, PLACE, SIGNER, TO_GROUP
from ryu_apps.flows.neighbours import ARP_TARGET_MAC
from ryu_apps.flows.protocols import ARP_REPLY, ARP_REQUEST
from ryu_apps.flows.rules import ETHERTYPE, Match, Rule, fixed, prefix_match
from ryu_apps.flows.tables import Table
from ryu_apps.model.attachments import SiteEndpoint
from ryu_apps.model.prefixes import MULTICAST

GROUP_MACS = {4: (0x0100_5E00_0000, 23), 6: (0x3333_0000_0000, 32)}
"""By IP version, the prefix of a multicast MAC address, and how many bits of the IP address follow it."""


def arrival_rules(switch: int, addressing: Addressing) -> Iterator[Rule]:
    own, passed = addressing.of_switch(switch), 1 << PASSED.offset
    for address in (own, (own | passed, SWITCH_MASK | passed)):
        yield fixed(Table.ROUTE, 200, {"eth_dst": address}, goto=Table.EXIT)


def delivery_rules() -> Iterator[Rule]:
    # A VNF has given the packet an address on a switch where its chain has no endpoint.
    elsewhere = (Set(ETH_SRC, FABRIC_MAC), Set(PLACE, 0), Resubmit(Table.DESTINATION), Copy(PEER, ENDPOINT))
    yield fixed(Table.EXIT, 0, {}, *elsewhere, goto=Table.DELIVER)
    yield fixed(Table.SIGN, 0, {}, Set(ETH_SRC, FABRIC_MAC))

    groups: list[tuple[Match, tuple[Action, ...]]] = [
        (ARP_REQUEST, (Set(ETH_DST, BROADCAST),)),
        (ARP_REPLY, (Copy(ARP_TARGET_MAC, ETH_DST),)),
        ({"eth_type": ETHERTYPE[4], IP_DST[4].part(24, 8): 0xFF}, (Set(ETH_DST, BROADCAST),)),
    ]
    for version, (mac, bits) in GROUP_MACS.items():
        match: Match = {"eth_type": ETHERTYPE[version], **prefix_match(IP_DST[version], MULTICAST[version])}
        groups.append(
            (match, (Set(ETH_DST, mac), Copy(IP_DST[version].part(0, bits), ETH_DST.part(0, bits))))
        )
    for match, address in groups:
        yield fixed(
            Table.DELIVER, 200, {**match, TO_GROUP: 0}, *address, Set(TO_GROUP, 1), goto=Table.DELIVER
        )


def output_rules(endpoint: SiteEndpoint, mac: int | None, addressing: Addressing) -> Iterator[Rule]:
    own: Match = {ENDPOINT: addressing.zone(endpoint.name)}
    yield fixed(
        Table.DELIVER, 100, {**own, TO_GROUP: 0}, Set(ETH_DST, mac or BROADCAST), Output(endpoint.port)
    )
    yield fixed(Table.DELIVER, 100, {**own, TO_GROUP: 1}, Output(endpoint.port))


def sign_rule(endpoint: SiteEndpoint, mac: int, addressing: Addressing) -> Rule:
    return fixed(Table.SIGN, 100, {SIGNER: addressing.zone(endpoint.name)}, Set(ETH_SRC, mac))
