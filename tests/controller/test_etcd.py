"""What only etcd can do to a store: lose answers, deliver late, fill up, forget, and ask who calls."""

import itertools
import random
import subprocess

import pytest
import requests
from requests.adapters import HTTPAdapter

from ryu_apps.store import etcd_store
from ryu_apps.store.etcd import EtcdError
from ryu_apps.store.etcd_store import Deposed, EtcdStore
from ryu_apps.store.store import StoreError, Uncertain
from stringer_engine.errors import InputError
from tests.certificates import make_certificates
from tests.controller.etcd import client, etcdctl, free_ports, leading_store, running_etcd, take_lead

pytestmark = pytest.mark.xdist_group("stores")
LARGE = {f"k{number}": random.Random(number).randbytes(100).hex() for number in range(8)}


class Network(HTTPAdapter):
    """Passes `working` requests. Then it loses the answers, or holds the requests back."""

    def __init__(self, etcd, working, delivers):
        super().__init__()
        self.working, self.delivers, self.held = working, delivers, []
        etcd._session.mount("http://", self)

    def send(self, request, **options):
        self.working -= 1
        if self.working >= 0:
            return super().send(request, **options)
        if self.delivers:
            super().send(request, **options).close()
        else:
            self.held.append(request)
        raise requests.ReadTimeout("timed out")

    def mend(self):
        self.working = 10**9

    def deliver_late(self):
        assert all(super(Network, self).send(request).content for request in self.held)


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with running_etcd(tmp_path_factory.mktemp("etcd")) as url:
        yield url


@pytest.fixture
def connect(url, tmp_path, monkeypatch):
    monkeypatch.setattr(etcd_store, "CHUNK_BYTES", 300)
    monkeypatch.setattr(etcd_store, "CALL_SECONDS", 0)
    return lambda name="": client(url, prefix=f"/{tmp_path.name}{name}", lease=60)


def keys(etcd, folder):
    return [pair.key for pair in etcd.read(etcd.get(folder), seconds=9).found[0]]


@pytest.mark.parametrize("delivers", [True, False])
def test_a_large_commit_that_breaks_off_anywhere_is_whole_or_absent_and_never_wrongly_refused(
    connect, delivers
):
    outcomes = []
    for working in itertools.count():
        store = leading_store(etcd := connect(working))
        store.commit({"old": "1"})
        network = Network(etcd, working, delivers)
        try:
            store.commit(LARGE)
            break
        except StoreError as error:
            outcomes.append(isinstance(error, Uncertain))
        is_stored = delivers and outcomes[-1]
        assert EtcdStore(connect(working)).load() == {"old": "1"} | (LARGE if is_stored else {})
        # The next commit takes it back, and what arrives after that finds its moment gone.
        network.mend()
        store.commit({"new": "2"})
        network.deliver_late()
        assert EtcdStore(connect(working)).load() == {"old": "1", "new": "2"}
    assert outcomes == [False] * (working - 1) + [True] and working > 3


def test_a_write_whose_first_answer_was_lost_is_confirmed_by_the_next_member(url, connect):
    etcd = client([url, url.replace("127.0.0.1", "localhost")], prefix=connect().prefix)
    store = leading_store(etcd)
    store.commit({"a": "1"})
    Network(etcd, 0, delivers=True)
    etcd._session.mount("http://localhost", HTTPAdapter())
    store.commit({"b": "2"})
    assert EtcdStore(connect()).load() == store.records == {"a": "1", "b": "2"}


@pytest.mark.parametrize("changes", [{"by": "old"}, LARGE])
def test_a_deposed_leader_writes_nothing_not_even_what_it_had_sent_before(connect, changes):
    old = leading_store(etcd := connect())
    old.commit({"by": "both"})
    network = Network(etcd, 0, delivers=False)
    with pytest.raises(StoreError):
        old.commit(changes)
    new = leading_store(connect())
    network.mend()
    network.deliver_late()
    with pytest.raises(Deposed):
        old.commit(changes)
    assert new.load() == {"by": "both"}
    assert keys(etcd, "chunks/") == []


def test_a_standby_follows_across_snapshots_and_the_log_stays_short(connect, monkeypatch):
    monkeypatch.setattr(etcd_store, "MOST_ENTRIES", 5)
    leader, standby = leading_store(etcd := connect()), EtcdStore(connect())
    for number in range(60):
        leader.commit(LARGE if number % 9 == 0 else {"n": str(number), "k1": None})
        if number in (0, 1, 2, 7, 30, 31, 59):
            assert list(standby.load().items()) == list(leader.records.items())
        assert len(keys(etcd, "log/")) <= 6 and len(keys(etcd, "chunks/")) <= 9


def test_what_an_emptied_etcd_has_lost_is_written_again_by_the_next_leader(url, connect):
    leading_store(connect()).commit({"a": "1"})
    standby = EtcdStore(etcd := connect())
    standby.load()
    etcdctl(url, "del", "--prefix", etcd.prefix)
    take_lead(standby, etcd).commit({"b": "2"})
    assert EtcdStore(connect()).load() == {"a": "1", "b": "2"}
    etcdctl(url, "del", etcd.prefix + etcd_store.HEAD)
    standby.commit({"c": "3"})
    assert EtcdStore(connect()).load() == {"a": "1", "b": "2", "c": "3"}


@pytest.mark.parametrize("folder", ["log/", "chunks/", "election/"])
@pytest.mark.parametrize("harm", ["delete", "garble"])
def test_a_damaged_state_is_never_taken_for_a_smaller_one(url, connect, folder, harm):
    store = leading_store(etcd := connect())
    store.commit(LARGE)
    store.commit({"a": "1"})
    key = etcd.prefix + keys(etcd, folder)[-1]
    etcdctl(url, *(("del", key) if harm == "delete" else ("put", key, "[1]")))
    with pytest.raises(StoreError, match=r"damaged .* restore it from a backup"):
        EtcdStore(connect()).load()


def test_a_full_etcd_refuses_with_advice_and_keeps_just_what_it_confirmed(tmp_path):
    with running_etcd(tmp_path, "--quota-backend-bytes=1000000") as url:
        store, confirmed = leading_store(client(url)), {}
        with pytest.raises(StoreError, match="space exceeded: compact and defragment") as refusal:
            for number in range(500):
                store.commit(change := {str(number): random.Random(number).randbytes(30_000).hex()})
                confirmed |= change
        assert not isinstance(refusal.value, Uncertain)
        assert EtcdStore(client(url)).load() == confirmed != {}


def test_a_commit_that_reaches_no_member_is_refused_for_certain(tmp_path, connect):
    with running_etcd(tmp_path) as url:
        (store := leading_store(client(url))).commit({"a": "1"})
    with pytest.raises(StoreError, match="connection refused") as refusal:
        store.commit({"a": "2"})
    assert not isinstance(refusal.value, Uncertain)


def test_members_that_are_away_are_passed_over_and_then_all_named(url):
    away = [f"127.0.0.1:{port}" for port in free_ports()]
    assert EtcdStore(client([*away, url], prefix="/none")).load() == {}
    with pytest.raises(
        EtcdError, match=r"cannot be reached \(.*: connection refused; .*: connection refused\)"
    ):
        (etcd := client(away)).read(etcd.get("key"), seconds=0)


def test_tls_and_a_password_and_the_advice_for_each_mistake(tmp_path):
    own, foreign = make_certificates(tmp_path / "own"), make_certificates(tmp_path / "foreign")
    nameless = (
        "openssl req -x509 -days 2 -key key.pem -subj /O=stringer -CA ca.pem -CAkey ca.key -out client.pem"
    )
    subprocess.run(nameless.split(), cwd=tmp_path / "own", check=True, capture_output=True)
    files = [f"--{flag}={own[part]}" for flag, part in (("cert-file", "certificate"), ("key-file", "key"))]
    options = *files, f"--trusted-ca-file={own['ca']}", "--client-cert-auth", "--bcrypt-cost=4"
    tls = {"ca": str(own["ca"]), "key": str(own["key"]), "certificate": str(tmp_path / "own/client.pem")}
    for name, text in (("right", "s3cret é \r\n\n"), ("wrong", "other")):
        (tmp_path / name).write_text(text)
    login = {"user": "stringer", "password_file": str(tmp_path / "right")}

    with running_etcd(tmp_path, *options, scheme="https") as url:

        def administer(*commands):
            identity = f"--cacert={own['ca']}", f"--cert={tls['certificate']}", f"--key={own['key']}"
            for command in commands:
                etcdctl(url, *identity, *command.split("|"))

        def refusal(**settings):
            with pytest.raises(EtcdError) as error:
                (etcd := client(url, **({"tls": tls, **login} | settings))).read(etcd.get("key"), seconds=0)
            assert "s3cret" not in str(error.value)
            return str(error.value)

        administer("user|add|root:root", "user|grant-role|root|root", "user|add|stringer:s3cret é")
        administer("role|add|own", "role|grant-permission|own|--prefix|readwrite|/stringer/")
        administer("user|grant-role|stringer|own", "auth|enable")
        store = leading_store(client(url, tls=tls, **login))
        store.commit({"a": "1"})
        administer("--user=root:root|role|add|later")
        store.commit({"b": "2"})  # any change to the users makes its login stale
        assert EtcdStore(client(url, tls=tls, **login)).load() == {"a": "1", "b": "2"}

        assert "set etcd.user" in refusal(user=None, password_file=None)
        assert "check etcd.user" in refusal(password_file=str(tmp_path / "wrong"))
        assert "under etcd.prefix" in refusal(prefix="/other")
        assert "check etcd.tls.ca" in refusal(tls=tls | {"ca": str(foreign["ca"])})
        assert "no common name" in refusal(tls=tls | {"certificate": str(own["certificate"])})
    for settings, cause in (
        ({"tls": tls | {"key": str(foreign["key"])}}, "matching PEM files"),
        ({"tls": {"ca": "/none"}}, "there is no file"),
        ({"user": "u", "password_file": "/none"}, "cannot read /none"),
    ):
        with pytest.raises(InputError, match=cause):
            client(url, **settings)
