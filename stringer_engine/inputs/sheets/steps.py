"""A chain's VNFs, from one cell or from a cell for each step."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection

from stringer_engine.errors import quoted
from stringer_engine.inputs.services import BLANKS
from stringer_engine.inputs.specs import json_list, split_names

_ARROWS = "\N{RIGHTWARDS DOUBLE ARROW}\N{LONG RIGHTWARDS ARROW}\N{HEAVY WIDE-HEADED RIGHTWARDS ARROW}"
_SEPARATOR = re.compile(rf"[,>]\s*\n|[-=]{{0,2}}>>?|[,;|\n+/\N{{RIGHTWARDS ARROW}}{_ARROWS}]")


class Vnfs:
    """The VNF types that exist, or none if they are not known."""

    def __init__(self, names: Collection[str]) -> None:
        self.names = frozenset(names)
        self._folded = defaultdict(list)
        for name in self.names:
            self._folded[_folded(name)].append(name)

    def read(self, cells: list[str]) -> list[object] | None:
        """None if the cells are empty, and an empty list if they say `none`."""
        texts = [cell for cell in cells if cell and cell.lower() not in BLANKS]
        if any(cells) and not texts:
            raise ValueError(f"{quoted(max(cells))} names no VNF; write none to let the traffic pass")
        names = [step for text in texts for step in self._split(text)]
        if "" in names:
            raise ValueError(f"{quoted(' '.join(texts))} has an empty step")
        return names if texts else None

    def is_one(self, cell: str) -> bool:
        return _folded(cell) in self._folded

    def are_in(self, cell: str) -> bool:
        """Whether a cell names a VNF, or says `none`. If the types are not known, any word may."""
        if not cell or not self.names:
            return cell[:1].isalpha()
        steps = self._split(cell[:4096])
        return not steps or not self.names.isdisjoint(map(str, steps))

    def _spelt(self, name: str) -> str:
        alike = self._folded.get(_folded(name), ())
        return alike[0] if name not in self.names and len(alike) == 1 else name

    def _split(self, text: str) -> list[object]:
        if self.is_one(text):
            return [self._spelt(text)]
        if (listed := [] if text.lower() == "none" else json_list(text)) is not None:
            return listed
        # A name such as `Load balancer` has a space in it, and a message should show all of it.
        parts = [self._spelt(part.strip()) for part in _SEPARATOR.split(text)]
        words = [self._spelt(word) for part in parts for word in split_names(part) or [""]]
        return list(words if self.names.issuperset(words) or not self.names or len(parts) == 1 else parts)


def _folded(name: str) -> str:
    """`Load Balancer` is `load-balancer`."""
    return re.sub("[_ ]", "-", name.casefold())
