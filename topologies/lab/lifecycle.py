"""Bring a lab up, run something in it, and take it down."""

import fcntl
import json
import os
import shutil
import socket
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from topologies.blueprints import Cabling, blueprint, cable, endpoint_addresses
from topologies.lab import controller, network, site_file
from topologies.lab.datapaths import choose_datapath
from topologies.lab.errors import LabError, require_prerequisites, wait_for
from topologies.lab.handle import FABRIC, LABS, Lab
from topologies.lab.isolation import relay, run_isolated


@dataclass(frozen=True)
class Options:
    topology: str
    k: int
    shuffle: int | None
    port: int
    framework: str
    datapath: str
    hosts: int
    no_border: bool


def run_lab(options: Options, body: Callable[[Lab, Any], int], interactive: bool = False) -> int:
    """Call `body` with the lab and its Mininet network once the fabric is discovered; return its status."""
    require_prerequisites()
    options = replace(options, datapath=choose_datapath(options.datapath))
    try:
        listener = socket.create_server(("127.0.0.1", options.port), backlog=512)
    except OSError as error:
        raise LabError(
            f"cannot listen on port {options.port} ({error.strerror}): pick another --port"
        ) from error
    LABS.mkdir(mode=0o700, exist_ok=True)
    for other in map(Lab, LABS.glob("lab-*")):
        # What a lab whose owner was killed leaves behind.
        if (other.directory / "lab.json").exists() and not other.is_running():
            shutil.rmtree(other.directory, ignore_errors=True)
    lab = Lab(Path(tempfile.mkdtemp(dir=LABS, prefix="lab-")))

    def inside() -> int:
        return body(lab, _bring_up(lab, options, listener))

    try:
        with listener, (lab.directory / "init.pid").open("wb", buffering=0) as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return run_isolated(inside, lambda pid: lock.writelines([b"%d" % pid]), interactive)
    finally:
        shutil.rmtree(lab.directory, ignore_errors=True)


def _bring_up(lab: Lab, options: Options, listener: socket.socket) -> Any:
    cabling = cable(
        blueprint(options.topology, options.k, options.hosts, not options.no_border), options.shuffle
    )
    # The lab's own mounts hide the machine's Open vSwitch; these would point past them.
    for variable in ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"):
        os.environ.pop(variable, None)
    network.start_open_vswitch(lab.directory)
    net = network.build(cabling, options.datapath)
    network.prepare_datapath(options.datapath, len(cabling.blueprint.endpoints))
    port = listener.getsockname()[1]
    pids = {FABRIC: 1, **{host.name: host.pid for host in net.hosts}}
    description = {
        "url": f"http://127.0.0.1:{port}",
        "hosts": pids,
        "addresses": endpoint_addresses(cabling.blueprint),
        "pid_namespace": str(Path("/proc/self/ns/pid").readlink()),
        "framework": options.framework,
        "datapath": options.datapath,
        "links": _links(cabling),
    }
    (lab.directory / "lab.json").write_text(json.dumps(description))
    lab.site_file.write_text(json.dumps(site_file.describe(cabling, pids, port), indent=1))
    relay(listener)
    controller.start(lab)
    network.connect(cabling, f"tcp:127.0.0.1:{network.OPENFLOW_PORT}")

    def discovered() -> bool:
        topology = lab.call("GET", "/v1/topology")
        up = [link for link in topology["links"] if link["state"] == "up"]
        return bool(topology["ready"]) and len(up) == len(cabling.blueprint.links)

    try:
        wait_for(discovered, "the controller to discover every link")
    except LabError as error:
        raise LabError(f"{error}; its log ends: {controller.last_words(lab)}") from error
    os.environ.update(lab.environment())
    return net


def _links(cabling: Cabling) -> list[list[tuple[str, int]]]:
    return [
        [(f"{cabling.dpids[near]:016x}", cabling.ports[near, far]) for near, far in (link, link[::-1])]
        for link in cabling.blueprint.links
    ]
