"""Bring a lab up, run something in it, and take it down."""

import contextlib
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
from topologies.lab.etcd import EtcdCluster
from topologies.lab.handle import Lab, Seat, new_lab
from topologies.lab.inventory import take_inventory
from topologies.lab.isolation import relay, run_isolated
from topologies.lab.site_file import Settings, for_seat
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
    controllers: int | None = None
    """So many on etcd, or else one on SQLite."""


def run_lab(options: Options, body: Callable[[Lab, Any], int], interactive: bool = False) -> int:
    """Call `body` with the lab and its Mininet network once the fabric is discovered; return its status."""
    require_prerequisites()
    datapath = choose_datapath(options.datapath)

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
        ports = [listener.getsockname()[1] for listener in listeners]
        sites = [describe_network(lab, inventory, options.settings, ports[0], network.OPENFLOW_PORT)]
        if options.controllers:
            (etcd := EtcdCluster.of_lab(lab.directory, options.controllers)).start_all()
            sites = [for_seat(sites[0], Seat(lab.directory, n), port, etcd) for n, port in enumerate(ports)]
        for listener in listeners:
            relay(listener)
        start_stringer(lab, net, inventory, sites, datapath, nothing_to_undo, options.framework)
        os.environ.update(lab.environment())
        with ping_only_endpoints(net, inventory):
            return body(lab, net)

    with contextlib.ExitStack() as stack:
        wanted = (options.port and options.port + number for number in range(options.controllers or 1))
        listeners = [stack.enter_context(_listen(port)) for port in wanted]
        lab = stack.enter_context(new_lab())
        return run_isolated(inside, lab.record_first_process, interactive)


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port), backlog=512)
    except (OSError, OverflowError) as error:
        cause = getattr(error, "strerror", "too high")
        raise LabError(f"cannot listen on port {port} ({cause}): pick another --port") from error
