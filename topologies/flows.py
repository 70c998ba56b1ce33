"""Run `topologies.traffic` on a lab's hosts."""

import json
import subprocess
import sys
from typing import Any

from topologies.lab.errors import LabError
from topologies.lab.handle import Lab


class Traffic:
    """One traffic command, running from construction until it ends by itself or is stopped."""

    def __init__(self, lab: Lab, host: str, command: str, **options: object) -> None:
        words = [sys.executable, "-m", "topologies.traffic", command]
        for name, value in options.items():
            flag = "--" + name.replace("_", "-")
            values = value if isinstance(value, list) else [value]
            words += [flag] if value is True else [f"{flag}={item}" for item in values]
        # In a session of its own, so that Ctrl-C at Mininet's prompt leaves it running.
        self._process = subprocess.Popen(
            lab.on(host, *words), stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )
        assert self._process.stdin and self._process.stdout
        self._input, self._output = self._process.stdin, self._process.stdout
        if self._output.readline() != b"ready\n":
            raise LabError(f"the traffic command {command} did not start on {host}")

    def result(self) -> dict[str, Any]:
        """Wait for it to end, and return its report."""
        with self._process:
            return dict(json.loads(self._output.read()))

    def stop(self) -> dict[str, Any]:
        self._input.close()
        return self.result()

    def __enter__(self) -> "Traffic":
        return self

    def __exit__(self, *_: object) -> None:
        if self._process.returncode is None:
            self.stop()
