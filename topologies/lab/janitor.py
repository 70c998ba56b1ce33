"""Clean up after `attach`, in a process of its own, so that it is done even if the user's script is killed.

A lab needs none of this: all that it starts ends with its namespaces.
"""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from topologies.lab import controller
from topologies.lab.errors import LabError, run, warn
from topologies.lab.handle import Lab, Seat

# A file stands for each instance that may be running, from before its start until its stop has succeeded.
RECORD = 'touch "$0" && "$@" && if [ {action} = stop ]; then rm "$0"; fi'


class Janitor:
    """Sends the process a line for each thing to clean up. An empty line, or no more, sets it to work."""

    def __init__(self, lab: Lab) -> None:
        self._instances = lab.directory / "instances"
        self._instances.mkdir()
        command = [sys.executable, "-m", __name__, str(lab.directory)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, start_new_session=True)

    def undo(self, *command: str) -> None:
        self._send(json.dumps({"undo": command}))

    def watch_instances(self, site: dict[str, Any]) -> None:
        """Have the site's driver record the instances that it starts."""
        driver = site["driver"]["command"]
        self._send(
            json.dumps({"driver": driver, "servers": {s["name"]: s["variables"] for s in site["servers"]}})
        )
        record = f"{self._instances}/{{server}},{{vnf}},{{address}},{{rate}},{{buffer}}"
        site["driver"]["command"] = ["sh", "-c", RECORD, record, *driver]

    def __enter__(self) -> "Janitor":
        return self

    def __exit__(self, *_: object) -> None:
        with self._process:
            self._send("")

    def _send(self, line: str) -> None:
        assert self._process.stdin
        self._process.stdin.write(f"{line}\n".encode())


def clean_up_later(lab: Lab) -> None:
    undo, driver, servers = [], [], {}
    with contextlib.ExitStack() as stack:
        while line := sys.stdin.readline().strip():
            order = json.loads(line)
            if "undo" in order:
                undo.append(order["undo"])
                continue
            driver, servers = order["driver"], order["servers"]
            for variables in servers.values():
                variables["pid"] = stack.enter_context(_holding_namespaces(variables["pid"]))
        _end_controller(lab)

        def stop(record: Path) -> None:
            values = dict(
                zip(("server", "vnf", "address", "rate", "buffer"), record.name.split(","), strict=True)
            )
            values |= {**servers[values["server"]], "action": "stop"}
            try:
                run(*(word.format_map(values) for word in driver))
            except LabError as error:
                warn(f"{values['vnf']} on {values['server']} may still be running: {error}")

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(stop, lab.directory.glob("instances/*")))
    for command in reversed(undo):
        with contextlib.suppress(LabError):  # the switch, or Open vSwitch, may have gone already
            run("timeout", "30", *command)
    shutil.rmtree(lab.directory, ignore_errors=True)


@contextlib.contextmanager
def _holding_namespaces(pid: str) -> Iterator[str]:
    """A process in a server's namespaces that outlasts the server's shell, which ends with the script."""
    command = ["nsenter", f"--target={pid}", "--net", "--mount", "cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as holder:
        yield str(holder.pid)


def _end_controller(lab: Lab) -> None:
    """With its planner and its drivers, one of which could else start an instance after the clean-up."""
    if not (pid := controller.running(Seat(lab.directory, 0).pid_file)):
        return
    os.kill(pid, signal.SIGSTOP)
    for status in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            _, parent, group, *_ = status.read_text().rpartition(")")[2].split()
            if int(parent) == pid and int(group) == int(status.parent.name):
                os.killpg(int(group), signal.SIGKILL)
    controller.kill(lab)
    with contextlib.suppress(ProcessLookupError):
        os.killpg(pid, signal.SIGKILL)


if __name__ == "__main__":
    clean_up_later(Lab(Path(sys.argv[1])))
