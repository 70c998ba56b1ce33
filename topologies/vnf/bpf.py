"""Assemble small eBPF programs and attach them to an interface, with no compiler or library on the server."""

import ctypes
import os
import socket
import struct
from collections.abc import Sequence
from typing import NamedTuple

from topologies.vnf.system import LaunchError, libc_call

BPF_SYSCALL = {"x86_64": 321, "aarch64": 280, "riscv64": 280, "ppc64le": 361}
MAP_CREATE, PROG_LOAD, PERCPU_ARRAY = 0, 5, 6
SOCKET_FILTER, SCHED_CLS = 1, 3
SIZE = {4: 0x00, 2: 0x08}

RTM_NEWQDISC, RTM_NEWTFILTER, CREATE_AND_ACKNOWLEDGE = 36, 44, 0x405
TCA_KIND, TCA_OPTIONS, TCA_BPF_FD, TCA_BPF_FLAGS, DIRECT_ACTION = 1, 2, 6, 8, 1
CLSACT, INGRESS, EGRESS = 0xFFFFFFF1, 0xFFFFFFF2, 0xFFFFFFF3
EVERY_PROTOCOL = 3


class Instruction(NamedTuple):
    code: int
    destination: int = 0
    source: int = 0
    offset: int | str = 0
    """A jump names a label."""
    value: int = 0


Program = Sequence[Instruction | str]
"""A string is a label."""

EXIT = Instruction(0x95)


def assign(register: int, value: int) -> Instruction:
    return Instruction(0xB7, register, value=value)


def copy(register: int, source: int) -> Instruction:
    return Instruction(0xBF, register, source)


def xor(register: int, source: int) -> Instruction:
    return Instruction(0xAF, register, source)


def to_network_order(register: int) -> Instruction:
    return Instruction(0xDC, register, value=32)


def stack_address(register: int, offset: int) -> Program:
    return [copy(register, 10), Instruction(0x07, register, value=offset)]


def map_address(register: int, descriptor: int) -> Program:
    return [Instruction(0x18, register, 1, value=descriptor), Instruction(0)]


def read_frame(offset: int, size: int = 4) -> Instruction:
    """Into register 0, as a number. Register 6 must hold the packet."""
    return Instruction(0x20 | SIZE[size], value=offset)


def load(register: int, base: int, offset: int) -> Instruction:
    return Instruction(0x61, register, base, offset)


def store(base: int, offset: int, source: int, size: int = 4) -> Instruction:
    return Instruction(0x63 | SIZE[size], base, source, offset)


def goto(label: str) -> Instruction:
    return Instruction(0x05, offset=label)


def goto_if(register: int, value: int, label: str) -> Instruction:
    return Instruction(0x15, register, 0, label, value)


def goto_if_low_half(register: int, value: int, label: str) -> Instruction:
    return Instruction(0x16, register, 0, label, ctypes.c_int32(value).value)


def goto_unless(register: int, value: int, label: str) -> Instruction:
    return Instruction(0x55, register, 0, label, value)


def call(helper: int) -> Instruction:
    return Instruction(0x85, value=helper)


def per_processor_slot(size: int) -> int:
    """The descriptor of a map whose one key is 0."""
    return _bpf(MAP_CREATE, struct.pack("IIII", PERCPU_ARRAY, 4, size, 1))


def load_program(program: Program, kind: int = SCHED_CLS) -> int:
    steps: list[Instruction] = []
    labels = {}
    for line in program:
        if isinstance(line, str):
            labels[line] = len(steps)
        else:
            steps.append(line)
    code = b""
    for following, step in enumerate(steps, 1):
        offset = labels[step.offset] - following if isinstance(step.offset, str) else step.offset
        code += struct.pack("<BBhi", step.code, step.source << 4 | step.destination, offset, step.value)
    text, licence = ctypes.create_string_buffer(code), ctypes.create_string_buffer(b"")
    addresses = map(ctypes.addressof, (text, licence))
    return _bpf(PROG_LOAD, struct.pack("IIQQ", kind, len(steps), *addresses))


def _bpf(command: int, attributes: bytes) -> int:
    if (machine := os.uname().machine) not in BPF_SYSCALL:
        raise LaunchError(f"the launcher cannot load eBPF on {machine}")
    return libc_call("syscall", BPF_SYSCALL[machine], command, attributes, len(attributes))


def attach(interface: str, ingress: int, egress: int) -> None:
    """`tc` would want the programs in a file, so this sends the kernel what `tc` would."""
    index = socket.if_nametoindex(interface)
    _request(RTM_NEWQDISC, index, 0xFFFF0000, CLSACT, 0, _attribute(TCA_KIND, b"clsact\0\0"))
    first_for_all = 1 << 16 | socket.htons(EVERY_PROTOCOL)
    for hook, program in ((INGRESS, ingress), (EGRESS, egress)):
        options = _attribute(TCA_BPF_FD, struct.pack("I", program))
        options += _attribute(TCA_BPF_FLAGS, struct.pack("I", DIRECT_ACTION))
        attributes = _attribute(TCA_KIND, b"bpf\0") + _attribute(TCA_OPTIONS, options)
        _request(RTM_NEWTFILTER, index, 0, hook, first_for_all, attributes)


def _attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("HH", 4 + len(value), kind) + value


def _request(kind: int, index: int, handle: int, parent: int, info: int, attributes: bytes) -> None:
    body = struct.pack("4xiIII", index, handle, parent, info) + attributes
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as netlink:
        netlink.send(struct.pack("IHH8x", 16 + len(body), kind, CREATE_AND_ACKNOWLEDGE) + body)
        if error := -struct.unpack_from("16xi", netlink.recv(8192))[0]:
            raise OSError(error, os.strerror(error))
