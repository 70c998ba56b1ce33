"""Frames that go straight from one endpoint to another, and the last step of those that do not.

Nothing is flooded. A frame goes to the owner of its IP or ARP target, else to that of its destination MAC
address, and else to the gateways.
"""

from collections.abc import Iterator

from ryu_apps.config.prefixes import MULTICAST
from ryu_apps.steering.addresses import (
    ANY_TAG,
    DIRECTION_OFFSET,
    PASSED,
    PASSED_REPLY,
    PATH_OFFSET,
    WAY_OFFSET,
)
from ryu_apps.steering.neighbours import ARP_REPLY, ARP_REQUEST, BROADCAST
from ryu_apps.steering.rules import ETHERTYPE, Action, Copy, Match, Resubmit, Rule, Set, Stage, prefix_match
from ryu_apps.steering.tables import (
    ANSWERING,
    DIRECTION,
    ENDPOINT,
    FORGET,
    PEER,
    REVERSE,
    STATUS,
    WAY_BITS,
    Table,
)

TAGGED: Match = {"vlan_vid": (0x1000, 0x1000)}
GROUP_MACS = {4: (0x0100_5E00_0000, 23), 6: (0x3333_0000_0000, 32)}
"""With how many bits of the IP address each has."""


def bypass_rules(spread: bool) -> Iterator[Rule]:
    """`spread` says that there are other edge switches, and so equal ways to choose among."""

    def rule(table: Table, priority: int, match: Match, *actions: Action, goto: Table | None = None) -> Rule:
        return Rule(Stage.FRAME, table, priority, match, actions, goto)

    # These frames keep their source address, so it must not be one that means something here.
    yield rule(Table.RELAY, 200, {"eth_src": ANY_TAG})
    yield rule(
        Table.RELAY, 100, TAGGED, Resubmit(Table.DESTINATION), Resubmit(Table.ADDRESSEE), goto=Table.SEND
    )
    yield rule(Table.RELAY, 0, {}, Resubmit(Table.DESTINATION), goto=Table.BYPASS)

    answering = Copy(STATUS, "eth_src", 1, ANSWERING.bit_length() - 1, DIRECTION_OFFSET)
    for version, ethertype in ETHERTYPE.items():
        way = (
            Copy(f"ipv{version}_{end}", "eth_src", 1, bit // 2, WAY_OFFSET + WAY_BITS - 1 - bit)
            for bit, end in enumerate(("src", "dst") * (WAY_BITS // 2 * spread))
        )
        yield rule(
            Table.PASS, 100, {"eth_type": ethertype}, *_from(ENDPOINT), answering, *way, goto=Table.BYPASS
        )
    yield rule(Table.BYPASS, 100, {PEER: 0}, Resubmit(Table.ADDRESSEE), goto=Table.SEND)
    yield rule(Table.BYPASS, 0, {}, goto=Table.SEND)

    # Connection tracking must see the replies to a one-way chain, or it takes its packets for invalid.
    reply: Match = {"eth_src": (PASSED | PASSED_REPLY, 0xFFFF << 32 | PASSED_REPLY)}
    track = (Set(DIRECTION, REVERSE), Set(STATUS, FORGET), Copy("eth_src", PEER, 16, PATH_OFFSET))
    yield rule(Table.LEAVE, 100, reply, *track, goto=Table.NOTE)
    yield rule(Table.LEAVE, 0, {}, goto=Table.DELIVER)
    yield rule(Table.OUT, 0, {}, *_from(PEER), goto=Table.DELIVER)

    for version, (mac, bits) in GROUP_MACS.items():
        group: Match = {
            "eth_type": ETHERTYPE[version],
            **prefix_match(f"ipv{version}_dst", MULTICAST[version]),
        }
        yield rule(Table.GROUP, 100, group, Set("eth_dst", mac), Copy(f"ipv{version}_dst", "eth_dst", bits))
    everyone: Match = {"eth_type": ETHERTYPE[4], "ipv4_dst": (0xFF << 24, 0xFF << 24)}
    yield from (rule(Table.GROUP, 100, match, Set("eth_dst", BROADCAST)) for match in (everyone, ARP_REQUEST))
    yield rule(Table.GROUP, 100, ARP_REPLY, Copy("arp_tha", "eth_dst", 48))


def _from(endpoint: str) -> tuple[Action, ...]:
    return Set("eth_src", PASSED), Copy(endpoint, "eth_src", 16, target_offset=PATH_OFFSET)
