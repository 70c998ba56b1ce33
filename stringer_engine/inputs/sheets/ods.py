"""The sheets of an OpenDocument spreadsheet. The file has the text that each cell shows."""

from __future__ import annotations

import math
import re
import zipfile
from decimal import Decimal
from xml.etree.ElementTree import Element, iterparse

from stringer_engine.inputs.limits import MAX_COLUMNS
from stringer_engine.inputs.sheets.grid import (
    DATE,
    INVISIBLE,
    NO_RESULT,
    Book,
    Number,
    Row,
    Sheet,
    Unreadable,
)
from stringer_engine.inputs.sheets.number_formats import UNCLEAR

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{part}:1.0}}" for part in ("office", "style", "table", "text")
)
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_SPACING = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}


def read(archive: zipfile.ZipFile, book: Book) -> None:
    parts = {"content.xml", "styles.xml"}.intersection(archive.namelist())
    may_scale = any(b"display-factor" in archive.read(part) for part in parts)
    hiding, striking = set(), set()
    for event, element in iterparse(archive.open("content.xml"), ("start", "end")):
        if event == "start" and element.tag == f"{_TABLE}table":
            is_hidden = element.get(f"{_TABLE}style-name") in hiding
            book.sheets.append(sheet := Sheet(element.get(f"{_TABLE}name", ""), hidden=is_hidden))
            merged: list[tuple[range, range]] = []
            rows, columns = range(1), range(0)
        elif event == "start":
            continue
        elif element.tag == f"{_STYLE}style":
            if any(part.get(f"{_TABLE}display") == "false" for part in element):
                hiding.add(element.get(f"{_STYLE}name"))
            if any(part.get(f"{_STYLE}text-line-through-style", "none") != "none" for part in element):
                striking.add(element.get(f"{_STYLE}name"))
        elif element.tag == f"{_TABLE}table-column":
            columns = range(
                columns.stop, min(columns.stop + _count(element, "columns-repeated"), MAX_COLUMNS)
            )
            sheet.hidden_columns.update(columns if _is_hidden(element) else ())
        elif element.tag == f"{_TABLE}table-row":
            rows = range(rows.stop, rows.stop + _count(element, "rows-repeated"))
            cells = _cells(element, rows.start, merged, may_scale)
            filled = (part for cell in element if len(cell) for part in cell.iter())
            struck = any(
                p.get(f"{_TABLE}style-name", p.get(f"{_TEXT}style-name")) in striking for p in filled
            )
            for number in rows if any(cells) else ():
                book.add(Row(number, cells, _is_hidden(element), struck))
            element.clear()
        elif element.tag == f"{_TABLE}table":
            book.merge(merged)


def _cells(row: Element, number: int, merged: list[tuple[range, range]], may_scale: bool) -> list[str]:
    """Adds the ranges that begin in this row to `merged`."""
    cells: list[str] = []
    for cell in row:
        column, text = len(cells), _text(cell, may_scale) if cell.tag == f"{_TABLE}table-cell" else ""
        cells += [text] * min(_count(cell, "columns-repeated"), max(MAX_COLUMNS - column, 0) + bool(text))
        down, across = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
        if down * across > 1:
            merged.append((range(number, number + down), range(column, column + across)))
    return cells


def _text(cell: Element, may_scale: bool) -> str:
    paragraphs, kind = cell.findall(f"{_TEXT}p"), cell.get(f"{_OFFICE}value-type")
    text = "\n".join(map(_words, paragraphs)) or cell.get(f"{_OFFICE}string-value", "")
    if cell.get(f"{_CALC}value-type") == "error":
        return Unreadable(f"holds the error {text}")
    if kind in ("date", "time"):
        return DATE
    if kind == "boolean":
        return cell.get(f"{_OFFICE}boolean-value", "").upper()
    if value := cell.get(f"{_OFFICE}value"):
        amount = Decimal(repr(float(value))).normalize()
        return _number(text or value, amount * 100 if kind == "percentage" else amount, may_scale)
    is_uncalculated = cell.get(f"{_TABLE}formula") and kind != "string" and not paragraphs
    return NO_RESULT if is_uncalculated else text.strip(INVISIBLE)


def _number(text: str, amount: Decimal, may_scale: bool) -> str:
    """A format may show 12000000 as `12.0 Mbit/s`, and only those digits tell by how much it divides."""
    if not (digits := re.search(r"\d(?:[\d.,'\s]*\d)?(?:[Ee][-+]?\d+)?", text)):
        return UNCLEAR
    unit = (text[: digits.start()].strip("-") + text[digits.end() :]).strip()
    if not may_scale or amount < 1000 or "E" in digits[0].upper():
        return Number(text, amount, unit)
    whole = re.sub(r"\D", "", re.sub(r"[.,](\d\d?|\d{4,})$", "", digits[0]))
    thousands = round(math.log(float(amount) / int(whole), 1000)) if int(whole) else None
    # In `1.200 kbit/s`, the point may mark thousands or decimals.
    if thousands is None or (re.search(r"[.,]\d{3}$", digits[0]) if unit else thousands):
        return UNCLEAR
    return Number(text, amount.scaleb(-3 * thousands), unit)


def _words(element: Element) -> str:
    if element.tag in _SPACING:
        return _SPACING[element.tag] * min(int(element.get(f"{_TEXT}c", 1)), 80)
    return (element.text or "") + "".join(_words(child) + (child.tail or "") for child in element)


def _count(element: Element, what: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{what}", 1)), 1)


def _is_hidden(element: Element) -> bool:
    return element.get(f"{_TABLE}visibility", "visible") != "visible"
