"""Which sheets and rows hold chains, and under which header."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from stringer_engine.errors import Fault, InputError, quoted, unknown
from stringer_engine.inputs.limits import MAX_HEADERS
from stringer_engine.inputs.sheets.grid import Row, Sheet
from stringer_engine.inputs.sheets.notices import Notices
from stringer_engine.inputs.sheets.quantities import is_rate
from stringer_engine.inputs.sheets.titles import ROWS_BEFORE_HEADER, Title, count_known, lacking, title

_EXAMPLES = {
    "name": "'Name'",
    "vnfs": "'VNFs' or 'VNF 1'",
    "rate": "'Rate (Mbit/s)' or 'Rate (pps)'",
}


@dataclass
class Block:
    """A header and the rows down to the next one."""

    sheet: Sheet
    header: Row
    titles: list[Title]
    height: int = 1
    rows: list[Row] = field(default_factory=list)
    above: list[Row] = field(default_factory=list)
    """Whatever comes before a sheet's first header."""


def find_blocks(sheets: Sequence[Sheet], wanted: Collection[str], notices: Notices) -> list[Block]:
    """The blocks of the sheets that are wanted, or else of the one sheet that has chains."""
    blocks = {sheet: _blocks(sheet) for sheet in sheets}
    chosen = _named(sheets, wanted) or [sheet for sheet in sheets if blocks[sheet] and not sheet.hidden]
    with_chains = ", ".join(sheet.title for sheet in chosen or sheets if blocks[sheet])
    if not wanted and with_chains and len(chosen) != 1:
        where = "on several sheets" if chosen else "only on hidden sheets"
        raise InputError.at("", f"has chains {where} ({with_chains}); name each one to read with --sheet")
    if not chosen or not all(blocks[sheet] for sheet in chosen):
        raise _no_header([sheet for sheet in chosen or sheets if not blocks[sheet]])
    for sheet in sheets:
        if sheet not in chosen:
            cause = "it is hidden" if sheet.hidden else "it has no header with a name, VNFs and a rate"
            cause = "it was not asked for" if wanted else cause
            notices.about_file(f"sheet {sheet.title!r}: skipped, since {cause}")
    return [block for sheet in sheets if sheet in chosen for block in blocks[sheet]]


def _named(sheets: Sequence[Sheet], wanted: Collection[str]) -> list[Sheet]:
    by_title = {sheet.title.casefold(): sheet for sheet in sheets}
    for name in wanted:
        if "" in by_title:
            raise InputError.at("", "is no workbook, so it has no sheets to choose from")
        if name.casefold() not in by_title:
            raise InputError.at("", unknown("sheet", name, (sheet.title for sheet in sheets)))
    return [by_title[name.casefold()] for name in wanted]


def _no_header(sheets: Sequence[Sheet]) -> InputError:
    """Says what the row that is most like a header lacks."""
    rows = [(sheet, row) for sheet in sheets for row in sheet.rows[:ROWS_BEFORE_HEADER]]
    if not any(count_known(row.cells) for _, row in rows):
        return InputError.at("", "has no header row with the columns name, vnfs and rate")
    sheet, row = max(rows, key=lambda each: count_known(each[1].cells))
    titles = list(map(title, row.cells))
    strangers = {each.key: each.text for each in titles if not each.candidates}
    faults = []
    for name in lacking(titles):
        near = difflib.get_close_matches(name, strangers, 1, 0.5)
        cause = f"the column {name!r} is missing" + (
            f", and {quoted(strangers[near[0]])} is not known" if near else ""
        )
        faults.append(Fault(sheet.place(row), f"{cause}; write a title such as {_EXAMPLES[name]}"))
    return InputError(faults)


def _blocks(sheet: Sheet) -> list[Block]:
    blocks: list[Block] = []
    rates: list[int] = []
    at = 0
    while at < len(sheet.rows) and (blocks or at < ROWS_BEFORE_HEADER):
        row = sheet.rows[at]
        # Most rows have a rate, which is much quicker to see than that they have no titles.
        block = None if any(is_rate(row[column]) for column in rates) else _header_at(sheet, at)
        if block and not (blocks and block.titles == blocks[-1].titles):
            if len(blocks) == MAX_HEADERS:
                raise InputError.at(sheet.place(row), f"is beyond the limit of {MAX_HEADERS:,} headers")
            block.above = [] if blocks else sheet.rows[:at]
            blocks.append(block)
            rates = [column for column, each in enumerate(block.titles) if "rate" in each.candidates]
        elif blocks and not block:
            blocks[-1].rows.append(row)
        at += block.height if block else 1
    return blocks


def _header_at(sheet: Sheet, at: int) -> Block | None:
    """The header that begins at this row, if one does."""
    top, *below = sheet.rows[at : at + 2]
    if not count_known(top.cells):
        return None
    titles = list(map(title, top.cells))
    if below and below[0].number == top.number + 1 and (stacked := _stacked(top, bottom := below[0])):
        wide = bottom.from_left | {column for column in top.from_left if not bottom[column]}
        return Block(
            sheet, Row(top.number, [], width=max(top.width, bottom.width), from_left=wide), stacked, 2
        )
    return None if lacking(titles) else Block(sheet, top, titles)


def _stacked(top: Row, bottom: Row) -> list[Title] | None:
    """Two rows as one header, as with `Source` over `IP` and `Port`, or `Rate` over `Mbit/s`."""
    titles, upper, is_joined = [], "", False
    for column in range(max(len(top.cells), len(bottom.cells))):
        # A text file keeps only the first cell of a merged title.
        upper = top[column] or (upper if bottom[column - 1] else "")
        both = title(f"{upper} {bottom[column]}")
        if bottom[column] in ("", "-", top[column]):
            titles.append(title(top[column]))
        elif title(top[column]).unit == bottom[column].strip("()[]") != "":
            titles.append(title(top[column]))
            is_joined = True
        else:
            titles.append(both if both.candidates or top[column] else title(bottom[column]))
            is_joined |= bool(upper and both.candidates)
    return titles if is_joined and not lacking(titles) else None
