"""The sheets of an Excel 97-2003 workbook."""

from __future__ import annotations

import io
from typing import Any

import xlrd

from stringer_engine.inputs.sheets.grid import DATE, NO_RESULT, Book, Row, Sheet, Unreadable
from stringer_engine.inputs.sheets.number_formats import shown

_BY_XLWT = b"\x5c\x00\x70\x00None "
"""The author's record as xlwt writes it. It stores empty text for each formula, and for no other cell."""


def read(data: bytes, book: Book) -> None:
    workbook = xlrd.open_workbook(
        file_contents=data, formatting_info=True, on_demand=True, ragged_rows=True, logfile=io.StringIO()
    )
    is_by_xlwt = _BY_XLWT in data[:4096]
    for worksheet in workbook:
        hidden_columns = {column for column, info in worksheet.colinfo_map.items() if info.hidden}
        book.sheets.append(
            Sheet(worksheet.name, hidden=worksheet.visibility > 0, hidden_columns=hidden_columns)
        )
        for index in range(worksheet.nrows):
            info = worksheet.rowinfo_map.get(index)
            row = Row(index + 1, [], hidden=bool(info and info.hidden))
            for column, cell in enumerate(worksheet.row(index)):
                style = workbook.xf_list[cell.xf_index]
                row.cells.append(_text(cell, workbook.format_map[style.format_key].format_str, is_by_xlwt))
                runs = worksheet.rich_text_runlist_map.get((index, column), ())
                fonts = (style.font_index, *(font for _, font in runs)) if row.cells[-1] else ()
                row.struck |= any(workbook.font_list[font].struck_out for font in fonts)
            book.add(row)
        merged = worksheet.merged_cells
        book.merge((range(top + 1, bottom + 1), range(left, right)) for top, bottom, left, right in merged)
        workbook.unload_sheet(worksheet.number)


def _text(cell: Any, code: str | None, is_by_xlwt: bool) -> str:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return Unreadable(f"holds the error {xlrd.error_text_from_code.get(cell.value)}")
    if cell.value == "":
        return NO_RESULT if is_by_xlwt and cell.ctype == xlrd.XL_CELL_TEXT else ""
    if code is None:  # The formats that depend on the locale have no code in the file.
        return DATE if cell.ctype == xlrd.XL_CELL_DATE else shown(cell.value, "General")
    return shown(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value, code)
