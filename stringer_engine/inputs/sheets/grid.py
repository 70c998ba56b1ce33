"""The cells of a sheet as text, whichever format they came from."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from functools import lru_cache

from stringer_engine.errors import InputError
from stringer_engine.inputs.limits import MAX_CELLS, MAX_COLUMNS, MAX_ROWS

INVISIBLE = " \t\r\n\N{NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\ufeff"
_CELLS_IN_A_ROWS_MEMORY = 25
# The rows of a merged range share one set of columns, which keeps a tall range cheap.
_union = lru_cache(frozenset.union)


class Number(str):
    """A workbook's number as it is shown, such as `007`. `amount` is free of rounding and of any locale."""

    __slots__ = ("amount", "unit")
    amount: Decimal
    unit: str

    def __new__(cls, shown: str, amount: Decimal, unit: str) -> Number:
        number = super().__new__(cls, shown.strip())
        number.amount, number.unit = amount, unit.strip()
        return number


class Unreadable(str):
    """Says what is wrong with a cell that no field can take. It is an error only in a column that is used."""


DATE = Unreadable("holds a date or a time; format the cell as text and type it again")
NO_RESULT = Unreadable("holds a formula with no saved result; open the workbook and save it again")


def exact(cell: str) -> str:
    """A cell for a field that takes a number: with all its digits, and no separator between thousands."""
    return f"{cell.amount:f} {cell.unit}".strip() if isinstance(cell, Number) else cell


@dataclass(slots=True)
class Row:
    number: int
    cells: list[str]
    hidden: bool = False
    struck: bool = False
    width: int = 0
    """In a text file, how many cells were written, empty ones included."""
    from_left: frozenset[int] = frozenset()
    from_above: frozenset[int] = frozenset()
    """The columns in which a merged cell goes on from the left, and from above."""

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if 0 <= column < len(self.cells) else ""

    def own(self) -> dict[int, str]:
        """The filled cells that are not the rest of a merged one."""
        copies = self.from_left | self.from_above
        return {column: cell for column, cell in enumerate(self.cells) if cell and column not in copies}


@dataclass(eq=False)
class Sheet:
    title: str = ""
    noun: str = "row"
    """What messages call a row."""
    delimiter: str = ""
    hidden: bool = False
    hidden_columns: set[int] = field(default_factory=set)
    rows: list[Row] = field(default_factory=list)
    """Those that are not empty."""

    def place(self, row: Row) -> str:
        return f"{self.noun} {row.number}"


class Book:
    """Collects a file's sheets, within the limits. Rows and merged cells go to the latest sheet."""

    def __init__(self, *sheets: Sheet) -> None:
        self.sheets = list(sheets)
        self._cells = 0

    def add(self, row: Row) -> None:
        sheet = self.sheets[-1]
        row.cells = list(map(_trimmed, row.cells))
        while row.cells and not row.cells[-1]:
            row.cells.pop()
        if len(row.cells) > MAX_COLUMNS:
            raise InputError.at(sheet.place(row), f"has more than the limit of {MAX_COLUMNS} columns")
        if row.cells:
            self._spend(len(row.cells) + _CELLS_IN_A_ROWS_MEMORY)
            sheet.rows.append(row)
        if len(sheet.rows) > MAX_ROWS:
            raise InputError.at("", f"has more than the limit of {MAX_ROWS:,} rows")

    def merge(self, ranges: Iterable[tuple[range, range]]) -> None:
        """Copy each merged cell through its rows and columns. An empty row stays empty."""
        rows = self.sheets[-1].rows
        numbers = [row.number for row in rows]
        for down, across in ranges:
            across = range(across.start, min(across.stop, MAX_COLUMNS))
            first, end = bisect_left(numbers, down.start), bisect_left(numbers, down.stop)
            if first >= end or numbers[first] != down.start or not (value := rows[first][across.start]):
                continue
            for row in rows[first:end]:
                self._spend(max(len(across), across.stop - len(row.cells)))
                row.cells += [""] * (across.stop - len(row.cells))
                row.cells[across.start : across.stop] = [value] * len(across)
                row.from_left = _union(row.from_left, across[1:])
                if row.number != down.start:
                    row.from_above = _union(row.from_above, across)

    def _spend(self, cells: int) -> None:
        self._cells += cells
        if self._cells > MAX_CELLS:
            raise InputError.at("", f"has more than the limit of {MAX_CELLS:,} cells")


def _trimmed(cell: str) -> str:
    if type(cell) is not str:
        return cell
    return cell.strip(INVISIBLE).replace("\r\n", "\n").replace("\r", "\n")


def letter(column: int) -> str:
    """A column as a spreadsheet labels it.

    >>> letter(0), letter(27)
    ('A', 'AB')
    """
    return (letter(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)
