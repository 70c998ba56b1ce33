"""Build a `Topo` in Mininet, and start an Open vSwitch of the lab's own."""

import copy
import logging
import resource
import sys
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

from mininet.link import TCLink
from mininet.log import lg
from mininet.net import Mininet
from mininet.node import OVSSwitch

from topologies.blueprints import shuffle_numbers
from topologies.lab.buffers import widen_port_buffers
from topologies.lab.conntrack import tune_tracking
from topologies.lab.errors import LabError, run, warn
from topologies.lab.switches import require_open_vswitch

OPENFLOW_PORT = 6653
DAEMON = ("--detach", "--no-chdir", "--pidfile", "-vconsole:off", "-vsyslog:off")
NETEM_OPTIONS = {"delay", "jitter", "loss", "max_queue_size"}
LONGEST_INTERFACE_NAME = 15


def start_open_vswitch(directory: Path) -> None:
    """Start the two daemons. Their sockets are in the usual place, which the lab has mounted over."""
    database = str(directory / "ovs.db")
    run("ovsdb-tool", "create", database)
    run("ovsdb-server", database, "--remote=punix:/run/openvswitch/db.sock", *DAEMON)
    # Flow counters are only as fresh as the revalidator's last round.
    fresh_counters = ("set", "Open_vSwitch", ".", "other_config:max-revalidator=200")
    run("ovs-vsctl", "--no-wait", "init", "--", *fresh_counters)
    run(*vswitchd_command(directory))


def vswitchd_command(directory: Path) -> list[str]:
    # At the priority that Open vSwitch's own start-up script gives it; a stall overflows its sockets.
    nice = ("nice", "--adjustment=-10")
    return [*nice, "ovs-vswitchd", *DAEMON, f"--log-file={directory / 'ovs-vswitchd.log'}"]


def build(topo: Any, datapath: str, shuffle: int | None = None) -> Any:
    """The running Mininet network. Its switches forward nothing and have no controller yet."""
    topo = copy.copy(topo)
    topo.g = copy.deepcopy(topo.g)  # the options in it are about to change
    if not topo.switches():
        raise LabError("the topology has no switch")
    if shuffle is not None:
        _shuffle(topo, shuffle)
    _check_links(topo)
    _shape_links(topo)
    for name in topo.switches():
        options = topo.nodeInfo(name)
        require_open_vswitch(name, options.get("cls"))
        options.update(datapath=datapath, failMode="secure")
        if not options.get("dpid") and not any(map(str.isdigit, name)):
            options["dpid"] = "0"  # Mininet would refuse the name; `take_over` finds it a free id
    try:
        run("ovs-vsctl", "--timeout=5", "show")
    except LabError as error:
        raise LabError("Open vSwitch is not running: run service openvswitch-switch start") from error
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard_limit, 65536), hard_limit))
    Mininet.inited = True  # its own initialisation rewrites sysctls of the whole machine
    net = Mininet(topo, switch=partial(OVSSwitch, batch=True), controller=None, build=False)
    try:
        net.start()
    except Exception as error:
        for node in (*net.hosts, *net.switches):
            node.deleteIntfs()
            node.terminate()
        cause = " ".join(str(error).split()) or type(error).__name__
        raise LabError(f"Mininet cannot build the topology: {cause}") from error
    return net


def _ends(topo: Any) -> list[tuple[dict[str, Any], str]]:
    """Each link's options, once with each of the digits that its options for one end finish with."""
    return [(options, end) for *_, options in topo.links(withInfo=True) for end in "12"]


def _shuffle(topo: Any, seed: int) -> None:
    switches = [name for name in topo.nodes(sort=False) if topo.isSwitch(name)]
    ports = {name: list(of_node) for name, of_node in topo.ports.items() if topo.isSwitch(name)}
    for name, dpid in zip(switches, shuffle_numbers(seed, len(switches), ports.values()), strict=True):
        topo.nodeInfo(name)["dpid"] = f"{dpid:016x}"
    for options, end in _ends(topo):
        if order := ports.get(options[f"node{end}"]):
            options[f"port{end}"] = order.index(options[f"port{end}"]) + 1


def _check_links(topo: Any) -> None:
    uses: Counter[tuple[str, int]] = Counter()
    for options, end in _ends(topo):
        node, port = options[f"node{end}"], options[f"port{end}"]
        uses[node, port] += 1
        if uses[node, port] > 1:
            raise LabError(f"two links use port {port} of {node}")
        if topo.isSwitch(node) and port == 0:
            raise LabError(f"a link uses port 0 of {node}, and a switch's ports begin at 1")
        if len(name := options.get(f"intfName{end}") or f"{node}-eth{port}") > LONGEST_INTERFACE_NAME:
            raise LabError(f"the interface name {name} is too long for Linux: give {node} a shorter name")


def _shape_links(topo: Any) -> None:
    """Links with a bandwidth, a delay or a loss get it, as under `mn --link tc`."""
    links = [options for *_, options in topo.links(withInfo=True)]
    asked = sorted({name for options in links for name in NETEM_OPTIONS if options.get(name)})
    if asked and not _has_netem():
        warn(f"this kernel has no netem, so the links are built without their {' and '.join(asked)}")
        for options in links:
            options.update(dict.fromkeys(asked))
    for options in links:
        if any(options.get(name) for name in ("bw", *NETEM_OPTIONS)):
            options.setdefault("cls", TCLink)
    lg.addFilter(_is_news)


def _is_news(record: logging.LogRecord) -> bool:
    """Mininet reports as an error the advice that `tc` gives for any link of 16 Mbit/s or more."""
    return "sch_htb: quantum" not in record.getMessage()


def _has_netem() -> bool:
    try:
        run("unshare", "--net", "tc", "qdisc", "add", "dev", "lo", "root", "netem")
    except LabError:
        return False
    return True


if __name__ == "__main__":
    tune_tracking(sys.argv[1])
    if sys.argv[1] == "user":
        widen_port_buffers()
