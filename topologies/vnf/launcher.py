"""`stringer-vnf`: start or stop one VNF instance on a Linux server.

An instance is a network namespace with one interface, `vnf0`, a macvlan that answers to the address which
the controller gave it. Instances therefore share a server without seeing each other's traffic or state.
Only the standard library is imported, since this runs once for every instance started.
"""

import argparse
import configparser
import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NoReturn

BUILT_IN = Path(__file__).with_name("catalog")
NAMESPACES = Path("/run/netns")
MODES = ("transparent", "routed", "process")

# The rack switch ignores the destination of what an instance forwards, so the next hop is made up. The
# addresses are only the source of its ICMP errors: RFC 7600's dummy, and one from RFC 6666's discard prefix.
ROUTES = """\
address add 192.0.0.8/32 dev vnf0
address add 100::8/128 dev vnf0 nodad
neighbor add 169.254.0.1 lladdr 02:00:00:00:00:00 dev vnf0
neighbor add fe80::1 lladdr 02:00:00:00:00:00 dev vnf0
route add 0.0.0.0/0 via 169.254.0.1 dev vnf0 onlink
route add ::/0 via fe80::1 dev vnf0
"""
ROUTER_SETTINGS = (
    "net.ipv4.ip_forward=1",
    "net.ipv6.conf.all.forwarding=1",
    "net.ipv4.conf.all.rp_filter=0",
    "net.ipv4.conf.vnf0.rp_filter=0",
    "net.ipv4.conf.all.send_redirects=0",
    "net.ipv4.conf.vnf0.send_redirects=0",
    # What it answers itself takes the tag of the packet that it answers, however many those are.
    "net.ipv4.fwmark_reflect=1",
    "net.ipv6.fwmark_reflect=1",
    "net.ipv4.icmp_ratelimit=0",
    "net.ipv6.icmp.ratelimit=0",
    # Another instance's errors come from this one's own address.
    "net.ipv4.conf.vnf0.accept_local=1",
    # A chain may visit an instance twice, and a connection may arrive from another one mid-stream.
    "net.netfilter.nf_conntrack_tcp_be_liberal=1",
)


class LaunchError(Exception):
    """The instance could not be started or stopped."""


def start(vnf: str, interface: str, address: str, catalog: Path, variables: Mapping[str, str]) -> None:
    """Start the instance afresh, replacing any that has its address. A failed start leaves nothing behind."""
    entry = look_up(vnf, catalog)
    namespace = _namespace(address)
    inside = ["nsenter", f"--net={NAMESPACES / namespace}"]
    stop(address)
    try:
        _run(
            ["ip", "-batch", "-"],
            f"netns add {namespace}\n"
            f"link add link {interface} name vnf0 address {address} netns {namespace} type macvlan\n",
        )
        routes = ROUTES if entry["mode"] == "routed" else ""
        _run([*inside, "ip", "-batch", "-"], f"link set vnf0 addrgenmode none\nlink set vnf0 up\n{routes}")
        if entry["mode"] == "process":
            _detach([*inside, *_command(entry["command"], variables)])
            return
        # The VNF's own rules load with the ones that return its traffic, so nothing passes unfiltered.
        definitions = [f"--define={name}={value}" for name, value in variables.items()]
        files = (catalog / entry["ruleset"], BUILT_IN / f"{entry['mode']}.nft")
        _run([*inside, "nft", *definitions, "--file", "-"], "".join(f'include "{f}"\n' for f in files))
        if entry["mode"] == "routed":
            _run([*inside, "sysctl", "--quiet", "--ignore", "--write", *ROUTER_SETTINGS])
    except LaunchError:
        stop(address)
        raise


def stop(address: str) -> None:
    """End the instance's processes and remove its namespace, if it exists."""
    namespace = _namespace(address)
    if not (NAMESPACES / namespace).exists():
        return
    for pid in _run(["ip", "netns", "pids", namespace]).split():
        with contextlib.suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)
    # The kernel frees a namespace lazily; removing the link first frees its address for a restart.
    with contextlib.suppress(LaunchError):
        _run(["nsenter", f"--net={NAMESPACES / namespace}", "ip", "link", "delete", "vnf0"])
    _run(["ip", "netns", "delete", namespace])


def _namespace(address: str) -> str:
    return "stringer-" + address.replace(":", "").lower()


def look_up(vnf: str, catalog: Path) -> Mapping[str, str]:
    index = catalog / "catalog.ini"
    entries = configparser.ConfigParser(interpolation=None, inline_comment_prefixes=("#", ";"))
    try:
        data = index.read_bytes()
        text = data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
        entries.read_string(text.replace("\N{NO-BREAK SPACE}", " "), str(index))
    except UnicodeError as error:
        raise LaunchError(f"cannot read {index}: save it as UTF-8") from error
    except (OSError, configparser.Error) as error:
        raise LaunchError(f"cannot read {index}: {error}") from error
    if not entries.has_section(vnf):
        raise LaunchError(
            f"{index} has no VNF called {vnf}; it has {', '.join(entries.sections()) or 'none'}"
        )
    entry = dict(entries[vnf], mode=entries[vnf].get("mode", "").lower())
    if entry["mode"] not in MODES:
        raise LaunchError(f"{index}: {vnf}: mode must be one of {', '.join(MODES)}, not {entry['mode']!r}")
    needed = "command" if entry["mode"] == "process" else "ruleset"
    if stray := sorted(entry.keys() - {"mode", needed}):
        raise LaunchError(f"{index}: {vnf}: a {entry['mode']} VNF takes a {needed}, and no {stray[0]}")
    if not entry.get(needed):
        raise LaunchError(f"{index}: {vnf}: a {entry['mode']} VNF needs a {needed}")
    return entry


def _command(template: str, variables: Mapping[str, str]) -> list[str]:
    try:
        return [word.format(python=sys.executable, **variables) for word in shlex.split(template)]
    except KeyError as error:
        raise LaunchError(f"the command needs --set {error.args[0]}=VALUE") from error
    except (ValueError, IndexError) as error:
        raise LaunchError(f"cannot read the command {template!r}: {error}") from error


def _detach(command: list[str]) -> None:
    nowhere = subprocess.DEVNULL
    subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere, start_new_session=True)


def _run(command: list[str], script: str = "") -> str:
    try:
        done = subprocess.run(command, input=script, capture_output=True, text=True, check=False)
    except FileNotFoundError as error:
        raise LaunchError(f"{command[0]} is missing: install iproute2 and util-linux") from error
    if done.returncode:
        said = [line for line in done.stderr.splitlines() if line and not line.startswith("In file included")]
        raise LaunchError(said[0] if said else f"{shlex.join(command)} failed")
    return done.stdout


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"stringer-vnf: {message}\n")


def main() -> None:
    parser = _Parser(prog="stringer-vnf", description="Start or stop one VNF instance on this server.")
    parser.add_argument("action", choices=("start", "stop"))
    parser.add_argument("vnf", help="a section of the catalog")
    parser.add_argument("--interface", required=True, help="the server's link to its rack switch")
    parser.add_argument("--address", required=True, help="the instance's MAC address, from the controller")
    parser.add_argument("--catalog", type=Path, default=BUILT_IN, help="a folder with a catalog.ini")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a variable for the VNF"
    )
    given = parser.parse_args()
    # These reach ip and nft as script text, so they may hold nothing that ends a word or a line there.
    for flag, values, form in (
        ("--interface", [given.interface], r"[\w.-]{1,15}"),
        ("--address", [given.address], r"[0-9a-fA-F]{2}(:[0-9a-fA-F]{2}){5}"),
        ("--set", given.set, r"[A-Za-z]\w*=[\w.:/+-]+"),
    ):
        for value in values:
            if not re.fullmatch(form, value):
                parser.error(f"{flag}: {value!r} does not have the form {form}")
    if os.geteuid() != 0:
        parser.error("must run as root: use sudo")
    try:
        if given.action == "start":
            variables = dict(setting.split("=") for setting in given.set)
            start(given.vnf, given.interface, given.address, given.catalog.resolve(), variables)
        else:
            stop(given.address)
    except LaunchError as error:
        sys.exit(f"stringer-vnf: {error}")


if __name__ == "__main__":
    main()
