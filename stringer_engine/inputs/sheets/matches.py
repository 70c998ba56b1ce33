"""A row's classifiers, and the endpoints that it names in their place."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping

from stringer_engine.inputs.classifiers import Classifier, classifiers, is_address
from stringer_engine.inputs.errors import InputError, quoted
from stringer_engine.inputs.quantities import split_quantity
from stringer_engine.inputs.services import WILDCARDS, Ports, parse_ports
from stringer_engine.inputs.sheets.grid import Formatted
from stringer_engine.inputs.sheets.vocabulary import ENDS

Doubt = Callable[[str], None]

_ENDPOINT_OF = dict(zip(ENDS, ("ingress", "egress"), strict=True))
_GROUPED = re.compile(r"[1-9][0-9]?[ ,][1-9][0-9]{2}")
_SUMMARY = re.compile(
    r"protocol: (?P<protocol>\S+),\s*"
    + r",\s*".join(
        rf"{side}\[port\]: (?P<{side}_ip_prefix>\S+)"
        rf"\[(?P<{side}_port_range_min>\w+):(?P<{side}_port_range_max>\w+)\]"
        for side in ENDS
    )
    + r"(?:,\s*neutron_\w+: \S+?)*(?:,\s*l7_parameters: \{\})?"
)


def take_endpoints(cells: dict[str, object]) -> dict[str, object]:
    """Under `Source` or `From` there may be prefixes, or an endpoint's name, which this takes out."""
    endpoints = {}
    for side, field in _ENDPOINT_OF.items():
        text = str(cells.get(side, ""))
        if text and not (is_address(text.lstrip("[")) or text.lower() in WILDCARDS or "/" in text):
            endpoints[field] = cells.pop(side)
    return endpoints


def read_match(cells: Mapping[str, object], doubt: Doubt) -> list[Classifier]:
    """From the filled cells, by field. An InputError names the field."""
    if "summary" in cells:
        if len(cells) > 1 or not (parts := _SUMMARY.fullmatch(str(cells["summary"]))):
            raise InputError.at(
                "summary", "is not just an OpenStack classifier's addresses, protocol and ports"
            )
        cells = parts.groupdict()
    fields: dict[str, str | Ports | None] = {
        field: str(cells[field]) for field in ("ethertype", "protocol") if field in cells
    }
    for side in ENDS:
        addresses = [str(cells[field]) for field in (side, f"{side}_ip_prefix") if field in cells]
        if len(addresses) > 1:
            raise InputError.at(side, "has addresses in two columns")
        fields[side] = addresses[0] if addresses else None
        try:
            fields[f"{side}_port"] = _ports(cells, side, doubt)
        except ValueError as error:
            raise InputError.at(f"{side}_port", str(error)) from None
    return classifiers(fields)


def _ports(cells: Mapping[str, object], side: str, doubt: Doubt) -> str | Ports | None:
    if (listed := cells.get(f"{side}_port")) is not None:
        if _is_shown_as_two(listed):
            raise ValueError(
                f"is the number {listed}, shown as if it were two; format it as text and type it again"
            )
        return _list(listed, doubt)
    low, high = (cells.get(f"{side}_port_range_{end}") for end in ("min", "max"))
    if any(map(_is_shown_as_two, (low, high))):
        doubt(f"a {side} port is shown with a separator between thousands, and is read as one number")
    given = [cell for cell in (low, high) if cell is not None and str(cell).lower() not in WILDCARDS]
    if not given:
        return None
    if len({str(cell) for cell in given}) == 1 and _number(given[0], may_group=False) is None:
        return _list(given[0], doubt)
    first, last = (_one_port(cell) if cell in given else None for cell in (low, high))
    if first is not None and last is not None and first > last:
        raise ValueError(f"the range from {first} to {last} runs backwards")
    if (low is None or high is None) and (first or last not in (None, 65535)):
        lack, meaning = ("max", "and all above") if high is None else ("min", "and all below")
        doubt(f"with no {side}_port_range_{lack}, the match is that port {meaning}; one port takes both ends")
    return first, last


def _is_shown_as_two(cell: object) -> bool:
    """Typing 22,443 into a spreadsheet makes one number of it."""
    return (
        isinstance(cell, Formatted)
        and cell.grouped
        and cell.value <= 65535
        and cell.value % 1000 >= 100 < cell.value / 10
    )


def _list(cell: object, doubt: Doubt) -> str:
    text = (
        f"{cell.value:,}"
        if isinstance(cell, Formatted) and cell.grouped and cell.value > 65535
        else str(cell)
    )
    if _GROUPED.fullmatch(text) and " " in text and int(text.replace(" ", "")) <= 65535:
        doubt("two numbers with a space between them are read as two ports")
    return text


def _number(cell: object, may_group: bool) -> int | None:
    """The cell as one whole number, if it is that."""
    value = cell.value if isinstance(cell, Formatted) and not (cell.grouped and cell.value > 65535) else cell
    if isinstance(value, str) and not may_group and re.search(r"[0-9][ ,][1-9]", value):
        return None
    try:
        amount, unit = split_quantity(
            value.replace(",", " ") if isinstance(value, str) and _GROUPED.fullmatch(value) else value
        )
    except ValueError:
        return None
    return int(amount) if not unit and 0 <= amount <= 65535 and amount == int(amount) else None


def _one_port(cell: object) -> int:
    if (number := _number(cell, may_group=True)) is not None:
        return number
    ranges = {service.ports for service in parse_ports(str(cell))}
    ports = ranges.pop() if len(ranges) == 1 else None
    if not ports or ports[0] is None or ports[0] != ports[1]:
        raise ValueError(
            f"{quoted(cell)} is not one end of a range; put a list in both columns, or in the first alone"
        )
    return ports[0]
