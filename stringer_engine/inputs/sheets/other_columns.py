"""The columns that hold no field: notes are skipped, and whatever may be more than that is refused."""

from __future__ import annotations

import difflib
import re
import shlex
from collections.abc import Sequence

from stringer_engine.errors import Fault, InputError, quoted
from stringer_engine.inputs.classifiers import is_address
from stringer_engine.inputs.quantities import is_rate_unit
from stringer_engine.inputs.services import is_service
from stringer_engine.inputs.sheets.columns import Columns, mostly, says_something
from stringer_engine.inputs.sheets.grid import Row, letter
from stringer_engine.inputs.sheets.notices import Notices
from stringer_engine.inputs.sheets.quantities import is_rate
from stringer_engine.inputs.sheets.titles import FIELDS, SPELLINGS, Title

# These patterns are looked for among the words of a title.
_REMARKS = re.compile(
    r"\b(remarks?|notes?|comments?|reason|justification|purpose|description|predicted|measured)\b"
)
_NARROWING = re.compile(
    r"(?<!re)(?<!sup)(?<!ex)(?<!im)port(?!al|folio|un)|proto|src|dst|family|\b(dest\w*|source\w*"
    r"|target|ip|ips|ipv[46]|prefix|subnet|cidr|\w*mask|address|addr|mac|prot|tcp|udp|icmp|flags|vlans?|vid"
    r"|vni|vxlan|mpls|dscp|tos|ecn|cos|pcp|ttl|interface|iface|zone|vrf|url|uri|fqdn|domain|sni|l[2347]"
    r"|direction|except|exclud\w+|not|negate|match|filter|classifier|hosts?|hostname|network"
    r"|ingress\w*|egress\w*|acl|schedule|eth|ethtype)\b"
)
_SETTINGS = {
    "rate": r"\b(rate|bandwidth|bw|throughput)\b",
    "priority": r"\b(pri|prio|priority|precedence)\b",
    "max_latency": r"latency|delay|\bsla\b",
    "max_hops": r"\b(max\w*)?hop(?!e)",
    "splittable": "split",
    "apart_from": r"\bapart\b",
    "affinity": "affinity",
    "symmetric": r"\bone ?way|directional|symmetric",
    "fail_open": r"\bfail ?(open|close)",
}
_NEUTRON_PORTS = ("logicalsourceport", "logicaldestinationport")

_DENIED = "deny|denied|drop|block|blocked|reject|discard"
_RETIRED = "disabled?|inactive|retired|decommissioned|deleted?|removed?|obsolete|cancell?ed|rejected"
_NO = "no?|false|0|off|\N{BALLOT X}"
_ENABLING = "enabled?|active|deploy|inuse|include|allow(ed)?|permit|action"


def check_other_columns(columns: Columns, rows: Sequence[Row], notices: Notices) -> list[int]:
    """The columns that are skipped. Raises InputError for those that cannot be."""
    sheet, header = columns.block.sheet, columns.block.header
    skipped, faults = [], list(columns.faults)
    for column, title in enumerate(columns.titles):
        filled = [row for row in rows if row[column] and column not in row.from_left]
        if column not in columns.free and column not in columns.asked:
            if filled and column in sheet.hidden_columns:
                notices.about(sheet, header, f"the column {columns.label(column)} is hidden, but is read")
        elif filled and column in columns.free and (doubt := _doubt(columns, column, filled, rows)):
            name = shlex.quote(title.text or letter(column))
            faults.append(
                f"the column {columns.label(column)} {doubt} If it holds notes, use --skip-column {name}"
            )
        elif filled:
            skipped.append(column)
        if column in skipped and {"status", "state", "approved"}.intersection(title.words):
            for row in _saying(filled, column, f"{_NO}|{_RETIRED}"):
                says = f"the column {columns.label(column)} says {quoted(row[column])}"
                notices.about(sheet, row, f"read as a chain, although {says}")
    if faults:
        raise InputError(Fault(sheet.place(header), message) for message in faults)
    if skipped:
        labels = ", ".join(map(columns.label, skipped))
        notices.about(sheet, header, f"skipped the column{'s' * (len(skipped) > 1)} {labels}")
    if "summary" in columns.of or any(columns.titles[column].key in _NEUTRON_PORTS for column in skipped):
        notices.about(sheet, header, "a Neutron port means nothing here; use ingress and egress")
    return skipped


def _doubt(columns: Columns, column: int, filled: list[Row], rows: Sequence[Row]) -> str | None:
    """Why a column that is not known may be more than notes."""
    title, cells = columns.titles[column], [row[column] for row in filled if says_something(row[column])]
    words = " ".join(title.words)
    if not cells or title.key in _NEUTRON_PORTS or _REMARKS.search(words):
        return None
    if not title.text or column in columns.block.header.from_left:
        is_index = column < min(columns.of.values(), default=0)
        for row in () if is_index else filled:
            if columns.block.sheet.delimiter == "," or is_rate(row[column]) or _is_data(row[column], columns):
                where = f"{quoted(row[column])} in {columns.block.sheet.place(row)}"
                return f"has no title of its own, but {where}; a value with a comma needs quotes."
    if not (title.candidates or _NARROWING.fullmatch(words)) and (near := _misspelt(title, columns)):
        return f"is not known; did you mean {SPELLINGS[near] + f' ({title.unit})' * bool(title.unit)!r}?"
    # A column of labels such as `ssh` is harmless beside one of ports.
    if (
        _NARROWING.search(words)
        or mostly(cells, is_address)
        or (not columns.has_ports and mostly(cells, is_service))
    ):
        return "might narrow the match, but is not Source, Destination, Protocol, Source port or Port."
    for field, pattern in _SETTINGS.items():
        if field not in columns.sure and re.search(pattern, words):
            return f"might be about {field}; if so, call it that, and make its values fit."
    is_step = re.search(r"\b(vnf|nf|function|step|stage|hop|service)|\d", words)
    if columns.vnfs.is_one(title.text) or (is_step and mostly(cells, columns.vnfs.is_one)):
        return "might be a step; if so, put its VNF with the others, in its place in the chain."
    if mostly(cells, lambda cell: is_rate_unit(cell, is_whole=True)):
        return "holds units; if they are the rate's, call it Unit."
    if off := _turned_off(columns, column, rows):
        says = f"says {quoted(off[0][column])}" if off[0][column] else "is empty"
        return f"{says} in {columns.block.sheet.place(off[0])}, yet every row is deployed; delete such rows."
    return None


def _misspelt(title: Title, columns: Columns) -> str | None:
    """The key of the title that it is very like. Many a word is close to `rate`, which has its column."""
    known = [key for key, field in FIELDS.items() if not columns.has(field)] + ["latency", "service"]
    alike = [key for key in known if abs(len(key) - len(title.key)) <= 1 and key not in title.words]
    if title.key == "sort":  # A common title, and one letter from two for ports.
        return None
    cutoff = 0.9 if len(title.words) > 1 else 0.82 if len(title.key) > 4 else 0.75
    slips = [key for key in alike if len(key) > 3 and _is_one_slip(title.key, key)]
    return next(iter(slips + difflib.get_close_matches(title.key, alike, 1, cutoff)), None)


def _is_one_slip(typed: str, meant: str) -> bool:
    """Whether a letter was doubled, swapped with the next or lost."""
    slips = (
        meant[:at] + slip + meant[at + 2 :]
        for at in range(len(meant))
        for slip in (meant[at] + meant[at : at + 2], meant[at : at + 2][::-1], meant[at + 1 : at + 2])
    )
    return typed != meant and typed in slips


def _is_data(cell: str, columns: Columns) -> bool:
    return is_rate_unit(cell) or is_address(cell) or is_service(cell) or columns.vnfs.is_one(cell)


def _turned_off(columns: Columns, column: int, rows: Sequence[Row]) -> list[Row]:
    """The rows that this column denies or disables."""
    key, chains = columns.titles[column].key, [row for row in rows if columns.cell(row, "rate")]
    if re.fullmatch(f"{_RETIRED}|skip|ignore", key):
        return _saying(chains, column, f"(?!({_NO}|-|n/a)$).+")
    if not re.fullmatch(_ENABLING, key):
        return _saying(chains, column, _DENIED)
    is_ticked = len(_saying(chains, column, "|x|y|yes|\N{CHECK MARK}|\N{HEAVY CHECK MARK}")) == len(chains)
    return _saying(chains, column, "" if is_ticked else f"{_NO}|{_DENIED}|{_RETIRED}")


def _saying(rows: Sequence[Row], column: int, words: str) -> list[Row]:
    return [row for row in rows if re.fullmatch(words, row[column], re.IGNORECASE)]
