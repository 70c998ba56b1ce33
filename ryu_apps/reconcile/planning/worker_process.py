"""The worker's side of `worker.in_worker`. It loads the engine, and nothing of the controller."""

import os
import pickle
import signal
import sys
import threading


def serve() -> None:
    os.nice(10)
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a solver may print
    job = pickle.load(sys.stdin.buffer)

    def end_with_controller() -> None:
        os.read(0, 1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=end_with_controller, daemon=True).start()
    with results:
        results.write(pickle.dumps(job()))
