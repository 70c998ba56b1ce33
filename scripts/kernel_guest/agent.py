"""Inside the guest: run the host's command, and pass on its streams and its status."""

import contextlib
import json
import os
import select
import subprocess
import threading
import time
from pathlib import Path
from typing import Any

import frames


def main() -> None:
    port = _open_port()
    # Until the port is open at both ends, a read would find the end of the file.
    frames.send(port, frames.JOB, b"")
    status = _run(port, json.loads(frames.receive(port)[1]))
    os.sync()
    frames.send(port, frames.EXIT, bytes([status]))
    threading.Event().wait()  # The host ends the guest, once it has read everything.


def _open_port() -> int:
    while not (ports := list(Path("/dev").glob("vport*"))):
        time.sleep(0.01)
    return os.open(ports[0], os.O_RDWR)


def _run(port: int, job: dict[str, Any]) -> int:
    (stdin, feed), (out, stdout), (err, stderr) = os.pipe(), os.pipe(), os.pipe()
    try:
        process = subprocess.Popen(stdin=stdin, stdout=stdout, stderr=stderr, start_new_session=True, **job)
    except OSError as error:
        message = f"with-kernel: cannot run {job['args'][0]}: {error.strerror}\n"
        frames.send(port, frames.STDERR, os.fsencode(message))
        return 127 if isinstance(error, FileNotFoundError) else 126
    os.close(stdin)
    threading.Thread(target=_feed, args=(port, feed), daemon=True).start()
    outputs, ended = {out: frames.STDOUT, err: frames.STDERR}, os.pidfd_open(process.pid)
    # A daemon that the command leaves behind may hold the pipes open, so their end is not waited for.
    running = True
    while running:
        running = ended not in select.select([*outputs, ended], [], [])[0]
        for pipe in select.select(list(outputs), [], [], 0)[0]:
            frames.send(port, outputs[pipe], os.read(pipe, frames.CHUNK))
    code = process.wait()
    return code if code >= 0 else 128 - code


def _feed(port: int, pipe: int) -> None:
    with contextlib.suppress(BrokenPipeError):
        while data := frames.receive(port)[1]:
            frames.write_all(pipe, data)
    os.close(pipe)


if __name__ == "__main__":
    main()
