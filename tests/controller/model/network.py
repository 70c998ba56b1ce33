"""Model switches and servers on one of the lab's cabling plans, and packets that cross them."""

from collections import defaultdict
from dataclasses import dataclass, field

import networkx

from ryu_apps.model.wiring import Port, Survey, link_between
from tests.controller.model.switch import Switch

MOST_HOPS = 12
"""Between two hosts. The longest way round a failure in a k=4 fat-tree has 7."""


def datagram(flow, destination_port, version=4):
    """Each flow has a source address of its own."""
    return {
        "eth_src": 1,
        "eth_dst": 2,
        "vlan_vid": 0,
        "eth_type": {4: 0x0800, 6: 0x86DD}[version],
        "ip_frag": 0,
        "ip_proto": 17,
        f"ipv{version}_src": 0x0B00_0000 + flow,
        f"ipv{version}_dst": 0x0A02_0001,
        "udp_src": 1000,
        "udp_dst": destination_port,
    }


def segment(flow, destination_port, flags):
    """As `datagram`, for TCP with flags such as "SA"."""
    header = {name.replace("udp", "tcp"): value for name, value in datagram(flow, destination_port).items()}
    return with_flags(header | {"ip_proto": 6}, flags)


def with_flags(header, flags):
    return header | {"tcp_flags_nxm": sum(1 << "FSRPA".index(flag) for flag in flags)}


def reply_to(header):
    opposite = {"src": "dst", "dst": "src"}
    return {name[:-3] + opposite.get(name[-3:], name[-3:]): value for name, value in header.items()}


@dataclass
class Journey:
    visits: list = field(default_factory=list)
    """The server and VNF of each."""
    switches: list = field(default_factory=list)
    receiver: str | None = None
    arrived: dict | None = None
    """The header as the far endpoint got it."""

    @property
    def vnfs(self):
        return [vnf for _, vnf in self.visits]


class Network:
    def __init__(self, cabling):
        self.cabling = cabling
        self.switches = {name: Switch(dpid) for name, dpid in cabling.dpids.items()}
        self.neighbours = defaultdict(dict)
        for (switch, other), port in cabling.ports.items():
            self.neighbours[switch][port] = other
        self.down = set()
        """Names of switches and servers, and links as the blueprint has them."""
        self.running = defaultdict(dict)
        """Each server's VNFs, by MAC address."""

    def works(self, one, other):
        return self.down.isdisjoint({one, other, (one, other), (other, one)})

    def port(self, switch, towards):
        return Port(self.cabling.dpids[switch], self.cabling.ports[switch, towards])

    def in_reach(self):
        """The hosts of the piece of the network that has the most, among those with an endpoint."""
        graph = networkx.Graph(ends for ends in self.cabling.ports if self.works(*ends))
        hosts, servers = self.cabling.hosts.keys(), self.cabling.blueprint.servers.keys()
        pieces = (piece & hosts for piece in networkx.connected_components(graph))
        return max((piece for piece in pieces if piece - servers), key=len, default=set())

    def survey(self):
        links = {
            link_between(self.port(a, b), self.port(b, a)): (a, b) for a, b in self.cabling.blueprint.links
        }
        return Survey(
            labels={dpid: name for name, dpid in self.cabling.dpids.items()},
            links=tuple(links),
            live_links=frozenset(link for link, ends in links.items() if self.works(*ends)),
            live_ports=frozenset(self.port(*ends) for ends in self.cabling.ports if self.works(*ends)),
            connected=frozenset(dpid for name, dpid in self.cabling.dpids.items() if name not in self.down),
        )

    def contents(self):
        return {
            name: ({rule.cookie for rule in switch.rules}, dict(switch.meters))
            for name, switch in self.switches.items()
        }

    def send(self, header, sender="client"):
        journey = Journey()
        for _ in self.travel(header, journey, sender):
            pass
        return journey

    def travel(self, header, journey, sender="client"):
        """Yields after each link, so that the tables can change under a packet."""
        origin, here, hops = sender, self.cabling.hosts[sender], 0
        while here in self.switches or here in self.cabling.blueprint.servers:
            if here in self.switches:
                hops += 1
                assert hops <= MOST_HOPS, f"a loop: {journey}"
                journey.switches.append(here)
                live = {port for port, other in self.neighbours[here].items() if self.works(here, other)}
                sent = self.switches[here].forward(header, self.cabling.ports[here, sender], live)
                assert len(sent) <= 1, f"flooded: {journey}"
                if not sent or sent[0][0] not in live:
                    return
                sender, here, header = here, self.neighbours[here][sent[0][0]], sent[0][1]
            else:
                if not (vnf := self.running[here].get(header["eth_dst"])):
                    return
                journey.visits.append((here, vnf))
                assert len(journey.visits) < 20, f"a loop: {journey}"
                if vnf == "nat":
                    # Each server translates in its own way, so only the same one can undo it.
                    end = ("udp" if "udp_src" in header else "tcp") + (
                        "_src" if origin == "client" else "_dst"
                    )
                    header = {**header, end: header[end] ^ (1 + list(self.cabling.hosts).index(here)) << 11}
                sender, here, hops = here, sender, 0
            yield
        assert here != origin
        journey.receiver, journey.arrived = here, header

    def spread(self, header, sender, process):
        """The visits of a packet that may be copied, and each endpoint that gets it, with the header then.

        `process` takes a visit and a header, and returns the header as that VNF leaves it.
        """
        visits, arrivals = [], []
        under_way = [(sender, self.cabling.hosts[sender], header, 0)]
        while under_way:
            sender, here, header, hops = under_way.pop()
            assert hops <= MOST_HOPS and len(visits) < 20, f"a loop: {visits}"
            if here in self.switches:
                live = {port for port, other in self.neighbours[here].items() if self.works(here, other)}
                sent = self.switches[here].forward(header, self.cabling.ports[here, sender], live)
                under_way += [(here, self.neighbours[here][p], h, hops + 1) for p, h in sent if p in live]
            elif here not in self.cabling.blueprint.servers:
                arrivals.append((here, header))
            elif vnf := self.running[here].get(header["eth_dst"]):
                visits.append((here, vnf))
                under_way.append((here, sender, process(visits[-1], header), 0))
        return visits, arrivals
