"""Run a function in new network, mount and PID namespaces.

When the first process of a PID namespace ends, the kernel ends all the others, and with them go the
network namespaces and their links. That is the lab's whole teardown, so it also holds after a crash.
"""

import contextlib
import ctypes
import os
import signal
import socket
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from topologies.lab.errors import LabError

CLONE_NEWNS, CLONE_NEWPID, CLONE_NEWNET = 0x00020000, 0x20000000, 0x40000000
PR_SET_PDEATHSIG = 1

libc = ctypes.CDLL(None, use_errno=True)


def run_isolated(main: Callable[[], int], started: Callable[[int], None], interactive: bool) -> int:
    """Run `main` in the namespaces and return its status once nothing in them is left.

    `started` is called outside with the process id through which to enter them. Ctrl-C ends the lab,
    unless it is `interactive`, when the key belongs to the prompt inside.
    """
    _unshare(CLONE_NEWPID)
    sys.stdout.flush()
    init = os.fork()
    if init == 0:
        _exit_with(lambda: _be_init(main))
    received: list[int] = []

    def end(number: int, _frame: object) -> None:
        received.append(number)
        with contextlib.suppress(ProcessLookupError):
            os.kill(init, signal.SIGKILL)

    signal.signal(signal.SIGTERM, end)
    signal.signal(signal.SIGHUP, end)
    signal.signal(signal.SIGINT, signal.SIG_IGN if interactive else end)
    started(init)
    status = exit_status(os.waitstatus_to_exitcode(os.waitpid(init, 0)[1]))
    return 128 + received[0] if received else status


def exit_status(code: int) -> int:
    """A child's return code as a shell would report it."""
    return code if code >= 0 else 128 - code


def relay(listener: socket.socket) -> None:
    """Pass connections to a socket opened outside the namespaces on to the same port inside them."""

    def pump(source: socket.socket, sink: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_WR)

    def join(outer: socket.socket) -> None:
        with outer, contextlib.suppress(OSError), socket.create_connection(listener.getsockname()) as inner:
            for end in (outer, inner):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            requests = threading.Thread(target=pump, args=(outer, inner), daemon=True)
            requests.start()
            pump(inner, outer)
            requests.join()

    def accept() -> None:
        while True:
            threading.Thread(target=join, args=(listener.accept()[0],), daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()


def _be_init(main: Callable[[], int]) -> int:
    libc.prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _unshare(CLONE_NEWNET | CLONE_NEWNS)
    for mounted_over in ("/run/netns", "/run/openvswitch"):
        Path(mounted_over).mkdir(exist_ok=True)
    for command in (
        "mount --make-rprivate /",
        "mount -t proc proc /proc",
        "mount -t sysfs sysfs /sys",
        "mount -t tmpfs tmpfs /run/netns",
        "mount -t tmpfs tmpfs /run/openvswitch",
        "ip link set lo up",
        "sysctl -qew net.ipv6.conf.default.disable_ipv6=1",
    ):
        subprocess.run(command.split(), check=True)
    child = os.fork()
    if child == 0:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _exit_with(main)
    while True:
        pid, status = os.wait()
        if pid == child:
            return exit_status(os.waitstatus_to_exitcode(status))


def _exit_with(function: Callable[[], int]) -> NoReturn:
    """End a forked process with the function's status, never returning into its parent's code."""
    status = 1
    try:
        status = function()
    except KeyboardInterrupt:
        status = 128 + signal.SIGINT
    except (LabError, subprocess.CalledProcessError) as error:
        print(f"stringer-lab: {error}", file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(status)


def _unshare(flags: int) -> None:
    if libc.unshare(flags) != 0:
        cause = os.strerror(ctypes.get_errno())
        raise LabError(f"cannot make namespaces ({cause}): in a container, run it with --privileged")
