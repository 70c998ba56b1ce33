"""The rules that follow from the cabling and the site file: who may send what."""

import itertools
from collections.abc import Iterable, Iterator
from functools import lru_cache

from ryu_apps.flows.actions import Copy, Output, Report, Set
from ryu_apps.flows.addresses import PORT_MASK, PROBE_TAGS, TAG_DIRECTION, Addressing, tags
from ryu_apps.flows.fields import ETH_DST, ETH_SRC
from ryu_apps.flows.protocols import ARP_REPLY, ICMPV6
from ryu_apps.flows.rules import ARP, ETHERTYPE, IN_PORT, Match, Meter, Order, Placed, Rule
from ryu_apps.flows.tables import Table
from ryu_apps.model.classifier import DIRECTIONS
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.site_file import Site
from ryu_apps.model.wiring import Port

LLDP = 0x88CC
ECHO_SOURCE, PLAIN_SOURCE = 0x02_0100_0000_00, 0x02_0000_0000_00
"""Of an LLDP probe that the next switch is to send back, and of any other."""
STRANGERS_LLDP = Meter(id=1, rate=200, burst=200)
PROBE_RATE = 200
STRANGERS, ODD_PROBES = Meter(id=1022, rate=20, burst=100), Meter(id=1023, rate=1000, burst=1000)
"""The meters between the first and these are for the ports of servers and endpoints."""
PROBE_SOURCE, PROBE_TARGET, PROBE_PORT = 0xC0000201, 0xC0000202, 9
"""192.0.2.1 and 192.0.2.2, which are reserved for documentation, and the discard port."""
PROBE_DATAGRAM: Match = {
    "eth_type": ETHERTYPE[4],
    "ip_proto": 17,
    "ipv4_dst": PROBE_TARGET,
    "udp_dst": PROBE_PORT,
}
LAYOUT = Rule(Order.FRAME, Table.PORTS, 0, {}, subject=1)
"""It drops what no port admits. Raise its subject when tables change so that old and new cannot mix."""


def discovery_rules(switches: Iterable[int]) -> Iterator[Placed]:
    """LLDP from any port reaches the controller, but no faster than it can shrug off.

    So does what names the machines on the ports that nothing else admits.
    """
    items: list[Rule | Meter] = [
        STRANGERS_LLDP,
        STRANGERS,
        Rule(Order.FRAME, Table.PORTS, 200, {"eth_type": LLDP}, (Report(STRANGERS_LLDP.id),)),
    ]
    kinds: tuple[Match, ...] = ({"eth_type": ARP}, ICMPV6)
    for match in kinds:
        items.append(Rule(Order.FRAME, Table.PORTS, 1, {**match, "vlan_vid": 0}, (Report(STRANGERS.id),)))
    return itertools.product(switches, items)


def port_meter(site: Site, port: Port) -> int:
    """The meter of what a server or an endpoint sends to the controller."""
    servers = (site.server[name].at for name in site.servers_on.get(port.switch, ()))
    ports = [*servers, *(endpoint.at for endpoint in site.endpoints_on.get(port.switch, ()))]
    return STRANGERS_LLDP.id + 1 + ports.index(port)


def link_rules(fabric: Fabric) -> Iterator[Placed]:
    """Only another switch of the fabric may send a packet that is already tagged and addressed."""
    yield from zip(fabric.survey.labels, itertools.repeat(LAYOUT))
    for switch, ports in fabric.cables.items():
        yield from zip(itertools.repeat(switch), itertools.chain.from_iterable(map(_admit_link, ports)))


def server_rules(site: Site, addressing: Addressing) -> Iterator[Placed]:
    """Deliver to each server, and take back only its probes and the steps that it hosts."""
    for name, server in site.server.items():
        meter = Meter(port_meter(site, server.at), PROBE_RATE, PROBE_RATE)
        items: list[Rule | Meter] = [meter]
        for port in site.ports_of(name):
            returned: Match = {"in_port": port.number}
            items.append(
                Rule(Order.FRAME, Table.PORTS, 150, {**returned, "eth_src": PROBE_TAGS}, (Report(meter.id),))
            )
            items.append(Rule(Order.FRAME, Table.PORTS, 100, returned, goto=Table.STEP))
        if name not in site.appliance:
            items += delivery_rules({"eth_dst": (addressing.of_port(server.at), PORT_MASK)}, server.port)
        yield from ((server.switch, item) for item in items)
    # An answer to the probe by ARP, and the other probe without its tag.
    odd = ({**ARP_REPLY, "eth_dst": PROBE_TAGS}, 20), (PROBE_DATAGRAM, 1)
    reports = (
        Rule(Order.FRAME, Table.STEP, priority, {**match}, (Report(ODD_PROBES.id),))
        for match, priority in odd
    )
    yield from itertools.product(site.servers_on, (ODD_PROBES, *reports, *_turn_back()))


def delivery_rules(match: Match, port: int) -> tuple[Rule, ...]:
    return (
        Rule(Order.FRAME, Table.ROUTE, 200, match, (Output(port),)),
        Rule(Order.FRAME, Table.ROUTE, 300, {**match, "in_port": port}, (Output(IN_PORT),)),
    )


def _turn_back() -> Iterator[Rule]:
    """A VNF that answers a packet itself sends to its tag. The answer leaves that step the other way."""
    for direction in DIRECTIONS:
        turn = (Copy(ETH_DST, ETH_SRC), Set(TAG_DIRECTION, 1 - direction), Set(ETH_DST, 0))
        yield Rule(Order.FRAME, Table.STEP, 10, {"eth_dst": tags(direction)}, turn, Table.STEP)


@lru_cache(maxsize=1024)
def _admit_link(port: int) -> tuple[Rule, ...]:
    # What any rule for a port matches is in the cache's key for all its packets, so this stays off the tag.
    echo: Match = {"in_port": port, "eth_type": LLDP, "eth_src": (ECHO_SOURCE, 0xFFFF_0000_0000)}
    return (
        Rule(Order.FRAME, Table.PORTS, 400, echo, (Set(ETH_SRC, PLAIN_SOURCE), Output(IN_PORT))),
        Rule(Order.FRAME, Table.PORTS, 300, {"in_port": port, "eth_type": LLDP}, (Report(),)),
        Rule(Order.FRAME, Table.PORTS, 100, {"in_port": port}, goto=Table.ROUTE),
    )
