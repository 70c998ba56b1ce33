"""The planner's input: a tree of switches and servers, the VNF types and the chains.

Every rate is in packets per second and every time in seconds.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

Region = Literal["rack", "pod"]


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
    """Traffic that enters at the root, visits `vnfs` in order and leaves at the root."""

    name: str
    vnfs: tuple[str, ...]
    rate: float
    priority: int = 0
    max_latency: float | None = None
    max_hops: int | None = None
    """The most links that any of its paths may cross, from the root and back."""
    splittable: bool = True
    apart_from: tuple[str, ...] = ()
    """Chains with which it may share no rack or no pod, as `apart_by` says."""
    apart_by: Region = "rack"
    fixed_paths: tuple[Path, ...] = ()
    """If given, the chain is deployed on exactly these paths or not at all."""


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
