"""Chains whose match is a list of classifiers, and chains' descriptions, on the model network."""

from dataclasses import replace

import pytest

from ryu_apps.flows.protocols import FIRST, LATER
from ryu_apps.flows.tables import Table
from ryu_apps.reconcile.planning.changes import Change
from ryu_apps.runtime.errors import Conflict
from tests.controller.model.network import datagram, reply_to, segment
from tests.controller.model.rig import Rig, to_ports
from tests.controller.test_api import client_of
from tests.controller.test_connections import Tcp, pass_time, phases
from tests.controller.test_endpoints import ADDRESS, A, B, C, packet, with_hosts


def chain(name, vnfs, *matches, **fields):
    return {"name": name, "vnfs": vnfs.split(), "rate": 100, "match": list(matches), **fields}


def between(source, destination):
    ends = {"source_ip_prefix": source, "destination_ip_prefix": destination}
    return {field: ADDRESS.get(end, end) for field, end in ends.items()}


@pytest.fixture
def rig():
    return Rig("leaf-spine")


def test_a_packet_that_any_classifier_matches_takes_the_chains_one_path_both_ways(rig):
    matches = [to_ports(p, *ports) for p in ("tcp", "udp") for ports in ((80,), (443,), (8000, 8100))]
    rig.put(chain("web", "nat ids", *matches, to_ports("udp", 53, ethertype="IPv6")))
    (path,) = rig.services["web"].paths
    for port in (80, 443, 8000, 8100):
        connection = Tcp(rig, port, port)
        assert connection.visits == list(path.steps) and connection.is_intact()
    for header in (datagram(1, 443), datagram(1, 53, version=6)):
        journey = rig.network.send(header)
        assert journey.visits == list(path.steps)
        assert rig.network.send(reply_to(journey.arrived), "internet").visits == journey.visits[::-1]
    for header in (datagram(2, 53), datagram(2, 81, version=6), segment(1, 81, "S"), datagram(1, 8101)):
        assert not rig.network.send(header).arrived
    assert rig.network.send(datagram(3, 8050, version=6)).vnfs == ["nat", "ids"]
    assert rig.network.send(reply_to(datagram(9, 8050)), "internet").vnfs == []


def test_the_most_specific_classifier_wins_whichever_chain_has_it(rig):
    rig.put(chain("a", "ids", to_ports("udp", 50), to_ports("udp", 1, 99), to_ports("udp", 200, 299)))
    rig.put(chain("b", "firewall", to_ports("udp", 40, 60), to_ports("udp", 100, 400)))
    rig.restart()
    rig.put(chain("c", "", to_ports("udp", 250), to_ports("udp", 45, 55)))
    api, vnfs = client_of(rig), {"a": ["ids"], "b": ["firewall"], "c": []}
    for port, name in {50: "a", 51: "c", 60: "b", 61: "a", 100: "b", 200: "a", 250: "c", 300: "b"}.items():
        journey = rig.network.send(datagram(1, port))
        assert journey.arrived and journey.vnfs == vnfs[name]
        query = f"protocol=udp&source=11.0.0.1&destination=10.2.0.1&destination_port={port}"
        assert api.get(f"/v1/trace?{query}").json["chain"] == name
    rig.delete("b")
    assert [rig.network.send(datagram(2, port)).vnfs for port in (50, 51, 60)] == [["ids"], [], ["ids"]]


def test_a_conflict_names_both_classifiers(rig):
    api = client_of(rig)
    api.post("/v1/chains", json=chain("a", "ids", to_ports("udp", 90, 99), to_ports("udp", 10, 20)))
    for ports, words in (
        ((10, 20), "match[1] of b matches the same traffic as match[1] of the chain a"),
        ((95, 105), "match[1] of b overlaps match[0] of the chain a, and neither is more specific"),
    ):
        reply = api.post("/v1/chains", json=chain("b", "ids", to_ports("udp", 500), to_ports("udp", *ports)))
        assert (reply.status_code, reply.json["errors"]) == (409, [{"field": "match[1]", "message": words}])
    assert list(rig.services) == ["a"]


def test_classifiers_that_overlap_or_repeat_count_a_connection_and_a_rule_once(rig):
    before = len(rig.border.tables[Table.CLASSIFY])
    # The blocks are 80, 80-81 and 82, and 81 and 82. Each has a rule for both directions of both IP versions.
    web = chain("web", "ids", *(to_ports("tcp", *ports) for ports in ((80,), (80,), (80, 82), (81, 82))))
    counted = rig.put(web, dry_run=True).rules.after
    rig.put(web)
    assert len(rig.border.rules) == counted
    assert len(rig.border.tables[Table.CLASSIFY]) - before == 4 * 4
    for port in (80, 81, 82):
        Tcp(rig, port, port)
    pass_time(rig, 2)
    assert rig.controller.pins.of_chain == {"web": 3}


def test_a_packet_that_several_classifiers_match_is_measured_and_policed_once(rig):
    rig.set_policy(police=True)
    before = set(rig.border.meters)
    rig.put(chain("c", "ids", {"protocol": "udp"}, to_ports("udp", 50, 53), to_ports("udp", 53, 54)))
    rig.put(chain("inner", "ids", to_ports("udp", 50), rate=7))
    rig.wait(1)
    for flow, port in enumerate((52, 53, 54, 55) * 5):
        assert rig.network.send(reply_to(rig.network.send(datagram(flow, port)).arrived), "internet").arrived
    rig.wait(10)
    assert rig.controller.telemetry.of_chain("c") == pytest.approx(4)
    added = [meter for number, meter in rig.border.meters.items() if number not in before]
    assert sorted(meter.rate for meter in added if not meter.kilobits) == [7, 100]
    policing = [
        r for r in rig.border.tables[Table.POLICE].values() if not rig.border.meters[r.meter].kilobits
    ]
    assert {rig.border.meters[r.meter].rate: rig.border.hits[r.cookie] for r in policing} == {7: 0, 100: 40}


@pytest.mark.parametrize("version", [4, 6])
def test_fragments_take_the_chain_of_the_most_specific_classifier(rig, version):
    def ports(low, high, source=None):
        sources = {"source_port_range_min": source, "source_port_range_max": source}
        return to_ports("udp", low, high, ethertype=f"IPv{version}", **sources)

    rig.put(chain("a", "ids", ports(50, 59), ports(55, 55, 1000), ports(70, 70, 1000), ports(71, 71, 1001)))
    rig.put(chain("b", "firewall", ports(54, 56)))
    for port, vnfs in {50: ["ids"], 54: ["firewall"], 55: ["ids"], 70: ["ids"], 71: []}.items():
        asked = datagram(1, port, version)
        for header, sender in ((asked, "client"), (reply_to(asked), "internet")):
            for bits, _ in (FIRST, LATER):
                journey = rig.network.send(header | {"ip_frag": bits}, sender)
                assert (journey.vnfs, bool(journey.arrived)) == (vnfs, bool(vnfs))


def test_a_list_whose_classifiers_together_pass_the_rule_limit_is_refused():
    rig = Rig("leaf-spine", rule_limit=1000)
    wide = [to_ports("udp", 1, 65534, source_ip_prefix=f"11.0.0.{host}") for host in range(20)]
    for dry_run in (True, False):
        with pytest.raises(Conflict, match="take at least 1,200 rules"):
            rig.put(chain("wide", "ids", *wide), dry_run=dry_run)
    rig.put(chain("wide", "ids", *wide[:1] * 20))
    assert rig.reported == {"wide": "active"}


def test_open_connections_outlive_an_edit_of_the_list_while_they_still_match(rig):
    rig.put(chain("web", "nat", to_ports("tcp", 80), to_ports("tcp", 443)))
    kept, dropped = Tcp(rig, 1, 80), Tcp(rig, 2, 443)
    intact = []
    rig.after_write = lambda: intact.append(kept.is_intact())
    rig.put(chain("web", "nat", to_ports("tcp", 8080), to_ports("tcp", 80)))
    assert Tcp(rig, 3, 8080).is_intact()
    assert not dropped.answer("A").arrived and not dropped.send("A").arrived
    assert not rig.network.send(segment(4, 443, "S")).arrived
    pass_time(rig, 400)
    assert intact and all(intact) and kept.is_intact()


def test_a_broader_chain_keeps_its_path_unless_an_edit_takes_traffic_from_it(rig):
    dns = to_ports("udp", 53)
    rig.put(chain("all", "ids", {"protocol": "udp"}), chain("dns", "nat", dns))
    rig.put(chain("dns", "nat", dns, to_ports("tcp", 53)))
    assert phases(rig, "all") == ["active"]
    assert rig.network.send(datagram(1, 853)).vnfs == ["ids"]
    rig.put(chain("dns", "nat", dns, to_ports("udp", 853)))
    assert rig.network.send(datagram(1, 853)).vnfs == ["nat"]


def test_a_match_is_kept_as_it_was_sent_and_its_form_changes_no_rule(rig):
    one, other = to_ports("tcp", 80), to_ports("udp", 53)
    for forms in ((one, [one], [one, one]), ([one, other], [other, one])):
        rig.put(chain("c", "ids") | {"match": forms[0]})
        contents = rig.network.contents()
        for form in forms:
            rig.put(chain("c", "ids") | {"match": form})
            rig.restart()
            api = client_of(rig)
            reply = api.get("/v1/chains/c").json
            assert without_nulls(reply["match"]) == form
            assert api.put("/v1/chains", json=[reply]).json["updated"] == []
            assert rig.network.contents() == contents


def without_nulls(match):
    if isinstance(match, list):
        return list(map(without_nulls, match))
    return {field: value for field, value in match.items() if value is not None}


def test_a_chain_that_fails_open_passes_what_any_classifier_matches(rig):
    rig.put(chain("c", "ids", to_ports("udp", 53), to_ports("udp", 123), fail_open=True))
    rig.broken_vnfs = {"ids"}
    rig.set_down(rig.services["c"].active[0].servers[0])
    journeys = [rig.network.send(datagram(1, port)) for port in (53, 123, 124)]
    assert [(j.vnfs, j.receiver) for j in journeys] == [([], "internet"), ([], "internet"), ([], None)]


def test_each_classifier_must_carry_something_and_may_have_endpoints_of_its_own():
    rig, _ = with_hosts()
    api = client_of(rig)
    for second, fields, field, words in (
        (between(A, C), {"egress": B}, "egress", "match[1] could carry nothing"),
        (between("10.3.0.1", B), {}, "match[1].source_ip_prefix", "belongs to the VNFs"),
    ):
        reply = api.post("/v1/chains", json=chain("c", "ids", between(A, B), second, **fields))
        (error,) = reply.json["errors"]
        assert (reply.status_code, error["field"]) == (422, field)
        assert words in error["message"]
    rig.put(chain("c", "ids", between(A, B) | to_ports("udp", 53), to_ports("udp", 54), ingress=A, egress=B))
    assert [rig.network.send(packet(A, B, port), A).receiver for port in (53, 54, 55)] == [B, B, None]
    reply = api.put("/v1/chains/c", json=chain("c", "ids", between(A, B), between(B, C))).json
    assert (reply["ingress"], reply["egress"]) == (sorted([A, B]), sorted([B, C]))
    assert [rig.network.send(packet(*ends), ends[0]).receiver for ends in ((A, B), (B, C), (A, C))] == [
        B,
        C,
        None,
    ]


def test_a_chain_without_vnfs_passes_the_multicast_of_each_classifier():
    rig, _ = with_hosts()
    rig.put(chain("c", "", to_ports("udp", 50, 53), to_ports("udp", 53, 54), ingress=A, egress=B))
    receivers = [rig.network.send(packet(A, "239.1.1.1", port), A).receiver for port in (50, 53, 54, 55)]
    assert receivers == [B, B, B, None]


def test_multicast_is_not_copied_past_a_narrower_chain_with_vnfs():
    rig, _ = with_hosts()
    ends = {"ingress": A, "egress": B}
    rig.put(chain("all", "", {}, **ends), chain("mdns", "firewall", to_ports("udp", 5353), **ends))
    rig.put(chain("video", "ids", {"destination_ip_prefix": "239.9.0.0/16"}, **ends))
    sent = (packet(A, "239.1.1.1", 9), packet(A, "239.1.1.1", 5353), packet(A, "239.9.0.1", 9))
    journeys = [rig.network.send(header, A) for header in sent]
    assert [(j.vnfs, j.receiver) for j in journeys] == [([], B), ([], None), (["ids"], B)]


def test_a_description_is_kept_and_shown_and_changing_it_moves_nothing(rig):
    api, web = client_of(rig), chain("web", "ids", to_ports("tcp", 80), description="Für Kunden")
    assert api.post("/v1/chains", json=web).json["description"] == "Für Kunden"
    rig.submit(with_demand("web", 150))
    written, paths = rig.controller.dataplane.rules_written, rig.services["web"].paths
    for text in ("Shop", None, "Ticket 7"):
        assert api.put("/v1/chains", json=[web | {"description": text}]).json["updated"] == ["web"]
        (shown,) = api.get("/v1/chains").json
        assert (shown["description"], shown["planned_rate"]) == (text, 150)
    assert (rig.controller.dataplane.rules_written, rig.services["web"].paths) == (written, paths)
    rig.restart()
    assert client_of(rig).get("/v1/chains/web").json["description"] == "Ticket 7"


def with_demand(name, rate):
    return lambda state, _: Change(
        "Followed", state.updated({name: replace(state.services[name], demand=rate)})
    )


def test_a_chain_that_has_no_path_can_be_described(rig):
    web = chain("web", "ids", to_ports("tcp", 80))
    rig.put(web)
    rig.broken_vnfs = {"ids"}
    rig.set_down(rig.services["web"].active[0].servers[0])
    state, driven = rig.reported["web"], len(rig.driven)
    assert state != "active"
    reply = client_of(rig).put("/v1/chains/web", json=web | {"description": "Broken"}).json
    assert (reply["description"], reply["state"], len(rig.driven)) == ("Broken", state, driven)
