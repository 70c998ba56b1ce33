"""One side's ports, from a column that lists them or from the two ends of a range."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping

from stringer_engine.inputs.errors import quoted
from stringer_engine.inputs.quantities import split_quantity
from stringer_engine.inputs.services import WELL_KNOWN, WILDCARDS, Ports, parse_ports
from stringer_engine.inputs.sheets.grid import Formatted

Doubt = Callable[[str], None]

_GROUPED = re.compile(r"([1-9][0-9]?)(\s|,)([1-9][0-9]{2})")
_ONE_NUMBER = "a port with a separator between thousands is read as one number, and not as two ports"


def read_ports(cells: Mapping[str, object], side: str, doubt: Doubt) -> str | Ports | None:
    """A list as text, or a range."""
    if (listed := cells.get(f"{side}_port")) is not None:
        return as_list(listed, doubt)
    low, high = (cells.get(f"{side}_port_range_{end}") for end in ("min", "max"))
    given = [cell for cell in (low, high) if cell is not None and str(cell).lower() not in WILDCARDS]
    if not given:
        return None
    if len(set(map(str, given))) == 1 and not _is_one_end(given[0], doubt):
        return as_list(given[0], doubt)
    first, last = (_one_port(cell) if cell in given else None for cell in (low, high))
    if first is not None and last is not None and first > last:
        raise ValueError(f"the range from {first} to {last} runs backwards")
    if (low is None or high is None) and (first or last not in (None, 65535)):
        lack, meaning = ("max", "and all above") if high is None else ("min", "and all below")
        doubt(f"with no {side}_port_range_{lack}, the match is that port {meaning}; one port takes both ends")
    return first, last


def as_list(cell: object, doubt: Doubt) -> str:
    """With any doubt settled over whether `22,443` is two ports or one."""
    text = _shown(cell)
    if text == "0":
        doubt("port 0 is matched as it stands; write any for a wildcard")
    if re.fullmatch(r"[a-zA-Z][-\w]*[ /][0-9]+", text) and any(each.usual for each in parse_ports(text)):
        doubt("a service's name and a number are read as two ports; for one, write as in https (8443)")
    if parts := _grouped(text):
        one, two = parts[1] + parts[3], f"{parts[1]}, {parts[3]}"
        if _is_surely_one(parts):
            if isinstance(cell, str) and parts[2] in ", ":
                doubt(_ONE_NUMBER)
            return one
        if int(parts[1]) not in WELL_KNOWN or isinstance(cell, Formatted):
            raise ValueError(f"{quoted(text)} may be one port or two; write {one}, or as text {two!r}")
        doubt("two numbers that could be the digits of one port are read as two ports")
    elif re.search(r"(?<![-\d])(?<!\d - )[1-9],[1-9]\d\d(?! ?[-\d])", text):
        raise ValueError(f"{quoted(text)} may have commas between thousands; write each port in digits alone")
    return text


def _shown(cell: object) -> str:
    """Typing 80,443 into a spreadsheet makes one number of it."""
    return f"{cell.value:,}" if isinstance(cell, Formatted) and cell.grouped else str(cell)


def _grouped(text: str) -> re.Match[str] | None:
    parts = _GROUPED.fullmatch(text)
    return parts if parts and int(parts[1] + parts[3]) <= 65535 else None


def _is_surely_one(parts: re.Match[str]) -> bool:
    """No service in use has a port below 10, and only a number's format puts in a no-break space."""
    return (len(parts[1]) == 1 and parts[2] != "\n") or parts[2] not in " ,\n\t"


def _is_one_end(cell: object, doubt: Doubt) -> bool:
    """Whether the only value in a range's two columns is a number, and no list."""
    parts = _grouped(text := _shown(cell))
    if not parts:
        return _number(text) is not None and not re.search(r"[0-9][\s,][1-9]", text)
    if _is_surely_one(parts):
        return True
    is_one = isinstance(cell, Formatted) or (parts[2] == " " and int(parts[1]) not in WELL_KNOWN)
    if is_one:
        doubt(_ONE_NUMBER)
    return is_one


def _number(text: str) -> int | None:
    try:
        amount, unit = split_quantity(re.sub(r"(?<=^\d),(?=\d{3}$)|(?<=^\d\d),(?=\d{3}$)", "", text))
    except ValueError:
        return None
    return int(amount) if not unit and 0 <= amount <= 65535 and amount == int(amount) else None


def _one_port(cell: object) -> int:
    if (number := _number(text := _shown(cell))) is not None:
        return number
    ranges = {service.ports for service in parse_ports(text)}
    ports = ranges.pop() if len(ranges) == 1 else None
    if not ports or ports[0] is None or ports[0] != ports[1]:
        hint = "put a list in both columns, or in the first alone"
        raise ValueError(f"{quoted(text)} is not one end of a range; {hint}")
    return ports[0]
