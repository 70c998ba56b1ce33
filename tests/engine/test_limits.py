"""Each stated limit: input at it is read, and input past it is refused by name."""

import zipfile

import pytest

from stringer_engine.errors import InputError
from stringer_engine.inputs import limits
from stringer_engine.inputs.documents import parse_document
from stringer_engine.inputs.problems import parse_problem, read_problem
from tests.engine.problems import read_chains


def document(**fields):
    return {"vnfs": {"a": {"rate": 1}}, "switches": [{"name": "w0", "rate": 1}], "servers": [], **fields}


def with_chain(**fields):
    return document(chains=[{"name": "x", "vnfs": ["a"], "rate": 1, **fields}])


def switches(count, parent):
    below = [{"name": f"w{n}", "rate": 1, "parent": parent(n)} for n in range(1, count)]
    return document(switches=[{"name": "w0", "rate": 1}, *below])


def servers(count, kinds=1):
    return document(
        servers=[{"name": f"s{n}", "parent": "w0", "type": f"t{n % kinds}"} for n in range(count)]
    )


OF_PROBLEMS = {
    "buffer": (limits.MAX_BUFFER, lambda n: document(buffer=n)),
    "packet_size": (limits.MAX_PACKET_SIZE, lambda n: document(packet_size=n)),
    "vnfs": (limits.MAX_VNFS, lambda n: document(vnfs={f"v{i}": {"rate": 1} for i in range(n)})),
    "switches:": (limits.MAX_SWITCHES, lambda n: switches(n, lambda _: "w0")),
    "levels": (limits.MAX_TREE_DEPTH, lambda n: switches(n, lambda i: f"w{i - 1}")),
    "servers:": (limits.MAX_SERVERS, servers),
    "types": (limits.MAX_SERVER_TYPES, lambda n: servers(n, n)),
    "chains:": (
        limits.MAX_CHAINS,
        lambda n: document(chains=[{"name": f"c{i}", "vnfs": ["a"], "rate": 1} for i in range(n)]),
    ),
    r"\].vnfs": (limits.MAX_CHAIN_LENGTH, lambda n: with_chain(vnfs=["a"] * n)),
    "name": (limits.MAX_NAME_LENGTH, lambda n: with_chain(name="x" * n)),
    "priority": (limits.MAX_PRIORITY, lambda n: with_chain(priority=n)),
    "rate": (limits.MAX_RATE, lambda n: with_chain(rate=n)),
    "max_latency": (limits.MAX_LATENCY, lambda n: with_chain(max_latency=n)),
}


@pytest.mark.filterwarnings("ignore::stringer_engine.InputWarning")
@pytest.mark.parametrize("field", OF_PROBLEMS)
@pytest.mark.slow
def test_a_problem_may_reach_a_limit_but_not_pass_it(field):
    limit, build = OF_PROBLEMS[field]
    assert parse_problem(build(limit)).switches
    with pytest.raises(InputError, match=field):
        parse_problem(build(limit + 1))


@pytest.mark.parametrize("prefix", ["", "# not JSON\n"])
def test_nesting_is_limited(prefix):
    def nested(depth):
        return parse_document((prefix + "[" * depth + "]" * depth).encode(), "file")

    assert str(nested(limits.MAX_NESTING)).count("[") == limits.MAX_NESTING
    for depth in (limits.MAX_NESTING + 1, 100_000):
        with pytest.raises(InputError, match=r"nested more than 32 levels|nesting depth"):
            nested(depth)


def test_alias_expansion_is_limited():
    lines = ["a0: &a0 [x, x]", *(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 10)}]" for n in range(1, 10))]
    with pytest.raises(InputError, match="line 7: aliases expand to more than 1,000,000 values"):
        parse_document("\n".join(lines).encode(), "file")


def test_an_alias_cannot_hold_itself():
    with pytest.raises(InputError, match="no finished anchor"):
        parse_document(b"a: &a [*a]", "file")


def test_file_size_is_limited(tmp_path):
    with (tmp_path / "huge.yaml").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit of 32 MiB"):
        read_problem(tmp_path / "huge.yaml")


def test_a_workbooks_unpacked_size_is_limited(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("sheet.xml", bytes(limits.MAX_UNPACKED_BYTES + 1))
    with pytest.raises(InputError, match="unpacks to more than 128 MiB"):
        read_chains(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("x," * (limits.MAX_COLUMNS + 1), "limit of 256 columns"),
        ("x,a,1\n" * limits.MAX_ROWS, "limit of 200,000 rows"),
        ("x,a,1\n" * (limits.MAX_CHAINS + 1), "limit of 100,000 chains"),
    ],
    ids=["columns", "rows", "chains"],
)
def test_a_tables_size_is_limited(tmp_path, rows, message):
    (tmp_path / "a.csv").write_text("name,vnfs,rate\n" + rows)
    with pytest.raises(InputError, match=message):
        read_chains(tmp_path / "a.csv")
