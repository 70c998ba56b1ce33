"""A rate or a latency, from a cell, its number format and its column's header."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal

from stringer_engine.inputs.doubts import rate_doubts
from stringer_engine.inputs.errors import quoted
from stringer_engine.inputs.quantities import ambiguous, is_rate_unit, is_time_unit, split_quantity
from stringer_engine.inputs.sheets.grid import Formatted
from stringer_engine.inputs.sheets.headings import Heading
from stringer_engine.inputs.sheets.vocabulary import OWN_NAMES

_IN_BITS = re.compile(r"(?<![a-z])[kmgt]? ?(bps|b/s|bits?/s|bit)\b", re.IGNORECASE)
_BEFORE = {"rate": "~\N{ALMOST EQUAL TO} ", "max_latency": "<=\N{LESS-THAN OR EQUAL TO} "}
_COUNTS_BITS = re.compile("bandwidth|^bw|bw$|bitrate|datarate|speed|^cir$")


def is_rate(cell: object) -> bool:
    """Whether it is a number, perhaps with the unit of a rate."""
    if isinstance(cell, str):
        found = re.fullmatch(r"[-+~\N{ALMOST EQUAL TO}]? ?[.,]?\d[\d.,'_\s]*(?:[eE][-+]?\d+)?(.*)", cell[:64])
        return found is not None and is_rate_unit(found[1].strip())
    return isinstance(cell, int | float | Formatted) and not isinstance(cell, bool)


def points_may_group(cells: Iterable[object], delimiter: str) -> bool:
    """Where the comma marks decimals, the point in 1.200 may mark thousands."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    if any(re.match(r"[0-9.]*,([0-9]{1,2}|[0-9]{4,})(?![0-9,.])", text) for text in texts):
        return True
    return delimiter == ";" and not any(re.match(r"[0-9]*\.([0-9]{1,2}|[0-9]{4,})\b", text) for text in texts)


def doubtful_up_to(rates: Iterable[tuple[object, object]]) -> float:
    """The highest rate with no unit that may be meant in bits, among these cells and the units beside them.

    That is any if half of them are in bits, and else one of their size, such as 30 beside `10 Mbit/s`.
    """
    count, amounts = 0, []
    for cell, unit in rates:
        count += 1
        if mentions_bits(cell) or mentions_bits(unit):
            digits = re.match(r"\d{0,15}", str(cell))
            amounts.append(max(int(digits[0] or 0), 1) if digits else 1)
    return math.inf if 2 * len(amounts) >= count else 10 * max(amounts, default=0)


def mentions_bits(cell: object) -> bool:
    text = cell.unit if isinstance(cell, Formatted) else cell
    return isinstance(text, str) and _IN_BITS.search(text) is not None


def names_another_unit(cell: object, unit: str) -> bool:
    """As the heading `Backbone (Gbit/s)` does under the header `Rate (Mbit/s)`."""
    named = _IN_BITS.search(cell) if isinstance(cell, str) else None
    return bool(unit and named and named[0].strip()[0].lower() != unit[0].lower())


@dataclass(frozen=True)
class QuantityColumn:
    field: str
    heading: Heading
    points_may_group: bool
    doubtful_up_to: float
    """A rate with no unit gets a warning unless it is above this."""

    def read(self, cell: object, beside: object, doubt: Callable[[str], None]) -> object:
        """The cell as text with its whole unit, or as a bare number. `beside` is the row's cell of units."""
        unit = str(beside or self.heading.unit)
        if isinstance(cell, Formatted):
            cell = self._as_shown(cell, unit, doubt)
        grouped = re.match(r"[1-9][0-9]{0,2}\.[0-9]{3}(?![0-9.,])", cell) if isinstance(cell, str) else None
        if self.points_may_group and grouped and not isinstance(cell, _Exact):
            raise ValueError(ambiguous(str(cell), grouped[0]))
        if isinstance(cell, str):
            cell = cell.lstrip(_BEFORE[self.field])
        amount, own = split_quantity(cell)
        if self.field == "rate" and own.lower() in ("k", "m", "g", "t"):
            return self._with_prefix(amount, own, unit, doubt)
        if own or (self.field, unit) == ("rate", "pps"):
            return cell
        if unit:
            if not self._is_unit(unit):
                raise ValueError(f"{quoted(unit)} is not a unit for {self.field}")
            return (
                self._with_prefix(amount, unit, "", doubt)
                if len(unit) == 1 and unit != "s"
                else f"{amount:f} {unit}"
            )
        self._check_bare(amount, doubt)
        return cell

    def _is_unit(self, text: str) -> bool:
        return is_rate_unit(text) if self.field == "rate" else is_time_unit(text)

    def _as_shown(self, cell: Formatted, unit: str, doubt: Callable[[str], None]) -> object:
        if "%" in cell.unit:
            raise ValueError("is shown as a percentage; give it a unit")
        if cell.unit and not self._is_unit(cell.unit):
            doubt(f"{self.field} is shown with {quoted(cell.unit)}, which is no known unit and is ignored")
            return cell.value
        if not cell.unit and not (unit and cell.thousands):
            return cell.value
        return _Exact(
            f"{Decimal(str(cell.value)).scaleb(-3 * cell.thousands).normalize():f} {cell.unit}".strip()
        )

    def _with_prefix(self, amount: Decimal, prefix: str, unit: str, doubt: Callable[[str], None]) -> str:
        """`800k` says how many, and the header says of what."""
        if unit and not is_rate_unit(unit):
            raise ValueError(f"{quoted(unit)} is not a unit for rate")
        counted = re.sub(r"^[kmgt] ?", "", unit, flags=re.IGNORECASE)
        if counted and counted != unit and unit[0].lower() != prefix.lower():
            doubt(f"a rate in {prefix} under {quoted(self.heading.text)} is read as {prefix}{counted}")
        if not counted and _COUNTS_BITS.search(self.heading.key):
            counted = "bit/s"
        elif not counted and (
            self.heading.key not in OWN_NAMES or prefix.lower() != "k" or _looks_like_bits(f"{amount:f} k")
        ):
            doubt(f"a rate in {prefix} counts packets; write {prefix}bit/s for bits, or {prefix}pps")
        return f"{amount:f} {prefix}{counted}"

    def _check_bare(self, amount: Decimal, doubt: Callable[[str], None]) -> None:
        title, is_own = self.heading.text, self.heading.key in OWN_NAMES
        choice = "(Mbit/s) or (pps)" if self.field == "rate" else "(ms) or (s)"
        if self.heading.remark:
            raise ValueError(f"the header {quoted(title)} has no unit that is known, such as {choice}")
        is_long = self.field == "max_latency" and amount >= 1
        if not is_own and (is_long or _COUNTS_BITS.search(self.heading.key)):
            raise ValueError(f"has no unit; give one in the cell, or after {quoted(title)} as in {choice}")
        if is_long:
            doubt("max_latency has no unit, so it is in seconds; write ms if that is meant")
        elif self.field == "rate" and (
            amount <= self.doubtful_up_to
            or _looks_like_bits(float(amount))
            or not (is_own or "packet" in self.heading.key)
        ):
            doubt("the rate has no unit, so it is in packets a second; give one in the cell or the header")


def _looks_like_bits(rate: float | str) -> bool:
    return any(rate_doubts("rate", rate, "traffic"))


class _Exact(str):
    """Written from a number, so its point marks decimals."""
