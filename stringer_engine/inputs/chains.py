"""A list of chains, from a table or a document."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, TypeVar, get_origin

from stringer_engine.inputs.documents import parse_document
from stringer_engine.inputs.errors import Fault, InputError, quoted, unknown
from stringer_engine.inputs.limits import MAX_CHAINS
from stringer_engine.inputs.quantities import ambiguous
from stringer_engine.inputs.schema import models_in, validate
from stringer_engine.inputs.specs import ChainSpec
from stringer_engine.inputs.tables import Table, is_workbook, parse_table
from stringer_engine.inputs.text import FilePath, decode, read_bytes

Spec = TypeVar("Spec", bound=ChainSpec)
Location = tuple[str, ...]
"""A field of the model, or a field of one of its fields."""

_QUANTITIES = (("rate",), ("max_latency",))
_MOST_FAULTS = 100


@dataclass(frozen=True)
class _Column:
    location: Location
    unit: str
    """From a header such as `Rate (Mbit/s)`."""


def read_located_chains(path: FilePath, model: type[Spec]) -> dict[str, Spec]:
    """The chains in a CSV, xlsx, YAML or JSON file, each under the prefix that locates it in a message.

    A column may name a field of a nested model.
    """
    data, source = read_bytes(path), str(path)
    if _is_table(data, source):
        locations = _locations(model)
        table = parse_table(data, source, lambda cells: len({_heading(c)[0] for c in cells} & set(locations)))
        records = dict(_table_records(table, _columns(table, model, source), source))
    else:
        records = _document_records(parse_document(data, source), source)
    if len(records) > MAX_CHAINS:
        raise InputError.at("", f"has more than the limit of {MAX_CHAINS:,} chains", source)

    chains: dict[str, Spec] = {}
    first_seen: dict[str, str] = {}
    faults: list[Fault] = []
    for where, record in records.items():
        try:
            chains[where] = chain = validate(model, record)
            if first_seen.setdefault(chain.name, where) != where:
                first = first_seen[chain.name].rstrip("., ")
                faults.append(Fault(f"{where}name", f"{quoted(chain.name)} is already used by {first}"))
        except InputError as error:
            faults += [Fault((where + fault.field).rstrip("., "), fault.message) for fault in error.faults]
        if len(faults) >= _MOST_FAULTS:
            break
    if faults:
        raise InputError(faults, source)
    return chains


def _is_table(data: bytes, source: str) -> bool:
    suffix = PurePath(source).suffix.lower()
    if is_workbook(data) or suffix in (".csv", ".tsv"):
        return True
    looks_like_document = re.compile(r"\A\s*[\[{]|^(- |---|chains:|name:)", re.MULTILINE)
    return suffix not in (".yaml", ".yml", ".json") and not looks_like_document.search(decode(data, source))


def _document_records(document: object, source: str) -> dict[str, object]:
    if isinstance(document, dict) and "chains" in document:
        if extra := [key for key in document if key != "chains"]:
            raise InputError.at("", unknown("key", extra[0], ["chains"]), source)
        document = document["chains"]
    elif isinstance(document, dict):
        return {"": document}
    if not isinstance(document, list):
        raise InputError.at(
            "", "must hold one chain, a list of chains, or such a list under 'chains'", source
        )
    return {f"chains[{position}].": record for position, record in enumerate(document)}


def _locations(model: type[ChainSpec]) -> dict[str, Location]:
    locations: dict[str, Location] = {}
    for name, field in model.model_fields.items():
        nested = list(models_in(field.annotation))
        if not nested:
            locations[name] = (name,)
        elif get_origin(field.annotation) not in (tuple, list):
            for inner in nested[0].model_fields:
                locations.setdefault(inner, (name, inner))
                locations[f"{name}_{inner}"] = (name, inner)
    return locations


def _heading(cell: object) -> tuple[str, str]:
    """A header cell as a field's name and a unit."""
    title, *unit = re.split(r"[(\[]", str(cell or "")[:200], maxsplit=1)
    return "_".join(re.findall(r"[^\s_.#-]+", title.lower())), "".join(unit).strip(")] ")


def _columns(table: Table, model: type[ChainSpec], source: str) -> dict[int, _Column]:
    locations = _locations(model)
    by_letters = {name.replace("_", ""): location for name, location in locations.items()}
    number, cells = table.header
    columns: dict[int, _Column] = {}
    messages = []
    for position, cell in enumerate(cells):
        name, unit = _heading(cell)
        location = by_letters.get(name.replace("_", ""))
        if location is None:
            if cell is not None:
                messages.append(unknown("column", cell, [n for n, at in locations.items() if n == at[-1]]))
        elif any(column.location == location for column in columns.values()):
            messages.append(f"the column {quoted(cell)} appears twice")
        else:
            columns[position] = _Column(location, unit if location in _QUANTITIES else "")
    present = {column.location[0] for column in columns.values()}
    missing = [name for name in ("name", "vnfs", "rate") if name not in present]
    if messages or missing:
        messages = messages or [f"the column {name!r} is missing" for name in missing]
        raise InputError([Fault(_line(table, number), message) for message in messages], source)
    return columns


def _table_records(table: Table, columns: dict[int, _Column], source: str) -> Iterator[tuple[str, object]]:
    numeric = [position for position, column in columns.items() if column.location in _QUANTITIES]
    numbers = [str(cell) for _, cells in table.rows for at, cell in enumerate(cells) if at in numeric]
    # Where the comma marks decimals, the point in 1.200 may mark thousands.
    points_may_group = any(
        re.match(r"[0-9.]*,([0-9]{1,2}|[0-9]{4,})(?![0-9,.])", text) for text in numbers
    ) or (
        table.delimiter == ";"
        and not any(re.match(r"[0-9]*\.([0-9]{1,2}|[0-9]{4,})\b", text) for text in numbers)
    )
    for number, cells in table.rows:
        if cells == table.header[1]:
            continue
        where = _line(table, number)
        record: dict[str, Any] = {
            column.location[0]: {} for column in columns.values() if column.location[1:]
        }
        for position, cell in enumerate(cells):
            if cell is None:
                continue
            if position not in columns:
                hint = "; put quotes around a value that holds a comma" if table.delimiter == "," else ""
                raise InputError.at(where, f"{quoted(cell)} is in a column with no header{hint}", source)
            column = columns[position]
            doubtful = points_may_group and position in numeric and isinstance(cell, str)
            if doubtful and (grouped := re.match(r"[1-9][0-9]{0,2}\.[0-9]{3}(?![0-9.,])", str(cell))):
                raise InputError.at(
                    f"{where}, {column.location[0]}", ambiguous(str(cell), grouped[0]), source
                )
            if column.unit and str(cell)[-1].isdigit():
                cell = f"{cell} {column.unit}"
            (record[column.location[0]] if column.location[1:] else record)[column.location[-1]] = cell
        yield f"{where}, ", record


def _line(table: Table, number: int) -> str:
    return f"{'line' if table.delimiter else 'row'} {number}"
