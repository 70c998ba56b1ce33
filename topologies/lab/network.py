"""Build a cabling plan in Mininet, on an Open vSwitch of the lab's own."""

import resource
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import Any

from mininet.net import Mininet
from mininet.node import OVSSwitch

from topologies.blueprints import GATEWAYS, Cabling, endpoint_addresses
from topologies.lab.buffers import widen_port_buffers
from topologies.lab.datapaths import OVSDB_TYPE
from topologies.lab.errors import LabError, slowness

OPENFLOW_PORT = 6653
GATEWAY_MAC = {"client": "0a:00:00:00:00:01", "internet": "0a:00:00:00:00:02"}

CONNTRACK_ZONES = (21264, 21265)
FIRST_ENDPOINT_ZONE = 21270
VNF_PREFIXES = ("10.3.0.0/16", "fd00:3::/64", "10.2.0.100", "fd00:2::100")
CONNTRACK_TIMEOUTS = {
    "tcp_syn_sent": 60,
    "tcp_syn_recv": 60,
    "tcp_established": 7440,
    "tcp_fin_wait": 900,
    "tcp_close_wait": 900,
    "tcp_time_wait": 10,
    "tcp_close": 10,
    "udp_first": 60,
    "udp_single": 60,
    "udp_multiple": 60,
    "icmp_first": 60,
    "icmp_reply": 60,
}
DAEMON = ("--detach", "--no-chdir", "--pidfile", "-vconsole:off", "-vsyslog:off")


def start_open_vswitch(directory: Path) -> None:
    """Start the two daemons. Their sockets are in the usual place, which the lab has mounted over."""
    database = str(directory / "ovs.db")
    _run("ovsdb-tool", "create", database)
    _run("ovsdb-server", database, "--remote=punix:/run/openvswitch/db.sock", *DAEMON)
    # Flow counters are only as fresh as the revalidator's last round.
    fresh_counters = ("set", "Open_vSwitch", ".", "other_config:max-revalidator=200")
    _run("ovs-vsctl", "--no-wait", "init", "--", *fresh_counters)
    _run(*vswitchd_command(directory))


def vswitchd_command(directory: Path) -> list[str]:
    # At the priority that Open vSwitch's own start-up script gives it; a stall overflows its sockets.
    nice = ("nice", "--adjustment=-10")
    return [*nice, "ovs-vswitchd", *DAEMON, f"--log-file={directory / 'ovs-vswitchd.log'}"]


def prepare_datapath(datapath: str, endpoints: int = 0) -> None:
    """Set up connection tracking as an operator would. Call inside the lab, once it has switches.

    Call it again after ovs-vswitchd restarts: only the timeouts are in the database.
    """
    kind = OVSDB_TYPE[datapath]
    if not _run("ovs-vsctl", "--if-exists", "get", "Open_vSwitch", ".", f"datapaths:{kind}").strip():
        record = ("--id=@datapath", "create", "Datapath", "datapath_version=0")
        _run("ovs-vsctl", "--", *record, "--", "set", "Open_vSwitch", ".", f"datapaths:{kind}=@datapath")
    timeouts = [f"{state}={seconds}" for state, seconds in CONNTRACK_TIMEOUTS.items()]
    for zone in (*CONNTRACK_ZONES, *range(FIRST_ENDPOINT_ZONE, FIRST_ENDPOINT_ZONE + endpoints)):
        _run("ovs-vsctl", "--may-exist", "add-zone-tp", kind, f"zone={zone}", *timeouts)
    if datapath == "kernel":
        _run("sysctl", "-qw", "net.netfilter.nf_conntrack_tcp_be_liberal=1")
        return
    for family in ("v4", "v6"):
        _run("ovs-appctl", "dpctl/ipf-set-min-frag", "netdev@ovs-netdev", family, "400")
    _run("ovs-appctl", "dpctl/ipf-set-max-nfrags", "netdev@ovs-netdev", "5000")
    widen_port_buffers()


def build(cabling: Cabling, datapath: str) -> Any:
    """The running Mininet network. Its switches forward nothing and have no controller yet."""
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard_limit, 65536), hard_limit))
    Mininet.inited = True  # its own initialisation rewrites sysctls of the whole machine
    switch = partial(OVSSwitch, datapath=datapath, protocols="OpenFlow13", failMode="secure", batch=True)
    net = Mininet(switch=switch, controller=None)
    for name, dpid in cabling.dpids.items():
        net.addSwitch(name, dpid=f"{dpid:016x}")
    for upper, lower in cabling.blueprint.links:
        net.addLink(upper, lower, cabling.ports[upper, lower], cabling.ports[lower, upper])
    for name, rack in cabling.hosts.items():
        host = net.addHost(name, ip=None)
        if name not in cabling.blueprint.endpoints:
            _configure(host, ["sysctl -qew net.ipv6.conf.default.addr_gen_mode=1"])
        net.addLink(name, rack, 0, cabling.ports[rack, name], addr1=GATEWAY_MAC.get(name, net.randMac()))
        # The userspace datapath does not finish offloaded checksums, so TCP would hang.
        offloads = [f"ethtool -K {name}-eth0 tx off tso off gso off"] if datapath == "user" else []
        _configure(host, [*offloads, "ip link set lo up"])
    for side, name in enumerate(cabling.blueprint.gateways, 1):
        _configure(net[name], _gateway_commands(name, near=side, far=3 - side))
        if cabling.blueprint.endpoints:
            _configure(
                net[name], [f"ip route add {to} dev {name}-eth0" for to in ("10.4.0.0/16", "fd00:4::/64")]
            )
    for name, (ipv4, ipv6) in endpoint_addresses(cabling.blueprint).items():
        _configure(net[name], _endpoint_commands(name, ipv4, ipv6))
    net.built = True  # build() would give every host an address
    net.start()
    return net


def connect(cabling: Cabling, target: str) -> None:
    """Point every switch at the controller. They retry each second, so they soon find a restarted one."""
    command = ["ovs-vsctl"]
    for number, name in enumerate(cabling.dpids):
        command += ["--", f"--id=@c{number}", "create", "Controller", f'target="{target}"']
        command += ["max_backoff=1000", "connection_mode=out-of-band"]
        command += [f"inactivity_probe={5000 * slowness()}"]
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


def _endpoint_commands(name: str, ipv4: str, ipv6: str) -> list[str]:
    link = f"dev {name}-eth0"
    return [
        f"ip address add {ipv4}/16 {link}",
        f"ip address add {ipv6}/64 {link} nodad",
        *(f"ip route add {prefix} {link}" for prefix in VNF_PREFIXES),
        *(f"ip route add 10.{side}.0.0/16 via 10.{side}.0.1 {link} onlink" for side in (1, 2)),
        *(f"ip route add fd00:{side}::/64 via fd00:{side}::1 {link} onlink" for side in (1, 2)),
    ]


def _configure(host: Any, commands: list[str]) -> None:
    output = host.cmd(" && ".join(commands) + "; echo status $?")
    if not output.strip().endswith("status 0"):
        raise LabError(f"cannot set up {host.name}: {output.strip()}")


def _run(*command: str) -> str:
    done = subprocess.run(command, input="", capture_output=True, text=True, start_new_session=True)
    if done.returncode:
        raise LabError(f"{' '.join(command)} failed: {' '.join(done.stderr.split())}")
    return done.stdout


if __name__ == "__main__":
    prepare_datapath(sys.argv[1])
