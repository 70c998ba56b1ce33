"""Problem files: what they mean, YAML's surprises, and the messages for faulty ones."""

import json

import pytest

from stringer_engine import Chain, Problem, Server, Switch, Vnf, problem_to_json
from stringer_engine.errors import InputError
from stringer_engine.generator import KINDS, generate
from stringer_engine.inputs.documents import parse_document
from stringer_engine.inputs.problems import parse_problem
from stringer_engine.outputs.documents import problem_to_text
from tests.engine.problems import EXTENSIONS, irregular

TEXT = """\
packet_size: 500
vnfs:
  nat: {rate: 4 Mbit/s}
  firewall: {rate: {small: 900, large: 1.8 kpps}}
switches:
  - {name: core, rate: 4e4, members: 4}
  - {name: tor1, parent: core, rate: 9000}
servers:
  - {name: s1, parent: tor1, type: small, buffer: 10}
chains:
  - {name: web, vnfs: [nat, firewall], rate: 300}
"""
PROBLEM = Problem(
    (Switch("core", 40_000, members=4), Switch("tor1", 9000, "core")),
    (Server("s1", "tor1", "small", 10),),
    (Vnf("nat", 1000), Vnf("firewall", {"small": 900, "large": 1800})),
    (Chain("web", ("nat", "firewall"), 300),),
    packet_size=500,
)


def parse(text, source="problem.yaml", encoding="utf-8"):
    return parse_problem(parse_document(text.encode(encoding), source), source)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_a_problem_file_is_read_in_any_encoding(encoding):
    assert parse(f"# Zürich\n{TEXT}".replace("\n", "\r\n"), encoding=encoding) == PROBLEM


@pytest.mark.parametrize(
    "name", ["no", "on", "y", "0010", "0x1F", "12", "1e3", "00:00:00:01", "1:30", "2024-01-02"]
)
def test_yaml_never_turns_a_name_into_something_else(name):
    text = TEXT.replace(
        "- {name: web, vnfs: [nat, firewall], rate: 300}", f"- name: {name}\n    vnfs: nat\n    rate: 1"
    )
    assert parse(text).chains[0].name == name


def test_no_break_spaces_are_spaces():
    assert parse(TEXT.replace(" ", "\N{NO-BREAK SPACE}")) == PROBLEM


def test_anchors_and_merges_work():
    text = TEXT.replace("- {name: web", "- &web {name: web") + "  - {<<: *web, name: mail}\n"
    assert parse(text).chains[1] == Chain("mail", ("nat", "firewall"), 300)


@pytest.mark.parametrize(
    "problem", [*(generate(12, kind) for kind in KINDS), irregular(1, (*EXTENSIONS, "max_latency", "strict"))]
)
def test_a_problem_survives_being_written_out(problem):
    assert parse(problem_to_text(problem), "problem.json") == problem
    assert json.loads(problem_to_text(problem)) == problem_to_json(problem)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("packet_size", "packetsize", "packetsize: unknown key 'packetsize'; did you mean 'packet_size'?"),
        ("rate: 300", "rat: 300", "chains[0].rat: unknown key 'rat'; did you mean 'rate'?"),
        (
            "[nat, firewall]",
            "[nat, firewal]",
            "chains[0].vnfs: unknown VNF 'firewal'; did you mean 'firewall'?",
        ),
        ("[nat, firewall]", "[]", "chains[0].vnfs: must not be empty"),
        ("parent: tor1", "parent: tor2", "servers[0].parent: unknown switch 'tor2'; did you mean 'tor1'?"),
        ("name: s1", "name: tor1", "servers[0].name: 'tor1' is the name of another node"),
        (
            "parent: core, ",
            "",
            "switches: exactly one switch, the root, must have no parent; found core, tor1",
        ),
        ("parent: core", "parent: tor1", "switches[1].parent: 'tor1' is its own ancestor"),
        ("rate: 300", "rate: 300, rate: 5", "line 11: the key 'rate' appears twice"),
        ("rate: 300", "rate: 1,200", "chains[0].200: a comma between { and } ends a value"),
        ("rate: 300", "rate: ", "chains[0].rate: must be a number, not empty"),
        ("type: small", "type: Small", "servers[0].type: unknown server type 'Small'; did you mean 'small'?"),
        ("rate: 300", "rate: -300", "chains[0].rate: must be above 0"),
        ("rate: 300", "rate: .nan", "chains[0].rate: '.nan' is not a finite number"),
        ("small: 900", "small: .inf", "vnfs.firewall.rate.small: '.inf' is not a finite number"),
        ("rate: 300", "rate: 3, apart_from: [wbe]", "chains[0].apart_from: unknown chain 'wbe'"),
        (
            "rate: 300",
            "rate: 3, fixed_paths: [{servers: [s1]}]",
            "chains[0]: each of fixed_paths must name one",
        ),
        ("buffer: 10", "buffer: 2.5", "servers[0].buffer: must be a whole number"),
        ("name: web", "name: true", "chains[0].name: must be text, not True; put it in quotes"),
        ("name: web", "name: 1.10", "chains[0].name: must be text, not 1.10; put it in quotes"),
        ("name: web", "name: !!binary web", "line 11: the tag 'tag:yaml.org,2002:binary' is not supported"),
        ("  nat", "\tnat", "indent with spaces, not tabs"),
        ("chains:", "---\nchains:", "line 10: a second document starts here"),
        (TEXT, "# nothing\n", "is empty"),
        (TEXT, "[1, 2]", "must be a mapping"),
    ],
    ids=lambda value: value[:30],
)
def test_a_fault_is_reported_with_file_field_and_cause(old, new, message):
    with pytest.raises(InputError, match=r"^problem\.yaml: ") as error:
        parse(TEXT.replace(old, new))
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("300", "NaN", r"chains\[0\].rate: must be a finite number"),
        ("300", '300, "rate": 1', "the key 'rate' appears twice"),
        ("300", "300,", r"line 1, column \d+: not valid JSON"),
        ("300", "300 // busy", "JSON has no comments"),
    ],
)
def test_faulty_json_is_refused(old, new, message):
    with pytest.raises(InputError, match=message):
        parse(json.dumps(problem_to_json(PROBLEM)).replace(old, new), "problem.json")
