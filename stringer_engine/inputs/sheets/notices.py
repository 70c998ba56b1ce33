"""What a table's reader skipped or doubts, gathered so that each kind is said once."""

from __future__ import annotations

from collections import defaultdict
from itertools import groupby

from stringer_engine.errors import quoted, warn
from stringer_engine.inputs.sheets.grid import Row, Sheet

_MOST_QUOTED = 10


class Notices:
    def __init__(self) -> None:
        self._rows: dict[tuple[str, str], list[int]] = defaultdict(list)
        self._quoted = 0

    def about_file(self, message: str) -> None:
        self._rows.setdefault(("", message), [])

    def about(self, sheet: Sheet, row: Row, message: str) -> None:
        self._rows[sheet.noun, message].append(row.number)

    def skipped(self, sheet: Sheet, row: Row, kind: str) -> None:
        self._quoted += 1
        text = ", ".join(row.own().values())
        self.about(sheet, row, f"skipped as {kind}" + f": {quoted(text)}" * (self._quoted <= _MOST_QUOTED))

    def give(self, source: str) -> None:
        for (noun, message), numbers in sorted(
            self._rows.items(), key=lambda item: (item[0][0], item[1][:1])
        ):
            distinct = sorted(set(numbers))
            warn(noun and f"{noun}{'s' * (len(distinct) > 1)} {_runs(distinct)}", message, source)


def _runs(numbers: list[int]) -> str:
    """
    >>> _runs([2, 3, 4, 9])
    '2-4, 9'
    """
    runs = ([number for _, number in run] for _, run in groupby(enumerate(numbers), lambda at: at[1] - at[0]))
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
