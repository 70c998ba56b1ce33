"""A row's classifiers, from the cells of its match."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping

from stringer_engine.errors import InputError, quoted
from stringer_engine.inputs.classifiers import Classifier, classifiers
from stringer_engine.inputs.services import BLANKS, WELL_KNOWN, WILDCARDS, Ports
from stringer_engine.inputs.sheets.grid import Number, exact
from stringer_engine.inputs.sheets.titles import SIDES

Doubt = Callable[[str], None]

_BARE_NETWORK = re.compile(r"(?:^|[,;\n] ?)(?:(?:\d+\.){3}0|[\da-fA-F:]*::)(?=[,;\n]|$)")
_SUMMARY = re.compile(
    r"protocol: (?P<protocol>\S+),\s*"
    + r",\s*".join(
        rf"{side}\[port\]: (?P<{side}_ip_prefix>\S+)"
        rf"\[(?P<{side}_port_range_min>\w+):(?P<{side}_port_range_max>\w+)\]"
        for side in SIDES
    )
    + r"(?:,\s*neutron_\w+: \S+?)*(?:,\s*l7_parameters: \{\})?"
)


def read_match(cells: Mapping[str, str], doubt: Doubt) -> list[Classifier]:
    """From the filled cells, by field. An InputError names the field."""
    if "summary" in cells:
        if len(cells) > 1 or not (parts := _SUMMARY.fullmatch(cells["summary"])):
            raise InputError.at(
                "summary", "is not just an OpenStack classifier's addresses, protocol and ports"
            )
        cells = parts.groupdict()
    fields: dict[str, str | Ports | None] = {field: cells.get(field) for field in ("ethertype", "protocol")}
    for side in SIDES:
        fields[side] = _addresses(cells, side, doubt)
        fields[f"{side}_port"] = _port_list(cells, f"{side}_port", doubt) or _port_range(cells, side, doubt)
    if cells.get("protocol") == "0":
        doubt("protocol 0 is matched as it stands; write any for a wildcard")
    if "\n" in cells.get("protocol", "") and "\n" in cells.get("destination_port", ""):
        doubt("each protocol gets every port, not only that on its line; for pairs write tcp/443, udp/53")
    if cells.keys().isdisjoint(("tcp", "udp")):
        return classifiers(fields)
    # Under `TCP ports` and `UDP ports`, a dash means none.
    protocols = [name for name in ("tcp", "udp") if cells.get(name, "none").lower() not in (*BLANKS, "none")]
    if not protocols:
        raise InputError.at("", "has neither a TCP port nor a UDP port")
    each = ({"protocol": name, "destination_port": _port_list(cells, name, doubt)} for name in protocols)
    return [classifier for own in each for classifier in classifiers(fields | own)]


def _addresses(cells: Mapping[str, str], side: str, doubt: Doubt) -> str:
    """With the length or the mask that has a column of its own."""
    if side in cells and f"{side}_ip_prefix" in cells:
        raise InputError.at(side, "has addresses in two columns")
    address = cells.get(side) or cells.get(f"{side}_ip_prefix", "any")
    mask = cells.get(f"{side}_mask", "any").lstrip("/ ")
    if mask.lower() in WILDCARDS or (address.lower() in WILDCARDS and mask in ("0", "0.0.0.0")):
        if _BARE_NETWORK.search(address):
            doubt("an address with no length is that one address; for a network add its length, or write any")
        return address
    if not re.fullmatch(r"[\da-fA-F]*[.:][\da-fA-F.:]+", address):
        raise InputError.at(side, "has a mask in another column, so it must be one address")
    return f"{address} {mask}" if mask.startswith(("0.", "255.")) else f"{address}/{mask}"


def _port_list(cells: Mapping[str, str], field: str, doubt: Doubt) -> str:
    """With any doubt settled over whether `22,443` is two ports or one."""
    text = cell = cells.get(field, "")
    if isinstance(cell, Number):  # Typing 80,443 into a spreadsheet makes one number of it.
        text = f"{cell.amount:,f}" if re.search(r"\d\D\d{3}$", cell) else exact(cell)
    if text == "0":
        doubt("port 0 is matched as it stands; write any for a wildcard")
    parts = re.fullmatch(r"([1-9][0-9]?)[^\w\n;/|:.-]([0-9]{3})", text)
    if not parts or int(one := parts[1] + parts[2]) > 65535:
        if re.search(r"(?<![-\d])[1-9][, ]\d{3}(?!\d)", text):
            raise InputError.at(
                field, f"{quoted(text)} may have separators between thousands; write digits alone"
            )
        return text
    if len(parts[1]) == 1 or parts[2].startswith("0"):
        if not isinstance(cell, Number):
            doubt("a port with a separator between thousands is read as one number, and not as two ports")
        return one
    if int(parts[1]) not in WELL_KNOWN or isinstance(cell, Number):
        two = f"{parts[1]}, {parts[2]}"
        raise InputError.at(field, f"{quoted(text)} may be one port or two; write {one}, or as text {two!r}")
    doubt("two numbers that could be the digits of one port are read as two ports")
    return text


def _port_range(cells: Mapping[str, str], side: str, doubt: Doubt) -> Ports | None:
    fields = [f"{side}_port_range_{end}" for end in ("min", "max")]
    low, high = (_range_end(field, exact(cells.get(field, "any"))) for field in fields)
    if low is not None and high is not None and low > high:
        raise InputError.at(f"{side}_port", f"the range from {low} to {high} runs backwards")
    for field, meaning in zip(fields, ("and all below", "and all above"), strict=True):
        if field not in cells and (low or high not in (None, 65535)):
            doubt(f"with no {field}, the match is that port {meaning}; one port takes both ends")
    return None if low is None and high is None else (low, high)


def _range_end(field: str, cell: str) -> int | None:
    if cell.lower() in WILDCARDS:
        return None
    if not (digits := re.fullmatch(r"([0-9]{1,9})(\.0)?", cell)):
        raise InputError.at(
            field, f"{quoted(cell)} is not one port in digits; a column called Port takes a list"
        )
    return int(digits[1])
