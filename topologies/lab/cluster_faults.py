"""Ways to break the controllers and the etcd of a lab that has several. Each lasts for a block."""

import contextlib
import itertools
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from topologies.lab.controller import running
from topologies.lab.errors import wait_for
from topologies.lab.etcd import FIRST_GROUP, EtcdCluster
from topologies.lab.handle import FABRIC, Seat
from topologies.lab.held import HeldLab
from topologies.lab.network import OPENFLOW_PORT

_TABLES = itertools.count()


def etcd_of(lab: HeldLab) -> EtcdCluster:
    return EtcdCluster.of_lab(lab.directory, len(lab.seats))


def send_signal(lab: HeldLab, name: str, *pid_files: Path) -> None:
    lab.run(FABRIC, "sh", "-c", f"kill -{name} {' '.join(file.read_text() for file in pid_files)}")


@contextlib.contextmanager
def ended_controller(lab: HeldLab, seat: Seat, signal: str = "KILL") -> Iterator[None]:
    """TERM is a planned stop."""
    send_signal(lab, signal, seat.pid_file)
    try:
        yield
    finally:
        _await_end(lab, seat.pid_file)
        lab.run(FABRIC, sys.executable, "-m", "topologies.lab.controller", lab.directory, seat.number)


@contextlib.contextmanager
def killed_members(lab: HeldLab, *members: int) -> Iterator[None]:
    etcd = etcd_of(lab)
    send_signal(lab, "KILL", *map(etcd.pid_file, members))
    for member in members:
        _await_end(lab, etcd.pid_file(member))
    try:
        yield
    finally:
        for member in members:
            lab.run(
                FABRIC, sys.executable, "-m", "topologies.lab.etcd", lab.directory, len(lab.seats), member
            )


@contextlib.contextmanager
def frozen(lab: HeldLab, *pid_files: Path) -> Iterator[None]:
    send_signal(lab, "STOP", *pid_files)
    try:
        yield
    finally:
        send_signal(lab, "CONT", *pid_files)


def cut_from_etcd(
    lab: HeldLab, seat: Seat, only_answers: bool = False
) -> contextlib.AbstractContextManager[None]:
    """With `only_answers`, what it sends still takes effect."""
    etcd = etcd_of(lab)
    address, ports = etcd.addresses[seat.number], _set(port for port, _ in etcd.ports)
    if only_answers:
        return _dropping(lab, f"ip saddr {address} tcp sport {ports} tcp flags & psh == psh")
    return _dropping(lab, f"ip daddr {address} tcp dport {ports}", f"ip saddr {address} tcp sport {ports}")


def cut_from_switches(lab: HeldLab, seat: Seat) -> contextlib.AbstractContextManager[None]:
    port = OPENFLOW_PORT + seat.number
    return _dropping(lab, f"tcp dport {port}", f"tcp sport {port}")


def isolated_member(lab: HeldLab, member: int) -> contextlib.AbstractContextManager[None]:
    """From the other members. Controllers still reach it."""
    peers = [port for _, port in etcd_of(lab).ports]
    calls = f"meta skgid {FIRST_GROUP + member} tcp dport {_set(peers)}"
    return _dropping(lab, calls, f"tcp dport {peers[member]}", f"tcp sport {peers[member]}")


@contextlib.contextmanager
def _dropping(lab: HeldLab, *matches: str) -> Iterator[None]:
    """TCP delivers afterwards what it could not meanwhile."""
    table, rules = f"partition{next(_TABLES)}", "".join(f"{match} drop; " for match in matches)
    lab.run(
        FABRIC,
        "nft",
        f"add table ip {table} {{ chain out {{ type filter hook output priority 0; {rules}}}; }}",
    )
    try:
        yield
    finally:
        lab.run(FABRIC, "nft", f"delete table ip {table}")


def _set(numbers: Iterable[int]) -> str:
    return f"{{ {', '.join(map(str, numbers))} }}"


def _await_end(lab: HeldLab, pid_file: Path) -> None:
    root = Path(f"/proc/{(lab.directory / 'init.pid').read_text()}/root")
    wait_for(lambda: not running(pid_file, root), f"the process of {pid_file.name} to end")
