"""The drafted site file, read back as the controller would read it."""

import pytest

from ryu_apps.ctl.draft import draft_site
from ryu_apps.model.site_file import read_site
from stringer_engine.errors import InputError

RACK, OTHER = "0000000000000011", "00000000000001e3"
ANSWERS = {"rack": "2 Mpps", "rate": "200 kpps", "host": "nfv.example.net", "interface": "eth1"}


def port(dpid, number, *addresses, **more):
    mac = "0a:00:00:00:00:09" if addresses else None
    return {"dpid": dpid, "port": number, "mac": mac, "addresses": addresses, **more}


def topology(*free_ports, **named):
    switches = [{"dpid": RACK, "name": "host1"}, {"dpid": OTHER, "name": OTHER}]
    empty = {"links": [], "servers": [], "endpoints": [], "vnfs": []}
    return {"ready": False, "switches": switches, "free_ports": free_ports, **empty, **named}


@pytest.fixture
def read(tmp_path):
    def filled_in(fabric, answers=ANSWERS):
        text = draft_site(fabric)
        for key, value in answers.items():
            text = text.replace(f"{key}: null", f"{key}: {value}")
        (tmp_path / "site.yaml").write_text(text)
        return read_site(tmp_path / "site.yaml")

    return filled_in


FRESH = topology(
    port(OTHER, 1, "10.0.0.2", "fe80::2", "fd00::2"),
    port(RACK, 2, "10.0.0.1"),
    port(RACK, 1, "fe80::1"),
    port(OTHER, 5),
    port(OTHER, 40_000),
)


def test_ports_with_addresses_become_endpoints_and_the_others_servers(read):
    site = read(FRESH)
    assert [(e.name, e.at, [*map(str, e.networks)]) for e in site.endpoints] == [
        ("host2", (0x11, 2), ["10.0.0.1/32"]),
        ("host3", (0x1E3, 1), ["10.0.0.2/32", "fd00::2/128"]),
    ]
    assert [server.at for server in site.servers] == [(0x11, 1), (0x1E3, 5)]
    assert [switch.name for switch in site.switches] == ["host1", "switch1"]
    assert "Port 40000" in draft_site(FRESH)


@pytest.mark.parametrize("forgotten", ANSWERS)
def test_a_value_that_is_not_filled_in_fails_the_check(read, forgotten):
    with pytest.raises(InputError, match=forgotten):
        read(FRESH, {key: value for key, value in ANSWERS.items() if key != forgotten})


def test_what_the_site_names_keeps_its_name_and_place(read):
    fabric = topology(
        port(RACK, 9),
        endpoints=[
            port(RACK, 1, name="inside", prefixes=[]),
            port(RACK, 2, name="null", prefixes=["10.0.0.0/8"]),
        ],
        servers=[port(RACK, 3, name="server1", type="big: 2"), port(RACK, 4, name="fw", appliance=True)],
        vnfs=["nat"],
    )
    site = read(fabric, ANSWERS | {"vnf": "firewall", "mode": "bridge"})
    assert (list(site.endpoint), list(site.vnfs)) == (["inside", "null"], ["nat"])
    assert [(s.name, s.port, s.type) for s in site.servers] == [
        ("server1", 3, "big: 2"),
        ("server2", 9, None),
    ]
    assert site.appliance["fw"].inside.at == (0x11, 4)


def test_it_says_what_stands_in_the_way():
    assert "ping from each" in draft_site(topology(port(RACK, 1)))
    twice = topology(port(RACK, 1, "10.0.0.1"), port(RACK, 2, "10.0.0.1"))
    assert draft_site(twice).count("keep 10.0.0.1 on only one endpoint") == 2
