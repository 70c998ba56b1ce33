"""Which column holds which field."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from itertools import pairwise

from stringer_engine.errors import quoted
from stringer_engine.inputs.quantities import is_rate_unit
from stringer_engine.inputs.services import WILDCARDS, is_service
from stringer_engine.inputs.sheets.blocks import Block
from stringer_engine.inputs.sheets.grid import Row, letter
from stringer_engine.inputs.sheets.steps import Vnfs
from stringer_engine.inputs.sheets.titles import MATCH_COLUMNS, REQUIRED, SECOND_CHOICES, SIDES, title

_SAMPLE = 200
_MASKS = ("mask", "netmask", "subnetmask", "wildcard", "sourcemask", "destinationmask")
_RIVALS: dict[str, tuple[str, ...]] = {
    **{f"{side}_port": (f"{side}_port_range",) for side in SIDES},
    **dict.fromkeys(("tcp", "udp"), ("protocol", "destination_port")),
}
"""For a field, how the names of those begin that say the same in another way."""


class Columns:
    """`of` gives each field's column, and `steps` those of the VNFs, in order."""

    def __init__(self, block: Block, vnfs: Vnfs, skip: Collection[str]) -> None:
        self.block, self.vnfs = block, vnfs
        self.of: dict[str, int] = {}
        self.faults: list[str] = []
        width = max([len(block.titles), *(len(row.cells) for row in block.rows)])
        self.titles = [*block.titles, *[title("")] * (width - len(block.titles))]
        self.asked = {at: name for at in range(width) for name in skip if self._is_called(at, name)}
        """The columns that the user said to skip, and by which name."""
        self.free = {at: each for at, each in enumerate(self.titles) if at not in self.asked}
        """The other columns that hold no field."""
        self.sure: set[str] = set()
        """The fields whose titles are no second choice."""
        self.steps = self._assign_steps()
        self._assign_by_title()
        self._assign_by_place()
        self._check()

    def label(self, column: int) -> str:
        return quoted(self.titles[column].text) if self.titles[column].text else letter(column)

    def has(self, field: str) -> bool:
        """Whether some column gives this field, or a part of it."""
        return any(each in self.of for each in (field, f"{field}_ip_prefix", f"{field}_range_min"))

    @property
    def has_ports(self) -> bool:
        return any(map(self.has, ("destination_port", "tcp", "udp")))

    def _is_called(self, column: int, name: str) -> bool:
        own, asked = self.titles[column], title(name)
        if not own.text:
            return name.upper() == letter(column)
        return asked.text == own.text or (asked.key == own.key != "" and asked.unit in ("", own.unit))

    def _take(self, field: str, column: int) -> None:
        if self.of.setdefault(field, column) != column:
            self._twice(self.of[field], column)
        del self.free[column]

    def _assign_steps(self) -> list[int]:
        """They have numbers, or one title that may be merged over several columns."""
        steps = sorted((each.step or 0, at) for at, each in self.free.items() if each.field == "vnfs")
        for key in SECOND_CHOICES["vnfs"]:
            steps = steps or [(0, at) for at, each in self.free.items() if each.key == key]
        titled = [(step, at) for step, at in steps if at not in self.block.header.from_left]
        for (step, first), (next_step, second) in pairwise(titled):
            if step == next_step or self.titles[first].step is None:
                self._twice(first, second)
        for _, at in steps:
            self.of.setdefault("vnfs", at)
            del self.free[at]
        return [at for _, at in steps]

    def _assign_by_title(self) -> None:
        titled = {at: each for at, each in self.free.items() if at not in self.block.header.from_left}
        for at, each in titled.items():
            if each.field:
                self._take(each.field, at)
        self.sure.update(self.of)
        for field, keys in SECOND_CHOICES.items():
            able = [at for key in keys for at, each in titled.items() if each.key == key and at in self.free]
            # Of the titles that end in Name, the leftmost counts.
            able.sort(key=lambda at: at if titled[at].key.endswith("name") else len(self.titles))
            able.sort(key=self._may_hold_the_ports)
            # A table often has several labels for a chain, but a second rate may be the one that is meant.
            for at in () if self.has(field) else able[:1] if field == "name" else able:
                self._take(field, at)

    def _assign_by_place(self) -> None:
        """These titles mean a field only beside a certain column, or over certain cells."""
        for at, each in list(self.free.items()):
            before = next((field for field, column in self.of.items() if column == at - 1), "")
            side = before.removesuffix("_ip_prefix")
            cells = [row[at] for row in self.block.rows[:_SAMPLE]]
            if each.key in _MASKS and side in SIDES:
                self._take(f"{side}_mask", at)
            elif each.key in ("unit", "units") and before in ("rate", "max_latency"):
                self._take(f"{before}_unit", at)
            elif each.key in ("unit", "units") and mostly(cells, is_rate_unit):
                self._take("rate_unit", at)
            elif each.key == "summary" and mostly(cells, lambda cell: cell.startswith("protocol:")):
                self._take("summary", at)
            elif self._may_hold_the_ports(at):
                self._take("destination_port", at)

    def _may_hold_the_ports(self, column: int) -> bool:
        """Whether this is a firewall's column of services, in a table that has no other for ports."""
        if self.titles[column].key != "service" or self.has_ports:
            return False
        cells = (row[column] for row in self.block.rows)
        return mostly(cells, lambda cell: is_service(cell) or (cell[0].isdigit() and column in self.free))

    def _check(self) -> None:
        self.faults += [f"the column {field!r} is missing" for field in REQUIRED if field not in self.of]
        for field, rivals in _RIVALS.items():
            for other in self.of if field in self.of else ():
                if other.startswith(rivals):
                    self._twice(self.of[field], self.of[other])
        name, port = self.of.get("name"), self.of.get("destination_port")
        if (
            name is not None
            and not self.of.keys().isdisjoint(MATCH_COLUMNS)
            and self._may_hold_the_ports(name)
        ):
            self.faults.append(
                f"the column {self.label(name)} may hold ports or names; for ports, call it Port "
                "and add a column called Name; for names alone, call it Name"
            )
        if port is not None and self.titles[port].key.startswith("port"):
            beside = (
                field.partition("_")[0] for at in (-1, 1) for field in self.of if self.of[field] == port + at
            )
            if tuple(beside) == SIDES and not self.has("source_port"):
                hint = "call it Source port or Destination port"
                self.faults.append(f"the column {self.label(port)} may be the source's; {hint}")

    def _twice(self, first: int, second: int) -> None:
        if self.titles[first].text.lower() == self.titles[second].text.lower():
            self.faults.append(f"the column {self.label(second)} appears twice; rename one of them")
        else:
            both = f"{self.label(first)} and {self.label(second)}"
            remedy = "make one column of them, or skip one with --skip-column"
            self.faults.append(f"the columns {both} are for the same field; {remedy}")

    def cell(self, row: Row, field: str) -> str:
        return row[self.of.get(field, -1)]


def says_something(cell: str) -> bool:
    return cell.lower() not in (*WILDCARDS, "", "none", "{}", "[]")


def mostly(cells: Iterable[str], test: Callable[[str], bool]) -> bool:
    """Whether at least half of the first cells that say something pass the test."""
    sample = list(filter(says_something, cells))[:_SAMPLE]
    return bool(sample) and 2 * sum(map(test, sample)) >= len(sample)
