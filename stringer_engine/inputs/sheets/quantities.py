"""A rate or a latency, from a cell, its number format and its column's header."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal

from stringer_engine.errors import quoted
from stringer_engine.inputs.doubts import rate_doubts
from stringer_engine.inputs.quantities import ambiguous, is_rate_unit, is_time_unit, split_quantity
from stringer_engine.inputs.sheets.grid import Number, exact
from stringer_engine.inputs.sheets.titles import Title

IN_BITS = re.compile(r"(?<![a-z])[kmgt]? ?(bps|b/s|bits?/s|bit)\b", re.IGNORECASE)


def is_rate(cell: str) -> bool:
    """Whether it is a number, perhaps with the unit of a rate."""
    found = re.fullmatch(r"[-+]? ?[.,]?\d[\d.,'_\s]*(?:[eE][-+]?\d+)?(.*)", cell[:64])
    return found is not None and is_rate_unit(found[1].strip())


def points_may_group(cells: Iterable[str], delimiter: str) -> bool:
    """Where the comma marks decimals, the point in 1.200 may mark thousands."""
    marks = {
        found[1] for cell in cells if (found := re.match(r"[\d.]*?([.,])(\d\d?|\d{4,})(?![\d,.])", cell))
    }
    return "," in marks or (delimiter == ";" and "." not in marks)


def doubtful_up_to(rates: list[str]) -> float:
    """The highest rate with no unit that may be meant in bits, among these rates with their units.

    That is any if half of them are in bits, and else one of their size, such as 30 beside `10 Mbit/s`.
    """
    amounts = [int(re.sub(r"(?s)\D.*", "", rate[:15]) or 0) or 1 for rate in rates if IN_BITS.search(rate)]
    return math.inf if 2 * len(amounts) >= len(rates) else 10 * max(amounts, default=0)


@dataclass(frozen=True)
class QuantityColumn:
    field: str
    title: Title
    points_may_group: bool
    doubtful_up_to: float
    """A rate with no unit gets a warning unless it is above this."""

    def read(self, cell: str, beside: str, doubt: Callable[[str], None]) -> str:
        """The cell with its whole unit, or as a bare number. `beside` is the row's cell of units."""
        grouped = re.match(r"[1-9][0-9]{0,2}\.[0-9]{3}(?![0-9.,])", cell)
        if self.points_may_group and grouped and not isinstance(cell, Number):
            raise ValueError(ambiguous(cell, grouped[0]))
        text = exact(cell)
        if self.field == "max_latency":
            text = text.lstrip("<=\N{LESS-THAN OR EQUAL TO} ")
        (amount, own), unit = split_quantity(text), beside or self.title.unit
        is_prefix = self.field == "rate" and (own or unit).lower() in ("k", "m", "g", "t")
        if own and not is_prefix:
            return text
        if unit and not (is_rate_unit if self.field == "rate" else is_time_unit)(unit):
            raise ValueError(f"{quoted(unit)} is not a unit for {self.field}")
        if is_prefix:
            return self._with_prefix(amount, own or unit, unit, doubt)
        if not unit:
            self._check_bare(amount, doubt)
        return text if unit in ("", "pps") else f"{amount:f} {unit}"

    @property
    def _counts_bits(self) -> bool:
        return self.title.key.endswith(("bandwidth", "bw", "bitrate", "datarate"))

    def _with_prefix(self, amount: Decimal, prefix: str, unit: str, doubt: Callable[[str], None]) -> str:
        """`800k` says how many, and the header says of what."""
        counted = re.sub(r"(?i)^[kmgt] ?", "", unit) or ("bit/s" if self._counts_bits else "")
        if not counted and (self.title.key != "rate" or prefix.lower() != "k" or amount >= 10_000):
            doubt(f"a rate in {prefix} counts packets; write {prefix}bit/s for bits, or {prefix}pps")
        return f"{amount:f} {prefix}{counted}"

    def _check_bare(self, amount: Decimal, doubt: Callable[[str], None]) -> None:
        is_long = self.field == "max_latency" and amount >= 1
        if self._counts_bits or (is_long and self.title.key != "maxlatency"):
            choice = "(ms) or (s)" if is_long else "(Mbit/s) or (pps)"
            raise ValueError(
                f"has no unit; give one in the cell, or after {quoted(self.title.text)} as in {choice}"
            )
        if is_long:
            doubt("max_latency has no unit, so it is in seconds; write ms if that is meant")
        elif self.field == "rate":
            may_be_bits = amount <= self.doubtful_up_to or any(rate_doubts("rate", float(amount), "traffic"))
            if may_be_bits or self.title.key not in ("rate", "packetrate", "packetspersecond"):
                doubt(
                    "the rate has no unit, so it is in packets a second; give one in the cell or the header"
                )
