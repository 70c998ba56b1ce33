"""A plan as a table with a row for each path, which is how `--csv` prints one."""

from __future__ import annotations

import re
from itertools import takewhile
from pathlib import PurePath
from typing import Any

from stringer_engine.inputs.errors import InputError
from stringer_engine.inputs.quantities import split_quantity
from stringer_engine.inputs.sheets.delimited import ROWS_BEFORE_HEADER, parse_delimited, refuse_summary
from stringer_engine.inputs.sheets.formulas import unguarded
from stringer_engine.inputs.sheets.grid import Formatted, Row, Sheet, Unreadable
from stringer_engine.inputs.sheets.headings import heading
from stringer_engine.inputs.sheets.notices import Notices
from stringer_engine.inputs.sheets.steps import json_list
from stringer_engine.inputs.sheets.vocabulary import OWN_NAMES, TOTALS
from stringer_engine.inputs.sheets.workbooks import is_workbook, parse_workbook
from stringer_engine.inputs.text import decode

_COLUMNS = ("name", "vnfs", "servers", "share")
_FIGURES = ("state", "predictedlatency", "predictedloss", "bottleneck", "reason")


def plan_in_table(data: bytes, source: str) -> dict[str, Any] | None:
    """The plan's placement and paths, as a plan file has them. None if this is no table."""
    if is_workbook(data):
        sheets = parse_workbook(data, source)
    elif PurePath(source).suffix.lower() in (".csv", ".tsv") or re.match(
        '"?name"?[,;\t]', decode(data, source)
    ):
        sheets = [parse_delimited(data, source, lambda cells: len(_keys(cells).keys() & _COLUMNS))]
    else:
        refuse_summary(decode(data, source), source)
        return None
    found = [sheet for sheet in sheets if any(map(_is_header, sheet.rows[:ROWS_BEFORE_HEADER]))]
    if len(found) != 1:
        raise InputError.at("", f"must have one table, with the columns {', '.join(_COLUMNS)}", source)
    if found[0].excess:
        raise InputError([found[0].excess], source)
    notices = Notices()
    for sheet in sheets:
        if sheet is not found[0]:
            notices.about_file(f"sheet {sheet.title!r}: skipped, since it holds no plan")
    plan = _plan(found[0], notices, source)
    notices.give(source)
    return plan


def _keys(cells: list[object]) -> dict[str, int]:
    return {heading(cell).key: column for column, cell in enumerate(cells)}


def _is_header(row: Row) -> bool:
    return _keys(row.cells).keys() >= set(_COLUMNS)


def _plan(sheet: Sheet, notices: Notices, source: str) -> dict[str, Any]:
    titles = list(takewhile(lambda row: not _is_header(row), sheet.rows))
    header, *rows = sheet.rows[len(titles) :]
    for row in titles:
        notices.skipped(sheet, row, "a title")
    columns = _keys(header.cells)
    for key, column in columns.items():
        if key not in (*_COLUMNS, *_FIGURES, *OWN_NAMES) and any(row[column] is not None for row in rows):
            notices.about(sheet, header, f"skipped the column {heading(header[column]).text!r}")
    placement: dict[str, dict[str, None]] = {}
    chains: dict[str, dict[str, list[object]]] = {}
    for row in rows:
        try:
            name, vnfs, servers, share = (_text(row, columns[key]) for key in _COLUMNS)
            if not servers and not vnfs and TOTALS.fullmatch(name.lower()):
                notices.skipped(sheet, row, "a total")
                continue
            if not servers and not share:
                notices.about(sheet, row, "no servers, so nothing is deployed")
                continue
            steps, hosts = _names(vnfs), _names(servers)
            if not (name and servers) or len(steps) != len(hosts):
                raise ValueError("must have a name, and one server for each VNF")
            path = {"servers": hosts, "share": _share(share)}
        except ValueError as error:
            raise InputError.at(sheet.place(row), str(error), source) from None
        chains.setdefault(name, {"paths": []})["paths"].append(path)
        for vnf, server in zip(steps, hosts, strict=True):
            placement.setdefault(server, {})[vnf] = None
    return {"placement": {server: list(vnfs) for server, vnfs in placement.items()}, "chains": chains}


def _text(row: Row, column: int) -> str:
    cell = row[column]
    if isinstance(cell, Unreadable):
        raise ValueError(cell.cause)
    return "" if cell is None else unguarded(str(cell.value if isinstance(cell, Formatted) else cell))


def _names(text: str) -> list[str]:
    listed = json_list(text)
    return [name.strip() for name in text.split(">")] if listed is None else list(map(str, listed))


def _share(text: str) -> float:
    amount, unit = split_quantity(text or 1)
    if unit not in ("", "%"):
        raise ValueError(f"the share {text!r} is no fraction or percentage")
    return float(amount / 100 if unit else amount)
