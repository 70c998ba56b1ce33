"""Start and stop a VNF with the site file's command."""

from typing import Literal

from ryu_apps.model.service import Instance
from ryu_apps.model.site_file import Site
from ryu_apps.model.wiring import mac_text
from ryu_apps.runtime.commands import CommandError, output_of, output_tail

Action = Literal["start", "stop"]
WARNING = "stringer-vnf: warning: "


def run_driver(
    site: Site, action: Action, instance: Instance, address: int, generation: int = 0
) -> list[str]:
    """Returns the driver's warnings. No shell sees the command, so a name cannot become several words."""
    if site.driver is None:
        raise CommandError("the site file has no driver")
    server = site.server[instance.server]
    values = {
        "generation": generation,  # A server's own variable of this name overrides it.
        **server.variables,
        "action": action,
        "server": server.name,
        "vnf": instance.vnf,
        "address": mac_text(address),
        "rate": f"{site.rate_of(*instance):.12g}",
        "buffer": server.buffer or site.buffer,
    }
    command = [word.format_map(values) for word in site.driver.command]
    with output_of(command, site.driver.timeout, "the driver") as output:
        said = output_tail(output, 2000).splitlines()
    return [line.removeprefix(WARNING) for line in said if line.startswith(WARNING)][-3:]
