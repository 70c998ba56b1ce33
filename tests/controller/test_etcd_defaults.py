"""Controllers on an etcd that was not set up for them, and tokens that are replaced."""

import json
import random
import subprocess

import pytest

from ryu_apps.cluster.election import Election
from ryu_apps.cluster.roster import Peer
from ryu_apps.cluster.tokens import SharedTokens, digest
from ryu_apps.ctl.client import Failure
from ryu_apps.store.etcd import EtcdError
from ryu_apps.store.etcd_store import EtcdStore
from tests.controller.etcd import client, etcdctl, free_ports, leading_store, running_etcd
from tests.controller.test_startup import Host
from topologies.lab.errors import wait_for
from topologies.lab.etcd import is_healthy


def status(host, token):
    try:
        host.client(token).call("GET", "/v1/events")
    except Failure as failure:
        assert "STRINGER_TOKEN" in str(failure)
        return 401
    return 200


@pytest.mark.slow
def test_a_token_that_is_replaced_after_a_change_of_port_is_dead_on_every_controller(tmp_path):
    for name in ("one", "other"):
        (tmp_path / name).mkdir()
    one, other = Host(tmp_path / "one"), Host(tmp_path / "other")
    with running_etcd(tmp_path) as url:
        one.site["etcd"] = other.site["etcd"] = {"endpoints": url}
        with other.running():
            with one.running():
                old = one.client().token
                wait_for(lambda: status(other, old) == 200, "the token to be shared")
            one.port = one.site["api"]["listen"] = free_ports()[0]
            (one.state / "token").unlink()
            with one.running():
                assert status(one, old) == 401
                wait_for(lambda: status(other, one.client().token) == 200, "the new token to be shared")
                wait_for(lambda: status(other, old) == 401, "the old token to die", 5)
                assert status(one, old) == 401
    assert not any(digest(old) in (host.state / "etcd-tokens.json").read_text() for host in (one, other))


def test_replacing_a_token_that_two_controllers_share_leaves_their_other_tokens_working(tmp_path):
    def join(name, full, read_only):
        (tmp_path / name).mkdir(exist_ok=True)
        tokens = SharedTokens(tmp_path / name, name, full, read_only)
        before = {part for pair in tokens.digests() for part in pair}
        Election(client(url), 2, tokens).refresh(Peer(name, "", ""))
        return before, {part for pair in tokens.digests() for part in pair}

    with running_etcd(tmp_path) as url:
        join("a", "full of a", "shared")
        join("b", "full of b", "shared")
        from_cache, _ = join("b", "full of b", "new")
        _, from_etcd = join("c", "full of c", "reader of c")
    assert digest("full of a") in from_cache and digest("shared") not in from_cache
    assert from_etcd - {"replaced"} == set(map(digest, ("full of a", "full of b", "new")))


def test_a_user_is_no_guard_if_etcd_checks_no_password(tmp_path):
    (tmp_path / "password").write_text("secret")
    with running_etcd(tmp_path) as url, pytest.raises(EtcdError, match="run etcdctl auth enable"):
        EtcdStore(client(url, user="stringer", password_file=str(tmp_path / "password"))).load()


@pytest.mark.parametrize("compact", [True, False])
def test_an_etcd_that_never_compacts_itself_does_not_fill(tmp_path, compact):
    """The user may use only its own prefix. It writes 24 MB, and etcd holds 12."""
    (tmp_path / "password").write_text("secret")
    options = "--auto-compaction-retention=0", "--quota-backend-bytes=12000000", "--bcrypt-cost=4"
    with running_etcd(tmp_path, *options) as url:
        for command in (
            "user add root:root",
            "user grant-role root root",
            "user add stringer:secret",
            "role add own",
            "role grant-permission own --prefix readwrite /stringer/",
            "user grant-role stringer own",
            "auth enable",
        ):
            etcdctl(url, *command.split())
        etcd = client(url, user="stringer", password_file=str(tmp_path / "password"), compact=compact)
        store, chance, is_full = leading_store(etcd), random.Random(1), False
        try:
            for _ in range(400):
                store.commit(last := {"chain": chance.randbytes(52_000).hex()})
        except EtcdError as error:
            is_full = "space exceeded" in str(error)
        assert is_full is not compact
        assert not compact or EtcdStore(etcd).load() == last


def test_an_etcd_whose_config_file_leaves_the_gateway_off_is_told_apart(tmp_path):
    url, peer = (f"http://127.0.0.1:{port}" for port in free_ports())
    settings = {
        "data-dir": str(tmp_path / "data"),
        "listen-client-urls": url,
        "advertise-client-urls": url,
        "listen-peer-urls": peer,
        "enable-grpc-gateway": False,  # which is what etcd 3.4 assumes in a file
    }
    (tmp_path / "etcd.yaml").write_text(json.dumps(settings))
    with subprocess.Popen(["etcd", f"--config-file={tmp_path}/etcd.yaml"], stderr=subprocess.DEVNULL) as etcd:
        try:
            wait_for(lambda: is_healthy(url), "etcd")
            with pytest.raises(EtcdError, match="add enable-grpc-gateway: true"):
                (own := client(url)).read(own.get("key"), seconds=0)
        finally:
            etcd.kill()


@pytest.mark.slow
def test_a_lease_that_etcd_lengthens_is_reported_with_its_cause(tmp_path):
    host = Host(tmp_path)
    with running_etcd(tmp_path, "--election-timeout=5000") as url:
        host.site["etcd"] = {"endpoints": url}
        with host.running():
            wait_for(lambda: "--election-timeout" in host.log, "the event")
            (fault,) = host.client().call("GET", "/v1/controllers")["faults"]
    assert "a takeover takes 8 s" in fault
