"""Find a running lab and reach into it, from inside its namespaces or from another terminal."""

import contextlib
import fcntl
import json
import os
import shutil
import subprocess
import tempfile
import urllib.error
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from http.client import HTTPException
from pathlib import Path
from typing import Any

from topologies.lab.errors import LabError, Refusal, slowness, wait_for

LABS = Path("/run/stringer-lab")
FABRIC = "fabric"  # the host name that stands for the switches' and the controller's namespace
COMMAND_SECONDS = 120


class NotLeading(Refusal):
    """One of several controllers cannot serve the request now."""


@dataclass(frozen=True)
class Seat:
    """The files and the address of one of a lab's controllers. The first has the plain names."""

    directory: Path
    number: int
    url: str = ""

    def _path(self, stem: str, suffix: str = "") -> Path:
        return self.directory / f"{stem}{f'-{self.number + 1}' * bool(self.number)}{suffix}"

    @property
    def site_file(self) -> Path:
        return self._path("site", ".json")

    @property
    def state(self) -> Path:
        return self._path("state")

    @property
    def log(self) -> Path:
        return self._path("controller", ".log")

    @property
    def pid_file(self) -> Path:
        return self._path("controller", ".pid")


@dataclass(frozen=True)
class Lab:
    """A lab's folder: its description, site file, logs and the controller's state."""

    directory: Path

    @classmethod
    def find(cls) -> "Lab":
        """The lab that STRINGER_LAB names, or else the only one that is running."""
        named = os.environ.get("STRINGER_LAB")
        labs = [lab for lab in map(cls, [Path(named)] if named else LABS.glob("*")) if lab.is_running()]
        if not labs:
            raise LabError("no lab is running: start one with stringer-lab up")
        if len(labs) > 1:
            raise LabError(f"set STRINGER_LAB to one of {', '.join(str(lab.directory) for lab in labs)}")
        return labs[0]

    def is_running(self) -> bool:
        """The process that owns a lab holds a lock on this file for as long as it lives."""
        try:
            with (self.directory / "init.pid").open() as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def record_first_process(self, pid: int) -> None:
        """The one through which another terminal enters the lab's namespaces."""
        (self.directory / "init.pid").write_text(str(pid))

    @cached_property
    def description(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.directory / "lab.json").read_text()))
        except FileNotFoundError as error:
            raise LabError("the lab is still starting: try again when it is up") from error

    @property
    def site_file(self) -> Path:
        return Seat(self.directory, 0).site_file

    @property
    def catalogs(self) -> Path:
        return self.directory / "catalogs"

    @property
    def log(self) -> Path:
        return Seat(self.directory, 0).log

    @property
    def url(self) -> str:
        """Of the first controller."""
        return self.seats[0].url

    @property
    def seats(self) -> list[Seat]:
        return [Seat(self.directory, number, url) for number, url in enumerate(self.description["urls"])]

    @property
    def has_etcd(self) -> bool:
        return bool(self.description["etcd"])

    @property
    def datapath(self) -> str:
        """`user` or `kernel`."""
        return str(self.description["datapath"])

    @property
    def token(self) -> str:
        return (Seat(self.directory, 0).state / "token").read_text().strip()

    def environment(self) -> dict[str, str]:
        return {
            "STRINGER_LAB": str(self.directory),
            "STRINGER_CONFIG": str(self.site_file),
            "STRINGER_URL": ",".join(seat.url for seat in self.seats),
            "STRINGER_TOKEN": self.token,
        }

    def on(self, host: str, *command: str) -> list[str]:
        """The command line that runs `command` on a host of the lab, in the caller's working folder."""
        pids = self.description["hosts"]
        if host not in pids:
            raise LabError(f"the lab has no host called {host}; it has {', '.join(pids)}")
        here = f"--wd={Path.cwd()}"
        enter = ["nsenter", f"--target={pids[host]}", "--net", "--mount", here, "--", *command]
        if str(Path("/proc/self/ns/pid").readlink()) == self.description["pid_namespace"]:
            return enter
        init = (self.directory / "init.pid").read_text()
        return ["nsenter", f"--target={init}", "--pid", "--mount", here, "--", *enter]

    def run(self, host: str, *command: object, script: str = "") -> str:
        """The output of a command on a host. Raises LabError if it fails."""
        words = self.on(host, *map(str, command))
        try:
            done = subprocess.run(
                words, input=script, capture_output=True, text=True, timeout=COMMAND_SECONDS
            )
        except subprocess.TimeoutExpired:
            raise LabError(f"{command[0]} did not end on {host} in {COMMAND_SECONDS:g} s") from None
        if done.returncode:
            raise LabError(f"{command[0]} failed on {host}: {done.stderr.strip() or done.stdout.strip()}")
        return done.stdout

    def wait_for_flow_caches(self) -> None:
        """Open vSwitch confirms a write before the flows that it has cached follow it.

        The round of revalidation that ends first may have begun before the write.
        """
        for _ in range(2):
            self.run(FABRIC, "ovs-appctl", "revalidator/wait")

    def leader(self) -> Seat | None:
        for seat in self.seats:
            with contextlib.suppress(OSError, HTTPException, Refusal):
                if self.call_at(seat, "GET", "/v1/controllers", seconds=1)["role"] == "leader":
                    return seat
        return None

    def call(self, method: str, route: str, body: object = None) -> Any:
        """Call the leader's API. Raises Refusal if it refuses, OSError if it does not answer."""
        if not self.has_etcd:
            return self.call_at(self.seats[0], method, route, body)

        def attempt() -> list[Any] | None:
            with contextlib.suppress(NotLeading):
                if leader := self.leader():
                    return [self.call_at(leader, method, route, body)]
            return None

        return wait_for(attempt, "a controller to lead")[0]

    def call_at(self, seat: Seat, method: str, route: str, body: object = None, seconds: float = 60) -> Any:
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(seat.url + route, data, headers, method=method)
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                request, timeout=seconds * slowness()
            ) as reply:
                return json.loads(reply.read() or "null")
        except urllib.error.HTTPError as error:
            problem = json.load(error)
            kind = NotLeading if "leader" in problem else Refusal
            raise kind(f"{method} {route}", error.code, str(problem.get("detail", problem))) from None


@contextlib.contextmanager
def new_lab() -> Iterator[Lab]:
    """An empty folder, which counts as a running lab's until the block ends."""
    LABS.mkdir(mode=0o700, exist_ok=True)
    for other in map(Lab, LABS.glob("lab-*")):
        # What a lab whose owner was killed leaves behind. A janitor removes its own folder.
        abandoned = (other.directory / "lab.json").exists() and not other.is_running()
        if abandoned and not (other.directory / "instances").exists():
            shutil.rmtree(other.directory, ignore_errors=True)
    lab = Lab(Path(tempfile.mkdtemp(dir=LABS, prefix="lab-")))
    try:
        with (lab.directory / "init.pid").open("wb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield lab
    finally:
        shutil.rmtree(lab.directory, ignore_errors=True)
