"""Protocols, ports and addresses as a firewall's rule table has them."""

import json
import re
from pathlib import Path

import pytest
import yaml

from stringer_engine import InputError
from tests.engine.sheets import planned, requested, traffic

RANGE = "protocol,destination_port_range_min,destination_port_range_max"


def table(columns, cells):
    return f"name,vnfs,rate,{columns}\nx,nat,3,{cells}\n"


@pytest.mark.parametrize(
    ("columns", "cells", "expected"),
    [
        ("Protocol,Source port,Destination port", "tcp,,443", "tcp *>*:443"),
        ("Proto,Src IP,Dst IP,Dst port", "TCP,10.1.0.0/16,10.2.0.1,443", "tcp 10.1.0.0/16>10.2.0.1/32:443"),
        ("protocol,port", 'tcp,"80,443"', "tcp *>*:443; tcp *>*:80"),
        ("protocol,port", "tcp,80; 8000 - 8100; https", "tcp *>*:443; tcp *>*:80; tcp *>*:8000-8100"),
        ("protocol,port", "tcp,80/443", "tcp *>*:443; tcp *>*:80"),
        ("protocol,port", "tcp,>1023", "tcp *>*:1024-65535"),
        ("Source,Destination", "10.1.0.0 0.0.255.255,0.0.0.0 255.255.255.255", "* 10.1.0.0/16>0.0.0.0/0"),
        ("protocol", '"udp/500, esp"', "50 *>*; udp *>*:500"),
        ("TCP ports,UDP ports", "80; https,53", "tcp *>*:443; tcp *>*:80; udp *>*:53"),
        ("TCP ports,UDP ports", "-,any", "udp *>*"),
        ("protocol", "tcp/17", "tcp *>*:17"),
        ("protocol,port", "tcp,443.0", "tcp *>*:443"),
        ("protocol,port", "TCP/UDP,53", "tcp *>*:53; udp *>*:53"),
        ("protocol,port", "17,53", "17 *>*:53"),
        ("protocol,port", "HTTPS,8443", "tcp *>*:8443"),
        ("protocol,port", ",dns", "tcp *>*:53; udp *>*:53"),
        ("protocol,port", "udp,dns", "udp *>*:53"),
        ("Service", '"tcp/80,443; udp/53; icmp"', "icmp *>*; tcp *>*:443; tcp *>*:80; udp *>*:53"),
        ("Ports", '"80,443/tcp, 53/udp"', "tcp *>*:443; tcp *>*:80; udp *>*:53"),
        ("Ports", '"TCP: 80, 443\nUDP: 53"', "tcp *>*:443; tcp *>*:80; udp *>*:53"),
        ("Ports", '"443/tcp; 500,4500/udp"', "tcp *>*:443; udp *>*:4500; udp *>*:500"),
        (
            "Source IP,Mask,Destination,Mask",
            "10.1.0.0,255.255.0.0,10.2.0.0,/24",
            "* 10.1.0.0/16>10.2.0.0/24",
        ),
        ("Source,Wildcard,Destination,Mask", "10.1.0.0,0.0.0.255,any,0", "* 10.1.0.0/24>*"),
        ("Source", "10.0.0.8-15", "* 10.0.0.8/29>*"),
        ("protocol", '"47, 500/udp"', "47 *>*; udp *>*:500"),
        ("Source", "10.1.0.1 0.0.0.0", "* 10.1.0.1/32>*"),
        ("protocol", "tcp/443", "tcp *>*:443"),
        ("protocol", "tcp+udp", "tcp *>*; udp *>*"),
        ("protocol", "6/17", "17 *>*; 6 *>*"),
        ("protocol", "http", "tcp *>*:80"),
        ("protocol", "GRE/esp", "47 *>*; 50 *>*"),
        ("protocol", "ipv6-icmp", "icmpv6 *>*"),
        *(("protocol", word, "* *>*") for word in ("any", "*", "IP", "all")),
        (RANGE, "tcp,any,any", "tcp *>*"),
        (RANGE, "tcp,1024,*", "tcp *>*:1024-65535"),
        (RANGE, ",0,65535", "* *>*"),
        ("Source,Destination", "any,10.2.0.0 255.255.0.0", "* *>10.2.0.0/16"),
        ("Source", "10.1.0.0 0.0.0.255; 10.3.0.1", "* 10.1.0.0/24>*; * 10.3.0.1/32>*"),
        ("Source", "10.0.0.8 - 10.0.0.19", "* 10.0.0.16/30>*; * 10.0.0.8/29>*"),
        (
            "From,To",
            "10.1.0.0/16 fd01::/64,fd02::1 10.2.0.1",
            "* 10.1.0.0/16>10.2.0.1/32; * fd01::/64>fd02::1/128",
        ),
        ("IP version,protocol", "both,tcp", "tcp *>*"),
    ],
)
def test_lists_ranges_names_and_wildcards_give_their_classifiers(tmp_path, columns, cells, expected):
    (chain,), notices = requested(tmp_path, table(columns, cells))
    assert (traffic(chain), notices) == (expected.split("; "), [])


@pytest.mark.parametrize(
    ("cells", "expected", "notice"),
    [
        (",,", ["* *>*"], "an empty match takes all traffic"),
        ("0,,", ["0 *>*"], "protocol 0 is matched as it stands"),
        (
            "tcp,443,",
            ["tcp *>*:443-65535"],
            "with no destination_port_range_max, the match is that port and all above",
        ),
        (
            "tcp,,443",
            ["tcp *>*:0-443"],
            "with no destination_port_range_min, the match is that port and all below",
        ),
    ],
)
def test_a_port_that_may_be_meant_otherwise_gets_a_warning(tmp_path, cells, expected, notice):
    (chain,), (given,) = requested(tmp_path, table(RANGE, cells))
    assert traffic(chain) == expected
    assert given.startswith(f"line 2: {notice}")


@pytest.mark.parametrize(
    ("columns", "cells", "message"),
    [
        ("port", "443", "destination_port: a port needs a protocol"),
        ("protocol,port", "udp/esp,500", "destination_port: 'esp' is not tcp, udp or sctp"),
        ("protocol,port", "tcp,udp/53", "destination_port: is for udp, which is not the protocol given"),
        ("protocol,port", "tcp/udp,tcp/53", "protocol: no port is given for udp"),
        ("protocol,port", "tcp/80,443", "protocol: has ports too"),
        ("protocol,port", "tcp,80443", "destination_port: '80443' has a port above 65535"),
        ("protocol,port", "tcp,443-80", "destination_port: '443-80' has a range that runs backwards"),
        ("protocol,port", 'tcp,"32,768"', "destination_port: '32,768' may be one port or two"),
        ("protocol,port", 'tcp,"22, 3,389"', "destination_port: '22, 3,389' may have separators"),
        ("protocol,port", "udp,5060/61", "destination_port: '5060/61' may be a shorthand"),
        ("Source,Destination", "10.1.0.1,10.2.0.1:443", "match.destination_ip_prefix: '10.2.0.1:443' is not"),
        ("Source,Mask", "10.1.0.0 10.3.0.0,24", "source: has a mask in another column"),
        ("Service", "junos-https", "destination_port: unknown service 'junos-https'"),
        ("protocol", "icmp/8", "protocol: 'icmp/8' mixes names and numbers"),
        ("protocol", "ip/50", "protocol: ip is no protocol here"),
        ("protocol", "ipv6", "protocol: ipv6 is no protocol here"),
        ("TCP ports,UDP ports", "-,", "has neither a TCP port nor a UDP port"),
        ("protocol,port", "tcp,!22", "destination_port: '!22' is not a list of ports"),
        ("protocol,port", "tcp,not 22", "destination_port: unknown service 'not'"),
        ("protocol,port", "tcp,80.443", "destination_port: '80.443' is not a list of ports"),
        ("port", "tcp; udp/53", "destination_port: 'tcp; udp/53' has a protocol apart from its ports"),
        (RANGE, "tcp,80;443,8080", "destination_port_range_min: '80;443' is not one port in digits"),
        (RANGE, "tcp,https,", "destination_port_range_min: 'https' is not one port in digits"),
        ("protocol,port", "tcp,eq 22", "destination_port: unknown service 'eq'; write ports as in 80"),
        ("protocol,port", "tcp,http/8080", "destination_port: 'http/8080' mixes names and numbers"),
        ("protocol,port", "tcp,HTTPS (8443)", "destination_port: 'HTTPS (8443)' is not a list of ports"),
        ("protocol,port", 'tcp,"1024-65,535"', "destination_port: '1024-65,535' has a range that runs back"),
        ("protocol", "TCP/6", "protocol: 'TCP/6' may give the protocol's number or a port"),
        ("Ports", '"53/tcp,udp"', "destination_port: '53/tcp,udp' has protocols before and after ports"),
        ("Source", "10.1.*.*", "match.source_ip_prefix: '10.1.*.*' is not an IP address"),
        ("protocol", "tpc", "match.protocol: unknown protocol 'tpc'"),
        ("Source,Destination", "10.1.0.1 fd01::1,10.2.0.1", "source: fd01::1 is IPv6, unlike the rest"),
        ("Source IP", "10.1.0.1 !10.1.0.2", "match.source_ip_prefix: '!10.1.0.2' is not an IP address"),
        ("protocol,port", "tcp/udp," + ";".join(map(str, range(1, 130))), "its lists make 258 classifiers"),
    ],
    ids=lambda value: value[:20],
)
def test_a_match_that_is_not_clear_is_refused(tmp_path, columns, cells, message):
    with pytest.raises(InputError, match=f"line 2[:,] {re.escape(message)}") as refusal:
        requested(tmp_path, table(columns, cells))
    assert len(refusal.value.faults) == 1


@pytest.mark.parametrize(
    ("cells", "expected", "notice"),
    [
        ('tcp,"3,389"', ["tcp *>*:3389"], "is read as one number"),
        ("tcp,8 080", ["tcp *>*:8080"], "is read as one number"),
        ('tcp,"22,443"', ["tcp *>*:22", "tcp *>*:443"], "are read as two ports"),
        ("tcp,22 443", ["tcp *>*:22", "tcp *>*:443"], "are read as two ports"),
        ('"tcp\nudp","22\n69"', ["tcp *>*:22", "tcp *>*:69", "udp *>*:22", "udp *>*:69"], "gets every port"),
    ],
)
def test_a_list_of_ports_that_may_be_meant_otherwise_gets_a_warning(tmp_path, cells, expected, notice):
    (chain,), (given,) = requested(tmp_path, table("protocol,port", cells))
    assert traffic(chain) == expected
    assert notice in given


def test_a_network_with_no_length_is_one_address_with_a_warning(tmp_path):
    (chain,), (notice,) = requested(tmp_path, table("Source", "10.1.2.0"))
    assert traffic(chain) == ["* 10.1.2.0/32>*"]
    assert notice.startswith("line 2: an address with no length is that one address")


@pytest.mark.parametrize("title", ["Rule ID", "Flow", "Policy"])
def test_a_firewalls_column_of_services_gives_the_ports_and_not_the_names(tmp_path, title):
    text = f"{title},Source,Service,Service chain,Mbps\nR1,10.1.0.0/16,HTTPS,nat,8"
    (chain,), notices = requested(tmp_path, text)
    assert (chain.name, traffic(chain), notices) == ("R1", ["tcp 10.1.0.0/16>*:443"], [])


def test_services_are_names_only_if_that_leaves_no_match_without_its_ports(tmp_path):
    with pytest.raises(InputError, match="line 1: the column 'Service' may hold ports or names"):
        requested(tmp_path, "Service,Source,VNFs,Mbps\nhttps,10.1.0.0/16,nat,8")
    (chain,) = requested(tmp_path, "Service,Port,VNFs,Mbps\nhttps,tcp/8443,nat,8").chains
    assert (chain.name, traffic(chain)) == ("https", ["tcp *>*:8443"])
    assert planned(tmp_path, "Service,VNFs,Mbps\nhttps,nat,8").chains[0].name == "https"


def test_a_table_with_no_match_is_not_taken_for_all_traffic(tmp_path):
    with pytest.raises(InputError, match="line 1: has no column for the match"):
        requested(tmp_path, "name,vnfs,rate\nx,nat,3")


def test_a_source_that_is_no_address_names_an_endpoint(tmp_path):
    (chain,) = requested(tmp_path, table("Source,Destination,Description", "Inside,10.2.0.1,CHG-17")).chains
    assert (chain.ingress, chain.egress, traffic(chain)) == ("inside", None, ["* *>10.2.0.1/32"])
    assert chain.description == "CHG-17"


def test_a_header_may_take_two_rows(tmp_path):
    text = "Name,VNFs,Rate,Protocol,Source,,Destination,\n,,Mbit/s,,IP,Port,IP,Port\n"
    text += "x,nat,8,udp,10.1.0.1,123,,53"
    (chain,), notices = requested(tmp_path, text)
    assert (chain.to_chain(1000).rate, traffic(chain), notices) == (1000, ["udp 10.1.0.1/32:123>*:53"], [])


def test_a_row_that_repeats_the_name_above_adds_a_classifier(tmp_path):
    text = table("protocol,port", "tcp,80") + "x,,,udp,any\n"
    assert [traffic(chain) for chain in requested(tmp_path, text).chains] == [["tcp *>*:80", "udp *>*"]]
    assert [chain.rate for chain in planned(tmp_path, text).chains] == [3]


@pytest.mark.parametrize("name", ["Total", "#2", "## x", "Notes:"])
def test_a_further_classifier_is_read_whatever_its_chain_is_called(tmp_path, name):
    (chain,) = requested(tmp_path, f"name,vnfs,rate,protocol\n{name},nat,3,47\n{name},,,50").chains
    assert traffic(chain) == ["47 *>*", "50 *>*"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("x,nat,3,udp,53", "line 3, name: 'x' is already used by line 2; to add a classifier"),
        ("x,ids,,udp,53", "line 3, name: 'x' is already used by line 2"),
        ("x,,,udp,", "line 3, destination_port: is empty, but not in line 2; repeat the value, or write any"),
        (",,,udp,53", "line 3, name: is required; to add a classifier"),
        ("\n,,,,8080", "line 4, destination_port: a port needs a protocol"),
    ],
)
def test_a_further_row_that_is_not_clear_is_refused(tmp_path, row, message):
    with pytest.raises(InputError, match=re.escape(message)):
        requested(tmp_path, table("protocol,port", "tcp,80") + row)


LONG = {
    "ID": "7c1d",
    "Name": "fc-web",
    "Protocol": "tcp",
    "Ethertype": "IPv4",
    "Source IP": "10.1.0.0/16",
    "Destination IP": None,
    "Logical Source Port": "93ab",
    "Logical Destination Port": None,
    "Source Port Range Min": None,
    "Source Port Range Max": None,
    "Destination Port Range Min": 80,
    "Destination Port Range Max": 90,
    "L7 Parameters": {},
    "Description": "",
    "Project": "e4f0",
    "vnfs": "firewall",
    "rate": 300,
}
AS_THE_API = {
    re.sub("_ip$", "_ip_prefix", key.lower().replace(" ", "_")): value for key, value in LONG.items()
}
SUMMARY = [
    "protocol: TCP,",
    "source[port]: 10.1.0.0/16[any:any],",
    "destination[port]: any[80:90],",
    "neutron_source_port: 93ab,",
    "neutron_destination_port: None,",
    "l7_parameters: {}",
]
RULE = "+------+--------+---------+----------+------+\n"
LISTINGS = {
    "long.csv": ",".join(f'"{key}"' for key in LONG)
    + "\n"
    + ",".join(f'"{"" if v is None else v}"' for v in LONG.values()),
    "long.txt": f"{RULE}| {' | '.join(LONG)} |\n{RULE}| {' | '.join(map(str, LONG.values()))} |\n{RULE}",
    "long.json": json.dumps([LONG]),
    "long.yaml": yaml.safe_dump([LONG]),
    "api.json": json.dumps({"flow_classifiers": [AS_THE_API]}),
    "short.csv": 'ID,Name,Summary,vnfs,rate\n7c1d,fc-web,"' + "\n".join(SUMMARY) + '",firewall,300',
    "short.txt": f"{RULE}| ID | Name | Summary | vnfs | rate |\n{RULE}"
    + f"| 7c1d | fc-web | {SUMMARY[0]} | firewall | 300 |\n"
    + "".join(f"|  |  | {line} |  |  |\n" for line in SUMMARY[1:])
    + RULE,
}


@pytest.mark.parametrize("name", LISTINGS)
def test_openstacks_listing_is_read_once_it_has_vnfs_and_rates(tmp_path, name):
    (chain,), notices = requested(tmp_path, LISTINGS[name], name)
    assert (chain.name, chain.vnfs, chain.rate) == ("fc-web", ("firewall",), 300)
    assert traffic(chain) == ["tcp 10.1.0.0/16>*:80-90"]
    assert any("a Neutron port means nothing here" in notice for notice in notices)


def test_openstacks_listing_alone_is_told_what_it_lacks(tmp_path):
    with pytest.raises(InputError, match=r"the column 'vnfs' is missing.*\n.*the column 'rate' is missing"):
        requested(tmp_path, 'ID,Name,Summary\n7c1d,fc-web,"protocol: any"')


def test_the_manuals_example_gives_the_warnings_that_it_shows(tmp_path):
    page = (Path(__file__).parents[2] / "docs/spreadsheets.md").read_text()
    chains, notices = requested(tmp_path, re.search(r"```csv\n(.*?)```", page, re.DOTALL)[1])
    assert [len(chain.matches) for chain in chains] == [2, 2]
    assert notices == re.findall("Warning: chains.csv: (.*)", page)
