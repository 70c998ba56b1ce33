"""Chains between any two endpoints, on the model network."""

import itertools
from ipaddress import ip_address

import pytest

from ryu_apps.model.fabric import Fabric
from ryu_apps.model.service import Instance
from ryu_apps.model.site_file import parse_site
from ryu_apps.model.wiring import Survey
from ryu_apps.reconcile.planning.equipment import equipment_of
from ryu_apps.runtime.errors import Conflict
from stringer_engine.inputs.problems import parse_problem
from stringer_engine.outputs.documents import problem_to_json
from tests.controller.model.network import Network, datagram, reply_to, segment, with_flags
from tests.controller.model.rig import Rig, site_document, without_border
from tests.controller.test_api import client_of
from tests.controller.test_connections import Tcp, pass_time, phases, scale_in
from tests.controller.test_fabric import RATES, levels
from topologies.blueprints import SHAPES, cable
from topologies.lab.held import request

A, BESIDE_A, B, C = "h0-0", "h0-1", "h3-0", "h1-0"
ADDRESS = {A: "10.4.0.1", BESIDE_A: "10.4.0.2", C: "10.4.0.3", B: "10.4.0.7"}


def with_hosts(border=True, shape="leaf-spine", **site):
    cabling = cable(SHAPES[shape](4, hosts=2, border=border), shuffle=1)
    listed = site_document(cabling)["endpoints"]
    endpoints = [{**end, "mac": f"0a:00:00:00:01:{number:02x}"} for number, end in enumerate(listed)]
    return Rig(cabling=cabling, endpoints=endpoints, **site), endpoints


def packet(source, destination, port=53):
    ends = {"ipv4_src": ADDRESS.get(source, source), "ipv4_dst": ADDRESS.get(destination, destination)}
    return datagram(0, port) | {field: int(ip_address(address)) for field, address in ends.items()}


def chain(name="c", vnfs="ids", source=None, destination=None, **fields):
    asked = request(name, vnfs, 10, "udp", 53, **fields)
    ends = {
        "source_ip_prefix": ADDRESS.get(source, source),
        "destination_ip_prefix": ADDRESS.get(destination, destination),
    }
    asked["match"] |= {field: prefix for field, prefix in ends.items() if prefix}
    return asked


def layers(cabling, **keys):
    site = parse_site(site_document(cabling) | {"switch_rates": RATES} | keys)
    fabric = Fabric(site, Network(cabling).survey())
    assert list(fabric.faults()) == []
    return levels(fabric), {fabric.name[switch]: layer for switch, layer in fabric.layer.items()}


@pytest.mark.parametrize(("shape", "k"), [("fat-tree", 4), ("fat-tree", 6), ("leaf-spine", 4), ("tree", 4)])
def test_the_layers_are_the_same_wherever_the_endpoints_are(shape, k):
    tree, named = layers(cable(SHAPES[shape](k), 3))
    bordered, borderless = (cable(SHAPES[shape](k, hosts=1, border=border), 3) for border in (True, False))
    assert layers(bordered) == (tree, named)
    gateways = site_document(bordered)["gateways"].values()
    routers = [
        {**gateway, "name": f"r{n}", "prefixes": [f"10.{n}.0.0/16"]} for n, gateway in enumerate(gateways, 1)
    ]
    if shape != "leaf-spine":  # where only the gateways tell a border from a leaf with hosts alone
        assert layers(bordered, gateways=None, endpoints=routers) == (tree, named)

    named.pop("border", None)
    assert layers(borderless) == (tree, named)
    hosts = [{"switch": end["switch"], "port": end["port"]} for end in site_document(borderless)["endpoints"]]
    for inside, outside in ((hosts[0], hosts[-1]), (hosts[1], {**hosts[1], "port": 99})):
        assert layers(borderless, endpoints=[], gateways={"inside": inside, "outside": outside}) == (
            tree,
            named,
        )


def test_before_any_link_is_known_there_is_still_a_tree():
    site = parse_site(site_document(cable(SHAPES["fat-tree"](4, hosts=1, border=False))))
    assert len(Fabric(site, Survey()).tree_switches) == 1


def test_a_chain_is_planned_and_predicted_on_its_own_route():
    rig, _ = with_hosts(border=False)
    api = client_of(rig)
    near = api.post("/v1/chains", json=chain("near", "ids", A, BESIDE_A, max_hops=2)).json
    assert near["paths"][0]["servers"][0] in ("s0-0", "s0-1")
    journey = rig.network.send(packet(A, BESIDE_A), A)
    assert (journey.switches, journey.receiver) == (["leaf0", "leaf0"], BESIDE_A)
    loaded = {
        node["name"]: node["planned_rate"] for node in api.get("/v1/nodes").json if node["planned_rate"]
    }
    assert loaded == {"leaf0": 20, near["paths"][0]["servers"][0]: 10}
    rack = rig.site.switch_rates.rack
    assert near["latency"] == pytest.approx(2 / (rack - 20) + 1 / (1000 - 10))
    (planned,) = parse_problem(api.get("/v1/problem").json).chains
    assert (planned.ingress, planned.egress) == (A, BESIDE_A)


def test_each_chain_takes_only_the_traffic_of_its_own_two_endpoints():
    rig, _ = with_hosts()
    rig.put(
        chain("gateways", "monitor"),
        chain("a-b", "ids", A, B),
        chain("a-c", "firewall", ingress=A, egress=C),
        chain("b-a", "nat", ingress=B, destination=A),
        chain("a-out", "ids ids", A, egress="outside"),
        chain("in-b", "nat ids", destination=B, ingress="inside"),
    )
    api, sent_from = client_of(rig), {"client": "10.1.0.1", "internet": "10.2.0.1"}
    expected = {
        ("client", "internet"): "gateways",
        (A, B): "a-b",
        (A, C): "a-c",
        (B, A): "b-a",
        (A, "internet"): "a-out",
        ("client", B): "in-b",
    }
    for sender, receiver in itertools.permutations([A, B, C, "client", "internet"], 2):
        if sender == "internet" or receiver == "client":
            continue
        source, destination = ({**ADDRESS, **sent_from}[host] for host in (sender, receiver))
        journey = rig.network.send(packet(source, destination), sender)
        trace = api.get(
            f"/v1/trace?protocol=udp&source={source}&destination={destination}&destination_port=53"
        ).json
        assert trace["chain"] == expected.get((sender, receiver))
        assert (journey.vnfs, journey.receiver) == (trace["vnfs"], receiver if trace["chain"] else None)
        if trace["chain"]:
            names = [
                {"client": "inside", "internet": "outside"}.get(host, host) for host in (sender, receiver)
            ]
            assert [trace["ingress"], trace["egress"]] == names
            back = rig.network.send(reply_to(journey.arrived), receiver)
            assert (back.visits, back.receiver) == (journey.visits[::-1], sender)
    assert not rig.network.send(packet(A, B), C).arrived
    assert not rig.network.send(packet(A, B), "client").arrived


@pytest.mark.parametrize(
    ("border", "fields", "field", "cause"),
    [
        (True, {"source": B, "ingress": A}, "ingress", f"10.4.0.7/32 belongs to {B}, not to {A}"),
        (
            True,
            {"destination": B, "egress": "outside"},
            "egress",
            f"belongs to {B}, not to the outside gateway",
        ),
        (True, {"source": "10.9.0.0/16", "ingress": A}, "ingress", "outside the prefixes"),
        (True, {"destination": "10.9.0.1", "egress": B}, "egress", "list it in vnf_prefixes"),
        (True, {"source": "10.3.0.1"}, "match.source_ip_prefix", "belongs to the VNFs"),
        (True, {"source": A, "destination": A}, "egress", f"begin and end at {A}"),
        (True, {"vnfs": "", "max_latency": 1}, "max_latency", "nothing is planned"),
        (True, {"ingress": "h0-O"}, "ingress", "unknown endpoint"),
        (True, {"destination": "239.1.1.1", "egress": [A, B]}, "egress", "must be one endpoint"),
        (True, {"ingress": [A, "h0-O"]}, "ingress", "unknown endpoint"),
        (
            False,
            {"source": A, "destination": "10.9.0.0/24"},
            "egress",
            "no endpoint's prefixes hold 10.9.0.0/24",
        ),
    ],
)
def test_a_chain_that_could_carry_nothing_is_refused_with_the_cause(border, fields, field, cause):
    reply = client_of(with_hosts(border)[0]).post("/v1/chains", json=chain(**fields))
    assert (reply.status_code, reply.json["errors"][0]["field"]) == (422, field)
    assert cause in reply.json["detail"]


def test_no_mac_address_leads_a_gateways_traffic_to_a_host():
    rig, _ = with_hosts(unmatched="pass")
    for destination, receiver in ((B, B), ("10.2.0.1", "internet")):
        misled = packet(A, destination) | {"eth_dst": rig.site.endpoint[C].mac}
        assert rig.network.send(misled, A).receiver == receiver


def test_naming_an_endpoint_and_naming_its_address_are_the_same_match():
    rig, _ = with_hosts()
    api = client_of(rig)
    reply = api.post("/v1/chains", json=chain("by address", "ids", A, B)).json
    assert api.put("/v1/chains", json=[reply]).json["updated"] == []
    with pytest.raises(Conflict, match="the same traffic"):
        by_name = chain("by name", ingress=A, egress=B)
        rig.put(by_name | {"match": by_name["match"] | {"ethertype": "IPv4"}})
    rig.put(
        {
            "name": "rest",
            "vnfs": ["nat"],
            "rate": 1,
            "match": chain("", "", A, B)["match"] | {"destination_port_range_min": 0},
        }
    )
    assert [rig.network.send(packet(A, B, port), A).vnfs for port in (53, 52)] == [["ids"], ["nat"]]


def test_an_exempt_chain_needs_no_rate_takes_no_server_and_can_be_given_vnfs():
    rig, _ = with_hosts()
    api, exempt = client_of(rig), {"name": "c", "vnfs": [], "match": chain("", "", A, B)["match"]}
    rig.set_policy(police=True)
    for asked, vnfs in ((exempt, []), (chain("c", "ids", A, B), ["ids"]), (exempt, [])):
        reply = api.put("/v1/chains/c", json=asked).json
        assert (reply["state"], reply["latency"] is None) == ("active", not vnfs)
        pass_time(rig, 400)
        pass_time(rig, 400)
        rig.restart()
        api, journey = client_of(rig), rig.network.send(packet(A, B), A)
        assert (journey.vnfs, journey.receiver, rig.reported) == (vnfs, B, {"c": "active"})
        plan = api.get("/v1/plan").json
        assert (plan["servers_used"], plan["rejected"]) == (len(vnfs), {})


def test_losing_the_border_or_one_endpoint_leaves_the_other_chains_in_service():
    rig, _ = with_hosts()
    rig.put(chain("a-b", "ids", A, B), chain("a-c", "ids", A, C), chain("gateways"))
    rig.set_down("border")
    rig.set_down(C)
    rig.set_down(rig.services["a-b"].active[0].servers[0])
    reasons = {c["name"]: (c["state"], c["reason"]) for c in client_of(rig).get("/v1/chains").json}
    assert reasons == {
        "a-b": ("active", None),
        "a-c": ("down", f"{C}'s link is down"),
        "gateways": ("down", "the inside gateway cannot be reached"),
    }
    assert rig.network.send(packet(A, B), A).receiver == B
    rig.set_down("border", down=False)
    assert rig.network.send(datagram(1, 53)).receiver == "internet"


def test_a_chain_is_not_active_until_both_its_endpoints_have_been_heard():
    rig = Rig(cabling=cable(SHAPES["leaf-spine"](4, hosts=2)))
    rig.put(chain("c", "ids", A, B))
    for number, host in enumerate((A, B), 1):
        assert rig.reported == {"c": "degraded"}
        rig.controller.packet_in(
            rig.site.endpoint[host].at, bytes(11) + bytes([number]) + b"\x08\x00" + bytes(46)
        )
        rig.settle()
    rig.restart()
    arrived = rig.network.send(packet(A, B), A).arrived
    assert (rig.reported, arrived["eth_src"], arrived["eth_dst"]) == ({"c": "active"}, 1, 2)


def test_a_chain_waits_if_its_endpoint_goes_while_the_controller_is_down_and_returns_with_it():
    rig, endpoints = with_hosts(unmatched="pass")
    rig.put(chain("c", "ids", ingress=A, egress=B), chain("other", "ids", A, C))
    rig.site = parse_site(
        site_document(rig.network.cabling) | {"endpoints": [e for e in endpoints if e["name"] != B]}
    )
    rig.restart()
    assert rig.reported == {"c": "waiting", "other": "active"}
    assert f"unknown endpoint '{B}'" in rig.services["c"].waiting
    rig.put(chain("third", "ids", C, A))
    rig.restart()
    rig.reload(endpoints=endpoints)
    assert set(rig.reported.values()) == {"active"}
    assert [rig.network.send(packet(*ends), ends[0]).vnfs for ends in ((A, B), (A, C), (C, A))] == [
        ["ids"]
    ] * 3


def test_a_refused_reload_names_the_endpoint_and_every_chain_that_needs_it():
    rig, endpoints = with_hosts(border=False)
    rig.put(chain("c", "ids", A, B), chain("d", "ids", B, C), chain("other", "ids", A, C))
    with pytest.raises(Conflict, match=f"delete c, d first: without {B}, the chain c could not run"):
        rig.reload(endpoints=[endpoint for endpoint in endpoints if endpoint["name"] != B])


def test_the_problem_can_be_read_back_while_a_server_may_host_nothing():
    rig, _ = with_hosts()
    barred = {Instance("s0-0", vnf) for vnf in rig.site.vnf}
    equipment = equipment_of(Fabric(rig.site, rig.network.survey()), barred)
    problem = parse_problem(problem_to_json(equipment))
    idle = [s.name for s in problem.servers if not any(vnf.rate_on(s.type) for vnf in problem.vnfs)]
    assert idle == ["s0-0"]


@pytest.fixture
def apart():
    return Rig(**without_border("leaf-spine", 4, ("leaf0", "leaf3")))


def test_connections_between_two_switches_are_counted_and_drain(apart):
    connections = scale_in(apart)
    pass_time(apart, 600)
    assert apart.controller.pins.of_chain == {"web": len(connections)}
    assert "draining" in phases(apart) and all(connection.is_intact() for connection in connections)
    for connection in connections:
        connection.close()
    for _ in range(3):
        pass_time(apart, 5)
    assert phases(apart) == ["active"]


def test_a_connection_that_the_egress_opens_takes_its_clients_instances_after_a_new_plan(apart):
    tcp = {"name": "web", "vnfs": ["ids"], "match": {"protocol": "tcp"}, "affinity": "client"}
    apart.put(tcp | {"rate": 100})
    first = [Tcp(apart, flow) for flow in range(30)]
    apart.put(tcp | {"rate": 2000})
    assert len(apart.services["web"].active) > 1
    for flow, connection in enumerate(first):
        opening = with_flags(reply_to(segment(flow, 80, "S") | {"tcp_src": 2000}), "S")
        assert apart.network.send(opening, "internet").visits == connection.visits


@pytest.mark.parametrize(
    ("fields", "cause"),
    [({"vnfs": ["box", "ids", "box"]}, "only once"), ({"symmetric": False}, "must be true for TCP")],
)
def test_a_chain_whose_tags_a_routing_appliance_would_lose_is_refused(fields, cause):
    side = {"switch": "0x1", "port": 50, "mac": "0a:00:00:00:00:09", "address": "192.168.0.1"}
    rig = Rig(
        "leaf-spine", appliances=[{"name": "r", "vnf": "box", "rate": 9, "mode": "router", "inside": side}]
    )
    reply = client_of(rig).post("/v1/chains", json=request("c", "box", 1, "tcp", 80) | fields)
    assert reply.status_code == 422 and cause in reply.json["detail"]
