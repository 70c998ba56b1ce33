"""Numbers, rates and durations as people type them."""

from __future__ import annotations

import math
import re
import unicodedata
from decimal import Decimal, DecimalException

from stringer_engine.errors import quoted
from stringer_engine.inputs.limits import MAX_LATENCY, MAX_RATE, MIN_RATE

_QUANTITY = re.compile(r"([-+]?) ?([0-9.,](?:[0-9.,'_]| (?=[0-9]))*)([eE][-+]?[0-9]{1,4})? ?(.*)")
_RATE_UNIT = re.compile(
    r"([kmgt]?) ?(?:(p|pkts?|packets?|b|bits?|bytes?)? ?(ps|/ ?s|/ ?sec|/ ?second)|(bits?))?", re.IGNORECASE
)
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_TIME_UNITS = {"": 0, "s": 0, "sec": 0, "ms": -3, "msec": -3, "us": -6, "\N{GREEK SMALL LETTER MU}s": -6}
_TIME_UNITS |= {"seconds": 0, "milliseconds": -3, "usec": -6, "microseconds": -6}


def is_rate_unit(text: str, is_whole: bool = False) -> bool:
    """`is_whole` asks for more than a prefix such as `k`."""
    parts = _RATE_UNIT.fullmatch(text)
    return parts is not None and (not is_whole or bool(parts[2] or parts[4]))


def is_time_unit(text: str) -> bool:
    return unicodedata.normalize("NFKC", text).lower() in _TIME_UNITS


def packets_per_second(rate: float | str, packet_size: int) -> float:
    """A rate in packets per second, for packets of `packet_size` bytes.

    >>> packets_per_second("1,5 Gbit/s", 1000), packets_per_second("200kpps", 1000)
    (187500.0, 200000.0)
    """
    amount, in_bits = parse_rate(rate)
    return amount / (8 * packet_size) if in_bits else amount


def parse_rate(rate: float | str) -> tuple[float, bool]:
    """The amount per second, and whether it counts bits rather than packets."""
    amount, unit = split_quantity(rate)
    parts = _RATE_UNIT.fullmatch(unit)
    if not parts:
        raise ValueError(f"{quoted(rate)} has an unknown unit; use pps, kpps, Mpps, kbit/s, Mbit/s or Gbit/s")
    prefix, counted, per = parts[1], parts[2] or parts[4] or "", parts[3] or ""
    if counted == "B" and per.isupper():
        raise ValueError(f"{quoted(rate)} could be bits or bytes; write {prefix}bit/s or {prefix}byte/s")
    in_bytes = counted == "B" or counted.lower().startswith("byte")
    value = float(amount * _PREFIXES[prefix.lower()] * (8 if in_bytes else 1))
    if amount <= 0:
        raise ValueError(f"must be above 0, not {quoted(rate)}")
    if not MIN_RATE <= value <= MAX_RATE:
        raise ValueError(f"must be from {MIN_RATE:g} to {MAX_RATE:g} a second, not {quoted(rate)}")
    return value, counted.lower().startswith("b")


def parse_seconds(duration: float | str) -> float:
    """A time in seconds, from a bare number of seconds or text such as `20 ms`."""
    amount, unit = split_quantity(duration)
    if unit.lower() not in _TIME_UNITS:
        raise ValueError(f"{quoted(duration)} has an unknown unit; use s, ms or us")
    seconds = float(amount.scaleb(_TIME_UNITS[unit.lower()]))
    if not 0 < seconds <= MAX_LATENCY:
        raise ValueError(f"must be above 0 and at most {MAX_LATENCY:g} seconds, not {quoted(duration)}")
    return seconds


def split_quantity(quantity: object) -> tuple[Decimal, str]:
    """A finite number and the unit that follows it, if any."""
    if isinstance(quantity, bool) or not isinstance(quantity, int | float | str):
        raise ValueError(f"must be a number, not {quoted(quantity)}")
    if not isinstance(quantity, str):
        if isinstance(quantity, float) and not math.isfinite(quantity):
            raise ValueError(f"must be a finite number, not {quoted(quantity)}")
        return Decimal(str(quantity)), ""
    # NFKC would turn the exponent of 10² into one more digit.
    plain = "".join(
        c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in quantity[:65]
    )
    plain = plain.replace("\N{RIGHT SINGLE QUOTATION MARK}", "'").replace("\N{MINUS SIGN}", "-")
    parts = _QUANTITY.fullmatch(" ".join(plain.split())) if len(quantity) <= 64 else None
    try:
        if parts:
            sign, digits, exponent, unit = parts.groups("")
            return Decimal(sign + _without_separators(digits, quantity) + exponent), unit
    except DecimalException:
        pass
    raise ValueError(f"{quoted(quantity)} is not a finite number")


def _without_separators(digits: str, original: str) -> str:
    if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", digits):
        raise ValueError(ambiguous(original, digits))
    if re.fullmatch(r"[0-9]*[.,]?[0-9]*", digits):
        return digits.replace(",", ".")
    grouped = re.fullmatch(
        r"([1-9][0-9]{0,2}([.,'_ ])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,]([0-9]+))?", digits
    )
    if not grouped:
        raise ValueError(f"{quoted(original)} is not a number: its digits are not grouped in threes")
    return f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}"


def ambiguous(original: str, digits: str) -> str:
    """The message for a number whose one separator may mark thousands or decimals."""
    whole, decimal = re.sub("[.,]", "", digits), digits.replace(",", ".").rstrip("0").rstrip(".")
    clear = decimal + "0" if len(decimal) == len(digits) else decimal
    return f"{quoted(original)} is ambiguous: write {whole} or {clear}"
