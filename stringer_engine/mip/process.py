"""Running a solver where it can be stopped: solvers look at their time limit only now and then."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import TypeVar

Result = TypeVar("Result")

_HEARTBEAT_SECONDS = 2.0


def stream(job: Callable[[Callable[[Result], None]], None], deadline: float) -> Iterator[Result | None]:
    """What a job sends from a child process until it ends or time is up, and None while it is silent.

    If the child dies, for lack of memory say, what it has sent so far is all there is.
    """
    context = multiprocessing.get_context("fork")
    results, sender = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(job, sender))
    with warnings.catch_warnings():
        # Python warns of any other thread, such as numpy's idle ones. The child needs none of their locks.
        warnings.simplefilter("ignore", DeprecationWarning)
        child.start()
    sender.close()
    try:
        while (left := deadline - time.monotonic()) > 0:
            try:
                result = results.recv() if results.poll(min(left, _HEARTBEAT_SECONDS)) else None
            except (EOFError, OSError):
                return
            if isinstance(result, Exception):
                raise result
            yield result
    finally:
        assert child.pid is not None
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
        child.kill()
        child.join()
        results.close()


def _serve(job: Callable[[Callable[[Result], None]], None], sender: Connection) -> None:
    os.setpgid(0, 0)  # A solver that is a program of its own ends with this group.
    os.dup2(2, 1)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        job(sender.send)
    except MemoryError:
        pass
    except Exception as error:
        sender.send(error)
    os._exit(0)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.killpg(0, signal.SIGKILL)
