"""`try` and `measure`: run a catalog entry on a link of its own, with no controller, switch or interface."""

import contextlib
import select
import socket
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from topologies.vnf import lifecycle, probes
from topologies.vnf.entries import look_up
from topologies.vnf.probes import Outcome, Ports, Traffic
from topologies.vnf.programs import PROBE_SECONDS, require
from topologies.vnf.records import Instance
from topologies.vnf.system import (
    CLONE_NEWNS,
    NAMESPACES,
    LaunchError,
    configure,
    entered,
    ip,
    libc_call,
    packet_counts,
    run,
)

ADDRESS, SWITCH = "02:00:01:00:01:01", "switch"
QUIET_SECONDS = 0.1
TRIES, FLOWS, FIRST_PORT = 25, 64, 40000
FIRST_RATE, STEP_SECONDS, FINAL_SECONDS = 1000, 0.2, 2.0
KEEPS_UP = 0.9
"""The share of what is offered that must be sent, and of what is sent that must come back."""


class Rates(NamedTuple):
    sent: float
    forwarded: float


def try_out(vnf: str, catalog: Path, variables: Mapping[str, str], traffic: Traffic) -> None:
    with _running(vnf, catalog, variables) as (instance, ports, health):
        how = "forwards the UDP probe" if health is Outcome.FORWARDS else "drops the UDP probe and passes ARP"
        print(f"{vnf} is healthy: it {how}")
        for reply, name in ((False, _describe(traffic)), (True, "its reply")):
            outcome = _send(ports, traffic.frame(ADDRESS, FIRST_PORT, reply))
            require(outcome if outcome is Outcome.LOST_TAG else None, vnf, instance)
            print(f"{name}: {'forwarded' if outcome is Outcome.FORWARDS else 'not forwarded'}")


def measure(vnf: str, catalog: Path, variables: Mapping[str, str], traffic: Traffic) -> None:
    """Only the line for the site file goes to standard output."""
    with _running(vnf, catalog, variables, show_output=False) as (instance, ports, _):
        frames = [traffic.frame(ADDRESS, FIRST_PORT + flow) for flow in range(FLOWS)]
        if _send(ports, frames[0]) is not Outcome.FORWARDS:
            raise LaunchError(
                f"{vnf} does not forward {_describe(traffic)}: name traffic that it does, "
                "with --protocol, --source, --destination and --port"
            )
        ports.entry.close()
        with entered(SWITCH), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender:
            sender.bind((SWITCH, 0))
            rates = _saturate(sender, frames)
        require(None, vnf, instance)
    if not rates.forwarded:
        raise LaunchError(f"{vnf} forwarded nothing under load")
    print(f"Sent {rates.sent:,.0f} packets a second of {len(frames[0])} bytes,", end=" ", file=sys.stderr)
    print(f"and {rates.forwarded:,.0f} came back. Under `vnfs:` in the site file:", file=sys.stderr)
    if look_up(vnf, catalog)["mode"] == "tap":
        remark = "at least: the rate of copying, whether or not the tap read every copy"
    elif rates.forwarded < KEEPS_UP * rates.sent:
        remark = "the VNF was the limit"
    else:
        remark = "at least: the generator was the limit, not the VNF"
    print(f"{vnf}: {{rate: {float(f'{rates.forwarded:.3g}'):.0f}}}  # {remark}")


@contextlib.contextmanager
def _running(
    vnf: str, catalog: Path, variables: Mapping[str, str], show_output: bool = True
) -> Iterator[tuple[Instance, Ports, Outcome]]:
    look_up(vnf, catalog)
    _isolate()
    instance = Instance(ADDRESS)
    try:
        with entered(SWITCH):
            port = probes.open_port(SWITCH)
        warnings = lifecycle.start(vnf, "server", ADDRESS, catalog, variables, interface_in=SWITCH)
        if warnings:
            raise LaunchError(warnings[-1])
        health = probes.check(Ports(port, port), ADDRESS, PROBE_SECONDS, instance.ending)
        require(health, vnf, instance)
        yield instance, Ports(port, port), health
    finally:
        lifecycle.stop(vnf, ADDRESS)
        if show_output and (output := instance.output().strip()):
            print("Its output:", *output.splitlines()[-40:], sep="\n  ", flush=True)
        instance.delete_log()


def _isolate() -> None:
    """With a /run/netns of its own, it cannot meet an instance that is in service.

    The launcher keeps the server's network, over which an image may have to be fetched.
    """
    try:
        libc_call("unshare", CLONE_NEWNS)
    except OSError as error:
        raise LaunchError(
            f"cannot make namespaces ({error.strerror}): a container needs --privileged"
        ) from error
    NAMESPACES.mkdir(exist_ok=True)
    run(["mount", "--make-rslave", "/"])
    run(["mount", "-t", "tmpfs", "tmpfs", str(NAMESPACES)])
    ip(f"netns add {SWITCH}\n")
    configure(SWITCH, {"ipv6/conf/default/disable_ipv6": 1})
    pair = f"link add {SWITCH} mtu 9000 up type veth peer name server mtu 9000\n"
    ip(f"{pair}link set server up\n", SWITCH)


def _describe(traffic: Traffic) -> str:
    return f"{traffic.protocol.upper()} from {traffic.source} to {traffic.destination} port {traffic.port}"


def _send(ports: Ports, frame: bytes) -> Outcome:
    deadline = time.monotonic() + 1
    # Late returns of what was sent before would be taken for this frame.
    while select.select([ports.exit], [], [], QUIET_SECONDS)[0] and time.monotonic() < deadline:
        ports.exit.recv(1)
    outcomes = (probes.exchange(ports, [frame]) for _ in range(TRIES))
    return next((outcome for outcome in outcomes if outcome is not Outcome.SILENT), Outcome.SILENT)


def _saturate(sender: socket.socket, frames: list[bytes]) -> Rates:
    """Raise the load until the VNF or the generator falls behind. A flood would starve a VNF of processor."""

    def behind(rates: Rates) -> bool:
        return rates.sent < KEEPS_UP * offered or rates.forwarded < KEEPS_UP * rates.sent

    offered = float(FIRST_RATE)
    while True:
        # A short step may fall behind by chance, so a long one confirms it.
        if behind(_offer(sender, frames, offered, STEP_SECONDS)):
            rates = _offer(sender, frames, offered, FINAL_SECONDS)
            if behind(rates):
                return rates
        offered *= 1.5


def _offer(sender: socket.socket, frames: list[bytes], rate: float, seconds: float) -> Rates:
    before, began, count = packet_counts(SWITCH), time.monotonic(), 0
    while (elapsed := time.monotonic() - began) < seconds:
        if (due := min(int(elapsed * rate) - count, FLOWS)) <= 0:
            time.sleep(0.0002)
            continue
        with contextlib.suppress(OSError):  # a full queue refuses the frame
            for frame in frames[:due]:
                sender.send(frame)
        count += due
    return Rates(count / elapsed, (packet_counts(SWITCH)[0] - before[0]) / elapsed)
