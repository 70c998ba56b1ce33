"""Start a VNF that is a command or an image, and see that it works before it gets traffic."""

import os
from collections.abc import Mapping
from pathlib import Path

from topologies.vnf import bridge_netfilter, containers, probes, readiness, supervisor, wiring
from topologies.vnf.entries import Entry, fill, process_command
from topologies.vnf.probes import Outcome
from topologies.vnf.readiness import NotReadyError, Terms
from topologies.vnf.records import RECORDS, Instance
from topologies.vnf.shell import exec_last_command, strict
from topologies.vnf.supervisor import Job, Supervision
from topologies.vnf.system import LaunchError

SLOWNESS = 10 if os.environ.get("STRINGER_IN_GUEST") else 1  # the guest of scripts/with-kernel is emulated
PROBE_SECONDS = 5 * SLOWNESS
READY_SECONDS = 20
"""With the probes, this is less than the driver's default 30 s, so that the launcher gets to say why."""
BRIDGE_HINT = " (a bridge must be up, hold inside and outside, and run no spanning tree)"


def start(
    vnf: str, entry: Entry, instance: Instance, catalog: Path, variables: Mapping[str, str]
) -> list[str]:
    RECORDS.mkdir(mode=0o700, exist_ok=True)
    if entry["mode"] == "process":
        _start_process(vnf, Job(process_command(entry["command"], variables)), instance)
        return []
    variables = {"catalog": str(catalog), "address": instance.address, **variables}
    if entry["mode"] == "tap":
        return _start_tap(vnf, entry, instance, catalog, variables)
    job, terms = _job(entry, instance, catalog, variables), _terms(entry, catalog, variables)
    warnings = []
    if entry["mode"] == "bridge":
        warnings = _start_bridge(vnf, job, terms, instance)
    else:
        _start_router(vnf, job, terms, instance)
    try:
        wiring.open_wire(instance)
    finally:
        require(None, vnf, instance)
    return warnings


def _start_process(vnf: str, job: Job, instance: Instance) -> None:
    """Only the program returns frames, so nothing passes before it does so."""
    supervision = supervisor.launch(instance, job, guard=False)
    outcome = probes.check_process(instance, PROBE_SECONDS)
    supervision.end_set_up()
    require(outcome, vnf, instance)


def _start_bridge(vnf: str, job: Job, terms: Terms, instance: Instance) -> list[str]:
    has_netfilter = bridge_netfilter.enable(instance.namespace)
    warnings = wiring.bridge(instance)
    supervision = _set_up(vnf, job, terms, instance)
    require(probes.check_two_sides(instance, PROBE_SECONDS), vnf, instance, BRIDGE_HINT)
    if not has_netfilter:
        bridge_netfilter.require_independence(
            vnf, instance.namespace, readiness.set_up_has_ended(supervision)
        )
    return warnings


def _start_router(vnf: str, job: Job, terms: Terms, instance: Instance) -> None:
    wiring.router(instance)
    _set_up(vnf, job, terms, instance)
    require(probes.check_two_sides(instance, PROBE_SECONDS), vnf, instance)


def _start_tap(
    vnf: str, entry: Entry, instance: Instance, catalog: Path, variables: Mapping[str, str]
) -> list[str]:
    """Traffic waits for a tap's set-up. A tap filters nothing, so traffic then passes even if it failed."""
    wiring.return_frames(instance)
    warnings = []
    try:
        job, terms = _job(entry, instance, catalog, variables), _terms(entry, catalog, variables)
        wiring.tap(instance)
        _set_up("it", job, terms, instance)
    except NotReadyError as error:
        warnings.append(f"the tap {vnf} may miss traffic: {error}")
    except LaunchError as error:
        warnings.append(f"the tap {vnf} did not start, and traffic passes without it: {error}")
    wiring.open_wire(instance)
    return warnings


def _set_up(vnf: str, job: Job, terms: Terms, instance: Instance) -> Supervision:
    """Run the VNF's command while its link is shut, until it is known to be set up."""
    supervision = supervisor.launch(instance, job, guard=terms.mode != "tap")
    try:
        readiness.wait_until_ready(instance, supervision, terms)
    except NotReadyError as error:
        raise NotReadyError(instance.with_last_output(f"{vnf} {error}")) from None
    finally:
        supervision.end_set_up()
    require(None, vnf, instance)
    return supervision


def _job(entry: Entry, instance: Instance, catalog: Path, variables: Mapping[str, str]) -> Job:
    if entry.get("image"):
        containers.prepare(instance, entry, variables)
        return Job(containers.command(instance, entry, variables), catalog, container=True)
    return _shell_job(exec_last_command(fill(entry["command"], variables)), catalog)


def _terms(entry: Entry, catalog: Path, variables: Mapping[str, str]) -> Terms:
    return Terms(
        mode=entry["mode"],
        seconds=int(entry.get("ready_timeout", READY_SECONDS)) * SLOWNESS,
        must_exit=entry.get("keeps_running") == "no",
        check=_shell_job(fill(entry["ready"], variables), catalog) if "ready" in entry else None,
    )


def _shell_job(script: str, catalog: Path) -> Job:
    path = os.pathsep.join((*os.get_exec_path(), str(catalog)))
    return Job(["sh", "-ec", strict(script)], catalog, {"PYTHONUNBUFFERED": "1", **os.environ, "PATH": path})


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
