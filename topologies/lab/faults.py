"""Ways to break a lab. Most last for a block, and are then mended."""

import contextlib
import re
import sys
from collections.abc import Iterator

from topologies.lab.errors import LabError, wait_for
from topologies.lab.handle import FABRIC
from topologies.lab.held import HeldLab
from topologies.lab.network import vswitchd_command

OVS_SAVE = "/usr/share/openvswitch/scripts/ovs-save"


@contextlib.contextmanager
def cut_link(lab: HeldLab, one: str, other: str) -> Iterator[None]:
    interfaces = lab.interfaces(one, towards=other)
    if not interfaces:
        raise LabError(f"{one} has no link to {other}")
    lab.set_links(interfaces, "down")
    yield
    lab.set_links(interfaces, "up")


@contextlib.contextmanager
def crashed_switch(lab: HeldLab, switch: str) -> Iterator[None]:
    """Its software ends: the links stay up and the controller's connection closes. It comes back empty."""
    dpid = _dpid(lab, switch)
    lab.run(FABRIC, "ovs-vsctl", "del-br", switch)
    yield
    lab.add_switch(switch, dpid)


@contextlib.contextmanager
def powerless_switch(lab: HeldLab, switch: str) -> Iterator[None]:
    """Its links go down, and its connection to the controller falls silent without closing."""
    dpid, interfaces = _dpid(lab, switch), lab.interfaces(switch)
    port = _openflow_port(lab, dpid)
    rule = f"type filter hook input priority 0; tcp sport {port} drop; tcp dport {port} drop;"
    lab.run(FABRIC, "nft", f"add table ip silence {{ chain input {{ {rule} }}; }}")
    lab.set_links(interfaces, "down")
    yield
    lab.run(FABRIC, "ovs-vsctl", "del-br", switch)
    lab.run(FABRIC, "nft", "delete table ip silence")
    lab.add_switch(switch, dpid)


@contextlib.contextmanager
def dead_server(lab: HeldLab, server: str) -> Iterator[None]:
    lab.set_links([f"{server}-eth0"], "down", server)
    yield
    lab.set_links([f"{server}-eth0"], "up", server)


@contextlib.contextmanager
def silent_vnf(lab: HeldLab, server: str) -> Iterator[None]:
    """The server's instances stop forwarding, and its link stays up."""
    # Every host sees the names of all namespaces, and can enter only its own.
    lab.run(server, "sh", "-c", "for n in $(ls /run/netns); do ip -n $n link set vnf0 down; done; true")
    yield
    lab.call("PUT", f"/v1/servers/{server}", {"drained": False})


def crash_open_vswitch(lab: HeldLab) -> None:
    """Kill ovs-vswitchd and start it again. It loses its rules, and in userspace its pins too."""
    pid = _vswitchd_pid(lab)
    lab.run(FABRIC, "sh", "-c", f"kill -KILL {pid}")
    _wait_for_end(lab, pid)
    _start_vswitchd(lab)
    lab.run(FABRIC, sys.executable, "-m", "topologies.lab.network", lab.datapath)


def restart_open_vswitch(lab: HeldLab) -> None:
    """Do to ovs-vswitchd what `ovs-ctl restart` does, as a package upgrade would.

    Like that, it carries on if a switch refuses its saved rules. The switches come back calling the
    controller as a `service`, since Open vSwitch empties the restored tables of one that has a primary.
    """
    bridges = lab.run(FABRIC, "ovs-vsctl", "list-br").split()
    restore = lab.run(FABRIC, "env", f"TMPDIR={lab.directory}", OVS_SAVE, "save-flows", *bridges)
    pid = _vswitchd_pid(lab)
    lab.run(FABRIC, "ovs-appctl", "exit")
    _wait_for_end(lab, pid)
    lab.run(
        FABRIC, "ovs-vsctl", "--no-wait", "set", "Open_vSwitch", ".", "other_config:flow-restore-wait=true"
    )
    records = lab.run(FABRIC, "ovs-vsctl", "--bare", "--columns=_uuid", "list", "Controller").split()
    as_service = [word for record in records for word in ("--", "set", "Controller", record, "type=service")]
    lab.run(FABRIC, "ovs-vsctl", "--no-wait", *as_service)
    _start_vswitchd(lab)
    lab.run(FABRIC, "sh", script=restore)
    lab.run(FABRIC, "ovs-vsctl", "remove", "Open_vSwitch", ".", "other_config", "flow-restore-wait")
    lab.run(FABRIC, sys.executable, "-m", "topologies.lab.network", lab.datapath)


def _wait_for_end(lab: HeldLab, pid: str) -> None:
    wait_for(lambda: lab.run(FABRIC, "sh", "-c", f"[ -e /proc/{pid} ] || echo gone"), "ovs-vswitchd to end")


def _start_vswitchd(lab: HeldLab) -> None:
    command = vswitchd_command(lab.directory)
    lab.run(FABRIC, "sh", "-c", 'ulimit -n "$(ulimit -Hn)"; exec "$@"', "sh", *command)


def _vswitchd_pid(lab: HeldLab) -> str:
    return lab.run(FABRIC, "cat", "/run/openvswitch/ovs-vswitchd.pid").strip()


def _dpid(lab: HeldLab, switch: str) -> str:
    return lab.run(FABRIC, "ovs-vsctl", "get", "Bridge", switch, "datapath_id").strip('"\n')


def _openflow_port(lab: HeldLab, dpid: str) -> str:
    """The switch's end of its connection, which the controller logs."""
    ports = re.findall(rf"Switch {dpid} connected from \S+ port (\d+)", lab.log.read_text())
    return str(ports[-1])
