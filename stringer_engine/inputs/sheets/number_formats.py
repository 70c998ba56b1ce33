"""What a cell shows under one of Excel's format codes."""

from __future__ import annotations

import re
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from stringer_engine.inputs.sheets.grid import DATE, Number, Unreadable

UNCLEAR = Unreadable("has a number format that hides its value; format the cell as General or as text")

_TOKEN = re.compile(
    r"(General|@|\.?[0#?](?:[0#?,.]|\\? (?=[0#?]))*(?:E[-+]0+)?)"  # the digits
    r"|\[([<=>]+) *(-?\d+\.?\d*(?:E\+?\d+)?)\]"  # a condition
    r'|"([^"]*)"|\\(.)|\[\$([^]-]*)[^]]*\]'  # text, or a currency
    r"|\[[^]]*\]|[_*].|(.)",  # a colour, padding, or any other character
    re.IGNORECASE,
)
_SECTION = re.compile(r'(?:"[^"]*"|\\.|[^;])+')


class _Section(NamedTuple):
    """A part of a format code, such as `[>=1000]0.0," kbit/s"`."""

    comparison: str
    bound: float
    before: str
    digits: list[str]
    """The patterns such as `0.0,`. A date has none, and a fraction has several."""
    after: str


def shown(value: float | str, code: str) -> str:
    """The value with the zeros, the scale and the words that its format gives it, but never rounded.

    >>> shown(7, "000"), shown(8_250_000, '0.0,, "Mbit/s"')
    ('007', '8.25 Mbit/s')
    """
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, str):
        texts = (part.before + value + part.after for part in _sections(code) if part.digits == ["@"])
        return next(texts, value)
    for part in _sections(code):
        relation = "<" if value < part.bound else ">" if value > part.bound else "="
        if part.comparison and relation not in part.comparison:
            continue
        if len(part.digits) == 1 and ":" not in part.before:
            return _number(Decimal(repr(value)), part.before, part.digits[0], part.after)
        return DATE if re.search("[dmyhs]", re.sub('"[^"]*"', "", code.lower())) else UNCLEAR
    return shown(value, "General")


def _number(value: Decimal, before: str, digits: str, after: str) -> str:
    unit = (before + after).strip()
    thousands = sum(map(len, re.findall(r",+(?=\.|$)", digits)))
    if thousands and not unit:
        return UNCLEAR
    amount = value.scaleb(2 * ("%" in unit) - 3 * thousands).normalize()
    whole, _, fraction = digits.upper().partition("E")[0].partition(".")
    text, _, decimals = format(amount, ",f" if re.search(",[0#?]", whole) else "f").partition(".")
    decimals = decimals.ljust(fraction.count("0"), "0")
    padded = text.zfill(whole.count("0")) + (f".{decimals}" if decimals else "")
    return Number(before + padded + after, amount, unit)


@lru_cache(maxsize=1024)
def _sections(code: str) -> list[_Section]:
    sections = []
    for section in _SECTION.findall(code[:255]):
        condition, patterns, texts = ("", 0.0), [], ["", ""]
        for digits, comparison, bound, *literals in _TOKEN.findall(section):
            condition = (comparison, float(bound)) if comparison else condition
            patterns += [digits] if digits else []
            texts[bool(patterns)] += "".join(literals)
        sections.append(_Section(*condition, texts[0], patterns, texts[1]))
    return sections
