"""Start and stop one instance. Each returns warnings, and raises LaunchError with one line that says why."""

import signal
import time
from collections.abc import Mapping
from pathlib import Path

from topologies.vnf import wiring
from topologies.vnf.entries import WIRED_MODES, Entry, look_up
from topologies.vnf.records import Instance
from topologies.vnf.system import NAMESPACES, LaunchError, ip, processes_in, signal_all

GRACE_SECONDS = 0.5


def start(
    vnf: str,
    interface: str,
    address: str,
    catalog: Path,
    variables: Mapping[str, str],
    interface_in: str = "",
) -> list[str]:
    """Start the instance afresh, replacing any that has its address. A failed start leaves only its log."""
    entry = look_up(vnf, catalog)
    warnings = stop(vnf, address)
    instance = Instance(address)
    instance.delete_log()
    try:
        wiring.create(instance, interface, interface_in, wired=entry["mode"] in WIRED_MODES)
        return warnings + _start(vnf, entry, instance, catalog, variables)
    except BaseException:
        stop(vnf, address)
        raise


def _start(
    vnf: str, entry: Entry, instance: Instance, catalog: Path, variables: Mapping[str, str]
) -> list[str]:
    if "ruleset" in entry:
        wire_up = wiring.routed if entry["mode"] == "routed" else wiring.transparent
        wire_up(instance, catalog / entry["ruleset"], variables)
        return []
    from topologies.vnf import programs  # here, to keep a ruleset quick to start

    return programs.start(vnf, entry, instance, catalog, variables)


def stop(vnf: str, address: str) -> list[str]:
    """End the instance's processes and remove its container and namespaces, if it has any."""
    instance = Instance(address)
    namespaces = [name for name in (instance.wire, instance.namespace) if (NAMESPACES / name).exists()]
    warnings = []
    if namespaces:
        if ending := instance.ending():
            warnings.append(instance.with_last_output(f"{vnf} had {ending}"))
        if instance.wire in namespaces:
            wiring.unplug(instance.wire)
            _ask_to_end(instance.namespace)
        for namespace in namespaces:
            signal_all(namespace, signal.SIGKILL)
        if instance.wire not in namespaces:
            wiring.unplug(instance.namespace)
    if instance.engine():
        from topologies.vnf import containers

        try:
            containers.remove(instance)
        except LaunchError as error:
            warnings.append(f"the container of {vnf} was not removed: {error}")
    if namespaces:
        ip("".join(f"netns delete {name}\n" for name in namespaces))
    instance.forget()
    return warnings


def _ask_to_end(namespace: str) -> None:
    """So that a capture file, for one, is written out."""
    signal_all(namespace, signal.SIGTERM)
    deadline = time.monotonic() + GRACE_SECONDS
    while processes_in(namespace) and time.monotonic() < deadline:
        time.sleep(0.01)
