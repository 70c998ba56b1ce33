"""Which column holds which field, and whether the others can be skipped."""

from __future__ import annotations

import difflib
import re
import shlex
from collections.abc import Callable, Collection, Iterator, Sequence

from stringer_engine.inputs.classifiers import is_address
from stringer_engine.inputs.errors import Fault, InputError, quoted
from stringer_engine.inputs.quantities import is_rate_unit
from stringer_engine.inputs.services import WILDCARDS, is_service, parse_ports
from stringer_engine.inputs.sheets import vocabulary
from stringer_engine.inputs.sheets.blocks import Block
from stringer_engine.inputs.sheets.grid import Row, letter
from stringer_engine.inputs.sheets.headings import Heading, heading, near_names
from stringer_engine.inputs.sheets.notices import Notices
from stringer_engine.inputs.sheets.quantities import is_rate
from stringer_engine.inputs.sheets.steps import Vnfs
from stringer_engine.inputs.sheets.vocabulary import LIKELY, OWN_NAMES, REQUIRED, SURE, letters

_SAMPLE = 200
_NOTHING = (*WILDCARDS, "none", "{}", "[]")
_OFF = re.compile(
    r"(?i)no?|false|0|off|disabled?|inactive|deny|drop|block|reject|retired|delete|remove|obsolete"
)
_RETIRED = re.compile(
    r"(?i)disabled|inactive|retired|decommissioned|deleted|removed|obsolete|cancell?ed|rejected"
)
_NEUTRON_PORTS = ("logicalsourceport", "logicaldestinationport")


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
        self._assign_sure()
        self._assign_likely()
        self._check_pairs()

    @property
    def used(self) -> set[int]:
        return {*self.of.values(), *self.steps, *self.continuing}

    def title(self, column: int) -> str:
        text = self.headings[column].text
        return quoted(text) if text else letter(column)

    def check_others(self, rows: Sequence[Row], notices: Notices) -> list[int]:
        """The columns that are skipped. Raises InputError for those that cannot be, and for any lacking."""
        skipped, used = [], self.used
        for column in range(len(self.headings)):
            filled = [row for row in rows if column < len(row.cells) and row.cells[column] is not None]
            filled = [row for row in filled if column not in row.from_left or column in used]
            if column in used:
                if filled and column in self.block.sheet.hidden_columns:
                    self._notice(
                        notices, f"the column {self.title(column)} is hidden, and is read all the same"
                    )
            elif filled and column not in self.asked and (doubt := self._doubt(column, filled, notices)):
                name = self.headings[column].text or letter(column)
                self.faults.append(f"{doubt} If it holds notes, use --skip-column {shlex.quote(name)}")
            elif filled:
                skipped.append(column)
        missing = [name for name in REQUIRED if name not in self.of]
        if missing:
            self.faults += [
                hint for h in self.headings if (hint := self._misspelt(h, missing)) and not self.faults
            ]
        if messages := self.faults or [f"the column {name!r} is missing" for name in missing]:
            raise InputError(Fault(self.block.place, message) for message in messages)
        if skipped:
            titles = ", ".join(map(self.title, skipped))
            self._notice(notices, f"skipped the column{'s' * (len(skipped) > 1)} {titles}")
        if "summary" in self.of or any(self.headings[column].key in _NEUTRON_PORTS for column in skipped):
            self._notice(
                notices, "a Neutron port means nothing here; ingress and egress name a chain's endpoints"
            )
        if "priority" in self.of and re.search(
            r"(?i)1\W*(is )?(high|top|first)", self.headings[self.of["priority"]].text
        ):
            self._notice(notices, "the higher priority is deployed first, although the header says otherwise")
        return skipped

    def _notice(self, notices: Notices, message: str) -> None:
        notices.about(self.block.sheet, self.block.header, message)

    def _is_called(self, column: int, name: str) -> bool:
        own = self.headings[column]
        if not own.text:
            return name.upper() == letter(column)
        return heading(name).text == own.text or (letters(name) or None) in (own.key, letters(own.text))

    def _free(self) -> Iterator[tuple[int, Heading]]:
        used = self.used
        return ((at, h) for at, h in enumerate(self.headings) if at not in self.asked and at not in used)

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
            "destination_port": _are_ports,
            "summary": lambda text: text.startswith("protocol:"),
            "protocol": is_service,
        }
        for field, keys in LIKELY.items():
            if self._has(field) or (field == "max_latency" and is_a_report):
                continue
            able = sorted((keys.index(h.key), at) for at, h in self._free() if h.key in keys)
            columns = [at for _, at in able if field not in tests or self._mostly(at, tests[field])]
            if field == "vnfs" and columns:
                first = max(columns, key=lambda at: self._mostly(at, self.vnfs.are_in))
                rest = [at for at in columns if self.headings[at] == self.headings[first] and at > first]
                self._take_steps([first, *rest])
            elif columns:
                self.of[field] = first = columns[0]
                for other in columns[1:]:
                    if other in self.block.header.from_left and self.headings[other] == self.headings[first]:
                        self.continuing[other] = first
                    elif field != "name":
                        self._twice(first, other)

    def _has(self, field: str) -> bool:
        return any(each in self.of for each in (field, f"{field}_ip_prefix", f"{field}_range_min"))

    def _check_pairs(self) -> None:
        for side in vocabulary.ENDS:
            for end in ("min", "max"):
                if f"{side}_port" in self.of and f"{side}_port_range_{end}" in self.of:
                    self._twice(self.of[f"{side}_port"], self.of[f"{side}_port_range_{end}"])

    def _twice(self, first: int, second: int) -> None:
        one, other = self.headings[first], self.headings[second]
        if one.text.lower() == other.text.lower():
            self.faults.append(f"the column {quoted(other.text)} appears twice")
        else:
            both = f"{quoted(one.text)} and {quoted(other.text)}"
            self.faults.append(f"the columns {both} are for the same field; skip one with --skip-column")

    def _mostly(self, column: int, test: Callable[[str], bool], rows: Sequence[Row] | None = None) -> bool:
        cells = [str(row[column]) for row in (rows or self.block.rows) if row[column] is not None]
        texts = [text for text in cells if text.lower() not in _NOTHING][:_SAMPLE]
        return bool(texts) and 2 * sum(map(test, texts)) >= len(texts)

    def _misspelt(self, title: Heading, missing: Collection[str] = ()) -> str | None:
        if title.candidates or not title.key or title.key in vocabulary.NOTES:
            return None
        # Many a word is one letter from `name` or `rate`.
        names = (n for n in near_names(title.key) if len(n) > 4 or not self._has(SURE[n]))
        if not (near := next((name for name in names if not missing or SURE[name] in missing), None)):
            return None
        kept = title.unit or title.remark
        if title.key.startswith(near) and len(title.words) > 1 and not kept:
            return f"unknown column {quoted(title.text)}; if it has a unit, write that in brackets."
        meant = vocabulary.SPELLINGS.get(near, SURE[near]) + (f" ({kept})" if kept else "")
        return f"unknown column {quoted(title.text)}; did you mean {meant!r}?"

    def _doubt(self, column: int, filled: list[Row], notices: Notices) -> str | None:
        """Why a column that is not known may be more than notes."""
        title, named = self.headings[column], f"the column {self.title(column)}"
        said = [row for row in filled if str(row[column]).lower() not in _NOTHING]
        if not title.text:
            return self._doubt_untitled(column, said)
        if title.field or title.key in _NEUTRON_PORTS or title.words & vocabulary.REMARKS or not said:
            return None
        if title.key not in vocabulary.NARROWING and (hint := self._misspelt(title)):
            return hint
        is_port = title.key.endswith("port") and not re.search("(re|sup|ex|im)port$", title.key)
        if title.words & vocabulary.NARROWING or is_port or self._narrows(column, said):
            return f"{named} might narrow the match, but is no field of one."
        for word in sorted(title.words):
            near = difflib.get_close_matches(word, vocabulary.CONSTRAINTS, 1, 0.85)
            field = vocabulary.CONSTRAINTS[near[0]] if near else None
            if field and field not in self.of and not any(h.key == "bottleneck" for h in self.headings):
                return f"{named} might be {field}; if so, call it that and keep its unit."
        is_numbered = any(self.headings[step].step is not None for step in self.steps)
        if is_numbered and title.key not in vocabulary.NOTES and self._mostly(column, self.vnfs.are_in, said):
            return f"{named} might be a step; if so, call it as the other steps are called."
        if self._mostly(column, lambda text: is_rate_unit(text, is_whole=True), said):
            return f"{named} holds units; if they are the rate's, call it Unit."
        if title.key in vocabulary.SWITCHES:
            for row in said:
                if bool(_OFF.fullmatch(str(row[column]))) != (title.key == "disabled"):
                    says = f"says {quoted(row[column])} in {self.block.sheet.place(row)}"
                    return f"{named} {says}, yet every row is deployed; delete such rows."
        for row in said if title.key in ("status", "state") else ():
            if _RETIRED.fullmatch(str(row[column])):
                notices.about(
                    self.block.sheet, row, f"read as a chain, although {named} says {quoted(row[column])}"
                )
        return None

    def _narrows(self, column: int, rows: list[Row]) -> bool:
        """By its cells. A column of labels such as `ssh` is harmless beside one of ports."""
        if self._mostly(
            column, lambda text: is_address(text) and not re.match(r"\d\d?[.:]\d\d?[.:]\d+$", text), rows
        ):
            return True
        return not self._has("destination_port") and self._mostly(column, is_service, rows)

    def _doubt_untitled(self, column: int, said: list[Row]) -> str | None:
        sheet = self.block.sheet
        is_before = column < min(self.used, default=0)
        for row in said:
            cell = row[column]
            is_data = (
                is_rate(cell) or is_rate_unit(str(cell)) or is_address(str(cell)) or is_service(str(cell))
            )
            is_data |= bool(self.vnfs.names) and " " not in str(cell) and self.vnfs.are_in(cell)
            if is_address(str(cell)) if is_before else (is_data or sheet.delimiter == ","):
                hint = "; put quotes around a value that holds a comma" if sheet.delimiter == "," else ""
                message = f"{quoted(cell)} is in a column with no header{hint}"
                skip = f"; if it is a note, skip it with --skip-column {letter(column)}"
                raise InputError.at(sheet.place(row), message + skip)
        return None


def _are_ports(text: str) -> bool:
    try:
        return bool(parse_ports(text))
    except ValueError:
        return False
