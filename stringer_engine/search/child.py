"""Running a solver or a user's method where it can be stopped, since neither is sure to keep its time."""

from __future__ import annotations

import contextlib
import math
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")

_HEARTBEAT_SECONDS = 2.0
_WATCH_SECONDS = 0.02


def stream(
    job: Callable[[Callable[[Result], None]], None],
    deadline: float,
    memory: float = math.inf,
    *,
    is_quiet: bool = True,
) -> Generator[Result | None, None, None]:
    """What a job sends from a child process until it ends or time is up, and None while it is silent.

    If the child dies, for lack of memory say, what it has sent so far is all there is. So it is if the child
    takes more than `memory` bytes, but that also raises MemoryError.
    """
    context = multiprocessing.get_context("fork")
    results, sender = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(job, sender, is_quiet))
    with warnings.catch_warnings():
        # Python warns of any other thread, such as numpy's idle ones. The child needs none of their locks.
        warnings.simplefilter("ignore", DeprecationWarning)
        child.start()
    sender.close()
    assert child.pid is not None
    most, heard = _resident(os.getpid()) + memory, time.monotonic()
    try:
        while (left := deadline - time.monotonic()) > 0:
            try:
                result = results.recv() if results.poll(min(left, _WATCH_SECONDS)) else None
            except (EOFError, OSError):
                return
            if isinstance(result, Exception):
                raise result
            if result is not None or time.monotonic() > heard + _HEARTBEAT_SECONDS:
                yield result
                heard = time.monotonic()
            if _resident(child.pid) > most:
                raise MemoryError
    finally:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
        child.kill()
        child.join()
        results.close()


def _resident(pid: int) -> int:
    """The bytes of data in a process and in the programs that it runs; 0 where the system does not tell."""
    try:
        _, pages, of_files, *_ = map(int, Path(f"/proc/{pid}/statm").read_text().split())
    except OSError:
        return 0
    children: list[str] = []
    with contextlib.suppress(OSError):
        children = [] if pid == os.getpid() else Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    # Until it has loaded its program, a child shows its parent's memory as its own.
    programs = (child for child in map(int, children) if _command_line(child) != _command_line(pid))
    return (pages - of_files) * os.sysconf("SC_PAGE_SIZE") + sum(map(_resident, programs))


def _command_line(pid: int) -> bytes:
    try:
        return Path(f"/proc/{pid}/cmdline").read_bytes()
    except OSError:
        return b""


def _serve(job: Callable[[Callable[[Result], None]], None], sender: Connection, is_quiet: bool) -> None:
    os.setpgid(0, 0)  # A solver that is a program of its own ends with this group.
    # A solver that runs out of memory may abort with a message of its own. Errors go through the pipe.
    if is_quiet:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    os.dup2(2, 1)  # Standard output is for the plan.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        job(sender.send)
    except (MemoryError, SystemError):  # The second is what some extensions make of the first.
        pass
    except Exception as error:
        sender.send(error)
    os._exit(0)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.killpg(0, signal.SIGKILL)
