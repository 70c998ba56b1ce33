"""`stringer-vnf`: start or stop one VNF instance on a Linux server, or try a catalog entry on its own.

It runs once for every instance started, so it imports only the standard library, and of that what it needs.
"""

import argparse
import os
import re
import signal
import sys
from pathlib import Path
from typing import NoReturn

from topologies.vnf import lifecycle
from topologies.vnf.entries import BUILT_IN
from topologies.vnf.records import Instance
from topologies.vnf.system import LaunchError

BYTE = r"(25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)"
TRAFFIC = ("protocol", "source", "destination", "port", "size")


class _Once(argparse.Action):
    def __call__(
        self,
        parser: argparse.ArgumentParser,
        given: argparse.Namespace,
        value: object,
        flag: str | None = None,
    ) -> None:
        if getattr(given, self.dest) not in (self.default, value):
            parser.error(f"{flag} takes one value, not {str(getattr(given, self.dest))!r} and {str(value)!r}")
        setattr(given, self.dest, value)


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"{parser.prog}, version {version('stringer')}")
        parser.exit()


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"stringer-vnf: {message}\n")


def _parser() -> _Parser:
    parser = _Parser(
        prog="stringer-vnf",
        description="Start or stop one VNF instance on this server. Or, with no controller, switch or "
        "interface, try a VNF, or measure its rate for the site file.",
    )
    parser.register("action", None, _Once)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    parser.add_argument("action", choices=("start", "stop", "try", "measure"))
    parser.add_argument("vnf", help="a section of the catalog")
    parser.add_argument("--catalog", type=Path, default=BUILT_IN, help="a folder with a catalog.ini")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a variable for the VNF"
    )
    service = parser.add_argument_group("start and stop need")
    service.add_argument("--interface", help="the server's link to its rack switch")
    service.add_argument("--address", help="the instance's MAC address, from the controller")
    service = parser.add_argument_group("start and stop take, where there are several controllers")
    service.add_argument(
        "--generation", type=int, help="the leader's; a lower one than the instance has met is refused"
    )
    traffic = parser.add_argument_group("what try and measure send")
    traffic.add_argument("--protocol", choices=("udp", "tcp"), help="udp, or tcp for SYNs (udp)")
    traffic.add_argument("--source", help="an IPv4 address (192.0.2.1)")
    traffic.add_argument("--destination", help="an IPv4 address (192.0.2.2)")
    traffic.add_argument("--port", type=int, help="the destination port (9)")
    traffic.add_argument("--size", type=int, help="the bytes in a frame (60)")
    return parser


def _arguments() -> argparse.Namespace:
    parser = _parser()
    given = parser.parse_args()
    in_service = given.action in ("start", "stop")
    for name in ("interface", "address") if in_service else ():
        if getattr(given, name) is None:
            parser.error(f"{given.action} needs --{name}")
    for name in TRAFFIC if in_service else ("interface", "address", "generation"):
        if getattr(given, name) is not None:
            parser.error(f"{given.action} takes no --{name}")
    # These reach ip and nft as script text, so they may hold nothing that ends a word or a line there.
    for flag, values, form in (
        ("--interface", [given.interface], r"[\w.-]{1,15}"),
        ("--address", [given.address], r"[0-9a-fA-F]{2}(:[0-9a-fA-F]{2}){5}"),
        ("--set", given.set, r"[A-Za-z]\w*=[\w.:/+-]+"),
    ):
        for value in values:
            if value is not None and not re.fullmatch(form, value):
                parser.error(f"{flag}: {value!r} does not have the form {form}")
    if len({setting.partition("=")[0] for setting in given.set}) < len(set(given.set)):
        parser.error("--set gives a variable two values")
    for flag, address in (("--source", given.source), ("--destination", given.destination)):
        if address is not None and not re.fullmatch(rf"({BYTE}\.){{3}}{BYTE}", address, re.ASCII):
            parser.error(f"{flag}: {address!r} is not an IPv4 address")
    for flag, number, least, most in (
        ("--port", given.port, 1, 65535),
        ("--size", given.size, 60, 9014),
        ("--generation", given.generation, 0, 2**63),
    ):
        if number is not None and not least <= number <= most:
            parser.error(f"{flag}: {number} is not from {least} to {most}")
    if os.geteuid() != 0:
        parser.error("must run as root: use sudo")
    return given


def _act(given: argparse.Namespace) -> list[str]:
    catalog, variables = given.catalog.resolve(), dict(setting.split("=") for setting in given.set)
    if given.action in ("start", "stop"):
        with Instance(given.address).commanded_by(given.generation):
            if given.action == "stop":
                return lifecycle.stop(given.vnf, given.address)
            return lifecycle.start(given.vnf, given.interface, given.address, catalog, variables)
    from topologies.vnf import probes, trial

    traffic = probes.Traffic(**{name: value for name in TRAFFIC if (value := getattr(given, name))})
    (trial.try_out if given.action == "try" else trial.measure)(given.vnf, catalog, variables, traffic)
    return []


def main() -> None:
    try:
        try:
            _run()
        finally:
            if sys.stdout:
                sys.stdout.flush()
    except (LaunchError, OSError) as error:
        # If the output is what failed, Python would try once more to write it, and report that too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sys.exit(f"stringer-vnf: {error}")


def _run() -> None:
    given = _arguments()
    # ip, nft and iptables are often in these, which the PATH of cron or of `su` leaves out.
    os.environ["PATH"] = os.pathsep.join(dict.fromkeys((*os.get_exec_path(), "/usr/sbin", "/sbin")))
    # An interrupted start or trial clears up after itself.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    for warning in _act(given):
        print(f"stringer-vnf: warning: {warning}", file=sys.stderr)


if __name__ == "__main__":
    main()
