"""Run a VNF's command from a process that outlives the launcher, keeps its output and notes how it ends."""

import contextlib
import math
import os
import re
import select
import signal
import subprocess
import threading
import time
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from topologies.vnf.activity import is_waiting
from topologies.vnf.records import Instance
from topologies.vnf.system import NAMESPACES, enter, libc_call, processes_in, within

PR_SET_CHILD_SUBREAPER = 36
UNSUPERVISED = "lost its supervisor"
LOOK_EVERY, QUIET_SECONDS = 0.02, 0.2
PATIENCE = {"": 10.0, "yes": 1.0, "no": math.inf}
"""By `keeps_running`: the seconds after which a command that is still busy is taken to run for good."""


class Job(NamedTuple):
    command: list[str]
    patience: float = PATIENCE[""]
    folder: Path | None = None
    environment: Mapping[str, str] | None = None
    container: bool = False
    """The command is then the engine's client, and the VNF's processes are not its children."""


def launch(instance: Instance, job: Job, guard: bool) -> int:
    """Returns a pipe that reads as closed once the command has finished, failed or settled down to run.

    With `guard`, the instance is cut off from the link when the VNF dies.
    """
    lifeline = _start_guard(instance) if guard else None
    settled, announce = os.pipe()
    if os.fork():
        for descriptor in filter(None, (announce, lifeline)):
            os.close(descriptor)
        return settled
    try:
        _detach(keep={announce, lifeline})
        _Supervisor(instance, job, announce, lifeline).run()
    except BaseException:
        instance.append_output(traceback.format_exc().encode())
        instance.note_ending(UNSUPERVISED)
    finally:
        os._exit(0)


def _start_guard(instance: Instance) -> int:
    """A process apart, which acts also if the supervisor is killed. Only a line on its pipe calls it off."""
    reader, lifeline = os.pipe()
    script = f'read -r finished && exit; ip link delete vnf0; set -C; printf "{UNSUPERVISED}" >"$0"'
    command = [*within(instance.wire), "sh", "-c", script, str(instance.ending_file)]
    nowhere = subprocess.DEVNULL
    subprocess.Popen(command, stdin=reader, stdout=nowhere, stderr=nowhere, start_new_session=True)
    os.close(reader)
    return lifeline


def _detach(keep: set[int | None]) -> None:
    """ssh and sudo wait for whatever holds their pipes."""
    os.setsid()
    nowhere = os.open(os.devnull, os.O_RDWR)
    for descriptor in [int(entry.name) for entry in Path("/proc/self/fd").iterdir()]:
        if descriptor not in (*keep, nowhere):
            os.dup2(nowhere, descriptor, inheritable=descriptor <= 2)


class _Supervisor:
    def __init__(self, instance: Instance, job: Job, announce: int, lifeline: int | None) -> None:
        self._instance, self._job, self._announce, self._lifeline = instance, job, announce, lifeline
        self._bystanders = {os.getpid(), *processes_in(instance.namespace)}
        self._output, self._sink = os.pipe()
        self._wakeup, alarm = os.pipe2(os.O_NONBLOCK)
        os.set_blocking(self._output, False)
        signal.set_wakeup_fd(alarm, warn_on_full_buffer=False)
        # It has the VNF's name in its command line, so a signal that is meant for the VNF may reach it too.
        for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: None)

    def run(self) -> None:
        job, instance = self._job, self._instance
        if not job.container:
            libc_call("prctl", PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
        self._command = subprocess.Popen(
            job.command if job.container else [*within(instance.namespace), *job.command],
            stdin=subprocess.DEVNULL,
            stdout=self._sink,
            stderr=self._sink,
            cwd=job.folder,
            env=job.environment,
            start_new_session=True,
        )
        # `stop` finds it by its namespace.
        enter(instance.wire if (NAMESPACES / instance.wire).exists() else instance.namespace)
        status = self._settle()
        if status is None:
            os.close(self._announce)
            status = self._outlast()
        elif status == 0:
            if self._lifeline:
                os.write(self._lifeline, b"\n")
            return
        instance.note_ending(_describe(status))

    def _settle(self) -> int | None:
        """The status of the command or a job of its if that failed, or 0 if nothing is left running."""
        began = quiet_since = time.monotonic()
        before: list[int] = []
        while True:
            ended, any_left = self._wait(LOOK_EVERY)
            if (status := next(filter(None, ended.values()), 0)) or not any_left:
                return status
            now, members = time.monotonic(), self._members()
            if not members and not before:
                began = now  # its image is still being fetched or unpacked
            if not members or members != before or not all(map(is_waiting, members)):
                quiet_since = now
            before = members
            # A command that must exit may still leave a daemon behind.
            patience = self._job.patience
            if patience == math.inf and self._command.returncode is not None:
                patience = PATIENCE[""]
            if patience < math.inf and (now - quiet_since >= QUIET_SECONDS or now - began >= patience):
                return None

    def _outlast(self) -> int:
        """Wait for the end of the command, of a daemon that fails, or of the last daemon."""
        daemons = self._members()
        if self._job.container and self._lifeline:
            self._cut_off_after(daemons, self._lifeline)
        while True:
            ended, any_left = self._wait(None)
            for pid, status in ended.items():
                if pid == self._command.pid or (status and pid in daemons):
                    return status
            if not any_left:
                return next(reversed(ended.values()), 0)

    def _cut_off_after(self, members: list[int], lifeline: int) -> None:
        """An engine takes its time to report that a container has ended, so watch its first process."""

        def watch(process: int) -> None:
            select.select([process], [], [])
            self._instance.note_ending_once("exited")
            os.close(lifeline)

        for pid in members:
            with contextlib.suppress(OSError):
                if re.search(r"^NSpid:.*\d\s+1$", Path(f"/proc/{pid}/status").read_text(), re.MULTILINE):
                    threading.Thread(target=watch, args=(os.pidfd_open(pid),), daemon=True).start()
                    return

    def _members(self) -> list[int]:
        return [pid for pid in processes_in(self._instance.namespace) if pid not in self._bystanders]

    def _wait(self, seconds: float | None) -> tuple[dict[int, int], bool]:
        """The status of each child that has ended, and whether any is left."""
        if self._wakeup in select.select([self._output, self._wakeup], [], [], seconds)[0]:
            os.read(self._wakeup, 4096)
        ended, any_left = {}, True
        try:
            while (child := os.waitpid(-1, os.WNOHANG))[0]:
                ended[child[0]] = os.waitstatus_to_exitcode(child[1])
        except ChildProcessError:
            any_left = False
        self._command.returncode = ended.get(self._command.pid, self._command.returncode)
        # After the children, so that the log has the last words of each.
        with contextlib.suppress(BlockingIOError):
            self._instance.append_output(os.read(self._output, 1 << 16))
        return ended, any_left


def _describe(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    return f"exited on signal {-status} ({signal.strsignal(-status)})"
