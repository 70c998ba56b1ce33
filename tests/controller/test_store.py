import contextlib
import json
import sqlite3
from pathlib import Path

import pytest

from ryu_apps.model.service import Instance
from ryu_apps.store import records
from ryu_apps.store.store import SCHEMA_VERSION, SqliteStore, StoreError
from tests.controller.model.network import datagram
from tests.controller.model.rig import Rig
from tests.controller.test_endpoints import BESIDE_A, A, B, C, packet, with_hosts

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


@pytest.mark.parametrize("version", [2, 3])
def test_the_chains_of_an_earlier_version_cover_what_they_did_and_no_more(version):
    """Each file holds the records that its release wrote."""
    rig, _ = with_hosts(unmatched="drop")
    stored = json.loads(VERSION_1.with_name(f"state-version-{version}.json").read_text())
    paths = {
        key[6:]: json.loads(record)["paths"] for key, record in stored.items() if key.startswith("chain/")
    }
    rig.records = stored
    for own in paths.values():
        for server, vnf in (step for path in own for step in path["steps"]):
            rig.controller.drive("start", Instance(server, vnf))

    for _ in ("migrated", "stored anew"):
        rig.restart()
        assert {name: [(p.id, p.phase) for p in s.paths] for name, s in rig.services.items()} == {
            name: [(path["id"], path["phase"]) for path in own] for name, own in paths.items()
        }
        covered = [
            (datagram(1, 53), "client", ["ids"]),
            (datagram(1, 54), "client", ["nat"]),
        ]
        if version == 3:
            covered += [(packet("10.1.0.1", B), "client", ["firewall"]), (packet(A, "10.2.0.1"), A, [])]
            covered.append((packet(C, B, 123), C, ["ids"]))
        for header, sender, vnfs in covered:
            journey = rig.network.send(header, sender)
            assert journey.arrived and journey.vnfs == vnfs
        closed = [(datagram(1, 53, version=6), "client"), (packet(BESIDE_A, B), BESIDE_A), (packet(A, C), A)]
        assert not any(rig.network.send(*sent).arrived for sent in closed)
    assert rig.controller.dataplane.rules_written == 0
    request = rig.services["dns"].request
    assert (request.ingress, request.egress, request.match.ethertype) == ("inside", "outside", "IPv4")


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
