"""The sheets of an Office Open XML workbook."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from typing import Any

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from stringer_engine.inputs.limits import MAX_COLUMNS
from stringer_engine.inputs.sheets.grid import DATE, NO_RESULT, Book, Row, Sheet, Unreadable
from stringer_engine.inputs.sheets.number_formats import shown

_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_CONTROL_CHARACTER = re.compile("_x(00[01][0-9A-Fa-f])_")
"""Excel saves the carriage return of a line break as `_x000D_`."""


class _Parser(WorkSheetParser):
    """openpyxl's streaming sheets hide merged cells and hidden rows, and its others fill every range.

    The parser beneath them both tells all, in one pass over the cells that exist.
    """

    def parse_cell(self, element: Any) -> Any:
        is_formula = element.find(FORMULA_TAG) is not None and element.get("t", "n") == "n"
        return super().parse_cell(element) | {"is_formula": is_formula}


def read(archive: zipfile.ZipFile, book: Book) -> None:
    # Strict Open XML differs only in its namespaces, which openpyxl does not know.
    with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
        for name in set(archive.namelist()):
            copy.writestr(
                name, _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name))
            )
    # XlsxWriter stores 0 for each formula, and asks for the workbook to be calculated when it is opened.
    settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    no_results = (None, 0) if re.search(rb'fullCalcOnLoad="(1|true)"', settings) else (None,)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about features that would be lost in saving.
        workbook = openpyxl.load_workbook(file, read_only=True, keep_links=False, rich_text=True)
        for worksheet in workbook.worksheets:
            _read_sheet(worksheet, no_results, book)


def _read_sheet(worksheet: Any, no_results: tuple[object, ...], book: Book) -> None:
    book.sheets.append(sheet := Sheet(worksheet.title, hidden=worksheet.sheet_state != "visible"))
    parser: Any = _Parser(worksheet._get_source(), worksheet._shared_strings, data_only=True, rich_text=True)
    for number, cells in parser.parse():
        row = Row(number, [], hidden=_is_hidden(parser.row_dimensions.pop(str(number), {})))
        for parsed in cells:
            is_uncalculated = parsed.pop("is_formula") and parsed["value"] in no_results
            if is_uncalculated or parsed["value"] is not None:
                cell: Any = ReadOnlyCell(worksheet, **parsed)
                column = min(cell.column, MAX_COLUMNS + 1)
                row.cells += [""] * (column - len(row.cells))
                row.cells[column - 1] = NO_RESULT if is_uncalculated else _text(cell)
                runs = cell.value if isinstance(cell.value, CellRichText) else ()
                fonts = [cell.font, *(run.font for run in runs if isinstance(run, TextBlock))]
                row.struck |= any(font.strike for font in fonts)
        book.add(row)
    sheet.rows.sort(key=lambda row: row.number)
    for columns in filter(_is_hidden, parser.column_dimensions.values()):
        sheet.hidden_columns.update(range(int(columns["min"]) - 1, min(int(columns["max"]), MAX_COLUMNS)))
    merged = parser.merged_cells.mergeCell if parser.merged_cells else ()
    book.merge((range(m.min_row, m.max_row + 1), range(m.min_col - 1, m.max_col)) for m in merged)


def _text(cell: Any) -> str:
    if cell.data_type in ("e", "d"):
        return DATE if cell.data_type == "d" else Unreadable(f"holds the error {cell.value}")
    if cell.data_type != "s":
        return shown(cell.value, cell.number_format)
    return shown(
        _CONTROL_CHARACTER.sub(lambda code: chr(int(code[1], 16)), str(cell.value)), cell.number_format
    )


def _is_hidden(dimensions: dict[str, str]) -> bool:
    return dimensions.get("hidden") in ("1", "true")
