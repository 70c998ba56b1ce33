"""Start and crash the lab's controllers. These run in the lab's own namespaces."""

import importlib.util
import os
import signal
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from topologies.lab.errors import LabError, Refusal, wait_for
from topologies.lab.handle import Lab, Seat


def start(lab: Lab, seats: Sequence[Seat] = ()) -> list[subprocess.Popen[bytes]]:
    """Start those that are missing, and wait until their APIs answer."""
    if not (missing := [seat for seat in seats or lab.seats if not running(seat.pid_file)]):
        raise LabError(f"{'every' if len(lab.seats) > 1 else 'the'} controller is already running")

    def answers(seat: Seat, process: subprocess.Popen[bytes]) -> bool:
        if process.poll() is not None:
            raise LabError(f"the controller did not start: {last_words(seat)}")
        try:
            return bool(lab.call_at(seat, "GET", "/healthz"))
        except OSError:
            return False

    processes = [_launch(lab, seat) for seat in missing]
    for started in zip(missing, processes, strict=True):
        wait_for(
            partial(answers, *started), "the controller's API", 300
        )  # Its first start compiles the planner.
    return processes


def last_words(seat: Seat) -> str:
    return seat.log.read_text(errors="replace").strip().rpartition("\n")[2]


def wait_until_ready(lab: Lab) -> None:
    """The leader knows the fabric, and every standby has the state and the switches."""
    wait_for(lambda: lab.call("GET", "/v1/topology")["ready"], "the controller to discover the fabric")

    def stands_by(seat: Seat) -> bool:
        try:
            view = lab.call_at(seat, "GET", "/v1/controllers")
        except Refusal:  # it has yet to learn the first one's token
            return False
        reach = [other["switches"] for other in view["controllers"]]
        return bool(view["leader"]) and len(reach) == len(lab.seats) and min(reach) == max(reach)

    for seat in lab.seats if lab.has_etcd else ():
        wait_for(partial(stands_by, seat), "the standbys")


def kill(lab: Lab) -> None:
    """End the leader as a crash would, leaving its state, the switches' rules and the VNFs."""
    alive = [seat for seat in lab.seats if running(seat.pid_file)]
    if not alive:
        raise LabError("no controller is running" if len(lab.seats) > 1 else "the controller is not running")
    leader = alive[0] if len(alive) == 1 else wait_for(lab.leader, "a controller to lead", 15)
    if pid := running(leader.pid_file):
        os.kill(pid, signal.SIGKILL)
    wait_for(lambda: not running(leader.pid_file), "the controller to end")


def running(pid_file: Path, root: Path = Path("/")) -> int | None:
    """From outside the lab, `root` is that of its first process."""
    try:
        pid = int(pid_file.read_text())
        state = (root / f"proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
        threads = len(list((root / f"proc/{pid}/task").iterdir()))
    except OSError:
        return None
    # The first thread turns zombie while the others still hold the process's sockets.
    return None if state == "Z" and threads == 1 else pid


def _launch(lab: Lab, seat: Seat) -> subprocess.Popen[bytes]:
    """Under `ryu-manager`, where Ryu is installed."""
    scripts = Path(sysconfig.get_path("scripts"))
    command = [sys.executable, "-m", "ryu_apps.launcher"]
    if importlib.util.find_spec("ryu") and lab.description["framework"] != "os-ken":
        command = [str(scripts / "ryu-manager"), "ryu_apps.stringer"]
    environment = {**os.environ, "STRINGER_CONFIG": str(seat.site_file)}
    environment["STRINGER_FRAMEWORK"] = lab.description["framework"]
    environment.pop("STRINGER_TOKEN", None)
    with seat.log.open("ab") as output:
        process = subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    seat.pid_file.write_text(str(process.pid))
    return process


if __name__ == "__main__":
    start(own := Lab(Path(sys.argv[1])), [own.seats[int(sys.argv[2])]])
