"""The rows of a CSV file or a workbook."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from stringer_engine.inputs.errors import InputError
from stringer_engine.inputs.limits import MAX_COLUMNS, MAX_ROWS, MAX_UNPACKED_BYTES
from stringer_engine.inputs.text import decode

Row = tuple[int, list[object]]
"""A line number and its cells; an empty cell is None."""
HeaderScore = Callable[[list[object]], int]
"""How many of a row's cells are the names of columns."""

_LINES_BEFORE_HEADER = 50
_INVISIBLE = " \t\n\N{NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\ufeff"


@dataclass(frozen=True)
class Table:
    header: Row
    rows: list[Row]
    delimiter: str = ""
    """Empty for a workbook."""


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def parse_table(data: bytes, source: str, score: HeaderScore) -> Table:
    """The header and the rows below it that are not empty. Whatever is above the header is skipped."""
    table = _parse_workbook(data, source, score) if is_workbook(data) else _parse_csv(data, source, score)
    if table is None:
        raise InputError.at("", "has no header row with the columns name, vnfs and rate", source)
    return table


def _parse_csv(data: bytes, source: str, score: HeaderScore) -> Table | None:
    lines = decode(data, source).split("\n", MAX_ROWS + 1)
    candidates = [
        (score(_cells(re.sub("[\"']", "", line[:10_000]).split(delimiter))), -number, delimiter)
        for number, line in enumerate(lines[:_LINES_BEFORE_HEADER])
        for delimiter in ",;\t|"
    ]
    known, before, delimiter = max(candidates)
    if known < 2:
        return None
    header, *rows = _filled(_csv_rows(lines[-before:], -before, delimiter, source), source)
    return Table(header, rows, delimiter)


def _csv_rows(lines: list[str], skipped: int, delimiter: str, source: str) -> Iterator[Row]:
    quote = "'" if lines[0].startswith("'") else '"'
    # Strict, or one stray quote would swallow the rows after it; but let padding follow a closing quote.
    padding = re.compile(f"(?<={quote}) +(?={re.escape(delimiter)}|$)")
    unpadded = (padding.sub("", line) + "\n" for line in lines)
    reader = csv.reader(unpadded, delimiter=delimiter, quotechar=quote, skipinitialspace=True, strict=True)
    start = skipped + 1
    try:
        for cells in reader:
            yield start, _cells(cells)
            start = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError.at(f"line {start}", f"not valid CSV ({error}); check its quotes", source) from None


def _parse_workbook(data: bytes, source: str, score: HeaderScore) -> Table | None:
    tables = {}
    for title, rows in _sheets(data, source).items():
        top = [score(cells) for _, cells in rows[:_LINES_BEFORE_HEADER]]
        if max(top, default=0) >= 2:
            header, *below = rows[top.index(max(top)) :]
            tables[title] = Table(header, below)
    if len(tables) > 1:
        raise InputError.at("", f"has chains on several sheets ({', '.join(tables)}); keep one", source)
    return next(iter(tables.values()), None)


def _sheets(data: bytes, source: str) -> dict[str, list[Row]]:
    import openpyxl

    def read(computed: bool) -> dict[str, list[Row]]:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
        sheets = {}
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # type: ignore[union-attr,attr-defined,unused-ignore]
                rows = enumerate(sheet.iter_rows(values_only=True), 1)
                sheets[sheet.title] = _filled(((number, _cells(cells)) for number, cells in rows), source)
        return sheets

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_UNPACKED_BYTES:
            raise InputError.at("", f"unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MiB", source)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            written = read(computed=False)
            formulas = [
                (title, number, column)
                for title, rows in written.items()
                for number, cells in rows
                for column, cell in enumerate(cells)
                if isinstance(cell, str) and cell.startswith("=")
            ]
            sheets = read(computed=True) if formulas else written
    except InputError:
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError.at("", "is not a readable xlsx workbook; save it as xlsx or CSV", source) from None
    # A program that writes formulas stores no results. Read as empty, they would silently become defaults.
    results = {
        (title, n, c)
        for title in sheets
        for n, row in sheets[title]
        for c, v in enumerate(row)
        if v is not None
    }
    if formulas and results.isdisjoint(formulas):
        message = "holds a formula with no saved result; open the workbook and save it again"
        raise InputError.at(f"row {formulas[0][1]}", message, source)
    return sheets


def _cells(cells: Iterable[object]) -> list[object]:
    trimmed = [(cell.strip(_INVISIBLE) or None) if isinstance(cell, str) else cell for cell in cells]
    while trimmed and trimmed[-1] is None:
        trimmed.pop()
    return trimmed


def _filled(rows: Iterator[Row], source: str) -> list[Row]:
    filled = []
    for number, cells in islice(rows, MAX_ROWS):
        if len(cells) > MAX_COLUMNS:
            raise InputError.at(f"line {number}", f"has more than the limit of {MAX_COLUMNS} columns", source)
        if cells:
            filled.append((number, cells))
    if next(rows, None):
        raise InputError.at("", f"has more than the limit of {MAX_ROWS:,} rows", source)
    return filled
