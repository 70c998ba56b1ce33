"""Start and crash the lab's controller. These run in the lab's own namespaces."""

import importlib.util
import os
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

from topologies.lab.errors import LabError, wait_for
from topologies.lab.handle import Lab


def start(lab: Lab) -> subprocess.Popen[bytes]:
    """Start the controller, under `ryu-manager` where Ryu is installed, and wait until its API answers."""
    if running(lab):
        raise LabError("the controller is already running")
    scripts = Path(sysconfig.get_path("scripts"))
    command = [sys.executable, "-m", "ryu_apps.launcher"]
    if importlib.util.find_spec("ryu") and lab.description["framework"] != "os-ken":
        command = [str(scripts / "ryu-manager"), "ryu_apps.stringer"]
    environment = {**os.environ, "STRINGER_CONFIG": str(lab.site_file)}
    environment["STRINGER_FRAMEWORK"] = lab.description["framework"]
    environment.pop("STRINGER_TOKEN", None)
    with lab.log.open("ab") as output:
        process = subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    (lab.directory / "controller.pid").write_text(str(process.pid))

    def answers() -> bool:
        if process.poll() is not None:
            raise LabError(f"the controller did not start: {last_words(lab)}")
        try:
            return bool(lab.call("GET", "/v1/topology"))
        except OSError:
            return False

    wait_for(answers, "the controller's API", 300)  # Its first start compiles the planner.
    return process


def last_words(lab: Lab) -> str:
    return lab.log.read_text(errors="replace").strip().rpartition("\n")[2]


def wait_until_ready(lab: Lab) -> None:
    wait_for(lambda: lab.call("GET", "/v1/topology")["ready"], "the controller to discover the fabric")


def kill(lab: Lab) -> None:
    """End the controller as a crash would, leaving its state, the switches' rules and the VNFs."""
    pid = running(lab)
    if not pid:
        raise LabError("the controller is not running")
    os.kill(pid, signal.SIGKILL)
    wait_for(lambda: not running(lab), "the controller to end")


def running(lab: Lab) -> int | None:
    try:
        pid = int((lab.directory / "controller.pid").read_text())
        state = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
        threads = len(list(Path(f"/proc/{pid}/task").iterdir()))
    except OSError:
        return None
    # The first thread turns zombie while the others still hold the process's sockets.
    return None if state == "Z" and threads == 1 else pid
