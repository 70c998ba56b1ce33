"""What hosts of the lab, and clients of its API, cannot do to it."""

import contextlib
import socket
import urllib.parse

import pytest

from tests.certificates import make_certificates
from tests.lab.wire import UDP, Capture, datagram, echoed, failures, metric, raw_socket
from topologies.lab.errors import wait_for
from topologies.lab.held import request

CLIENT, INTERNET = bytes.fromhex("0a0000000001"), bytes.fromhex("0a0000000002")
LLDP = b"\x88\xcc"


@pytest.fixture
def steps(lab):
    """A real packet as each server of a chain received it."""
    lab.call("POST", "/v1/chains", request("c", "monitor ids", 100, "udp", 5000))
    with Capture(lab) as capture:
        assert echoed(lab, 5000, count=1) == 1
        return capture.packets(UDP, 5000)


def reached(capture, marker):
    return [seen.host for seen in capture.frames() if marker in seen.frame and len(seen.frame) < 70]


def test_a_forged_tag_from_a_gateway_skips_no_vnf(lab, steps):
    first, last = steps
    exit_tag = last.frame[6:11] + b"\xff"
    with Capture(lab, [first.host, last.host, "internet"]) as capture, raw_socket(lab, "client") as link:
        for number, (source, destination) in enumerate(
            [(last.frame[6:12], last.frame[:6]), (exit_tag, bytes.fromhex("020001000000"))]
        ):
            marker = b"forged%d" % number
            link.send(datagram(source, destination, 5000, marker))
            wait_for(lambda marker=marker: "internet" in reached(capture, marker), "the packet to arrive")
            assert reached(capture, marker) == [first.host, last.host, "internet"]


def test_a_server_cannot_inject_into_a_step_that_it_does_not_host(lab, steps):
    first, last = steps
    idle = next(server["name"] for server in lab.get("topology")["servers"] if not server["vnfs"])
    as_last_step = last.frame[6:12], last.frame[:6]
    with Capture(lab, ["internet", last.host]) as capture:
        for host in (idle, first.host):
            with raw_socket(lab, host) as link:
                link.send(datagram(*as_last_step, 5000, b"injected"))
                link.send(
                    datagram(last.frame[6:11] + b"\xff", bytes.fromhex("020001000000"), 5000, b"injected")
                )
                link.send(datagram(CLIENT, INTERNET, 5000, b"injected"))
        with raw_socket(lab, last.host) as link:
            link.send(datagram(*as_last_step, 5000, b"its own"))
        capture.wait_for(b"its own")
        assert echoed(lab, 5000) == 20
        assert reached(capture, b"injected") == []


def test_no_probe_leaves_the_fabric_and_a_replayed_one_makes_no_link(lab):
    links = lab.get("topology")["links"]
    hosts = ["client", "internet", "s0-0-0"]
    with (
        Capture(lab, hosts) as capture,
        raw_socket(lab, "fabric", lab.interfaces("core0", "border")[0]) as tap,
    ):
        probes = []
        while len(probes) < 4:
            probes += [frame for frame in [tap.recv(2000)] if frame[12:14] == LLDP]
        for host in hosts:
            with raw_socket(lab, host) as link:
                for probe in probes:
                    link.send(probe)
                    link.send(probe[:-10] + bytes(10))
        while tap.recv(2000)[12:14] != LLDP:
            pass
        assert [seen for seen in capture.frames() if seen.frame[12:14] == LLDP] == []
    topology = lab.get("topology")
    assert (topology["links"], topology["faults"]) == (links, [])


def test_stalled_http_clients_and_a_burst_of_packet_ins_do_not_hold_up_openflow(lab):
    earlier, address = failures(lab), urllib.parse.urlsplit(lab.url)
    head = f"POST /v1/chains HTTP/1.1\r\nAuthorization: Bearer {lab.token}\r\n".encode()
    head += b"Content-Length: 99\r\n\r\n["
    with contextlib.ExitStack() as stack:
        for number in range(100):
            stalled = stack.enter_context(socket.create_connection((address.hostname, address.port)))
            stalled.sendall(head[: 10 if number % 2 else None])
        links = [stack.enter_context(raw_socket(lab, host)) for host in ("client", "s3-1-1")]
        for round_number in range(5):
            for link in links * 2000:
                link.send(bytes.fromhex("0180c200000e") + CLIENT + LLDP + bytes(range(60)))
                link.send(INTERNET + bytes.fromhex("065300010000") + b"\x08\x00" + bytes(60))
            lab.call(
                "POST", "/v1/chains", request(f"c{round_number}", "monitor", 10, "udp", 5000 + round_number)
            )
        assert echoed(lab, 5004) == 20
    assert failures(lab) == earlier
    assert metric(lab, "openflow_errors_total") == 0


@pytest.mark.slow
def test_switches_connect_over_tls_and_only_with_a_certificate_of_the_site(new_lab, tmp_path):
    lab = new_lab("--k=2")
    ours, theirs = make_certificates(tmp_path / "ours"), make_certificates(tmp_path / "theirs")
    with lab.editing_site() as site:
        site["openflow"]["tls"] = {part: str(path) for part, path in ours.items()}
    switches = [switch["name"] for switch in lab.get("topology")["switches"]]
    lab.controller("kill")
    lab.run("fabric", "ovs-vsctl", "set-ssl", ours["key"], ours["certificate"], ours["ca"])
    for switch in switches:
        lab.run("fabric", "ovs-vsctl", "set", "Controller", switch, 'target="ssl:127.0.0.1:6653"')
    lab.controller("start")
    lab.call("POST", "/v1/chains", request("c", "monitor", 100, "udp", 5000))
    assert echoed(lab, 5000) == 20

    lab.run("fabric", "ovs-vsctl", "set-ssl", theirs["key"], theirs["certificate"], ours["ca"])
    lab.run("fabric", "ovs-appctl", "bridge/reconnect", "tor1-0")
    wait_for(lambda: "CERTIFICATE_VERIFY_FAILED" in lab.log.read_text(), "the stranger to be turned away")
    assert [s["name"] for s in lab.get("topology")["switches"] if s["rules"] is None] == ["tor1-0"]
