"""Run a command as on a Mininet user's machine, with Open vSwitch running, but in private namespaces."""

import subprocess
import sys
import tempfile
from pathlib import Path

from topologies.lab.isolation import exit_status, run_isolated
from topologies.lab.network import start_open_vswitch


def main(directory):
    # Other tests look at what is in these.
    for private in ("/run/stringer-lab", "/run/stringer-vnf"):
        Path(private).mkdir(mode=0o700, exist_ok=True)
        subprocess.run(["mount", "-t", "tmpfs", "tmpfs", private], check=True)
    start_open_vswitch(directory)
    return exit_status(subprocess.call(sys.argv[1:]))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(run_isolated(lambda: main(Path(scratch)), lambda _: None, interactive=False))
