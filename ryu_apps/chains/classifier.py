"""Which packets belong to a chain, and how the classifiers of two chains relate."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Range = tuple[int, int]
"""Both ends are included."""
ANY_PROTOCOL: Range = (0, 255)
ANY_PORT: Range = (0, 65535)
PORT_PROTOCOLS = {"tcp": 6, "udp": 17, "sctp": 132}
ADDRESS_BITS = {4: 32, 6: 128}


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

    def contains(self, other: Classifier) -> bool:
        return all(
            low <= inner[0] and inner[1] <= high for (low, high), inner in zip(self, other, strict=True)
        )

    def overlaps(self, other: Classifier) -> bool:
        return all(
            low <= inner[1] and inner[0] <= high for (low, high), inner in zip(self, other, strict=True)
        )


@dataclass(frozen=True, eq=False)
class ClassifierIndex:
    """Every chain's classifier, by the chain's number."""

    names: Mapping[int, str] = field(default_factory=dict)
    ranges: NDArray[np.float64] = field(default_factory=lambda: np.empty((2, len(Classifier._fields), 0)))
    """By end, field and number; NaN where no chain has the number."""

    def patched(self, gone: Collection[int], new: Mapping[int, tuple[str, Classifier]]) -> ClassifierIndex:
        names, known = dict(self.names), self.ranges.shape[2]
        for number in gone:
            del names[number]
        names.update((number, name) for number, (name, _) in new.items())
        spare = np.full((*self.ranges.shape[:2], max(max(new, default=0) + 1 - known, 0)), np.nan)
        ranges = np.concatenate([self.ranges, spare], axis=2)
        ranges[:, :, list(gone)] = np.nan
        if new:
            ranges[:, :, list(new)] = np.array([classifier for _, classifier in new.values()], dtype=float).T
        return ClassifierIndex(names, ranges)

    def near(self, classifier: Classifier) -> Iterator[str]:
        """The chains that may share a packet with it. Rounding to floats keeps order, so none is missed."""
        (lows, highs), (low, high) = self.ranges, np.array(classifier, dtype=float).T[:, :, None]
        return map(
            self.names.__getitem__, np.flatnonzero(((lows <= high) & (low <= highs)).all(axis=0)).tolist()
        )
