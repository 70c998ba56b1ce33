"""A plan as a table with a row for each path, which is how `--csv` prints one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from stringer_engine.errors import InputError
from stringer_engine.inputs.quantities import split_quantity
from stringer_engine.inputs.sheets.asides import is_total
from stringer_engine.inputs.sheets.formulas import unguarded
from stringer_engine.inputs.sheets.grid import Sheet, Unreadable, exact
from stringer_engine.inputs.sheets.notices import Notices
from stringer_engine.inputs.sheets.titles import FIELDS, ROWS_BEFORE_HEADER, title
from stringer_engine.inputs.specs import json_list

_COLUMNS = ("name", "vnfs", "servers", "share")
_FIGURES = ("state", "predictedlatency", "predictedloss", "bottleneck", "reason")


def plan_in_table(sheets: Sequence[Sheet], notices: Notices) -> dict[str, Any]:
    """The plan's placement and paths, as a plan file has them."""
    headers = {
        sheet: at
        for sheet in sheets
        for at, row in reversed(list(enumerate(sheet.rows[:ROWS_BEFORE_HEADER])))
        if {title(cell).key for cell in row.cells}.issuperset(_COLUMNS)
    }
    if len(headers) != 1:
        raise InputError.at("", f"must have one table, with the columns {', '.join(_COLUMNS)}")
    ((sheet, at),) = headers.items()
    header, *rows = sheet.rows[at:]
    for other in (other for other in sheets if other is not sheet):
        notices.about_file(f"sheet {other.title!r}: skipped, since it holds no plan")
    for row in sheet.rows[:at]:
        notices.skipped(sheet, row, "a title")
    keys = [title(cell).key for cell in header.cells]
    for column, key in enumerate(keys):
        if key in _COLUMNS and key in keys[:column]:
            raise InputError.at(sheet.place(header), f"the column {key!r} appears twice; rename one of them")
        if key not in (*_COLUMNS, *_FIGURES, *FIELDS) and any(row[column] for row in rows):
            notices.about(sheet, header, f"skipped the column {header[column]!r}")
    plan: dict[str, Any] = {"placement": {}, "chains": {}}
    for row in rows:
        name, vnfs, servers, share = cells = [row[keys.index(key)] for key in _COLUMNS]
        if not servers and not vnfs and (not name or is_total(name)):
            notices.skipped(sheet, row, "a total" if name else "a note")
        elif not servers and not share:
            notices.about(sheet, row, "no servers, so nothing is deployed")
        elif row.cells != header.cells:
            try:
                _add_path(plan, cells)
            except ValueError as error:
                raise InputError.at(sheet.place(row), str(error)) from None
    return plan


def _add_path(plan: dict[str, Any], cells: list[str]) -> None:
    for cell in cells:
        if isinstance(cell, Unreadable):
            raise ValueError(cell)
    name, vnfs, servers = (unguarded(str(cell)) for cell in cells[:3])
    steps, hosts = _names(vnfs), _names(servers)
    if not (name and servers) or len(steps) != len(hosts):
        raise ValueError("must have a name, and one server for each VNF")
    share, unit = split_quantity(exact(cells[3]) or 1)
    if unit not in ("", "%"):
        raise ValueError(f"the share {cells[3]!r} is no fraction or percentage")
    path = {"servers": hosts, "share": float(share / 100 if unit else share)}
    plan["chains"].setdefault(name, {"paths": []})["paths"].append(path)
    for vnf, server in zip(steps, hosts, strict=True):
        if vnf not in plan["placement"].setdefault(server, []):
            plan["placement"][server].append(vnf)


def _names(text: str) -> list[str]:
    listed = json_list(text)
    return [name.strip() for name in text.split(">")] if listed is None else list(map(str, listed))
