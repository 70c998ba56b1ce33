"""The rows of a text table: CSV, or one drawn with bars as OpenStack does."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import zip_longest

from stringer_engine.errors import InputError
from stringer_engine.inputs.sheets.grid import Book, Row, Sheet
from stringer_engine.inputs.sheets.titles import ROWS_BEFORE_HEADER, count_known

_NO_ROW = re.compile(r"[+|]? ?:?[-=]{3}[-=+|: ]*|sep=.?")
"""A line that is drawn across a table, or Excel's note of the separator."""


def parse_delimited(text: str) -> Sheet:
    """The separator is the one that parts a line near the top into the most titles of columns."""
    if re.search("^\N{BOX DRAWINGS LIGHT HORIZONTAL}{8}", text, re.MULTILINE):
        message = "is a summary, which leaves fields out; print it with --csv or --json to read it back"
        raise InputError.at("", message)
    top = [line[:10_000] for line in text.split("\n", ROWS_BEFORE_HEADER)[:ROWS_BEFORE_HEADER]]
    delimiter = max(",;\t|", key=lambda mark: max(count_known(line.split(mark)) for line in top))
    is_boxed = delimiter == "|" and any(line.startswith("+--") for line in top)
    book, rows = Book(Sheet(noun="line", delimiter=delimiter)), _rows(text, delimiter)
    for row in _unwrapped(rows) if is_boxed else rows:
        book.add(row)
    return book.sheets[0]


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    # The reader is strict, or one stray quote would swallow the rows after it. It then takes no spaces
    # after a closing quote.
    unpadded = re.sub(rf'("[^"]*")(?: +(?=[{delimiter}\n]|$))?', r"\1", text)
    reader = csv.reader(io.StringIO(unpadded), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if cells and not _NO_ROW.fullmatch(delimiter.join(cells).strip()):
                yield Row(line, cells, width=len(cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError.at(f"line {line}", f"not valid CSV ({error}); check its quotes") from None


def _unwrapped(rows: Iterable[Row]) -> Iterator[Row]:
    """In a boxed table, a line whose first cell is empty goes on with the cells above it."""
    parts: list[Row] = []
    for row in rows:
        if parts and (row[0] + row[1]).strip():
            yield _joined(parts)
            parts = []
        parts.append(row)
    if parts:
        yield _joined(parts)


def _joined(parts: list[Row]) -> Row:
    columns = zip_longest(*(part.cells for part in parts), fillvalue="")
    return Row(parts[0].number, ["\n".join(map(str.strip, pieces)) for pieces in columns])
