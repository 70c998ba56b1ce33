"""A list of chains, from a table or a document."""

from __future__ import annotations

import json
import re
from collections.abc import Collection
from pathlib import PurePath
from typing import Any, TypeVar

from stringer_engine.errors import MOST_FAULTS, Fault, InputError, in_file, quoted, unknown
from stringer_engine.inputs.documents import parse_document
from stringer_engine.inputs.doubts import chain_doubts, warn_of
from stringer_engine.inputs.limits import MAX_CHAINS
from stringer_engine.inputs.replies import as_request, is_reply
from stringer_engine.inputs.schema import validate
from stringer_engine.inputs.sheets.delimited import parse_delimited
from stringer_engine.inputs.sheets.grid import Book, Row, Sheet
from stringer_engine.inputs.sheets.notices import Notices
from stringer_engine.inputs.sheets.records import TableReader
from stringer_engine.inputs.sheets.steps import Vnfs
from stringer_engine.inputs.sheets.workbooks import is_workbook, parse_workbook
from stringer_engine.inputs.specs import RequestSpec
from stringer_engine.inputs.text import FilePath, decode, read_bytes

Spec = TypeVar("Spec", bound=RequestSpec)

_DOCUMENT = re.compile(
    r"\A\s*[\[{]|^(- ['\"{\w]+ ?:|- \{|---\s*$|['\"]?(chains|name|placement)['\"]?:)", re.M
)


def read_located_chains(
    path: FilePath,
    model: type[Spec],
    *,
    vnfs: Collection[str] = (),
    sheets: Collection[str] = (),
    skip_columns: Collection[str] = (),
) -> dict[str, Spec]:
    """The chains in a table, YAML or JSON, each under the prefix that locates it in a message.

    Whatever is skipped or in doubt is named in an InputWarning. With `vnfs`, the types that exist, a table
    may write those in any case.
    """
    data, source, notices = read_bytes(path), str(path), Notices()
    steers = "match" in model.model_fields and model.model_fields["match"].is_required()
    reader = TableReader(Vnfs(vnfs), steers, notices)
    with in_file(source):
        table = parse_table(data, source)
        content = _chains_in(parse_document(data, source), notices) if table is None else table
        records = content if isinstance(content, dict) else reader.records(content, sheets, skip_columns)
    if len(records) > MAX_CHAINS:
        raise InputError.at("", f"has more than the limit of {MAX_CHAINS:,} chains", source)
    if isinstance(content, dict) and (sheets or skip_columns):
        notices.about_file("is no table, so it has no sheets to choose and no columns to skip")
    chains, faults = _validated(records, model, is_table=not isinstance(content, dict))
    if reader.faults or faults:
        raise InputError(reader.faults + faults, source)
    if not chains:
        notices.about_file("holds no chains")
    notices.give(source)
    if isinstance(content, dict):
        warn_of((doubt for where, record in content.items() for doubt in chain_doubts(record, where)), source)
    return chains


def parse_table(data: bytes, source: str) -> list[Sheet] | None:
    """None for YAML and JSON. Standard input has no suffix, so there the text must tell."""
    suffix = PurePath(source).suffix.lower()
    if is_workbook(data):
        return parse_workbook(data)
    if suffix in (".yaml", ".yml", ".json"):
        return None
    text = decode(data)
    return [parse_delimited(text)] if suffix in (".csv", ".tsv") or not _DOCUMENT.search(text) else None


def _chains_in(document: object, notices: Notices) -> dict[str, object] | list[Sheet]:
    if isinstance(document, dict) and {"placement", "chains"} <= document.keys():
        raise InputError.at("", "is a plan, which has no VNFs or rates in JSON; print it with --csv instead")
    if isinstance(document, dict) and {"switches", "servers", "vnfs"} <= document.keys():
        notices.about_file("is a whole problem; only its chains are read")
        document = document.get("chains", [])
    elif (
        isinstance(document, dict)
        and (key := "chains" if "chains" in document else "flow_classifiers") in document
    ):
        if extra := [other for other in document if other != key]:
            raise InputError.at("", unknown("key", extra[0], [key]))
        document = document[key]
    elif isinstance(document, dict):
        return {"": _as_request(document, notices)}
    if not isinstance(document, list):
        raise InputError.at("", "must hold one chain, a list of chains, or such a list under 'chains'")
    if document and all(map(_is_openstacks, document)):
        return [_as_sheet(document)]
    return {f"chains[{position}].": _as_request(record, notices) for position, record in enumerate(document)}


def _is_openstacks(record: object) -> bool:
    return (
        isinstance(record, dict)
        and "match" not in record
        and bool({"Name", "logical_source_port"} & record.keys())
    )


def _as_sheet(records: list[dict[str, object]]) -> Sheet:
    """OpenStack's JSON and YAML are its table in another form."""
    book, keys = Book(Sheet(noun="item")), list({key: None for record in records for key in record})
    book.add(Row(0, keys))
    for number, record in enumerate(records, 1):
        cells = ("" if record.get(key) is None else record[key] for key in keys)
        book.add(Row(number, [cell if isinstance(cell, str) else json.dumps(cell) for cell in cells]))
    return book.sheets[0]


def _as_request(record: Any, notices: Notices) -> object:
    if is_reply(record):
        notices.about_file("skipped what the controller reports of each chain: its state, paths and figures")
    return as_request(record)


def _validated(
    records: dict[str, object], model: type[Spec], is_table: bool
) -> tuple[dict[str, Spec], list[Fault]]:
    chains: dict[str, Spec] = {}
    first_seen: dict[str, str] = {}
    faults: dict[Fault, None] = {}
    for where, record in records.items():
        try:
            chains[where] = chain = validate(model, record)
            if first_seen.setdefault(chain.name, where) != where:
                first = first_seen[chain.name].rstrip("., ")
                faults[Fault(f"{where}name", f"{quoted(chain.name)} is already used by {first}")] = None
        except InputError as error:
            for fault in error.faults:
                # One cell goes into many classifiers, which a table does not number.
                field = re.sub(r"^match\[\d+\]", "match", fault.field) if is_table else fault.field
                faults[Fault((where + field).rstrip("., "), fault.message)] = None
        if len(faults) >= MOST_FAULTS:
            break
    return chains, list(faults)
