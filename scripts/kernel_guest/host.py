"""Outside the guest: boot it, hand it a command, and stand in for that command until it ends."""

import compileall
import contextlib
import json
import os
import re
import resource
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import IO

import frames
from image import QEMU, GuestError, Image, fetch

from topologies.lab.datapaths import kernel_datapath_available
from topologies.lab.isolation import PR_SET_PDEATHSIG, libc

PROJECT = Path(__file__).resolve().parents[2]
PACKAGES = ("ryu_apps", "stringer_engine", "topologies", "scripts")
ENVIRONMENT = {"NUMBA_CPU_NAME": "generic", "STRINGER_IN_GUEST": "1"}
PROCESSOR = "Haswell,-erms"
"""numpy needs AVX2 where OPENBLAS_CORETYPE names such a processor. Emulated, ERMS copies a byte at a time."""
MEMORY_MB, BOOT_SECONDS = 6144, 120
KERNEL_OPTIONS = "console=ttyS0 quiet panic=-1 mitigations=off tsc=reliable no_timer_check init_on_alloc=0"


def main(command: list[str]) -> int:
    # The guest needs no tidying, and dies with this process.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if kernel_datapath_available():
        os.execvp("env", ["env", "--", *command])
    image = fetch()
    _compile_outside()
    ours, theirs = socket.socketpair()
    with ours, tempfile.TemporaryFile() as console:
        with theirs:
            guest = _boot(image, theirs.fileno(), console)
        try:
            return _stand_in(ours.fileno(), command)
        except BrokenPipeError:
            return 128 + signal.SIGPIPE
        except (EOFError, ConnectionError) as error:
            raise GuestError(f"the guest stopped: {_last_words(console)}") from error
        finally:
            guest.kill()
            guest.wait()


def _compile_outside() -> None:
    """The guest would take twenty times as long. scripts/setup has compiled the planner for .venv."""
    for package in PACKAGES:
        compileall.compile_dir(PROJECT / package, quiet=2)
    other = shutil.which("stringer")
    if other and not Path(other).resolve().is_relative_to((PROJECT / ".venv").resolve()):
        plan = [other, "plan", str(PROJECT / "stringer_engine/examples/problem.yaml"), "--time-limit=0"]
        subprocess.run(plan, env=os.environ | ENVIRONMENT, input=b"", capture_output=True, check=False)


def _boot(image: Image, port: int, console: IO[bytes]) -> subprocess.Popen[bytes]:
    settings: dict[str, object] = {
        "directory": Path.cwd(),
        "modules": image.modules,
        "hostname": socket.gethostname(),
        "python": Path(sys.executable).resolve(),
        "agent": Path(__file__).resolve().with_name("agent.py"),
    }
    share = "local,security_model=none,multidevs=remap"
    with tempfile.TemporaryFile(buffering=0) as initramfs:
        frames.write_all(initramfs.fileno(), image.initramfs(settings))
        command = [
            *(QEMU, "-nodefaults", "-no-user-config", "-no-reboot", "-display", "none", "-nic", "none"),
            *("-accel", "tcg,thread=multi", "-cpu", PROCESSOR, "-smp", _processors(), "-m", str(MEMORY_MB)),
            *("-kernel", str(image.kernel), "-initrd", f"/dev/fd/{initramfs.fileno()}"),
            *("-append", KERNEL_OPTIONS, "-serial", "stdio", "-device", "virtio-rng-pci"),
            *("-virtfs", f"{share},mount_tag=root,path=/,readonly=on"),
            *("-virtfs", f"{share},mount_tag=directory,path=."),
            *("-chardev", f"socket,id=agent,fd={port}", "-device", "virtio-serial-pci"),
            *("-device", "virtserialport,chardev=agent"),
        ]
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=console,
            stderr=console,
            pass_fds=(port, initramfs.fileno()),
            preexec_fn=_prepare_emulator,
        )


def _processors() -> str:
    count = os.environ.get("STRINGER_GUEST_CPUS") or str(min(2, len(os.sched_getaffinity(0))))
    if not re.fullmatch("[1-9][0-9]?", count):
        raise GuestError(f"STRINGER_GUEST_CPUS must be a number from 1 to 99, not {count!r}")
    return count


def _prepare_emulator() -> None:
    libc.prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    # It holds a descriptor for each file that the guest has open or cached.
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))


def _stand_in(port: int, command: list[str]) -> int:
    if not select.select([port], [], [], BOOT_SECONDS)[0]:
        raise GuestError(f"the guest had not booted after {BOOT_SECONDS} s")
    frames.receive(port)
    job = {"args": command, "cwd": str(Path.cwd()), "env": os.environ | ENVIRONMENT}
    frames.send(port, frames.JOB, json.dumps(job).encode())
    # In the background, reading the terminal then fails, where it would stop the process.
    signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    threading.Thread(target=_pass_input, args=(port,), daemon=True).start()
    while True:
        kind, data = frames.receive(port)
        if kind == frames.EXIT:
            return data[0]
        frames.write_all(kind, data)


def _pass_input(port: int) -> None:
    with contextlib.suppress(OSError):
        while select.select([frames.STDIN], [], []) and (data := os.read(frames.STDIN, frames.CHUNK)):
            frames.send(port, frames.STDIN, data)
    with contextlib.suppress(OSError):
        frames.send(port, frames.STDIN, b"")


def _last_words(console: IO[bytes]) -> str:
    """When `init` fails, the line before the kernel's panic says why."""
    console.seek(0)
    before, _, after = console.read().decode(errors="replace").partition("Kernel panic")
    lines = [line for line in before.splitlines() if re.search("[a-z]", line)]
    return " ".join([*lines[-1:], *after.splitlines()[:1]]) or "it was killed"


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except (GuestError, OSError) as failure:
        sys.exit(f"with-kernel: {failure}")
