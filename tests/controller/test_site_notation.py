"""A site file and a policy are read as typed, and a likely slip is logged."""

import json
import logging
import re

import pytest

from ryu_apps.model.policy import Policy
from ryu_apps.model.site_file import parse_site, read_site
from stringer_engine.errors import InputError, InputWarning
from stringer_engine.inputs.schema import validate
from tests.controller.model.rig import Rig
from tests.controller.test_site_file import EXAMPLE, edited  # noqa: F401

TLS = {"certificate": "c", "key": "k"}


@pytest.fixture
def read(edited):  # noqa: F811
    return edited


@pytest.mark.filterwarnings("ignore::stringer_engine.InputWarning")
@pytest.mark.parametrize(
    ("part", "written", "address"),
    [
        ("api", "localhost:81", ("127.0.0.1", 81)),
        ("api", "LOCALHOST", ("127.0.0.1", 8080)),
        ("api", 81, ("127.0.0.1", 81)),
        ("api", "http://localhost:81/", ("127.0.0.1", 81)),
        ("api", ":81", ("0.0.0.0", 81)),
        ("api", "*:81", ("0.0.0.0", 81)),
        ("api", "[::1]:81", ("::1", 81)),
        ("api", "::1:81", ("::1", 81)),
        ("api", "::1", ("::1", 8080)),
        ("api", "[::]", ("::", 8080)),
        ("openflow", 6633, ("127.0.0.1", 6633)),
        ("openflow", "192.0.2.1", ("192.0.2.1", 6653)),
        ("openflow", "tcp:192.0.2.1:6633", ("192.0.2.1", 6633)),
        ("openflow", "ptcp:6633:192.0.2.1", ("192.0.2.1", 6633)),
        ("openflow", "ptcp:6633", ("127.0.0.1", 6633)),
        ("openflow", ":6633", ("0.0.0.0", 6633)),
    ],
)
def test_a_listening_address_is_read_in_its_usual_forms(part, written, address):
    assert getattr(parse_site({part: {"listen": written}}), part).listen == address


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"api": {"listen": "https://localhost:81"}}, "https: means TLS, so give tls its files"),
        ({"api": {"listen": "http://localhost:81", "tls": TLS}}, "http: means no TLS"),
        ({"openflow": {"listen": "pssl:6653"}}, "pssl: means TLS"),
        ({"api": {"listen": "nms.example.net:81"}}, "the only host name that it takes is localhost"),
        *(
            ({"api": {"listen": bad}}, "is not an address")
            for bad in ("", 0, "localhost:", "1.2.3.4:0", None)
        ),
        ({"policy": {"target_utilization": 70}}, "for a percentage write 70%"),
        ({"policy": {"target_utilization": "170%"}}, "policy.target_utilization"),
        ({"policy": {"min_gain": "5 s"}}, "is not a fraction"),
        ({"policy": {"time_limit": "2 h"}}, "policy.time_limit"),
        ({"policy": {"drain_limit": "3 weeks"}}, "is not a time"),
        ({"pins": {"idle_timeout": "1500 ms"}}, "must be a whole number"),
    ],
)
def test_what_cannot_be_meant_is_refused(document, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse_site(document)


def test_the_api_off_loopback_gets_a_warning_unless_it_has_tls():
    with pytest.warns(InputWarning, match="api.listen: 0.0.0.0 is not loopback"):
        parse_site({"api": {"listen": ":81"}})
    assert not parse_site({"api": {"listen": "https://*:81", "tls": TLS}}).doubts


@pytest.mark.parametrize(
    ("field", "written", "value"),
    [
        ("target_utilization", "70%", 0.7),
        ("beta", "12,5 %", 0.125),
        ("min_gain", "0.1", 0.1),
        ("time_limit", "30s", 30),
        ("time_limit", "500 ms", 0.5),
        ("time_limit", "1e1", 10),
        ("drain_limit", "5m", 300),
        ("drain_limit", "1h 30min", 5400),
        ("drain_limit", "0 s", 0),
    ],
)
def test_a_policy_takes_percentages_and_units_of_time(field, written, value):
    assert getattr(validate(Policy, {field: written}), field) == value


def test_every_timeout_takes_a_unit(read):
    assert read("timeout: 30", "timeout: 2 min").driver.timeout == 120
    pins = parse_site({"pins": {"idle_timeout": "90s", "tcp_idle_timeout": "2h4m"}}).pins
    assert (pins.idle_timeout, pins.tcp_idle_timeout) == (90, 7440)


@pytest.mark.parametrize(
    "written",
    [
        "0200.0000.0010",
        "02-00-00-00-00-10",
        "020000000010",
        "0200-0000-0010",
        "020000-000010",
        "2:0:0:0:0:10",
    ],
)
def test_a_mac_address_is_read_in_any_vendors_spelling(read, written):
    assert read('"0a:00:00:00:00:01"', written).gateways.inside.mac == 0x020000000010


@pytest.mark.parametrize("written", ["200.0.10", "02:00:00:00:00", "02::00:00:00:01", "0100.5e00.0001", "10"])
def test_a_short_or_multicast_mac_address_is_refused(read, written):
    with pytest.raises(InputError, match="is not a unicast MAC address"):
        read('"0a:00:00:00:00:01"', written)


@pytest.mark.parametrize("written", ["1.10", "1.0e3", "+5", ".5", "true", "True", "007", "no"])
def test_a_variable_and_a_word_of_the_driver_stay_as_typed(read, written):
    assert read("interface: eth1", f"interface: {written}").servers[0].variables["interface"] == written
    assert read("- sudo", f"- {written}").driver.command[3] == written


def test_a_name_that_looks_like_a_number_stays_as_typed(read):
    assert read("name: nfv1", "name: 1.10").servers[0].name == "1.10"


def test_text_stays_as_typed_in_json(tmp_path):
    (tmp_path / "site.json").write_text('{"driver": {"command": [1.10, 1E3, true, 7], "timeout": 1.50}}')
    driver = read_site(tmp_path / "site.json").driver
    assert (driver.command, json.dumps(driver.timeout)) == (("1.10", "1E3", "true", "7"), "1.5")


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("10 Gbit/s", "10G", "link_rate: '10G' is 10,000,000,000 packets a second"),
        ("core: 8 Mpps", "core: 100G", "switch_rates.core: '100G'"),
        ("600 kpps", "1G", "vnfs.monitor.rate: '1G'"),
        ("slots: 2", "link_rate: 25G", "servers[3].link_rate: '25G'"),
        ("large: 500", "lagre: 500", "vnfs.firewall.rate.lagre: no server has the type 'lagre'; did you"),
    ],
)
def test_a_likely_slip_gets_a_warning(read, old, new, warning):
    with pytest.warns(InputWarning, match=r"site\.yaml: " + re.escape(warning)):
        read(old, new)


def test_the_example_gets_no_warning():
    assert not read_site(EXAMPLE).doubts


@pytest.mark.filterwarnings("ignore::stringer_engine.InputWarning")
def test_a_reload_logs_the_warning(caplog):
    rig = Rig("leaf-spine", k=2)
    with caplog.at_level(logging.WARNING, "stringer"):
        rig.reload(link_rate="10G")
    assert "The site file: link_rate: '10G' is 10,000,000,000 packets" in caplog.text
