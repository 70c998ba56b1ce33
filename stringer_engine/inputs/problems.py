"""A problem file, checked as a whole."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import chain as concatenate
from itertools import islice
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from stringer_engine.errors import Fault, InputError, quoted, unknown
from stringer_engine.inputs import limits
from stringer_engine.inputs.chains import read_located_chains
from stringer_engine.inputs.documents import parse_document
from stringer_engine.inputs.doubts import (
    chain_doubts,
    misspelling_of,
    rate_doubts,
    type_doubts,
    vnf_rate_doubts,
    warn_of,
)
from stringer_engine.inputs.schema import Name, StrictModel, validate
from stringer_engine.inputs.sheets.workbooks import is_workbook
from stringer_engine.inputs.specs import (
    Buffer,
    PacketSize,
    RequestSpec,
    ServerSpec,
    SwitchSpec,
    VnfSpec,
    lower_case,
)
from stringer_engine.inputs.text import FilePath, read_bytes
from stringer_engine.model.arguments import names_wrong_arguments
from stringer_engine.model.problem import Chain, Endpoint, Problem
from stringer_engine.model.reservations import GATEWAYS, with_many_endpoints

_MOST_FAULTS = 20
_NO_PROBLEM = (
    "is not a problem, which is a tree of vnfs, switches and servers in YAML or JSON; "
    "`stringer generate --servers 4` prints one, and --chains takes a file of chains"
)


class _OfflineChain(RequestSpec):
    """Takes and ignores the controller's fields, so that one list of chains serves both."""

    match: Any = None
    symmetric: bool = True
    affinity: Annotated[Literal["connection", "client"], BeforeValidator(lower_case)] = "connection"
    fail_open: bool = False

    def between(self, endpoints: Collection[str], packet_size: int) -> Chain:
        """A side that is a list is left open."""
        ingress, egress = (
            end if isinstance(end, str) and end in endpoints else None for end in (self.ingress, self.egress)
        )
        return replace(self.to_chain(packet_size), ingress=ingress, egress=egress)

    @property
    def has_lists(self) -> bool:
        return isinstance(self.ingress, tuple) or isinstance(self.egress, tuple)

    @property
    def sides(self) -> tuple[frozenset[str], ...]:
        return tuple(frozenset(_listed(end)) for end in (self.ingress, self.egress))


def _listed(end: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (end,) if isinstance(end, str) else end or ()


class _EndpointSpec(StrictModel):
    name: Name
    parent: Name


class _ProblemSpec(StrictModel):
    buffer: Buffer = 100
    packet_size: PacketSize = 1000
    links_in_peak: bool = False
    strict_priority: bool = False
    fewest_changes: bool = False
    vnfs: Annotated[dict[Name, VnfSpec], Field(max_length=limits.MAX_VNFS)]
    switches: Annotated[tuple[SwitchSpec, ...], Field(min_length=1, max_length=limits.MAX_SWITCHES)]
    servers: Annotated[tuple[ServerSpec, ...], Field(max_length=limits.MAX_SERVERS)]
    endpoints: Annotated[tuple[_EndpointSpec, ...], Field(max_length=limits.MAX_ENDPOINTS)] = ()
    chains: Annotated[tuple[_OfflineChain, ...], Field(max_length=limits.MAX_CHAINS)] = ()


@names_wrong_arguments
def read_problem(
    path: FilePath,
    chains_path: FilePath | None = None,
    *,
    sheets: Collection[str] = (),
    skip_columns: Collection[str] = (),
) -> Problem:
    """The problem in a YAML or JSON file, with the chains of `chains_path` in place of its own if given.

    If that is a table, `sheets` names those to read and `skip_columns` the columns of notes. Whatever is
    skipped or in doubt is named in an InputWarning.
    """
    data, source = read_bytes(path), str(path)
    document = None if is_workbook(data) else parse_document(data, source)
    if isinstance(document, dict) and "placement" in document:
        raise InputError.at("", "is a plan, not a problem; the problem comes first", source)
    if not isinstance(document, dict) or document.keys().isdisjoint(("switches", "servers")):
        raise InputError.at("", _NO_PROBLEM, source)
    if "switch_rates" in document:
        raise InputError.at(
            "", "is a controller's site file; `stringerctl problem` prints its problem", source
        )
    return parse_problem(document, source, chains_path, sheets=sheets, skip_columns=skip_columns)


def parse_problem(
    document: object, source: str = "", chains_path: FilePath | None = None, **table: Collection[str]
) -> Problem:
    """The problem that a parsed document describes."""
    spec = validate(_ProblemSpec, document, source)
    _refuse(concatenate(_tree_faults(spec), _server_faults(spec)), source)
    warn_of(_doubts(document, spec, has_own_chains=chains_path is None), source)
    chains = {f"chains[{position}].": chain for position, chain in enumerate(spec.chains)}
    _refuse((Fault(f"{where}vnfs", "must not be empty") for where, c in chains.items() if not c.vnfs), source)
    if chains_path is not None:
        chains = read_located_chains(chains_path, _OfflineChain, vnfs=spec.vnfs, **table)
        source = str(chains_path)
    _refuse(_chain_faults(spec, chains), source)
    size, endpoints = spec.packet_size, {end.name for end in spec.endpoints}
    problem = Problem(
        switches=tuple(switch.to_switch(size) for switch in spec.switches),
        servers=tuple(server.to_server(size) for server in spec.servers),
        vnfs=tuple(vnf.to_vnf(name, size) for name, vnf in spec.vnfs.items()),
        chains=tuple(chain.between(endpoints, size) for chain in chains.values() if chain.vnfs),
        buffer=spec.buffer,
        packet_size=size,
        links_in_peak=spec.links_in_peak,
        strict_priority=spec.strict_priority,
        fewest_changes=spec.fewest_changes,
        endpoints=tuple(Endpoint(end.name, end.parent) for end in spec.endpoints),
    )
    return _with_lists(problem, chains, source)


def _with_lists(problem: Problem, chains: Mapping[str, _OfflineChain], source: str) -> Problem:
    """Reserves for the chains that have a list of endpoints, the highest priority first."""
    places = {chain.name: where for where, chain in chains.items() if chain.vnfs and chain.has_lists}
    if not places:
        return problem
    listing = sorted((chains[where] for where in places.values()), key=lambda chain: -chain.priority)
    problem, refused = with_many_endpoints(problem, {chain.name: chain.sides for chain in listing})
    _refuse((Fault(places[name] + why.field, why.reason) for name, why in refused.items()), source)
    return problem


def _refuse(faults: Iterator[Fault], source: str) -> None:
    if found := list(islice(faults, _MOST_FAULTS)):
        raise InputError(found, source)


def _doubts(document: Any, spec: _ProblemSpec, has_own_chains: bool) -> Iterator[Fault]:
    """`document` is the file as it was parsed, which still shows how each number was written."""
    for position, switch in enumerate(document["switches"]):
        yield from rate_doubts(f"switches[{position}].rate", switch["rate"], "switch")
    for kind in ("switches", "servers"):
        for position, node in enumerate(document[kind]):
            yield from rate_doubts(f"{kind}[{position}].link_rate", node.get("link_rate"), "link")
    for position, chain in enumerate(document.get("chains", ()) if has_own_chains else ()):
        yield from chain_doubts(chain, f"chains[{position}].")
    yield from vnf_rate_doubts({name: vnf.rate for name, vnf in spec.vnfs.items()})
    types = dict.fromkeys(server.type for server in spec.servers)
    yield from type_doubts(spec.vnfs, types)
    by_type = {name: vnf.rate for name, vnf in spec.vnfs.items() if isinstance(vnf.rate, dict)}
    # A rated type that no server has is warned of where its rate is.
    rated = [kind for kind in types if kind and any(kind in rates for rates in by_type.values())]
    meant = {kind: misspelling_of(kind, rated) for kind in types if kind and kind not in rated}
    for position, server in enumerate(spec.servers):
        if server.type and (other := meant.get(server.type)):
            message = f"no VNF has a rate for {quoted(server.type)}; did you mean {other!r}?"
            yield Fault(f"servers[{position}].type", message)
        for vnf in server.running:
            if vnf in by_type and server.type not in by_type[vnf]:
                yield Fault(f"servers[{position}].running", f"its type cannot host {quoted(vnf)}")


def _tree_faults(spec: _ProblemSpec) -> Iterator[Fault]:
    parents = {switch.name: switch.parent for switch in spec.switches}
    seen: set[str] = set()
    for kind in ("switches", "servers", "endpoints"):
        for position, node in enumerate(getattr(spec, kind)):
            if node.name in seen:
                yield Fault(f"{kind}[{position}].name", f"{quoted(node.name)} is the name of another node")
            seen.add(node.name)
            if node.parent is not None and node.parent not in parents:
                yield Fault(f"{kind}[{position}].parent", unknown("switch", node.parent, parents))
    roots = [name for name, parent in parents.items() if parent is None]
    if len(roots) != 1:
        found = ", ".join(roots[:5]) or "none"
        yield Fault("switches", f"exactly one switch, the root, must have no parent; found {found}")
    for position, switch in enumerate(spec.switches):
        line = [switch.name]
        while (above := parents.get(line[-1])) is not None and len(line) <= limits.MAX_TREE_DEPTH:
            line.append(above)
        if switch.name in line[1:]:
            yield Fault(f"switches[{position}].parent", f"{quoted(switch.name)} is its own ancestor")
        elif len(set(line)) > limits.MAX_TREE_DEPTH:
            yield Fault(f"switches[{position}]", f"is below the limit of {limits.MAX_TREE_DEPTH} levels")


def _server_faults(spec: _ProblemSpec) -> Iterator[Fault]:
    rated = dict.fromkeys(
        kind for vnf in spec.vnfs.values() if isinstance(vnf.rate, dict) for kind in vnf.rate
    )
    all_by_type = bool(rated) and all(isinstance(vnf.rate, dict) for vnf in spec.vnfs.values())
    spellings = set(map(_letters, rated))
    if len({server.type for server in spec.servers}) > limits.MAX_SERVER_TYPES:
        yield Fault("servers", f"have more than the limit of {limits.MAX_SERVER_TYPES} types")
    for position, server in enumerate(spec.servers):
        # A type that no rate names is of use only for VNFs with one rate, and then must not be a slip.
        if server.type and server.type not in rated and (all_by_type or _letters(server.type) in spellings):
            yield Fault(f"servers[{position}].type", unknown("server type", server.type, rated))
        for vnf in server.running:
            if vnf not in spec.vnfs:
                yield Fault(f"servers[{position}].running", unknown("VNF", vnf, spec.vnfs))


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def _chain_faults(spec: _ProblemSpec, chains: Mapping[str, _OfflineChain]) -> Iterator[Fault]:
    names = dict.fromkeys(chain.name for chain in chains.values())
    servers = dict.fromkeys(server.name for server in spec.servers)
    endpoints = dict.fromkeys(end.name for end in spec.endpoints)
    seen: set[str] = set()
    for where, chain in chains.items():
        if chain.name in seen:
            yield Fault(f"{where}name", f"{quoted(chain.name)} is the name of another chain")
        seen.add(chain.name)
        for vnf in chain.vnfs:
            if vnf not in spec.vnfs:
                yield Fault(f"{where}vnfs", unknown("VNF", vnf, spec.vnfs))
        for field, end in (("ingress", chain.ingress), ("egress", chain.egress)):
            for name in _listed(end):
                if name not in GATEWAYS and name not in endpoints:
                    hint = "" if endpoints else "; the problem lists no endpoints"
                    yield Fault(where + field, unknown("endpoint", name, endpoints) + hint)
        for other in chain.apart_from:
            if other not in names:
                yield Fault(f"{where}apart_from", unknown("chain", other, names))
        for server in (server for path in chain.fixed_paths for server in path.servers):
            if server not in servers:
                yield Fault(f"{where}fixed_paths", unknown("server", server, servers))
