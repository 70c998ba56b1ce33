"""Send an instance what the controller would, and judge what comes back."""

import contextlib
import os
import select
import socket
import struct
import time
from collections.abc import Callable, Iterator
from enum import Enum
from typing import NamedTuple

from topologies.vnf import bpf
from topologies.vnf.records import Instance
from topologies.vnf.system import LaunchError, entered, ip, packet_counts, run

EVERY_PROTOCOL = 3
IPV4, ARP = b"\x08\x00", b"\x08\x06"
PROTOCOLS = {"udp": 17, "tcp": 6}
PAYLOAD = b"stringer vnf probe"
PROBE_GAP = 0.02
HEADERS = 14 + 20
SO_ATTACH_BPF, SO_COOKIE, GET_SOCKET_COOKIE = 50, 57, 46


class Outcome(Enum):
    """From worst to best."""

    SILENT = 0
    LOST_TAG = 1
    ARP_ONLY = 2
    FORWARDS = 3


class Traffic(NamedTuple):
    """By default, the controller's probe."""

    protocol: str = "udp"
    source: str = "192.0.2.1"
    destination: str = "192.0.2.2"
    port: int = 9
    size: int = 60

    def frame(self, address: str, source_port: int = 9, reply: bool = False) -> bytes:
        order = -1 if reply else 1
        ends = b"".join(map(socket.inet_aton, (self.source, self.destination)[::order]))
        ports = struct.pack("!HH", *(source_port, self.port)[::order])
        protocol = PROTOCOLS[self.protocol]
        if self.protocol == "udp":
            data = PAYLOAD.ljust(self.size - HEADERS - 8, b"\0")
            head, tail = ports + struct.pack("!H", 8 + len(data)), data
        else:
            # A SYN, or the answer to one.
            numbers = (0, 2, 0x5012) if reply else (1, 0, 0x5002)
            head, tail = ports + struct.pack("!IIHH", *numbers, 65535), bytes(2)
            tail += PAYLOAD.ljust(self.size - HEADERS - 20, b"\0")
        length = len(head) + 2 + len(tail)
        segment = head + _checksum(ends + struct.pack("!HH", protocol, length) + head + tail) + tail
        header = struct.pack("!BBHIBB", 0x45, 0, 20 + length, 0, 64, protocol)
        return _ethernet(address, reply) + IPV4 + header + _checksum(header + ends) + ends + segment


class Ports(NamedTuple):
    """Where a frame goes in, and where it should come out. They may be one socket."""

    entry: socket.socket
    exit: socket.socket


def _ethernet(address: str, reply: bool = False) -> bytes:
    mac = bytes.fromhex(address.replace(":", ""))
    return mac + bytes([0x06, 0x53, 0, mac[5] or 1, reply, 0])


def _checksum(data: bytes) -> bytes:
    words = struct.unpack(f"!{(len(data) + 1) // 2}H", data + bytes(len(data) % 2))
    return struct.pack("!H", -sum(words) % 0xFFFF or 0xFFFF)


def _arp_request(address: str) -> bytes:
    header, probe = _ethernet(address), Traffic()
    sender, target = (
        header[6:] + socket.inet_aton(probe.source),
        bytes(6) + socket.inet_aton(probe.destination),
    )
    return header + ARP + struct.pack("!HHBBH", 1, 0x0800, 6, 4, 1) + sender + target


def open_port(interface: str) -> socket.socket:
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    port.bind((interface, EVERY_PROTOCOL))
    port.setblocking(False)
    return port


def exchange(ports: Ports, frames: list[bytes], leaving: bool = False) -> Outcome:
    """Send the frames once, and wait a moment. With `leaving`, the exit is watched from the VNF's side."""
    tag, best = frames[0][6:12], Outcome.SILENT
    for frame in frames:
        # The VNF may have taken its end down.
        with contextlib.suppress(OSError):
            ports.entry.send(frame)
    deadline = time.monotonic() + PROBE_GAP
    while best is not Outcome.FORWARDS and (left := deadline - time.monotonic()) > 0:
        for port in select.select(list(set(ports)), [], [], left)[0]:
            with contextlib.suppress(OSError):
                frame, origin = port.recvfrom(65535)
                if (origin[2] == socket.PACKET_OUTGOING) == leaving:
                    outcome = _judge(frame, tag, frames[0], crossed=port is ports.exit)
                    best = max(best, outcome, key=lambda each: each.value)
    return best


def _judge(frame: bytes, tag: bytes, sent: bytes, crossed: bool) -> Outcome:
    kind, kept = frame[12:14], frame[6:12] == tag
    if kind == ARP and frame[:6] == tag and frame[20:22] == b"\0\2":
        return Outcome.ARP_ONLY
    if not crossed or frame[:6] == tag:
        return Outcome.SILENT
    if kept:
        return Outcome.ARP_ONLY if kind == ARP else Outcome.FORWARDS
    is_probe = kind == IPV4 and frame[23:24] == sent[23:24] and PAYLOAD in frame
    return Outcome.LOST_TAG if is_probe else Outcome.SILENT


def check(
    ports: Ports, address: str, seconds: float, gone: Callable[[], object], leaving: bool = False
) -> Outcome:
    """Probe until the instance passes or is gone. One that loses the tag once will do so again."""
    frames = [Traffic().frame(address), _arp_request(address)]
    deadline = time.monotonic() + seconds
    while not gone() and time.monotonic() < deadline:
        if (outcome := exchange(ports, frames[:1], leaving)) is Outcome.SILENT:
            outcome = exchange(ports, frames, leaving)
        if outcome is not Outcome.SILENT:
            return outcome
    return Outcome.SILENT


def check_two_sides(instance: Instance, seconds: float) -> Outcome:
    """From the wire namespace, while the link is still shut."""
    with entered(instance.wire):
        try:
            ports = Ports(open_port("inside"), open_port("outside"))
        except OSError:
            return Outcome.SILENT  # the VNF has deleted one
    with ports.entry, ports.exit:
        return check(ports, instance.address, seconds, instance.ending)


@contextlib.contextmanager
def program_probe(instance: Instance) -> Iterator[Callable[[], bool]]:
    """Yields a test of whether a program forwards a probe across a bridge, as opposed to the kernel."""
    frames = [Traffic().frame(instance.address), _arp_request(instance.address)]
    with contextlib.ExitStack() as stack:
        try:
            with entered(instance.wire):
                ports = Ports(*(stack.enter_context(open_port(side)) for side in ("inside", "outside")))
            _receive_only_from_programs(ports)
        except (OSError, LaunchError):
            # Without eBPF, or if the VNF has deleted a side, this proof cannot be had.
            ports = None
        yield lambda: ports is not None and exchange(ports, frames) is not Outcome.SILENT


def _receive_only_from_programs(ports: Ports) -> None:
    """A frame remembers the socket that sent it. One that the kernel forwards has ours, or none."""
    (ours,) = struct.unpack("Q", ports.entry.getsockopt(socket.SOL_SOCKET, SO_COOKIE, 8))
    steps: bpf.Program = [
        bpf.call(GET_SOCKET_COOKIE),
        bpf.goto_if(0, 0, "ignore"),
        bpf.goto_if_low_half(0, ours, "ignore"),
        bpf.assign(0, 0xFFFF),  # the bytes to keep
        bpf.EXIT,
        "ignore",
        bpf.assign(0, 0),
        bpf.EXIT,
    ]
    program = bpf.load_program(steps, bpf.SOCKET_FILTER)
    try:
        for port in ports:
            port.setsockopt(socket.SOL_SOCKET, SO_ATTACH_BPF, program)
    finally:
        os.close(program)


def check_process(instance: Instance, seconds: float) -> Outcome | None:
    """None if it cannot be told from here, which leaves it to the controller."""
    with entered(instance.namespace), contextlib.suppress(LaunchError, OSError), _way_into_vnf0() as ports:
        sent = packet_counts("vnf0")[1]
        outcome = check(ports, instance.address, seconds, instance.ending, leaving=True)
        # What is sent by XDP, or past the queueing layer, shows only in the counter.
        if outcome is not Outcome.SILENT or packet_counts("vnf0")[1] == sent:
            return outcome
    return None


@contextlib.contextmanager
def _way_into_vnf0() -> Iterator[Ports]:
    """Nothing on a server can send to its own macvlan, so a frame is turned into it from the loopback."""
    redirect = "u32 match u16 0x0653 0xffff at -8 action mirred ingress redirect dev vnf0"
    ip("link set lo up\n")
    run(["tc", "-batch", "-"], f"qdisc add dev lo clsact\nfilter add dev lo egress {redirect}\n")
    with open_port("lo") as entry, open_port("vnf0") as exit:
        yield Ports(entry, exit)
