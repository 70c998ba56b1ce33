"""What is patched at each change equals what would be worked out from nothing."""

import itertools
import random
from collections import Counter

import networkx
import pytest

from ryu_apps.cluster.mirror import Mirror
from ryu_apps.flows import edges
from ryu_apps.flows.actions import Set
from ryu_apps.flows.addresses import SWITCH_MASK
from ryu_apps.flows.fields import SELECTOR
from ryu_apps.flows.tables import Table
from ryu_apps.model.edits import with_chains
from ryu_apps.model.request import ChainRequest
from ryu_apps.model.site_file import parse_site
from ryu_apps.model.state import State
from ryu_apps.runtime.errors import Conflict
from tests.controller.model.network import datagram
from tests.controller.model.rig import Rig, site_document, to_ports
from tests.controller.test_pipeline import udp
from topologies.blueprints import cable, tree


def next_hops(rig, name):
    """For each destination's address, the neighbours that a switch's rules can send to."""
    tables, found = rig.network.switches[name].tables, {}
    for rule in tables[Table.ROUTE].values():
        if isinstance(address := rule.match["eth_dst"], tuple) and address[1] == SWITCH_MASK:
            sends = rule.actions
            if isinstance(sends[0], Set):
                sends = [
                    r.actions[0]
                    for r in tables[Table.SPREAD].values()
                    if r.match[SELECTOR.name][0] == sends[0].value
                ]
            ports = {port for send in sends for port in getattr(send, "ports", None) or [send.port]}
            found[address[0]] = {rig.network.neighbours[name][port] for port in ports}
    return found


@pytest.mark.parametrize(("shape", "k"), [("fat-tree", 6), ("leaf-spine", 8)])
def test_after_any_failures_each_switch_has_every_shortest_way_and_no_other(shape, k):
    rig, chance = Rig(shape, k), random.Random(k)
    network, address = rig.network, rig.controller.writer.book.addressing.of_switch
    blueprint = network.cabling.blueprint
    for _ in range(25):
        if network.down and chance.random() < 0.35:
            rig.set_down(chance.choice(sorted(network.down, key=str)), down=False)
        else:
            rig.set_down(chance.choice(chance.choice([blueprint.links] * 4 + [blueprint.switches[1:]])))
        graph = networkx.Graph(link for link in blueprint.links if network.works(*link))
        graph = graph.subgraph(networkx.node_connected_component(graph, "border"))
        targets = {*network.cabling.hosts.values()}.intersection(graph)
        distances = {target: networkx.shortest_path_length(graph, target) for target in targets}
        for name in graph:
            assert next_hops(rig, name) == {
                address(network.cabling.dpids[target]): {
                    other for other in graph[name] if hops[other] < hops[name]
                }
                for target, hops in distances.items()
                if target != name
            }


def test_a_cut_link_costs_a_far_rack_one_rule():
    rig = Rig(k=8)
    before = rig.network.contents()["tor7-0"][0]
    rig.set_down(("agg0-0", "tor0-0"))
    assert len(rig.network.contents()["tor7-0"][0] - before) == 1


def test_a_wide_switch_takes_one_rule_round_a_cut_link_and_still_spreads_the_traffic():
    rig = Rig("leaf-spine", 20)
    rig.put(udp("c", "ids", 100, 53, fixed_paths=[{"servers": ["s3-0"]}]))
    before = rig.network.contents()["border"][0]
    rig.set_down(("spine0", "leaf3"))
    assert len(rig.network.contents()["border"][0] - before) == 1
    journeys = [rig.network.send(datagram(flow, 53)) for flow in range(900)]
    spines = Counter(journey.switches[1] for journey in journeys if journey.arrived)
    assert spines.total() == 900
    assert max(spines.values()) < 900 / 3


@pytest.mark.parametrize("fail_open", [False, True])
def test_a_failover_rewrites_no_classifier(fail_open):
    rig, chain = Rig("leaf-spine"), udp("wide", "ids", 100, 1, fail_open=fail_open)
    chain["match"] |= {
        "destination_port_range_max": 65534,
        "source_port_range_min": 1,
        "source_port_range_max": 1000,
    }
    counted = rig.put(chain, dry_run=True).rules.after
    rig.put(chain)
    assert len(rig.border.rules) == counted
    before = rig.controller.dataplane.rules_written
    assert len(rig.border.tables[Table.CLASSIFY]) > 1000
    rig.set_down(rig.services["wide"].active[0].servers[0])
    assert rig.reported == {"wide": "active"}
    assert rig.controller.dataplane.rules_written - before < 100


def test_a_request_remakes_no_rule_of_the_chains_that_await_a_repair(monkeypatch):
    rig = Rig("leaf-spine")
    rig.put(*(udp(f"c{n}", "ids", 1, 100 + n) for n in range(20)), udp("other", "monitor", 1, 1))
    rig.hang_driver(*rig.site.server)
    rig.set_down(rig.services["c0"].active[0].servers[0])
    assert rig.reported["c0"] != "active"
    made, make = [], edges.chain_rules
    monkeypatch.setattr(edges, "chain_rules", lambda s, *rest: made.append(s.request.name) or make(s, *rest))
    rig.put(udp("new", "monitor", 1, 2))
    assert set(made) == {"new"}


def test_a_standby_has_made_exactly_the_rules_that_the_switches_hold():
    rig = Rig()
    mirror = Mirror(rig.controller)
    for step, event in enumerate((
        lambda: rig.put(udp("a", "firewall ids", 900, 1), udp("b", "nat", 100, 2)),
        lambda: rig.set_down(("agg0-0", "tor0-0")),
        lambda: rig.put(udp("a", "firewall monitor", 1500, 1)),
        lambda: rig.set_down("agg1-1"),
        lambda: rig.set_policy(police=True),
        lambda: rig.delete("b"),
        lambda: rig.set_down(("agg0-0", "tor0-0"), down=False),
    )):  # fmt: skip
        event()
        mirror.follow(b"%d" % step, rig.site)
        made = mirror._start.book.desired
        for name, switch in rig.network.switches.items():
            if name not in rig.network.down:
                assert made[switch.dpid].rules.keys() == {r.cookie for r in switch.rules}, (step, name)
    assert mirror.inherit(rig.site).book.desired is made


def test_a_standby_whose_site_file_is_behind_can_still_lead():
    rig = Rig()
    rig.put(udp("a", "firewall ids", 100, 1))
    gone, document = rig.services["a"].active[0].servers[0], site_document(rig.network.cabling)
    servers = [server for server in document["servers"] if server["name"] != gone]
    rack = rig.site.server[servers[0]["name"]].switch
    servers[0]["port"] = next(iter(rig.controller.monitor.fabric.graph[rack]))
    (mirror := Mirror(rig.controller)).follow(b"1", site := parse_site(document | {"servers": servers}))
    assert mirror.fault is None
    assert list(mirror.inherit(site).state.services) == ["a"]


@pytest.mark.parametrize("return_by", ["reload", "restart"])
def test_an_instance_on_a_server_that_the_site_file_lacked_for_a_while_is_stopped(return_by):
    rig = Rig()
    rig.put(udp("a", "ids", 100, 1))
    (gone,), whole = rig.services["a"].active[0].servers, rig.site
    document = site_document(rig.network.cabling)
    rig.site = parse_site(document | {"servers": [s for s in document["servers"] if s["name"] != gone]})
    rig.restart()
    rig.delete("a")
    assert rig.network.running[gone]
    rig.site = whole
    getattr(rig, return_by)()
    rig.notice()
    assert not any(rig.network.running.values())
    assert rig.records["launched"] == "[]"


def test_paths_are_retired_a_few_at_a_time_until_none_is_left(monkeypatch):
    monkeypatch.setattr("ryu_apps.reconcile.controller.RETIRED_AT_ONCE", 3)
    rig = Rig()
    rig.put(*(udp(f"c{port}", "ids", 10, port) for port in range(1, 11)))
    rig.set_drained(rig.services["c1"].active[0].servers[0])
    assert len(rig.state.index.retiring) == 10
    for _ in range(3):
        rig.wait(5)
    assert not rig.state.index.retiring


def clash(one, other):
    return bool(one & other) and not (one < other or other < one)


@pytest.mark.parametrize(("seed", "longest"), [(0, 1), (1, 1), (2, 3), (3, 3), (4, 4)])
def test_the_more_specific_of_two_chains_always_has_the_lower_height(seed, longest):
    chance, state, ports, accepted = random.Random(seed), State(), {}, 0
    site = parse_site(site_document(cable(tree(2))))

    def some_ports():
        width = 1 << chance.randrange(8)
        low = chance.randrange(128 // width) * width
        return frozenset(range(low, low + width + (chance.random() < 0.1)))

    for _ in range(300):
        asked = {
            name: [some_ports() for _ in range(chance.randint(1, longest))]
            for name in chance.sample("abcdefghij", chance.randint(0, 2))
        }
        put = [
            ChainRequest(name=name, vnfs=[], match=[to_ports("udp", min(p), max(p)) for p in own])
            for name, own in asked.items()
        ]
        others = sorted(ports.keys() - asked.keys())
        gone = chance.sample(others, min(len(others), chance.random() < 0.3))
        wanted = {name: own for name, own in (ports | asked).items() if name not in gone}
        entries = sorted({(name, p) for name, own in wanted.items() for p in own}, key=lambda e: len(e[1]))
        if any(a != b and clash(p, q) for (a, p), (b, q) in itertools.combinations(entries, 2)):
            with pytest.raises(Conflict):
                with_chains(state, put, gone, site)
            continue
        state, ports, heights = with_chains(state, put, gone, site), wanted, {}
        accepted += 1
        for name, own in entries:
            inside = (height for (other, theirs), height in heights.items() if other != name and theirs < own)
            heights[name, own] = max(inside, default=-1) + 1
        assert heights == {
            (name, frozenset(range(low, high + 1))): service.height(position)
            for name, service in state.services.items()
            for position, (*_, (low, high)) in enumerate(service.scope.classifiers)
        }
    assert accepted > 100
