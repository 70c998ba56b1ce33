"""Start a VNF that is a command or an image, and see that it works before it gets traffic."""

import os
import select
from collections.abc import Mapping
from pathlib import Path

from topologies.vnf import containers, probes, supervisor, wiring
from topologies.vnf.entries import Entry, fill, process_command
from topologies.vnf.probes import Outcome
from topologies.vnf.records import RECORDS, Instance
from topologies.vnf.shell import strict
from topologies.vnf.supervisor import PATIENCE, Job
from topologies.vnf.system import LaunchError

SLOWNESS = 10 if os.environ.get("STRINGER_IN_GUEST") else 1  # the guest of scripts/with-kernel is emulated
PROBE_SECONDS = 5 * SLOWNESS
TAP_SECONDS = 2 * SLOWNESS
"""How long traffic may be kept waiting so that a tap misses none of it."""
BRIDGE_HINT = " (a bridge must be up, hold inside and outside, and run no spanning tree)"


def start(
    vnf: str, entry: Entry, instance: Instance, catalog: Path, variables: Mapping[str, str]
) -> list[str]:
    RECORDS.mkdir(mode=0o700, exist_ok=True)
    if entry["mode"] == "process":
        job = Job(process_command(entry["command"], variables))
        os.close(supervisor.launch(instance, job, guard=False))
        require(probes.check_process(instance, PROBE_SECONDS), vnf, instance)
        return []
    variables = {"catalog": str(catalog), "address": instance.address, **variables}
    if entry["mode"] == "tap":
        return _start_tap(vnf, entry, instance, catalog, variables)
    job = _job(entry, instance, catalog, variables)
    warnings = []
    if entry["mode"] == "bridge":
        warnings = wiring.bridge(instance)
    else:
        wiring.router(instance)
    _wait(supervisor.launch(instance, job, guard=True), None)
    hint = BRIDGE_HINT if entry["mode"] == "bridge" else ""
    require(probes.check_two_sides(instance, PROBE_SECONDS), vnf, instance, hint)
    try:
        wiring.open_wire(instance)
    finally:
        require(None, vnf, instance)
    return warnings


def _start_tap(
    vnf: str, entry: Entry, instance: Instance, catalog: Path, variables: Mapping[str, str]
) -> list[str]:
    wiring.return_frames(instance)
    wiring.open_wire(instance)
    try:
        job = _job(entry, instance, catalog, variables)
        wiring.tap(instance)
        _wait(supervisor.launch(instance, job, guard=False), TAP_SECONDS)
        require(None, "it", instance)
    except LaunchError as error:
        return [f"the tap {vnf} did not start, and traffic passes without it: {error}"]
    return []


def _job(entry: Entry, instance: Instance, catalog: Path, variables: Mapping[str, str]) -> Job:
    patience = PATIENCE[entry.get("keeps_running", "")] * SLOWNESS
    if entry.get("image"):
        containers.prepare(instance, entry, variables)
        return Job(containers.command(instance, entry, variables), patience, catalog, container=True)
    command = ["sh", "-ec", strict(fill(entry["command"], variables))]
    path = os.pathsep.join((*os.get_exec_path(), str(catalog)))
    return Job(command, patience, catalog, {"PYTHONUNBUFFERED": "1", **os.environ, "PATH": path})


def _wait(settled: int, seconds: float | None) -> None:
    select.select([settled], [], [], seconds)
    os.close(settled)


def require(outcome: Outcome | None, vnf: str, instance: Instance, if_silent: str = "") -> None:
    """Raise why the VNF has failed, if it has ended or the outcome of its probes is bad."""
    if ending := instance.ending():
        fault = ending
    elif outcome is Outcome.LOST_TAG:
        fault = "lost the tag: it forwarded a probe with another source MAC address"
    elif outcome is Outcome.SILENT:
        fault = f"is silent: it passed neither a UDP nor an ARP probe in {PROBE_SECONDS} s{if_silent}"
    else:
        return
    raise LaunchError(instance.with_last_output(f"{vnf} {fault}"))
