"""Backing the site's store up and restoring it, which is also how the state moves between the two kinds."""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path

from ryu_apps.cluster.election import ELECTION, MEMBERS, View
from ryu_apps.model.site_file import Site, state_directory
from ryu_apps.store import records
from ryu_apps.store.backup import read_backup, write_backup
from ryu_apps.store.etcd import Etcd
from ryu_apps.store.etcd_store import CALL_SECONDS, GENERATION, EtcdStore
from ryu_apps.store.records import chains_in
from ryu_apps.store.store import STATE_FILE, SqliteStore, StoreError


def back_up(site: Site, site_file: Path | None, file: Path) -> str:
    """Returns what it did."""
    if site.etcd:
        with contextlib.closing(Etcd(site.etcd, site_file)) as etcd:
            source, stored = str(etcd), EtcdStore(etcd).load()
        if not stored:
            raise StoreError(f"there is no state in {source}")
    else:
        if not (path := state_directory(site, site_file) / STATE_FILE).exists():
            raise StoreError(f"there is no {path}: set STATE_DIRECTORY, or the site file's state_directory")
        source, stored = str(path), read_backup(path)
    write_backup(file, stored)
    return f"Backed up {_counted(chains_in(stored))} from {source} to {file}"


def restore(site: Site, site_file: Path | None, file: Path, replace: bool) -> str:
    """Returns what it did. /dev/null stands for a state with nothing in it."""
    stored = records.NOTHING if str(file) == os.devnull else read_backup(file)
    try:
        records.recall(stored, site)
    except StoreError as error:
        raise StoreError(f"{file} is damaged: {error.__cause__!r:.200}") from error
    with (_in_etcd if site.etcd else _in_sqlite)(site, site_file) as (store, target):
        if not replace and (held := chains_in(store.load())):
            raise StoreError(f"{target} has {_counted(held)}: back them up, and add --replace")
        # The store that the backup came from may still exist, and the switches must tell the two apart.
        store.replace({**stored, **records.new_identity(restored_at=time.time())})
    return f"Restored {_counted(chains_in(stored))} from {file} to {target}"


@contextlib.contextmanager
def _in_etcd(site: Site, site_file: Path | None) -> Iterator[tuple[EtcdStore, str]]:
    """A restore takes a new generation, as a leader does, to shut out any controller that is cut off."""
    assert site.etcd
    with contextlib.closing(Etcd(site.etcd, site_file)) as etcd:
        view = View.of(etcd.read(etcd.get(ELECTION), seconds=CALL_SECONDS).found[0])
        if view.members:
            running = ", ".join(sorted(peer.name for peer in view.members.values()))
            raise StoreError(f"stop every controller first; these are running: {running}")
        store = EtcdStore(etcd)
        store.generation = view.next_generation()
        claim = etcd.put(GENERATION, b"%d" % store.generation)
        etcd.transact([*view.unchanged(etcd), etcd.holds(MEMBERS, None)], [claim], seconds=CALL_SECONDS)
        yield store, str(etcd)


@contextlib.contextmanager
def _in_sqlite(site: Site, site_file: Path | None) -> Iterator[tuple[SqliteStore, str]]:
    directory = state_directory(site, site_file)
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            with contextlib.closing(SqliteStore(path := directory / STATE_FILE)) as store:
                yield store, str(path)
        finally:
            # Root may be restoring for the controller's own user.
            owner = directory.stat()
            for made in directory.glob("state.*") if os.geteuid() == 0 else ():
                os.chown(made, owner.st_uid, owner.st_gid, follow_symlinks=False)
    except OSError as error:
        raise StoreError(f"cannot write in {directory}: {error.strerror}") from error


def _counted(chains: int) -> str:
    return "1 chain" if chains == 1 else f"{chains:,} chains"
