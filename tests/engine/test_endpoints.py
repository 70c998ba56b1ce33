"""Chains that enter and leave at any switch, against hand calculations and brute force."""

import math
from dataclasses import replace

import pytest
from pytest import approx

from stringer_engine import Endpoint, InputError, Layout, Path, evaluate, problem_to_json, replan, solve
from stringer_engine.bounds.peak import PeakBound
from stringer_engine.inputs import limits
from stringer_engine.inputs.problems import parse_problem
from stringer_engine.model.tree import Tree
from stringer_engine.simulation.comparison import simulate
from tests.engine import brute_force, oracle
from tests.engine.problems import EXTENSIONS, chain, irregular, regular, some_extensions, with_endpoints
from tests.engine.test_methods import solved_without_a_start


def two_pods(*chains, link_rate=None, **fields):
    """Racks tor0 and tor1 under agg0, tor2 and tor3 under agg1, and two servers in each."""
    problem = regular(pods=2, racks=2, **fields)
    problem = with_endpoints(problem, *(switch.name for switch in problem.switches))
    switches = tuple(replace(switch, link_rate=link_rate) for switch in problem.switches)
    return replace(problem, switches=switches, chains=chains)


def between(ingress, egress, rate=100, name="x", vnfs="a", **fields):
    ends = {"ingress": ingress and f"at-{ingress}", "egress": egress and f"at-{egress}"}
    return chain(name, vnfs, rate, **ends, **fields)


def all_on(server, *names):
    return Layout({server: ("a",)}, dict.fromkeys(names, (Path((server,), 1.0),)))


WAYS = [
    ("tor0", "tor0", "s0", "tor0 s0 tor0"),
    ("tor0", "tor1", "s0", "tor0 s0 tor0 agg0 tor1"),
    ("tor0", "tor0", "s2", "tor0 agg0 tor1 s2 tor1 agg0 tor0"),
    ("tor0", None, "s4", "tor0 agg0 core agg1 tor2 s4 tor2 agg1 core"),
    (None, "agg1", "s0", "core agg0 tor0 s0 tor0 agg0 core agg1"),
    ("agg0", "agg0", "s0", "agg0 tor0 s0 tor0 agg0"),
]


@pytest.mark.parametrize(("ingress", "egress", "server", "way"), WAYS)
def test_load_latency_and_hops_count_just_the_nodes_on_the_way(ingress, egress, server, way):
    nodes, layout = way.split(), all_on(server, "x")
    problem = two_pods(between(ingress, egress, max_hops=len(nodes) - 1), switch_rate=2000)
    assert oracle.Network(problem).walk(problem.chains[0], [server]) == nodes
    plan = evaluate(problem, layout)
    rate = {switch.name: switch.rate for switch in problem.switches} | {server: 1000}
    assert plan.utilization == approx({node: 100 * nodes.count(node) / rate[node] for node in rate})
    assert plan.latency == approx(sum(1 / (rate[node] - 100 * nodes.count(node)) for node in nodes))
    assert not evaluate(problem, layout).violations
    assert evaluate(two_pods(between(ingress, egress, max_hops=len(nodes) - 2)), layout).violations


def test_a_link_is_as_utilized_as_its_busier_direction():
    chains = between("tor0", None, 100), between(None, "tor0", 30, "y"), between("core", "tor2", 5, "z")
    problem = two_pods(*chains, link_rate=1000)
    plan = evaluate(problem, all_on("s0", "x", "y", "z"))
    busy = {link: value for link, value in plan.link_utilization.items() if value}
    assert busy == approx({"core": 0.1, "agg0": 0.105, "tor0": 0.105, "agg1": 0.005, "tor2": 0.005})
    oracle.check(problem, plan)


def test_simulated_packets_pass_only_the_switches_between_their_ends():
    problem = two_pods(between("tor0", "tor1"), switch_rate=500)
    latency = simulate(problem, all_on("s0", "x"), 20_000).overall.latency
    assert latency.simulated == approx(2 / 300 + 1 / 900 + 1 / 4900 + 1 / 400, rel=0.05)


@pytest.mark.parametrize(
    ("request_", "fields", "expected"),
    [
        pytest.param(between("tor0", "tor0"), {"switch_rate": 400}, 0.5, id="one switch twice"),
        pytest.param(between("tor0", "tor2"), {"switch_rate": 400}, 0.25, id="two switches once"),
        pytest.param(between("tor0", "tor2"), {"link_rate": 125, "links_in_peak": True}, 0.8, id="a link"),
        pytest.param(between("tor0", "tor2"), {"link_rate": 99}, math.inf, id="a link that is too slow"),
        pytest.param(between("tor0", "tor0"), {"link_rate": 1, "links_in_peak": True}, 0.0125, id="no link"),
    ],
)
def test_the_way_between_a_chains_ends_is_a_bound(request_, fields, expected):
    problem = two_pods(request_, **fields)
    assert PeakBound(Tree(problem), problem.chains).at(8) == approx(expected)


@pytest.mark.parametrize(
    ("request_", "link_rate", "peak"),
    [
        pytest.param(between("tor0", "tor0", 800), None, 0.1, id="every server"),
        pytest.param(between("tor0", "tor0", 800, max_hops=5), None, 0.4, id="its own rack"),
        pytest.param(between("tor0", "tor0", 800, max_hops=6), None, 0.2, id="its own pod"),
        pytest.param(between("tor0", "tor2", 800, max_hops=7), None, 0.2, id="the racks at its ends"),
        pytest.param(between("tor0", "tor0", 800), 200, 0.3, id="what its rack's link lets out"),
    ],
)
def test_the_mip_uses_the_servers_within_reach(request_, link_rate, peak):
    problem = two_pods(request_, link_rate=link_rate)
    assert solved_without_a_start(problem, 8) == approx((peak, peak), rel=2e-4)


@pytest.mark.parametrize(
    "ends", [("tor0", "tor2"), ("tor0", None), (None, "tor0"), ("tor0", "agg0")], ids=str
)
def test_the_mip_limits_each_direction_of_a_link(ends):
    problem = two_pods(between(*ends), between(*ends[::-1], 60, "y"), link_rate=200, links_in_peak=True)
    assert solved_without_a_start(problem, 8) == approx((0.5, 0.5), rel=2e-4)


@pytest.mark.parametrize("seed", range(32))
def test_the_mip_proves_the_brute_force_optimum(seed):
    extensions = [EXTENSIONS[seed % len(EXTENSIONS)]] if seed < 21 else some_extensions(seed)
    problem = irregular(seed, ("endpoints", *extensions), chains=2 + seed % 2, load=0.25)
    optimum = brute_force.lowest_peak(problem, 4)
    assert PeakBound(Tree(problem), problem.chains).at(4) <= optimum * oracle.SLACK
    assert solved_without_a_start(problem, 4) == approx((optimum, optimum), rel=2e-4)


DOCUMENT = {
    "vnfs": {"a": {"rate": 1000}},
    "switches": [{"name": "core", "rate": 9000}, {"name": "tor", "parent": "core", "rate": 9000}],
    "servers": [{"name": "s", "parent": "tor"}],
    "endpoints": [{"name": "h1", "parent": "tor"}, {"name": "h2", "parent": "core"}],
    "chains": [{"name": "x", "vnfs": ["a"], "rate": 1, "ingress": "h1"}],
}


def test_a_problem_file_keeps_its_endpoints():
    problem = parse_problem(DOCUMENT)
    assert problem.endpoints == (Endpoint("h1", "tor"), Endpoint("h2", "core"))
    assert (problem.chains[0].ingress, problem.chains[0].egress) == ("h1", None)
    assert problem_to_json(problem) == {"buffer": 100, "packet_size": 1000, **DOCUMENT}
    assert "endpoints" not in problem_to_json(regular())


def test_a_controllers_list_may_name_its_gateways_and_exempt_traffic(tmp_path):
    listed = tmp_path / "chains.yaml"
    listed.write_text(
        "- {name: x, vnfs: [a], rate: 1, ingress: outside, egress: h1}\n- {name: y, vnfs: []}\n"
    )
    assert [(c.name, c.ingress, c.egress) for c in parse_problem(DOCUMENT, "", listed).chains] == [
        ("x", None, "h1")
    ]


def test_a_table_has_columns_for_the_ends(tmp_path):
    table = tmp_path / "chains.csv"
    table.write_text("Name,VNFs,Rate,Ingress,Egress\nx,a,1,h1,h2\ny,a,1,,h1\n")
    chains = parse_problem(DOCUMENT, "", table).chains
    assert [(each.ingress, each.egress) for each in chains] == [("h1", "h2"), (None, "h1")]
    table.write_text("Name,VNFs,Rate,Egress\nx,a,1,h11\n")
    with pytest.raises(InputError, match="line 2, egress: unknown endpoint 'h11'; did you mean 'h1'"):
        parse_problem(DOCUMENT, "", table)


@pytest.mark.parametrize(
    ("endpoints", "message"),
    [
        ([], r"chains\[0\].ingress: unknown endpoint 'h1'; the problem lists no endpoints"),
        ([{"name": "h1", "parent": "s"}], r"endpoints\[0\].parent: unknown switch 's'"),
        ([{"name": "tor", "parent": "tor"}], r"endpoints\[0\].name: 'tor' is the name of another node"),
        ([{"name": "h1"}], r"endpoints\[0\].*parent"),
        ([{"name": "h1", "parent": "tor"}] * (limits.MAX_ENDPOINTS + 1), "endpoints: .*100,?000"),
    ],
    ids=["none", "under a server", "name taken", "no parent", "too many"],
)
def test_a_faulty_endpoint_is_named(endpoints, message):
    with pytest.raises(InputError, match=message):
        parse_problem({**DOCUMENT, "endpoints": endpoints})


@pytest.mark.parametrize("method", ["heuristic", "auto", "replan"])
@pytest.mark.parametrize(("ends", "rack"), [(("tor3", "tor3"), "tor3"), (("tor2", None), "tor2")])
def test_a_chain_is_served_where_its_hop_limit_lets_it(method, ends, rack):
    problem = two_pods(between(*ends, vnfs="ab", max_hops=4 if ends[1] else 6))
    plan = replan(problem, Layout()) if method == "replan" else solve(problem, method=method)
    oracle.check(problem, plan)
    assert {s.parent for s in problem.servers if s.name in plan.layout.placement} == {rack}


def test_without_a_limit_a_chain_still_stays_between_its_ends():
    plan = solve(two_pods(between("tor3", "tor3", vnfs="ab")), method="heuristic")
    assert (set(plan.layout.placement), plan.utilization["agg1"]) == ({"s6", "s7"}, 0)


@pytest.mark.parametrize("method", ["round-robin", "random", "paper-mip"])
def test_the_papers_methods_refuse_endpoints(method):
    with pytest.raises(ValueError, match="know no endpoints, and the chain x has one"):
        solve(two_pods(between("tor0", None)), method=method)
