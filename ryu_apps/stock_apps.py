"""What Stringer cannot share with the other applications that `ryu-manager` has loaded."""

import re
from typing import Any

from ryu_apps.openflow import framework
from ryu_apps.runtime.errors import Refused
from ryu_apps.runtime.journal import log

RULE_WRITERS = re.compile(
    r"(simple|example)_switch\w*|rest_(firewall|qos|router|vtep)|(bfd|igmp|lacp|stp)lib|cbench|monitor_openflow"
)
"""Ryu's modules that write rules unasked. One that is loaded from a file has no package in its name."""
ANY_HOST = ("", "0.0.0.0", "::")


def refuse_clashes() -> None:
    for application in framework.applications():
        if clash := _clash(application):
            raise Refused(
                f"{application.__module__} {clash}: leave it out, or run it in another ryu-manager "
                "for other switches"
            )


def part_web_ports(api: tuple[str, int]) -> None:
    """Ryu's REST applications and Stringer's API have the same port by default."""
    if not (web := framework.web_address()):
        return
    host, port = web
    if port == api[1] and (host == api[0] or host in ANY_HOST or api[0] in ANY_HOST):
        if not framework.move_web_port(port + 1):
            raise Refused(f"--wsapi-port and the site file's api.listen both take port {port}: change one")
        log.warning(
            "Stringer's API has port %d, so Ryu's REST applications are on %d; --wsapi-port sets another",
            port,
            port + 1,
        )
    if host in ANY_HOST:
        log.warning("Ryu's REST applications ask for no token, and --wsapi-host puts them on every address")


def _clash(application: Any) -> str | None:
    versions = getattr(application, "OFP_VERSIONS", None)
    if versions is not None and framework.ofproto.OFP_VERSION not in versions:
        spoken = " and ".join(f"1.{version - 1}" for version in sorted(versions))
        return f"speaks only OpenFlow {spoken}, and Stringer only 1.3"
    modules = (base.__module__ for base in reversed(application.__mro__))
    if writer := next((name for name in modules if RULE_WRITERS.fullmatch(name.rpartition(".")[2])), None):
        how = "" if writer == application.__module__ else f"is built on {writer}, which "
        return f"{how}writes rules of its own, and Stringer deletes those since they could bypass a chain"
    return None
