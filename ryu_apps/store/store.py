"""The store in an SQLite file. `EtcdStore` has the same methods."""

import fcntl
import sqlite3
from collections.abc import Mapping
from pathlib import Path

from eventlet import tpool

from ryu_apps.runtime.errors import ChangeFailed

STATE_FILE = "state.sqlite"
SCHEMA_VERSION = 5
"""A record of an earlier form is converted as it is read."""


class StoreError(ChangeFailed):
    """The store cannot be opened or written."""


class Uncertain(StoreError):
    """A write got no answer. It may take effect, until a later one has succeeded."""


class SqliteStore:
    check_seconds = 5.0
    """How often the clock's reading is written if nothing else is. Only a write shows that the disk works."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._lock = path.with_suffix(".lock").open("w")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._database = sqlite3.connect(path, check_same_thread=False)
            version = known_version(self._database, path)
            self._database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
            # A store of this version is not written to, so it opens on a full disk.
            if version < SCHEMA_VERSION:
                self._database.executescript(
                    f"""
                    BEGIN;
                    CREATE TABLE IF NOT EXISTS records (key TEXT PRIMARY KEY, value TEXT NOT NULL);
                    PRAGMA user_version = {SCHEMA_VERSION};
                    COMMIT;
                    """
                )
        except BlockingIOError:
            raise StoreError(f"another controller is using {path}: stop it, or set state_directory") from None
        except (OSError, sqlite3.Error) as error:
            raise StoreError(f"cannot open {path}: {error}") from error

    def load(self) -> dict[str, str]:
        """Every record, in the order in which the keys were first written."""
        try:
            return records_in(self._database)
        except sqlite3.Error as error:
            raise StoreError(f"cannot read {self._path}: {error}") from error

    def commit(self, changes: Mapping[str, str | None]) -> None:
        """Write all of the changes or none, in a thread since the disk may be slow. None deletes a record."""
        tpool.execute(self._commit, changes)

    def replace(self, records: Mapping[str, str]) -> None:
        self._commit(records, replacing=True)

    def _commit(self, changes: Mapping[str, str | None], replacing: bool = False) -> None:
        try:
            with self._database:
                if replacing:
                    self._database.execute("DELETE FROM records")
                self._database.executemany(
                    "INSERT INTO records VALUES (?1, ?2) ON CONFLICT (key) DO UPDATE SET value = ?2",
                    [(key, value) for key, value in changes.items() if value is not None],
                )
                self._database.executemany(
                    "DELETE FROM records WHERE key = ?",
                    [(key,) for key, value in changes.items() if value is None],
                )
        except sqlite3.Error as error:
            raise StoreError(f"cannot write {self._path}: {error}") from error

    def close(self) -> None:
        self._database.close()
        self._lock.close()


def known_version(database: sqlite3.Connection, path: Path) -> int:
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > SCHEMA_VERSION:
        raise StoreError(f"{path} has schema version {version}: it needs a later Stringer than this one")
    return int(version)


def records_in(database: sqlite3.Connection) -> dict[str, str]:
    return dict(database.execute("SELECT key, value FROM records ORDER BY rowid"))
