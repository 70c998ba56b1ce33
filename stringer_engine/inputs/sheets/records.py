"""From a table's rows to chains, in the form that a YAML or JSON file gives them."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from stringer_engine.inputs.classifiers import Classifier
from stringer_engine.inputs.errors import Fault, InputError, quoted
from stringer_engine.inputs.limits import MAX_CHAINS, MAX_CLASSIFIERS, MAX_ROWS
from stringer_engine.inputs.sheets.asides import ANOTHER_TABLE, is_total, sort_rows
from stringer_engine.inputs.sheets.blocks import find_blocks
from stringer_engine.inputs.sheets.columns import Columns
from stringer_engine.inputs.sheets.grid import Row, Sheet
from stringer_engine.inputs.sheets.matches import read_match
from stringer_engine.inputs.sheets.notices import Notices
from stringer_engine.inputs.sheets.other_columns import skipped_columns
from stringer_engine.inputs.sheets.quantities import doubtful_up_to, mentions_bits, names_another_unit
from stringer_engine.inputs.sheets.rows import RowReader
from stringer_engine.inputs.sheets.steps import Vnfs
from stringer_engine.inputs.sheets.vocabulary import MATCH_COLUMNS

_MOST_FAULTS = 100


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
        tables = [Columns(b, vnfs, skip) for b in find_blocks(sheets, self.options.sheets, self.notices)]
        doubtful = doubtful_up_to(rate for columns in tables for rate in columns.rates())
        for columns in tables:
            for name in columns.asked.values():
                unused.pop(name, None)
            if columns.has_one_vnf and not tables[0].has_one_vnf:
                doubt = "read as a header of chains; move the table to another sheet if it lists VNFs"
                self.notices.about(columns.block.sheet, columns.block.header, doubt)
            for chain in self._chains(columns, doubtful):
                match = chain.match[0] if len(chain.match) == 1 else chain.match
                records[f"{chain.where}, "] = chain.fields | ({"match": match} if self.options.steers else {})
        for name in unused:
            self.notices.about_file(f"has no column {quoted(name)} to skip")
        return records

    def _chains(self, columns: Columns, doubtful: float) -> list[_Chain]:
        block, (rows, asides) = columns.block, sort_rows(columns)
        skipped = skipped_columns(columns, rows, self.notices)
        rate = columns.of["rate"]
        if sum(row[rate] is not None and rate not in row.from_above for row in rows) > MAX_CHAINS:
            raise InputError.at("", f"has more than the limit of {MAX_CHAINS:,} chains")
        for row, kind in asides:
            self.notices.skipped(block.sheet, row, kind)
            unit = columns.headings[rate].unit
            if kind == "a note" and any(names_another_unit(cell, unit) for cell in row.cells):
                self.notices.about(block.sheet, row, f"the rates below it are still read in {unit}")
        if rows and self.options.steers and columns.of.keys().isdisjoint(MATCH_COLUMNS):
            hint = "to take all traffic, add a protocol column that says any"
            if {"servers", "share"} <= {title.key for title in block.headings}:
                hint = "it is a plan, and `stringerctl chains --csv` prints the chains"
            raise InputError.at(block.place, f"has no column for the match; {hint}")
        if any(mentions_bits(cell) for row, kind in asides if kind != ANOTHER_TABLE for cell in row.cells):
            doubtful = math.inf
        reader = RowReader(columns, rows, skipped, doubtful, self.notices)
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

    def _take(self, row: Row, reader: RowReader, chains: list[_Chain]) -> None:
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
            if self.options.steers and not cells and fields.keys().isdisjoint(("ingress", "egress")):
                self.notices.about(sheet, row, "an empty match takes all traffic; write any if that is meant")
            if not cells and is_total(fields.get("name")):
                self.notices.about(
                    sheet, row, "read as a chain, since it names VNFs; delete it if it is a total"
                )
            if str(fields.get("name")).startswith("#"):
                self.notices.about(sheet, row, "read as a chain, although the name starts with #")
        for is_so, how in ((row.hidden, "hidden"), (row.struck, "struck through in whole or in part")):
            if is_so:
                self.notices.about(sheet, row, f"{how}, but read all the same; delete what is to be left out")

    def _continue(self, chain: _Chain, fields: dict[str, Any], has_rate: bool) -> None:
        """A row that repeats the name above adds classifiers, and may say nothing else that is new."""
        if has_rate or any(chain.fields.get(key) != value for key, value in fields.items()):
            hint = "to add a classifier to it, fill only the name and the match here, and add the rates there"
            if fields.get("vnfs") not in (None, chain.fields.get("vnfs")):
                hint = "a chain has all its VNFs in one row, and a name of its own"
            raise InputError.at("name", f"{quoted(fields['name'])} is already used by {chain.where}; {hint}")
