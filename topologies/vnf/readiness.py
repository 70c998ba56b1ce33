"""Decide when a VNF is set up. Only facts count: a process that is waiting may still have rules to load."""

import contextlib
import math
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from topologies.vnf import probes
from topologies.vnf.records import Instance
from topologies.vnf.supervisor import Job, Supervision
from topologies.vnf.system import LaunchError, entered, has_children, within

LOOK_EVERY = 0.05
KEEP_ALIVE = re.compile(rb"(\S*/)?(sleep (inf|infinity|[1-9]\d{2,}s?|\d+[hd])|tail -f /dev/null) ")
"""Commands that only keep a container or a script alive. A shorter sleep is simply waited out."""


class NotReadyError(LaunchError):
    """The VNF has not failed, but it is not known to be set up."""


class Terms(NamedTuple):
    """What the catalog says about the end of a VNF's set-up."""

    mode: str
    seconds: float
    must_exit: bool
    """Nothing counts, and no time runs, until the command has exited."""
    check: Job | None
    """The entry's `ready` command. If there is one, it alone decides."""


def wait_until_ready(instance: Instance, supervision: Supervision, terms: Terms) -> None:
    """Returns once the VNF is set up or has failed, which `instance.ending()` tells apart."""
    deadline, complaint = math.inf, ""
    with _program_test(instance, supervision, terms.mode) as program_is_in_place:
        while not instance.ending():
            if _has_begun(supervision, terms):
                deadline = min(deadline, time.monotonic() + terms.seconds)
                if time.monotonic() >= deadline:
                    raise NotReadyError(_why_not_ready(terms, complaint))
                if terms.check:
                    complaint = _run_check(instance, terms.check, deadline - time.monotonic())
                    if not complaint:
                        return
                elif set_up_has_ended(supervision) or program_is_in_place():
                    return
            supervision.wait(LOOK_EVERY)


def set_up_has_ended(supervision: Supervision) -> bool:
    """Whether nothing is left of the VNF that could still change its rules."""
    if supervision.finished and not supervision.processes():
        return True
    if (pid := _only_process(supervision)) is None:
        return False
    try:
        words = Path(f"/proc/{pid}/cmdline").read_bytes().replace(b"\0", b" ")
    except OSError:
        return False
    # It may have started a job just before it became this command, so look again.
    return bool(KEEP_ALIVE.fullmatch(words)) and _only_process(supervision) == pid


def _has_begun(supervision: Supervision, terms: Terms) -> bool:
    """A container has no process while its image is being fetched or unpacked."""
    return supervision.command_exited or (not terms.must_exit and bool(supervision.processes()))


def _only_process(supervision: Supervision) -> int | None:
    """A child that has ended counts as a second process, since it may be a set-up that failed unseen."""
    processes = supervision.processes()
    return processes[0] if len(processes) == 1 and not has_children(processes[0]) else None


@contextlib.contextmanager
def _program_test(instance: Instance, supervision: Supervision, mode: str) -> Iterator[Callable[[], bool]]:
    """Yields a test of whether a program that keeps running is in place.

    A router forwards in the kernel whatever its program does, so its program can prove nothing.
    """
    if mode == "tap":
        yield lambda: _is_capturing(instance)
    elif mode == "bridge":
        with probes.program_probe(instance) as program_forwards:

            def forwards_alone() -> bool:
                """Another process could be a set-up that has yet to give the program its rules."""
                pid = _only_process(supervision)
                return pid is not None and program_forwards() and _only_process(supervision) == pid

            yield forwards_alone
    else:
        yield lambda: False


def _is_capturing(instance: Instance) -> bool:
    """Whether a packet socket is receiving in the VNF's namespace."""
    with entered(instance.namespace):
        header, *sockets = map(str.split, Path("/proc/thread-self/net/packet").read_text().splitlines())
    return any(row[header.index("R")] == "1" for row in sockets)


def _run_check(instance: Instance, check: Job, seconds: float) -> str:
    """What is wrong, or nothing if the check passes."""
    # A pipe would stay open for as long as anything that the check leaves running.
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        try:
            status = subprocess.run(
                [*within(instance.namespace), *check.command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=check.folder,
                env=check.environment,
                # The last run too gets time to finish, so that the message can say how it failed.
                timeout=max(seconds, 1),
            ).returncode
        except subprocess.TimeoutExpired:
            return "did not finish"
        output.seek(0)
        said = output.read().strip().rpartition("\n")[2][-80:]
    if status == 0:
        return ""
    return f"exited with status {status}" + (f" ({said})" if said else "")


def _why_not_ready(terms: Terms, complaint: str) -> str:
    if terms.check:
        return f"is not ready after {terms.seconds:g} s: its ready command {complaint}"
    return (
        f"is not known to be set up after {terms.seconds:g} s: if it keeps running, "
        "add ready = COMMAND to its catalog entry; if it is slow, raise ready_timeout"
    )
