"""How the lab fails: with one line that says what to do."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

PACKAGE_OF = {
    "ovs-vswitchd": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
    "mnexec": "mininet",
    "nft": "nftables",
    "ethtool": "ethtool",
    "ip": "iproute2",
    "nsenter": "util-linux",
    "sysctl": "procps",
}


class LabError(Exception):
    """The lab cannot do what was asked."""


class Refusal(LabError):
    """The controller refused a request. `status` is HTTP's, and `detail` gives the cause."""

    def __init__(self, request: str, status: int, detail: str) -> None:
        super().__init__(f"{request}: {detail} ({status})")
        self.status, self.detail = status, detail


def warn(message: str) -> None:
    print(f"stringer-lab: warning: {message}", file=sys.stderr)


def run(*command: str) -> str:
    """The output of a command. Raises LabError if it fails."""
    done = subprocess.run(command, input="", capture_output=True, text=True, start_new_session=True)
    if done.returncode:
        raise LabError(f"{' '.join(command)[:200]} failed: {' '.join(done.stderr.split())}")
    return done.stdout


def require_root() -> None:
    if os.geteuid() != 0:
        raise LabError("the lab makes network namespaces, which needs root: run it with sudo")


def require_prerequisites() -> None:
    require_root()
    missing = sorted({package for command, package in PACKAGE_OF.items() if not shutil.which(command)})
    if missing:
        raise LabError(f"some packages are missing: run apt-get install {' '.join(missing)}")
    if not Path("/dev/net/tun").exists():
        raise LabError("Open vSwitch needs /dev/net/tun: run modprobe tun, or give the container that device")


def slowness() -> int:
    """What time limits are multiplied by. The guest of scripts/with-kernel is emulated."""
    return 10 if os.environ.get("STRINGER_IN_GUEST") else 1


def wait_for(condition: Callable[[], T | None], what: str, seconds: float = 60) -> T:
    """The first true value that `condition` returns."""
    seconds *= slowness()
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise LabError(f"gave up after {seconds:g} s of waiting for {what}")
        time.sleep(0.02)
    return value
