"""From a table's rows to chains, in the form that a YAML or JSON file gives them."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from stringer_engine.inputs.classifiers import Classifier
from stringer_engine.inputs.errors import Fault, InputError, quoted
from stringer_engine.inputs.limits import MAX_CLASSIFIERS, MAX_ROWS
from stringer_engine.inputs.services import WILDCARDS
from stringer_engine.inputs.sheets.asides import sort_rows
from stringer_engine.inputs.sheets.blocks import Block, find_blocks
from stringer_engine.inputs.sheets.columns import Columns
from stringer_engine.inputs.sheets.formulas import unguarded
from stringer_engine.inputs.sheets.grid import Formatted, Row, Sheet, Unreadable
from stringer_engine.inputs.sheets.matches import read_match, take_endpoints
from stringer_engine.inputs.sheets.notices import Notices
from stringer_engine.inputs.sheets.quantities import QuantityColumn, mentions_bits, points_may_group
from stringer_engine.inputs.sheets.steps import Vnfs, json_list
from stringer_engine.inputs.sheets.vocabulary import MATCH_COLUMNS

_MOST_FAULTS = 100
_QUANTITIES = ("rate", "max_latency")
_TEXTS = ("name", "description", "apart_from", "ingress", "egress")
_BLANK = set(WILDCARDS) - {"any", "all", "*"}


@dataclass(frozen=True)
class TableOptions:
    vnfs: Collection[str] = ()
    """The VNF types that exist, if they are known."""
    sheets: Collection[str] = ()
    skip_columns: Collection[str] = ()
    steers: bool = False
    """Whether the match is used. Planning ignores it, so there a fault in it is only noticed."""


@dataclass
class _Chain:
    where: str
    fields: dict[str, Any]
    match: list[Classifier]
    narrowed: set[str]
    """The columns of the match that its first row fills."""


@dataclass
class TableReader:
    options: TableOptions
    notices: Notices
    faults: list[Fault] = field(default_factory=list)
    _classifiers: int = 0

    def records(self, sheets: Sequence[Sheet]) -> dict[str, object]:
        """Each under the prefix that locates it. A row that has a fault is in `faults` instead."""
        vnfs, skip = Vnfs(self.options.vnfs), self.options.skip_columns
        records: dict[str, object] = {}
        unused = dict.fromkeys(skip)
        for block in find_blocks(sheets, self.options.sheets, self.notices):
            columns = Columns(block, vnfs, skip)
            for name in columns.asked.values():
                unused.pop(name, None)
            for chain in self._chains(block, columns):
                match = chain.match[0] if len(chain.match) == 1 else chain.match
                records[f"{chain.where}, "] = chain.fields | ({"match": match} if self.options.steers else {})
        for name in unused:
            self.notices.about_file(f"has no column {quoted(name)} to skip")
        return records

    def _chains(self, block: Block, columns: Columns) -> list[_Chain]:
        rows, asides = sort_rows(columns)
        skipped = columns.check_others(rows, self.notices)
        for row, kind in asides:
            self.notices.skipped(block.sheet, row, kind)
        if rows and self.options.steers and columns.of.keys().isdisjoint(MATCH_COLUMNS):
            message = (
                "has no column for the match; to take all IPv4 traffic, add a protocol column that says any"
            )
            raise InputError.at(block.place, message)
        reader = _RowReader(columns, rows, [row for row, _ in asides], skipped, self.notices)
        chains: list[_Chain] = []
        refused = None
        for row in rows:
            if refused is not None and row[columns.of["name"]] == refused:
                continue  # It goes on with a chain that is not there.
            try:
                self._take(row, reader, chains)
            except InputError as error:
                refused = row[columns.of["name"]]
                place = block.sheet.place(row)
                self.faults += [Fault(f"{place}, {f.field}".rstrip(", "), f.message) for f in error.faults]
            if self._classifiers > MAX_ROWS:
                raise InputError.at("", f"has more than the limit of {MAX_ROWS:,} classifiers")
            if len(self.faults) >= _MOST_FAULTS:
                break
        return chains

    def _take(self, row: Row, reader: _RowReader, chains: list[_Chain]) -> None:
        sheet = reader.columns.block.sheet
        fields, cells = reader.read(row)
        try:
            match = read_match(cells, partial(self.notices.about, sheet, row))
        except InputError as error:
            if self.options.steers:
                raise
            match = []
            self.notices.about(
                sheet, row, f"planning ignores the match, which a controller would refuse: {error}"
            )
        match = match if self.options.steers else []
        self._classifiers += len(match)
        before = chains[-1] if chains else None
        rate = reader.columns.of["rate"]
        if before and "name" in fields and fields["name"] == before.fields.get("name"):
            self._continue(before, fields, has_rate="rate" in fields and rate not in row.from_above)
            if cells and (open_ := before.narrowed - cells.keys()):
                message = f"is empty, but not in {before.where}; repeat the value, or write any"
                raise InputError.at(min(open_), message)
            before.match += [each for each in match if cells and each not in before.match]
            if len(before.match) > MAX_CLASSIFIERS:
                raise InputError.at(
                    "", f"gives its chain more than the limit of {MAX_CLASSIFIERS} classifiers"
                )
        elif "name" not in fields and "vnfs" not in fields and cells:
            raise InputError.at(
                "name", "is required; to add a classifier to the chain above, repeat its name"
            )
        else:
            chains.append(_Chain(sheet.place(row), fields, match, set(cells)))
            if str(fields.get("name")).startswith("#"):
                self.notices.about(sheet, row, "read as a chain, although the name starts with #")
        for is_so, how in ((row.hidden, "hidden"), (row.struck, "struck through")):
            if is_so:
                self.notices.about(sheet, row, f"{how}, but read all the same; delete a row to leave it out")

    def _continue(self, chain: _Chain, fields: dict[str, Any], has_rate: bool) -> None:
        """A row that repeats the name above adds classifiers, and may say nothing else that is new."""
        if has_rate or any(chain.fields.get(key) != value for key, value in fields.items()):
            hint = "to add a classifier to it, fill only the name and the match here, and add the rates there"
            raise InputError.at("name", f"{quoted(fields['name'])} is already used by {chain.where}; {hint}")


class _RowReader:
    def __init__(
        self, columns: Columns, rows: list[Row], asides: list[Row], skipped: list[int], notices: Notices
    ) -> None:
        self.columns, self.notices, self.sheet = columns, notices, columns.block.sheet
        self.loose = [*skipped, *(at for field, at in columns.of.items() if field == "description")]
        numeric = {field: columns.of[field] for field in _QUANTITIES if field in columns.of}
        may_group = points_may_group(
            (row[at] for row in rows for at in numeric.values()), self.sheet.delimiter
        )
        in_bits = mentions_bits(cell for row in asides for cell in row.cells)
        self.quantities = {
            field: QuantityColumn(field, columns.headings[at], may_group, in_bits)
            for field, at in numeric.items()
        }
        unit = columns.of.get("unit", -1)
        is_latencys = numeric.get("max_latency") == unit - 1 and columns.headings[unit].key.startswith("unit")
        self.unit_of = "max_latency" if is_latencys else "rate"
        self.is_openstacks = any(title.key == "logicalsourceport" for title in columns.headings)

    def read(self, row: Row) -> tuple[dict[str, Any], dict[str, object]]:
        """The chain's own fields, and the cells of its match."""
        self._check_shape(row)
        cells = dict(self._cells(row))
        match = {field: cells.pop(field) for field in MATCH_COLUMNS if field in cells}
        unit = cells.pop("unit", None)
        fields = take_endpoints(match)
        for key, cell in cells.items():
            try:
                value = self._value(key, cell, unit if key == self.unit_of else None, row)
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
            elif cell is not None and not (self.is_openstacks and cell == "None" and key != "name"):
                yield key, cell

    def _value(self, key: str, cell: Any, unit: object, row: Row) -> object:
        if key == "vnfs":
            return self.columns.vnfs.read([unguarded(c) if isinstance(c, str) else c for c in cell])
        if isinstance(cell, str) and key not in ("name", "description"):
            if cell.lower() in _BLANK or (key not in _TEXTS and cell.lower() == "none"):
                return None
            if key in ("apart_from", "fixed_paths") and (listed := json_list(cell)) is not None:
                return listed
        if key in self.quantities:
            return self.quantities[key].read(cell, unit, partial(self.notices.about, self.sheet, row))
        if isinstance(cell, str):
            return unguarded(cell)
        value = cell.value if isinstance(cell, Formatted) else cell
        return str(value) if key in ("apart_from", "description") else value
