"""Which MAC address an endpoint is taken to have."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ryu_apps.fabric.neighbours import Neighbours
from ryu_apps.model.site_file import parse_site
from ryu_apps.openflow import neighbour_frames
from ryu_apps.openflow.neighbour_frames import Heard
from ryu_apps.runtime.journal import Journal

GIVEN, OTHER = 0x0A0000000001, 0x0A0000000099


def site_with(mac="0a:00:00:00:00:01"):
    router = {"name": "r", "switch": "0x1", "port": 1, "prefixes": ["10.0.0.0/24"], "mac": mac}
    return parse_site(
        {"endpoints": [router, {"name": "h", "switch": "0x1", "port": 2, "prefixes": "10.1.0.1"}]}
    )


class Port:
    def __init__(self):
        self.now, self.site = 100.0, site_with()
        self.neighbours = Neighbours(self.site, {}, Journal(), lambda: self.now, lambda: None)

    def hear(self, mac, address=None, name="r", after=5):
        self.now += after
        self.neighbours.heard(self.site.endpoint[name], mac, address)
        return self.neighbours.macs[name]

    def wait(self, seconds, name="r"):
        self.now += seconds
        self.neighbours.settle(name)
        return self.neighbours.macs[name]


@pytest.fixture
def port():
    return Port()


def test_a_router_that_takes_the_old_ones_address_is_followed_at_once(port):
    port.hear(GIVEN, "10.0.0.1")
    assert port.hear(OTHER, "10.0.0.1") == OTHER


@pytest.mark.parametrize(("answers", "expected"), [(True, GIVEN), (False, OTHER)])
def test_a_machine_with_another_address_is_followed_only_if_the_old_one_does_not_answer(
    port, answers, expected
):
    port.hear(GIVEN, "10.0.0.1")
    assert port.hear(OTHER, "10.0.0.2") == GIVEN
    assert list(port.neighbours.questions(port.site.endpoint["r"], routine=False)) == ["10.0.0.1"]
    if answers:
        port.hear(GIVEN, "10.0.0.1", after=0.5)
    assert port.wait(3) == expected


def test_the_given_address_comes_back_with_its_first_packet_and_then_stays(port):
    assert port.hear(OTHER) == GIVEN
    assert port.hear(OTHER, "10.0.0.2") == OTHER
    assert port.hear(GIVEN) == GIVEN
    assert (port.hear(OTHER, "10.0.0.2"), port.wait(60)) == (GIVEN, GIVEN)


def test_a_host_changes_its_address_once_a_second_at_most(port):
    assert [port.hear(mac, name="h", after=0.3) for mac in (2, 4, 6, 8)] == [2, 2, 2, 2]
    assert port.wait(0.2, "h") == 8


def test_an_edit_of_the_site_file_overrules_what_was_learned_and_a_reload_does_not(port):
    port.hear(OTHER, "10.0.0.1")
    port.neighbours.use(site_with())
    assert port.neighbours.macs["r"] == OTHER
    port.neighbours.use(site_with("0a:00:00:00:00:05"))
    assert port.neighbours.macs["r"] == 0x0A0000000005


def test_the_controllers_own_frames_are_read_back():
    source = bytes.fromhex("0a0000000099")
    frames = [
        neighbour_frames.arp_request("10.0.0.1", sender="10.0.0.2"),
        neighbour_frames.question("10.0.0.1"),
        neighbour_frames.question("fd00::1"),
        neighbour_frames.advertisement(Heard(GIVEN, "fd00::2", "fd00::3")),
    ]
    assert [neighbour_frames.read(frame) for frame in frames] == [None] * 4
    assert [neighbour_frames.read(frame[:6] + source + frame[12:]) for frame in frames] == [
        (OTHER, "10.0.0.2", None),
        (OTHER, None, None),
        (OTHER, neighbour_frames.FABRIC_ADDRESS, "fd00::1"),
        (OTHER, "fd00::3", None),
    ]


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.sampled_from([b"\x08\x06", b"\x86\xdd" + bytes(6) + b"\x3a\xff", b""]), st.binary(max_size=90))
def test_any_frame_gives_its_source_or_nothing(start, rest):
    heard = neighbour_frames.read(bytes(6) + OTHER.to_bytes(6, "big") + start + rest)
    assert heard is None or heard.mac == OTHER
