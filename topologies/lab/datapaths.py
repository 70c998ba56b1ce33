"""Choose between Open vSwitch's two datapaths."""

import socket
import struct

from topologies.lab.errors import LabError

OVSDB_TYPE = {"user": "netdev", "kernel": "system"}

NETLINK_GENERIC, NLM_F_REQUEST = 16, 1
GENL_ID_CTRL, CTRL_CMD_GETFAMILY, CTRL_ATTR_FAMILY_NAME = 16, 3, 2


def choose_datapath(wanted: str) -> str:
    """`user` or `kernel`, given either of those or `auto`."""
    if wanted != "user" and kernel_datapath_available():
        return "kernel"
    if wanted == "kernel":
        raise LabError("this kernel has no openvswitch module: put scripts/with-kernel -- before the command")
    return "user"


def kernel_datapath_available() -> bool:
    """Asking for its netlink family loads the module, also from a container that has no modprobe."""
    name = struct.pack("HH16s", 20, CTRL_ATTR_FAMILY_NAME, b"ovs_datapath")
    body = struct.pack("BBxx", CTRL_CMD_GETFAMILY, 1) + name
    try:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_GENERIC) as netlink:
            netlink.send(struct.pack("IHHII", 16 + len(body), GENL_ID_CTRL, NLM_F_REQUEST, 0, 0) + body)
            answer: int = struct.unpack_from("4xH", netlink.recv(8192))[0]
    except OSError:
        return False
    return answer == GENL_ID_CTRL
