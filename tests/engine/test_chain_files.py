"""Lists of chains, however they were saved."""

import csv
import io
import json

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from stringer_engine import Chain
from stringer_engine.errors import InputError
from stringer_engine.inputs.problems import read_problem
from tests.engine.problems import EXAMPLES, read_chains

pytestmark = pytest.mark.filterwarnings("ignore::stringer_engine.InputWarning")

CLEAN = "name,vnfs,rate,priority\ncafé,nat > firewall,1500.5,2\nno,ids,200000,\n"
CHAINS = [Chain("café", ("nat", "firewall"), 1500.5, 2), Chain("no", ("ids",), 200_000)]
RECORDS = [
    {"name": "café", "vnfs": ["nat", "firewall"], "rate": 1500.5, "priority": 2},
    {"name": "no", "vnfs": ["ids"], "rate": 200_000},
]
ROWS = [["name", "vnfs", "rate", "priority"], ["café", "nat > firewall", 1500.5, 2], ["no", "ids", "200kpps"]]

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)


@pytest.fixture
def read(tmp_path):
    def read(content, name="chains.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return [spec.to_chain(1000) for spec in read_chains(tmp_path / name)]

    return read


def workbook(*sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


FORMS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace("1500.5", "1500,5"),
    "a quoted decimal comma": CLEAN.replace("1500.5", '"1500,5"'),
    "Excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "headers in any case": CLEAN.replace("name,vnfs,rate", " Name , VNFs ,RATE"),
    "a title": "Chains for Q3, by name\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "a line break in a cell": CLEAN.replace("nat > firewall", '"nat\nfirewall"').replace("\n", "\r\n"),
    "spaces after quotes": CLEAN.replace("café", '"café"  '),
    "arrows": CLEAN.replace(" > ", "->"),
    "spaces": CLEAN.replace(" > ", " "),
    "commas": CLEAN.replace("nat > firewall", '"nat, firewall"'),
    "units": CLEAN.replace("200000", "1.6 Gbit/s").replace("1500.5", "1.5005kpps"),
    "an exponent": CLEAN.replace("200000", "2e5"),
    "a unit in the header": CLEAN.replace("rate", "Rate (kpps)")
    .replace("1500.5", "1.5005")
    .replace("200000", "200"),
    "decomposed accents": CLEAN.replace("é", "e\N{COMBINING ACUTE ACCENT}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_chains(read, form):
    assert read(FORMS[form]) == CHAINS


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.json", json.dumps(RECORDS)),
        ("a.json", json.dumps({"chains": RECORDS}, ensure_ascii=False).encode("utf-16")),
        (
            "a.yaml",
            "- {name: café, vnfs: nat > firewall, rate: 1500.5, priority: 2}\n"
            "- {name: no, vnfs: [ids], rate: 2e5}",
        ),
        ("a.txt", CLEAN),
        ("a.xlsx", workbook(ROWS)),
        ("a.xlsx", workbook([["Notes"]], [["Chains for Q3"], [], *([None, *row] for row in ROWS)])),
    ],
    ids=lambda value: value if len(value) < 8 else "",
)
def test_every_format_gives_the_same_chains(read, name, content):
    assert read(content, name) == CHAINS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("name", ["€5", "µs", "+é @x"])
def test_a_name_that_is_unlike_prose_is_decoded_as_it_was_saved(read, name, encoding):
    assert read(f"name,vnfs,rate\n{name},nat,1\n".encode(encoding))[0].name == name


def test_a_table_carries_the_optional_fields(read):
    table = (
        "name,vnfs,rate,Max latency (ms),max-hops,Splittable,Apart from,Apart by\nx,nat,1,20,8,No,y; z,Pod\n"
    )
    assert read(table) == [Chain("x", ("nat",), 1, 0, 0.02, 8, False, ("y", "z"), "pod")]


def test_planning_ignores_the_controllers_columns(tmp_path):
    table = "name,vnfs,rate,protocol,destination_port_range_min,symmetric,fail_open\nx,nat,5,tcp,80,no,yes\n"
    (tmp_path / "chains.csv").write_text(table)
    assert read_problem(EXAMPLES / "problem.yaml", tmp_path / "chains.csv").chains == (
        Chain("x", ("nat",), 5),
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("200000", '"1,200"'), "line 3, rate: '1,200' is ambiguous"),
        (CLEAN.replace(",", ";").replace("1500.5", "1.200"), "line 2, rate: '1.200' is ambiguous"),
        (
            CLEAN.replace("1500.5", "1500,5"),
            "line 1: the column E has no title of its own, but '2' in line 2",
        ),
        (
            CLEAN.replace("priority", "priorty"),
            "line 1: the column 'priorty' is not known; did you mean 'priority'",
        ),
        (CLEAN.replace("priority", "rate"), "line 1: the column 'rate' appears twice"),
        ("name,vnfs\nx,nat\n", "line 1: the column 'rate' is missing"),
        (CLEAN.replace("200000", ""), "line 3, rate: is required"),
        (CLEAN.replace("no,", "café,"), "line 3, name: 'café' is already used by line 2"),
        (CLEAN.replace("café", '"café'), "line 2: not valid CSV"),
        (CLEAN.replace(" > ", " > > "), "line 2, vnfs: 'nat > > firewall' has an empty step"),
        (CLEAN.replace("café", "почта").encode("cp1251"), "line 2: has a mix of encodings, or another code"),
        (CLEAN.encode() + "thé,ids,1".encode("cp1252"), "line 2: has a mix of encodings"),
        ("", "has no header row"),
        (bytes(range(256)), "is not text"),
        (b"PK\x03\x04 cut short", "is not a readable xlsx, xls or ods workbook"),
        (workbook(ROWS, ROWS), "has chains on several sheets"),
        (
            workbook([ROWS[0], ["x", "nat", 5, "=1+1"]]),
            "row 2, priority: holds a formula with no saved result",
        ),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_faulty_table_is_refused_with_file_line_and_cause(read, content, message):
    with pytest.raises(InputError, match=f"chains.csv: {message}"):
        read(content)


names = st.text("abcXYZé019 ,;\"'_", min_size=1, max_size=8).map(str.strip).filter(bool)
chains = st.builds(
    Chain,
    names,
    st.lists(st.sampled_from(["nat", "fire-wall", "ids2"]), min_size=1, max_size=4).map(tuple),
    st.integers(1, 10**7).map(lambda quarters: quarters / 4),
    st.integers(0, 9),
)


@seeded
@given(
    expected=st.lists(chains, max_size=5, unique_by=lambda chain: chain.name),
    order=st.permutations(range(4)),
    delimiter=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    newline=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    marks=st.tuples(st.sampled_from(".,"), st.sampled_from([">", " -> ", ", ", " "])),
    title=st.sampled_from([[], [["Chains; by name, and rate"], []]]),
)
def test_any_table_that_a_spreadsheet_writes_is_read_back(
    read, expected, order, delimiter, quoting, newline, encoding, marks, title
):
    rows = [["Name", "VNFs", "rate", "PRIORITY"]]
    rows += [
        [c.name, marks[1].join(c.vnfs), str(c.rate).replace(".", marks[0]), c.priority] for c in expected
    ]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=newline)
    writer.writerows(title + [[row[column] for column in order] for row in rows])
    assert read(text.getvalue().encode(encoding)) == expected


@seeded
@given(
    original=st.sampled_from([CLEAN.encode(), CLEAN.encode("utf-16"), workbook(ROWS)]),
    where=st.floats(0, 1),
    removed=st.integers(0, 5),
    inserted=st.binary(max_size=4) | st.text(',;"\n\r\t ', max_size=4).map(str.encode),
)
def test_a_damaged_table_gives_usable_chains_or_a_message(read, original, where, removed, inserted):
    at = int(where * len(original))
    try:
        found = read(original[:at] + inserted + original[at + removed :])
    except InputError as error:
        assert error.source.endswith("chains.csv")
        assert all(fault.message for fault in error.faults)
    else:
        assert all(chain.name and chain.vnfs and chain.rate > 0 for chain in found)
