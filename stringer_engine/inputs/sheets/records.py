"""From a table's rows to chains, in the form that a YAML or JSON file gives them."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from stringer_engine.errors import MOST_FAULTS, Fault, InputError, quoted
from stringer_engine.inputs.classifiers import Classifier
from stringer_engine.inputs.limits import MAX_CHAINS, MAX_CLASSIFIERS, MAX_ROWS
from stringer_engine.inputs.sheets.asides import is_total, sort_rows
from stringer_engine.inputs.sheets.blocks import find_blocks
from stringer_engine.inputs.sheets.columns import Columns
from stringer_engine.inputs.sheets.grid import Row, Sheet
from stringer_engine.inputs.sheets.matches import read_match
from stringer_engine.inputs.sheets.notices import Notices
from stringer_engine.inputs.sheets.other_columns import check_other_columns
from stringer_engine.inputs.sheets.quantities import IN_BITS, doubtful_up_to
from stringer_engine.inputs.sheets.rows import RowReader
from stringer_engine.inputs.sheets.steps import Vnfs
from stringer_engine.inputs.sheets.titles import MATCH_COLUMNS


@dataclass
class _Chain:
    where: str
    fields: dict[str, Any]
    match: list[Classifier]
    narrowed: set[str]
    """The columns of the match that its first row fills."""


@dataclass
class TableReader:
    vnfs: Vnfs
    steers: bool
    """Whether the match is used. Planning ignores it, so there a fault in it is only noticed."""
    notices: Notices
    faults: list[Fault] = field(default_factory=list)
    _classifiers: int = 0

    def records(
        self, sheets: Sequence[Sheet], wanted: Collection[str], skip: Collection[str]
    ) -> dict[str, object]:
        """Each under the prefix that locates it. A row that has a fault is in `faults` instead."""
        tables = [Columns(block, self.vnfs, skip) for block in find_blocks(sheets, wanted, self.notices)]
        for name in sorted(set(skip).difference(*(columns.asked.values() for columns in tables))):
            self.notices.about_file(f"has no column {quoted(name)} to skip")
        doubtful = doubtful_up_to([rate for columns in tables for rate in _rates(columns)])
        records: dict[str, object] = {}
        for columns in tables:
            if _lists_one_vnf(columns) and not _lists_one_vnf(tables[0]):
                doubt = "read as a header of chains; move the table to another sheet if it lists VNFs"
                self.notices.about(columns.block.sheet, columns.block.header, doubt)
            for chain in self._chains(columns, doubtful):
                match = chain.match[0] if len(chain.match) == 1 else chain.match
                records[f"{chain.where}, "] = chain.fields | ({"match": match} if self.steers else {})
        return records

    def _chains(self, columns: Columns, doubtful: float) -> list[_Chain]:
        sheet, (rows, asides) = columns.block.sheet, sort_rows(columns)
        skipped = check_other_columns(columns, rows, self.notices)
        if sum(columns.of["rate"] in row.own() for row in rows) > MAX_CHAINS:
            raise InputError.at("", f"has more than the limit of {MAX_CHAINS:,} chains")
        if rows and self.steers and columns.of.keys().isdisjoint(MATCH_COLUMNS):
            hint = "to take all traffic, add a protocol column that says any"
            if {"servers", "share"} <= {title.key for title in columns.titles}:
                hint = "it is a plan, and `stringerctl chains --csv` prints the chains"
            raise InputError.at(sheet.place(columns.block.header), f"has no column for the match; {hint}")
        for row, kind in asides:
            self.notices.skipped(sheet, row, kind)
            # A title such as `Rates in Mbit/s` gives no rate its unit.
            if len(row.own()) == 1 and any(map(IN_BITS.search, row.cells)):
                doubtful = math.inf
        reader = RowReader(columns, rows, skipped, doubtful, self.notices)
        chains: list[_Chain] = []
        refused = ""
        for row in rows:
            if refused and columns.cell(row, "name") == refused:
                continue  # It goes on with a chain that is not there.
            try:
                self._take(row, reader, chains)
            except InputError as error:
                refused = columns.cell(row, "name")
                self.faults += [
                    Fault(f"{sheet.place(row)}, {f.field}".rstrip(", "), f.message) for f in error.faults
                ]
            if self._classifiers > MAX_ROWS:
                raise InputError.at("", f"has more than the limit of {MAX_ROWS:,} classifiers")
            if len(self.faults) >= MOST_FAULTS:
                break
        return chains

    def _take(self, row: Row, reader: RowReader, chains: list[_Chain]) -> None:
        notice = partial(self.notices.about, reader.sheet, row)
        fields, cells = reader.read(row)
        name, match = fields.get("name", ""), []
        try:
            match = read_match(cells, notice)
        except InputError as error:
            if self.steers:
                raise
            notice(f"planning ignores the match, which a controller would refuse: {error}")
        match = match if self.steers else []
        self._classifiers += len(match)
        if chains and name == chains[-1].fields.get("name"):
            has_rate = "rate" in fields and reader.columns.of["rate"] not in row.from_above
            _continue(chains[-1], fields, has_rate, set(cells), match)
        elif not name and "vnfs" not in fields and cells:
            raise InputError.at(
                "name", "is required; to add a classifier to the chain above, repeat its name"
            )
        else:
            chains.append(_Chain(reader.sheet.place(row), fields, match, set(cells)))
            if self.steers and not cells and fields.keys().isdisjoint(("ingress", "egress")):
                notice("an empty match takes all traffic; write any if that is meant")
            if not cells and is_total(name):
                notice("read as a chain, since it names VNFs; delete it if it is a total")
            if name.startswith("#"):
                notice("read as a chain, although the name starts with #")
        for is_so, how in ((row.hidden, "hidden"), (row.struck, "struck through in whole or in part")):
            if is_so:
                notice(f"{how}, but read all the same; delete what is to be left out")


def _lists_one_vnf(columns: Columns) -> bool:
    return [columns.titles[at].key for at in columns.steps] == ["vnf"]


def _rates(columns: Columns) -> list[str]:
    """Each filled cell of the rate, with the unit that its row or its header gives it."""
    rows = (row for row in columns.block.rows if columns.cell(row, "rate"))
    unit = columns.titles[columns.of.get("rate", -1)].unit
    return [f"{columns.cell(row, 'rate')} {columns.cell(row, 'rate_unit') or unit}" for row in rows]


def _continue(
    chain: _Chain, fields: dict[str, Any], has_rate: bool, narrowed: set[str], match: list[Classifier]
) -> None:
    """A row that repeats the name above adds classifiers, and may say nothing else that is new."""
    if has_rate or any(chain.fields.get(key) != value for key, value in fields.items()):
        hint = "to add a classifier to it, fill only the name and the match here"
        raise InputError.at("name", f"{quoted(fields['name'])} is already used by {chain.where}; {hint}")
    if narrowed and (left_open := chain.narrowed - narrowed):
        raise InputError.at(
            min(left_open), f"is empty, but not in {chain.where}; repeat the value, or write any"
        )
    chain.match += [each for each in match if narrowed and each not in chain.match]
    if len(chain.match) > MAX_CLASSIFIERS:
        raise InputError.at("", f"gives its chain more than the limit of {MAX_CLASSIFIERS} classifiers")
