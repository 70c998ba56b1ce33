"""Fractions, durations and listening addresses as operators write them."""

from __future__ import annotations

import contextlib
import ipaddress
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from pydantic import BeforeValidator, GetCoreSchemaHandler, GetJsonSchemaHandler

from stringer_engine.inputs.quantities import split_quantity

ALL_ADDRESSES, LOOPBACK = "0.0.0.0", "127.0.0.1"

_SECONDS_IN = {
    unit: Decimal(seconds)
    for units, seconds in {
        "ms msec millisecond milliseconds": "0.001",
        "s sec secs second seconds": "1",
        "m min mins minute minutes": "60",
        "h hr hrs hour hours": "3600",
        "d day days": "86400",
    }.items()
    for unit in units.split()
}
_LISTEN = re.compile(r"(?:(https?|tcp|ssl|tls|ptcp|pssl):(?://)?)?(.*?)/?")
_SECURE = ("https", "ssl", "tls", "pssl")


def _fraction(value: object) -> object:
    if not isinstance(value, str):
        if isinstance(value, int | float) and 1 < value <= 100:
            raise ValueError(f"must be at most 1, not {value}; for a percentage write {value}%")
        return value
    amount, unit = split_quantity(value)
    if unit not in ("", "%"):
        raise ValueError(f"{value!r} is not a fraction such as 0.7 or 70%")
    return float(amount / 100) if unit else _fraction(float(amount))


def _duration(value: object) -> object:
    """Text without a unit is left to be read as a number."""
    if not isinstance(value, str) or not value.strip()[-1:].isalpha():
        return value
    parts = re.split(r"(?<=[a-df-z])\s*(?=[0-9])", value[:65].strip().lower())
    quantities = [split_quantity(part) for part in parts] if len(value) <= 64 else []
    if not quantities or any(unit not in _SECONDS_IN or amount < 0 for amount, unit in quantities):
        raise ValueError(f"{value[:64]!r} is not a time such as 30, 500 ms, 30 s, 5 min or 1h30m")
    return float(sum(amount * _SECONDS_IN[unit] for amount, unit in quantities))


@dataclass(frozen=True)
class _AlsoText:
    """Goes last in a number's annotation. Requests may give it as text; replies give the number."""

    read: Callable[[object], object]

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        return BeforeValidator(self.read).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, schema: Any, handler: GetJsonSchemaHandler) -> Any:
        text = {"type": "string", "maxLength": 64, "pattern": r"^\s*[-+]?\s*[0-9.,]"}
        return {"anyOf": [handler(schema), text]}


FRACTION, DURATION = _AlsoText(_fraction), _AlsoText(_duration)


def listen_address(value: object, port: int, *, tls: bool) -> tuple[str, int]:
    """A port alone is on loopback, and `:8080` is on all addresses. An address alone has this `port`.

    >>> listen_address("localhost", 6653, tls=False)
    ('127.0.0.1', 6653)
    """
    text = str(value).strip()
    if parts := _LISTEN.fullmatch(text.lower()):
        scheme, rest = parts[1], text[parts.start(2) : parts.end(2)]
        if scheme and (scheme in _SECURE) != tls:
            remedy = "but tls is set: remove one of them" if tls else "so give tls its files"
            raise ValueError(f"{scheme}: means {'no ' * tls}TLS, {remedy}")
        if scheme in ("ptcp", "pssl"):  # Open vSwitch writes the port first.
            number, _, name = rest.partition(":")
            readings = [(name or LOOPBACK, number or port)]
        else:
            name, colon, number = rest.rpartition(":")
            readings = [(name if colon else LOOPBACK, number), (rest or "?", port)]
        for name, given in readings:
            name = {"": ALL_ADDRESSES, "*": ALL_ADDRESSES, "localhost": LOOPBACK}.get(name.lower(), name)
            with contextlib.suppress(ValueError):
                if 0 < int(given) < 65536:
                    return str(ipaddress.ip_address(name.strip("[]"))), int(given)
    is_named = re.search(r"[g-z]", parts[2].rpartition(":")[0] or parts[2]) if parts else None
    hint = "; the only host name that it takes is localhost" if is_named and "localhost" not in text else ""
    raise ValueError(f"{text[:60]!r} is not an address and port such as 127.0.0.1:{port}{hint}")
