"""Valid input that is probably a slip keeps its meaning and gets a warning. Sound input gets none."""

import json
import warnings
from pathlib import Path as FilePath

import pytest

import stringer_engine
from stringer_engine import InputError, InputWarning, Layout, Path, frontier, read_problem, replan, solve
from stringer_engine.generator import KINDS, PLANTED_KINDS, generate, plant
from stringer_engine.outputs.documents import problem_to_text
from stringer_engine.planning.methods import METHODS
from tests.engine.test_problem_files import parse

pytestmark = pytest.mark.filterwarnings("error::stringer_engine.InputWarning")

EXAMPLES = FilePath(stringer_engine.__file__).with_name("examples")
TEXT = """\
vnfs:
  nat: {rate: 1000}
  ids: {rate: {small: 900, large: 1800}}
switches:
  - {name: core, rate: 40000}
  - {name: tor, parent: core, rate: 9000}
servers:
  - {name: s1, parent: tor, type: small}
  - {name: s2, parent: tor, type: large}
  - {name: s3, parent: tor, type: large}
chains:
  - {name: web, vnfs: [nat, ids], rate: 300}
"""


def warned(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        result = call(*arguments, **options)
    return result, [str(each.message) for each in heard if each.category is InputWarning]


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("large: 18", "lagre: 18", "ids.rate.lagre: no server has the type 'lagre'; did you mean 'large'?"),
        ("large: 18", "big: 18", "no server has the type 'big', and those with 'large' cannot host"),
        ("type: large", "type: lagre", "servers[1].type: no VNF has a rate for 'lagre'; did you mean"),
        ("9000", "9000, link_rate: 10G", "switches[1].link_rate: '10G' is 10,000,000,000 packets a second"),
        ("9000", "9000, link_rate: 1e10", "write 10 Gbit/s for bits, or 10 Gpps"),
        ("type: small", "type: small, link_rate: 100M", "write 100 Mbit/s for bits, or 100 Mpps"),
        ("40000", "40 G", "switches[0].rate: '40 G' is 40,000,000,000 packets"),
        ("900,", "1G,", "vnfs.ids.rate.small: '1G' is 1,000,000,000 packets"),
        ("300", "50M", "chains[0].rate: '50M' is 50,000,000 packets"),
        ("300", "300, max_latency: 20", "chains[0].max_latency: 20 is in seconds; write 20 ms"),
        ("300", "300, max_latency: 2.5", "2.5 is in seconds; write 2.5 ms for milliseconds, or 2.5 s"),
        ("tor, type: small", "tor, running: ids}\n  - {name: s0, parent: tor, type: small", "cannot host"),
    ],
)
def test_a_likely_slip_gets_one_warning(old, new, warning):
    (message,) = warned(parse, TEXT.replace(old, new, 1))[1]
    assert message.startswith("problem.yaml: ")
    assert warning in message


def test_a_slip_keeps_its_documented_meaning():
    text = TEXT.replace("9000", "9000, link_rate: 10G").replace("300", "300, max_latency: 20")
    problem, _ = warned(parse, text)
    assert (problem.switches[1].link_rate, problem.chains[0].max_latency) == (1e10, 20)


def test_the_same_slip_many_times_is_one_warning():
    (message,) = warned(parse, TEXT.replace("tor, type", "tor, link_rate: 10G, type"))[1]
    assert "servers[0].link_rate and 2 more: " in message


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(("9000", f"9000, link_rate: {rate}") for rate in ("10 Gbit/s", "10 Gpps", "200k", "1250000")),
        *(("300", f"300, max_latency: {time}") for time in ("20 ms", "20 s", "0.02")),
        ("40000", "2M"),
        ("small: 900, ", ""),
        ("small: 900", "small: 900, spare: 5"),
    ],
)
def test_what_is_clear_gets_no_warning(old, new):
    assert parse(TEXT.replace(old, new)).chains


def test_the_example_and_generated_problems_get_no_warning():
    assert read_problem(EXAMPLES / "problem.yaml").chains
    made = [generate(size, kind) for size in (2, 3, 40) for kind in KINDS]
    for problem in made + [plant(size, kind)[0] for size in (4, 16) for kind in PLANTED_KINDS]:
        assert parse(problem_to_text(problem), "problem.json") == problem


def test_a_slip_gets_its_warning_however_the_other_numbers_are_written():
    text = TEXT.replace("40000", "40000.0").replace("9000", "9000.0").replace("300", "300, max_latency: 20.0")
    (message,) = warned(parse, text)[1]
    assert "max_latency: 20 is in seconds" in message


@pytest.mark.parametrize(
    ("current", "warning"),
    [
        (
            Layout({"S1": ("nat",), "S2": ("ids",)}),
            "2 entries, such as: unknown server 'S1'; did you mean 's1'?",
        ),
        (Layout({"s1": ("NAT",)}), "unknown VNF 'NAT'; did you mean 'nat'?"),
        (Layout({}, {"wbe": (Path(("s1", "s2"), 1),)}), "unknown chain 'wbe'"),
        (Layout({}, {"web": (Path(("s1", "s9"), 1),)}), "unknown server 's9'"),
        (Layout({}, {"web": (Path(("s1",), 1),)}), "a path of 'web' does not have one server for each"),
    ],
)
def test_what_a_plan_in_force_names_in_vain_gets_a_warning_except_in_replanning(current, warning):
    for call in (solve, frontier):
        (message,) = warned(call, parse(TEXT), current=current, method="heuristic", time_limit=0)[1]
        assert message.startswith("current: ")
        assert warning in message
    assert not replan(parse(TEXT), current).rejected


def test_a_plan_in_force_that_fits_gets_no_warning():
    plan = solve(parse(TEXT), method="heuristic", time_limit=0)
    assert solve(parse(TEXT), method="heuristic", time_limit=0, current=plan.layout).layout == plan.layout


def backwards(value):
    if isinstance(value, dict):
        return {key: backwards(value[key]) for key in reversed(value)}
    return [backwards(item) for item in value] if isinstance(value, list) else value


@pytest.mark.parametrize("method", METHODS)
def test_the_order_of_keys_decides_nothing(method):
    document = json.loads(problem_to_text(generate(4, "mixed", 3, chains=2)))
    first = solve(parse(json.dumps(document)), method="random").layout
    layouts = [first, Layout(backwards(dict(first.placement)), backwards(dict(first.paths)))]
    for currents in ([None, None], layouts):
        one, other = (
            solve(parse(json.dumps(each)), method=method, current=current, time_limit=60)
            for each, current in zip((document, backwards(document)), currents, strict=True)
        )
        assert (one.layout, one.latency) == (other.layout, other.latency)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.graphml", '<?xml version="1.0"?>\n<graphml xmlns="x:y"><graph/></graphml>', "is not a problem"),
        ("net.json", '{"nodes": [{"id": 0}], "edges": []}', "`stringer generate --servers 4`"),
        ("chains.csv", "name,vnfs,rate\nweb,nat,1\n", "--chains takes a file of chains"),
        ("chains.xlsx", "PK\3\4\0\0", "--chains"),
        ("chains.yaml", "- {name: web, vnfs: [nat], rate: 1}", "--chains"),
        ("plan.yaml", "placement: {}\nchains: {}", "is a plan"),
        ("site.yaml", "servers: []\nswitch_rates: {rack: 5}", "is a controller's site file"),
        ("problem.gml", TEXT.replace("rate: 300", "rate: -1"), "chains[0].rate: must be above 0"),
    ],
    ids=lambda value: value[:12],
)
def test_another_kind_of_file_as_the_problem_is_told_so_in_one_line(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError) as error:
        read_problem(tmp_path / name)
    (line,) = str(error.value).splitlines()
    assert message in line
