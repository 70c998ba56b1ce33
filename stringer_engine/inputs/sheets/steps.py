"""A chain's VNFs, from one cell or from a cell for each step."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Collection

from stringer_engine.inputs.errors import quoted
from stringer_engine.inputs.services import BLANKS
from stringer_engine.inputs.specs import split_names

_ARROWS = "\N{RIGHTWARDS DOUBLE ARROW}\N{LONG RIGHTWARDS ARROW}\N{RIGHT-POINTING DOUBLE ANGLE QUOTATION MARK}"
_ARROWS += "\N{HEAVY WIDE-HEADED RIGHTWARDS ARROW}\N{BLACK RIGHTWARDS ARROW}\N{EN DASH}\N{EM DASH}"
_OTHER_SEPARATORS = re.compile(
    rf"[+/&{_ARROWS}]|>>|<[-=]*>|,? (?:-|then|and) |,\s*\n|(?:^|(?<=\s))\d+[.)] ", re.I
)


class Vnfs:
    """The VNF types that exist, or none if they are not known."""

    def __init__(self, names: Collection[str]) -> None:
        self.names = frozenset(names)
        self._folded = defaultdict(list)
        for name in self.names:
            self._folded[_folded(name)].append(name)

    def read(self, cells: list[object]) -> list[object] | None:
        """None if the cells are empty, and an empty list if they say `none`."""
        texts = [str(cell) for cell in cells if cell is not None]
        steps = [text for text in texts if text.lower() not in BLANKS]
        if len(cells) > 1 and not all(self._is_none(text) for text in steps):
            steps = [text for text in steps if not self._is_none(text)]
        if texts and not steps:
            raise ValueError(f"{quoted(texts[0])} names no VNF; write none to let the traffic pass")
        if all(map(self._is_none, steps)):
            return [] if steps else None
        if "" in (names := [step for text in steps for step in self._split(text)]):
            raise ValueError(f"{quoted(' '.join(steps))} has an empty step")
        return names

    def are_in(self, cell: object) -> bool:
        """Whether a cell begins a list of VNFs. If they are not known, any word may."""
        if not isinstance(cell, str) or len(cell) > 4096:
            return False
        return (
            not self.names
            or self._is_none(cell)
            or any(step in self.names for step in map(str, self._split(cell)))
        )

    def _is_none(self, text: str) -> bool:
        return text.lower() in ("none", "[]") and self._spelt(text) not in self.names

    def _spelt(self, name: str) -> str:
        alike = self._folded.get(_folded(name), ())
        return alike[0] if name not in self.names and len(alike) == 1 else name

    def _split(self, text: str) -> list[object]:
        for quoting in (text, text.replace("'", '"')) if text.startswith("[") else ():  # JSON's, Python's
            if (listed := json_list(quoting)) is not None:
                return listed
        other = re.sub(r"[,;\s]+>", ">", _OTHER_SEPARATORS.sub(">", text)).lstrip(">[").rstrip("]")
        readings = (
            split_names(text),
            [part.strip() for part in re.split(r"[-=]?>|[,;|\n\N{RIGHTWARDS ARROW}]", text)],
            split_names(other),
            split_names(other.replace("-", ">")),
        )
        spelt = [[self._spelt(step) for step in reading] for reading in readings]
        fitting = (steps for steps in spelt if steps and self.names.issuperset(steps))
        # Failing those, a message should name `Load balancer`, and not `Load`.
        is_worded = len(spelt[1]) > 1 and not self.names.isdisjoint(spelt[1])
        return list(next(fitting, spelt[is_worded]))


def _folded(name: str) -> str:
    """`Load Balancer` is `load-balancer`."""
    return re.sub("[-_ ]", "-", name.casefold())


def json_list(text: str) -> list[object] | None:
    """A cell that holds a list as JSON, which is how names that have separators in them are written."""
    try:
        listed = json.loads(text) if text.count("[") <= 8192 else None
    except (ValueError, RecursionError):
        return None
    return listed if isinstance(listed, list) else None
