"""Run a command of the site file, with a time limit and without holding up other green threads."""

import contextlib
import os
import shutil
import signal
import tempfile
from collections.abc import Iterator
from typing import IO

import eventlet
from eventlet.green import subprocess

LEAST_ROOM = 1 << 20


class CommandError(Exception):
    """The command could not be run, failed, or took too long."""


@contextlib.contextmanager
def output_of(command: list[str], seconds: float, what: str) -> Iterator[IO[bytes]]:
    """Run the command, and yield a file of all that it printed. `what` names it in an error."""
    try:
        with scratch_file() as output:
            _run(command, seconds, output, what)
            output.seek(0)
            yield output
    except OSError as error:
        raise CommandError(f"cannot run {command[0]}: {error.strerror}") from error


def scratch_file() -> IO[bytes]:
    """A file takes the output, since a daemon that the command leaves running would keep a pipe open.

    That daemon could go on writing, so the file is kept in memory only if the disk is full.
    """
    with contextlib.suppress(OSError):
        if shutil.disk_usage(tempfile.gettempdir()).free > LEAST_ROOM:
            return tempfile.TemporaryFile()
    return os.fdopen(os.memfd_create("command"), "w+b")


def _run(command: list[str], seconds: float, output: IO[bytes], what: str) -> None:
    process = subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
    )
    # The time limit of `wait` itself would follow a step of the wall clock.
    with eventlet.Timeout(seconds, False):
        process.wait()
    if (status := process.poll()) is None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        raise CommandError(f"{what} took more than {seconds:g} s")
    if status:
        said = output_tail(output, 400).rpartition("\n")[2]
        raise CommandError(f"{what} exited with status {status}" + (f": {said}" if said else ""))


def output_tail(output: IO[bytes], most: int) -> str:
    output.seek(max(output.seek(0, os.SEEK_END) - most, 0))
    return output.read().decode(errors="replace").strip()
