"""What to tell someone who gives another kind of file as the problem."""

from __future__ import annotations

import contextlib
import re
from pathlib import PurePath

from stringer_engine.inputs.documents import parse_document
from stringer_engine.inputs.errors import InputError
from stringer_engine.inputs.text import decode

_GRAPH_SUFFIXES = {".graphml": "GraphML", ".gexf": "GEXF", ".gml": "GML", ".dot": "DOT", ".gv": "DOT"}
_GRAPH_SIGNS = {
    "GraphML": r"<graphml\b",
    "GEXF": r"<gexf\b",
    "GML": r"^[ \t]*graph\s*\[\s*\w+\s",
    "DOT": r"(?i)^[ \t]*(strict\s+)?(di)?graph\b[^\n:{]{0,200}\s*\{",
}
_WORKBOOK_SIGNS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_IN_CHAINS = "not a problem; give it with --chains, beside a YAML or JSON file of vnfs, switches and servers"
_HEAD, _SMALL = 16_384, 2**20


def mistake_in(data: bytes, source: str) -> str | None:
    """For a file that is no valid problem: what it is instead, if that shows, and what to do."""
    document: object = None
    head, suffix = "", PurePath(source).suffix.lower()
    with contextlib.suppress(InputError):
        head = (text := decode(data, source))[:_HEAD]
        if re.search(r'(^|")(switches|servers)"?:', text, re.MULTILINE) and len(data) > _SMALL:
            return None  # It is meant as a problem, and parsing it again would double the memory.
        document = parse_document(data, source)
    keys = document.keys() if isinstance(document, dict) else set()
    if {"gateways", "switch_rates", "driver"} & keys:
        return "is a controller's site file, not a problem; `stringerctl problem` prints the site's problem"
    if {"switches", "servers"} & keys or re.search(r"^(switches|servers):", head, re.MULTILINE):
        return None
    signs = (name for name, sign in _GRAPH_SIGNS.items() if re.search(sign, head, re.MULTILINE))
    is_node_link = "nodes" in keys and {"links", "edges", "adjacency"} & keys
    if form := "node-link form" if is_node_link else next(signs, _GRAPH_SUFFIXES.get(suffix)):
        return (
            f"is a graph in {form}, and Stringer plans trees: write YAML or JSON with vnfs, switches and "
            "servers, each node with its parent, and parallel switches as one with members; "
            "`stringer generate --servers 4` prints an example"
        )
    if "placement" in keys:
        return "is a plan, not a problem; the problem comes first"
    if suffix in _TABLE_SUFFIXES or data.startswith(_WORKBOOK_SIGNS) or (not keys and _has_header(head)):
        return f"is a table, {_IN_CHAINS}"
    chains = document.get("chains") if isinstance(document, dict) and len(keys) == 1 else document
    if isinstance(chains, list) and chains and all(isinstance(c, dict) and "vnfs" in c for c in chains):
        return f"is a list of chains, {_IN_CHAINS}"
    return None


def _has_header(text: str) -> bool:
    lines = (line.lower() for line in text.splitlines()[:20] if not re.search("[:{]", line))
    return any(re.search("[,;|\t]", line) and "name" in line and "rate" in line for line in lines)
