"""A list of chains, from a table or a document."""

from __future__ import annotations

import re
from collections.abc import Collection
from pathlib import PurePath
from typing import Any, TypeVar

from stringer_engine.inputs.documents import parse_document
from stringer_engine.inputs.doubts import chain_doubts, warn_of
from stringer_engine.inputs.errors import Fault, InputError, quoted, unknown
from stringer_engine.inputs.limits import MAX_CHAINS
from stringer_engine.inputs.replies import as_request, is_reply
from stringer_engine.inputs.schema import validate
from stringer_engine.inputs.sheets.delimited import parse_delimited
from stringer_engine.inputs.sheets.grid import Sheet
from stringer_engine.inputs.sheets.headings import score
from stringer_engine.inputs.sheets.keyed import as_sheet, is_listing
from stringer_engine.inputs.sheets.notices import Notices
from stringer_engine.inputs.sheets.records import TableOptions, TableReader
from stringer_engine.inputs.sheets.workbooks import is_workbook, parse_workbook
from stringer_engine.inputs.specs import ChainSpec
from stringer_engine.inputs.text import FilePath, decode, read_bytes

Spec = TypeVar("Spec", bound=ChainSpec)

_MOST_FAULTS = 100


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
    reader = TableReader(TableOptions(vnfs, sheets, skip_columns, steers), notices)
    try:
        content = parse_table(data, source) if is_table(data, source) else _chains_in(data, source, notices)
        records = content if isinstance(content, dict) else reader.records(content)
    except InputError as error:
        raise InputError(error.faults, source) from None
    if len(records) > MAX_CHAINS:
        raise InputError.at("", f"has more than the limit of {MAX_CHAINS:,} chains", source)
    if isinstance(content, dict) and (sheets or skip_columns):
        notices.about_file("is no table, so it has no sheets to choose and no columns to skip")
    chains, faults = _validated(records, model, is_table=not isinstance(content, dict))
    if faults := _in_order(reader.faults + faults):
        raise InputError(faults, source)
    if not chains:
        notices.about_file("holds no chains")
    notices.give(source)
    if isinstance(content, dict):
        warn_of((doubt for where, record in content.items() for doubt in chain_doubts(record, where)), source)
    return chains


def is_table(data: bytes, source: str) -> bool:
    suffix = PurePath(source).suffix.lower()
    if is_workbook(data) or suffix in (".csv", ".tsv"):
        return True
    if suffix in (".yaml", ".yml", ".json"):
        return False
    looks_like_document = re.compile(
        r"\A\s*[\[{]|^(- ['\"{\w]+ ?:|- \{|---\s*$|(chains|name|placement):)", re.M
    )
    return not looks_like_document.search(decode(data, source))


def parse_table(data: bytes, source: str) -> list[Sheet]:
    return parse_workbook(data, source) if is_workbook(data) else [parse_delimited(data, source, score)]


def _chains_in(data: bytes, source: str, notices: Notices) -> dict[str, object] | list[Sheet]:
    document = parse_document(data, source)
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
    if is_listing(document):
        return [as_sheet(document, source)]
    return {f"chains[{position}].": _as_request(record, notices) for position, record in enumerate(document)}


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
        if len(faults) >= _MOST_FAULTS:
            break
    return chains, list(faults)


def _in_order(faults: list[Fault]) -> list[Fault]:
    def line(fault: Fault) -> int:
        found = re.search(r"(?:line|row|item) (\d+)", fault.field)
        return int(found[1]) if found else 0

    return sorted(faults, key=line)
