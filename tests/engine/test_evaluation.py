"""The figures of a given layout, against hand calculations."""

from dataclasses import replace

import pytest
from pytest import approx

from stringer_engine import Layout, Path, Problem, Server, Switch, Vnf, evaluate, plan_to_json
from tests.engine import oracle
from tests.engine.problems import chain, regular, with_servers


def single(placement, *servers):
    return Layout(placement, {"x": (Path(servers, 1.0),)})


def loads(problem, plan):
    return {switch.name: plan.utilization[switch.name] * switch.rate for switch in problem.switches}


def test_latency_is_the_sum_over_every_node_entered():
    problem = Problem(
        (Switch("core", 40_000, members=4), Switch("tor", 9000, "core")),
        (Server("s1", "tor", "small"), Server("s2", "tor", "large")),
        (Vnf("a", 1200), Vnf("b", {"small": 900, "large": 1800})),
        (chain("x", "ab", 300),),
    )
    plan = evaluate(problem, single({"s1": ("a",), "s2": ("b",)}, "s1", "s2"))
    assert plan.utilization == approx({"core": 0.015, "tor": 0.1, "s1": 0.25, "s2": 1 / 6})
    assert plan.latency == approx(2 / (10_000 - 150) + 3 / (9000 - 900) + 1 / (1200 - 300) + 1 / (1800 - 300))
    assert plan.chains["x"].bottleneck == "s1"


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        pytest.param("s1", {"core": 200, "agg0": 200, "tor0": 300}, id="same rack"),
        pytest.param("s2", {"core": 200, "agg0": 300, "tor0": 200, "tor1": 200}, id="same pod"),
        pytest.param("s4", {"core": 300, "agg0": 200, "agg1": 200, "tor0": 200, "tor2": 200}, id="other pod"),
    ],
)
def test_a_switch_counts_each_packet_that_enters_it(second, expected):
    problem = regular(chain("x", "ab", 100), pods=2, racks=2)
    plan = evaluate(problem, single({"s0": ("a",), second: ("b",)}, "s0", second))
    assert {name: load for name, load in loads(problem, plan).items() if load} == approx(expected)


def test_a_repeated_vnf_on_one_server_is_two_visits_by_way_of_its_switch():
    problem = regular(chain("x", "aa", 100))
    plan = evaluate(problem, single({"s0": ("a",)}, "s0", "s0"))
    assert (plan.utilization["s0"], loads(problem, plan)["tor0"]) == approx((0.2, 300))


def test_a_split_chain_has_the_mean_latency_of_its_paths():
    problem = regular(chain("x", "a", 1000), switch_rate=1e12)
    plan = evaluate(
        problem, Layout({"s0": ("a",), "s1": ("a",)}, {"x": (Path(("s0",), 0.6), Path(("s1",), 0.4))})
    )
    assert plan.latency == approx(0.6 / 400 + 0.4 / 600)


def test_a_drop_repeats_the_way_so_far():
    # With no waiting room a node takes one service time, and drops load / (load + rate).
    problem = Problem(
        (Switch("w", 1000),), (Server("s", "w"),), (Vnf("a", 200),), (chain("x", "a", 100),), buffer=1
    )
    result = evaluate(problem, single({"s": ("a",)}, "s")).chains["x"]
    assert result.latency == approx(0.001 + (0.005 + 0.001 * 3 / 2) * 6 / 5)
    assert result.loss == approx(1 - 5 / 6 * 2 / 3 * 5 / 6)


def test_vnfs_that_share_a_server_add_up():
    problem = with_servers(regular(chain("x", "ab", 100)), slots=2, link_rate=250)
    problem = replace(problem, vnfs=(Vnf("a", 1000), Vnf("b", 250)))
    layout = single({"s0": ("a", "b")}, "s0", "s0")
    plan = evaluate(problem, layout)
    assert (plan.max_utilization, plan.link_utilization["s0"]) == approx((0.5, 0.8))
    assert evaluate(replace(problem, links_in_peak=True), layout).max_utilization == approx(0.8)


def test_an_overloaded_layout_still_has_figures():
    plan = evaluate(regular(chain("x", "a", 2000), servers=1), single({"s0": ("a",)}, "s0"))
    assert (plan.max_utilization, plan.chains["x"].loss, plan.status) == (
        approx(2),
        approx(0.5),
        "infeasible",
    )
    assert plan.latency == approx(0.099, rel=1e-3)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        (single({"s9": ("a",)}, "s9"), "placement.s9: there is no such server"),
        (single({"s0": ("a", "b")}, "s0"), "placement.s0: has 2 VNFs, but slots for 1"),
        (single({"s0": ("z",)}, "s0"), "placement.s0: this server cannot run 'z'"),
        (single({"s0": ("b",)}, "s0"), "chains.x.paths: must visit instances of a"),
        (Layout({"s0": ("a",)}, {"x": (Path(("s0",), 0.5),)}), "shares that add up to 1"),
    ],
)
def test_an_impossible_layout_is_refused(layout, message):
    with pytest.raises(ValueError, match=message):
        evaluate(regular(chain("x", "a", 100)), layout)


@pytest.mark.parametrize(
    "restriction", [{"splittable": False}, {"max_hops": 5}, {"max_latency": 0.001}, {"rate": 200}], ids=str
)
def test_the_validator_notices_a_plan_that_does_not_fit_its_problem(restriction):
    problem = regular(request := chain("x", "a", 100))
    plan = evaluate(
        problem, Layout({"s0": ("a",), "s1": ("a",)}, {"x": (Path(("s0",), 0.5), Path(("s1",), 0.5))})
    )
    oracle.check(problem, plan)
    with pytest.raises(AssertionError):
        oracle.check(replace(problem, chains=(replace(request, **restriction),)), plan)


def test_a_layout_that_breaks_rules_is_infeasible_and_each_violation_is_named():
    problem = regular(chain("x", "a", 2000, splittable=False, max_hops=4, max_latency=0.002))
    paths = (Path(("s0",), 5 / 6), Path(("s1",), 1 / 6))
    plan = evaluate(problem, Layout({"s0": ("a",), "s1": ("a",)}, {"x": paths}))
    assert plan.status == "infeasible"
    assert plan.violations[:3] == [
        "s0 is over capacity, at 166.7%",
        "x is split, but is not splittable",
        "x has a path of 6 hops, above its max_hops of 4",
    ]
    assert plan.violations[3].endswith("above its max_latency of 2 ms")
    assert plan_to_json(plan)["violations"] == plan.violations
