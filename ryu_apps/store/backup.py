"""A backup is an SQLite store, so any release's `state.sqlite` is one too."""

import contextlib
import os
import sqlite3
import tempfile
from collections.abc import Mapping
from pathlib import Path

from ryu_apps.store.records import chains_in, is_blank
from ryu_apps.store.store import SqliteStore, StoreError, known_version, records_in


def read_backup(path: Path) -> dict[str, str]:
    """The file is not changed, and a controller may be using it."""
    if not path.is_file():
        raise StoreError(f"there is no file {path}")
    path = path.resolve()
    # SQLite makes files beside a store even to read it, unless it is told that nobody writes.
    is_in_use = any(Path(f"{path}-{kind}").exists() for kind in ("wal", "journal"))
    address = f"{path.as_uri()}?{'mode=ro' if is_in_use else 'immutable=1'}"
    try:
        with contextlib.closing(sqlite3.connect(address, uri=True)) as database:
            if not known_version(database, path):
                raise StoreError(f"{path} is not a store of Stringer's")
            if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(" ".join(verdict.split()))
            return records_in(database)
    except sqlite3.Error as error:
        raise StoreError(f"cannot read {path} as a store of Stringer's: {error}") from error


def write_backup(path: Path, records: Mapping[str, str]) -> None:
    """An earlier backup is replaced in one step. Any other file is left alone."""
    if path.exists() and (not path.is_file() or path.stat().st_size):
        try:
            earlier = read_backup(path)
        except StoreError:
            raise StoreError(f"{path} exists and is not a backup: name another file") from None
        if is_blank(records) and chains_in(earlier):
            raise StoreError(f"this store has never had a fabric, and {path} has chains: name another file")
    path = path.resolve()
    if path.with_suffix(".lock").exists() or Path(f"{path}-wal").exists():
        raise StoreError(f"{path} is a controller's own store: name another file")
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".backup-") as folder:
            draft = Path(folder, "state.sqlite")
            with contextlib.closing(SqliteStore(draft)) as store:
                store.replace(records)
            draft.chmod(0o600)
            draft.replace(path)
        descriptor = os.open(path.parent, os.O_RDONLY)
        os.fsync(descriptor)
        os.close(descriptor)
    except OSError as error:
        raise StoreError(f"cannot write {path}: {error.strerror}") from error
