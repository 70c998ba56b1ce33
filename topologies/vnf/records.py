"""What a server keeps about one instance: the names of its namespaces, its output, and how it ended."""

import contextlib
import fcntl
import os
import re
from collections.abc import Iterator
from pathlib import Path

from topologies.vnf.system import NAMESPACES, LaunchError

RECORDS = Path("/run/stringer-vnf")
LOG_BYTES = 256 << 10
"""For the log, and again for the one before it."""
LAST_LINES, LAST_BYTES = 3, 180
"""The controller shows 400 bytes of a driver's last line."""


class Instance:
    def __init__(self, address: str) -> None:
        self.address = address.lower()
        self.namespace = "stringer-" + self.address.replace(":", "")
        self.wire = f"{self.namespace}-wire"
        self.name = self.namespace + _lab_suffix()
        """Unique on this machine, for files and containers."""
        self.log, self._older_log, self.ending_file, self._engine = (
            RECORDS / f"{self.name}.{kind}" for kind in ("log", "log.1", "ending", "engine")
        )

    @contextlib.contextmanager
    def commanded_by(self, generation: int | None) -> Iterator[None]:
        """Leaders take turns, and one that comes after its successor is refused. A sole controller has 0."""
        if not generation:
            yield
            return
        RECORDS.mkdir(mode=0o700, exist_ok=True)
        with (RECORDS / f"{self.name}.generation").open("a+") as file:
            # Unlike flock's, this lock does not pass to the VNF's supervisor.
            fcntl.lockf(file, fcntl.LOCK_EX)
            file.seek(0)
            if generation < (highest := int(file.read() or 0)):
                raise LaunchError(f"generation {generation} is refused, since {highest} has taken over")
            file.truncate(0)
            print(generation, file=file, flush=True)
            yield

    def append_output(self, data: bytes) -> None:
        """A full disk loses output, and never holds the VNF up."""
        with contextlib.suppress(OSError):
            if self.log.exists() and self.log.stat().st_size + len(data) > LOG_BYTES:
                self.log.replace(self._older_log)
            with self.log.open("ab") as log:
                log.write(data)

    def output(self) -> str:
        return _text(self._older_log) + _text(self.log)

    def with_last_output(self, message: str) -> str:
        plain = re.sub(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0e-\x1f]", "", self.output()[-4096:])
        lines = [" ".join(line.split()) for line in plain.splitlines() if re.search(r"\w", line)]
        last = " | ".join(lines[-LAST_LINES:]).encode()
        if len(last) > LAST_BYTES:
            last = b"..." + last[-LAST_BYTES:]
        return f"{message}; " + (f"last output: {last.decode(errors='ignore')}" if last else "no output")

    def note_ending(self, how: str) -> None:
        _write(self.ending_file, how)

    def note_ending_once(self, how: str) -> None:
        with contextlib.suppress(FileExistsError), self.ending_file.open("x") as file:
            file.write(how)

    def ending(self) -> str:
        """How the VNF ended. Empty if it runs, or only had something to set up."""
        return _text(self.ending_file)

    def note_engine(self, engine: str) -> None:
        _write(self._engine, engine)

    def engine(self) -> str:
        """What runs its container, if it has one."""
        return _text(self._engine)

    def forget(self) -> None:
        """The log stays until the next start, for whoever wants to know more."""
        self.ending_file.unlink(missing_ok=True)
        self._engine.unlink(missing_ok=True)

    def delete_log(self) -> None:
        self.log.unlink(missing_ok=True)
        self._older_log.unlink(missing_ok=True)


def _lab_suffix() -> str:
    """Labs use the same addresses as each other. Each has a /run/netns of its own, which tells them apart."""
    with contextlib.suppress(FileNotFoundError):
        if (device := NAMESPACES.stat().st_dev) != NAMESPACES.parent.stat().st_dev:
            return f"-{os.minor(device)}"
    return ""


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except FileNotFoundError:
        return ""


def _write(path: Path, text: str) -> None:
    draft = path.with_suffix(".new")
    draft.write_text(text)
    draft.replace(path)
