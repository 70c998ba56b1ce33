import contextlib
import json
import sqlite3
from pathlib import Path

import pytest

from ryu_apps.storage import records
from ryu_apps.storage.store import SCHEMA_VERSION, SqliteStore, StoreError
from tests.controller.model.network import datagram
from tests.controller.model.rig import Rig
from tests.controller.test_pipeline import udp

VERSION_1 = Path(__file__).with_name("state-version-1.sql")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.sqlite"


def execute(path, script):
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def test_a_commit_that_fails_half_way_leaves_nothing(path):
    store = SqliteStore(path)
    store.commit({"z": "4"})
    with pytest.raises(StoreError):
        store.commit({"z": "5", "bad": object()})
    store.close()
    assert SqliteStore(path).load() == {"z": "4"}


def test_a_store_of_version_1_opens_whole(path):
    execute(path, VERSION_1.read_text())
    rig = Rig("leaf-spine", k=4)
    rig.records = SqliteStore(path).load()
    state = records.recall(rig.records, rig.site).state
    assert (state.policy.target_utilization, state.drained) == (0.6, {"s3-1"})
    web, dns = state.services["web"], state.services["dns"]
    assert (web.request.vnfs, web.chain.rate, web.chain.max_latency) == (("nat", "firewall"), 1000, 0.05)
    assert sum(path.share for path in web.active) == pytest.approx(1)
    assert [path.phase for path in dns.paths] == ["active", "draining"]
    rig.restart()
    rig.controller.drive("start", dns.active[0].steps[0])
    assert rig.network.send(datagram(1, 53)).visits == list(dns.active[0].steps)


def test_nested_chains_of_version_2_keep_their_rules():
    rig = Rig("leaf-spine", k=4)
    rig.put(udp("dns", "ids", 1, 53), udp("rest", "nat", 1, 0) | {"match": {"protocol": "udp"}})
    contents, anywhere = rig.network.contents(), [0, 2**32 - 1]
    for name, ports, within, height in (("dns", [53, 53], ["rest"], 0), ("rest", [0, 65535], [], 1)):
        record = json.loads(rig.records[f"chain/{name}"])
        del record["ranks"]
        classifier = [[4, 4], [17, 17], anywhere, anywhere, [0, 65535], ports]
        record |= {
            "scope": [classifier, ["inside", "outside"], None, None, True],
            "within": within,
            "height": height,
        }
        rig.records[f"chain/{name}"] = json.dumps(record)
    rig.restart()
    assert (rig.network.contents(), rig.controller.dataplane.rules_written) == (contents, 0)
    rig.put(udp("ntp", "ids", 1, 123))
    rig.delete("ntp")
    assert [rig.network.send(datagram(1, port)).vnfs for port in (53, 123)] == [["ids"], ["nat"]]


def test_a_later_version_is_refused_and_left_as_it_is(path):
    execute(path, f"PRAGMA user_version = {SCHEMA_VERSION + 1}; CREATE TABLE future (x)")
    before = path.read_bytes()
    with pytest.raises(StoreError, match="needs a later Stringer"):
        SqliteStore(path)
    assert path.read_bytes() == before


def test_a_damaged_file_or_record_gets_a_message(path):
    path.write_bytes(b"not a database" * 100)
    with pytest.raises(StoreError, match="cannot open"):
        SqliteStore(path)
    rig = Rig("tree", k=2)
    rig.records["chain/x"] = '{"request": {}}'
    with pytest.raises(StoreError, match="damaged"):
        rig.restart()
