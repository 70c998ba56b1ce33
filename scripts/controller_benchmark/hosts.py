"""The flow entries of a k=16 fat-tree with 1,024 hosts and no chain. They are counted, and not written."""

import ipaddress
import random
from collections.abc import Callable, Iterator

from ryu_apps.flows.addresses import Addressing
from ryu_apps.flows.desired import Network, RuleBook
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.site_file import parse_site
from ryu_apps.model.wiring import Port, Survey, link_between
from topologies.blueprints import cable, fat_tree
from topologies.lab.site_file import describe

K, HOSTS_A_RACK, HOSTS = 16, 8, 1024
FIRST_IPV4, FIRST_IPV6 = ipaddress.ip_address("10.4.0.1"), ipaddress.ip_address("fd00:4::1")


def measure() -> Iterator[dict[str, str]]:
    shuffled = random.Random(1).sample(range(HOSTS), HOSTS)
    plans: dict[str, Callable[[int], list[object]]] = {
        "Consecutive IPv4 addresses": lambda host: [FIRST_IPV4 + host],
        "Consecutive IPv4 and IPv6 addresses": lambda host: [FIRST_IPV4 + host, FIRST_IPV6 + host],
        "The same IPv4 addresses, dealt to the racks at random": lambda host: [FIRST_IPV4 + shuffled[host]],
    }
    for name, addresses_of in plans.items():
        counts = entries(addresses_of)
        yield {"Hosts have": name, "All switches": f"{sum(counts):,}", "The fullest": f"{max(counts):,}"}


def entries(addresses_of: Callable[[int], list[object]]) -> list[int]:
    """Of each switch."""
    cabling = cable(fat_tree(K, hosts=HOSTS_A_RACK))
    document = describe(cabling, dict.fromkeys(cabling.hosts, 1), api_port=8080)
    for number, host in enumerate(document["endpoints"]):
        host["prefixes"] = list(map(str, addresses_of(number)))
    site = parse_site(document)
    assert len(site.endpoints) == HOSTS

    def port(switch: str, towards: str) -> Port:
        return Port(cabling.dpids[switch], cabling.ports[switch, towards])

    links = tuple(link_between(port(a, b), port(b, a)) for a, b in cabling.blueprint.links)
    labels = {dpid: name for name, dpid in cabling.dpids.items()}
    survey = Survey(labels=labels, links=links, live_links=frozenset(links), connected=frozenset(labels))
    macs = {name: 0x0A_00_0000_0001 + number for number, name in enumerate(site.endpoint)}
    book = RuleBook(site, Addressing().covering(site))
    network = Network(Fabric(site, survey), macs)
    book.set_network(network, book.network_parts(network))
    return [len(tables.rules) for tables in book.desired.values()]
