"""What a request's `match` may be, and how a faulty one is reported."""

import socket

import pytest

from ryu_apps.model.request import ChainRequest
from stringer_engine.errors import InputError
from stringer_engine.inputs.schema import validate


def request(match):
    return validate(ChainRequest, {"name": "web", "vnfs": [], "match": match})


def faults(match):
    with pytest.raises(InputError) as caught:
        request(match)
    return {fault.field: fault.message for fault in caught.value.faults}


@pytest.mark.parametrize(
    "match",
    [{}, {"protocol": "tcp"}, [{}], [{"protocol": "tcp"}], [{"protocol": "udp"}, {"protocol": 47}] * 2],
)
def test_a_match_is_given_back_as_it_was_sent(match):
    assert request(match).model_dump(mode="json", exclude_none=True)["match"] == match


@pytest.mark.parametrize(
    ("match", "field", "words"),
    [
        ({"protocol": "tpc"}, "match.protocol", "unknown protocol 'tpc'"),
        ([{}, {"protocol": "ospff"}], "match[1].protocol", "did you mean 'ospf'?"),
        ({"protocol": "ip"}, "match.protocol", "unknown protocol 'ip'"),
        ({"protocl": "tcp"}, "match.protocl", "did you mean 'protocol'?"),
        ([{}, {"protocl": "tcp"}], "match[1].protocl", "did you mean 'protocol'?"),
        ([{}, {"source_port_range_min": 1}], "match[1]", "needs a protocol"),
        ([{}, "tcp"], "match[1]", "must be a mapping"),
        ([[{}]], "match[0]", "must be a mapping"),
        ("tcp", "match", "must be a mapping"),
        (None, "match", "must be a mapping"),
        ([], "match", "must not be empty"),
        ([{}] * 257, "match", "the limit of 256"),
    ],
)
def test_a_fault_is_reported_once_and_where_it_is(match, field, words):
    found = faults(match)
    assert list(found) == [field]
    assert words in found[field]


@pytest.mark.parametrize(
    "ports", ["22 443", "80,443", "80, 443", "80;443", "80-90", "22\u00a0443", [80, 443]]
)
def test_several_ports_in_one_field_are_refused(ports):
    found = faults({"protocol": "tcp", "destination_port_range_min": ports})
    assert "give several classifiers" in found["match.destination_port_range_min"]


@pytest.mark.parametrize("port", [443, 443.0, "443", " 443 ", "443.0"])
def test_one_port_may_be_written_as_a_spreadsheet_does(port):
    assert request({"protocol": "tcp", "source_port_range_min": port}).match.source_port_range_min == 443


@pytest.mark.parametrize("name", ["igmp", "ipip", "egp", "rsvp", "GRE", "esp", "ah", "pim", "udplite"])
def test_a_protocols_name_becomes_its_number(name):
    assert request({"protocol": name}).match.protocol == getattr(socket, f"IPPROTO_{name.upper()}")


def test_icmp_for_ipv6_means_ipv6_under_each_of_its_names():
    assert request({"protocol": "ipv6-icmp"}) == request({"protocol": "icmpv6"})


def test_a_prefix_may_have_a_dotted_netmask():
    assert request({"source_ip_prefix": "10.1.0.0/255.255.0.0"}).match.source_ip_prefix == "10.1.0.0/16"
