"""The columns that hold no field: notes are skipped, and whatever may be more than that is refused."""

from __future__ import annotations

import difflib
import re
import shlex
from collections.abc import Collection, Sequence

from stringer_engine.inputs.classifiers import is_address
from stringer_engine.inputs.errors import Fault, InputError, quoted
from stringer_engine.inputs.quantities import is_rate_unit
from stringer_engine.inputs.services import is_service
from stringer_engine.inputs.sheets import vocabulary
from stringer_engine.inputs.sheets.columns import NOTHING, Columns
from stringer_engine.inputs.sheets.grid import Row, letter
from stringer_engine.inputs.sheets.headings import Heading, missing_column, near_names
from stringer_engine.inputs.sheets.notices import Notices
from stringer_engine.inputs.sheets.quantities import is_rate
from stringer_engine.inputs.sheets.switched_off import notice_retired, turns_a_row_off
from stringer_engine.inputs.sheets.vocabulary import REQUIRED, SURE

_FLAGS = ("yes", "no", "true", "false")
_NEUTRON_PORTS = ("logicalsourceport", "logicaldestinationport")


def skipped_columns(columns: Columns, rows: Sequence[Row], notices: Notices) -> list[int]:
    """The columns that are skipped. Raises InputError for those that cannot be, and for any lacking."""
    skipped, used, faults = [], columns.used, list(columns.faults)
    for column in range(len(columns.headings)):
        filled = [row for row in rows if column < len(row.cells) and row.cells[column] is not None]
        filled = [row for row in filled if column not in row.from_left or column in used]
        if column in used:
            if filled and column in columns.block.sheet.hidden_columns:
                _notice(
                    columns,
                    notices,
                    f"the column {columns.title(column)} is hidden, and is read all the same",
                )
        elif filled and column not in columns.asked and (doubt := _doubt(columns, column, filled, rows)):
            name = columns.headings[column].text or letter(column)
            faults.append(f"{doubt} If it holds notes, use --skip-column {shlex.quote(name)}")
        elif filled:
            skipped.append(column)
            notice_retired(columns, column, filled, notices)
    missing = [name for name in REQUIRED if name not in columns.of]
    if missing:
        faults += [hint for h in columns.headings if (hint := _misspelt(columns, h, missing)) and not faults]
    if messages := faults or [missing_column(name, columns.headings) for name in missing]:
        raise InputError(Fault(columns.block.place, message) for message in messages)
    if skipped:
        titles = ", ".join(map(columns.title, skipped))
        _notice(columns, notices, f"skipped the column{'s' * (len(skipped) > 1)} {titles}")
    if "summary" in columns.of or any(columns.headings[column].key in _NEUTRON_PORTS for column in skipped):
        _notice(
            columns, notices, "a Neutron port means nothing here; ingress and egress name a chain's endpoints"
        )
    if "priority" in columns.of and re.search(
        r"(?i)1\W*(is )?(high|top|first)", columns.headings[columns.of["priority"]].text
    ):
        _notice(columns, notices, "the higher priority is deployed first, although the header says otherwise")
    return skipped


def _notice(columns: Columns, notices: Notices, message: str) -> None:
    notices.about(columns.block.sheet, columns.block.header, message)


def _misspelt(columns: Columns, title: Heading, missing: Collection[str] = ()) -> str | None:
    if title.candidates or not title.key or title.key in vocabulary.NOTES:
        return None
    # Many a word is one letter from `name` or `rate`.
    names = (n for n in near_names(title) if len(n) > 4 or not columns.has(SURE[n]))
    if not (near := next((name for name in names if not missing or SURE[name] in missing), None)):
        return None
    kept = title.unit or title.remark
    if near in title.words:
        return f"unknown column {quoted(title.text)}; if it has a unit, write that in brackets."
    meant = vocabulary.SPELLINGS.get(near, SURE[near]) + (f" ({kept})" if kept else "")
    return f"unknown column {quoted(title.text)}; did you mean {meant!r}?"


def _doubt(columns: Columns, column: int, filled: list[Row], rows: Sequence[Row]) -> str | None:
    """Why a column that is not known may be more than notes."""
    title, named = columns.headings[column], f"the column {columns.title(column)}"
    said = [row for row in filled if str(row[column]).lower() not in NOTHING]
    if not title.text:
        return _doubt_untitled(columns, column, said)
    if title.field or title.key in _NEUTRON_PORTS or title.words & vocabulary.REMARKS or not said:
        return None
    if title.key in vocabulary.UNCLEAR:
        names = "for a range write Port min and Port max, else Source port or Destination port"
        return f"{named} is not clear; {names}."
    if (field := vocabulary.OPPOSITES.get(title.key)) and field not in columns.of:
        return f"{named} might be the opposite of {field}; if so, call it that and reverse its values."
    if title.key not in vocabulary.NARROWING and (hint := _misspelt(columns, title)):
        return hint
    is_port = title.key.endswith("port") and not re.search("(re|sup|ex|im)port$", title.key)
    if title.words & vocabulary.NARROWING or is_port or _narrows(columns, column, said):
        return f"{named} might narrow the match, but is not known as a source, destination, protocol or port."
    for word in () if title.words & vocabulary.NO_LIMITS else sorted(title.words):
        near = difflib.get_close_matches(word, vocabulary.CONSTRAINTS, 1, 0.85)
        field = vocabulary.CONSTRAINTS[near[0]] if near else None
        if field and field not in columns.of and not any(h.key == "bottleneck" for h in columns.headings):
            return f"{named} might be {field}; if so, call it that and keep its unit."
    if _may_be_a_step(columns, column, said):
        return f"{named} might be a step; if so, put its VNF with the others, in its place in the chain."
    if columns.mostly(column, lambda text: is_rate_unit(text, is_whole=True), said):
        return f"{named} holds units; if they are the rate's, call it Unit."
    if says := turns_a_row_off(columns, column, rows):
        return f"{named} {says}, yet every row is deployed; delete such rows."
    return None


def _may_be_a_step(columns: Columns, column: int, rows: list[Row]) -> bool:
    title, vnfs = columns.headings[column], columns.vnfs
    if title.key in vocabulary.NOTES:
        return False
    is_numbered = any(columns.headings[step].step is not None for step in columns.steps)
    is_called_so = bool(vnfs.names) and any(re.fullmatch(vocabulary.STEP_WORDS, w) for w in title.words)
    if (is_numbered or is_called_so) and columns.mostly(column, vnfs.are_in, rows):
        return True
    is_a_vnf = bool(vnfs.names) and " " not in title.text and vnfs.are_in(title.text)
    return is_a_vnf and columns.mostly(column, lambda text: len(text) == 1 or text.lower() in _FLAGS, rows)


def _narrows(columns: Columns, column: int, rows: list[Row]) -> bool:
    """By its cells. A column of labels such as `ssh` is harmless beside one of ports."""
    if columns.mostly(
        column, lambda text: is_address(text) and not re.match(r"\d\d?[.:]\d\d?[.:]\d+$", text), rows
    ):
        return True
    if columns.may_hold_the_ports(column):
        return True
    return not columns.has("destination_port") and columns.mostly(column, is_service, rows)


def _doubt_untitled(columns: Columns, column: int, said: list[Row]) -> str | None:
    sheet = columns.block.sheet
    is_before = column < min(columns.used, default=0)
    for row in said:
        cell = row[column]
        is_data = is_rate(cell) or is_rate_unit(str(cell)) or is_address(str(cell)) or is_service(str(cell))
        is_data |= bool(columns.vnfs.names) and " " not in str(cell) and columns.vnfs.are_in(cell)
        if is_address(str(cell)) if is_before else (is_data or sheet.delimiter == ","):
            hint = "; put quotes around a value that holds a comma" if sheet.delimiter == "," else ""
            message = f"{quoted(str(cell))} is in a column with no header{hint}"
            skip = f"; if it is a note, skip it with --skip-column {letter(column)}"
            raise InputError.at(sheet.place(row), message + skip)
    return None
