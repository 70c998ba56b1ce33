"""The sheets of an Office Open XML workbook."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import cache
from typing import Any
from xml.etree.ElementTree import iterparse

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.worksheet._reader import FORMULA_TAG, VALUE_TAG, WorkSheetParser

from stringer_engine.inputs.limits import MAX_COLUMNS
from stringer_engine.inputs.sheets.grid import DATE, NO_RESULT, Book, Row, Sheet, error_cell
from stringer_engine.inputs.sheets.number_formats import shown, shown_text

_STRICT = b"http://purl.oclc.org/ooxml/"
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"


class _Parser(WorkSheetParser):
    """openpyxl's streaming sheets hide merged cells and hidden rows, and its others fill every range.

    The parser beneath them both tells all, in one pass over the cells that exist.
    """

    never_calculated = False
    """XlsxWriter stores 0 for each formula, and asks for the workbook to be calculated when it is opened."""

    struck_strings: frozenset[str] = frozenset()
    """The numbers of the shared strings in which some words are struck through."""

    def parse_cell(self, element: Any) -> Any:
        is_shared = element.get("t") == "s"
        struck = element.findtext(VALUE_TAG) in self.struck_strings if is_shared else _is_struck(element)
        cell: Any = super().parse_cell(element) | {"struck": struck}
        if element.find(FORMULA_TAG) is not None and element.get("t", "n") == "n":
            if cell["value"] is None or (self.never_calculated and cell["value"] == 0):
                cell["value"] = NO_RESULT
        elif cell["data_type"] == "e":
            cell["value"] = error_cell(cell["value"])
        elif cell["data_type"] == "d":
            cell["value"] = DATE
        return cell


def _is_struck(element: Any) -> bool:
    return any(mark.get("val") not in ("0", "false") for mark in element.iterfind(".//{*}strike"))


def _struck_strings(archive: zipfile.ZipFile) -> Iterator[str]:
    for name in archive.namelist():
        if name.endswith("sharedStrings.xml") and b"strike" in (text := archive.read(name)):
            strings = (element for _, element in iterparse(io.BytesIO(text)) if element.tag.endswith("}si"))
            for number, element in enumerate(strings):
                if _is_struck(element):
                    yield str(number)
                element.clear()


def read_xlsx(archive: zipfile.ZipFile, data: bytes, book: Book) -> None:
    names = [name for name in archive.namelist() if name.endswith("workbook.xml")]
    settings = archive.read(names[0]) if names else b""
    never_calculated = re.search(rb'fullCalcOnLoad="(1|true)"', settings) is not None
    struck = frozenset(_struck_strings(archive))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about features that would be lost in saving.
        file = _as_transitional(archive) if _STRICT in settings else io.BytesIO(data)
        for worksheet in openpyxl.load_workbook(file, read_only=True, keep_links=False).worksheets:
            _read_sheet(worksheet, never_calculated, struck, book)


def _as_transitional(archive: zipfile.ZipFile) -> io.BytesIO:
    """For cells and their formats, Strict Open XML differs only in its namespaces."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, re.sub(re.escape(_STRICT) + rb"(\w+)/", _TRANSITIONAL, archive.read(name)))
    return file


def _read_sheet(worksheet: Any, never_calculated: bool, struck_strings: frozenset[str], book: Book) -> None:
    @cache
    def style(number: int) -> tuple[str, bool]:
        sample: Any = ReadOnlyCell(worksheet, 1, 1, None, style_id=number)
        try:
            return sample.number_format or "", bool(sample.font.strike)
        except IndexError:
            return "", False

    sheet = book.start(Sheet(worksheet.title, hidden=worksheet.sheet_state != "visible"))
    with worksheet._get_source() as file:
        parser: Any = _Parser(file, worksheet._shared_strings, data_only=True)
        parser.never_calculated, parser.struck_strings = never_calculated, struck_strings
        for number, cells in parser.parse():
            dimensions = parser.row_dimensions.pop(str(number), {})
            row = Row(number, [], hidden=dimensions.get("hidden") in ("1", "true"))
            for cell in cells:
                if (value := cell["value"]) is not None:
                    code, struck = style(cell["style_id"] or 0)
                    column = min(cell["column"], MAX_COLUMNS + 1)
                    row.cells += [None] * (column - len(row.cells))
                    if type(value) in (int, float):
                        value = shown(value, code)
                    row.cells[column - 1] = shown_text(value, code) if isinstance(value, str) else value
                    row.struck |= struck or cell["struck"]
            if not book.add(row):
                return
    sheet.rows.sort(key=lambda row: row.number)
    for columns in parser.column_dimensions.values():
        if columns.get("hidden") in ("1", "true"):
            sheet.hidden_columns.update(range(int(columns["min"]) - 1, min(int(columns["max"]), MAX_COLUMNS)))
    merged = parser.merged_cells.mergeCell if parser.merged_cells else ()
    book.merge((range(m.min_row, m.max_row + 1), range(m.min_col - 1, m.max_col)) for m in merged)
