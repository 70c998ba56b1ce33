"""One server of a lab, driven without the controller."""

import contextlib
import socket
import subprocess

from tests.lab.wire import UDP, datagram, raw_socket
from topologies.lab.errors import LabError, wait_for
from topologies.lab.site_file import LAUNCHER

ADDRESS = "02:00:01:00:01:f0"
TAG = bytes.fromhex("065301000000")


class Server:
    """Runs the launcher on a server by hand, and stands in for the server's switch."""

    def __init__(self, lab, catalog):
        self._lab, self._catalog = lab, catalog
        self.name = lab.get("topology")["servers"][0]["name"]
        links = lab.run(self.name, "ip", "-o", "link", "show", f"{self.name}-eth0")
        peer = links.partition("@if")[2].partition(":")[0]
        with lab.inside("fabric"):
            self.link = raw_socket(lab, "fabric", socket.if_indextoname(int(peer)))
        self.link.setblocking(False)

    def begin(self, action, vnf, through=()):
        words = (action, vnf, f"--catalog={self._catalog}", f"--interface={self.name}-eth0")
        command = self._lab.on(self.name, *through, *LAUNCHER, *words, f"--address={ADDRESS}")
        return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)

    def launch(self, action, vnf):
        launcher = self.begin(action, vnf)
        said = launcher.communicate(timeout=120)[1]
        assert launcher.returncode == 0, said
        return said

    def inside(self, *command, suffix=""):
        namespace = f"stringer-{ADDRESS.replace(':', '')}{suffix}"
        return self._lab.run(self.name, "sh", "-c", " ".join(command).replace("NAMESPACE", namespace))

    def send(self, port, payload, vlan=b""):
        frame = datagram(TAG, bytes.fromhex(ADDRESS.replace(":", "")), port, payload)
        self.link.send(frame[:12] + vlan + frame[12:])

    def returned(self):
        payloads = []
        with contextlib.suppress(BlockingIOError):
            while True:
                frame, origin = self.link.recvfrom(2000)
                if origin[2] != socket.PACKET_OUTGOING and frame[6:12] == TAG and frame[23] == UDP:
                    payloads.append(frame[42:])
        return payloads

    def returned_before(self, marker):
        """What comes back until a frame that is sent now has."""
        self.send(7000, marker)
        payloads = []
        wait_for(lambda: payloads.extend(self.returned()) or marker in payloads, "the frame to come back")
        return payloads[: payloads.index(marker)]

    def is_cut_off(self):
        with contextlib.suppress(LabError):
            return "vnf0" not in self.inside("ip -n NAMESPACE link", suffix="-wire")
