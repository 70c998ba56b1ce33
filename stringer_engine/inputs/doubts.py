"""What a file validly says, but probably does not mean."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

from stringer_engine.errors import Fault, quoted, warn
from stringer_engine.inputs.quantities import parse_rate, parse_seconds, split_quantity
from stringer_engine.inputs.specs import VnfSpec

Rated = Literal["link", "switch", "traffic"]

_MOST_WARNINGS = 10
_LIKELY_BITS: dict[Rated, tuple[float, float]] = {
    "link": (1e6, 1e9),
    "switch": (1e7, float("inf")),
    "traffic": (1e7, 1e9),
}
"""From where on a rate with no unit looks like bits: with a prefix, as in `10G`, and as a bare number."""


def warn_of(doubts: Iterable[Fault], source: str) -> None:
    for doubt in summary(doubts):
        warn(doubt.field, doubt.message, source)


def summary(doubts: Iterable[Fault]) -> list[Fault]:
    """Each message once, and only the first few."""
    fields: dict[str, list[str]] = {}
    for doubt in doubts:
        fields.setdefault(doubt.message, []).append(doubt.field)
    found = [
        Fault(first + f" and {len(others):,} more" * bool(others), message)
        for message, (first, *others) in fields.items()
    ]
    if (hidden := len(found) - _MOST_WARNINGS) > 1:
        return [*found[:_MOST_WARNINGS], Fault("", f"and {hidden:,} more warnings")]
    return found


def rate_doubts(field: str, rate: float | str | None, of: Rated) -> Iterator[Fault]:
    """A valid rate that counts packets, and was probably meant in bits."""
    if rate is None or (not isinstance(rate, str) and rate < _LIKELY_BITS[of][1]):
        return
    amount, prefix = parse_rate(rate)[0], split_quantity(rate)[1]
    if re.fullmatch(r"[kmgt]?(/ ?s|/ ?sec)?", prefix.lower()) and amount >= _LIKELY_BITS[of][not prefix]:
        scaled = f"{amount / 1e9:.12g} G" if amount >= 1e9 else f"{amount / 1e6:.12g} M"
        message = f"is {amount:,.0f} packets a second; write {scaled}bit/s for bits, or {scaled}pps"
        yield Fault(field, f"{quoted(rate)} {message}")


def latency_doubts(field: str, latency: float | str | None) -> Iterator[Fault]:
    """A valid limit of a second or more with no unit, which was probably meant in milliseconds."""
    if latency is not None and not split_quantity(latency)[1] and (seconds := parse_seconds(latency)) >= 1:
        number = f"{seconds:.12g}"
        yield Fault(field, f"{number} is in seconds; write {number} ms for milliseconds, or {number} s")


def chain_doubts(chain: Any, where: str = "") -> Iterator[Fault]:
    """Of a valid request, as it was written."""
    yield from rate_doubts(f"{where}rate", chain.get("rate"), "traffic")
    yield from latency_doubts(f"{where}max_latency", chain.get("max_latency"))


def vnf_rate_doubts(rates: Mapping[str, Any]) -> Iterator[Fault]:
    """`rates` has each VNF's, as one or by type."""
    for name, rate in rates.items():
        for kind, each in rate.items() if isinstance(rate, dict) else [(None, rate)]:
            yield from rate_doubts(f"vnfs.{name}.rate" + f".{kind}" * bool(kind), each, "traffic")


def type_doubts(vnfs: Mapping[str, VnfSpec], types: Iterable[str | None]) -> Iterator[Fault]:
    """A rate for a type that no server has, where some type that they do have gets none."""
    present = dict.fromkeys(types)
    for name, vnf in vnfs.items():
        if not isinstance(vnf.rate, dict) or not (lacking := [k for k in present if k not in vnf.rate]):
            continue
        for kind in (kind for kind in vnf.rate if kind not in present):
            field, absent = f"vnfs.{name}.rate.{kind}", f"no server has the type {quoted(kind)}"
            if meant := misspelling_of(kind, filter(None, lacking)):
                yield Fault(field, f"{absent}; did you mean {meant!r}? Those servers cannot host this VNF")
            else:
                others = ", ".join(repr(k) if k else "no type" for k in lacking[:4])
                more = " or others" * (len(lacking) > 4)
                yield Fault(field, f"{absent}, and those with {others}{more} cannot host this VNF")


def misspelling_of(name: str, names: Iterable[str]) -> str | None:
    """The one that it is very like. Names that differ in a number, as `gen1` and `gen2` do, are not."""
    digits = re.sub(r"\D", "", name)
    choices = {other.lower(): other for other in names if re.sub(r"\D", "", other) == digits}
    return next((choices[n] for n in difflib.get_close_matches(name.lower(), choices, 1, 0.78)), None)
