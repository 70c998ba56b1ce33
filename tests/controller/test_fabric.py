"""Layers and the paper's tree, from the wiring alone."""

import itertools
import random
from dataclasses import replace

import pytest

from ryu_apps.flows import desired
from ryu_apps.flows.addresses import Addressing
from ryu_apps.flows.tables import Table
from ryu_apps.model.fabric import Fabric
from ryu_apps.model.site_file import parse_site
from ryu_apps.model.wiring import Port, link_between
from tests.controller.model.network import Network
from tests.controller.model.rig import site_document
from topologies.blueprints import SHAPES, cable

RATES = {"rack": 100, "aggregation": 200, "core": 300}


def network_of(shape, k, seed=3):
    return Network(cable(SHAPES[shape](k), seed))


def fabric_of(network, survey=None):
    site = parse_site(site_document(network.cabling) | {"switch_rates": RATES})
    return Fabric(site, survey or network.survey())


def levels(fabric):
    """The members and rate of each node of the tree, from the root down."""
    rows, parents = [], {None}
    while row := [switch for switch in fabric.tree_switches if switch.parent in parents]:
        rows.append(sorted((switch.members, switch.rate) for switch in row))
        parents = {switch.name for switch in row}
    return rows


@pytest.mark.parametrize(
    ("shape", "k", "expected"),
    [
        ("fat-tree", 4, [[(4, 1200)], [(2, 400)] * 4, [(1, 100)] * 8]),
        ("fat-tree", 8, [[(16, 4800)], [(4, 800)] * 8, [(1, 100)] * 32]),
        ("tree", 4, [[(1, 300)], [(1, 200)] * 4, [(1, 100)] * 8]),
        ("leaf-spine", 6, [[(3, 900)], [(1, 100)] * 6]),
    ],
)
def test_the_tree_follows_from_the_wiring_even_under_misleading_names(shape, k, expected):
    network = network_of(shape, k)
    survey = network.survey()
    lying = dict(zip(survey.labels, reversed(survey.labels.values()), strict=True))
    fabric = fabric_of(network, replace(survey, labels=lying))
    assert levels(fabric) == expected
    assert list(fabric.faults()) == []


def test_a_failure_lowers_capacity_and_moves_no_layer():
    network = network_of("fat-tree", 4)
    whole = fabric_of(network)
    network.down |= {"core0", "agg1-1", "tor3-0", "s0-0-0"}
    fabric = fabric_of(network)
    assert levels(fabric) == [[(3, 900)], [(1, 200), *[(2, 400)] * 3], [(1, 100)] * 8]
    assert fabric.layer == whole.layer
    assert whole.reachable_servers - fabric.reachable_servers == {"s0-0-0", "s3-0-0", "s3-0-1"}


@pytest.mark.parametrize("k", [4, 6])
def test_any_one_stray_cable_is_reported_and_changes_no_plan(k):
    network = network_of("fat-tree", k)
    survey, whole, chance = network.survey(), fabric_of(network), random.Random(k)
    strangers = [
        pair for pair in itertools.combinations(network.switches, 2) if pair not in network.cabling.ports
    ]
    # One more link between a core and an aggregation switch is unusual, but it is no fault.
    strangers = [(a, b) for a, b in strangers if (a[:3], b[:3]) != ("cor", "agg")]
    for one, other in chance.sample(strangers, 40):
        stray = link_between(*(Port(network.cabling.dpids[name], 99) for name in (one, other)))
        links = chance.sample([*survey.links, stray], len(survey.links) + 1)
        fabric = fabric_of(network, replace(survey, links=tuple(links), live_links=frozenset(links)))
        assert list(fabric.layering.miscabled) == [stray], (one, other)
        assert fabric.tree_switches == whole.tree_switches


def test_a_wide_core_that_loses_a_pod_keeps_its_routes_even_if_its_first_port_leads_to_the_border():
    fabric = fabric_of(network_of("fat-tree", 10))
    border, survey = fabric.layering.border, fabric.survey
    core = next(s for s, cables in fabric.cables.items() if cables[min(cables)] == border)
    to_pod = next(link for link in survey.links if Port(core, max(fabric.cables[core])) in link)
    damaged = fabric.with_survey(replace(survey, live_links=survey.live_links - {to_pod}))

    book = desired.RuleBook(fabric.site, Addressing().covering(fabric.site))
    network = desired.Network(damaged, macs={})
    book.set_network(network, book.network_parts(network))
    routes = [rule for rule in book.desired[core].rules.values() if rule.table == Table.ROUTE]
    assert len(routes) == 50 + 1  # There is one to each rack, and one to the border.
