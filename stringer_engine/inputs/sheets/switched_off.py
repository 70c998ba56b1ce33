"""Columns that say of some rows that they are not wanted. Stringer deploys every row."""

from __future__ import annotations

import re
from collections.abc import Sequence

from stringer_engine.inputs.errors import quoted
from stringer_engine.inputs.sheets.columns import Columns
from stringer_engine.inputs.sheets.grid import Row
from stringer_engine.inputs.sheets.notices import Notices

_ENABLING = {"enabled", "enable", "active", "deploy", "inuse", "include", "allow", "allowed", "permit"}
_DISABLING = {"disabled", "disable", "inactive", "retired", "decommissioned", "deleted", "skip", "ignore"}
_STATUSES = {"status", "state", "approved", "approval"}
_DENIED = "deny|denied|drop|block|blocked|reject|discard"
_RETIRED = "off|disabled?|inactive|retired|decommissioned|deleted?|removed?|obsolete|cancell?ed|rejected"
_NO = "no?|false|0|\N{BALLOT X}"
_TICK = "x|y|yes|\N{CHECK MARK}|\N{HEAVY CHECK MARK}"
_VERDICT = f"{_DENIED}|allow|allowed|permit|accept|pass|redirect|steer"


def turns_a_row_off(columns: Columns, column: int, rows: Sequence[Row]) -> str | None:
    """What it says of the first row that it denies or disables, if there is one."""
    key, filled = columns.headings[column].key, [row for row in rows if row[column] is not None]
    if key in _DISABLING:
        off = [row for row in filled if not _says(row[column], f"{_NO}|off|-|n/a")]
    elif key in _ENABLING and all(_says(row[column], _TICK) for row in filled):
        off = [row for row in rows if row[column] is None and row[columns.of.get("rate", -1)] is not None]
    elif key in _ENABLING or key == "action":
        off = [row for row in filled if _says(row[column], f"{_NO}|{_DENIED}|{_RETIRED}")]
    elif columns.mostly(column, lambda text: _says(text, _VERDICT), filled):
        off = [row for row in filled if _says(row[column], _DENIED)]
    else:
        off = []
    if not off:
        return None
    says = "is empty" if off[0][column] is None else f"says {quoted(str(off[0][column]))}"
    return f"{says} in {columns.block.sheet.place(off[0])}"


def notice_retired(columns: Columns, column: int, rows: list[Row], notices: Notices) -> None:
    """A status describes a row and gives no order, so it is only noticed."""
    for row in rows if columns.headings[column].words & _STATUSES else ():
        if _says(row[column], f"{_NO}|{_RETIRED}"):
            says = f"the column {columns.title(column)} says {quoted(str(row[column]))}"
            notices.about(columns.block.sheet, row, f"read as a chain, although {says}")


def _says(cell: object, words: str) -> bool:
    return re.fullmatch(words, str(cell), re.IGNORECASE) is not None
