"""Files and requests, checked once and turned into the engine's data."""

from stringer_engine.inputs.chains import read_chains
from stringer_engine.inputs.documents import parse_document, read_document
from stringer_engine.inputs.errors import Fault, InputError, unknown
from stringer_engine.inputs.plans import read_layout
from stringer_engine.inputs.problems import parse_problem, read_problem
from stringer_engine.inputs.quantities import packets_per_second
from stringer_engine.inputs.schema import WHOLE, Name, Rate, Seconds, StrictModel, validate
from stringer_engine.inputs.specs import Buffer, ChainSpec, PacketSize, VnfSpec

__all__ = [
    "WHOLE",
    "Buffer",
    "ChainSpec",
    "Fault",
    "InputError",
    "Name",
    "PacketSize",
    "Rate",
    "Seconds",
    "StrictModel",
    "VnfSpec",
    "packets_per_second",
    "parse_document",
    "parse_problem",
    "read_chains",
    "read_document",
    "read_layout",
    "read_problem",
    "unknown",
    "validate",
]
