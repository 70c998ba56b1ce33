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
from ryu_apps.runtime.commands import scratch_file
from ryu_apps.runtime.errors import ChangeFailed
from stringer_engine import MethodError

Result = TypeVar("Result")
START_UP_SECONDS = 20.0
"""What a worker may take beyond its time limit, on a busy machine."""


class SolveFailed(ChangeFailed):
    """The method or its process gave no valid plan."""


class Abandoned(Exception):
    """The answer was no longer wanted."""


def in_worker(job: Callable[[], Result], seconds: float, wanted: Callable[[], bool] = lambda: True) -> Result:
    """The result of a picklable `job`. The process and its solver end at the deadline, or when unwanted."""
    program = f"import sys; sys.path[:] = {sys.path!r}; from {worker_process.__name__} import serve; serve()"
    with scratch_file() as exchange:
        tpool.execute(pickle.dump, job, exchange)
        exchange.flush()
        process = subprocess.Popen(
            [sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=exchange, start_new_session=True
        )
        deadline = time.monotonic() + seconds + START_UP_SECONDS
        try:
            while process.poll() is None:
                if not wanted():
                    raise Abandoned
                if time.monotonic() > deadline:
                    raise SolveFailed(f"the solver gave no answer in {seconds + START_UP_SECONDS:g} s")
                eventlet.sleep(0.05)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            process.stdin.close()
        if process.returncode:
            raise SolveFailed("the solver ended without an answer; the log has its error")
        exchange.seek(0)
        result: Result | MethodError = tpool.execute(pickle.load, exchange)
        if isinstance(result, MethodError):
            raise SolveFailed(str(result))
        return result
