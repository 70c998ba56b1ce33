"""The worker's side of `worker.in_worker`. It loads the engine, and nothing of the controller."""

import os
import pickle
import signal
import threading

from stringer_engine import MethodError


def serve() -> None:
    """Standard output is a file that holds the job, and the answer overwrites it."""
    os.nice(10)
    threading.Thread(target=_end_with_controller, daemon=True).start()
    with os.fdopen(os.dup(1), "r+b") as exchange:
        os.dup2(2, 1)  # A solver may print.
        exchange.seek(0)
        try:
            answer = pickle.load(exchange)()
        except MethodError as error:
            answer = error
        exchange.seek(0)
        pickle.dump(answer, exchange)
    os._exit(0)  # The controller waits for the exit, which a solver's threads could delay.


def _end_with_controller() -> None:
    os.read(0, 1)  # The controller never writes to this pipe, so the read returns when it has gone.
    os.killpg(0, signal.SIGKILL)
