"""Rows that are no chains: titles, comments, totals and footers."""

from __future__ import annotations

from stringer_engine.inputs.classifiers import is_address
from stringer_engine.inputs.errors import InputError
from stringer_engine.inputs.sheets.columns import Columns
from stringer_engine.inputs.sheets.grid import Row
from stringer_engine.inputs.sheets.headings import score
from stringer_engine.inputs.sheets.quantities import is_rate
from stringer_engine.inputs.sheets.vocabulary import MATCH_COLUMNS, TOTALS

ANOTHER_TABLE = "another table"


def sort_rows(columns: Columns) -> tuple[list[Row], list[tuple[Row, str]]]:
    """The rows to read, and what each other is taken for. A row in doubt is read, and so refused."""
    block = columns.block
    _check_titles(columns)
    chains = _rows_of_chains(columns)
    last = max(chains, default=block.header.number)
    kept, asides = [], [(row, "a title") for row in block.above]
    others = _other_tables([row for row in block.rows if row.number > last], last, columns)
    is_footer, is_summed, previous = False, False, block.header.number
    for row in block.rows[: len(block.rows) - len(others)]:
        is_footer |= row.number > max(last, previous + 1)
        kind = None if row.number in chains else _kind(row, columns, is_footer, row.number + 1 not in chains)
        if is_summed and not kind and not _may_be_a_chain(row, columns):
            kind = "a footer"
        is_footer |= kind is not None and row.number > last
        is_summed |= kind == "a total" and row.number > last
        previous = row.number
        if kind:
            asides.append((row, kind))
        else:
            kept.append(row)
    return kept, asides + [(row, ANOTHER_TABLE) for row in others]


def _other_tables(below: list[Row], last: int, columns: Columns) -> list[Row]:
    """The rows from a header that stands apart below the chains, such as that of the VNFs' capacities."""
    is_apart, previous = False, last
    for at, row in enumerate(below if columns.vnfs.names else ()):
        is_apart, previous = is_apart or row.number > previous + 1, row.number
        cells = row.own().values()
        are_words = all(
            isinstance(c, str) and not c[0].isdigit() and not columns.vnfs.are_in(c) for c in cells
        )
        is_header = are_words and (score(cells) > 1 or (len(cells) > 2 and at + 1 < len(below)))
        if is_apart and is_header:
            rest = below[at:]
            in_doubt = _first_like_a_chain(rest, columns) or any(_fits_the_header(r, columns) for r in rest)
            return [] if in_doubt else rest
    return []


def _fits_the_header(row: Row, columns: Columns) -> bool:
    """Whether it could be a chain that lacks a rate, or whose VNF is misspelt."""
    has_words = any(isinstance(row[at], str) and not is_rate(row[at]) for at in columns.steps)
    return _names_vnfs(row, columns) or (has_words and is_rate(row[columns.of.get("rate", -1)]))


def _rows_of_chains(columns: Columns) -> set[int]:
    """With their further classifiers, so that those of `Total` or `#2` are no totals and no comments."""
    rows, name = columns.block.rows, columns.of.get("name", -1)
    firsts = {row.number: row[name] for row in rows if _is_chain(row, columns)}
    names = set(firsts.values()) - {None}
    further = (row for row in rows if row.number not in firsts and row[name] in names)
    return {*firsts, *(row.number for row in further if _has_match(row, columns))}


def _check_titles(columns: Columns) -> None:
    """Above the first header there may be chains whose own is missing or misspelt."""
    if columns.vnfs.names and (row := _first_like_a_chain(columns.block.above, columns)):
        message = "looks like a chain, but has no header above it with a name, VNFs and a rate"
        raise InputError.at(columns.block.sheet.place(row), message)


def _first_like_a_chain(rows: list[Row], columns: Columns) -> Row | None:
    is_under_titles = False
    for row in rows:
        cells = list(row.own().values())
        # A list of VNFs and their rates has the VNF first, and few titles that are a chain's.
        others = cells if is_under_titles else cells[1:]
        is_like_one = len(cells) > 2 and any(map(is_rate, cells)) and any(map(columns.vnfs.are_in, others))
        if is_like_one or (_is_chain(row, columns) and row[columns.of.get("name", -1)]):
            return row
        is_under_titles |= score(cells) > 2
    return None


def _names_vnfs(row: Row, columns: Columns) -> bool:
    if row.from_above.issuperset(columns.steps) and is_total(row[columns.of.get("name", -1)]):
        return False  # The VNFs of the rows above are merged down into their subtotal.
    cells = (row[at] for at in columns.steps if at not in row.from_left or at - 1 in columns.steps)
    return any(columns.vnfs.are_in(c) and (columns.vnfs.names or not is_total(c)) for c in cells)


def _is_chain(row: Row, columns: Columns) -> bool:
    return is_rate(row[columns.of.get("rate", -1)]) and _names_vnfs(row, columns)


def _may_be_a_chain(row: Row, columns: Columns) -> bool:
    """Below the last total, a legend or a sum such as `Headroom` has only a part of a chain."""
    has_vnfs = any(row[at] is not None for at in columns.steps)
    return _has_match(row, columns) or (has_vnfs and row[columns.of.get("rate", -1)] is not None)


def _has_match(row: Row, columns: Columns) -> bool:
    return any(row[at] is not None for field, at in columns.of.items() if field in MATCH_COLUMNS)


def is_total(cell: object) -> bool:
    return isinstance(cell, str) and TOTALS.fullmatch(cell.lower()[:200]) is not None


def _kind(row: Row, columns: Columns, is_footer: bool, ends_a_run: bool) -> str | None:
    own = row.own()
    if not own:
        return None
    if all(cell in ("-", "--") for cell in own.values()):
        return "a note"
    first = next(iter(own.values()))
    name, rate = (columns.of.get(field, -1) for field in ("name", "rate"))
    if name in row.from_above:
        return None
    if str(first).startswith(("# ", "##", "//")) or (str(first).startswith("#") and own.get(name) == first):
        return "a comment"
    is_one_cell = len(own) == 1 and bool(row.from_left)
    if not is_one_cell and _names_vnfs(row, columns) and (columns.vnfs.names or not is_footer):
        return None
    fields = {field for field, at in columns.of.items() if at in own} | {
        "vnfs" for at in columns.steps if at in own
    }
    has_match = not fields.isdisjoint(MATCH_COLUMNS)
    # Excel's row of totals counts the entries of the last column, whatever that holds.
    counts = all(str(own[columns.of[field]]).isdigit() for field in fields.intersection(MATCH_COLUMNS))
    if any(is_total(own.get(at)) for at in (min(own), name, *columns.steps)) and counts:
        return "a total"
    if fields and fields <= {"rate", "rate_unit"} and is_rate(own.get(rate)) and ends_a_run:
        return "a total"
    if score(own.values()) >= 2:
        raise InputError.at(
            columns.block.sheet.place(row), "looks like a header, but lacks a name, VNFs or a rate"
        )
    if is_one_cell or not fields or (fields == {"name"} and (len(own) == 1 or is_footer)):
        return "a footer" if is_footer else "a note"
    is_label = str(first).endswith(":") and not is_address(str(first))
    if is_rate(own.get(rate)) and not is_label:
        return None
    is_prose = len(own) == 1 and isinstance(first, str) and len(first.split()) > 2 and first[0].isalpha()
    if is_label or (is_prose and not has_match) or (is_footer and (is_prose or not has_match)):
        return "a footer" if is_footer else "a note"
    return None
