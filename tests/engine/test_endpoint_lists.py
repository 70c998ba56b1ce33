"""Lists of endpoints in problem files and tables."""

import json

import openpyxl
import pytest

from stringer_engine import InputError, Layout, Path, evaluate, problem_to_json, read_problem, solve
from stringer_engine.inputs.problems import parse_problem
from stringer_engine.outputs.documents import planned_chains
from stringer_engine.outputs.tables import chain_table, csv_text, plan_table

RACKS = {"h1": "a", "h2": "b", "h3": "c", "x,y": "c"}


def document(**chain):
    return {
        "vnfs": {"fw": {"rate": 1000}},
        "switches": [
            {"name": "root", "rate": 2000, "link_rate": 400},
            {"name": "a", "rate": 500, "parent": "root", "link_rate": 400},
            {"name": "b", "rate": 200, "parent": "root"},
            {"name": "c", "rate": 1000, "parent": "root"},
        ],
        "servers": [{"name": "s", "parent": "c"}],
        "endpoints": [{"name": name, "parent": rack} for name, rack in RACKS.items()],
        "chains": [{"name": "web", "vnfs": ["fw"], "rate": 100, **chain}],
    }


def read_with(tmp_path, table):
    (tmp_path / "problem.json").write_text(json.dumps(document()))
    return read_problem(tmp_path / "problem.json", table)


@pytest.mark.parametrize("method", ["heuristic", "mip"])
def test_a_list_is_planned_for_its_worst_endpoint(method):
    plan = solve(parse_problem(document(ingress=["h1", "h2"], egress="h3")), method=method)
    assert plan.utilization == pytest.approx({"root": 0.05, "a": 0.2, "b": 0.5, "c": 0.2, "s": 0.1})
    assert plan.link_utilization == pytest.approx({"root": 0, "a": 0.25})
    assert (plan.max_utilization, plan.chains["web"].bottleneck) == (pytest.approx(0.5), "b")
    assert (plan.lower_bound, plan.status) == (pytest.approx(0.5), "optimal")
    from_h2 = 1 / (200 - 100) + 1 / (2000 - 100) + 2 / (1000 - 200) + 1 / (1000 - 100)
    assert (plan.latency, plan.chains["web"].latency) == pytest.approx((from_h2, from_h2))


def test_a_list_loses_as_much_as_its_worst_endpoint_would_alone():
    layout = Layout({"s": ("fw",)}, {"web": (Path(("s",), 1.0),)})
    listed, alone = (
        evaluate(parse_problem(document(ingress=end, egress="h3") | {"buffer": 3}), layout).chains["web"]
        for end in (["h1", "h2"], "h2")
    )
    assert alone.loss > 0.05
    assert (listed.loss, listed.latency) == pytest.approx((alone.loss, alone.latency))


def test_a_list_with_the_outside_loads_the_roots_link():
    plan = solve(parse_problem(document(ingress=["h1", "inside"], egress="h3")))
    assert plan.link_utilization == pytest.approx({"root": 0.25, "a": 0.25})


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"ingress": ["h1", "h9"]}, r"chains\[0\].ingress.*unknown endpoint 'h9'"),
        ({"ingress": []}, r"chains\[0\].ingress"),
        ({"ingress": ["h1", "h2"], "rate": 201}, r"chains\[0\].rate.*b would have to reserve 201"),
        ({"ingress": ["h1", "h2"], "max_hops": 2}, r"chains\[0\].max_hops.*add 1 hop"),
    ],
)
def test_a_list_that_cannot_be_planned_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        parse_problem(document(**fields))


@pytest.mark.parametrize("title", ["ingress", "Source"])
@pytest.mark.parametrize("cell", ["h1, h2", "h1;h2", "h1\nh2", "h1,h2,", '["h1", "h2"]'])
def test_a_cell_may_list_endpoints(tmp_path, title, cell):
    rows = [["name", "vnfs", "rate", title], ["web", "fw", 100, cell]]
    (tmp_path / "chains.csv").write_text(csv_text(rows))
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "chains.xlsx")
    expected = parse_problem(document(ingress=["h1", "h2"]))
    assert read_with(tmp_path, tmp_path / "chains.csv") == expected
    assert read_with(tmp_path, tmp_path / "chains.xlsx") == expected


@pytest.mark.parametrize("ingress", [["h1", "h2"], ["h1", "x,y"], "x,y"])
def test_what_is_written_reads_back(tmp_path, ingress):
    problem = parse_problem(document(ingress=ingress, max_hops=8, max_latency=0.2))
    written = problem_to_json(problem)
    assert (written["chains"][0]["ingress"], parse_problem(written)) == (ingress, problem)
    (tmp_path / "chains.csv").write_text(csv_text(chain_table([written["chains"][0] | {"match": {}}])))
    assert read_with(tmp_path, tmp_path / "chains.csv") == problem
    titles, row = plan_table(planned_chains(problem, solve(problem)))
    assert row[titles.index("max_hops")] == 8
