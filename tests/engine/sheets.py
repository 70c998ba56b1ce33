"""Reads a table as `stringer plan` or as `stringerctl apply` does, and collects the notices."""

import warnings
from typing import NamedTuple

from ryu_apps.model.request import ChainRequest
from stringer_engine import InputWarning, read_problem
from stringer_engine.inputs.chains import read_located_chains
from tests.engine.problems import EXAMPLES

VNFS = ("balancer", "nat", "firewall", "ids")


class Read(NamedTuple):
    chains: list
    notices: list


def _read(folder, content, name, reader):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        chains = list(reader(path))
    ours = (str(each.message) for each in caught if each.category is InputWarning)
    return Read(chains, [notice.removeprefix(f"{path}: ") for notice in ours])


def planned(folder, content, name="chains.csv", **options):
    """At 1,000 bytes a packet, so 8 Mbit/s is 1,000 packets a second."""
    return _read(
        folder, content, name, lambda path: read_problem(EXAMPLES / "problem.yaml", path, **options).chains
    )


def requested(folder, content, name="chains.csv", vnfs=VNFS, **options):
    return _read(
        folder,
        content,
        name,
        lambda path: read_located_chains(path, ChainRequest, vnfs=vnfs, **options).values(),
    )


def traffic(request):
    """Each classifier as text, such as `tcp 10.1.0.0/16>*:80`."""

    def end(match, side):
        low, high = (getattr(match, f"{side}_port_range_{end}") for end in ("min", "max"))
        low, high = low or 0, 65535 if high is None else high
        ports = "" if (low, high) == (0, 65535) else f":{low}" if low == high else f":{low}-{high}"
        return (getattr(match, f"{side}_ip_prefix") or "*") + ports

    return sorted(
        f"{'*' if m.protocol is None else m.protocol}{'6' * (m.ethertype == 'IPv6')} "
        f"{end(m, 'source')}>{end(m, 'destination')}"
        for m in request.matches
    )
