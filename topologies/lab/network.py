"""Build a cabling plan in Mininet, on an Open vSwitch of the lab's own."""

import resource
import subprocess
from functools import partial
from pathlib import Path
from typing import Any

from mininet.net import Mininet
from mininet.node import OVSSwitch

from topologies.blueprints import GATEWAYS, Cabling
from topologies.lab.buffers import widen_port_buffers
from topologies.lab.errors import LabError

OPENFLOW_PORT = 6653
GATEWAY_MAC = {"client": "0a:00:00:00:00:01", "internet": "0a:00:00:00:00:02"}


def start_open_vswitch(directory: Path) -> None:
    """Start the two daemons. Their sockets are in the usual place, which the lab has mounted over."""
    database = str(directory / "ovs.db")
    daemon = ["--detach", "--no-chdir", "--pidfile", "-vconsole:off", "-vsyslog:off"]
    for command in (
        ["ovsdb-tool", "create", database],
        ["ovsdb-server", database, "--remote=punix:/run/openvswitch/db.sock", *daemon],
        # Flow counters are only as fresh as the revalidator's last round.
        [
            "ovs-vsctl",
            "--no-wait",
            "init",
            "--",
            "set",
            "Open_vSwitch",
            ".",
            "other_config:max-revalidator=200",
        ],
        # At the priority that Open vSwitch's own start-up script gives it; a stall overflows its sockets.
        ["nice", "--adjustment=-10", "ovs-vswitchd", *daemon, f"--log-file={directory / 'ovs-vswitchd.log'}"],
    ):
        subprocess.run(command, check=True, stdin=subprocess.DEVNULL, start_new_session=True)


def build(cabling: Cabling) -> Any:
    """The running Mininet network. Its switches forward nothing and have no controller yet."""
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard_limit, 65536), hard_limit))
    Mininet.inited = True  # its own initialisation rewrites sysctls of the whole machine
    switch = partial(OVSSwitch, datapath="user", protocols="OpenFlow13", failMode="secure", batch=True)
    net = Mininet(switch=switch, controller=None)
    for name, dpid in cabling.dpids.items():
        net.addSwitch(name, dpid=f"{dpid:016x}")
    for upper, lower in cabling.blueprint.links:
        net.addLink(upper, lower, cabling.ports[upper, lower], cabling.ports[lower, upper])
    for name, rack in cabling.hosts.items():
        host = net.addHost(name, ip=None)
        _configure(host, ["sysctl -qew net.ipv6.conf.default.addr_gen_mode=1"])
        net.addLink(name, rack, 0, cabling.ports[rack, name], addr1=GATEWAY_MAC.get(name, net.randMac()))
        # The userspace datapath does not finish offloaded checksums, so TCP would hang.
        _configure(host, [f"ethtool -K {name}-eth0 tx off tso off gso off", "ip link set lo up"])
    for side, name in enumerate(GATEWAYS, 1):
        _configure(net[name], _gateway_commands(name, near=side, far=3 - side))
    net.built = True  # build() would give every host an address
    net.start()
    widen_port_buffers()
    return net


def connect(cabling: Cabling, target: str) -> None:
    """Point every switch at the controller. They retry each second, so they soon find a restarted one."""
    command = ["ovs-vsctl"]
    for number, name in enumerate(cabling.dpids):
        command += ["--", f"--id=@c{number}", "create", "Controller", f'target="{target}"']
        command += ["max_backoff=1000", "connection_mode=out-of-band"]
        command += ["--", "set", "Bridge", name, f"controller=@c{number}"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def _gateway_commands(name: str, near: int, far: int) -> list[str]:
    """Each gateway stands for a router with a whole network behind it, and the other is its next hop."""
    link, peer = f"dev {name}-eth0", GATEWAY_MAC[GATEWAYS[far - 1]]
    return [
        f"ip address add 10.{near}.0.1/16 {link}",
        f"ip route add local 10.{near}.0.0/16 dev lo",
        f"ip route add default via 10.{far}.0.1 {link} onlink",
        f"ip neighbor add 10.{far}.0.1 lladdr {peer} {link}",
        *(f"ip address add fd00:{near}::{host}/64 {link} nodad" for host in (12, 11, 1)),
        f"ip -6 route add fd00:{far}::1 {link}",
        f"ip -6 route add default via fd00:{far}::1 {link} src fd00:{near}::1",
        f"ip neighbor add fd00:{far}::1 lladdr {peer} {link}",
    ]


def _configure(host: Any, commands: list[str]) -> None:
    output = host.cmd(" && ".join(commands) + "; echo status $?")
    if not output.strip().endswith("status 0"):
        raise LabError(f"cannot set up {host.name}: {output.strip()}")
