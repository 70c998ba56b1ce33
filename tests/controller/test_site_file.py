import re
from pathlib import Path

import pytest

import ryu_apps
from ryu_apps.model.site_file import parse_site, read_site
from stringer_engine.errors import InputError
from tests.controller.model.rig import site_document
from topologies.blueprints import SHAPES, cable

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
        ("127.0.0.1:8080", "80800", "api.listen: '80800' is not an address and port"),
        ("time_limit: 10", "time_limit: 1e9", "policy.time_limit: "),
        ("time_limit: 10", "beta: 0.5", "give only one of"),
    ],
)
def test_a_fault_is_named_with_its_file_and_field(edited, old, new, message):
    with pytest.raises(InputError, match=r"(?s)site\.yaml.*" + re.escape(message)):
        edited(old, new)


HOST = {"name": "h1", "switch": "0x11", "port": 40, "prefixes": ["10.0.0.1"]}
BOX = {"name": "box", "vnf": "dpi", "rate": 10, "mode": "bridge", "inside": {"switch": "0x11", "port": 41}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"endpoints": [HOST | {"prefixes": []}]}, "endpoints[0]: h1 needs prefixes"),
        ({"endpoints": [HOST | {"prefixes": ["10.0.0.1/8"]}]}, "write 10.0.0.0/8 or 10.0.0.1"),
        ({"endpoints": [HOST | {"prefixes": ["224.0.0.5"]}]}, "endpoints[0].prefixes[0]: is multicast"),
        ({"endpoints": [HOST, HOST | {"name": "h2", "port": 42}]}, "taken by endpoints[0].prefixes[0]"),
        ({"endpoints": [HOST], "vnf_prefixes": ["10.0.0.1"]}, "vnf_prefixes[0]: is already taken"),
        (
            {"endpoints": [HOST | {"name": "inside"}]},
            "endpoints[0].name: is already taken by gateways.inside",
        ),
        ({"endpoints": [HOST | {"name": "s0-0"}]}, "endpoints[0].name: is already taken by servers[0].name"),
        ({"endpoints": [HOST], "gateways": None}, "unless there are two endpoints"),
        ({"endpoints": [HOST | {"port": 41}], "appliances": [BOX]}, "taken by endpoints[0].port"),
        ({"appliances": [BOX | {"mode": "router"}]}, "needs a mac and an address"),
        ({"appliances": [BOX | {"outside": {"switch": "0x12", "port": 1}}]}, "on one switch"),
        ({"appliances": [BOX | {"outside": BOX["inside"]}]}, "appliances[0].outside.port: is already taken"),
    ],
)
def test_a_fault_in_an_endpoint_or_an_appliance_is_named(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse_site(site_document(cable(SHAPES["leaf-spine"](2))) | keys)


def test_an_appliance_runs_only_its_own_vnf_and_a_server_only_the_listed_ones():
    appliances = [BOX, BOX | {"name": "fw", "vnf": "firewall", "inside": {"switch": "0x11", "port": 42}}]
    site = parse_site(site_document(cable(SHAPES["leaf-spine"](2))) | {"appliances": appliances})
    rates = {
        host: [site.rate_of(host, vnf) for vnf in ("dpi", "firewall", "ids")]
        for host in ("box", "fw", "s0-0")
    }
    assert rates == {"box": [10, 0, 0], "fw": [0, 10, 0], "s0-0": [0, 1000, 1000]}
