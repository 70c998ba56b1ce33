"""Give the lab's switches room to queue packets while Open vSwitch waits for a processor.

The userspace datapath reads each port through a packet socket with the machine's default buffer, which
holds some 250 small packets. Open vSwitch has no setting for it, and the default belongs to the whole
machine, so the lab borrows the sockets of its own daemon and sets their size.
"""

import contextlib
import os
import socket
from pathlib import Path

from topologies.lab.isolation import libc
from topologies.traffic import SO_RCVBUFFORCE
from topologies.vnf.system import PIDFD_OPEN, libc_call

BUFFER_BYTES = 1 << 20
"""The kernel doubles this, which makes room for about 2,500 small packets."""
PIDFD_GETFD = 438


def widen_port_buffers() -> None:
    """Call inside the lab, after ports are added. Before Linux 5.6, or without ptrace, it changes nothing."""
    pid = int(Path("/run/openvswitch/ovs-vswitchd.pid").read_text())
    with contextlib.suppress(OSError), os.fdopen(libc_call("syscall", PIDFD_OPEN, pid, 0)) as daemon:
        for entry in Path(f"/proc/{pid}/fd").iterdir():
            if (borrowed := libc.syscall(PIDFD_GETFD, daemon.fileno(), int(entry.name), 0)) >= 0:
                _widen(borrowed)


def _widen(descriptor: int) -> None:
    try:
        port = socket.socket(fileno=descriptor)
    except OSError:
        os.close(descriptor)
        return
    with port:
        if port.family == socket.AF_PACKET:
            port.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, BUFFER_BYTES)


if __name__ == "__main__":
    widen_port_buffers()
