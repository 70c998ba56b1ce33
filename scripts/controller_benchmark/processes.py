"""What /proc says of the controller and its children."""

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path

DRIVER_COMMANDS = ("sh", "sleep", "rm")
WATCH_SECONDS = 0.5


def status(pid: int, field: str) -> int:
    """A number from the process's status. Memory is in KiB, and a zombie has none."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) for line in lines if line.startswith(f"{field}:")), 0)


def descriptors(pid: int) -> int:
    return len(list(Path(f"/proc/{pid}/fd").iterdir()))


def descendants(pid: int) -> list[int]:
    parents = {}
    for entry in Path("/proc").iterdir():
        if entry.name.isdigit():
            with contextlib.suppress(OSError):
                parents[int(entry.name)] = int(_stat(int(entry.name))[1])
    family = [pid]
    for member in family:
        family += [child for child, parent in parents.items() if parent == member]
    return family[1:]


def processor_seconds(pid: int) -> float:
    """Of the process and its descendants, living or ended."""
    ticks = 0
    for member in (pid, *descendants(pid)):
        with contextlib.suppress(OSError):
            ticks += sum(map(int, _stat(member)[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


@contextlib.contextmanager
def watching_solvers(pid: int, peaks: list[int]) -> Iterator[None]:
    """Meanwhile, add to `peaks` the peak memory in KiB of each child that is not the driver."""
    over = threading.Event()

    def watch() -> None:
        before: set[int] = set()
        while not over.wait(WATCH_SECONDS):
            children = set(descendants(pid))
            # A child that has only just been forked still shows the controller's memory.
            for child in children & before:
                with contextlib.suppress(OSError):
                    if Path(f"/proc/{child}/comm").read_text().strip() not in DRIVER_COMMANDS:
                        peaks.append(status(child, "VmHWM"))
            before = children

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        over.set()
        watcher.join()


def _stat(pid: int) -> list[str]:
    """The fields after the command's name."""
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
