"""What the launcher asks of Linux: programs, network namespaces and their settings."""

import contextlib
import os
import shlex
import subprocess
from collections.abc import Iterator, Mapping
from pathlib import Path

PIDFD_OPEN = 434
"""The system call's number. Some builds of Python have no `os.pidfd_open`."""
NAMESPACES = Path("/run/netns")
CLONE_NEWNS, CLONE_NEWNET = 0x00020000, 0x40000000
PACKAGE_OF = {
    "ip": "iproute2",
    "tc": "iproute2",
    "nft": "nftables",
    "mount": "mount",
    "nsenter": "util-linux",
    "unshare": "util-linux",
}


class LaunchError(Exception):
    """The instance could not be started or stopped."""


def within(namespace: str) -> list[str]:
    """What to put before a command. Unlike `ip netns exec`, it makes no mount namespace, which is slow."""
    return ["nsenter", f"--net={NAMESPACES / namespace}"]


def run(command: list[str], script: str = "", namespace: str = "") -> str:
    """The command's output. If it fails, the error is its first complaint."""
    words = [*within(namespace), *command] if namespace else command
    try:
        done = subprocess.run(words, input=script, capture_output=True, text=True, errors="replace")
    except FileNotFoundError as error:
        raise _missing(words[0]) from error
    if namespace and done.returncode in (126, 127):
        raise _missing(command[0])
    if done.returncode:
        said = [line for line in done.stderr.splitlines() if line and not line.startswith("In file included")]
        raise LaunchError(said[0] if said else f"{shlex.join(command)} failed")
    return done.stdout


def _missing(program: str) -> LaunchError:
    return LaunchError(f"{program} is missing: install {PACKAGE_OF.get(program, 'it')}")


def ip(script: str, namespace: str = "") -> None:
    try:
        run(["ip", "-batch", "-"], script, namespace)
    except LaunchError as error:
        if "Unknown device type" not in str(error):
            raise
        kinds = " or ".join(kind for kind in ("macvlan", "veth") if f"type {kind}" in script)
        raise lacking(f"the {kinds} module") from error


def lacking(feature: str) -> LaunchError:
    return LaunchError(f"this kernel, Linux {os.uname().release}, lacks {feature}")


def libc_call(function: str, *arguments: object) -> int:
    """For the system calls that Python 3.10 does not have. Raises OSError."""
    import ctypes  # here, because most starts can do without the milliseconds that it takes

    result: int = getattr(ctypes.CDLL(None, use_errno=True), function)(*arguments)
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def enter(namespace: str) -> None:
    with (NAMESPACES / namespace).open() as target:
        libc_call("setns", target.fileno(), CLONE_NEWNET)


@contextlib.contextmanager
def entered(namespace: str) -> Iterator[None]:
    """Sockets that are opened in the block belong to the namespace, and so does /proc/sys/net."""
    with Path("/proc/thread-self/ns/net").open() as own:
        enter(namespace)
        try:
            yield
        finally:
            libc_call("setns", own.fileno(), CLONE_NEWNET)


def configure(namespace: str, settings: Mapping[str, int]) -> None:
    """Write to /proc/sys/net. A setting whose module is not loaded has nothing to act on."""
    with entered(namespace):
        for name, value in settings.items():
            with contextlib.suppress(FileNotFoundError):
                Path("/proc/sys/net", name).write_text(str(value))


def load_module(module: str, setting: str) -> bool:
    """Whether the module is there, as told by a setting that it adds to /proc/sys/net."""
    if not (sign := Path("/proc/sys/net", setting)).exists():
        with contextlib.suppress(LaunchError):
            run(["modprobe", module])
    return sign.exists()


def has_ipv6() -> bool:
    return Path("/proc/sys/net/ipv6").exists()


def processes_in(namespace: str) -> list[int]:
    try:
        wanted = (NAMESPACES / namespace).stat()
    except FileNotFoundError:
        return []
    found = []
    for process in Path("/proc").iterdir():
        with contextlib.suppress(OSError):
            if process.name.isdigit() and os.path.samestat((process / "ns/net").stat(), wanted):
                found.append(int(process.name))
    return found


def has_children(pid: int) -> bool:
    """Those that have ended, and have not been waited for, count too."""
    for process in Path("/proc").iterdir():
        with contextlib.suppress(OSError):
            if process.name.isdigit() and f"\nPPid:\t{pid}\n".encode() in (process / "status").read_bytes():
                return True
    return False


def signal_all(namespace: str, number: int) -> None:
    for pid in processes_in(namespace):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


def packet_counts(interface: str) -> tuple[int, int]:
    """How many packets an interface of this thread's namespace has received and sent."""
    for line in Path("/proc/thread-self/net/dev").read_text().splitlines():
        name, _, counters = line.partition(":")
        if name.strip() == interface:
            return int(counters.split()[1]), int(counters.split()[9])
    raise LaunchError(f"the interface {interface} has gone")
