"""What the guest boots: Debian's kernel, unpacked but not installed, and a small initial file system."""

import fcntl
import lzma
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

QEMU = "qemu-system-x86_64"
PACKAGE_OF = {QEMU: "qemu-system-x86", "/sbin/modprobe": "kmod"}
KERNEL_PACKAGE = "linux-image-amd64"
BOOT_MODULES = ("virtio_pci", "virtio_console", "virtio_rng", "9pnet_virtio", "9p", "overlay")


class GuestError(Exception):
    """There can be no guest."""


@dataclass(frozen=True)
class Image:
    root: Path

    @property
    def kernel(self) -> Path:
        return next(self.root.glob("boot/vmlinuz-*"))

    @property
    def version(self) -> str:
        return self.kernel.name.removeprefix("vmlinuz-")

    @property
    def modules(self) -> Path:
        return (self.root / "lib/modules" / self.version).resolve()

    @property
    def busybox(self) -> Path:
        return next(filter(Path.exists, (self.root / "bin/busybox", self.root / "usr/bin/busybox")))

    def initramfs(self, settings: dict[str, object]) -> bytes:
        """An archive whose `init` has these settings as shell variables."""
        with tempfile.TemporaryDirectory() as name:
            tree = Path(name)
            for folder in ("bin", "modules"):
                (tree / folder).mkdir()
            shutil.copy(self.busybox, tree / "bin")
            Path(shutil.copy(Path(__file__).with_name("init"), tree)).chmod(0o755)
            lines = [f"{key}={shlex.quote(str(value))}\n" for key, value in settings.items()]
            (tree / "settings").write_bytes(os.fsencode("".join(lines)))
            for number, module in enumerate(self._boot_modules()):
                data = lzma.decompress(module.read_bytes()) if module.suffix == ".xz" else module.read_bytes()
                (tree / f"modules/{number:02}.ko").write_bytes(data)
            names = "".join(f"{path.relative_to(tree)}\n" for path in sorted(tree.rglob("*")))
            return _run([str(self.busybox), "cpio", "-o", "-H", "newc"], tree, names.encode())

    def _boot_modules(self) -> list[Path]:
        """In the order in which they load."""
        where = [f"--dirname={self.root}", f"--set-version={self.version}", "--config=/dev/null"]
        plan = os.fsdecode(_run(["/sbin/modprobe", *where, "--show-depends", "--all", *BOOT_MODULES]))
        return list(map(Path, dict.fromkeys(re.findall(r"^insmod (.*\.ko\S*)", plan, re.MULTILINE))))


def fetch() -> Image:
    """The image in the user's cache. The first call downloads it, and installs the emulator."""
    if platform.machine() != "x86_64":
        raise GuestError("a guest needs an x86-64 machine: install this kernel's openvswitch module instead")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").resolve() / "stringer"
    cache.mkdir(parents=True, exist_ok=True)
    image = Image(cache / "guest")
    with (cache / "guest.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if missing := [package for command, package in PACKAGE_OF.items() if not shutil.which(command)]:
            print(f"Installing {' '.join(missing)}", file=sys.stderr)
            _apt_as_root("update")
            _apt_as_root("install", "--yes", "--no-install-recommends", *missing)
        if not image.root.exists():
            print(f"Unpacking Debian's kernel in {image.root}", file=sys.stderr)
            with tempfile.TemporaryDirectory(dir=cache) as scratch:
                _unpack(Path(scratch)).rename(image.root)
    return image


def _unpack(scratch: Path) -> Path:
    try:
        _download(scratch)
    except GuestError:
        # The lists may be missing, or name a kernel that the mirror has dropped.
        _apt_as_root("update")
        _download(scratch)
    root = scratch / "root"
    for package in scratch.glob("*.deb"):
        _run(["dpkg", "-x", str(package), str(root)])
    if not (root / "lib").exists():
        (root / "lib").symlink_to("usr/lib")
    _run(["/sbin/depmod", f"--basedir={root}", Image(root).version])
    return root


def _download(folder: Path) -> None:
    depends = _run(["apt-cache", "depends", KERNEL_PACKAGE]).decode()
    if not (kernel := re.search(r"linux-image-\d\S+", depends)):
        raise GuestError(f"apt has no {KERNEL_PACKAGE}: use Debian, or install the openvswitch module")
    _run(["apt-get", "download", kernel[0], "busybox-static"], folder)


def _apt_as_root(*arguments: str) -> None:
    sudo = ["sudo"] if os.geteuid() else []
    _run([*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq", *arguments])


def _run(command: list[str], folder: Path | None = None, data: bytes = b"") -> bytes:
    try:
        done = subprocess.run(command, cwd=folder, input=data, capture_output=True, check=False)
    except FileNotFoundError as error:
        raise GuestError(f"cannot make a guest without {command[0]}") from error
    if done.returncode:
        last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise GuestError(f"{shlex.join(command)} failed: {last_line}")
    return done.stdout
