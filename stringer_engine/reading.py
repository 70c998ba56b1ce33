"""For programs that read their own files and requests as the engine does, with its checks and messages."""

from stringer_engine.inputs.chains import read_located_chains
from stringer_engine.inputs.documents import parse_document, read_document
from stringer_engine.inputs.errors import Fault, InputError, InputWarning, unknown, warn
from stringer_engine.inputs.limits import MAX_CLASSIFIERS
from stringer_engine.inputs.quantities import packets_per_second
from stringer_engine.inputs.schema import WHOLE, Name, Rate, StrictModel, validate
from stringer_engine.inputs.specs import Buffer, ChainSpec, PacketSize, RequestSpec, VnfSpec, lower_case

__all__ = [
    "MAX_CLASSIFIERS",
    "WHOLE",
    "Buffer",
    "ChainSpec",
    "Fault",
    "InputError",
    "InputWarning",
    "Name",
    "PacketSize",
    "Rate",
    "RequestSpec",
    "StrictModel",
    "VnfSpec",
    "lower_case",
    "packets_per_second",
    "parse_document",
    "read_document",
    "read_located_chains",
    "unknown",
    "validate",
    "warn",
]
