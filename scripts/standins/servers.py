"""The servers, as a folder in which the site's driver keeps a file for each running instance."""

import contextlib
import os
from pathlib import Path
from typing import Literal

DriverFault = Literal["hang", "fail"]

# A driver has a session of its own, so one that hangs must notice for itself that the controller has gone.
_DRIVER = """\
cd "$1" || exit
if [ "$2" = start ] && [ -e next.hang ]; then mv next.hang "$3.hang" 2> /dev/null; fi
while [ -e "$3.hang" ]; do : > "$3.hung"; [ -e /proc/$PPID/exe ] || exit; sleep 0.2; done
if [ -e "$3.fail" ]; then echo "told to fail"; exit 1; fi
if [ "$2" = stop ] || [ -e "$3@$5.silent" ]; then rm -f "$3@$5" "$3@$5.silent"; fi
if [ "$2" = start ]; then echo "$4" > "$3@$5"; fi
"""


class Servers:
    def __init__(self, directory: Path) -> None:
        self._directory = directory

    @property
    def driver_command(self) -> list[str]:
        return [
            "sh",
            "-c",
            _DRIVER,
            "driver",
            str(self._directory),
            "{action}",
            "{server}",
            "{vnf}",
            "{address}",
        ]

    def forwards(self, server: str, address: bytes) -> bool:
        return os.access(f"{self._directory}/{server}@{address.hex(':')}", os.F_OK)

    def running(self) -> set[tuple[str, str]]:
        """The server and VNF of each instance, silent or not."""
        return set(self._files().values())

    def silence(self, server: str, vnf: str) -> None:
        """The instance returns no probe until it is started afresh, or `mend` is called."""
        for file, instance in self._files().items():
            if instance == (server, vnf):
                with contextlib.suppress(FileNotFoundError):
                    file.rename(file.with_name(file.name.removesuffix(".silent") + ".silent"))

    def break_driver(self, server: str, fault: DriverFault) -> None:
        (self._directory / f"{server}.{fault}").touch()

    def hang_next_start(self) -> None:
        """The driver hangs on whichever server is next asked to start an instance."""
        self.break_driver("next", "hang")

    def has_hung(self) -> bool:
        """Whether a call of the driver has hung on a server that has not been mended since."""
        return any(self._directory.glob("*.hung"))

    def mend(self, server: str = "*") -> None:
        """End the faults of a server's driver and instances, or of every server's."""
        for marker in ("hang", "fail", "hung"):
            for file in self._directory.glob(f"{server}.{marker}"):
                file.unlink(missing_ok=True)
        for file in self._directory.glob(f"{server}@*.silent"):
            with contextlib.suppress(FileNotFoundError):
                file.rename(file.with_suffix(""))

    def _files(self) -> dict[Path, tuple[str, str]]:
        files = {}
        for file in self._directory.glob("*@*"):
            with contextlib.suppress(FileNotFoundError):
                files[file] = (file.name.partition("@")[0], file.read_text().strip())
        return files
