"""The border switch's rules that are the same for any set of chains."""

from collections.abc import Iterator

from ryu_apps.chains.classifier import PORT_PROTOCOLS
from ryu_apps.site_file import Gateways, Pins, Site
from ryu_apps.steering.fragments import fragment_rules
from ryu_apps.steering.rules import (
    CLASSIFIED,
    DESTINATION_PORT,
    DIRECTION,
    ENTERING,
    ETHERTYPE,
    FORWARD,
    LEAVING,
    PHASE,
    PROTOCOL,
    REVERSE,
    SOURCE_PORT,
    Action,
    Copy,
    HashFlow,
    Match,
    Output,
    Pin,
    Placed,
    Resubmit,
    Rule,
    Set,
    Stage,
    Table,
)

ARP = 0x0806
ESTABLISHED: Match = {"ip_proto": PORT_PROTOCOLS["tcp"], "tcp_flags_nxm": (0x10, 0x17)}
"""ACK, with none of SYN, FIN and RST."""
ICMPV6, NEIGHBOUR_DISCOVERY = 58, (135, 136)


def border_rules(site: Site) -> Iterator[Placed]:
    if site.gateways:
        rules = [*_gateways(site.gateways), *_connection_key(), *fragment_rules(), *_pinning(site.pins)]
        if site.unmatched == "pass":
            # Written with the classifiers: ahead of them it would let a chain's traffic through.
            rules.append(Rule(Stage.SWITCHOVER, Table.CLASSIFY, 0, {}, goto=Table.OUT))
        yield from ((site.gateways.inside.switch, rule) for rule in rules)


def _gateways(gateways: Gateways) -> Iterator[Rule]:
    """To the two routers the fabric is one wire, so they find each other by ARP and neighbour discovery."""
    for direction, near, far in (
        (FORWARD, gateways.inside, gateways.outside),
        (REVERSE, gateways.outside, gateways.inside),
    ):
        untagged: Match = {"in_port": near.port, "vlan_vid": 0}
        on_link: Match = {**untagged, "eth_type": ETHERTYPE[6], "ip_proto": ICMPV6, "nw_ttl": 255}
        for match in (
            {**untagged, "eth_type": ARP},
            *({**on_link, "icmpv6_type": t} for t in NEIGHBOUR_DISCOVERY),
        ):
            yield Rule(Stage.FRAME, Table.PORTS, 150, match, (Output(far.port),))
        yield Rule(Stage.FRAME, Table.PORTS, 100, untagged, (Set(DIRECTION, direction),), Table.KEY)
        leave = (Set("eth_src", near.mac), Set("eth_dst", far.mac), Output(far.port))
        yield Rule(Stage.FRAME, Table.OUT, 100, {DIRECTION: direction}, leave)


def _connection_key() -> Iterator[Rule]:
    """Put the protocol and ports in registers, where later tables find them even for a fragment."""
    protocol = Copy("ip_proto", PROTOCOL, 8)
    for ethertype in ETHERTYPE.values():
        ip: Match = {"eth_type": ethertype}
        yield Rule(Stage.FRAME, Table.KEY, 100, ip, (protocol, HashFlow(with_ports=False)), Table.LOOKUP)
        for name, number in PORT_PROTOCOLS.items():
            ports = (Copy(f"{name}_src", SOURCE_PORT, 16), Copy(f"{name}_dst", DESTINATION_PORT, 16))
            actions: tuple[Action, ...] = (protocol, *ports, HashFlow(with_ports=True))
            yield Rule(Stage.FRAME, Table.KEY, 200, {**ip, "ip_proto": number}, actions, Table.LOOKUP)


def _pinning(pins: Pins) -> Iterator[Rule]:
    """A connection is pinned as it enters. Its replies are pinned as it leaves, after any rewriting."""
    entering: Match = {PHASE: ENTERING}
    yield Rule(Stage.FRAME, Table.LOOKUP, 100, entering, (Resubmit(Table.PINS),), Table.ENTRY)
    # With no pin, or one to a path that has closed, no ENTRY rule matches and the classifiers decide.
    yield Rule(Stage.FRAME, Table.ENTRY, 0, entering, (Set(PHASE, CLASSIFIED), Resubmit(Table.CLASSIFY)))
    for version, ethertype in ETHERTYPE.items():
        for direction, limit in ((FORWARD, pins.limit), (REVERSE, pins.reply_limit)):
            own = Pin(version, direction, False, pins.idle_timeout, limit)
            yield Rule(
                Stage.FRAME,
                Table.PIN,
                100,
                {"eth_type": ethertype, DIRECTION: direction},
                (own,),
                Table.ENTRY,
            )
            replies = Pin(version, direction, True, pins.idle_timeout, limit)
            leaving: Match = {"eth_type": ethertype, DIRECTION: 1 - direction, PHASE: LEAVING}
            yield Rule(Stage.FRAME, Table.LOOKUP, 100, leaving, (replies,), Table.OUT)
            # An open connection may be silent for long. Unanswered SYNs must not use up the room for those.
            lasting = Pin(version, direction, True, pins.tcp_idle_timeout, limit, lasting=True)
            yield Rule(Stage.FRAME, Table.LOOKUP, 200, leaving | ESTABLISHED, (replies, lasting), Table.OUT)
