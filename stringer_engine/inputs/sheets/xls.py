"""The sheets of an Excel 97-2003 workbook."""

from __future__ import annotations

import io
from typing import Any

import xlrd

from stringer_engine.inputs.sheets.grid import NO_RESULT, Book, Row, Sheet, error_cell
from stringer_engine.inputs.sheets.number_formats import shown, shown_text

_BY_XLWT = b"\x5c\x00\x70\x00None "
"""The author's record as xlwt writes it. It stores empty text for each formula, and for no other cell."""


def read_xls(data: bytes, book: Book) -> None:
    workbook = xlrd.open_workbook(
        file_contents=data, formatting_info=True, on_demand=True, ragged_rows=True, logfile=io.StringIO()
    )
    for position in range(workbook.nsheets):
        _read_sheet(workbook, workbook.sheet_by_index(position), _BY_XLWT in data[:4096], book)
        workbook.unload_sheet(position)


def _read_sheet(workbook: Any, worksheet: Any, never_calculated: bool, book: Book) -> None:
    hidden_columns = {column for column, info in worksheet.colinfo_map.items() if info.hidden}
    book.start(Sheet(worksheet.name, hidden=bool(worksheet.visibility), hidden_columns=hidden_columns))
    for index in range(worksheet.nrows):
        info = worksheet.rowinfo_map.get(index)
        row = Row(index + 1, [], hidden=bool(info and info.hidden))
        for cell in worksheet.row(index):
            if cell.ctype in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK):
                row.cells.append(None)
                continue
            style = workbook.xf_list[cell.xf_index]
            value = _value(cell, workbook.format_map[style.format_key].format_str)
            row.cells.append(NO_RESULT if value == "" and never_calculated else value)
            runs = worksheet.rich_text_runlist_map.get((index, len(row.cells) - 1), ())
            fonts = (style.font_index, *(font for _, font in runs))
            row.struck |= any(workbook.font_list[font].struck_out for font in fonts)
        if not book.add(row):
            return
    book.merge(
        (range(top + 1, bottom + 1), range(left, right))
        for top, bottom, left, right in worksheet.merged_cells
    )


def _value(cell: Any, code: str | None) -> object:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return error_cell(xlrd.error_text_from_code.get(cell.value, cell.value))
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype == xlrd.XL_CELL_TEXT:
        return shown_text(cell.value, code or "")
    # The formats for dates that depend on the locale have no code in the file.
    return shown(cell.value, code or ("yyyy" if cell.ctype == xlrd.XL_CELL_DATE else ""))
