"""Which sheets and rows hold chains, and under which header."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from stringer_engine.inputs.errors import Fault, InputError, unknown
from stringer_engine.inputs.limits import MAX_HEADERS
from stringer_engine.inputs.sheets.delimited import ROWS_BEFORE_HEADER
from stringer_engine.inputs.sheets.grid import Row, Sheet
from stringer_engine.inputs.sheets.headings import (
    Heading,
    heading,
    is_header,
    lacking,
    missing_column,
    score,
    stacked,
)
from stringer_engine.inputs.sheets.notices import Notices
from stringer_engine.inputs.sheets.quantities import is_rate
from stringer_engine.inputs.sheets.vocabulary import REQUIRED


@dataclass
class Block:
    """A header and the rows down to the next one."""

    sheet: Sheet
    header: Row
    headings: list[Heading]
    rows: list[Row] = field(default_factory=list)
    above: list[Row] = field(default_factory=list)
    """Titles, and whatever else comes before a sheet's first header."""

    @property
    def place(self) -> str:
        return self.sheet.place(self.header)


def find_blocks(sheets: Sequence[Sheet], wanted: Collection[str], notices: Notices) -> list[Block]:
    """The blocks of the sheets that are wanted, or else of the one sheet that has chains."""
    chosen = _named(sheets, wanted) if wanted else _with_chains(sheets)
    blocks = []
    for sheet in sheets:
        if not any(sheet is each for each in chosen):
            cause = "it was not asked for" if wanted else _why_not(sheet)
            notices.about_file(f"sheet {sheet.title!r}: skipped, since {cause}")
        elif sheet.excess:
            raise InputError([sheet.excess])
        else:
            blocks += _blocks(sheet) or [_refuse([sheet])]
    return blocks


def _named(sheets: Sequence[Sheet], wanted: Collection[str]) -> list[Sheet]:
    if any(sheet.delimiter for sheet in sheets):
        raise InputError.at("", "is no workbook, so it has no sheets to choose from")
    titles = {sheet.title.casefold(): sheet for sheet in sheets}
    for title in wanted:
        if title.casefold() not in titles:
            raise InputError.at("", unknown("sheet", title, (sheet.title for sheet in sheets)))
    return [titles[title.casefold()] for title in wanted]


def _with_chains(sheets: Sequence[Sheet]) -> list[Sheet]:
    firsts = [block for sheet in sheets if not sheet.hidden and (block := _first_block(sheet))]
    # A list of VNFs and their rates can pass for chains, but not with these very names.
    plain = [block for block in firsts if set(REQUIRED) <= {h.key for h in block.headings}]
    found = [block.sheet for block in plain or firsts]
    if len(found) > 1:
        titles = ", ".join(sheet.title for sheet in found)
        raise InputError.at(
            "", f"has chains on several sheets ({titles}); name each one to read with --sheet"
        )
    if not found:
        _refuse(sheets)
    return found


def _why_not(sheet: Sheet) -> str:
    if sheet.hidden:
        return "it is hidden"
    if _first_block(sheet):
        return "another is more clearly a table of chains; name each one to read with --sheet"
    return "it has no header with a name, VNFs and a rate"


def _refuse(sheets: Sequence[Sheet]) -> Block:
    """Say what the row that is most like a header lacks."""
    rows = [(sheet, row) for sheet in sheets for row in sheet.rows[:ROWS_BEFORE_HEADER]]
    for sheet in sheets:
        if sheet.excess:
            raise InputError([sheet.excess])
        if sheet.hidden and _first_block(sheet):
            raise InputError.at(
                "", f"has chains only on the hidden sheet {sheet.title!r}; name it with --sheet"
            )
    ranked = [([heading(cell) for cell in row.cells], sheet, row) for sheet, row in rows]
    ranked.sort(key=lambda each: (len(lacking(each[0])), -sum(bool(h.field) for h in each[0])))
    if not ranked or sum(bool(h.candidates) for h in ranked[0][0]) < 2:
        raise InputError.at("", "has no header row with the columns name, vnfs and rate")
    headings, sheet, row = ranked[0]
    raise InputError(Fault(sheet.place(row), missing_column(name, headings)) for name in lacking(headings))


def _first_block(sheet: Sheet) -> Block | None:
    found = (_header_at(sheet, at) for at in range(min(len(sheet.rows), ROWS_BEFORE_HEADER)))
    return next((header[0] for header in found if header), None)


def _blocks(sheet: Sheet) -> list[Block]:
    blocks: list[Block] = []
    above: list[Row] = []
    rates: list[int] = []
    at, is_chain = 0, False
    while at < len(sheet.rows) and (blocks or at < ROWS_BEFORE_HEADER):
        row = sheet.rows[at]
        was_chain, is_chain = is_chain, any(is_rate(row[column]) for column in rates)
        if was_chain and row.cells == blocks[-1].header.cells:
            at += 1  # repeated at the top of a page
        elif not is_chain and (found := _header_at(sheet, at)):
            if len(blocks) == MAX_HEADERS:
                raise InputError.at(sheet.place(row), f"is beyond the limit of {MAX_HEADERS:,} headers")
            block, height = found
            block.above[:0], above = above, []
            blocks.append(block)
            rates = [column for column, h in enumerate(block.headings) if "rate" in h.candidates]
            at += height
        else:
            (blocks[-1].rows if blocks else above).append(row)
            at += 1
    return blocks


def _header_at(sheet: Sheet, at: int) -> tuple[Block, int] | None:
    """The header that begins at this row, if one does, and how many rows it takes."""
    row, below = sheet.rows[at], sheet.rows[at + 1 : at + 2]
    if not score(row.cells):
        return None
    headings = [heading(cell) for cell in row.cells]
    both = stacked(row, below[0]) if below and below[0].number == row.number + 1 else None
    if both and is_header(both[0]):
        header = Row(row.number, [], width=max(row.width, below[0].width), from_left=_wide(row, below[0]))
        return Block(sheet, header, both[0], above=[] if both[1] else [row]), 2
    return (Block(sheet, row, headings), 1) if is_header(headings) else None


def _wide(top: Row, bottom: Row) -> frozenset[int]:
    return bottom.from_left | {column for column in top.from_left if bottom[column] is None}
