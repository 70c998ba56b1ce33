"""What a number shows under one of Excel's format codes."""

from __future__ import annotations

import operator
import re
from functools import lru_cache
from typing import NamedTuple

from stringer_engine.inputs.sheets.grid import DATE, Formatted

_TOKEN = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].|General|[eE][-+]|.', re.IGNORECASE | re.DOTALL)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=) *(-?[0-9]+\.?[0-9]*(?:[eE][-+]?[0-9]+)?)\]")
_COMPARE = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
}


class _Section(NamedTuple):
    condition: tuple[str, float] | None
    unit: str
    thousands: int
    grouped: bool
    is_date: bool


def shown(number: float, code: str) -> object:
    """The number, with whatever its format adds to its meaning.

    >>> shown(8_000_000, '0.0,, "Mbit/s"')
    Formatted(value=8000000, unit='Mbit/s', thousands=2, grouped=False)
    """
    value = whole_if_possible(number)
    sections = _sections(code)
    fitting = (s for s in sections if not s.condition or _COMPARE[s.condition[0]](value, s.condition[1]))
    section = next(fitting, None)
    if section and section.is_date:
        return DATE
    if section and (section.unit or section.thousands or section.grouped):
        return Formatted(value, section.unit, section.thousands, section.grouped)
    return value


def shown_text(text: str, code: str) -> str:
    """A number that is stored as text, with the unit of a format such as `@ "Mbit/s"`."""
    unit = _sections(code)[-1].unit if "@" in code.rpartition(";")[2] else ""
    return f"{text} {unit}" if unit and is_digits(text) else text


def is_digits(text: str) -> bool:
    return re.fullmatch(r"[0-9][0-9.,]*", text) is not None


def whole_if_possible(number: float) -> float:
    return int(number) if isinstance(number, float) and number.is_integer() and abs(number) < 1e18 else number


@lru_cache(maxsize=1024)
def _sections(code: str) -> list[_Section]:
    parts: list[list[str]] = [[]]
    for token in _TOKEN.findall(code[:255]):
        if token == ";":
            parts.append([])
        else:
            parts[-1].append(token)
    return [_section(tokens) for tokens in parts]


def _section(tokens: list[str]) -> _Section:
    condition, digits, text, bare_letters = None, "", "", ""
    for token in tokens:
        if found := _CONDITION.fullmatch(token):
            condition = found[1], float(found[2])
        elif token.startswith("[$"):  # a currency, then its locale
            text += token[2:-1].partition("-")[0]
        elif token[0] == "[":
            bare_letters += token[1:-1] if re.fullmatch(r"\[(h+|m+|s+)\]", token, re.IGNORECASE) else ""
        elif token[0] in '"\\':
            text += token[1:].removesuffix('"')
        elif token in "0#?.,@" or token.lower() in ("general", "e+", "e-"):
            digits += token
        elif token[0] not in "_*":
            text += token
            bare_letters += token
    # Programs write `0 Mbps` without the quotes that Excel would add, and that is no date.
    is_time = re.search("[dmyhs]", bare_letters, re.IGNORECASE) is not None
    is_date = is_time and (not digits.strip(".,@") or ":" in bare_letters)
    thousands = sum(len(commas) for commas in re.findall(r"(?<=[0#?]),+(?=\.|$)", digits))
    return _Section(condition, text.strip(), thousands, bool(re.search("[0#?],[0#?]", digits)), is_date)
