"""Carry the steering tag across a VNF's IP stack, which writes a new Ethernet header.

Two eBPF programs on each of the VNF's interfaces do it. No `nft flush ruleset` removes them, and they need no
netdev egress hook. The tag crosses as the packet's flow hash, which NAT and reassembly keep and which no
firewall rule reads or sets, as one may the mark or the priority.

A reset or an ICMP error is a new packet, with no such hash. Linux makes it while it handles the packet that
it answers, so it goes to the last tag that this processor saw, provided that it is for that packet's sender.
"""

import os
import socket
from collections.abc import Iterable

from topologies.vnf import bpf
from topologies.vnf.bpf import assign, call, copy, goto, goto_if, goto_unless, load, read_frame, store
from topologies.vnf.system import LaunchError, entered

RESULT, PACKET, TAG, ADDRESS, FIELD, STACK = 0, 6, 7, 8, 9, 10  # registers
TC_INDEX, HASH = 44, 68  # in struct __sk_buff
MAP_LOOKUP, STORE_BYTES, SET_HASH, INVALIDATE_HASH = 1, 9, 48, 2
DESTINATION_MAC, SOURCE_MAC, ETHERTYPE = 0, 6, 12
SOURCE_IP, DESTINATION_IP = (26, 22), (30, 38)  # in an IPv4 and an IPv6 frame
TAG_PREFIX = 0x0653
"""Also the `tc_index` that says that a packet's hash is the rest of its tag."""
NEXT_HOP_PREFIX = 0x02000000
CARRY_ON: bpf.Program = ("done", assign(RESULT, -1), bpf.EXIT)


def install(namespace: str, interfaces: Iterable[str], routing: bool) -> None:
    """A bridge keeps the tag by itself, so without `routing` only its own answers are addressed."""
    try:
        slot = bpf.per_processor_slot(8)
        arrival, departure = (bpf.load_program(make(slot, routing)) for make in (_on_arrival, _on_departure))
        with entered(namespace):
            for interface in interfaces:
                bpf.attach(interface, arrival, departure)
    except OSError as error:
        needs = "the bpf system call and the modules sch_ingress and cls_bpf"
        raise LaunchError(f"cannot attach eBPF ({error.strerror}): it needs {needs}") from error
    for descriptor in (slot, arrival, departure):
        os.close(descriptor)


def _on_arrival(slot: int, routing: bool) -> bpf.Program:
    keep_tag = [
        *(copy(1, PACKET), copy(2, TAG), call(SET_HASH)),
        *(assign(RESULT, TAG_PREFIX), store(PACKET, TC_INDEX, RESULT)),
    ]
    return [
        copy(PACKET, 1),
        *(read_frame(SOURCE_MAC, 2), goto_unless(RESULT, TAG_PREFIX, "done")),
        *(read_frame(SOURCE_MAC + 2), copy(TAG, RESULT)),
        *(keep_tag if routing else ()),
        *_read_address(*SOURCE_IP),
        *_find(slot),
        *(store(RESULT, 0, TAG), store(RESULT, 4, ADDRESS)),
        *CARRY_ON,
    ]


def _on_departure(slot: int, routing: bool) -> bpf.Program:
    restore_tag: bpf.Program = [
        *(load(RESULT, PACKET, TC_INDEX), goto_unless(RESULT, TAG_PREFIX, "answer")),
        *(assign(RESULT, 0), store(PACKET, TC_INDEX, RESULT)),
        *(load(TAG, PACKET, HASH), assign(FIELD, SOURCE_MAC), goto("write")),
    ]
    return [
        copy(PACKET, 1),
        *(restore_tag if routing else ()),
        "answer",
        *(read_frame(DESTINATION_MAC), goto_unless(RESULT, NEXT_HOP_PREFIX, "done")),
        *(read_frame(DESTINATION_MAC + 4, 2), goto_unless(RESULT, 0, "done")),
        *_read_address(*DESTINATION_IP),
        *_find(slot),
        *(load(1, RESULT, 4), bpf.xor(1, ADDRESS), goto_unless(1, 0, "done")),
        *(load(TAG, RESULT, 0), assign(FIELD, DESTINATION_MAC)),
        "write",
        *(assign(RESULT, socket.htons(TAG_PREFIX)), store(STACK, -6, RESULT, 2)),
        *(bpf.to_network_order(TAG), store(STACK, -4, TAG)),
        *(copy(1, PACKET), copy(2, FIELD), *bpf.stack_address(3, -6), assign(4, 6)),
        *(assign(5, INVALIDATE_HASH), call(STORE_BYTES)),
        *CARRY_ON,
    ]


def _read_address(ipv4: int, ipv6: int) -> bpf.Program:
    """Into ADDRESS, with one of IPv6 folded to 32 bits. The program ends here for a frame that is not IP."""
    fold = [step for word in range(4) for step in (read_frame(ipv6 + 4 * word), bpf.xor(ADDRESS, RESULT))]
    return [
        *(read_frame(ETHERTYPE, 2), goto_if(RESULT, 0x86DD, "ipv6"), goto_unless(RESULT, 0x0800, "done")),
        *(read_frame(ipv4), copy(ADDRESS, RESULT), goto("address read")),
        "ipv6",
        *(assign(ADDRESS, 0), *fold),
        "address read",
    ]


def _find(slot: int) -> bpf.Program:
    """Point RESULT at this processor's last tag and sender."""
    return [
        *(assign(RESULT, 0), store(STACK, -4, RESULT)),
        *(*bpf.map_address(1, slot), *bpf.stack_address(2, -4), call(MAP_LOOKUP)),
        goto_if(RESULT, 0, "done"),
    ]
