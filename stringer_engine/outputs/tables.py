"""Chains and plans as CSV that can be read back. Both are made from their JSON forms."""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from stringer_engine.inputs.replies import without_implied
from stringer_engine.inputs.sheets.formulas import guarded

Record = Mapping[str, Any]
Table = list[list[object]]

_DEFAULTS: dict[str, object] = {
    "priority": 0,
    "max_latency": None,
    "max_hops": None,
    "splittable": True,
    "apart_from": [],
    "apart_by": "rack",
    "fixed_paths": [],
    "ingress": None,
    "egress": None,
    "symmetric": True,
    "affinity": "connection",
    "fail_open": False,
    "description": None,
}
_MATCH = (
    *("ethertype", "protocol", "source_ip_prefix", "destination_ip_prefix"),
    *(f"{side}_port_range_{end}" for side in ("source", "destination") for end in ("min", "max")),
)
_PLAN = ("state", "predicted latency (s)", "predicted loss", "bottleneck", "reason")


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    for row in rows:
        cells = [
            guarded(cell.replace("\r\n", "\n").replace("\r", "\n")) if isinstance(cell, str) else cell
            for cell in row
        ]
        csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()


def chain_table(chains: Sequence[Record]) -> Table:
    """A row for each classifier. After a chain's first, they have only its name and the classifier."""
    chains = list(map(without_implied, chains))
    fields = _fields(chains)
    matches = [chain["match"] if isinstance(chain["match"], list) else [chain["match"]] for chain in chains]
    narrowed = {
        key for match in matches for each in match for key, value in each.items() if value is not None
    }
    narrowed |= {key[:-3] + end for key in narrowed if "range" in key for end in ("min", "max")}
    keys = [key for key in _MATCH if key in narrowed or key == "protocol"]
    rows: Table = [[*_titles(fields, chains), *keys]]
    for chain, match in zip(chains, matches, strict=True):
        own = _cells(chain, fields)
        for classifier in match:
            given = (classifier.get(key) for key in keys)
            rows.append([*own, *("any" if value is None else value for value in given)])
            own = [own[0], *[None] * (len(own) - 1)]
    return rows


def plan_table(chains: Sequence[Record]) -> Table:
    """A row for each path. A chain's rate, limits and predictions are in its first."""
    fields = _fields(chains)
    rows: Table = [[*_titles(fields, chains), "servers", "share", *_PLAN]]
    for chain in chains:
        own = _cells(chain, fields)
        figures = [chain.get(key) for key in ("state", "latency", "loss", "bottleneck", "reason")]
        for path in chain.get("paths") or [None]:
            route = [_names(path["servers"]), path["share"]] if path and path["servers"] else [None, None]
            rows.append([*own, *route, *figures])
            own, figures = [*own[:2], *[None] * (len(own) - 2)], [None] * len(figures)
    return rows


def _fields(chains: Sequence[Record]) -> list[str]:
    optional = (key for key, usual in _DEFAULTS.items() if any(c.get(key, usual) != usual for c in chains))
    return ["name", "vnfs", "rate", *optional]


def _titles(fields: list[str], chains: Sequence[Record]) -> list[str]:
    """Beside rates with units of their own, a bare one would be in doubt."""
    titles = {"max_latency": "max_latency (s)"}
    if any(isinstance(chain.get("rate"), str) for chain in chains):
        titles["rate"] = "rate (pps)"
    return [titles.get(field, field) for field in fields]


def _cells(chain: Record, fields: list[str]) -> list[object]:
    cells: list[object] = []
    for field in fields:
        value = chain.get(field, _DEFAULTS.get(field))
        if field == "vnfs":
            cells.append(_names(value) or "none")
        elif field in ("ingress", "egress") and value:
            cells.append(_endpoints(value if isinstance(value, list) else [str(value)]))
        elif isinstance(value, list):
            cells.append(json.dumps(value, ensure_ascii=False) if value else None)
        elif isinstance(value, bool):
            cells.append(str(value).lower())
        else:
            cells.append(int(value) if isinstance(value, float) and value.is_integer() else value)
    return cells


def _endpoints(names: Sequence[str]) -> str:
    is_plain = not any(re.search(r"[,;\[]", name) for name in names)
    return ", ".join(names) if is_plain else json.dumps(names, ensure_ascii=False)


def _names(names: Sequence[str]) -> str:
    is_plain = all(re.fullmatch(r"\w[\w.-]*", name) and name.lower() != "none" for name in names)
    return " > ".join(names) if is_plain else json.dumps(names, ensure_ascii=False)
