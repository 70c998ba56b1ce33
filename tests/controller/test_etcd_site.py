"""A site file that names etcd, and controllers with no switch that move their state there and back."""

import subprocess
import sys

import pytest

from ryu_apps.cluster import roster
from ryu_apps.cluster.roster import Peer
from ryu_apps.ctl.client import Failure
from ryu_apps.ctl.leader import Controllers
from ryu_apps.listeners import tls_context
from ryu_apps.model.site_file import parse_site
from ryu_apps.store.backup import read_backup
from ryu_apps.store.etcd import Etcd
from ryu_apps.store.records import chains_in
from stringer_engine.errors import InputError, InputWarning
from tests.certificates import make_certificates
from tests.controller.etcd import running_etcd
from tests.controller.model.rig import site_document
from tests.controller.test_startup import BIN, CONTROLLER, Host
from tests.controller.test_store import VERSION_1, execute
from topologies.blueprints import cable, tree
from topologies.lab.errors import wait_for


@pytest.mark.parametrize(
    ("settings", "urls"),
    [
        ({"endpoints": "a"}, ["http://a:2379"]),
        ({"endpoints": "https://a:1/, b:2,b:2"}, ["https://a:1", "http://b:2"]),
        ({"endpoints": ["[::1]", "HTTPS://b"], "tls": {}}, ["https://[::1]:2379", "https://b:2379"]),
    ],
)
def test_endpoints_are_read_in_their_usual_forms(settings, urls):
    assert parse_site({"etcd": settings | {"allow_unauthenticated": True}}).etcd.urls == urls


@pytest.mark.parametrize(
    "settings",
    [
        {"endpoints": "192.0.2.1"},
        {"endpoints": "127.0.0.1, 127.example.net"},
        {"endpoints": "[2001:db8::1]", "tls": {"ca": "ca.pem"}},
        {"endpoints": "192.0.2.1", "allow_unauthenticated": False},
    ],
)
def test_an_etcd_beyond_loopback_that_anyone_could_write_to_is_refused(settings):
    with pytest.raises(InputError, match=r"etcd: is not on loopback.*allow_unauthenticated: true"):
        parse_site({"etcd": settings})


@pytest.mark.parametrize(
    "settings",
    [
        {"endpoints": "127.0.0.2, localhost, [::1]"},
        {"endpoints": "https://192.0.2.1", "user": "u", "password_file": "p"},
        {"endpoints": "192.0.2.1", "tls": {"certificate": "c", "key": "k"}},
    ],
)
def test_an_etcd_on_loopback_or_with_a_user_or_a_certificate_is_taken(settings):
    assert parse_site({"etcd": settings}).etcd


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"endpoints": []}, "etcd.endpoints"),
        ({"endpoints": "http://a:2379/v3"}, "is not a URL"),
        ({"endpoints": "a:99999"}, "is not a URL"),
        ({"endpoints": "https://root:secret@a"}, "must hold no user or password"),
        ({"endpoints": "http://a", "tls": {"ca": "ca.pem"}}, "means no TLS"),
        ({"endpoints": "a", "tls": {"key": "k"}}, "both certificate and key"),
        ({"endpoints": "a", "user": "u"}, "both user and password_file"),
        ({"endpoints": "a", "user": "u", "password": "secret"}, "password_file"),
        ({"endpoints": "a", "lease": 1}, "etcd.lease"),
    ],
)
def test_a_fault_in_the_settings_is_named_and_no_password_is(settings, message):
    with pytest.raises(InputError, match=message) as error:
        parse_site({"etcd": settings})
    assert "secret" not in str(error.value)


def test_an_empty_name_among_etcds_tls_files_counts_as_left_out():
    def etcd(**tls):
        return Etcd(parse_site({"etcd": {"endpoints": "localhost", "tls": tls}}).etcd, None)

    etcd(ca="", certificate="", key="")
    with pytest.raises(InputError, match=r"etcd\.tls\.ca: there is no file"):
        etcd(ca="missing.pem", certificate="", key="")


def test_an_empty_name_for_the_switches_authority_is_refused(tmp_path):
    files = {part: str(path) for part, path in make_certificates(tmp_path / "tls").items()}
    site = parse_site({"openflow": {"tls": files | {"ca": ""}}})
    with pytest.raises(InputError, match=r"openflow\.tls\.ca: there is no file"):
        tls_context(site.openflow.tls, None, "openflow.tls")


STUCK = """
import signal
from ryu_apps import startup
member = object.__new__(startup.Member)
member.is_leaving = False
startup._stop_at_signal(member)
for word in ("first", "second"):
    signal.raise_signal(signal.SIGTERM)
    print("outlived the", word, flush=True)
"""


def test_a_second_signal_ends_a_controller_whose_handover_cannot_begin():
    assert subprocess.check_output([sys.executable, "-c", STUCK], text=True) == "outlived the first\n"


def test_a_driver_without_the_generation_and_a_password_in_clear_get_warnings():
    etcd = {"endpoints": "192.0.2.1", "user": "u", "password_file": "p"}
    with pytest.warns(InputWarning) as doubts:
        parse_site(site_document(cable(tree(2))) | {"etcd": etcd, "driver": {"command": ["true"]}})
    said = " ".join(str(doubt.message) for doubt in doubts)
    assert "has no {generation}" in said and "travels in clear" in said


def test_site_files_differ_by_what_they_mean_and_not_by_a_controllers_own_parts():
    def differences(**parts):
        sites = site_document(cable(tree(2))), site_document(cable(tree(2))) | parts
        return roster.differences(*(roster.digests(parse_site(site)) for site in sites))

    assert differences(api={"listen": 81}, state_directory="other", unmatched="drop") == []
    assert differences(mtu=9000, servers=site_document(cable(tree(2)))["servers"][1:]) == ["mtu", "servers"]
    assert "2 controllers are called a" in next(roster.namesakes([Peer("a", url, "1") for url in "xy"]))


@pytest.mark.parametrize("slip", ["garbage", "127.0.0.1:1", "http://", "ftp://a"])
def test_a_slip_among_several_addresses_is_named_at_once(slip):
    with pytest.raises(Failure, match=f"'{slip}' is not a URL"):
        Controllers(f"http://127.0.0.1:1, {slip},", "", None).call("GET", "/v1/chains")


@pytest.mark.parametrize(
    ("own", "other", "stands"),
    [
        ({}, {}, True),
        ({}, {"switches": 8}, False),
        ({"ahead": 5}, {"switches": 8}, True),
        ({"ahead": 5}, {"switches": 8, "ahead": 5}, False),
        ({"ahead": 5}, {"switches": 0, "ahead": 6}, False),
        ({}, {"ahead": 6, "fault": "it cannot"}, True),
        ({"ahead": 5, "fault": "it cannot"}, {}, False),
    ],
)
def test_the_latest_copy_stands_for_election_and_else_the_better_placed(own, other, stands):
    peer = Peer("c", "", "", switches=4)
    assert roster.is_next(peer._replace(**own), [peer._replace(**other)]) is stands


@pytest.mark.slow
def test_the_state_moves_to_etcd_and_back(tmp_path):
    host, files = Host(tmp_path), make_certificates(tmp_path / "tls")
    host.state.mkdir()
    execute(state := host.state / "state.sqlite", VERSION_1.read_text())
    options = f"--cert-file={files['certificate']}", f"--key-file={files['key']}"

    def says(*words, status=0):
        assert host.launch((*CONTROLLER, *words)).wait() == status, host.log
        return host.log

    def view():
        return host.client().call("GET", "/v1/controllers")

    with running_etcd(tmp_path, *options, scheme="https") as url:
        host.site["etcd"] = {"endpoints": url, "tls": {"ca": "tls/ca.pem"}}
        with host.running((BIN / "ryu-manager", "ryu_apps.stringer")):
            wait_for(lambda: view()["role"] == "leader", "it to lead")
            assert "stop every controller first" in says("--restore", state, status=1)
        says("--restore", state)
        with host.running():
            wait_for(lambda: view()["role"] == "leader", "it to lead")
            says("--backup", "backup")
    assert "etcd cannot be reached" in says("--backup", "backup", status=1)
    assert chains_in(read_backup(tmp_path / "backup")) == 2

    del host.site["etcd"]
    says("--restore", "backup", "--replace")
    with host.running():
        assert (view()["role"], view()["generation"]) == ("leader", 0)
