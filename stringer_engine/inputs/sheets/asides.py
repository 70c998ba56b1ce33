"""Rows that are no chains: titles, comments, totals and footers."""

from __future__ import annotations

import re

from stringer_engine.errors import InputError
from stringer_engine.inputs.classifiers import is_address
from stringer_engine.inputs.sheets.columns import Columns
from stringer_engine.inputs.sheets.grid import Row
from stringer_engine.inputs.sheets.quantities import is_rate
from stringer_engine.inputs.sheets.titles import MATCH_COLUMNS, count_known

_TOTAL = re.compile(r"(grand |sub ?-?)?(total[es]?|sum|summe|gesamt|somme|average|count)\b|.* (sub)?total:?$")


def is_total(cell: str) -> bool:
    return _TOTAL.match(cell[:200].lower()) is not None


def sort_rows(columns: Columns) -> tuple[list[Row], list[tuple[Row, str]]]:
    """The rows to read, and what each other is taken for. A row in doubt is read, and so refused."""
    block = columns.block
    chains = {row.number: columns.cell(row, "name") for row in block.rows if _names_vnfs(row, columns)}
    names, last = set(chains.values()) - {""}, max(chains, default=block.header.number)
    kept, asides = [], [(row, "a title") for row in block.above]
    is_footer, previous = False, block.header.number
    for row in block.rows:
        # A footer begins below the last chain, after an empty row or one that is skipped.
        is_footer |= row.number > max(last, previous + 1)
        is_read = row.number in chains or (columns.cell(row, "name") in names and _has_match(row, columns))
        if kind := None if is_read else _kind(row, columns, is_footer):
            asides.append((row, kind))
            is_footer |= row.number > last
        else:
            kept.append(row)
        previous = row.number
    _refuse_chains_among([row for row, kind in asides if kind in ("a title", "a footer")], columns)
    return kept, asides


def _refuse_chains_among(rows: list[Row], columns: Columns) -> None:
    """Chains whose own header is missing or misspelt must not be skipped."""
    is_under_titles = False
    for row in rows if columns.vnfs.names else ():
        cells = list(row.own().values())
        # A list of VNFs and their capacities has the VNF first, and few titles that are a chain's.
        others = cells if is_under_titles else cells[1:]
        if len(cells) > 2 and any(map(is_rate, cells)) and any(map(columns.vnfs.are_in, others)):
            message = "looks like a chain, but has no header above it with a name, VNFs and a rate"
            raise InputError.at(columns.block.sheet.place(row), message)
        is_under_titles |= count_known(cells) > 2


def _names_vnfs(row: Row, columns: Columns) -> bool:
    if row.from_above.issuperset(columns.steps) and is_total(columns.cell(row, "name")):
        return False  # The VNFs of the rows above are merged down into their subtotal.
    return any(columns.vnfs.are_in(row[at]) for at in columns.steps if at not in row.from_left)


def _has_match(row: Row, columns: Columns) -> bool:
    return any(row[at] for field, at in columns.of.items() if field in MATCH_COLUMNS)


def _kind(row: Row, columns: Columns, is_footer: bool) -> str | None:
    """What a row is that names no VNF. None if it may be a chain with a fault."""
    own = {at: cell for at, cell in row.own().items() if cell.strip("-")}
    fields = {field for field, at in columns.of.items() if at in own}
    first, name = next(iter(own.values()), ""), columns.cell(row, "name")
    has_vnfs = any(at in own and not is_rate(own[at]) for at in columns.steps)
    has_rate = is_rate(own.get(columns.of.get("rate", -1), ""))
    if first.startswith(("#", "//")):
        return "a comment"
    is_labelled = any(map(is_total, (first, name, columns.cell(row, "vnfs"))))
    # Excel's row of totals counts the entries of the last column, whatever that holds.
    counts = all(columns.cell(row, field).isdigit() for field in fields.intersection(MATCH_COLUMNS))
    if (is_labelled and counts) or (has_rate and fields <= {"rate", "rate_unit"} and not name):
        return "a total"
    is_one_cell = len(own) == 1 and (bool(row.from_left) or len(first.split()) > 2) and not first[0].isdigit()
    is_label = first.endswith(":") and not is_address(first)
    if is_one_cell or is_label or fields <= {"name"}:
        return "a footer" if is_footer else "a note"
    lacks_its_name = not name and _has_match(row, columns)
    may_be_a_chain = lacks_its_name or (has_vnfs and has_rate)
    return "a footer" if is_footer and not may_be_a_chain else None
