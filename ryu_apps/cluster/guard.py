"""Whether a store is the one that the fabric has been running on. To lead with another would undo chains."""

import contextlib
import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path

from ryu_apps.cluster.election import View
from ryu_apps.cluster.roles import SwitchRole
from ryu_apps.model.wiring import dpid_text
from ryu_apps.runtime.journal import log
from ryu_apps.store.backup import read_backup
from ryu_apps.store.records import CHAIN, chains_in, is_blank
from ryu_apps.store.store import StoreError

STATE_FILE, MARKER = "state.sqlite", "uses-etcd"
"""In the state directory. The second means that the first is out of date."""
RESTORE = "stringer-controller --restore"


def refuse_outdated(directory: Path) -> None:
    if (marker := directory / MARKER).exists():
        raise StoreError(
            f"the state was last kept in etcd: bring it back with {RESTORE}, "
            f"or delete {marker} to do without it"
        )


def fingerprint(records: Mapping[str, str]) -> bytes:
    """Of what was asked for. The paths may have moved since a backup."""
    asked = {key: json.loads(value)["request"] for key, value in records.items() if key.startswith(CHAIN)}
    return hashlib.sha256(json.dumps(asked, sort_keys=True).encode()).hexdigest().encode()


class Guard:
    def __init__(self, directory: Path) -> None:
        self._file, self._marker = directory / STATE_FILE, directory / MARKER
        self._is_marked, self._issued = self._marker.exists(), {b"0"}
        self._unmoved: bytes | None = None
        self.is_in_use = False
        """The store has known a fabric, or has been restored."""
        with contextlib.suppress(StoreError, ValueError, KeyError, TypeError):
            if not self._is_marked and chains_in(records := read_backup(self._file)):
                self._unmoved = fingerprint(records)

    def observe(self, view: View, records: Mapping[str, str]) -> None:
        if not self.is_in_use:
            self._issued.update(view.issued)
            self.is_in_use = bool(view.restored) or not is_blank(records)
        if view.restored == self._unmoved:
            self._unmoved = None

    def mark(self) -> None:
        """Once etcd has the state, so that no controller goes back to the file's."""
        if self.is_in_use and not self._unmoved and not self._is_marked:
            self._is_marked = True
            try:
                self._marker.touch()
            except OSError as error:
                log.warning("cannot write %s: %s", self._marker, error.strerror)

    def objection(self, switches: Iterable[SwitchRole]) -> str | None:
        if self._unmoved:
            return (
                f"{self._file} has chains that were not moved to etcd: stop every controller, "
                f"and run {RESTORE} on that file or move it away"
            )
        for role in () if self.is_in_use else switches:
            if role.had_chains or b"%d" % role.generation not in self._issued:
                return (
                    f"etcd has no state, yet switch {dpid_text(role.switch.dpid)} has been in use: "
                    f"check etcd.endpoints and etcd.prefix, or run {RESTORE} on the latest backup"
                )
        return None
