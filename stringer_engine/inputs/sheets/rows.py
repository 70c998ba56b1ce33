"""One row's cells as a chain's fields."""

from __future__ import annotations

from functools import partial
from typing import Any

from stringer_engine.errors import InputError, quoted
from stringer_engine.inputs.classifiers import is_address
from stringer_engine.inputs.services import BLANKS, WILDCARDS
from stringer_engine.inputs.sheets.columns import Columns
from stringer_engine.inputs.sheets.formulas import unguarded
from stringer_engine.inputs.sheets.grid import Row, Unreadable, exact
from stringer_engine.inputs.sheets.notices import Notices
from stringer_engine.inputs.sheets.quantities import QuantityColumn, points_may_group
from stringer_engine.inputs.sheets.titles import MATCH_COLUMNS
from stringer_engine.inputs.specs import json_list, read_endpoints

_ENDPOINTS = {"source": "ingress", "destination": "egress"}
_TEXTS = ("name", "description", "apart_from", "ingress", "egress")


class RowReader:
    def __init__(
        self, columns: Columns, rows: list[Row], skipped: list[int], doubtful: float, notices: Notices
    ) -> None:
        self.columns, self.notices, self.sheet = columns, notices, columns.block.sheet
        self.notes = [*skipped, columns.of.get("description", -1)]
        numeric = {field: columns.of[field] for field in ("rate", "max_latency") if field in columns.of}
        may_group = points_may_group(
            (row[at] for row in rows for at in numeric.values()), self.sheet.delimiter
        )
        self.quantities = {
            field: QuantityColumn(field, columns.titles[at], may_group, doubtful)
            for field, at in numeric.items()
        }
        # OpenStack's listings say None where a field is not set.
        self.unset = (
            ("", "None") if any(each.key == "logicalsourceport" for each in columns.titles) else ("",)
        )

    def read(self, row: Row) -> tuple[dict[str, Any], dict[str, str]]:
        """The chain's own fields, and the cells of its match."""
        self._check(row)
        fields: dict[str, Any] = {}
        match = {}
        for key, column in self.columns.of.items():
            if key.endswith("_unit") or ((cell := row[column]) in self.unset and key != "vnfs"):
                continue
            if key in _ENDPOINTS and not (is_address(cell) or cell.lower() in WILDCARDS or "/" in cell):
                key = _ENDPOINTS[key]
            if key in MATCH_COLUMNS:
                match[key] = cell
                continue
            try:
                value = self._value(key, cell, row)
            except ValueError as error:
                raise InputError.at(key, str(error)) from None
            if value is not None and fields.setdefault(key, value) != value:
                raise InputError.at(key, "is named in two columns")
        return fields, match

    def _check(self, row: Row) -> None:
        for key, column in (*self.columns.of.items(), *(("vnfs", at) for at in self.columns.steps)):
            if isinstance(row[column], Unreadable):
                raise InputError.at(key, row[column])
        # A comma that is not in quotes pushes the rest of a value into the notes beside it.
        is_too_wide = self.sheet.delimiter == "," and row.width > self.columns.block.header.width
        if is_too_wide and any(
            row[at][:1].isdigit() or self.columns.vnfs.is_one(row[at]) for at in self.notes
        ):
            raise InputError.at("", "has more cells than the header; a value with a comma needs quotes")

    def _value(self, key: str, cell: str, row: Row) -> object:
        if key == "vnfs":
            steps = self.columns.steps
            own = (at for at in steps if not (at in row.from_left and at - 1 in steps))
            return self.columns.vnfs.read([unguarded(row[at]) for at in own])
        if key in ("name", "description"):
            return unguarded(str(cell))
        if cell.lower() in BLANKS or (key not in _TEXTS and cell.lower() == "none"):
            return None
        if key in ("apart_from", "fixed_paths") and (listed := json_list(cell)) is not None:
            return listed
        if key in ("ingress", "egress"):
            return read_endpoints(unguarded(cell))
        if key == "priority" and cell[0].isalpha():
            raise ValueError(f"must be a number, not {quoted(cell)}; the higher number is deployed first")
        if key in self.quantities:
            unit = self.columns.cell(row, f"{key}_unit")
            return self.quantities[key].read(cell, unit, partial(self.notices.about, self.sheet, row))
        return unguarded(str(cell)) if key in _TEXTS else exact(cell)
