"""Run a VNF's command from a process that outlives the launcher, keeps its output and notes how it ends."""

import contextlib
import os
import re
import select
import signal
import socket
import subprocess
import threading
import time
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from topologies.vnf.records import Instance
from topologies.vnf.system import NAMESPACES, PIDFD_OPEN, enter, libc_call, processes_in, within

PR_SET_CHILD_SUBREAPER = 36
UNSUPERVISED = "lost its supervisor"
COMMAND_EXITED, FINISHED = b"e", b"f"
"""What the supervisor tells the launcher during a set-up. Any failure goes into the instance's records."""


class Job(NamedTuple):
    command: list[str]
    folder: Path | None = None
    environment: Mapping[str, str] | None = None
    container: bool = False
    """The command is then the engine's client, and the VNF's processes are not its children."""


class Supervision:
    """The launcher's view of a command during its set-up, when an exit with status 0 is no failure."""

    def __init__(self, instance: Instance, channel: socket.socket, bystanders: set[int]) -> None:
        self._instance, self._channel, self._bystanders = instance, channel, bystanders
        self.command_exited = False
        self.finished = False
        """The command and all that it started have exited with status 0."""

    def processes(self) -> list[int]:
        return _processes(self._instance, self._bystanders)

    def wait(self, seconds: float) -> None:
        """Wait for news from the supervisor, for this long at most."""
        if self.finished:
            time.sleep(seconds)
        elif select.select([self._channel], [], [], seconds)[0]:
            news = self._channel.recv(16)
            self.command_exited |= COMMAND_EXITED in news
            self.finished = FINISHED in news
            if not news:
                self._instance.note_ending_once(UNSUPERVISED)

    def end_set_up(self) -> None:
        """From now on, the VNF has died if its program ends. Any earlier failure is on record by then."""
        with self._channel:
            self._channel.shutdown(socket.SHUT_WR)
            while self._channel.recv(16):
                pass


def launch(instance: Instance, job: Job, guard: bool) -> Supervision:
    """With `guard`, the instance is cut off from the link when the VNF dies."""
    lifeline = _start_guard(instance) if guard else None
    bystanders = set(processes_in(instance.namespace))
    launcher_end, supervisor_end = socket.socketpair()
    if os.fork():
        supervisor_end.close()
        if lifeline:
            os.close(lifeline)
        return Supervision(instance, launcher_end, bystanders)
    try:
        _detach(keep={supervisor_end.fileno(), lifeline})
        _Supervisor(instance, job, supervisor_end, lifeline, bystanders).run()
    except BaseException:
        instance.append_output(traceback.format_exc().encode())
        instance.note_ending(UNSUPERVISED)
    finally:
        os._exit(0)


def _processes(instance: Instance, bystanders: set[int]) -> list[int]:
    """The VNF's own. A bystander was there first, as is the container that holds a namespace for Docker."""
    return [pid for pid in processes_in(instance.namespace) if pid not in bystanders]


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
    def __init__(
        self, instance: Instance, job: Job, channel: socket.socket, lifeline: int | None, bystanders: set[int]
    ) -> None:
        self._instance, self._job, self._channel, self._lifeline = instance, job, channel, lifeline
        self._bystanders = {os.getpid(), *bystanders}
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
        status = self._follow_set_up()
        if status is None:
            status = self._outlast()
        elif status == 0:
            if self._lifeline:
                os.write(self._lifeline, b"\n")
            self._tell(FINISHED)
            return
        instance.note_ending(_describe(status))

    def _follow_set_up(self) -> int | None:
        """The status of the command or a job of its if that failed, or 0 if nothing is left running.

        None if the launcher ends the set-up while something still runs.
        """
        while True:
            readable = select.select([self._output, self._wakeup, self._channel.fileno()], [], [])[0]
            ended, any_left = self._collect()
            if status := next(filter(None, ended.values()), 0):
                return status
            if self._command.pid in ended:
                self._tell(COMMAND_EXITED)
            if not any_left:
                return 0
            if self._channel.fileno() in readable:
                return None

    def _tell(self, news: bytes) -> None:
        with contextlib.suppress(OSError):  # the launcher may have been killed
            self._channel.send(news)

    def _outlast(self) -> int:
        """Wait for the end of the command, of a daemon that fails, or of the last daemon."""
        daemons = _processes(self._instance, self._bystanders)
        if self._job.container and self._lifeline:
            self._cut_off_after(daemons, self._lifeline)
        self._channel.close()
        while True:
            select.select([self._output, self._wakeup], [], [])
            ended, any_left = self._collect()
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
                    process = libc_call("syscall", PIDFD_OPEN, pid, 0)
                    threading.Thread(target=watch, args=(process,), daemon=True).start()
                    return

    def _collect(self) -> tuple[dict[int, int], bool]:
        """Keep the output. Returns the status of each child that has ended, and whether any is left."""
        with contextlib.suppress(BlockingIOError):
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
