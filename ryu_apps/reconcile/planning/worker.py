"""Call an engine function in a process of its own, where a long solve cannot starve OpenFlow."""

import contextlib
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable
from typing import TypeVar

import eventlet
from eventlet import tpool
from eventlet.green import subprocess

from ryu_apps.reconcile.planning import worker_process
from ryu_apps.runtime.errors import ChangeFailed

Result = TypeVar("Result")


class Abandoned(Exception):
    """The answer was no longer wanted."""


def in_worker(job: Callable[[], Result], seconds: float, wanted: Callable[[], bool] = lambda: True) -> Result:
    """The result of a picklable `job`. The process and its solver end at the deadline, or when unwanted."""
    process = subprocess.Popen(
        [
            sys.executable,
            "-c",
            f"import sys; sys.path[:] = {sys.path!r}; from {worker_process.__name__} import serve; serve()",
        ],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        bufsize=0,
        start_new_session=True,
    )

    def exchange() -> bytes:
        with contextlib.suppress(OSError):
            unsent = memoryview(tpool.execute(pickle.dumps, job))
            while unsent:
                unsent = unsent[process.stdin.write(unsent[:65536]) :]
        return bytes(process.stdout.read())

    reply = eventlet.spawn(exchange)
    deadline = time.monotonic() + seconds
    try:
        while not reply.dead:
            if not wanted():
                raise Abandoned
            if time.monotonic() > deadline:
                raise ChangeFailed(f"the solver gave no answer in {seconds:g} s")
            eventlet.sleep(0.05)
        if not (data := reply.wait()):
            raise ChangeFailed("the solver ended without an answer; the log has its error")
        result: Result = tpool.execute(pickle.loads, data)
        return result
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        # A solver that the worker has forked may keep the pipes open.
        reply.kill()
        process.wait()
        for pipe in (process.stdin, process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()
