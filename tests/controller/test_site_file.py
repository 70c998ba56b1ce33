import re
from pathlib import Path

import pytest

import ryu_apps
from ryu_apps.config.site_file import read_site
from stringer_engine.inputs.errors import InputError

EXAMPLE = Path(ryu_apps.__file__).with_name("examples") / "site.yaml"


@pytest.fixture
def edited(tmp_path):
    def read(old, new):
        assert old in EXAMPLE.read_text()
        (tmp_path / "site.yaml").write_text(EXAMPLE.read_text().replace(old, new, 1))
        return read_site(tmp_path / "site.yaml")

    return read


def test_the_example_reads_as_written():
    site = read_site(EXAMPLE)
    assert (site.gateway_switch, site.gateways.outside.mac, site.server["nfv3"].at) == (
        1,
        0x0A0000000002,
        (0x12, 1),
    )
    assert site.packets(site.link_rate) == 1_250_000
    assert [site.vnf["ids"].rate_on(kind) or 0 for kind in ("small", "large")] == [0, 100_000]


@pytest.mark.parametrize(
    "written", ["0000000000000011", "00:00:00:00:00:00:00:11", "0x11", "'0x11'", "0X0000000000000011"]
)
def test_a_datapath_id_is_hex_however_yaml_would_read_it(edited, written):
    assert edited('"0000000000000011"', written).servers[0].switch == 0x11


@pytest.mark.parametrize("written", ["1000000000000011", "00000000000001e3", "10:20:30:40:50:00:00:11"])
def test_a_datapath_id_that_looks_like_a_number_is_still_hex(edited, written):
    assert edited('"0000000000000011"', written).servers[0].switch == int(written.replace(":", ""), 16)


def test_yaml_makes_nothing_else_of_a_name_or_a_mac_address(edited):
    assert edited("name: nfv1", "name: no").servers[0].name == "no"
    assert edited('"0a:00:00:00:00:01"', "10:20:30:40:50:01").gateways.inside.mac == 0x102030405001
    assert edited("interface: eth1", "interface: 010").servers[0].variables["interface"] == "010"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"0000000000000011"', "11", "servers[0].switch: 11 could be decimal or hex"),
        ('"0000000000000011"', "011", "servers[0].switch: 011 could be decimal or hex"),
        ('"0000000000000011"', "tor1", "servers[0].switch: 'tor1' is not a datapath id"),
        ("type: small", "type: Small", "servers[0].type: unknown type 'Small'"),
        ("name: nfv2", "name: a;b", "servers[1].name: 'a;b' may hold only letters"),
        ("  ids:", "  $(ids):", "'$(ids)' may hold only letters"),
        ("name: nfv2", "name: nfv1", "servers[1].name: is already taken by servers[0].name"),
        ("    port: 2", "    port: 1", "servers[1].port: is already taken by servers[0].port"),
        ("    port: 2", "    prot: 2", "'port'"),
        ("buffer: 1000", "buffer: 1000\nbuffer: 5", "buffer"),
        ("buffer: 1000", "buffer: -1", "buffer: "),
        ("rack: 2 Mpps", "rack: .nan", "switch_rates.rack: "),
        (
            '"0a:00:00:00:00:01"',
            "ff:ff:ff:ff:ff:ff",
            "gateways.inside.mac: 'ff:ff:ff:ff:ff:ff' is not a unicast",
        ),
        ("@{host}", "@{hots}", "driver.command[2]: for server nfv1"),
        ("@{host}", "@{host.__class__}", "a placeholder is a plain name"),
        ("@{host}", "@{host", "unpaired brace"),
        ("127.0.0.1:8080", "8080", "api.listen: '8080' is not an address and port"),
        ("time_limit: 10", "time_limit: 1e9", "policy.time_limit: "),
        ("time_limit: 10", "beta: 0.5", "give only one of"),
    ],
)
def test_a_fault_is_named_with_its_file_and_field(edited, old, new, message):
    with pytest.raises(InputError, match=r"(?s)site\.yaml.*" + re.escape(message)):
        edited(old, new)
