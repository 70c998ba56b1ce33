"""A row's classifiers, and the endpoints that it names in their place."""

from __future__ import annotations

import re
from collections.abc import Mapping

from stringer_engine.inputs.classifiers import Classifier, classifiers, is_address
from stringer_engine.inputs.errors import InputError
from stringer_engine.inputs.services import ANY_ADDRESS, BLANKS, Ports
from stringer_engine.inputs.sheets.ports import Doubt, as_list, read_ports
from stringer_engine.inputs.sheets.vocabulary import BY_PROTOCOL, ENDS

_ENDPOINT_OF = dict(zip(ENDS, ("ingress", "egress"), strict=True))
_SUMMARY = re.compile(
    r"protocol: (?P<protocol>\S+),\s*"
    + r",\s*".join(
        rf"{side}\[port\]: (?P<{side}_ip_prefix>\S+)"
        rf"\[(?P<{side}_port_range_min>\w+):(?P<{side}_port_range_max>\w+)\]"
        for side in ENDS
    )
    + r"(?:,\s*neutron_\w+: \S+?)*(?:,\s*l7_parameters: \{\})?"
)


def take_endpoints(cells: dict[str, object]) -> dict[str, object]:
    """Under `Source` or `From` there may be prefixes, or an endpoint's name, which this takes out."""
    endpoints = {}
    for side, field in _ENDPOINT_OF.items():
        text = str(cells.get(side, ""))
        if text and not (is_address(text.lstrip("[")) or text.lower() in ANY_ADDRESS or "/" in text):
            name = cells.pop(side)
            endpoints[field] = text.lower() if text.lower() in ("inside", "outside") else name
    return endpoints


def read_match(cells: Mapping[str, object], doubt: Doubt) -> list[Classifier]:
    """From the filled cells, by field. An InputError names the field."""
    if "summary" in cells:
        if len(cells) > 1 or not (parts := _SUMMARY.fullmatch(str(cells["summary"]))):
            raise InputError.at(
                "summary", "is not just an OpenStack classifier's addresses, protocol and ports"
            )
        cells = parts.groupdict()
    fields: dict[str, str | Ports | None] = {
        field: str(cells[field]) for field in ("ethertype", "protocol") if field in cells
    }
    for side in ENDS:
        addresses = [str(cells[field]) for field in (side, f"{side}_ip_prefix") if field in cells]
        if len(addresses) > 1:
            raise InputError.at(side, "has addresses in two columns")
        fields[side] = addresses[0] if addresses else None
        try:
            fields[f"{side}_port"] = read_ports(cells, side, doubt)
        except ValueError as error:
            raise InputError.at(f"{side}_port", str(error)) from None
    if str(fields.get("protocol")) == "0":
        doubt("protocol 0 is matched as it stands; write any for a wildcard")
    if any(fields[side] in ("0.0.0.0", "::") for side in ENDS):
        doubt("an address with no length is that one address; write any for a wildcard")
    if cells.keys().isdisjoint(BY_PROTOCOL):
        return classifiers(fields)
    return _by_protocol(fields, cells, doubt)


def _by_protocol(
    fields: dict[str, str | Ports | None], cells: Mapping[str, object], doubt: Doubt
) -> list[Classifier]:
    """Under `TCP ports` and `UDP ports`, where a dash means none."""
    found = []
    for column, protocol in BY_PROTOCOL.items():
        if str(cells.get(column, "none")).lower() not in (*BLANKS, "none"):
            try:
                ports = as_list(cells[column], doubt)
            except ValueError as error:
                raise InputError.at(column, str(error)) from None
            found += classifiers(fields | {"protocol": protocol, "destination_port": ports})
    if not found:
        raise InputError.at("", "has neither a TCP port nor a UDP port")
    return found
