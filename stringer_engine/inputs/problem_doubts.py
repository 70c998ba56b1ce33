"""The likely slips in a valid problem file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from stringer_engine.inputs.doubts import (
    Rated,
    latency_doubts,
    misspelling_of,
    rate_doubts,
    type_doubts,
    vnf_rate_doubts,
)
from stringer_engine.inputs.errors import Fault, quoted
from stringer_engine.inputs.specs import ChainSpec, ServerSpec, SwitchSpec, VnfSpec


def problem_doubts(
    document: Any,
    vnfs: Mapping[str, VnfSpec],
    switches: Sequence[SwitchSpec],
    servers: Sequence[ServerSpec],
    chains: Sequence[ChainSpec],
) -> Iterator[Fault]:
    """`document` is the file as it was parsed, which still shows how each number was written."""
    # A controller writes `40000.0` for every rate, means its units, and leaves out servers that are down.
    is_exported = all(type(switch["rate"]) is float for switch in document["switches"])

    def typed(value: Any) -> Any:
        return None if is_exported and type(value) is float else value

    rates: tuple[tuple[str, str, int, Rated], ...] = (
        ("switches", "rate", len(switches), "switch"),
        ("switches", "link_rate", len(switches), "link"),
        ("servers", "link_rate", len(servers), "link"),
        ("chains", "rate", len(chains), "traffic"),
    )
    for part, key, count, rated in rates:
        for position in range(count):
            if rate := typed(document[part][position].get(key)):
                yield from rate_doubts(f"{part}[{position}].{key}", rate, rated)
    for position in range(len(chains)):
        if latency := typed(document["chains"][position].get("max_latency")):
            yield from latency_doubts(f"chains[{position}].max_latency", latency)
    if not is_exported:
        yield from vnf_rate_doubts({name: vnf.rate for name, vnf in vnfs.items()})
    yield from type_doubts(vnfs, (server.type for server in servers), only_misspelt=is_exported)
    if not is_exported:
        yield from _server_doubts(vnfs, servers)


def _server_doubts(vnfs: Mapping[str, VnfSpec], servers: Sequence[ServerSpec]) -> Iterator[Fault]:
    by_type = {name: vnf.rate for name, vnf in vnfs.items() if isinstance(vnf.rate, dict)}
    rated = dict.fromkeys(kind for rates in by_type.values() for kind in rates)
    types = {server.type for server in servers}
    # A rated type that no server has is warned of where its rate is.
    in_use = [kind for kind in rated if kind in types]
    meant = {kind: misspelling_of(kind, in_use) for kind in types if kind and kind not in rated}
    for position, server in enumerate(servers if by_type else ()):
        if server.type and (other := meant.get(server.type)):
            message = f"no VNF has a rate for {quoted(server.type)}; did you mean {other!r}?"
            yield Fault(f"servers[{position}].type", message)
        elif server.type is None and len(by_type) == len(vnfs):
            yield Fault(f"servers[{position}]", "has no type and so hosts nothing: every rate is by type")
        for vnf in server.running:
            if vnf in by_type and server.type not in by_type[vnf]:
                yield Fault(f"servers[{position}].running", f"its type cannot host {quoted(vnf)}")
