"""The servers and VNFs that plans leave out for a while after a failure."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ryu_apps.model.service import Instance
from ryu_apps.runtime.journal import Journal

FIRST_WAIT, LONGEST_WAIT = 30.0, 600.0
FAILED_STARTS = 3
"""After this many in a row, the fault is taken to be the VNF's rather than the servers'."""


class Target(NamedTuple):
    """A server, a VNF, or a VNF on one server. None stands for all."""

    server: str | None
    vnf: str | None


class Exclusion(NamedTuple):
    reason: str
    until: float


class Quarantine:
    def __init__(self, journal: Journal, clock: Callable[[], float]) -> None:
        self._journal, self._clock = journal, clock
        self._entries: dict[Target, Exclusion] = {}
        self._last: dict[Target, tuple[float, float]] = {}  # The length and end of its last quarantine.
        self._failed_starts: Counter[str] = Counter()
        self._suspects: dict[str, float] = {}

    @property
    def servers(self) -> set[str]:
        return {server for server, vnf in self._entries if server and not vnf}

    @property
    def suspects(self) -> frozenset[str]:
        """Servers whose driver has just failed. They get a new instance only if no other has room."""
        return frozenset(self._suspects)

    @property
    def scopes(self) -> frozenset[Target]:
        return frozenset(self._entries)

    def barred(self, servers: Iterable[str]) -> set[Instance]:
        """The instances that are not to be started."""
        return {
            Instance(name, vnf)
            for server, vnf in self._entries
            if vnf
            for name in ([server] if server else servers)
        }

    def about_servers(self) -> dict[str, str]:
        return {
            target.server: entry.reason for target, entry in reversed(self._entries.items()) if target.server
        }

    def about_vnfs(self) -> dict[str, str]:
        return {target.vnf: entry.reason for target, entry in reversed(self._entries.items()) if target.vnf}

    def went_silent(self, instance: Instance, symptom: str | None = None) -> None:
        detail = f" ({symptom})" if symptom else ""
        reason = f"{instance.vnf} on {instance.server} stopped forwarding{detail}"
        wait = self._enter(Target(instance.server, None), reason, FIRST_WAIT)
        self._journal.note("failure", f"{reason}; the server is left out of plans for {wait:g} s")

    def did_not_start(self, instance: Instance, cause: str) -> None:
        # A server waits longer than its VNF does, so that the next attempt is made somewhere else.
        self._enter(Target(*instance), cause, 2 * FIRST_WAIT)
        self.suspect(instance.server)
        self._failed_starts[vnf := instance.vnf] += 1
        if self._failed_starts[vnf] >= FAILED_STARTS and Target(None, vnf) not in self._entries:
            del self._failed_starts[vnf]
            self._entries[Target(None, vnf)] = Exclusion(cause, self._clock() + FIRST_WAIT)
            self._journal.note("failure", f"No {vnf} will be started for {FIRST_WAIT:g} s")

    def suspect(self, server: str) -> None:
        self._suspects[server] = self._clock() + 2 * FIRST_WAIT

    def started(self, instance: Instance) -> None:
        self._last.pop(Target(*instance), None)
        del self._failed_starts[instance.vnf]

    def lift(self, server: str | None = None) -> None:
        """End the quarantine of one server, or of all."""
        self._entries = {s: e for s, e in self._entries.items() if server and s.server not in (server, None)}
        self._suspects = {name: until for name, until in self._suspects.items() if server and name != server}

    def expire(self) -> None:
        now = self._clock()
        self._entries = {target: entry for target, entry in self._entries.items() if entry.until > now}
        self._suspects = {server: until for server, until in self._suspects.items() if until > now}

    def _enter(self, target: Target, reason: str, first_wait: float) -> float:
        """The wait doubles at each failure, and starts afresh after `LONGEST_WAIT` without one."""
        now, (last, until) = self._clock(), self._last.get(target, (0.0, -math.inf))
        wait = min(2 * last, LONGEST_WAIT) if now - until < LONGEST_WAIT else first_wait
        self._last[target], self._entries[target] = (wait, now + wait), Exclusion(reason, now + wait)
        return wait
