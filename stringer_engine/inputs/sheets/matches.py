"""A row's classifiers, and the endpoints that it names in their place."""

from __future__ import annotations

import re
from collections.abc import Mapping

from stringer_engine.inputs.classifiers import Classifier, classifiers, is_address
from stringer_engine.inputs.errors import InputError, quoted
from stringer_engine.inputs.services import ANY_ADDRESS, BLANKS, Ports
from stringer_engine.inputs.sheets.ports import Doubt, as_list, read_ports
from stringer_engine.inputs.sheets.steps import json_list
from stringer_engine.inputs.sheets.vocabulary import BY_PROTOCOL, ENDS
from stringer_engine.model.reservations import GATEWAYS

_ENDPOINT_OF = dict(zip(ENDS, ("ingress", "egress"), strict=True))
_BARE_NETWORK = re.compile(r"(?:^|[,;\n] ?)(?:(?:\d+\.){3}0|[\da-fA-F:]*::)(?=[,;\n]|$)")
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
    """Under `Source` or `From` there may be prefixes, or the names of endpoints, which this takes out."""
    endpoints: dict[str, object] = {}
    for side, field in _ENDPOINT_OF.items():
        text = str(cells.get(side, ""))
        if text and not (is_address(text.lstrip("[")) or text.lower() in ANY_ADDRESS or "/" in text):
            del cells[side]
            try:
                endpoints[field] = read_endpoints(text)
            except ValueError as error:
                raise InputError.at(side, str(error)) from None
    return endpoints


def read_endpoints(text: str) -> object:
    """One name, or a list. A name may hold spaces, so only commas, semicolons and lines separate them."""
    if (listed := json_list(text)) is not None:
        return listed
    parts = filter(None, map(str.strip, re.split(r"[,;\n]", text)))
    names = [name.lower() if name.lower() in GATEWAYS else name for name in parts]
    if not names:
        raise ValueError(f"{quoted(text)} names no endpoint")
    return names if len(names) > 1 else names[0]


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
        fields[side] = _masked(addresses[0] if addresses else None, cells.get(f"{side}_mask"), side)
        try:
            fields[f"{side}_port"] = read_ports(cells, side, doubt)
        except ValueError as error:
            raise InputError.at(f"{side}_port", str(error)) from None
    _doubt_slips(fields, doubt)
    if cells.keys().isdisjoint(BY_PROTOCOL):
        return classifiers(fields)
    return _by_protocol(fields, cells, doubt)


def _masked(address: str | None, cell: object, side: str) -> str | None:
    """With the length or the mask that has a column of its own."""
    mask = str(cell).lstrip("/ ")
    if cell is None or mask.lower() in ANY_ADDRESS:
        return address
    if (address or "any").lower() in ANY_ADDRESS and mask in ("0", "0.0.0.0"):
        return address
    if not address or not re.fullmatch(r"[\da-fA-F]*[.:][\da-fA-F.:]+", address):
        raise InputError.at(side, "has a mask in another column, so it must be one address")
    return f"{address} {mask}" if mask.startswith(("0.", "255.")) else f"{address}/{mask}"


def _doubt_slips(fields: Mapping[str, str | Ports | None], doubt: Doubt) -> None:
    protocols, ports = (str(fields.get(field)) for field in ("protocol", "destination_port"))
    if protocols == "0":
        doubt("protocol 0 is matched as it stands; write any for a wildcard")
    if protocols.count("\n") == ports.count("\n") > 0:
        doubt("each protocol gets every port, not only that on its line; for pairs write tcp/443, udp/53")
    if any(_BARE_NETWORK.search(str(fields[side])) for side in ENDS):
        doubt("an address with no length is that one address; for a network add its length, or write any")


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
