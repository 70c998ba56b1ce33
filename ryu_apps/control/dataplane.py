"""The connected switches, what they hold, and confirmed writes to them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Protocol, TypeVar

import eventlet
from eventlet.semaphore import Semaphore

from ryu_apps.control.errors import SwitchError
from ryu_apps.steering.desired import Desired
from ryu_apps.steering.tables import Counter
from ryu_apps.steering.tally import Reading, Volume
from ryu_apps.steering.writes import Batch, Installed, ordered_writes

Item = TypeVar("Item")


class Connection(Protocol):
    """A switch. Each call returns once the switch has answered, or raises SwitchError."""

    dpid: int
    alive: bool

    def read(self) -> Installed: ...
    def write(self, batch: Batch) -> None: ...
    def emit(self, frames: Iterable[tuple[int, bytes]]) -> None: ...
    def challenge(self, seconds: float) -> None: ...
    def count_rules(self) -> int: ...
    def holds_old_pins(self) -> bool: ...
    def count_forwarded(self, port: int, vnf: int) -> int: ...
    def port_counters(self) -> Mapping[int, tuple[Volume, Volume]]: ...
    def path_counters(self) -> Mapping[int, Mapping[Counter, Reading]]: ...


def on_each(items: Iterable[Item], call: Callable[[Item], object]) -> list[SwitchError]:
    """Make the calls side by side, and return the errors once all have ended."""

    def attempt(item: Item) -> SwitchError | None:
        try:
            call(item)
        except SwitchError as error:
            return error
        return None

    return [error for thread in [eventlet.spawn(attempt, item) for item in items] if (error := thread.wait())]


class Dataplane:
    def __init__(self) -> None:
        self.switches: dict[int, Connection] = {}
        self.rules_written = 0
        self._installed: dict[Connection, Installed] = {}
        self._lock = Semaphore()

    def attach(self, switch: Connection) -> None:
        installed = switch.read()
        self.detach(switch.dpid)
        self.switches[switch.dpid], self._installed[switch] = switch, installed

    def detach(self, dpid: int) -> None:
        if switch := self.switches.pop(dpid, None):
            self._installed.pop(switch, None)

    def rule_count(self, dpid: int) -> int | None:
        installed = self._installed.get(self.switches[dpid]) if dpid in self.switches else None
        return len(installed.cookies) if installed else None

    @property
    def has_old_pins(self) -> bool:
        return any(installed.old_pins for installed in self._installed.values())

    def review_old_pins(self) -> bool:
        """True if the last pin that release 0.1.0 left has just expired."""
        holders = [(switch, installed) for switch, installed in self._installed.items() if installed.old_pins]
        for switch, installed in holders:
            installed.old_pins = switch.holds_old_pins()
        return bool(holders) and not self.has_old_pins

    def converge(self, desired: Callable[[], Desired | None], prune: bool = True) -> None:
        """Write the difference to what `desired` returns once it is this call's turn, if anything."""
        with self._lock:
            self._each([s for s in self.switches.values() if s not in self._installed], self._read)
            if (wanted := desired()) is None:
                return
            # A switch that has only just connected is not part of this picture, and must not be emptied.
            switches = {s.dpid: s for s in self._installed if s.dpid in wanted}
            installed = {dpid: self._installed[switch] for dpid, switch in switches.items()}
            written: set[int] = set()
            try:
                for batches in ordered_writes(installed, wanted, prune):
                    written.update(batches)
                    self._each([(switches[dpid], batch) for dpid, batch in batches.items()], self._write)
            except SwitchError:
                # A new rule may have replaced an old one whose removal was still to come.
                for dpid in written:
                    self._installed.pop(switches[dpid], None)
                raise

    def audit(self) -> list[int]:
        """The switches whose rules were changed from outside. They will be read again."""
        held = {switch: len(installed.cookies) for switch, installed in self._installed.items()}
        doubtful: list[Connection] = []

        def count(switch: Connection) -> None:
            if switch.count_rules() != held[switch]:
                doubtful.append(switch)

        on_each(held, count)
        # The first count may have caught a write half done; it ran unlocked so as to delay no reroute.
        wrong = []
        with self._lock:
            for switch in doubtful:
                installed = self._installed.get(switch)
                if installed and switch.count_rules() != len(installed.cookies):
                    self._installed.pop(switch, None)
                    wrong.append(switch.dpid)
        return wrong

    def _read(self, switch: Connection) -> None:
        installed = switch.read()
        if self.switches.get(switch.dpid) is switch:
            self._installed[switch] = installed

    def _write(self, job: tuple[Connection, Batch]) -> None:
        switch, batch = job
        switch.write(batch)
        self.rules_written += len(batch.add) + len(batch.delete)
        if installed := self._installed.get(switch):
            installed.record(batch)

    @staticmethod
    def _each(items: list[Item], call: Callable[[Item], object]) -> None:
        if errors := on_each(items, call):
            raise errors[0]
