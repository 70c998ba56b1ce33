"""Set up Open vSwitch's connection tracking as an operator would."""

import re

from topologies.lab.datapaths import OVSDB_TYPE
from topologies.lab.errors import run
from topologies.lab.switches import Undo, nothing_to_undo

GATEWAY_ZONES = (21264, 21265)
FIRST_ENDPOINT_ZONE = 21270
SPARE_ZONES = 8
"""For routing appliances, and for endpoints that a reload adds."""
TIMEOUTS = {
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


def set_timeouts(datapath: str, bridge: str, endpoints: int, undo: Undo) -> None:
    """For the datapath that has `bridge`. Zones that already have timeouts keep them."""
    kind = OVSDB_TYPE[datapath]
    if not run("ovs-vsctl", "--if-exists", "get", "Open_vSwitch", ".", f"datapaths:{kind}").strip():
        record = ("--id=@datapath", "create", "Datapath", "datapath_version=0")
        undo("ovs-vsctl", "remove", "Open_vSwitch", ".", "datapaths", kind)
        run("ovs-vsctl", "--", *record, "--", "set", "Open_vSwitch", ".", f"datapaths:{kind}=@datapath")
    present = set(map(int, re.findall(r"Zone: ?(\d+)", run("ovs-vsctl", "list-zone-tp", kind))))
    end = FIRST_ENDPOINT_ZONE + endpoints + SPARE_ZONES
    zones = (*GATEWAY_ZONES, *range(FIRST_ENDPOINT_ZONE, end))
    for zone in range(GATEWAY_ZONES[0], end):
        # The next controller would take these connections' marks for its own paths.
        undo("ovs-ofctl", "-OOpenFlow13", "ct-flush-zone", bridge, str(zone))
    timeouts = [f"{state}={seconds}" for state, seconds in TIMEOUTS.items()]
    additions, removals = [], []
    for zone in sorted(set(zones) - present):
        additions += ["--", "add-zone-tp", kind, f"zone={zone}", *timeouts]
        removals += ["--", "--if-exists", "del-zone-tp", kind, f"zone={zone}"]
    if additions:
        undo("ovs-vsctl", *removals)
        run("ovs-vsctl", *additions)


def listing_command(datapath: str) -> list[str]:
    """For the site file's `pins.command`, on a machine that may have bridges on both datapaths."""
    if datapath == "kernel":
        return ["ovs-dpctl", "dump-conntrack", "system@ovs-system"]
    return ["ovs-appctl", "dpctl/dump-conntrack", "netdev@ovs-netdev"]


def tune_tracking(datapath: str, undo: Undo = nothing_to_undo) -> None:
    """What is not in the database, and so must be set again after ovs-vswitchd restarts."""
    if datapath == "kernel":
        liberal = "net.netfilter.nf_conntrack_tcp_be_liberal"
        undo("sysctl", "-qw", f"{liberal}={run('sysctl', '-n', liberal).strip()}")
        run("sysctl", "-qw", f"{liberal}=1")
        return
    status = run("ovs-appctl", "dpctl/ipf-get-status", "netdev@ovs-netdev")
    for label, command, value in (
        ("min v4 frag size", ("dpctl/ipf-set-min-frag", "netdev@ovs-netdev", "v4"), "400"),
        ("min v6 frag size", ("dpctl/ipf-set-min-frag", "netdev@ovs-netdev", "v6"), "400"),
        ("max num frags (v4/v6)", ("dpctl/ipf-set-max-nfrags", "netdev@ovs-netdev"), "5000"),
    ):
        if earlier := re.search(rf"{re.escape(label)}: (\d+)", status):
            undo("ovs-appctl", *command, earlier[1])
        run("ovs-appctl", *command, value)
