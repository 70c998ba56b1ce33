"""Make the bridges of a Mininet network fit for Stringer, and point them at its controller."""

import json
import re
from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

from mininet.node import OVSSwitch

from topologies.lab.datapaths import OVSDB_TYPE, choose_datapath
from topologies.lab.errors import LabError, run, slowness

Undo = Callable[..., None]
"""Takes the words of a command that will put back what has just been changed."""


def nothing_to_undo(*_command: str) -> None:
    """For a lab, whose Open vSwitch ends with it."""


def ovs_table(table: str, *columns: str, key: str = "name") -> dict[str, dict[str, Any]]:
    """The rows of an OVSDB table. A set is a list, unless it has one member."""
    names = (key, *columns)
    shown = run("ovs-vsctl", "--timeout=30", "--format=json", f"--columns={','.join(names)}", "list", table)
    rows = (dict(zip(names, map(_plain, row), strict=True)) for row in json.loads(shown)["data"])
    return {row[key]: row for row in rows}


def take_over(net: Any, undo: Undo) -> str:
    """Give the switches what Stringer needs, whatever they were started with. Returns their datapath."""
    if not getattr(net, "switches", None):
        raise LabError("Stringer needs a Mininet network that has switches")
    bridges = ovs_table("Bridge", "datapath_type", "protocols", "fail_mode", "stp_enable", "rstp_enable")
    for switch in net.switches:
        require_open_vswitch(switch.name, type(switch))
        if switch.name not in bridges:
            raise LabError(f"the switch {switch.name} is not running: call net.start() first")
    in_userspace = any(bridges[switch.name]["datapath_type"] == "netdev" for switch in net.switches)
    # Mininet asks for the kernel's datapath by default, and carries on without a word if there is none.
    datapath = choose_datapath("user" if in_userspace else "auto")
    wanted = {"fail_mode": "secure", "stp_enable": False, "rstp_enable": False}
    changes, originals = [], []
    for switch, dpid in zip(net.switches, _distinct_dpids(net), strict=True):
        bridge = bridges[switch.name]
        switch.dpid, switch.datapath = dpid, datapath
        changes += ["--", "set", "Bridge", switch.name, f"other_config:datapath-id={dpid}"]
        changes += [f"datapath_type={OVSDB_TYPE[datapath]}", *_assignments(wanted)]
        if bridge["protocols"]:
            changes += ["--", "add", "Bridge", switch.name, "protocols", "OpenFlow13"]
        originals += ["--", "--if-exists", "set", "Bridge", switch.name]
        originals += _assignments({column: bridge[column] for column in wanted})
    undo("ovs-vsctl", *originals)
    run("ovs-vsctl", *changes)
    if datapath == "user":
        _finish_checksums_on_hosts(net)
    return datapath


def require_open_vswitch(name: str, kind: object) -> None:
    if isinstance(kind, type) and not issubclass(kind, OVSSwitch):
        raise LabError(f"the switch {name} is a {kind.__name__}, and Stringer needs an OVSSwitch")


def connect(net: Any, targets: Sequence[str], undo: Undo) -> None:
    """Point every switch at these controllers alone. They retry each second, to find a restarted one soon."""
    records, bridges = ovs_table("Controller", "target", key="_uuid"), ovs_table("Bridge", "controller")
    command = ["ovs-vsctl"]
    for number, switch in enumerate(net.switches):
        earlier = [records[record]["target"] for record in _members(bridges[switch.name]["controller"])]
        # Losing its last controller empties a switch.
        undo("ovs-vsctl", "set-controller", switch.name, *earlier)
        undo("ovs-vsctl", "del-controller", switch.name)
        command += controller_records(switch.name, targets, f"c{number}")
    run(*command)
    for switch in net.switches:
        switch._uuids = []  # or `connected` would ask about the records that have gone


def controller_records(switch: str, targets: Sequence[str], label: str = "c") -> list[str]:
    """Words for ovs-vsctl. `label` must be unique in one command."""
    records, words = [f"@{label}_{index}" for index in range(len(targets))], []
    for record, target in zip(records, targets, strict=True):
        words += ["--", f"--id={record}", "create", "Controller", f'target="{target}"', "max_backoff=1000"]
        words += ["connection_mode=out-of-band", f"inactivity_probe={5000 * slowness()}"]
    return [*words, "--", "set", "Bridge", switch, f"controller={','.join(records)}"]


def _distinct_dpids(net: Any) -> list[str]:
    """Mininet takes an id from the first number in a name, so a0, c0 and e0 all get 0, which is none."""

    def is_from_name(switch: Any) -> bool:
        return int(switch.dpid, 16) == int([*re.findall(r"\d+", switch.name), "0"][0])

    owner: dict[int, Any] = {0: None}
    for switch in sorted(net.switches, key=is_from_name):
        first = owner.setdefault(int(switch.dpid, 16), switch)
        if first not in (None, switch) and not is_from_name(switch):
            raise LabError(f"the switches {first.name} and {switch.name} have the same dpid, {switch.dpid}")
    free = (dpid for dpid in count(1) if dpid not in owner)
    kept = {switch: dpid for dpid, switch in owner.items()}
    return [f"{kept.get(switch) or next(free):016x}" for switch in net.switches]


def _finish_checksums_on_hosts(net: Any) -> None:
    """The userspace datapath does not finish offloaded checksums, so TCP would hang."""
    for host in net.hosts:
        for interface in host.intfNames():
            if interface != "lo":
                offloads = ("tx", "off", "tso", "off", "gso", "off")
                run("nsenter", f"--target={host.pid}", "--net", "ethtool", "-K", interface, *offloads)


def _assignments(columns: dict[str, Any]) -> list[str]:
    return [f"{column}={json.dumps(value)}" for column, value in columns.items()]


def _plain(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, content = value
    return [_plain(member) for member in content] if kind == "set" else content


def _members(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list) else [value]
