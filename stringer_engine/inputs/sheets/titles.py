"""What the columns of a table of chains are called. Titles are compared by their letters and digits alone."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from stringer_engine.inputs.quantities import is_rate_unit, is_time_unit

ROWS_BEFORE_HEADER = 100
SIDES = ("source", "destination")
RANGE_ENDS = tuple(f"{side}_port_range_{end}" for side in SIDES for end in ("min", "max"))
REQUIRED = ("name", "vnfs", "rate")
API_FIELDS = (
    *(*REQUIRED, "priority", "max_latency", "max_hops", "splittable", "apart_from", "apart_by"),
    *("fixed_paths", "ingress", "egress", "symmetric", "affinity", "fail_open", "description"),
    *("ethertype", "protocol", "source_ip_prefix", "destination_ip_prefix", *RANGE_ENDS),
)
MATCH_COLUMNS = (
    *("ethertype", "protocol", "source_ip_prefix", "destination_ip_prefix", *RANGE_ENDS, *SIDES),
    *("source_port", "destination_port", "source_mask", "destination_mask", "tcp", "udp", "summary"),
)
"""`source` and `destination` hold prefixes or the names of endpoints. `summary` is OpenStack's."""

_ADDRESSES = ("IP", "IP address", "address", "addr", "network", "prefix", "subnet", "CIDR")
_ALSO_CALLED = {
    "vnfs": "VNF, VNF chain, VNF list, VNF sequence, Functions, Network functions, Service functions",
    "rate": "Bandwidth, BW, Throughput, Bit rate, Data rate, Packet rate, Packets per second",
    "max_latency": "Max delay, Maximum delay, Maximum latency, Latency limit, Latency budget, Delay budget",
    "priority": "Prio",
    "description": "Desc, Descr",
    "ethertype": "IP version",
    "protocol": "Proto, Protocols, IP protocol",
    "source": "Source",
    "destination": "Destination",
    "source_ip_prefix": ", ".join(f"Source {kind}" for kind in _ADDRESSES),
    "destination_ip_prefix": ", ".join(f"Dst {kind}" for kind in _ADDRESSES),
    "source_port": "Source port, Source ports, sport",
    "destination_port": "Destination port, Destination ports, dport, Port, Ports, Port number, Port range",
    "tcp": "TCP port, TCP ports",
    "udp": "UDP port, UDP ports",
}
_SECOND_CHOICES = {
    "vnfs": "Service chain, SFC, Chain",
    "name": "Chain name, SFC name, Service name, Flow name, Rule name, Policy name, Chain, Service chain, "
    "SFC, Service, Flow, Application, Rule, Policy, Chain ID, Flow ID, Rule ID, ID",
    "rate": "Peak rate, Peak bandwidth, Max rate, Demand, Traffic",
    "max_latency": "Latency, Delay",
    "source": "From",
    "destination": "To",
}


def _key(text: str) -> str:
    letters = re.sub(r"[\W_]", "", text.lower())
    return re.sub("^dst|^dest(?!in)", "destination", re.sub("^src", "source", letters))


FIELDS = {_key(field): field for field in API_FIELDS} | {
    _key(name): field for field, names in _ALSO_CALLED.items() for name in names.split(", ")
}
SECOND_CHOICES = {field: list(map(_key, names.split(", "))) for field, names in _SECOND_CHOICES.items()}
"""Titles that mean a field only if no other column does, the likeliest first. Fields choose in this order."""
SPELLINGS = {
    _key(name): name
    for names in (*_SECOND_CHOICES.values(), *_ALSO_CALLED.values(), *API_FIELDS)
    for name in names.split(", ")
}
"""Every known title, as a message suggests it."""


class Title(NamedTuple):
    text: str
    key: str
    """Its letters and digits, without the unit."""
    unit: str = ""

    @property
    def step(self) -> int | None:
        """The number in a title such as `VNF 2`."""
        found = re.fullmatch(r"(?:v?nf|step)(\d\d?)", self.key)
        return int(found[1]) if found else None

    @property
    def field(self) -> str | None:
        """The field that it surely names."""
        return FIELDS.get(self.key) if self.step is None else "vnfs"

    @property
    def candidates(self) -> set[str]:
        """The fields that it may name."""
        return {self.field} if self.field else {f for f, keys in SECOND_CHOICES.items() if self.key in keys}

    @property
    def words(self) -> list[str]:
        return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.text).lower())


@lru_cache(maxsize=4096)
def title(cell: str) -> Title:
    """A header's cell, with any unit at its end set apart.

    >>> [title(cell)[1:] for cell in ("Max latency in ms", "rate_mbps", "Peak Mbit/s")]
    [('maxlatency', 'ms'), ('rate', 'mbps'), ('peakrate', 'Mbit/s')]
    """
    text = " ".join(unicodedata.normalize("NFKC", cell[:200]).split())
    whole = Title(text, _key(text))
    for gap in (
        ()
        if whole.key in SPELLINGS
        else re.finditer(r"^[(\[]?|[-\s_,:(\[]+(in[ _])?|(?<=[a-z])(?=[A-Z])", text)
    ):
        unit = text[gap.end() :].rstrip(")]*: ")
        if unit and (is_rate_unit(unit) or is_time_unit(unit)):
            key = _key(text[: gap.start()])
            is_bare_unit = key in ("", "peak", "max") and is_rate_unit(unit, is_whole=True)
            parted = Title(text, f"{key}rate" if is_bare_unit else key, unit)
            return parted if parted.candidates <= {"rate", "max_latency"} else whole
    return whole


def count_known(cells: Iterable[str]) -> int:
    """How many different titles of columns are among these cells."""
    return len({each.key for each in map(title, filter(None, cells)) if each.candidates})


def lacking(titles: Iterable[Title]) -> list[str]:
    """The required fields for which there is no column."""
    free = {each.key: each.candidates for each in titles}
    missing = []
    for field in ("vnfs", "rate", "name"):
        if able := [key for key in free if field in free[key]]:
            del free[min(able, key=lambda key: len(free[key]))]
        else:
            missing.append(field)
    return missing
