"""What is patched at each change equals what would be worked out from nothing."""

import itertools
import random
from collections import Counter

import networkx
import pytest

from ryu_apps.chains.edits import with_chains
from ryu_apps.chains.request import ChainRequest
from ryu_apps.chains.state import State
from ryu_apps.config.site_file import parse_site
from ryu_apps.runtime.errors import Conflict
from ryu_apps.steering.addresses import SWITCH_MASK
from ryu_apps.steering.rules import Set
from ryu_apps.steering.tables import SELECTOR, Table
from tests.controller.model.network import datagram
from tests.controller.model.rig import Rig, site_document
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
                    r.actions[0] for r in tables[Table.SPREAD].values() if r.match[SELECTOR] == sends[0].value
                ]
            ports = {port for send in sends for port in getattr(send, "ports", None) or [send.port]}
            found[address[0]] = {rig.network.neighbours[name][port] for port in ports}
    return found


@pytest.mark.parametrize(("shape", "k"), [("fat-tree", 6), ("leaf-spine", 8)])
def test_after_any_failures_each_switch_has_every_shortest_way_and_no_other(shape, k):
    rig, chance = Rig(shape, k), random.Random(k)
    network, address = rig.network, rig.controller.enforcer.addressing.of_switch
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


def test_paths_are_retired_a_few_at_a_time_until_none_is_left(monkeypatch):
    monkeypatch.setattr("ryu_apps.control.controller.RETIRED_AT_ONCE", 3)
    rig = Rig()
    rig.put(*(udp(f"c{port}", "ids", 10, port) for port in range(1, 11)))
    rig.set_drained(rig.services["c1"].active[0].servers[0])
    assert len(rig.state.index.retiring) == 10
    for _ in range(3):
        rig.wait(5)
    assert not rig.state.index.retiring


@pytest.mark.parametrize("seed", range(5))
def test_the_more_specific_of_two_chains_always_has_the_lower_height(seed):
    chance, state, accepted = random.Random(seed), State(), 0
    site = parse_site(site_document(cable(tree(2))))
    for _ in range(300):
        put = []
        for name in chance.sample("abcdefghijkl", chance.randint(0, 3)):
            width = 1 << chance.randrange(6)
            chain = udp(name, "ids", 1, low := chance.randrange(32 // width) * width)
            chain["match"]["destination_port_range_max"] = low + width - 1
            put.append(ChainRequest.model_validate(chain))
        others = sorted(state.services.keys() - {request.name for request in put})
        try:
            state = with_chains(
                state, put, chance.sample(others, min(len(others), chance.randrange(2))), site
            )
        except Conflict:
            continue
        accepted += 1
        classifiers = {name: service.request.match.classifier for name, service in state.services.items()}
        nests = [
            (a, b)
            for a, b in itertools.permutations(classifiers, 2)
            if classifiers[a].contains(classifiers[b])
        ]
        for name, service in state.services.items():
            assert service.within == {outer for outer, inner in nests if inner == name}
            inside = [state.services[inner].height for outer, inner in nests if outer == name]
            assert service.height == max(inside, default=-1) + 1
    assert accepted > 100
