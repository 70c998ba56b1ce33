"""The API's queries and replies. /openapi.json is generated from these and from the request models."""

from __future__ import annotations

import ipaddress
from typing import Annotated, Literal

from pydantic import BaseModel, Field, IPvAnyAddress, RootModel, model_validator

from ryu_apps.model.edits import MAX_CHAINS
from ryu_apps.model.policy import Policy
from ryu_apps.model.request import ChainRequest, PortNumber, Protocol
from ryu_apps.model.service import Phase
from ryu_apps.model.topology import Layer
from ryu_apps.reconcile import snapshot
from ryu_apps.reconcile.health import ChainState
from ryu_apps.runtime.journal import Kind
from stringer_engine.inputs.schema import Name, StrictModel

ServerState = Literal["up", "down", "failed", "draining", "drained"]
Role = Literal["leader", "standby"]


class NoQuery(StrictModel):
    pass


class Preview(StrictModel):
    dry_run: bool = Field(default=False, description="Only predict; change nothing.")


class Application(Preview):
    prune: bool = Field(default=False, description="Delete the chains that the list leaves out.")


class Packet(StrictModel):
    protocol: Protocol
    source: IPvAnyAddress
    destination: IPvAnyAddress
    source_port: PortNumber = 0
    destination_port: PortNumber = 0
    ingress: Name | None = Field(default=None, description="By default the endpoint that has the source.")

    @model_validator(mode="after")
    def _one_family(self) -> Packet:
        if isinstance(self.source, ipaddress.IPv4Address) != isinstance(
            self.destination, ipaddress.IPv4Address
        ):
            raise ValueError("source and destination must both be IPv4 or both IPv6")
        return self


class ChainList(RootModel[Annotated[list[ChainRequest], Field(max_length=MAX_CHAINS)]]):
    pass


class ServerUpdate(StrictModel):
    drained: bool = Field(description="True moves its chains away; false returns it to service.")


class FieldError(BaseModel):
    field: str
    message: str


class ErrorReply(BaseModel):
    """RFC 9457."""

    type: str = "about:blank"
    title: str
    status: int
    detail: str
    errors: list[FieldError] = []


class StandbyReply(ErrorReply):
    """From one of several controllers, which cannot serve the request now. Nothing has changed."""

    leader: str | None = Field(default=None, description="The URL of the one that leads, if that is another.")


class PathShare(BaseModel):
    servers: list[str]
    share: float


class PathView(PathShare):
    id: int
    phase: Phase


class ChainView(ChainRequest):
    """A chain's request, with what became of it."""

    state: ChainState = Field(description="`active` only while all its traffic has a working path.")
    reason: str | None = Field(description="Why it is not active.")
    paths: list[PathView]
    draining: list[PathView] = Field(description="Retired paths that established connections still use.")
    latency: float | None = Field(description="Predicted, in seconds.")
    loss: float | None = Field(description="Predicted.")
    bottleneck: str | None
    planned_rate: float = Field(description="Packets per second.")
    measured_rate: float | None
    over_rate: bool
    rules: int = Field(default=0, description="The flow rules that it takes, in all switches together.")
    implied: dict[str, str | tuple[str, ...] | None] = Field(
        default={}, description="The `ingress` or `egress` that the request left out, as it is now."
    )


class Placement(BaseModel):
    server: str
    vnf: str


class Figures(BaseModel):
    servers_used: int
    max_utilization: float
    latency: float


class RuleCount(BaseModel):
    """In the fullest switch."""

    before: int
    after: int
    limit: int


class Difference(BaseModel):
    """What a request changed or, in a dry run, would change."""

    created: list[str]
    updated: list[str]
    deleted: list[str]
    moved: list[str] = Field(description="Other chains whose paths change.")
    evicted: list[str]
    started: list[Placement]
    stopped: list[Placement]
    before: Figures
    after: Figures
    rules: RuleCount


class PolicyReply(Policy):
    change: Difference


class SwitchView(BaseModel):
    dpid: str
    name: str
    layer: Layer
    depth: int | None = Field(description="Links from the border, or else from the cores.")
    node: str | None = Field(description="The node of the plan's tree that it is part of.")
    state: Literal["up", "down"]
    rules: int | None


class End(BaseModel):
    switch: str
    dpid: str
    port: int


class LinkView(BaseModel):
    a: End
    b: End
    state: Literal["up", "down", "miscabled"]


class ServerView(End):
    name: str
    type: str | None
    state: ServerState
    reason: str | None = Field(description="Why it, or a VNF on it, has failed.")
    vnfs: list[str]
    draining_vnfs: list[str]
    starting_vnfs: list[str]
    appliance: bool
    zone: int | None = Field(description="The conntrack zone of an appliance that routes.")


class GatewayView(End):
    side: Literal["inside", "outside"]
    state: Literal["up", "down"]


class EndpointView(End):
    name: str
    prefixes: list[str] = Field(description="A gateway has none, and owns what no other endpoint does.")
    mac: str | None = Field(description="Null until it has been heard.")
    zone: int = Field(description="Its conntrack zone.")
    state: Literal["up", "down"]


class FreePort(End):
    """It is up, and has no link and no place in the site file. The rest is what has been heard there."""

    mac: str | None
    addresses: list[str]


class Topology(BaseModel):
    ready: bool
    switches: list[SwitchView]
    links: list[LinkView]
    servers: list[ServerView]
    gateways: list[GatewayView]
    endpoints: list[EndpointView] = Field(description="The gateways too.")
    free_ports: list[FreePort]
    faults: list[str]
    vnfs: list[str] = Field(description="The VNF types that chains may use.")


class NodeView(BaseModel):
    """Rates are in packets per second. Measured figures cover about the last five seconds."""

    name: str
    kind: Literal["switch", "server"]
    node: str | None
    vnfs: list[str]
    capacity: float | None
    planned_rate: float
    measured_rate: float | None
    planned_utilization: float
    measured_utilization: float | None


class ChainFigures(BaseModel):
    paths: list[PathShare]
    latency: float
    loss: float
    bottleneck: str


class PlanView(Figures):
    """As `stringer plan --json` prints it."""

    method: str
    status: Literal["optimal", "feasible", "infeasible"]
    violations: list[str] = Field(description="Each limit that the paths which work now break, if any.")
    seconds: float
    placement: dict[str, list[str]]
    chains: dict[str, ChainFigures]
    rejected: dict[str, str]
    rejections_proven: bool = Field(default=True, description="It is proven that no plan deploys more.")
    utilization: dict[str, float]
    link_utilization: dict[str, float] = {}
    lower_bound: float
    servers_lower_bound: int | None = Field(
        default=None, description="The fewest that could meet the target."
    )


class Trace(BaseModel):
    verdict: Literal["steered", "passed", "dropped"]
    chain: str | None
    direction: Literal["forward", "reverse"] | None
    vnfs: list[str] = Field(description="In the order in which this packet meets them.")
    ingress: str | None = Field(description="The endpoint that this packet comes from.")
    egress: str | None = Field(description="The one that it goes to.")
    paths: list[PathShare]
    reason: str | None = Field(default=None, description="Why it is dropped.")
    copies: list[str] = Field(default=[], description="The further endpoints that get a multicast packet.")
    other_ingress: str | None = Field(
        default=None, description="The other gateway, if either may send it and the query named neither."
    )


class EventView(BaseModel):
    time: float
    kind: Kind
    message: str


class Health(BaseModel):
    status: Literal["ok"] = "ok"
    ready: bool = Field(description="Whether the fabric is discovered and chains are accepted.")
    solving: bool


class Readiness(BaseModel):
    ready: bool = Field(description="Whether this controller can make and store a change.")
    phase: snapshot.Phase
    reasons: list[str] = Field(description="Why it cannot.")
    role: Role
    leader: str | None = Field(description="The URL of the controller that leads, if that is known.")


class ControllerView(BaseModel):
    name: str
    url: str
    role: Role
    version: str
    switches: int = Field(description="Those that answer it.")
    site_differs: list[str] = Field(description="The keys in which its site file differs from this one's.")


class Controllers(BaseModel):
    name: str = Field(description="Of the controller that answers.")
    role: Role
    leader: str | None = Field(description="The URL of the one that leads, if that is known.")
    generation: int = Field(description="It rises with each new leader, and is 0 without etcd.")
    controllers: list[ControllerView]
    faults: list[str]
