"""Which column holds which field."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import product

from stringer_engine.inputs.errors import quoted
from stringer_engine.inputs.quantities import is_rate_unit
from stringer_engine.inputs.services import WILDCARDS, is_service, names_a_service, parse_ports
from stringer_engine.inputs.sheets import vocabulary
from stringer_engine.inputs.sheets.blocks import Block
from stringer_engine.inputs.sheets.grid import Row, letter
from stringer_engine.inputs.sheets.headings import Heading, heading
from stringer_engine.inputs.sheets.steps import Vnfs
from stringer_engine.inputs.sheets.vocabulary import LIKELY, OWN_NAMES, letters

_SAMPLE = 200
NOTHING = (*WILDCARDS, "none", "{}", "[]")


class Columns:
    """`of` gives each field's column, and `steps` those of the VNFs, in order."""

    def __init__(self, block: Block, vnfs: Vnfs, skip: Collection[str]) -> None:
        self.block, self.vnfs = block, vnfs
        self.of: dict[str, int] = {}
        self.steps: list[int] = []
        self.continuing: dict[int, int] = {}
        """The columns under the rest of a merged title, each with the first."""
        self.faults: list[str] = []
        width = max([len(block.headings), *(len(row.cells) for row in block.rows)])
        self.headings = [*block.headings, *[heading("")] * (width - len(block.headings))]
        self.asked = {at: name for at in range(width) for name in skip if self._is_called(at, name)}
        """The columns that the user said to skip, and by which name."""
        self._assign_ports_by_place()
        self._assign_sure()
        self._assign_likely()
        self._assign_untitled_steps()
        self._assign_masks()
        self._check_name()
        self._assign_units()
        self._check_pairs()

    @property
    def used(self) -> set[int]:
        return {*self.of.values(), *self.steps, *self.continuing}

    @property
    def has_one_vnf(self) -> bool:
        """Whether its title allows a row only one, as in a list of VNFs and their capacities."""
        return [self.headings[at].key for at in self.steps] in (["vnf"], ["function"], ["nf"])

    def title(self, column: int) -> str:
        text = self.headings[column].text
        return quoted(text) if text else letter(column)

    def rates(self) -> Iterator[tuple[object, object]]:
        """Each filled cell of the rate, and the unit that its row or its header gives it."""
        rate, unit = self.of.get("rate", -1), self.of.get("rate_unit", -1)
        filled = (row for row in self.block.rows if row[rate] is not None)
        return ((row[rate], row[unit] or self.headings[rate].unit) for row in filled)

    def _is_called(self, column: int, name: str) -> bool:
        own = self.headings[column]
        if not own.text:
            return name.upper() == letter(column)
        return heading(name).text == own.text or (letters(name) or None) in (own.key, letters(own.text))

    def _free(self) -> Iterator[tuple[int, Heading]]:
        used = self.used
        return ((at, h) for at, h in enumerate(self.headings) if at not in self.asked and at not in used)

    def _assign_ports_by_place(self) -> None:
        """In `Source, Port, Destination, Port`, the first port is the source's."""
        free = dict(self._free())
        bare = [at for at, title in free.items() if title.key in ("port", "ports")]
        for at in bare:
            before, after = (free[near].candidates if near in free else set() for near in (at - 1, at + 1))
            if before & {"source", "source_ip_prefix"} and after & {"destination", "destination_ip_prefix"}:
                if any(title.field == "destination_port" for other, title in free.items() if other != at):
                    self.of["source_port"] = at
                else:
                    hint = "call it Source port or Destination port"
                    self.faults.append(f"the column {self.title(at)} may be the source's; {hint}")

    def _assign_units(self) -> None:
        """A column called Unit goes with the quantity before it. Elsewhere it may hold departments."""
        for at, title in list(self._free()):
            if title.key in ("unit", "units"):
                before = next((f for f in ("rate", "max_latency") if self.of.get(f) == at - 1), None)
                if before or self.mostly(at, is_rate_unit):
                    first = self.of.setdefault(f"{before or 'rate'}_unit", at)
                    if first != at:
                        self._twice(first, at)

    def _assign_untitled_steps(self) -> None:
        """A text file keeps only the first cell of a title that was merged over the steps."""
        for at, title in list(self._free()) if self.vnfs.names else ():
            is_next = not title.text and self.steps[-1:] == [at - 1] and at < self.block.header.width
            if is_next and self.mostly(at, self.vnfs.are_in):
                self.steps.append(at)

    def _assign_masks(self) -> None:
        for (at, title), side in product(list(self._free()), vocabulary.ENDS):
            if title.key in vocabulary.MASKS and at - 1 in map(self.of.get, (side, f"{side}_ip_prefix")):
                self.of[f"{side}_mask"] = at

    def _assign_sure(self) -> None:
        numbered = []
        for column, title in sorted(self._free(), key=lambda pair: pair[1].key not in OWN_NAMES):
            field = title.field
            first = self.of.get(field or "")
            if field == "vnfs":
                numbered.append((title.step, column))
            elif field and first is None:
                self.of[field] = column
            elif first is not None and column in self.block.header.from_left:
                self.continuing[column] = first
            elif first is not None and not self._is_outranked(column, first):
                self._twice(first, column)
        plain = [column for step, column in numbered if step is None]
        wide = self.block.header.from_left
        places = [(step, column) for step, column in numbered if column not in wide]
        if len({step for step, _ in places}) < len(places) or (plain and len(plain) < len(numbered)):
            self._twice(*sorted(column for _, column in places)[-2:])
        self._take_steps([column for _, column in sorted((step or 0, column) for step, column in numbered)])

    def _is_outranked(self, column: int, first: int) -> bool:
        """`Service name` beside `Name` is a note. `Bandwidth` beside `Rate` is another rate."""
        return self.headings[column].field == "name" and self.headings[column].key != self.headings[first].key

    def _take_steps(self, columns: list[int]) -> None:
        self.steps = columns
        if columns:
            self.of["vnfs"] = columns[0]

    def _assign_likely(self) -> None:
        is_a_report = any(title.key == "bottleneck" for title in self.headings)
        tests: dict[str, Callable[[str], bool]] = {
            "destination_port": lambda text: _are_ports(text) or names_a_service(text),
            "summary": lambda text: text.startswith("protocol:"),
            "protocol": is_service,
            "max_latency": lambda text: (
                re.fullmatch(r"[<=\N{LESS-THAN OR EQUAL TO} ]*[0-9.,]+[^%]*|(?i:best.effort)", text)
                is not None
            ),
        }
        for field, keys in LIKELY.items():
            if self.has(field) or (field == "max_latency" and is_a_report):
                continue
            able = sorted((keys.index(h.key), at) for at, h in self._free() if h.key in keys)
            columns = [at for _, at in able if field not in tests or self.mostly(at, tests[field])]
            if field == "name":
                columns.sort(key=self.may_hold_the_ports)
            if field == "vnfs" and columns:
                first = max(columns, key=lambda at: self.mostly(at, self.vnfs.are_in))
                rest = [at for at in columns if self.headings[at] == self.headings[first] and at > first]
                self._take_steps([first, *rest])
            elif columns:
                self.of[field] = first = columns[0]
                for other in columns[1:]:
                    if other in self.block.header.from_left and self.headings[other] == self.headings[first]:
                        self.continuing[other] = first
                    elif field != "name":
                        self._twice(first, other)

    def may_hold_the_ports(self, column: int) -> bool:
        """Whether this is a firewall's column of services, in a table that has no other for ports."""
        has_ports = self.has("destination_port") or not self.of.keys().isdisjoint(vocabulary.BY_PROTOCOL)
        is_titled_so = self.headings[column].key in vocabulary.SERVICES
        return is_titled_so and not has_ports and self.mostly(column, names_a_service)

    def _check_name(self) -> None:
        """Services that were taken for names would leave the match without its ports."""
        has_match = not self.of.keys().isdisjoint(vocabulary.MATCH_COLUMNS)
        if has_match and "name" in self.of and self.may_hold_the_ports(self.of["name"]):
            self.faults.append(
                f"the column {self.title(self.of['name'])} may hold ports or names; for ports, call it Port "
                "and add a column called Name; for names alone, call it Name"
            )

    def has(self, field: str) -> bool:
        return any(each in self.of for each in (field, f"{field}_ip_prefix", f"{field}_range_min"))

    def _check_pairs(self) -> None:
        for side in vocabulary.ENDS:
            for end in ("min", "max"):
                if f"{side}_port" in self.of and f"{side}_port_range_{end}" in self.of:
                    self._twice(self.of[f"{side}_port"], self.of[f"{side}_port_range_{end}"])
        for column, other in product(vocabulary.BY_PROTOCOL, self.of):
            if column in self.of and other.startswith(("protocol", "destination_port")):
                self._twice(self.of[column], self.of[other])

    def _twice(self, first: int, second: int) -> None:
        one, other = self.headings[first], self.headings[second]
        if one.text.lower() == other.text.lower():
            self.faults.append(f"the column {quoted(other.text)} appears twice; rename one of them")
        else:
            both = f"{quoted(one.text)} and {quoted(other.text)}"
            remedy = "make one column of them, or skip one with --skip-column"
            self.faults.append(f"the columns {both} are for the same field; {remedy}")

    def mostly(self, column: int, test: Callable[[str], bool], rows: Sequence[Row] | None = None) -> bool:
        cells = [str(row[column]) for row in (rows or self.block.rows) if row[column] is not None]
        texts = [text for text in cells if text.lower() not in NOTHING][:_SAMPLE]
        return bool(texts) and 2 * sum(map(test, texts)) >= len(texts)


def _are_ports(text: str) -> bool:
    try:
        return bool(parse_ports(text))
    except ValueError:
        return False
