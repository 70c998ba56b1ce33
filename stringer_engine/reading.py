"""For programs that read their own files and requests as the engine does, with its checks and messages."""

from stringer_engine.inputs.chains import read_located_chains
from stringer_engine.inputs.classifiers import classifiers
from stringer_engine.inputs.documents import as_text, parse_request, read_document
from stringer_engine.inputs.doubts import chain_doubts, rate_doubts, summary, type_doubts, vnf_rate_doubts
from stringer_engine.inputs.errors import Fault, InputError, InputWarning, abridged, unknown, warn
from stringer_engine.inputs.limits import MAX_CLASSIFIERS
from stringer_engine.inputs.quantities import packets_per_second, split_quantity
from stringer_engine.inputs.replies import as_request
from stringer_engine.inputs.schema import WHOLE, Name, Rate, StrictModel, validate, validate_each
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
    "abridged",
    "as_request",
    "as_text",
    "chain_doubts",
    "classifiers",
    "lower_case",
    "packets_per_second",
    "parse_request",
    "rate_doubts",
    "read_document",
    "read_endpoints",
    "read_located_chains",
    "split_quantity",
    "summary",
    "type_doubts",
    "unknown",
    "validate",
    "validate_each",
    "vnf_rate_doubts",
    "warn",
]
