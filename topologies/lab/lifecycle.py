"""Bring a lab up, run something in it, and take it down."""

import os
import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from topologies.lab import network
from topologies.lab.bring_up import describe_network, ping_only_endpoints, start_stringer
from topologies.lab.buffers import widen_port_buffers
from topologies.lab.datapaths import choose_datapath
from topologies.lab.errors import LabError, require_prerequisites
from topologies.lab.handle import Lab, new_lab
from topologies.lab.inventory import take_inventory
from topologies.lab.isolation import relay, run_isolated
from topologies.lab.site_file import Settings
from topologies.lab.switches import nothing_to_undo, take_over


@dataclass(frozen=True)
class Options:
    make_topo: Callable[[], Any]
    """Called inside the lab's namespaces, since it may run a user's file."""
    settings: Settings
    shuffle: int | None
    port: int
    framework: str
    datapath: str


def run_lab(options: Options, body: Callable[[Lab, Any], int], interactive: bool = False) -> int:
    """Call `body` with the lab and its Mininet network once the fabric is discovered; return its status."""
    require_prerequisites()
    datapath = choose_datapath(options.datapath)
    try:
        listener = socket.create_server(("127.0.0.1", options.port), backlog=512)
    except OSError as error:
        raise LabError(
            f"cannot listen on port {options.port} ({error.strerror}): pick another --port"
        ) from error

    def inside() -> int:
        # The lab's own mounts hide the machine's Open vSwitch; these would point past them.
        for variable in ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"):
            os.environ.pop(variable, None)
        topo = options.make_topo()
        network.start_open_vswitch(lab.directory)
        net = network.build(topo, datapath, options.shuffle)
        take_over(net, nothing_to_undo)
        if datapath == "user":
            widen_port_buffers()
        inventory = take_inventory(net, options.settings.servers)
        ports = listener.getsockname()[1], network.OPENFLOW_PORT
        site = describe_network(lab, inventory, options.settings, *ports)
        relay(listener)
        start_stringer(lab, net, inventory, site, datapath, nothing_to_undo, options.framework)
        os.environ.update(lab.environment())
        with ping_only_endpoints(net, inventory):
            return body(lab, net)

    with listener, new_lab() as lab:
        return run_isolated(inside, lab.record_first_process, interactive)
