"""Which packets belong to a chain, and how the classifiers of two chains relate."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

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


def overlapping(classifiers: Mapping[str, Classifier], changed: Collection[str]) -> Iterator[tuple[str, str]]:
    """Each changed chain with every other chain that shares a packet with it."""
    if not changed:
        return
    names = list(classifiers)
    # Rounding to floats keeps order, so this sieve lets every true overlap through to the exact test.
    flat = [end for classifier in classifiers.values() for span in classifier for end in span]
    lows, highs = np.array(flat, dtype=float).reshape(len(names), -1, 2).transpose(2, 1, 0).copy()
    for position, name in enumerate(names):
        if name in changed:
            near = ((lows <= highs[:, [position]]) & (lows[:, [position]] <= highs)).all(axis=0)
            for other in map(names.__getitem__, np.flatnonzero(near)):
                if other != name and classifiers[name].overlaps(classifiers[other]):
                    yield name, other
