"""The rows of a text table: CSV, or one drawn with bars as Markdown and OpenStack do."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterable, Iterator

from stringer_engine.inputs.errors import InputError
from stringer_engine.inputs.sheets.grid import Book, Row, Sheet, trimmed
from stringer_engine.inputs.text import decode

HeaderScore = Callable[[list[object]], int]
"""How many of a row's cells are the names of columns."""

ROWS_BEFORE_HEADER = 100
_RULE = re.compile(r"[+|]? ?:?[-=]{3}[-=+|: ]*")


def parse_delimited(data: bytes, source: str, score: HeaderScore) -> Sheet:
    text = decode(data, source)
    top = text.split("\n", ROWS_BEFORE_HEADER)
    candidates = [
        (score(trimmed(re.sub("[\"']", "", line[:10_000]).split(delimiter))), -number, delimiter)
        for number, line in enumerate(top[:ROWS_BEFORE_HEADER])
        for delimiter in ",;\t|"
    ]
    known, before, delimiter = max(candidates)
    if known < 2:
        _refuse_other_kinds(text, source)
        return Sheet(delimiter=",")
    quote = "'" if top[-before].startswith("'") else '"'
    is_boxed = delimiter == "|" and any(line.startswith("+--") for line in top[:-before])
    book = Book(source)
    sheet = book.start(Sheet(delimiter=delimiter, unit="line"))
    rows = _Rows(text.split("\n"), delimiter, quote, -before, source)
    for row in _unwrapped(rows) if is_boxed else rows:
        if not book.add(row):
            break
    return sheet


def _refuse_other_kinds(text: str, source: str) -> None:
    if text.lstrip().startswith("<"):
        raise InputError.at("", "is HTML or XML; open it in a spreadsheet and save it as xlsx or CSV", source)
    refuse_summary(text, source)


def refuse_summary(text: str, source: str) -> None:
    if re.search("^\N{BOX DRAWINGS LIGHT HORIZONTAL}{8}", text, re.MULTILINE):
        message = "is a summary, which leaves fields out; print it with --csv or --json to read it back"
        raise InputError.at("", message, source)


class _Rows:
    def __init__(self, lines: list[str], delimiter: str, quote: str, header: int, source: str) -> None:
        self.lines, self.delimiter, self.quote = lines, delimiter, quote
        self.header, self.source = header, source
        self.padding = re.compile(f"(?<={quote}) +(?={re.escape(delimiter)}|$)")

    def __iter__(self) -> Iterator[Row]:
        at = 0
        while at < len(self.lines):
            line, taken = self.lines[at], 1
            if (
                line
                and not _RULE.fullmatch(line.strip())
                and not (at == 0 and re.fullmatch('"?sep=."?', line))
            ):
                cells, taken = self._record(at) if self.quote in line else (line.split(self.delimiter), 1)
                yield Row(at + 1, list(cells), width=len(cells))
            at += taken

    def _record(self, at: int) -> tuple[list[str], int]:
        """The cells that begin on a line, and how many lines they take."""
        # A quote in a title must not swallow the header.
        end = self.header if at < self.header else len(self.lines)
        cause = ""
        for is_padded in (False, True):
            lines = (self.lines[number] for number in range(at, end))
            # Strict, or one stray quote would swallow the rows after it.
            reader = csv.reader(
                ((self.padding.sub("", line) if is_padded else line) + "\n" for line in lines),
                delimiter=self.delimiter,
                quotechar=self.quote,
                skipinitialspace=True,
                strict=True,
            )
            try:
                return next(reader), reader.line_num
            except csv.Error as error:
                cause = str(error)
        if at < self.header:
            return self.lines[at].split(self.delimiter), 1
        raise InputError.at(f"line {at + 1}", f"not valid CSV ({cause}); check its quotes", self.source)


def _unwrapped(rows: Iterable[Row]) -> Iterator[Row]:
    """In a boxed table, a line whose first cell is empty goes on with the cells above it."""
    parts: list[Row] = []
    for row in (*rows, None):
        if row and parts and row.width == parts[0].width and not trimmed(row.cells[:2]):
            parts.append(row)
            continue
        if parts:
            columns = zip(*(part.cells for part in parts), strict=True)
            parts[0].cells = ["\n".join(str(piece).strip() for piece in pieces) for pieces in columns]
            yield parts[0]
        parts = [row] if row else []
