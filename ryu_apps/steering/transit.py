"""The rules that follow from the cabling and the site file: who may send what."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import lru_cache

from ryu_apps.chains.service import Instance
from ryu_apps.config.site_file import Site
from ryu_apps.fabric.fabric import Fabric
from ryu_apps.steering.addresses import DIRECTION_OFFSET, PORT_MASK, PROBE_TAGS, Addressing, tags
from ryu_apps.steering.rules import (
    IN_PORT,
    Copy,
    Match,
    Meter,
    Output,
    Placed,
    Report,
    Rule,
    Set,
    Stage,
)
from ryu_apps.steering.tables import DIRECTIONS, Table

LLDP = 0x88CC
ECHO_SOURCE, PLAIN_SOURCE = 0x02_0100_0000_00, 0x02_0000_0000_00
"""Of an LLDP probe that the next switch is to send back, and of any other."""
STRANGERS_LLDP = Meter(id=1, rate=200, burst=200)
PROBE_RATE = 200


def discovery_rules(switches: Iterable[int]) -> Iterator[Placed]:
    """LLDP from any port reaches the controller, but no faster than it can shrug off."""
    rule = Rule(Stage.FRAME, Table.PORTS, 200, {"eth_type": LLDP}, (Report(STRANGERS_LLDP.id),))
    for switch in switches:
        yield from ((switch, STRANGERS_LLDP), (switch, rule))


def link_rules(fabric: Fabric) -> Iterator[Placed]:
    """Only another switch of the fabric may send a packet that is already tagged and addressed."""
    for switch, ports in fabric.cables.items():
        yield from zip(itertools.repeat(switch), itertools.chain.from_iterable(map(_admit_link, ports)))


def server_rules(site: Site, addressing: Addressing) -> Iterator[Placed]:
    """Deliver to each server, and take back only its probes and the steps that it hosts."""
    seen: Counter[int] = Counter()
    for server in site.servers:
        seen[server.switch] += 1
        meter = Meter(STRANGERS_LLDP.id + seen[server.switch], PROBE_RATE, PROBE_RATE)
        from_server: Match = {"in_port": server.port}
        to_server: Match = {"eth_dst": (addressing.of_port(server.at), PORT_MASK)}
        for item in (
            meter,
            Rule(Stage.FRAME, Table.PORTS, 150, {**from_server, "eth_src": PROBE_TAGS}, (Report(meter.id),)),
            Rule(Stage.FRAME, Table.PORTS, 100, from_server, goto=Table.STEP),
            Rule(Stage.FRAME, Table.ROUTE, 200, to_server, (Output(server.port),)),
            Rule(Stage.FRAME, Table.ROUTE, 300, {**to_server, **from_server}, (Output(IN_PORT),)),
        ):
            yield server.switch, item
    yield from itertools.product(seen, _turn_back())


def _turn_back() -> Iterator[Rule]:
    """A VNF that answers a packet itself sends to its tag. The answer leaves that step the other way."""
    for direction in DIRECTIONS:
        turn = (
            Copy("eth_dst", "eth_src", 48),
            Set("eth_src", 1 - direction, 1, DIRECTION_OFFSET),
            Set("eth_dst", 0),
        )
        yield Rule(Stage.FRAME, Table.STEP, 10, {"eth_dst": tags(direction)}, turn, Table.STEP)


def launch_rules(instances: Iterable[Instance], site: Site, addressing: Addressing) -> Iterator[Placed]:
    """No packet meets these. They tell a restarted controller what was started while the store failed."""
    for server, vnf in instances:
        switch, port = site.server[server].at
        yield switch, Rule(Stage.FRAME, Table.LAUNCHED, addressing.vnfs[vnf], {"in_port": port}, subject=port)


@lru_cache(maxsize=1024)
def _admit_link(port: int) -> tuple[Rule, ...]:
    # What any rule for a port matches is in the cache's key for all its packets, so this stays off the tag.
    echo: Match = {"in_port": port, "eth_type": LLDP, "eth_src": (ECHO_SOURCE, 0xFFFF_0000_0000)}
    return (
        Rule(Stage.FRAME, Table.PORTS, 400, echo, (Set("eth_src", PLAIN_SOURCE), Output(IN_PORT))),
        Rule(Stage.FRAME, Table.PORTS, 300, {"in_port": port, "eth_type": LLDP}, (Report(),)),
        Rule(Stage.FRAME, Table.PORTS, 100, {"in_port": port}, goto=Table.ROUTE),
    )
