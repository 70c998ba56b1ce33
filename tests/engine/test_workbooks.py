"""What only a workbook has: merged cells, number formats, hidden rows, formulas and other sheets."""

import io
import re
from pathlib import Path

import openpyxl
import pytest
import xlwt
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.styles import Font

from stringer_engine import Chain, InputError
from stringer_engine.inputs.sheets.grid import Unreadable
from stringer_engine.inputs.sheets.workbooks import parse_workbook
from tests.engine import books
from tests.engine.books import Page, Shown
from tests.engine.sheets import planned, requested, traffic

HEADER = ["name", "vnfs", "rate"]
ROWS = [HEADER, ["web", "nat", 300], ["mail", "ids", 200]]
CHAINS = [Chain("web", ("nat",), 300), Chain("mail", ("ids",), 200)]

every_format = pytest.mark.parametrize("write", [books.xlsx, books.xls, books.ods])


@every_format
def test_a_merged_cell_fills_its_range(tmp_path, write):
    rows = [
        [*HEADER, "priority", "Source"],
        ["web", "nat", 300, 5, "10.1.0.0/16"],
        ["mail", None, 200, None, None],
        ["voice", "ids", 100, None, "any"],
    ]
    chains, notices = requested(
        tmp_path, write(Page(rows, merged=[(1, 2, 1, 1), (1, 3, 3, 3), (1, 2, 4, 4)]))
    )
    assert [(c.vnfs, c.priority, *traffic(c)) for c in chains] == [
        (("nat",), 5, "* 10.1.0.0/16>*"),
        (("nat",), 5, "* 10.1.0.0/16>*"),
        (("ids",), 5, "* *>*"),
    ]
    assert not notices


@every_format
def test_vnfs_that_are_merged_down_into_a_subtotal_make_no_chain_of_it(tmp_path, write):
    read = planned(tmp_path, write(Page([*ROWS[:2], ["Subtotal", None, 300]], merged=[(1, 2, 1, 1)])))
    assert read == (CHAINS[:1], ["row 3: skipped as a total: 'Subtotal, 300'"])


@every_format
def test_a_merged_name_makes_one_chain_of_its_rows(tmp_path, write):
    rows = [[*HEADER, "protocol", "port"], ["dns", "nat", 300, "tcp", 853], [None, None, None, "udp", 53]]
    (chain,) = requested(tmp_path, write(Page(rows, merged=[(1, 2, c, c) for c in range(3)]))).chains
    assert (chain.rate, traffic(chain)) == (300, ["tcp *>*:853", "udp *>*:53"])


@every_format
def test_merged_titles_and_headers_are_not_taken_for_values(tmp_path, write):
    rows = [
        ["Plan for the spring", None, None, None, None, None, None],
        ["Name", "VNFs", None, "Rate", "Protocol", "Source", None],
        [None, None, None, None, None, "Network", "Port"],
        ["Behind the firewall", None, None, None, None, None, None],
        ["web", "nat", "ids", 300, "udp", "10.1.0.0/16", 123],
        ["mail", "ids", None, 200, "tcp", "any", None],
        ["Total", None, None, 500],
    ]
    merged = [
        (0, 0, 0, 6),
        (1, 2, 0, 0),
        (1, 2, 1, 2),
        (1, 2, 3, 3),
        (1, 2, 4, 4),
        (1, 1, 5, 6),
        (3, 3, 0, 6),
    ]
    merged += [(5, 5, 1, 2), (5, 5, 5, 6), (6, 6, 0, 2)]
    chains, notices = requested(tmp_path, write(Page(rows, merged=merged)))
    assert [(c.vnfs, *traffic(c)) for c in chains] == [
        (("nat", "ids"), "udp 10.1.0.0/16:123>*"),
        (("ids",), "tcp *>*"),
    ]
    assert [notice.partition(":")[0] for notice in notices] == ["row 1", "row 4", "row 7"]


@every_format
@pytest.mark.parametrize(
    "rate",
    [
        Shown(8, '0 "Mbit/s"', "8 Mbit/s"),
        Shown(8, r"0.0\ \M\b\p\s", "8,0 Mbps"),
        Shown(1, '#,##0.00" kpps"_);[Red]-0', "1.00 kpps "),
        Shown(8, "0 [$Mbps-409]", "8 Mbps"),
        Shown(1000, "#,##0", "1,000"),
    ],
    ids=lambda shown: shown.text,
)
def test_a_number_is_read_with_the_unit_that_it_shows(tmp_path, write, rate):
    rows = [[*HEADER, "max_latency"], ["web", "nat", rate, Shown(20, '0 "ms"', "20 ms")]]
    assert planned(tmp_path, write(Page(rows))) == ([Chain("web", ("nat",), 1000, 0, 0.02)], [])


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_a_workbook_that_libreoffice_saved_is_read_as_it_shows(tmp_path, suffix):
    """Its rates are in bit/s, and shown scaled to kbit/s or Mbit/s. Some cells are formulas."""
    data = (Path(__file__).parent / "workbooks" / f"libreoffice.{suffix}").read_bytes()
    chains, notices = requested(tmp_path, data)
    assert [
        (c.name, c.vnfs, c.to_chain(1000).rate, c.priority, c.max_latency, *traffic(c)) for c in chains
    ] == [
        ("web", ("nat", "firewall"), 1500, 0, 0.02, "tcp 10.1.0.0/16>*:443", "tcp 10.1.0.0/16>*:80"),
        ("dns", ("ids",), 50, 2, None, "udp 10.1.0.0/16>*:53"),
    ]
    assert notices == [
        "sheet 'Capacity': skipped, since it has no header with a name, VNFs and a rate",
        "sheet 'Chains', row 1: skipped as a title: 'Edge chains'",
        "sheet 'Chains', row 2: skipped the column 'Checked'",
        "sheet 'Chains', row 4: hidden, but read all the same; delete what is to be left out",
        "sheet 'Chains', row 5: skipped as a total: 'Total, 12.4 Mbit/s'",
    ]


@every_format
def test_what_is_hidden_or_struck_through_is_read_with_a_notice(tmp_path, write):
    chains, notices = planned(
        tmp_path, write(Page(ROWS, hidden_rows=[1], struck_rows=[2], hidden_columns=[2]))
    )
    assert chains == CHAINS
    assert [notice.partition(",")[0] for notice in notices] == [
        "row 1: the column 'rate' is hidden",
        "row 2: hidden",
        "row 3: struck through in whole or in part",
    ]


def test_a_word_that_is_struck_through_gets_a_notice_too(tmp_path):
    struck = CellRichText("nat > ", TextBlock(InlineFont(strike=True), "ids"))
    inline = books.xlsx(Page([HEADER, ["web", struck, 300]]))
    span = '<text:span text:style-name="struck">ids</text:span>'
    for data in (
        inline,
        books.rewritten(books.ods(Page(ROWS[::2])), lambda part: part.replace(">ids<", f">{span}<")),
    ):
        assert planned(tmp_path, data).notices[0].startswith("row 2: struck through")


@every_format
def test_other_sheets_are_named_and_skipped(tmp_path, write):
    capacities = Page([["Name", "Function", "Capacity"], ["small", "nat", 1800]], "Servers")
    wide = Page([["x"] * 256], "Wide")
    chains, notices = planned(tmp_path, write(capacities, Page(ROWS), Page(ROWS, "Old", hidden=True), wide))
    assert chains == CHAINS
    assert [notice.partition(":")[0] for notice in notices] == [
        "sheet 'Servers'",
        "sheet 'Old'",
        "sheet 'Wide'",
    ]


@every_format
def test_chains_on_several_sheets_are_read_when_they_are_named(tmp_path, write):
    data = write(Page(ROWS[:2], "East"), Page(ROWS[::2], "West"))
    with pytest.raises(
        InputError, match=r"several sheets \(East, West\); name each one to read with --sheet"
    ):
        planned(tmp_path, data)
    assert planned(tmp_path, data, sheets=["East", "west"]) == (CHAINS, [])
    assert planned(tmp_path, data, sheets=["West"]) == (
        CHAINS[1:],
        ["sheet 'East': skipped, since it was not asked for"],
    )
    with pytest.raises(InputError, match="unknown sheet 'Wets'; did you mean 'West'"):
        planned(tmp_path, data, sheets=["Wets"])


@every_format
def test_ports_that_a_spreadsheet_made_one_number_of(tmp_path, write):
    def read(number):
        rows = [[*HEADER, "protocol", "port"], ["x", "nat", 3, "tcp", Shown(number, "#,##0", f"{number:,}")]]
        return traffic(requested(tmp_path, write(Page(rows))).chains[0])

    assert read(80_443) == ["tcp *>*:443", "tcp *>*:80"]
    assert read(8080) == ["tcp *>*:8080"]
    with pytest.raises(InputError, match="row 2, destination_port: '22,443' may be one port or two"):
        read(22_443)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("#REF!", "holds the error #REF!"),
        (Shown(45_000, "d-mmm", ""), "holds a date or a time"),
        (Shown(3.6, "[h]:mm", ""), "holds a date or a time"),
    ],
)
def test_an_error_or_a_date_is_never_read_as_a_wildcard(tmp_path, cell, message):
    rows = [[*HEADER, "Notes", "protocol", "port"], ["x", "nat", 3, cell, "tcp", cell]]
    with pytest.raises(InputError, match=f"row 2, destination_port: {message}"):
        requested(tmp_path, books.xlsx(Page(rows)))
    assert requested(tmp_path, books.xlsx(Page([row[:-1] for row in rows]))).notices == [
        "row 1: skipped the column 'Notes'"
    ]


@every_format
def test_a_number_that_is_stored_as_text_keeps_the_unit_that_it_shows(tmp_path, write):
    rows = [HEADER, ["web", "nat", Shown("8", '@" Mbps"', "8 Mbps")]]
    assert planned(tmp_path, write(Page(rows))) == ([Chain("web", ("nat",), 1000)], [])


@every_format
@pytest.mark.parametrize(
    "name",
    [
        Shown(7, "000", "007"),
        Shown(1.1, "0.00", "1.10"),
        Shown(2, '"SFC"0', "SFC2"),
        Shown(1.1, "General", "1.1"),
    ],
    ids=lambda shown: shown.text,
)
def test_a_name_that_is_stored_as_a_number_is_read_as_it_is_shown(tmp_path, write, name):
    chains, notices = planned(tmp_path, write(Page([HEADER, [name, "nat", 3], ["0012", "nat", 3]])))
    assert ([chain.name for chain in chains], notices) == ([name.text, "0012"], [])


@every_format
def test_a_rate_keeps_the_digits_that_its_format_rounds_away(tmp_path, write):
    rows = [HEADER, ["web", "nat", Shown(1234.567, "#,##0", "1,235")]]
    assert planned(tmp_path, write(Page(rows))).chains == [Chain("web", ("nat",), 1234.567)]


@pytest.mark.parametrize("write", [books.xlsx, books.xls])
@pytest.mark.parametrize("code", ["00-00", "0,"])
def test_a_format_that_shows_another_value_is_refused(tmp_path, write, code):
    with pytest.raises(InputError, match="row 2, name: has a number format that hides its value"):
        planned(tmp_path, write(Page([HEADER, [Shown(1234, code, ""), "nat", 3]])))


@pytest.mark.parametrize(
    ("write", "line_break"),
    [(books.xlsx, "_x000D_\n"), (books.xlsx, "\n"), (books.xls, "\r\n"), (books.ods, "\n")],
)
def test_a_cell_may_hold_line_breaks(tmp_path, write, line_break):
    rows = [
        ["name", "Service\nchain", "Rate\n(pps)", "protocol", "port", "description"],
        ["web\n", "nat\nids", 3, "tcp", "22\n443", "one\ntwo"],
    ]
    saved = [[c.replace("\n", line_break) if isinstance(c, str) else c for c in row] for row in rows]
    (chain,), notices = requested(tmp_path, write(Page(saved)))
    assert (chain.name, chain.vnfs, chain.description, notices) == ("web", ("nat", "ids"), "one\ntwo", [])
    assert traffic(chain) == ["tcp *>*:22", "tcp *>*:443"]


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_an_error_that_libreoffice_saved_is_known_for_one(suffix):
    sheets = parse_workbook((Path(__file__).parent / "workbooks" / f"libreoffice.{suffix}").read_bytes())
    cell = sheets[1].rows[3][8]
    assert (type(cell), cell) == (Unreadable, "holds the error #DIV/0!")


def test_a_formula_that_xlwt_wrote_is_never_read_as_a_wildcard(tmp_path):
    rows = [[*HEADER, "protocol", "port"], ["x", "nat", 3, "tcp", xlwt.Formula("440+3")]]
    with pytest.raises(InputError, match="row 2, destination_port: holds a formula with no saved result"):
        requested(tmp_path, books.xls(Page(rows)))


def with_formula(result):
    data = books.xlsx(Page([[*HEADER, "priority"], ["web", "nat", 300, '=IF(C2>500,1,"")']]))
    return books.rewritten(data, lambda part: re.sub(r'<c r="D2"[^>]*>(<f>.*?</f>).*?</c>', result, part))


def test_a_formula_whose_result_is_empty_is_an_empty_cell(tmp_path):
    assert planned(tmp_path, with_formula(r'<c r="D2" t="str">\1<v></v></c>')) == (CHAINS[:1], [])


@pytest.mark.parametrize("stored", ["", "<v>0</v>"])
def test_a_formula_that_was_never_calculated_is_refused(tmp_path, stored):
    with pytest.raises(InputError, match="row 2, priority: holds a formula with no saved result"):
        planned(tmp_path, with_formula(rf'<c r="D2">\1{stored}</c>'))


def test_strict_open_xml_is_read(tmp_path):
    def strict(part):
        part = part.replace("<workbook ", '<workbook conformance="strict" ')
        transitional = r"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006/"
        return re.sub(transitional, r"http://purl.oclc.org/ooxml/\1/", part)

    assert planned(tmp_path, books.rewritten(books.xlsx(Page(ROWS)), strict)) == (CHAINS, [])


def test_cells_that_have_only_a_style_count_for_nothing(tmp_path):
    book = openpyxl.load_workbook(io.BytesIO(books.xlsx(Page(ROWS))))
    book["Chains"]["XFD1048576"].font = Font(bold=True)
    assert planned(tmp_path, books.saved(book)) == (CHAINS, [])


@pytest.mark.parametrize(
    ("repeats", "message"),
    [
        ("rows", "has more than the limit of 200,000 rows"),
        ("columns", "row 3: has more than the limit of 256 columns"),
    ],
)
def test_a_small_file_cannot_stand_for_a_boundless_table(tmp_path, repeats, message):
    tag = "<table:table-row" if repeats == "rows" else "<table:table-cell"
    last = r"(?=><table:table-cell[^>]*><text:p>mail)" if repeats == "rows" else r"(?=[^>]*><text:p>200)"
    more = f'{tag} table:number-{repeats}-repeated="999999999"'
    data = books.rewritten(books.ods(Page(ROWS)), lambda part: re.sub(tag + last, more, part))
    with pytest.raises(InputError, match=message):
        planned(tmp_path, data)
