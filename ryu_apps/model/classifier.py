"""Which packets belong to a chain, and how the classifiers of two chains relate."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ryu_apps.model.prefixes import Range

ANY_PROTOCOL: Range = (0, 255)
ANY_PORT: Range = (0, 65535)
PORT_PROTOCOLS = {"tcp": 6, "udp": 17, "sctp": 132}
FORWARD, REVERSE = DIRECTIONS = (0, 1)
"""From a chain's ingress to its egress, and back."""
EntryId = tuple[str, int]
"""A chain's name, and a position among its classifiers."""


class Classifier(NamedTuple):
    """A range for each header field. One packet is a classifier whose ranges are single values."""

    version: Range
    protocol: Range
    source: Range
    destination: Range
    source_port: Range
    destination_port: Range

    def mirrored(self) -> Classifier:
        """The replies to this traffic."""
        return Classifier(
            self.version,
            self.protocol,
            self.destination,
            self.source,
            self.destination_port,
            self.source_port,
        )

    @property
    def breadth(self) -> int:
        """It is less than that of any other classifier that contains this one."""
        return sum(high - low for low, high in self)

    def contains(self, other: Classifier) -> bool:
        return all(
            low <= inner[0] and inner[1] <= high for (low, high), inner in zip(self, other, strict=True)
        )

    def overlaps(self, other: Classifier) -> bool:
        return all(
            low <= inner[1] and inner[0] <= high for (low, high), inner in zip(self, other, strict=True)
        )


_MOST_TELLING_FIRST = [
    Classifier._fields.index(name)
    for name in ("destination_port", "destination", "source", "source_port", "protocol", "version")
]
_FEW = 4
"""The caller's exact test of this many costs less than another pass over the index."""


@dataclass(frozen=True, eq=False)
class ClassifierIndex:
    """Every chain's classifiers, each in a column."""

    names: dict[int, str] = field(default_factory=dict)
    """By the chain's number."""
    ranges: NDArray[np.float64] = field(default_factory=lambda: np.empty((2, len(Classifier._fields), 0)))
    """By end, field and column."""
    owners: NDArray[np.int32] = field(default_factory=lambda: np.empty((2, 0), np.int32))
    """By column, the chain's number and the position among its classifiers."""

    def patched(
        self, gone: Collection[int], new: Mapping[int, tuple[str, Sequence[Classifier]]]
    ) -> ClassifierIndex:
        names = self.names | {number: name for number, (name, _) in new.items()}
        for number in set(gone) - new.keys():
            del names[number]
        kept = ~np.isin(self.owners[0], list(gone))
        added = [(number, position) for number, (_, own) in new.items() for position in range(len(own))]
        # From a generator, since numpy would hold the interpreter for all of a long list.
        ends = (end for _, own in new.values() for classifier in own for both in classifier for end in both)
        ranges = np.fromiter(ends, float).reshape(-1, len(Classifier._fields), 2).T
        return ClassifierIndex(
            names,
            np.concatenate([self.ranges.compress(kept, axis=2), ranges], axis=2),
            np.concatenate([self.owners[:, kept], np.array(added, np.int32).reshape(-1, 2).T], axis=1),
        )

    def near(self, classifier: Classifier) -> list[EntryId]:
        """The entries that may share a packet with it. Rounding to floats keeps order, so none is missed."""
        lows, highs = self.ranges
        possible = np.ones(lows.shape[1], bool)
        for row in _MOST_TELLING_FIRST:
            low, high = map(float, classifier[row])
            possible &= (lows[row] <= high) & (low <= highs[row])
            if np.count_nonzero(possible) <= _FEW:
                break
        numbers, places = self.owners[:, possible.nonzero()[0]].tolist()
        return [(self.names[number], place) for number, place in zip(numbers, places, strict=True)]
