"""A handle on the process that plays the switches."""

import json
import pickle
import subprocess
import sys
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from topologies.blueprints import Cabling
from topologies.lab.errors import LabError


@dataclass(frozen=True)
class Writes:
    """What the switches have been sent. The times are by `time.monotonic`; a bundle counts at its commit."""

    flow_mods: int
    meter_mods: int
    last_flow_mod: float
    last_addition: float


class Switches:
    """Any thread may call. A fault that returns a time returns that of its port status."""

    def __init__(self, cabling: Cabling, directory: Path, servers: Path, port: int) -> None:
        self._cabling = cabling
        (cabling_file := directory / "cabling.pickle").write_bytes(pickle.dumps(cabling))
        self._process = subprocess.Popen(
            [sys.executable, "-m", "standins", cabling_file, servers, str(port)],
            cwd=Path(__file__).parent.parent,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self._turn = threading.Lock()

    @property
    def pid(self) -> int:
        return self._process.pid

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()

    def cut_link(self, one: str, other: str) -> float:
        return float(self._order("set_cut", one, other, True))

    def mend_link(self, one: str, other: str) -> float:
        return float(self._order("set_cut", one, other, False))

    def cut_server(self, server: str) -> float:
        return self.cut_link(self._cabling.hosts[server], server)

    def mend_server(self, server: str) -> float:
        return self.mend_link(self._cabling.hosts[server], server)

    def crash(self, switch: str) -> float:
        """Its connection closes and its links go down. Once mended, it returns empty."""
        return float(self._order("crash_switch", switch))

    def silence(self, switch: str) -> None:
        """It neither reads nor writes on its connection, but still forwards."""
        self._order("silence_switch", switch)

    def mend(self, switch: str) -> None:
        self._order("mend_switch", switch)

    def mend_all(self) -> None:
        """Every switch and link."""
        self._order("mend_all")

    def set_traffic(self, flowing: bool) -> None:
        """While traffic flows, as it does at first, every path counts packets and so none is idle."""
        self._order("set_traffic", flowing)

    def writes(self) -> Writes:
        return Writes(**self._order("writes"))

    def rules(self) -> dict[str, int]:
        return dict(self._order("rules"))

    def path_ids(self) -> set[int]:
        """Of the paths that have counters."""
        return set(self._order("path_ids"))

    def route_faults(self, *targets: str) -> list[str]:
        """Why some packet would not reach one of these switches: by default, every rack and the border."""
        return list(self._order("route_faults", targets or sorted(set(self._cabling.hosts.values()))))

    def _order(self, *order: object) -> Any:
        orders, replies = self._process.stdin, self._process.stdout
        assert orders and replies
        with self._turn:
            orders.write(json.dumps(order).encode() + b"\n")
            orders.flush()
            line = replies.readline()
        reply = json.loads(line) if line else {"error": "the stand-in switches have ended"}
        if "error" in reply:
            raise LabError(reply["error"])
        return reply["result"]
