"""The real controller on stand-in switches.

with standin_network(k=4) as net:
    net.call("POST", "/v1/chains", chain)
    net.switches.cut_link("agg0-0", "tor0-0")
    net.wait_for(lambda: not net.switches.route_faults(), "new routes")
"""

import contextlib
import ctypes
import importlib.util
import os
import random
import secrets
import signal
import socket
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml

from standins.client import Client
from standins.servers import Servers
from standins.switches import Switches
from topologies.blueprints import Cabling, cable, fat_tree
from topologies.lab.errors import LabError, wait_for
from topologies.lab.site_file import describe

T = TypeVar("T")

PORTS = range(10_000, 30_000)
"""Below those that Linux gives to callers, or a switch could take the port of a controller that is down."""
SET_PARENT_DEATH_SIGNAL = 1


class StandinNetwork:
    def __init__(self, cabling: Cabling, directory: Path, overrides: Mapping[str, Any]) -> None:
        self.cabling, self.directory = cabling, directory
        self.log, self.site_file = directory / "controller.log", directory / "site.yaml"
        (servers := directory / "servers").mkdir()
        self.servers = Servers(servers)
        api_port, openflow_port = _free_ports(2)

        site = describe(cabling, dict.fromkeys(cabling.blueprint.servers, 0), api_port)
        for server in site["servers"]:
            del server["variables"]
        site["driver"] = {"command": self.servers.driver_command}
        site["pins"] = {"command": ["true"]}  # The default would ask this machine's own Open vSwitch.
        site["openflow"] = {"listen": f"127.0.0.1:{openflow_port}"}
        for key, value in overrides.items():
            site[key] = {**site.get(key, {}), **value} if isinstance(value, Mapping) else value
        self.site_file.write_text(yaml.safe_dump(site))

        self._token = secrets.token_hex(24)
        self.client = Client(api_port, self._token)
        self._controller: subprocess.Popen[bytes] | None = None
        self.switches = Switches(cabling, directory, servers, openflow_port)

    @property
    def pid(self) -> int:
        if not self._controller:
            raise LabError("the controller is not running")
        return self._controller.pid

    def call(self, method: str, route: str, body: object = None) -> Any:
        """The decoded reply. Raises `Refusal` for a status of 400 or more."""
        return self.client.call(method, route, body)

    def get(self, what: str) -> Any:
        """`get("plan")` is /v1/plan; a route that begins with a slash is taken as it is."""
        return self.call("GET", what if what.startswith("/") else f"/v1/{what}")

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples of `stringer_<name>` that have these labels."""
        series = f"stringer_{name.removeprefix('stringer_')}"
        values = [
            float(line.rpartition(" ")[2])
            for line in self.get("/metrics").splitlines()
            if line.startswith((f"{series} ", f"{series}{{"))
            and all(f'{label}="{value}"' in line for label, value in labels.items())
        ]
        if not values:
            raise LabError(f"there is no sample of {series} with {labels}")
        return sum(values)

    def start_controller(self, wait: bool = True) -> None:
        """With `wait`, return once it has discovered the fabric. It dies with the thread that calls this."""
        if self._controller:
            raise LabError("the controller is already running")
        command = [sys.executable, "-m", "ryu_apps.launcher"]
        if importlib.util.find_spec("ryu"):
            command = [str(Path(sysconfig.get_path("scripts"), "ryu-manager")), "ryu_apps.stringer"]
        prctl = ctypes.CDLL(None).prctl
        with self.log.open("ab") as output:
            self._controller = subprocess.Popen(
                command,
                env={**os.environ, "STRINGER_CONFIG": str(self.site_file), "STRINGER_TOKEN": self._token},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                preexec_fn=lambda: prctl(SET_PARENT_DEATH_SIGNAL, signal.SIGKILL),
            )
        if wait:
            # Its first start compiles the planner.
            self.wait_for(lambda: self.get("/healthz")["ready"], "the fabric to be discovered", 300)

    def kill_controller(self) -> None:
        """As a crash would, leaving its state, the switches' rules and the instances."""
        if self._controller:
            self._controller.kill()
            self._controller.wait()
        self._controller = None
        self.client.hang_up()

    def wait_for(self, condition: Callable[[], T | None], what: str, seconds: float = 60) -> T:
        """The first true value of `condition`, which may call a controller that is not listening yet."""

        def attempt() -> T | None:
            if self._controller and self._controller.poll() is not None:
                last_words = self.log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise LabError(f"the controller has ended: {last_words}")
            try:
                return condition()
            except ConnectionRefusedError:
                return None

        return wait_for(attempt, what, seconds)


@contextlib.contextmanager
def standin_network(
    k: int = 4, site: Mapping[str, Any] | None = None, shuffle: int | None = 1, start: bool = True
) -> Iterator[StandinNetwork]:
    """A fat-tree with the lab's site file, in whose sections `site` sets fields. `start` its controller."""
    with tempfile.TemporaryDirectory(prefix="stringer-standins-", ignore_cleanup_errors=True) as directory:
        network = StandinNetwork(cable(fat_tree(k), shuffle), Path(directory), site or {})
        try:
            if start:
                network.start_controller()
            yield network
        except LabError:
            # The log goes with the directory.
            lines = network.log.read_text(errors="replace").splitlines() if network.log.exists() else []
            print("The end of the controller's log:", *lines[-20:], sep="\n  ", file=sys.stderr)
            raise
        finally:
            network.kill_controller()
            network.switches.close()


def _free_ports(count: int) -> list[int]:
    free: list[int] = []
    for port in random.SystemRandom().sample(PORTS, 100):
        with socket.socket() as trial, contextlib.suppress(OSError):
            trial.bind(("127.0.0.1", port))
            free.append(port)
        if len(free) == count:
            return free
    raise LabError("there are no free ports on loopback")
