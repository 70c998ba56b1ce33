"""From a running Mininet network to a controller that knows it. The lab and `attach` both come this way."""

import contextlib
import json
import os
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from topologies.lab import conntrack, controller
from topologies.lab.catalogs import link_catalogs
from topologies.lab.errors import LabError, wait_for, warn
from topologies.lab.handle import FABRIC, Lab
from topologies.lab.inventory import Inventory
from topologies.lab.site_file import VNF_RATE, VNFS, Settings, site_document
from topologies.lab.switches import Undo, connect


def describe_network(
    lab: Lab, inventory: Inventory, settings: Settings, api_port: int, openflow_port: int
) -> dict[str, Any]:
    """The site file, with the user's VNFs and settings."""
    vnfs = link_catalogs(lab.catalogs, VNFS, settings.catalog) if settings.catalog else VNFS
    for vnf in settings.rates.keys() - set(vnfs):
        raise LabError(f"there is a rate for {vnf}, but no such VNF; there are {', '.join(vnfs)}")
    rates = {vnf: settings.rates.get(vnf, VNF_RATE) for vnf in vnfs}
    site = site_document(inventory, rates, api_port, openflow_port)
    site["unmatched"] = settings.unmatched
    if settings.catalog:
        site["driver"]["command"].append(f"--catalog={lab.catalogs}/{{vnf}}")
    for key in settings.site.keys() & {"servers", "state_directory"}:
        raise LabError(f"the site file's {key} cannot be set here")
    return _merge(site, settings.site)


def start_stringer(
    lab: Lab,
    net: Any,
    inventory: Inventory,
    sites: Sequence[Mapping[str, Any]],
    datapath: str,
    undo: Undo,
    framework: str = "auto",
) -> list[subprocess.Popen[bytes]]:
    """Start a controller for each site file, and wait until the leader has found every link."""
    conntrack.set_timeouts(datapath, net.switches[0].name, len(sites[0].get("endpoints", ())), undo)
    conntrack.tune_tracking(datapath, undo)
    urls = [f"http://{site['api']['listen']}" for site in sites]
    description = {
        "urls": urls,
        "etcd": "etcd" in sites[0],
        "hosts": {FABRIC: os.getpid(), **{host.name: host.pid for host in net.hosts}},
        "addresses": {nic.name: nic.addresses for nic in inventory.endpoints},
        "gateways": {nic.name: nic.addresses for nic in inventory.gateways.values()},
        "pid_namespace": str(Path("/proc/self/ns/pid").readlink()),
        "framework": framework,
        "datapath": datapath,
        "links": inventory.links,
    }
    (lab.directory / "lab.json").write_text(json.dumps(description))
    for seat, site in zip(lab.seats, sites, strict=True):
        seat.site_file.write_text(json.dumps(site, indent=1))
    processes = controller.start(lab)
    connect(net, [f"tcp:{site['openflow']['listen']}" for site in sites], undo)

    def discovered() -> Any:
        topology = lab.call("GET", "/v1/topology")
        up = [link for link in topology["links"] if link["state"] != "down"]
        return topology["ready"] and len(up) >= len(inventory.links) and topology

    try:
        topology = wait_for(discovered, "the controller to discover every link")
        controller.wait_until_ready(lab)
    except LabError as error:
        raise LabError(f"{error}; its log ends: {controller.last_words(lab.seats[0])}") from error
    for fault in topology["faults"]:
        warn(fault)
    return processes


@contextlib.contextmanager
def ping_only_endpoints(net: Any, inventory: Inventory) -> Iterator[None]:
    """Make `pingall` and its kin leave out the servers, whose links carry only what is steered to a VNF."""
    servers = {nic.name for nic in inventory.servers}

    def among_endpoints(ping: Any, hosts: Any = None, timeout: Any = None) -> Any:
        return ping(hosts or [host for host in net.hosts if host.name not in servers and host.intfs], timeout)

    originals = {name: getattr(net, name) for name in ("ping", "pingFull")}
    vars(net).update({name: partial(among_endpoints, ping) for name, ping in originals.items()})
    try:
        yield
    finally:
        vars(net).update(originals)


def _merge(document: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(document)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(document.get(key), Mapping)
        merged[key] = _merge(document[key], value) if both_tables else value
    return merged
