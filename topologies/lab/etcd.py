"""An etcd cluster of a lab's or a test's own."""

import json
import os
import shutil
import subprocess
import sys
import urllib.request
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from topologies.lab.errors import LabError, wait_for

FIRST_GROUP = 60_100
"""Each member of a lab runs in a group of its own, by which nftables can tell its packets."""


@dataclass(frozen=True)
class EtcdCluster:
    directory: Path
    ports: Sequence[tuple[int, int]]
    """Each member's port for clients, and that for the other members."""
    addresses: Sequence[str] = ("127.0.0.1",)
    """Every member takes clients on all of these."""
    options: Sequence[str] = ()
    scheme: str = "http"

    @classmethod
    def of_lab(cls, directory: Path, controllers: int) -> "EtcdCluster":
        """Each controller calls it on an address of its own, so that it can be cut off alone."""
        ports = [(2379 + 2 * member, 2380 + 2 * member) for member in range(3 if controllers >= 3 else 1)]
        return cls(directory, ports, [f"127.0.0.{1 + number}" for number in range(controllers)])

    def endpoints(self, caller: int = 0) -> list[str]:
        return [f"{self.scheme}://{self.addresses[caller]}:{port}" for port, _ in self.ports]

    def pid_file(self, member: int) -> Path:
        return self.directory / f"etcd-{member + 1}.pid"

    def start(self, member: int) -> subprocess.Popen[bytes]:
        """With the data that it had, if any."""
        if not shutil.which("etcd"):
            raise LabError("several controllers need etcd: run apt-get install etcd-server")
        name, port = self.pid_file(member).stem, self.ports[member][0]
        peers = [f"http://127.0.0.1:{peer}" for _, peer in self.ports]
        flags = {
            "name": name,
            "data-dir": self.directory / name,
            "listen-client-urls": ",".join(f"{self.scheme}://{host}:{port}" for host in self.addresses),
            "advertise-client-urls": self.endpoints()[member],
            "listen-peer-urls": peers[member],
            "initial-advertise-peer-urls": peers[member],
            "initial-cluster": ",".join(f"etcd-{number}={url}" for number, url in enumerate(peers, 1)),
            "auto-compaction-retention": "1h",
            "pre-vote": "true",
        }
        with (self.directory / f"{name}.log").open("ab") as log:
            process = subprocess.Popen(
                ["etcd", *(f"--{flag}={value}" for flag, value in flags.items()), *self.options],
                env={"PATH": os.environ["PATH"], "ETCD_UNSUPPORTED_ARCH": "arm64"},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                group=FIRST_GROUP + member if os.geteuid() == 0 else None,
            )
        self.pid_file(member).write_text(str(process.pid))
        return process

    def start_all(self) -> None:
        processes = [self.start(member) for member in range(len(self.ports))]

        def is_up() -> bool:
            for member, process in enumerate(processes):
                if process.poll() is not None:
                    said = self.pid_file(member).with_suffix(".log").read_text(errors="replace").strip()
                    raise LabError(f"etcd did not start: {said.splitlines()[-1:]}")
            return all(map(is_healthy, self.endpoints()))

        wait_for(is_up, "etcd")


def is_healthy(endpoint: str) -> bool:
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"{endpoint}/health", timeout=1
        ) as reply:
            return bool(json.load(reply)["health"] == "true")
    except OSError:
        return False


if __name__ == "__main__":
    EtcdCluster.of_lab(Path(sys.argv[1]), int(sys.argv[2])).start(int(sys.argv[3]))
