"""One row's cells as a chain's fields."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from stringer_engine.inputs.errors import InputError, quoted
from stringer_engine.inputs.services import BLANKS
from stringer_engine.inputs.sheets.columns import Columns
from stringer_engine.inputs.sheets.formulas import unguarded
from stringer_engine.inputs.sheets.grid import Formatted, Row, Unreadable
from stringer_engine.inputs.sheets.matches import read_endpoints, take_endpoints
from stringer_engine.inputs.sheets.notices import Notices
from stringer_engine.inputs.sheets.quantities import QuantityColumn, points_may_group
from stringer_engine.inputs.sheets.steps import json_list
from stringer_engine.inputs.sheets.vocabulary import MATCH_COLUMNS

_QUANTITIES = ("rate", "max_latency")
_TEXTS = ("name", "description", "apart_from", "ingress", "egress")


class RowReader:
    def __init__(
        self, columns: Columns, rows: list[Row], skipped: list[int], doubtful_up_to: float, notices: Notices
    ) -> None:
        self.columns, self.notices, self.sheet = columns, notices, columns.block.sheet
        self.loose = [*skipped, *(at for field, at in columns.of.items() if field == "description")]
        numeric = {field: columns.of[field] for field in _QUANTITIES if field in columns.of}
        may_group = points_may_group(
            (row[at] for row in rows for at in numeric.values()), self.sheet.delimiter
        )
        self.quantities = {
            field: QuantityColumn(field, columns.headings[at], may_group, doubtful_up_to)
            for field, at in numeric.items()
        }
        self.is_openstacks = any(title.key == "logicalsourceport" for title in columns.headings)

    def read(self, row: Row) -> tuple[dict[str, Any], dict[str, object]]:
        """The chain's own fields, and the cells of its match."""
        self._check_shape(row)
        cells = dict(self._cells(row))
        match = {field: cells.pop(field) for field in MATCH_COLUMNS if field in cells}
        units = {key: cells.pop(f"{key}_unit", None) for key in _QUANTITIES}
        fields = take_endpoints(match)
        for key, cell in cells.items():
            try:
                value = self._value(key, cell, units.get(key), row)
            except ValueError as error:
                raise InputError.at(key, str(error)) from None
            if value is not None and fields.setdefault(key, value) != value:
                raise InputError.at(key, "is named in two columns")
        return fields, match

    def _check_shape(self, row: Row) -> None:
        for column, first in self.columns.continuing.items():
            if row[column] is not None and column not in row.from_left:
                raise InputError.at(
                    "", f"has two cells under {self.columns.title(first)}; give each a header"
                )
        # A comma that is not in quotes pushes the rest of a value into the notes beside it.
        if self.sheet.delimiter == "," and row.width > self.columns.block.header.width:
            for cell in filter(None, (row[column] for column in self.loose)):
                if str(cell)[0].isdigit() or (self.columns.vnfs.names and self.columns.vnfs.are_in(cell)):
                    message = "has more cells than the header; put quotes around a value that holds a comma"
                    raise InputError.at("", message)

    def _cells(self, row: Row) -> Iterator[tuple[str, object]]:
        for key, column in self.columns.of.items():
            for cell in (row[at] for at in (self.columns.steps if key == "vnfs" else [column])):
                if isinstance(cell, Unreadable):
                    raise InputError.at(key, cell.cause)
            cell = row[column]
            if key == "vnfs":
                steps = self.columns.steps
                yield key, [row[at] for at in steps if not (at in row.from_left and at - 1 in steps)]
            elif cell is not None and not self._is_missing_value(key, cell):
                yield key, cell

    def _is_missing_value(self, key: str, cell: object) -> bool:
        """As OpenStack writes one, and R where a number would be."""
        if cell == "NA":
            return key in ("priority", "max_latency", "max_hops") or "_port" in key
        return cell == "None" and self.is_openstacks and key != "name"

    def _value(self, key: str, cell: Any, unit: object, row: Row) -> object:
        if key == "vnfs":
            return self.columns.vnfs.read([unguarded(c) if isinstance(c, str) else c for c in cell])
        if isinstance(cell, str) and key not in ("name", "description"):
            if cell.lower() in BLANKS or (key not in _TEXTS and cell.lower() == "none"):
                return None
            if key == "max_latency" and cell.lower() in ("best effort", "best-effort"):
                return None
            if key in ("apart_from", "fixed_paths") and (listed := json_list(cell)) is not None:
                return listed
            if key in ("ingress", "egress"):
                return read_endpoints(unguarded(cell))
            if key == "priority" and cell[0].isalpha():
                raise ValueError(f"must be a number, not {quoted(cell)}; the higher number is deployed first")
        if key in self.quantities:
            return self.quantities[key].read(cell, unit, partial(self.notices.about, self.sheet, row))
        if isinstance(cell, str):
            return unguarded(cell)
        if isinstance(cell, Formatted) and cell.unit and key in _TEXTS:
            shown = quoted(cell.unit)
            self.notices.about(self.sheet, row, f"{key} is read without the {shown} of its number format")
        value = cell.value if isinstance(cell, Formatted) else cell
        return str(value) if key in _TEXTS and not isinstance(value, bool) else value
