"""A list of flat mappings as a table, since that is what OpenStack's commands print as JSON or YAML."""

from __future__ import annotations

import json

from stringer_engine.inputs.sheets.grid import Book, Row, Sheet


def is_listing(records: object) -> bool:
    """Whether these are titled as columns are, or have OpenStack's fields of a classifier."""
    if not isinstance(records, list) or not records or not all(isinstance(r, dict) for r in records):
        return False
    return all("match" not in r and ("Name" in r or "logical_source_port" in r) for r in records)


def as_sheet(records: list[dict[str, object]], source: str) -> Sheet:
    book = Book(source)
    sheet = book.start(Sheet(unit="item"))
    keys = list(dict.fromkeys(key for record in records for key in record))
    if book.add(Row(0, list(keys))):
        for number, record in enumerate(records, 1):
            cells = (record.get(key) for key in keys)
            if not book.add(Row(number, [json.dumps(c) if isinstance(c, dict | list) else c for c in cells])):
                break
    return sheet
