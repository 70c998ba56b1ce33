"""The planner's input: a tree of switches and servers, the VNF types and the chains.

Every rate is in packets per second and every time in seconds.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from stringer_engine.model.arguments import ArgumentError, names_wrong_arguments

Region = Literal["rack", "pod"]

_NUMBERS = (float, int, np.floating, np.integer)
_RATE_RULE = "must be a finite number of packets per second, and not negative"


@dataclass(frozen=True)
class Switch:
    """One switch, or `members` equal ones that share the load and whose total rate is `rate`."""

    name: str
    rate: float
    parent: str | None = None
    members: int = 1
    buffer: int | None = None
    link_rate: float | None = None
    """What the link to the parent (for the root, to the outside) carries in each direction."""
    reserved: float = 0.0
    link_reserved: float = 0.0
    """Load on the switch, and on its link in each direction, that is on no planned path."""
    ceiling: float = 1.0
    """The highest utilization that a plan may give it, with what is reserved."""


@dataclass(frozen=True)
class Server:
    """A host for up to `slots` different VNFs, which share its processor."""

    name: str
    parent: str
    type: str | None = None
    buffer: int | None = None
    slots: int = 1
    link_rate: float | None = None
    running: tuple[str, ...] = ()
    """The VNFs that it runs today, which a new plan tries to keep."""


@dataclass(frozen=True)
class Spread:
    """Several endpoints at or below the switch from which they are planned."""

    members: tuple[str, ...]
    """One endpoint for each of their switches."""
    ways: tuple[tuple[str, ...], ...]
    """The further switches on the way down to each."""
    has_outside: bool
    allowance: float
    """The longest that a way can take while its switches keep to their ceiling."""


@dataclass(frozen=True)
class Endpoint:
    """Where traffic enters or leaves, at the switch `parent`. It is no queue and hosts nothing."""

    name: str
    parent: str
    spread: Spread | None = None
    """Only `with_many_endpoints` sets it, on an endpoint that stands for several."""


@dataclass(frozen=True)
class Vnf:
    """A network function, with one rate for every server or one for each type that can host it."""

    name: str
    rate: float | Mapping[str, float]

    def rate_on(self, server_type: str | None) -> float:
        """Its rate on a server of this type; 0 if the type cannot host it."""
        if isinstance(self.rate, Mapping):
            return 0.0 if server_type is None else self.rate.get(server_type, 0.0)
        return self.rate


@dataclass(frozen=True)
class Path:
    """The server for each step of a chain, and the share of the chain's traffic that goes this way."""

    servers: tuple[str, ...]
    share: float


@dataclass(frozen=True)
class Chain:
    """Traffic that enters at `ingress`, visits `vnfs` in order and leaves at `egress`."""

    name: str
    vnfs: tuple[str, ...]
    rate: float
    priority: int = 0
    max_latency: float | None = None
    max_hops: int | None = None
    """The most links that any of its paths may cross, from its first switch to its last."""
    splittable: bool = True
    apart_from: tuple[str, ...] = ()
    """Chains with which it may share no rack or no pod, as `apart_by` says."""
    apart_by: Region = "rack"
    fixed_paths: tuple[Path, ...] = ()
    """If given, the chain is deployed on exactly these paths or not at all."""
    ingress: str | None = None
    egress: str | None = None
    """Each names an endpoint. None is the outside, by way of the root and its link."""

    def __post_init__(self) -> None:
        if isinstance(self.vnfs, str):
            raise ArgumentError(f"{self.name}: vnfs must be a tuple of names, such as ({self.vnfs!r},)")


@dataclass(frozen=True)
class Problem:
    """Everything that a plan is made from."""

    switches: tuple[Switch, ...]
    servers: tuple[Server, ...]
    vnfs: tuple[Vnf, ...]
    chains: tuple[Chain, ...]
    buffer: int = 100
    packet_size: int = 1000
    links_in_peak: bool = False
    """Count the utilization of each link that has a rate towards the peak."""
    strict_priority: bool = False
    """The paper's rule: a rejected chain blocks every chain of a lower priority."""
    fewest_changes: bool = False
    """Reach the target by starting as few new instances as possible, rather than on the fewest servers."""
    endpoints: tuple[Endpoint, ...] = ()

    @names_wrong_arguments
    def __post_init__(self) -> None:
        for fault in self._faults():
            raise ArgumentError(fault)

    def check_chains(self, chains: Sequence[Chain]) -> None:
        """Raises the ValueError that a problem with these chains would, without checking the rest again."""
        for fault in self._chain_faults(chains):
            raise ValueError(fault)

    def _faults(self) -> Iterator[str]:
        """What would give wrong figures or an obscure error. A file gets fuller checks as it is read."""
        nodes: list[Switch | Server] = [*self.switches, *self.servers]
        yield from _repeated("nodes", [*nodes, *self.endpoints])
        yield from _repeated("VNFs", self.vnfs)
        if not self.buffer >= 1:
            yield "buffer must be at least 1"
        for node in nodes:
            if node.buffer is not None and not node.buffer >= 1:
                yield f"{node.name}: buffer must be at least 1"
            if node.link_rate is not None and not _is_rate(node.link_rate):
                yield f"{node.name}: link_rate {_RATE_RULE}"
        for switch in self.switches:
            if not _is_rate(switch.rate):
                yield f"{switch.name}: rate {_RATE_RULE}"
            if not switch.members >= 1:
                yield f"{switch.name}: members must be at least 1"
        for server in self.servers:
            if not server.slots >= 1:
                yield f"{server.name}: slots must be at least 1"
            if server.running and isinstance(server.running, str):
                yield f"{server.name}: running must be a tuple of names"
        for vnf in self.vnfs:
            if not all(map(_is_rate, vnf.rate.values() if isinstance(vnf.rate, Mapping) else [vnf.rate])):
                yield f"{vnf.name}: rate {_RATE_RULE}"
        switches = {switch.name for switch in self.switches}
        yield from (
            f"{e.name}: unknown switch {e.parent!r} as its parent"
            for e in self.endpoints
            if e.parent not in switches
        )
        yield from self._chain_faults(self.chains)

    def _chain_faults(self, chains: Sequence[Chain]) -> Iterator[str]:
        yield from _repeated("chains", chains)
        known, ends = {vnf.name for vnf in self.vnfs}, {None, *(end.name for end in self.endpoints)}
        for chain in chains:
            if chain.ingress not in ends:
                yield f"{chain.name}: unknown endpoint {chain.ingress!r} as its ingress"
            if chain.egress not in ends:
                yield f"{chain.name}: unknown endpoint {chain.egress!r} as its egress"
            if not isinstance(chain.vnfs, tuple) or not chain.vnfs:
                yield f"{chain.name}: vnfs must be a tuple of one or more names"
            if not known.issuperset(chain.vnfs):
                yield f"{chain.name}: unknown VNF {min(set(chain.vnfs) - known)!r} in its vnfs"
            if not _is_rate(chain.rate):
                yield f"{chain.name}: rate {_RATE_RULE}"
            if chain.max_latency is not None and not chain.max_latency > 0:
                yield f"{chain.name}: max_latency must be above 0"
            if chain.apart_from:
                if not isinstance(chain.apart_from, tuple):
                    yield f"{chain.name}: apart_from must be a tuple of names"
                if chain.apart_by not in ("rack", "pod"):
                    yield f"{chain.name}: apart_by must be 'rack' or 'pod'"
            if chain.priority != chain.priority or chain.max_hops != chain.max_hops:
                yield f"{chain.name}: priority and max_hops must not be nan"
            if chain.splittable is not True and isinstance(chain.splittable, str):
                yield f"{chain.name}: splittable must be True or False"
            if chain.fixed_paths and not abs(sum(path.share for path in chain.fixed_paths) - 1) <= 1e-6:
                yield f"{chain.name}: the shares of fixed_paths must add up to 1"


def _repeated(kind: str, parts: Sequence[Switch | Server | Endpoint | Vnf | Chain]) -> Iterator[str]:
    if len({part.name for part in parts}) < len(parts):
        yield f"two {kind} are called {Counter(part.name for part in parts).most_common(1)[0][0]!r}"


def _is_rate(value: object) -> bool:
    if type(value) is float:  # The usual case, which a controller checks for every chain at each change.
        return 0 <= value < math.inf
    return isinstance(value, _NUMBERS) and bool(0 <= value < math.inf)
