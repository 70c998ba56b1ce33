"""Tell a command that is still setting something up from one that has settled down to run."""

import contextlib
import os
import re
import struct
import time
from pathlib import Path

LONG_SLEEP = 30
"""Seconds. A command that sleeps for so long only means to stay alive."""
TIMER_ABSTIME = 1
SLEEP_CALLS = {
    "x86_64": {"35": "nanosleep", "230": "clock_nanosleep", "23": "select", "270": "select"},
    "aarch64": {"101": "nanosleep", "115": "clock_nanosleep", "72": "select"},
}


def is_waiting(pid: int) -> bool:
    """Whether the process waits for a packet, a signal or another process, rather than works or pauses."""
    process = Path("/proc", str(pid))
    try:
        program = (process / "cmdline").read_bytes().partition(b"\0")[0].rpartition(b"/")[2]
        # A container's runtime, which waits to be told to start it.
        if re.fullmatch(rb"crun|runc|exe", program):
            return False
        for thread in (process / "task").iterdir():
            if (thread / "stat").read_bytes().rpartition(b") ")[2][:1] in (b"R", b"D"):
                return False
    except OSError:
        return False
    # `tail -f /dev/null` keeps many a container alive, and sleeps a second at a time.
    return program == b"tail" or not _in_short_sleep(process)


def _in_short_sleep(process: Path) -> bool:
    with contextlib.suppress(OSError):
        number, *words = (process / "syscall").read_text().split()
        if number == "running":
            return True
        arguments = [int(word, 16) for word in words]
        match SLEEP_CALLS.get(os.uname().machine, {}).get(number):
            case "nanosleep":
                return _seconds(process, arguments[0]) < LONG_SLEEP
            case "clock_nanosleep":
                origin = time.clock_gettime(arguments[0]) if arguments[1] & TIMER_ABSTIME else 0
                return _seconds(process, arguments[2]) - origin < LONG_SLEEP - 1
            case "select" if arguments[0] == 0 and arguments[4]:
                return _seconds(process, arguments[4]) < LONG_SLEEP
    return False


def _seconds(process: Path, address: int) -> int:
    with (process / "mem").open("rb", buffering=0) as memory:
        return int(struct.unpack("q", os.pread(memory.fileno(), 8, address))[0])
