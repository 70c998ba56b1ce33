"""A leaf-spine with what users' topologies have: odd names and numbers, their own addresses, and options."""

from mininet.node import Host, OVSBridge
from mininet.topo import Topo


class Configured(Host):
    def config(self, commands=(), **params):
        super().config(**params)
        for command in commands:
            self.cmd(command)


class Untidy(Topo):
    def build(self, boxes, speed=None):
        spines = [self.addSwitch("spine"), self.addSwitch("s0", cls=OVSBridge, stp=True)]
        leaves = [
            self.addSwitch("left", dpid="ab"),
            self.addSwitch("e0", protocols="OpenFlow10"),
            self.addSwitch("e1"),
        ]
        for spine in spines:
            for leaf in leaves:
                self.addLink(spine, leaf)

        commands = ["ip address add fd00:7::1/64 dev alice-eth0 nodad"]
        self.addHost(
            "alice", cls=Configured, ip="192.168.7.1/24", defaultRoute="via 192.168.7.254", commands=commands
        )
        self.addLink("alice", "left", port2=17)

        self.addHost(
            "bob",
            cls=Configured,
            ip="192.168.7.2/24",
            commands=["ip address add fd00:7::2/64 dev bob-eth0 nodad"],
        )
        self.addLink("bob", "e1", bw=speed)
        self.addLink("bob", "e0", params1={"ip": "192.168.8.2/24"})

        commands = ["ip address add 172.16.5.5/32 dev lo"]
        self.addHost(
            "router", cls=Configured, ip="192.168.7.254/24", prefixes=["172.16.0.0/16"], commands=commands
        )
        self.addLink("router", "e1")

        for number in range(boxes):
            box = self.addHost(f"box{number}", ip=f"192.168.7.{100 + number}/24")
            self.addLink(box, leaves[number], intfName1=f"data{number}")


topos = {"untidy": Untidy}
