"""Start and stop a VNF with the site file's command."""

import contextlib
import os
import signal
import tempfile
from typing import Literal

from eventlet.green import subprocess

from ryu_apps.chains.service import Instance
from ryu_apps.config.site_file import Site
from ryu_apps.steering.addresses import mac_text

Action = Literal["start", "stop"]


class DriverError(Exception):
    """The command could not be run, failed, or took too long."""


def run_driver(site: Site, action: Action, instance: Instance, address: int) -> None:
    """Each word of the command is filled in on its own and no shell sees it, so a name stays one argument."""
    if site.driver is None:
        raise DriverError("the site file has no driver")
    server = site.server[instance.server]
    values = {
        **server.variables,
        "action": action,
        "server": server.name,
        "vnf": instance.vnf,
        "address": mac_text(address),
        "rate": f"{site.vnf[instance.vnf].rate_on(server.type):.12g}",
        "buffer": server.buffer or site.buffer,
    }
    command = [word.format_map(values) for word in site.driver.command]
    # A pipe would stay open for as long as any daemon that the command leaves running.
    with tempfile.TemporaryFile() as output:
        try:
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
            )
        except OSError as error:
            raise DriverError(f"cannot run {command[0]}: {error.strerror}") from error
        try:
            status = process.wait(site.driver.timeout)
        except subprocess.TimeoutExpired:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            raise DriverError(f"the driver took more than {site.driver.timeout:g} s") from None
        if status:
            output.seek(max(output.seek(0, os.SEEK_END) - 400, 0))
            said = output.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise DriverError(f"the driver exited with status {status}" + (f": {said}" if said else ""))
