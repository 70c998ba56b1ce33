"""A lab held open by another program, which works on it from outside: the tests and the benchmarks."""

import contextlib
import ctypes
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from topologies.lab.datapaths import OVSDB_TYPE
from topologies.lab.errors import LabError, wait_for
from topologies.lab.handle import FABRIC, Lab, Seat
from topologies.lab.isolation import CLONE_NEWNET, libc
from topologies.lab.network import OPENFLOW_PORT
from topologies.lab.switches import controller_records


@dataclass(frozen=True)
class HeldLab(Lab):
    @contextlib.contextmanager
    def inside(self, host: str) -> Iterator[None]:
        """Sockets that this thread opens in the block belong to the host, or to a named namespace."""
        init, pid = (self.directory / "init.pid").read_text(), self.description["hosts"].get(host)
        target = Path(f"/proc/{init}/root", f"proc/{pid}/ns/net" if pid else f"run/netns/{host}")
        with Path("/proc/thread-self/ns/net").open() as own, target.open() as other:
            _enter(other.fileno())
            try:
                yield
            finally:
                _enter(own.fileno())

    def get(self, route: str) -> Any:
        return self.call("GET", f"/v1/{route}")

    def controller(self, action: str) -> None:
        command = [sys.executable, "-m", "topologies.cli", "controller", action]
        subprocess.run(command, env={**os.environ, "STRINGER_LAB": str(self.directory)}, check=True)

    @contextlib.contextmanager
    def editing_site(self, seat: Seat | None = None) -> Iterator[dict[str, Any]]:
        file = (seat or self).site_file
        site = json.loads(file.read_text())
        yield site
        file.write_text(json.dumps(site))

    def ofctl(self, command: str, switch: str, *arguments: str) -> str:
        return self.run(FABRIC, "ovs-ofctl", "-OOpenFlow13", command, switch, *arguments)

    def interfaces(self, switch: str, towards: str = "") -> list[str]:
        """A switch's ends of its cables: all, or those to one neighbour."""
        links = json.loads(self.run(FABRIC, "ip", "-json", "link", "show", "type", "veth"))
        return [
            link["ifname"]
            for link in links
            if link["ifname"].startswith(f"{switch}-eth")
            and (not towards or link.get("link", "").startswith(f"{towards}-eth"))
        ]

    def set_links(self, interfaces: list[str], state: str, host: str = FABRIC) -> None:
        self.run(host, "ip", "-batch", "-", script="".join(f"link set {i} {state}\n" for i in interfaces))

    def add_switch(self, name: str, dpid: str) -> None:
        """Start an empty switch on the cables that bear its name."""
        settings = (f"datapath_type={OVSDB_TYPE[self.datapath]}", "fail_mode=secure", "protocols=OpenFlow13")
        words = ["add-br", name, "--", "set", "Bridge", name, *settings, f"other_config:datapath-id={dpid}"]
        targets = [f"tcp:127.0.0.1:{OPENFLOW_PORT + seat.number}" for seat in self.seats]
        self.run(FABRIC, "ovs-vsctl", *words, *controller_records(name, targets))
        self.plug(self.interfaces(name))

    def add_cable(self, one: str, other: str) -> None:
        """Lay a cable between two ports, each named SWITCH-ethNUMBER."""
        self.run(FABRIC, "ip", "link", "add", one, "type", "veth", "peer", "name", other)

    def plug(self, interfaces: list[str]) -> None:
        words = []
        for interface in interfaces:
            switch, _, number = interface.rpartition("-eth")
            words += ["--", "add-port", switch, interface]
            words += ["--", "set", "Interface", interface, f"ofport_request={number}"]
        self.run(FABRIC, "ovs-vsctl", *words)
        if self.datapath == "user":
            self.run(FABRIC, sys.executable, "-m", "topologies.lab.buffers")
        self.set_links(interfaces, "up")

    def wait_until_whole(self) -> None:
        def whole() -> bool:
            topology = self.get("topology")
            parts = topology["switches"] + topology["links"] + topology["servers"]
            return bool(topology["ready"]) and all(part["state"] == "up" for part in parts)

        wait_for(whole, "every switch, link and server to be up")


@contextlib.contextmanager
def held_lab(*options: str) -> Iterator[HeldLab]:
    """A lab with these `stringer-lab` options. It ends with the block, or with this process."""
    holder = ["sh", "-c", 'echo "$STRINGER_LAB"; exec cat']
    command = [sys.executable, "-m", "topologies.cli", "run", *options, "--", *holder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        if not (directory := process.stdout.readline().strip()):
            raise LabError("the lab did not start")
        yield HeldLab(Path(directory))


def request(name: str, vnfs: str, rate: float, protocol: str, port: int, **more: object) -> dict[str, Any]:
    """A chain for the traffic to one port."""
    ports = dict.fromkeys(("destination_port_range_min", "destination_port_range_max"), port)
    return {
        "name": name,
        "vnfs": vnfs.split(),
        "rate": rate,
        "match": {"protocol": protocol, **ports},
        **more,
    }


def _enter(namespace: int) -> None:
    if libc.setns(namespace, CLONE_NEWNET) != 0:
        raise LabError(f"cannot enter a host's namespace: {os.strerror(ctypes.get_errno())}")
