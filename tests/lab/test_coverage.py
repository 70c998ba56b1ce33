"""Traffic that a chain matches passes its VNFs, whatever its sender does and whenever it began."""

import contextlib
import socket

import pytest

from tests.lab.test_endpoints import BESIDE_A, A, B, C, address, arrivals, deploy, mac, set_site, udp_frame
from tests.lab.wire import TCP, UDP, Capture, carries, client_socket, connect, listening, metric, raw_socket
from topologies.lab.errors import wait_for
from topologies.lab.held import request

pytestmark = pytest.mark.slow
TELNET, OTHER = 23, 8023


@pytest.fixture
def lab(lab_with_hosts):
    return lab_with_hosts


def chain(name, vnfs, match=None, **fields):
    return {"name": name, "vnfs": vnfs.split(), "rate": 100, "match": match or {}, **fields}


def reaches_telnet(lab, sender, receiver, to):
    """A connection to another port follows the SYN, and so shows that it has come as far as it will."""
    with Capture(lab, [receiver]) as capture, listening(lab, OTHER, receiver) as listener:
        with client_socket(lab, 0, "::" if ":" in to else "0.0.0.0", socket.SOCK_STREAM, sender) as telnet:
            telnet.setblocking(False)
            telnet.connect_ex((to, TELNET))
            near, far = connect(lab, listener, to, host=sender)
            with near, far:
                assert carries(near, far) and carries(far, near)
        ports = (seen.frame[36:38] if seen.is_ipv4 else seen.frame[56:58] for seen in capture.frames())
        return TELNET.to_bytes(2, "big") in ports


@pytest.mark.parametrize(("port", "vnfs"), [(179, ""), (443, "monitor")])
def test_a_source_port_opens_nothing_from_outside(lab, port, vnfs):
    _, own = deploy(lab, chain("all", "firewall"), request("own", vnfs, 100, "tcp", port))
    (firewall,) = lab.get("chains/all")["paths"][0]["servers"]
    with Capture(lab) as servers, Capture(lab, ["client"]) as inside:
        with client_socket(lab, port, kind=socket.SOCK_STREAM, host="internet") as attempt:
            attempt.setblocking(False)
            attempt.connect_ex(("10.1.0.1", 22))
            wait_for(lambda: servers.packets(TCP, 22), "the SYN")
        with listening(lab, port) as listener:
            near, far = connect(lab, listener)
        with near, far:
            assert carries(far, near)
        assert {seen.host for seen in servers.packets(TCP, 22)} == {firewall}
        assert {seen.host for seen in servers.packets(TCP, port)} == set(own["paths"][0]["servers"])
        assert inside.packets(TCP, 22) == []


def test_a_source_prefix_covers_every_host_in_it(lab):
    set_site(lab, unmatched="pass")
    assert reaches_telnet(lab, A, "internet", "10.2.0.1")
    (reply,) = deploy(lab, chain("c", "firewall", {"source_ip_prefix": "10.4.0.0/16"}))
    assert reply["state"] == "active" and {A, B, C} <= set(reply["ingress"])
    for sender in (A, BESIDE_A, B):
        assert not reaches_telnet(lab, sender, "internet", "10.2.0.1")
        assert not reaches_telnet(lab, sender, C, address(lab, C))


def test_a_destination_covers_every_sender(lab):
    set_site(lab, unmatched="pass")
    (reply,) = deploy(lab, chain("c", "firewall", {"destination_ip_prefix": address(lab, B)}))
    assert reply["egress"] == B
    for sender in (A, C, "h3-1-1", "client", "internet"):
        assert not reaches_telnet(lab, sender, B, address(lab, B))
    assert reaches_telnet(lab, A, C, address(lab, C))


def test_a_chain_between_two_hosts_covers_both_ip_versions(lab):
    set_site(lab, unmatched="pass")
    deploy(lab, chain("c", "firewall", ingress=A, egress=B))
    link_local = (
        lab.run(B, "ip", "-6", "-brief", "address", "show", "scope", "link").split()[-1].partition("/")[0]
    )
    assert not reaches_telnet(lab, A, B, address(lab, B))
    assert not reaches_telnet(lab, A, B, address(lab, B, 6))
    assert reaches_telnet(lab, C, B, address(lab, B, 6))
    with Capture(lab) as servers:
        lab.run(A, "ping", "-c1", "-W30", "-p6c696e6b", f"{link_local}%{A}-eth0")
        assert len(arrivals(servers, b"linklink")) == 2


def test_a_vlan_tag_takes_no_frame_past_a_chain_or_the_source_check(lab):
    set_site(lab, unmatched="pass")
    deploy(lab, chain("c", "firewall", ingress=A, egress=B))
    before = metric(lab, "vlan_frames_dropped_total")
    with Capture(lab, [B]) as capture:
        for sender in (A, C):
            frame = udp_frame(mac(lab, B), mac(lab, sender), address(lab, A), address(lab, B), b"tagged")
            with raw_socket(lab, sender) as link:
                for tag in (b"\x81\x00\x00\x05", b"\x81\x00\x00\x00", b"\x88\xa8\x00\x05"):
                    link.send(frame[:12] + tag + frame[12:])
        wait_for(lambda: metric(lab, "vlan_frames_dropped_total") == before + 6, "all six to be counted")
        assert arrivals(capture, b"tagged") == []


@pytest.mark.kernel
@pytest.mark.parametrize("edit", ["a first chain", "a further VNF", "a narrower chain"])
def test_a_new_firewall_stops_open_telnet_at_once_and_no_other_connection(lab, edit):
    set_site(lab, unmatched="pass")
    if edit != "a first chain":
        deploy(lab, chain("c", "nat"))
    after = {
        "a first chain": chain("c", "firewall"),
        "a further VNF": chain("c", "nat firewall"),
        "a narrower chain": request(
            "d", "nat firewall", 100, "tcp", TELNET, ingress="inside", egress="outside"
        ),
    }[edit]
    with contextlib.ExitStack() as stack:
        listeners = (stack.enter_context(listening(lab, port)) for port in (TELNET, OTHER))
        telnet, other = (tuple(map(stack.enter_context, connect(lab, listener))) for listener in listeners)
        assert carries(*telnet) and carries(*other)
        lab.call("PUT", "/v1/chains", [after])
        lab.wait_for_flow_caches()
        with Capture(lab) as servers, Capture(lab, ["client", "internet"]) as ends:
            for end in reversed(telnet):
                end.send(b"secret")
            (firewall,) = lab.get(f"chains/{after['name']}")["paths"][0]["servers"][-1:]
            wait_for(lambda: arrivals(servers, b"secret").count(firewall) >= 2, "both to meet the firewall")
            assert carries(*other) and carries(*reversed(other))
            assert arrivals(ends, b"secret") == []


@pytest.mark.kernel
def test_an_answer_that_comes_first_after_an_edit_passes_the_new_vnf(lab):
    deploy(lab, chain("broad", "monitor", ingress=A, egress=B))
    with listening(lab, OTHER, B) as listener:
        near, far = connect(lab, listener, address(lab, B), host=A)
    with near, far:
        assert carries(near, far)
        (narrow,) = deploy(lab, request("narrow", "ids", 100, "tcp", OTHER, ingress=A, egress=B))
        with Capture(lab) as servers:
            far.send(b"pushed")
            assert near.recv(6) == b"pushed"
            assert arrivals(servers, b"pushed")[-1] == narrow["paths"][0]["servers"][0]


def test_an_unmatched_connection_is_answered_through_the_gateway_that_opened_it(lab):
    set_site(lab, unmatched="pass")
    deploy(lab, chain("c", "monitor", ingress="inside", egress=B))
    for host, name, source, chains in (
        ("internet", "outside", "10.2.0.1", None),
        ("client", "inside", "10.1.0.1", "c"),
    ):
        trace = lab.get(f"trace?protocol=tcp&source={source}&destination={address(lab, B)}&ingress={name}")
        with listening(lab, OTHER, B) as listener, Capture(lab) as servers:
            near, far = connect(lab, listener, address(lab, B), host=host)
            with near, far:
                assert carries(near, far) and carries(far, near)
            assert trace["chain"] == chains
            assert any(
                socket.inet_aton(source) in seen.frame for seen in servers.packets(TCP, OTHER, True)
            ) == bool(chains)


def test_a_flow_that_matched_in_reverse_moves_to_its_own_chain_at_once(lab):
    udp = {"protocol": "udp"}
    deploy(lab, chain("there", "firewall", udp, ingress=A, egress=B))
    with (
        client_socket(lab, 50_000, host=B) as tunnel,
        client_socket(lab, 4789, host=A) as end,
        Capture(lab) as servers,
    ):
        tunnel.sendto(b"refused", (address(lab, A), 4789))
        servers.wait_for(b"refused")
        deploy(lab, chain("back", "firewall", udp, ingress=B, egress=A))
        tunnel.sendto(b"admitted", (address(lab, A), 4789))
        assert end.recv(100) == b"admitted"


def test_a_balancers_packets_go_to_whichever_back_end_it_has_chosen(lab):
    with lab.editing_site() as site:
        for endpoint in site["endpoints"]:
            endpoint["prefixes"] += {B: ["10.2.0.11"], C: ["10.2.0.12"]}.get(endpoint["name"], [])
    lab.call("POST", "/v1/reload")
    deploy(lab, chain("web", "balancer", {"protocol": "udp"}, ingress="inside", egress=[B, C, "outside"]))
    with Capture(lab, [B, C, "internet"]) as capture:
        for _ in range(4):
            with client_socket(lab) as flow:
                flow.sendto(b"balanced", ("10.2.0.100", 5000))
        wait_for(lambda: len(capture.packets(UDP, 5000)) == 4, "all four")
        got = sorted((seen.host, socket.inet_ntoa(seen.frame[30:34])) for seen in capture.packets(UDP, 5000))
    assert got == [(C, "10.2.0.12")] * 2 + [(B, "10.2.0.11")] * 2
