"""For programs that read their own files and requests as the engine does, with its checks and messages."""

from stringer_engine.inputs.chains import read_located_chains
from stringer_engine.inputs.classifiers import classifiers
from stringer_engine.inputs.documents import as_text, parse_document, read_document
from stringer_engine.inputs.doubts import chain_doubts, rate_doubts, summary, type_doubts, vnf_rate_doubts
from stringer_engine.inputs.errors import Fault, InputError, InputWarning, unknown, warn
from stringer_engine.inputs.limits import MAX_CLASSIFIERS
from stringer_engine.inputs.quantities import packets_per_second, split_quantity
from stringer_engine.inputs.replies import without_implied
from stringer_engine.inputs.schema import WHOLE, Name, Rate, StrictModel, validate
from stringer_engine.inputs.sheets.matches import read_endpoints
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
    "as_text",
    "chain_doubts",
    "classifiers",
    "lower_case",
    "packets_per_second",
    "parse_document",
    "rate_doubts",
    "read_document",
    "read_endpoints",
    "read_located_chains",
    "split_quantity",
    "summary",
    "type_doubts",
    "unknown",
    "validate",
    "vnf_rate_doubts",
    "warn",
    "without_implied",
]
