"""The cells of a sheet, whichever format they came from."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, field

from stringer_engine.inputs.errors import Fault, InputError
from stringer_engine.inputs.limits import MAX_CELLS, MAX_COLUMNS, MAX_ROWS

_INVISIBLE = " \t\r\n\N{NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\ufeff"
_CELLS_IN_A_ROWS_MEMORY = 25


@dataclass(frozen=True, slots=True)
class Formatted:
    """A number whose format shows more than its digits."""

    value: float
    unit: str
    thousands: int = 0
    """How many times it is divided by 1,000 to be shown."""
    grouped: bool = False
    """Whether it is shown with a separator between thousands."""

    def __str__(self) -> str:
        return str(self.value)


@dataclass(frozen=True, slots=True)
class Unreadable:
    """A cell that no field can take. It is an error only in a column that is used."""

    cause: str

    def __str__(self) -> str:
        return "..."


DATE = Unreadable("holds a date or a time; format the cell as text and type it again")
NO_RESULT = Unreadable("holds a formula with no saved result; open the workbook and save it again")


def error_cell(code: object) -> Unreadable:
    return Unreadable(f"holds the error {code}")


@dataclass(slots=True)
class Row:
    number: int
    cells: list[object]
    """An empty cell is None."""
    hidden: bool = False
    struck: bool = False
    width: int = 0
    """In a text file, how many cells were written, empty ones included."""
    from_left: frozenset[int] = frozenset()
    from_above: frozenset[int] = frozenset()
    """The columns in which a merged cell goes on from the left, and from above."""

    def __getitem__(self, column: int) -> object:
        return self.cells[column] if 0 <= column < len(self.cells) else None

    def own(self) -> dict[int, object]:
        """The filled cells that are not the rest of a merged one."""
        return {
            column: cell
            for column, cell in enumerate(self.cells)
            if cell is not None and column not in self.from_left and column not in self.from_above
        }


@dataclass
class Sheet:
    title: str = ""
    rows: list[Row] = field(default_factory=list)
    """Those that are not empty."""
    delimiter: str = ""
    """Empty for a workbook."""
    hidden: bool = False
    hidden_columns: set[int] = field(default_factory=set)
    excess: Fault | None = None
    """The limit at which reading stopped. That matters only if this sheet is the one wanted."""
    unit: str = "row"
    """What messages call a row."""
    is_named: bool = False
    """Whether messages must say which sheet they mean."""

    @property
    def noun(self) -> str:
        return (f"sheet {self.title!r}, " if self.is_named else "") + self.unit

    def place(self, row: Row) -> str:
        return f"{self.noun} {row.number}"


class Book:
    """Collects a file's sheets, within the limits."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.sheets: list[Sheet] = []
        self._cells = 0

    def start(self, sheet: Sheet) -> Sheet:
        self.sheets.append(sheet)
        return sheet

    def add(self, row: Row) -> bool:
        """Put a row in the latest sheet. False if that can take no more."""
        sheet = self.sheets[-1]
        row.cells = cells = trimmed(row.cells)
        if len(cells) > MAX_COLUMNS:
            sheet.excess = Fault(sheet.place(row), f"has more than the limit of {MAX_COLUMNS} columns")
        elif cells and len(sheet.rows) == MAX_ROWS:
            sheet.excess = Fault("", f"has more than the limit of {MAX_ROWS:,} rows")
        elif cells:
            self._spend(len(cells) + _CELLS_IN_A_ROWS_MEMORY)
            sheet.rows.append(row)
        return not sheet.excess

    def merge(self, ranges: Iterable[tuple[range, range]]) -> None:
        """Copy each merged cell of the latest sheet through its range. An empty row stays empty."""
        rows = self.sheets[-1].rows
        numbers = [row.number for row in rows]
        shared: dict[frozenset[int], frozenset[int]] = {}

        def union(marked: frozenset[int], more: range) -> frozenset[int]:
            both = marked.union(more)
            return shared.setdefault(both, both)

        for down, across in ranges:
            across = across[: max(MAX_COLUMNS - across.start, 0)]
            first, end = bisect_left(numbers, down.start), bisect_right(numbers, down.stop - 1)
            if not across or first >= end or numbers[first] != down.start:
                continue
            if (value := rows[first][across.start]) is None:
                continue
            for row in rows[first:end]:
                self._spend(max(len(across), across.stop - len(row.cells)))
                row.cells += [None] * (across.stop - len(row.cells))
                row.cells[across.start : across.stop] = [value] * len(across)
                row.from_left = union(row.from_left, across[1:])
                if row.number != down.start:
                    row.from_above = union(row.from_above, across)

    def _spend(self, cells: int) -> None:
        self._cells += cells
        if self._cells > MAX_CELLS:
            raise InputError.at("", f"has more than the limit of {MAX_CELLS:,} cells", self.source)


def trimmed(cells: Iterable[object]) -> list[object]:
    """Without the blanks round each text, and without empty cells at the end."""
    kept = [(cell.strip(_INVISIBLE) or None) if isinstance(cell, str) else cell for cell in cells]
    while kept and kept[-1] is None:
        kept.pop()
    return kept


def letter(column: int) -> str:
    """A column as a spreadsheet labels it.

    >>> letter(0), letter(27)
    ('A', 'AB')
    """
    return (letter(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)
