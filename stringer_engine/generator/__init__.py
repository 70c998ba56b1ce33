"""Seeded random problems: in the paper's proportions, or built round a known plan."""

from stringer_engine.generator.paper import KINDS, generate
from stringer_engine.generator.planted import PLANTED_KINDS, plant

__all__ = ["KINDS", "PLANTED_KINDS", "generate", "plant"]
