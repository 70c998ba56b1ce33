"""The sheets of an OpenDocument spreadsheet."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Iterator
from xml.etree.ElementTree import Element, iterparse

from stringer_engine.inputs.limits import MAX_COLUMNS
from stringer_engine.inputs.sheets.grid import (
    DATE,
    NO_RESULT,
    Book,
    Formatted,
    Row,
    Sheet,
    Unreadable,
    error_cell,
    trimmed,
)
from stringer_engine.inputs.sheets.number_formats import is_digits, whole_if_possible

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{part}:1.0}}" for part in ("office", "style", "table", "text")
)
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_SPACING = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}
_DIGITS = re.compile(r"[0-9](?:[0-9.,'\s]*[0-9])?(?:[eE][-+]?[0-9]+)?")


def read_ods(archive: zipfile.ZipFile, book: Book) -> None:
    parts = {"content.xml", "styles.xml"}.intersection(archive.namelist())
    reader = _Reader(book, any(b"display-factor" in archive.read(part) for part in parts))
    with archive.open("content.xml") as file:
        for event, element in iterparse(file, ("start", "end")):
            if event == "end":
                reader.take(element)
            elif element.tag == f"{_TABLE}table":
                reader.start(element)


class _Reader:
    def __init__(self, book: Book, may_scale: bool) -> None:
        self.book, self.may_scale = book, may_scale
        self.hiding: set[str | None] = set()
        self.striking: set[str | None] = set()
        self.sheet = Sheet()
        self.merged: list[tuple[range, range]] = []
        self.rows = self.columns = 0

    def start(self, table: Element) -> None:
        hidden = table.get(f"{_TABLE}style-name") in self.hiding
        self.sheet = self.book.start(Sheet(table.get(f"{_TABLE}name", ""), hidden=hidden))
        self.merged, self.rows, self.columns = [], 0, 0

    def take(self, element: Element) -> None:
        if element.tag == f"{_STYLE}style":
            if any(part.get(f"{_TABLE}display") == "false" for part in element):
                self.hiding.add(element.get(f"{_STYLE}name"))
            lines = (
                part.get(f"{_STYLE}text-line-through-{how}") for part in element for how in ("style", "type")
            )
            if set(lines) - {None, "none"}:
                self.striking.add(element.get(f"{_STYLE}name"))
        elif element.tag == f"{_TABLE}table-column":
            first, self.columns = self.columns, self.columns + _count(element, "columns-repeated")
            if _is_hidden(element):
                self.sheet.hidden_columns.update(range(first, min(self.columns, MAX_COLUMNS)))
        elif element.tag == f"{_TABLE}table-row":
            self._take_row(element)
            element.clear()
        elif element.tag == f"{_TABLE}table":
            self.book.merge(self.merged)
            element.clear()

    def _take_row(self, element: Element) -> None:
        first = self.rows + 1
        self.rows += _count(element, "rows-repeated")
        cells: list[object] = []
        struck = False
        for cell in element:
            column = len(cells)
            value = self._value(cell) if cell.tag == f"{_TABLE}table-cell" else None
            repeats = _count(cell, "columns-repeated")
            room = max(MAX_COLUMNS - column, 0) + (value is not None)
            cells += [value] * min(repeats, room)
            down, across = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
            if value is not None and down * across > 1:
                self.merged.append((range(first, first + down), range(column, column + across)))
            spans = (span.get(f"{_TEXT}style-name") for span in cell.iter(f"{_TEXT}span"))
            struck |= value is not None and not self.striking.isdisjoint(
                [cell.get(f"{_TABLE}style-name"), *spans]
            )
        if cells := trimmed(cells):
            for number in range(first, self.rows + 1):
                if self.sheet.excess or not self.book.add(Row(number, cells, _is_hidden(element), struck)):
                    break

    def _value(self, cell: Element) -> object:
        text = "\n".join("".join(_text(paragraph)) for paragraph in cell.iterfind(f"{_TEXT}p"))
        kind = cell.get(f"{_OFFICE}value-type")
        if cell.get(f"{_CALC}value-type") == "error":
            return error_cell(text)
        if kind in ("date", "time"):
            return DATE
        if kind == "boolean":
            return cell.get(f"{_OFFICE}boolean-value") == "true"
        if kind in ("float", "percentage", "currency") and (number := cell.get(f"{_OFFICE}value")):
            return self._number(whole_if_possible(float(number)), text)
        if cell.get(f"{_TABLE}formula") and kind != "string" and cell.find(f"{_TEXT}p") is None:
            return NO_RESULT
        stored = cell.get(f"{_OFFICE}string-value") or text
        return (text if is_digits(stored) and text.startswith(stored) else stored).strip() or None

    def _number(self, value: float, text: str) -> object:
        """The file has the text that the cell shows, so its format need not be applied."""
        if not (digits := _DIGITS.search(text)):
            return value
        unit = (text[: digits.start()].strip("-") + text[digits.end() :]).strip()
        scales = _scales(value, digits[0]) if self.may_scale else {0}
        if len(scales) > 1:
            return Unreadable(f"shows {text!r} for {value}, which may be scaled; type it with its unit")
        thousands = min(scales, default=0)
        grouped = isinstance(value, int) and value >= 1000 and not digits[0].startswith(str(value))
        return Formatted(value, unit, thousands, grouped) if unit or thousands or grouped else value


def _scales(value: float, digits: str) -> set[int]:
    """The powers of 1,000 by which `value` could have been divided to show as `digits`, in any locale."""
    scales = set()
    for mark in ".,":
        whole, _, fraction = (re.sub(r"\D", "", part) for part in digits.partition(mark))
        if digits.count(mark) <= 1 and re.fullmatch(r"[^.,]*|.*[.,]\d{3}", digits.partition(mark)[0]):
            seen, step = float(f"{whole}.{fraction}0"), 10.0 ** -len(fraction)
            scales |= {k for k in range(5) if abs(abs(value) / 1000**k - seen) <= step * 0.501}
    return {min(scales)} if scales and not float(re.sub(r"\D", "", digits)) else scales


def _text(element: Element) -> Iterator[str]:
    yield element.text or ""
    for child in element:
        if child.tag in _SPACING:
            yield _SPACING[child.tag] * min(int(child.get(f"{_TEXT}c", 1)), 80)
        else:
            yield from _text(child)
        yield child.tail or ""


def _count(element: Element, what: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{what}", 1)), 1)


def _is_hidden(element: Element) -> bool:
    return element.get(f"{_TABLE}visibility", "visible") != "visible"
