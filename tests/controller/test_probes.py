"""The LLDP parser believes its own fresh probes, and nothing else."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ryu_apps.fabric.discovery import MISSED_PROBES, Discovery
from ryu_apps.model.wiring import Port, Survey
from ryu_apps.openflow.probes import LIFETIME, LinkProbes

ports = st.builds(Port, st.integers(0, 2**64 - 1), st.integers(1, 2**32 - 1))
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=500)
HEADER = 14


@seeded
@given(ports, st.integers(0, 20))
def test_a_probe_names_its_port_once_however_it_is_padded(port, padding):
    probes = LinkProbes()
    frame = probes.make(port, now=100) + bytes(padding)
    assert probes.sender(frame, now=101) == port
    assert probes.sender(frame, now=102) is None


@seeded
@given(ports, st.data())
def test_an_altered_probe_never_names_another_port(port, data):
    probes = LinkProbes()
    frame = bytearray(probes.make(port, now=100))
    start = data.draw(st.integers(0, len(frame)))
    frame[start : start + data.draw(st.integers(0, 40))] = data.draw(st.binary(max_size=8))
    assert probes.sender(bytes(frame), now=101) in (None, port)


tlvs = st.builds(
    lambda kind, body, error: (kind << 9 | (len(body) + error) % 512).to_bytes(2, "big") + body,
    st.sampled_from([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 127]),
    st.binary(max_size=45),
    st.sampled_from([0, 0, 0, -1, 1]),
)


@seeded
@given(st.lists(tlvs, max_size=5), st.sampled_from([HEADER, HEADER + 32]), st.booleans())
def test_foreign_lldp_is_ignored(parts, kept, ended):
    probes = LinkProbes()
    frame = probes.make(Port(1, 1), now=100)[:kept] + b"".join(parts) + bytes(2 * ended)
    assert probes.sender(frame, now=101) is None


def test_a_stale_probe_and_another_controllers_are_ignored():
    probes = LinkProbes()
    assert probes.sender(probes.make(Port(1, 1), now=100), now=101 + LIFETIME) is None
    assert probes.sender(LinkProbes().make(Port(1, 1), now=200), now=200) is None


@pytest.mark.parametrize(("edge_ports", "links"), [((), 1), ([Port(2, 1)], 0)])
def test_even_an_authentic_probe_makes_no_link_at_a_server_or_gateway_port(edge_ports, links):
    discovery = Discovery(Survey(), edge_ports)
    for switch in (1, 2):
        discovery.connect(switch, "", [1], now=0)
    discovery.heard(Port(1, 1), Port(2, 1), now=0)
    discovery.heard(Port(2, 1), Port(1, 1), now=0)
    discovery.settle(now=5)
    survey = discovery.survey()
    assert (len(survey.live_links), len(survey.misplaced)) == (links, 1 - links)


def test_a_copy_that_overtakes_its_probe_by_way_of_a_gateway_breaks_no_link():
    discovery = Discovery(Survey(), [Port(2, 9)])
    for switch in (1, 2):
        discovery.connect(switch, "", [1, 9][:switch], now=0)
    discovery.heard(Port(1, 1), Port(2, 1), now=0)
    discovery.heard(Port(2, 1), Port(1, 1), now=0)
    discovery.settle(now=5)
    before = discovery.survey()
    assert before.live_links
    discovery.heard(Port(1, 1), Port(2, 9), now=6)
    assert discovery.survey() == before


@pytest.fixture
def half_found():
    """Switch 1 has a link to switch 2, and a live port of which nothing is known yet."""
    discovery = Discovery(Survey(), [])
    discovery.connect(1, "", [1, 2], now=0)
    discovery.connect(2, "", [1], now=0)
    discovery.heard(Port(1, 1), Port(2, 1), now=0)
    discovery.heard(Port(2, 1), Port(1, 1), now=0)
    return discovery


def test_a_stall_is_not_taken_for_the_end_of_discovery(half_found):
    assert not half_found.settle(now=5)
    assert not half_found.is_complete(now=5, waited=5, needed=[2])
    half_found.connect(3, "", [1], now=5)
    half_found.heard(Port(3, 1), Port(1, 2), now=5)
    assert not half_found.settle(now=10)
    half_found.heard(Port(1, 2), Port(3, 1), now=10)
    assert half_found.settle(now=11)
    assert half_found.is_complete(now=11, waited=11, needed=[2])
    assert len(half_found.survey().live_links) == 2


@pytest.mark.parametrize("port", ["leads nowhere", "flaps", "works one way"])
def test_a_port_without_a_link_holds_discovery_up_for_a_few_probes_only(half_found, port):
    for _ in range(MISSED_PROBES + 1):
        assert not half_found.settle(now=5)
        half_found.probed([Port(1, 2)])
        if port == "flaps":
            for alive in (False, True):
                half_found.set_port(Port(1, 2), alive)
        elif port == "works one way":
            half_found.heard(Port(1, 2), Port(2, 1), now=0)
    assert half_found.settle(now=5)
