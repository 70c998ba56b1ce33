"""The shipped topologies, as Mininet `Topo` classes.

    mn --custom topologies/shapes.py --topo fat-tree,4,hosts=1

This file imports only Mininet, since `mn` may run on a Python that lacks Stringer.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from mininet.node import Host
from mininet.topo import Topo

__all__ = ["FatTree", "LeafSpine", "Tree"]

GATEWAY_MAC = {"client": "0a:00:00:00:00:01", "internet": "0a:00:00:00:00:02"}
SERVERS = "s*"
VNF_PREFIXES = ("10.3.0.0/16", "fd00:3::/64", "10.2.0.100", "fd00:2::100")
"""The NAT addresses, and the balancer's."""


def endpoint_address(number: int) -> tuple[str, str]:
    return f"10.4.{number // 256}.{number % 256}", f"fd00:4::{number:x}"


class RoutedHost(Host):
    """A host that runs the `ip` commands in `setup`. A `quiet` one has no link-local address to announce."""

    def __init__(self, name: str, quiet: bool = False, **params: Any) -> None:
        super().__init__(name, **params)
        if quiet:
            self.cmd("sysctl -qew net.ipv6.conf.default.addr_gen_mode=1")

    def config(self, setup: Sequence[str] = (), **params: Any) -> Any:
        result = super().config(**params)
        if setup and (complaint := self.cmd(" && ".join(f"ip {line}" for line in setup)).strip()):
            raise RuntimeError(f"cannot set up {self.name}: {complaint}")
        return result


class DataCentre(Topo):
    """Switches, with k/2 servers and `hosts` endpoints on each rack, and two gateways on the first switch.

    `border=0` leaves out the gateways, and the switch that is there only for them.
    """

    vnf_prefixes = VNF_PREFIXES

    def build(self, k: int = 4, hosts: int = 0, border: bool = True) -> None:
        if not isinstance(k, int) or k < 2 or k % 2:
            raise ValueError(f"k must be even and at least 2, not {k}")
        if border not in (0, 1):
            raise ValueError(f"border must be 0 or 1, not {border}")
        # A Topo sorts its nodes and links by name. These keep the order in which they are numbered.
        self.top_down: list[str] = []
        self.trunks: list[tuple[str, str]] = []
        racks = self.add_fabric(k, border)
        if border:
            self._add_gateway("client", "inside", near=1, far=2, hosts=hosts)
            self._add_gateway("internet", "outside", near=2, far=1, hosts=hosts)
        for index, (place, rack) in enumerate(racks.items()):
            for n in range(k // 2):
                self.addLink(self.addHost(f"s{place}-{n}", cls=RoutedHost, quiet=True, ip=None), rack)
            for n in range(hosts):
                self._add_endpoint(f"h{place}-{n}", rack, index * hosts + n + 1)

    def add_fabric(self, k: int, border: bool) -> Mapping[str, str]:
        """Add the switches and their links. Returns each rack by the place in its hosts' names."""
        raise NotImplementedError

    def switch(self, name: str) -> str:
        self.top_down.append(name)
        self.addSwitch(name, dpid=f"{len(self.top_down):016x}", protocols="OpenFlow13")
        return name

    def join(self, uppers: Sequence[str], lowers: Sequence[str]) -> None:
        """Link each of the upper switches to each of the lower ones."""
        for upper in uppers:
            for lower in lowers:
                self.trunks.append((upper, lower))
                self.addLink(upper, lower)

    def _add_gateway(self, name: str, side: str, near: int, far: int, hosts: int) -> None:
        """Each gateway stands for a router with a whole network behind it, and the other is its next hop."""
        link = f"dev {name}-eth0"
        (peer,) = (mac for other, mac in GATEWAY_MAC.items() if other != name)
        setup = [
            f"route add local 10.{near}.0.0/16 dev lo",
            f"route add default via 10.{far}.0.1 {link} onlink",
            f"neighbor add 10.{far}.0.1 lladdr {peer} {link}",
            *(f"address add fd00:{near}::{host}/64 {link} nodad" for host in (12, 11, 1)),
            f"-6 route add fd00:{far}::1 {link}",
            f"-6 route add default via fd00:{far}::1 {link} src fd00:{near}::1",
            f"neighbor add fd00:{far}::1 lladdr {peer} {link}",
        ]
        if hosts:
            setup += [f"route add 10.4.0.0/16 {link}", f"route add fd00:4::/64 {link} src fd00:{near}::1"]
        ip, mac = f"10.{near}.0.1/16", GATEWAY_MAC[name]
        self.addHost(name, cls=RoutedHost, quiet=True, gateway=side, ip=ip, mac=mac, setup=setup)
        self.addLink(name, self.top_down[0], addr1=mac)

    def _add_endpoint(self, name: str, rack: str, number: int) -> None:
        (ipv4, ipv6), link = endpoint_address(number), f"dev {name}-eth0"
        setup = [
            f"address add {ipv6}/64 {link} nodad",
            *(f"route add {prefix} {link}" for prefix in VNF_PREFIXES),
            *(f"route add 10.{side}.0.0/16 via 10.{side}.0.1 {link} onlink" for side in (1, 2)),
            *(f"route add fd00:{side}::/64 via fd00:{side}::1 {link} onlink" for side in (1, 2)),
        ]
        self.addLink(self.addHost(name, cls=RoutedHost, ip=f"{ipv4}/16", setup=setup), rack)


class FatTree(DataCentre):
    """k pods of k/2 aggregation and k/2 rack switches under (k/2)² cores, and a border above the cores."""

    def add_fabric(self, k: int, border: bool) -> Mapping[str, str]:
        half = k // 2
        top = [self.switch("border")] if border else []
        cores = [self.switch(f"core{n}") for n in range(half * half)]
        aggs = [[self.switch(f"agg{pod}-{i}") for i in range(half)] for pod in range(k)]
        racks = [[self.switch(f"tor{pod}-{i}") for i in range(half)] for pod in range(k)]
        self.join(top, cores)
        for pod in range(k):
            for i, agg in enumerate(aggs[pod]):
                self.join(cores[i * half : (i + 1) * half], [agg])
        for pod in range(k):
            self.join(aggs[pod], racks[pod])
        return {f"{pod}-{i}": racks[pod][i] for pod in range(k) for i in range(half)}


class Tree(DataCentre):
    """The paper's aggregated form of the same fat-tree: one core, and one aggregation switch a pod."""

    def add_fabric(self, k: int, border: bool) -> Mapping[str, str]:
        core = self.switch("core")
        aggs = [self.switch(f"agg{pod}") for pod in range(k)]
        racks = [[self.switch(f"tor{pod}-{i}") for i in range(k // 2)] for pod in range(k)]
        self.join([core], aggs)
        for pod in range(k):
            self.join([aggs[pod]], racks[pod])
        return {f"{pod}-{i}": racks[pod][i] for pod in range(k) for i in range(k // 2)}


class LeafSpine(DataCentre):
    """k leaves, each wired to all of k/2 spines, and a border above the spines."""

    def add_fabric(self, k: int, border: bool) -> Mapping[str, str]:
        top = [self.switch("border")] if border else []
        spines = [self.switch(f"spine{i}") for i in range(k // 2)]
        leaves = [self.switch(f"leaf{i}") for i in range(k)]
        self.join(top, spines)
        self.join(spines, leaves)
        return {str(i): leaf for i, leaf in enumerate(leaves)}


topos = {"fat-tree": FatTree, "tree": Tree, "leaf-spine": LeafSpine}
