"""Run a VNF's image in the instance's namespace, with Podman or Docker."""

import contextlib
import re
import resource
import shutil
from collections.abc import Mapping
from pathlib import Path

from topologies.vnf.entries import CHOICES, Entry, fill, split
from topologies.vnf.records import Instance
from topologies.vnf.shell import QUOTED, exec_last_command, strict
from topologies.vnf.system import NAMESPACES, LaunchError, ip, run

CGROUPS = Path("/sys/fs/cgroup")
SHELL_SYNTAX = r"[;&|<>()$`*\n]|^\w+="


def prepare(instance: Instance, entry: Entry, variables: Mapping[str, str]) -> None:
    """Choose the engine. Call it before the VNF's namespace is given any interface."""
    wanted = [entry["engine"]] if "engine" in entry else CHOICES["engine"]
    if not (engine := next(filter(shutil.which, wanted), None)):
        raise LaunchError(f"an image needs {' or '.join(wanted)}, which is not installed")
    instance.note_engine(engine)
    if engine == "docker":
        _borrow_namespace(instance, fill(entry["image"], variables))


def _borrow_namespace(instance: Instance, image: str) -> None:
    """Docker joins only another container's namespace, so one that runs the server's `sleep` makes it."""
    libraries = [f"--volume={path}:{path}:ro" for path in ("/usr", "/lib", "/lib64") if Path(path).exists()]
    holder = [f"--name={instance.name}-net", "--network=none", "--no-healthcheck", *libraries]
    run(["docker", "run", "--detach", *holder, f"--entrypoint={shutil.which('sleep')}", image, "infinity"])
    pid = run(["docker", "inspect", "--format={{.State.Pid}}", f"{instance.name}-net"]).strip()
    ip(f"netns delete {instance.namespace}\nnetns attach {instance.namespace} {pid}\n")


def command(instance: Instance, entry: Entry, variables: Mapping[str, str]) -> list[str]:
    """What runs the container in the foreground, so that its output and status are the command's."""
    if instance.engine() == "docker":
        words = ["docker", "run", f"--network=container:{instance.name}-net"]
    else:
        words = [*_podman(), "run", f"--network=ns:{NAMESPACES / instance.namespace}", "--quiet"]
        words += ["--cgroups=disabled"] * _cgroups_unusable()
        words += _limits(entry.get("options", ""))
    # The launcher's log is bounded, and the engine's would not be.
    words += [f"--name={instance.name}", "--cap-add=NET_ADMIN", "--cap-add=NET_RAW", "--log-driver=none"]
    words += split(fill(entry.get("options", ""), variables))
    image, script = fill(entry["image"], variables), fill(entry.get("command", ""), variables)
    if re.search(SHELL_SYNTAX, re.sub(QUOTED, "", script)):
        return [*words, "--entrypoint=/bin/sh", image, "-ec", strict(exec_last_command(script))]
    return [*words, image, *split(script, comments=True)]


def remove(instance: Instance) -> None:
    if instance.engine() == "podman":
        run([*_podman(), "rm", "--force", "--ignore", "--volumes", instance.name])
        return
    for name in (instance.name, f"{instance.name}-net"):
        if run(["docker", "ps", "--all", "--quiet", f"--filter=name=^{name}$"]):
            run(["docker", "rm", "--force", "--volumes", name])


def _podman() -> list[str]:
    if not _cgroups_unusable():
        return ["podman"]
    # Only Podman sees this mount. Made in a cgroup namespace, it changes none of the server's options.
    script = f'mount -t cgroup2 cgroup2 {CGROUPS} && exec podman "$@"'
    return ["unshare", "--mount", "--cgroup", "sh", "-c", script, "podman"]


def _cgroups_unusable() -> bool:
    """crun runs nothing if no cgroups are mounted, as in a lab, or if both versions have controllers."""
    with contextlib.suppress(FileNotFoundError):
        return bool((CGROUPS / "unified/cgroup.controllers").read_text().strip())
    return not any(CGROUPS.iterdir())


def _limits(options: str) -> list[str]:
    """Podman would raise these, which root may not do on a server that is itself a container."""
    files, processes = (
        resource.getrlimit(kind)[1] for kind in (resource.RLIMIT_NOFILE, resource.RLIMIT_NPROC)
    )
    # It lowers its own limit on processes to this.
    pids = int(Path("/proc/sys/kernel/pid_max").read_text())
    limits = {"nofile": files, "nproc": processes if 0 < processes < pids else pids}
    return [f"--ulimit={name}={most}:{most}" for name, most in limits.items() if f"{name}=" not in options]
