"""Start and stop a VNF with the site file's command."""

import contextlib
import os
import shutil
import signal
import tempfile
from typing import IO, Literal

import eventlet
from eventlet.green import subprocess

from ryu_apps.chains.service import Instance
from ryu_apps.config.site_file import Site
from ryu_apps.config.wiring import mac_text

Action = Literal["start", "stop"]
LEAST_ROOM = 1 << 20
WARNING = "stringer-vnf: warning: "


class DriverError(Exception):
    """The command could not be run, failed, or took too long."""


def run_driver(
    site: Site, action: Action, instance: Instance, address: int, generation: int = 0
) -> list[str]:
    """Returns its warnings. Each word is filled in apart and no shell sees it, so a name stays one word."""
    if site.driver is None:
        raise DriverError("the site file has no driver")
    server = site.server[instance.server]
    values = {
        "generation": generation,  # a variable of that name is older than this placeholder
        **server.variables,
        "action": action,
        "server": server.name,
        "vnf": instance.vnf,
        "address": mac_text(address),
        "rate": f"{site.rate_of(*instance):.12g}",
        "buffer": server.buffer or site.buffer,
    }
    command = [word.format_map(values) for word in site.driver.command]
    try:
        with _scratch_file() as output:
            _run(command, site.driver.timeout, output)
            said = _last_words(output, 2000).splitlines()
            return [line.removeprefix(WARNING) for line in said if line.startswith(WARNING)][-3:]
    except OSError as error:
        raise DriverError(f"cannot run {command[0]}: {error.strerror}") from error


def _scratch_file() -> IO[bytes]:
    """A pipe would stay open for as long as any daemon that the command leaves running.

    That daemon could fill memory too, so a file there is only for when the disk is full.
    """
    with contextlib.suppress(OSError):
        if shutil.disk_usage(tempfile.gettempdir()).free > LEAST_ROOM:
            return tempfile.TemporaryFile()
    return os.fdopen(os.memfd_create("driver"), "w+b")


def _run(command: list[str], seconds: float, output: IO[bytes]) -> None:
    process = subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
    )
    # The time limit of `wait` follows the wall clock.
    with eventlet.Timeout(seconds, False):
        process.wait()
    if (status := process.poll()) is None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        raise DriverError(f"the driver took more than {seconds:g} s")
    if status:
        said = _last_words(output, 400).rpartition("\n")[2]
        raise DriverError(f"the driver exited with status {status}" + (f": {said}" if said else ""))


def _last_words(output: IO[bytes], most: int) -> str:
    output.seek(max(output.seek(0, os.SEEK_END) - most, 0))
    return output.read().decode(errors="replace").strip()
