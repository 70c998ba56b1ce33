"""What a store promises, and its backups. Every test runs on SQLite and on real etcd."""

import contextlib
import json
import os
import random
import re
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import pytest

from ryu_apps.cluster import transfer
from ryu_apps.model.site_file import parse_site
from ryu_apps.store import records
from ryu_apps.store.backup import read_backup, write_backup
from ryu_apps.store.etcd_store import HEAD
from ryu_apps.store.records import IDENTITY, chains_in, is_blank
from ryu_apps.store.store import SCHEMA_VERSION, SqliteStore, StoreError
from tests.controller.etcd import client, etcdctl, leading_store, running_etcd
from tests.controller.model.network import datagram
from tests.controller.model.rig import Rig
from tests.controller.test_pipeline import udp
from tests.controller.test_store import VERSION_1, execute

pytestmark = pytest.mark.xdist_group("stores")
KINDS = ("sqlite", "etcd")
WRITER = """
import itertools, json, pathlib, sys
from tests.controller.test_both_stores import Place, batch
store = Place(pathlib.Path(sys.argv[1]), *json.loads(sys.argv[2])).open()
batches = [batch(0), batch(1)]
for number in itertools.count():
    store.commit(batches[number % 2] | {"number": str(number)})
    print(number, flush=True)
"""


class Place:
    """Where a site keeps its state: in etcd if it has a `url`."""

    def __init__(self, folder, url):
        self.folder, self.url, self._last = folder, url, None
        self.prefix, self.path = f"/{folder.parent.name}/{folder.name}/", folder / "state/state.sqlite"
        self.path.parent.mkdir(parents=True, exist_ok=True)

    def open(self):
        """As a controller does that follows the last one."""
        self.close()
        if self.url:
            self._last = client(self.url, prefix=self.prefix)
            return leading_store(self._last)
        self._last = SqliteStore(self.path)
        return self._last

    def close(self):
        if self._last:
            self._last.close()

    def held(self):
        """Less the store's identity, which each restore makes anew."""
        return [(key, value) for key, value in self.open().load().items() if key != IDENTITY]

    def back_up(self, file):
        return transfer.back_up(self._site(), None, file)

    def restore(self, file, replace=False):
        self.close()
        return transfer.restore(self._site(), None, file, replace)

    def _site(self):
        etcd = {"endpoints": self.url, "prefix": self.prefix} if self.url else None
        return parse_site({"state_directory": str(self.path.parent), "etcd": etcd})


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with running_etcd(tmp_path_factory.mktemp("etcd")) as url:
        yield url


@pytest.fixture
def places(tmp_path, url):
    places = {kind: Place(tmp_path / kind, url if kind == "etcd" else None) for kind in KINDS}
    yield places
    for place in places.values():
        place.close()


@pytest.fixture(params=KINDS)
def place(request, places):
    return places[request.param]


@pytest.fixture(scope="module")
def two_chains():
    rig = Rig("leaf-spine", k=4)
    rig.put(udp("z", "ids", 1, 53), udp("a", "nat firewall", 1, 54))
    return dict(rig.records)


def batch(seed):
    """As many records as a batch may have chains. Compressed, they still exceed a transaction of etcd's."""
    chance = random.Random(seed)
    return {f"chain/{number}": chance.randbytes(200).hex() for number in range(10_000)}


def test_records_come_back_in_the_order_of_their_first_writing(place):
    store, odd = place.open(), "a'); DROP TABLE records; -- é/\N{SNOWMAN}\n"
    assert store.load() == {}
    store.commit({"z": "1", "back": "2", odd: odd, "gone": "3", "empty": ""})
    store.commit({"z": "4", "gone": None, "back": None, "never": None})
    store.commit({})
    store.commit({"back": "5"})
    assert place.held() == [("z", "4"), (odd, odd), ("empty", ""), ("back", "5")]


def test_any_run_of_writes_and_restarts_leaves_what_a_dict_would_hold(place, monkeypatch):
    monkeypatch.setattr("ryu_apps.store.etcd_store.MOST_ENTRIES", 7)
    monkeypatch.setattr("ryu_apps.store.etcd_store.CHUNK_BYTES", 200)
    chance, expected, store = random.Random(1), {}, place.open()
    for _ in range(150):
        keys = map(str, chance.sample(range(30), chance.randint(1, 6)))
        changes = {key: chance.choice([None, "x", chance.randbytes(90).hex()]) for key in keys}
        if chance.random() < 0.05:
            store.replace(expected := {key: value for key, value in changes.items() if value})
        else:
            store.commit(changes)
            expected = {key: value for key, value in (expected | changes).items() if value}
        if chance.random() < 0.3:
            store = place.open()
        assert list(store.load().items()) == list(expected.items())


def test_a_writer_that_is_killed_leaves_each_batch_whole_and_loses_none_that_it_confirmed(place):
    command = [sys.executable, "-c", WRITER, place.folder, json.dumps([place.url])]
    for share in (0.5, 0.9):
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as writer:
            first, second = (writer.stdout.readline() and time.monotonic() for _ in range(2))
            time.sleep((second - first) * share)
            writer.kill()
            confirmed = 1 + len(writer.stdout.readlines())
        held = dict(place.held())
        assert (number := int(held.pop("number"))) in (confirmed, confirmed + 1)
        assert held == batch(number % 2)
        place.close()


def test_a_second_writer_never_writes_beside_the_first(place):
    first = place.open()
    first.commit({"by": "first"})
    with pytest.raises(StoreError, match="another controller"):
        Place(place.folder, place.url).open()
        first.commit({"by": "both"})
    assert place.held() == [("by", "first")]


def test_the_state_of_a_later_release_is_refused(place):
    if place.url:
        etcdctl(place.url, "put", place.prefix + HEAD, json.dumps({"version": SCHEMA_VERSION + 1}))
    else:
        execute(place.path, f"PRAGMA user_version = {SCHEMA_VERSION + 1}")
    with pytest.raises(StoreError, match="needs a later Stringer"):
        place.open()


@pytest.mark.parametrize("target", KINDS)
def test_a_backup_of_either_store_restores_to_either(place, target, url, tmp_path, two_chains):
    place.open().commit(two_chains)
    assert "Backed up 2 chains" in place.back_up(file := tmp_path / "my backup?.db")
    assert file.stat().st_mode & 0o077 == 0
    other = Place(tmp_path / "other", url if target == "etcd" else None)
    assert "Restored 2 chains" in other.restore(file)
    assert other.held() == list(two_chains.items())
    other.close()


def test_a_released_store_restores_whole_and_is_left_as_it_is(place, tmp_path):
    execute(released := tmp_path / "released.sqlite", VERSION_1.read_text())
    before, rig = released.read_bytes(), Rig("leaf-spine", k=4)
    place.restore(released)
    with contextlib.closing(sqlite3.connect(released)) as database:
        assert place.held() == database.execute("SELECT key, value FROM records ORDER BY rowid").fetchall()
    assert released.read_bytes() == before
    rig.records = dict(place.held())
    path = records.recall(rig.records, rig.site).state.services["dns"].active[0]
    rig.restart()
    rig.controller.drive("start", path.steps[0])
    assert rig.network.send(datagram(1, 53)).visits == list(path.steps)


def test_a_restore_replaces_chains_only_if_told_to(place, tmp_path, two_chains):
    place.open().commit(two_chains)
    write_backup(file := tmp_path / "one", one := {k: v for k, v in two_chains.items() if k != "chain/z"})
    with pytest.raises(StoreError, match="has 2 chains: back them up, and add --replace"):
        place.restore(file)
    assert dict(place.held()) == two_chains
    place.restore(file, replace=True)
    assert dict(place.held()) == one


@pytest.mark.parametrize("flaw", ["missing", "empty", "text", "cut short", "foreign", "record", "later"])
def test_a_bad_backup_is_refused_and_changes_nothing(place, tmp_path, two_chains, flaw):
    place.open().commit(two_chains)
    write_backup(file := tmp_path / "backup", two_chains)
    {
        "missing": file.unlink,
        "empty": lambda: file.write_bytes(b""),
        "text": lambda: file.write_text("chains: []\n" * 99),
        "cut short": lambda: file.write_bytes(file.read_bytes()[:5000]),
        "foreign": lambda: execute(file, "ALTER TABLE records RENAME TO other"),
        "record": lambda: execute(file, "UPDATE records SET value = '{}' WHERE key = 'chain/a'"),
        "later": lambda: execute(file, f"PRAGMA user_version = {SCHEMA_VERSION + 1}"),
    }[flaw]()
    with pytest.raises(StoreError, match=re.escape(str(file))):
        place.restore(file, replace=True)
    assert dict(place.held()) == two_chains


def test_a_backup_replaces_only_a_backup_and_never_with_nothing(place, tmp_path, two_chains):
    write_backup(file := tmp_path / "backup", {"old": "1"})
    with pytest.raises(StoreError, match="there is no "):
        place.back_up(file)
    assert read_backup(file) == {"old": "1"}
    place.open().commit(two_chains)
    place.back_up(file)
    place.restore(Path(os.devnull), replace=True)
    assert not chains_in(emptied := place.open().load()) and not is_blank(emptied)
    place.open().replace({"clock": "[]"})
    with pytest.raises(StoreError, match="has never had a fabric"):
        place.back_up(file)
    assert read_backup(file) == two_chains
    place.open().commit(two_chains)
    (tmp_path / "notes").write_text("mine")
    for name, cause in (("notes", "is not a backup"), ("nowhere/backup", "cannot write")):
        with pytest.raises(StoreError, match=cause):
            place.back_up(tmp_path / name)
    assert (tmp_path / "notes").read_text() == "mine"
