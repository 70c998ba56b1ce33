"""Random numbers from the state's own generator, so that a seed repeats."""

from __future__ import annotations

import numpy as np

from stringer_engine.search.kernel.compiling import compiled
from stringer_engine.search.kernel.state import Record


@compiled
def uniform(terms: Record) -> float:
    """From 0 to 1, by a linear congruential generator."""
    terms.random = terms.random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return float(terms.random >> np.uint64(11)) / 2.0**53


@compiled
def happens(terms: Record, chance: float) -> bool:
    return uniform(terms) < chance


@compiled
def below(terms: Record, count: int) -> int:
    return int(uniform(terms) * count)
