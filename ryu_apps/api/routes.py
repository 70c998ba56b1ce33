"""The routes under /v1. Each declaration also feeds /openapi.json."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from eventlet import tpool
from pydantic import BaseModel

from ryu_apps.api import fabric_views, schemas
from ryu_apps.api.chain_views import chain_views, difference, plan_of
from ryu_apps.api.controller_views import controllers
from ryu_apps.api.schemas import ChainList, ChainView, Difference, NoQuery, Preview
from ryu_apps.api.tracing import trace
from ryu_apps.cluster.node import Node
from ryu_apps.model.policy import Policy
from ryu_apps.model.request import ChainRequest
from ryu_apps.reconcile import operations
from ryu_apps.reconcile.controller import Controller
from ryu_apps.reconcile.planning.changes import Deployment, Edit
from ryu_apps.reconcile.reconciler import Outcome
from ryu_apps.reconcile.snapshot import Snapshot
from ryu_apps.runtime.errors import NotReady
from stringer_engine import plan_to_json, problem_to_json
from stringer_engine.errors import InputError


@dataclass(frozen=True)
class Call:
    node: Node
    writes: bool
    query: Any
    body: Any
    name: str

    @cached_property
    def controller(self) -> Controller:
        """A route that uses it is served by the leader alone."""
        return self.node.leading(self.writes)

    @cached_property
    def now(self) -> Snapshot:
        """As things stand when it is first used, which for a request is after its change."""
        return self.controller.snapshot()

    def submit(self, edit: Edit) -> Outcome:
        return self.controller.submit(edit, self.query.dry_run)


Handler = Callable[[Call], tuple[int, Any]]


@dataclass
class Route:
    """It is declared as the decorator of its handler."""

    method: str
    path: str
    reply: Any
    statuses: Sequence[int] = (200,)
    body: Any = None
    query: type[BaseModel] = NoQuery

    def __call__(self, handler: Handler) -> Handler:
        self.handler = handler
        ROUTES.append(self)
        return handler


ROUTES: list[Route] = []


@Route("GET", "/v1/chains", list[ChainView])
def list_chains(call: Call) -> tuple[int, Any]:
    """Every chain."""
    return 200, chain_views(call.now, call.now.state.services)


@Route("POST", "/v1/chains", ChainView | list[ChainView], (201, 200), ChainRequest | ChainList, Preview)
def create_chains(call: Call) -> tuple[int, Any]:
    """Add one chain, or all of a list. Answers 201 once the switches have confirmed the rules."""
    many = isinstance(call.body, list)
    requests = call.body if many else [call.body]
    outcome = call.submit(operations.put_chains(requests, replacing=False, indexed=many))
    views = chain_views(call.now, [request.name for request in requests], outcome, call.query.dry_run)
    return 200 if call.query.dry_run else 201, views if many else views[0]


@Route("PUT", "/v1/chains", Difference, body=ChainList, query=schemas.Application)
def apply_chains(call: Call) -> tuple[int, Any]:
    """Add or replace all of a list in one step. Chains that are already as listed are left alone."""
    edit = operations.put_chains(call.body, replacing=True, prune=call.query.prune, indexed=True)
    return 200, difference(call.submit(edit))


@Route("GET", "/v1/chains/{name}", ChainView)
def get_chain(call: Call) -> tuple[int, Any]:
    """One chain: its request, state, paths and predicted latency."""
    operations.require(call.name, "chain", call.now.state.services)
    return 200, chain_views(call.now, [call.name])[0]


@Route("PUT", "/v1/chains/{name}", ChainView, (200, 201), ChainRequest, Preview)
def put_chain(call: Call) -> tuple[int, Any]:
    """Replace a chain, or add it."""
    request = call.body
    if request.name != call.name:
        raise InputError.at("name", "must be the name in the URL")
    outcome = call.submit(operations.put_chains([request], replacing=True))
    created = call.name not in outcome.before.state.services and not call.query.dry_run
    return 201 if created else 200, chain_views(call.now, [call.name], outcome, call.query.dry_run)[0]


@Route("DELETE", "/v1/chains/{name}", None, (204,))
def delete_chain(call: Call) -> tuple[int, Any]:
    """Delete a chain, with its rules and connections."""
    call.controller.submit(operations.delete_chain(call.name))
    return 204, None


@Route("GET", "/v1/trace", schemas.Trace, query=schemas.Packet)
def trace_packet(call: Call) -> tuple[int, Any]:
    """The chain that a 5-tuple belongs to, and the paths open to it."""
    return 200, trace(call.query, call.now)


@Route("GET", "/v1/topology", schemas.Topology)
def get_topology(call: Call) -> tuple[int, Any]:
    """The discovered switches and links, the servers, the endpoints, and any cabling faults."""
    return 200, fabric_views.topology(call.now)


@Route("DELETE", "/v1/topology/failed", None, (204,))
def forget_failed(call: Call) -> tuple[int, Any]:
    """Forget the links and switches that are down, once they have been taken out for good."""
    call.controller.forget_failed()
    return 204, None


@Route("POST", "/v1/reload", None, (204,))
def reload_site(call: Call) -> tuple[int, Any]:
    """Read the site file again, to add or remove servers, endpoints or VNF types while running."""
    call.node.reload()
    return 204, None


@Route("PUT", "/v1/servers/{name}", Difference, body=schemas.ServerUpdate, query=Preview)
def put_server(call: Call) -> tuple[int, Any]:
    """Drain a server for maintenance, or return it to service."""
    return 200, difference(call.controller.set_drained(call.name, call.body.drained, call.query.dry_run))


@Route("GET", "/v1/nodes", list[schemas.NodeView])
def list_nodes(call: Call) -> tuple[int, Any]:
    """The planned and measured utilization of each physical switch and server."""
    return 200, fabric_views.nodes(call.now)


@Route("GET", "/v1/plan", schemas.PlanView)
def get_plan(call: Call) -> tuple[int, Any]:
    """The plan in force."""
    return 200, tpool.execute(plan_to_json, plan_of(_deployment(call)))


@Route("GET", "/v1/problem", dict[str, Any])
def get_problem(call: Call) -> tuple[int, Any]:
    """The input of the plan in force, as a problem file for `stringer plan`."""
    return 200, tpool.execute(problem_to_json, _deployment(call).problem)


@Route("GET", "/v1/frontier", list[schemas.PlanView])
def get_frontier(call: Call) -> tuple[int, Any]:
    """The menu of plans, fewest servers first. To apply one, set the policy's max_servers to its size."""
    return 200, [plan_to_json(plan) for plan in call.controller.frontier()]


@Route("GET", "/v1/policy", Policy)
def get_policy(call: Call) -> tuple[int, Any]:
    """The objective, the time limit and the other settings in force."""
    return 200, call.now.state.policy


@Route("PUT", "/v1/policy", schemas.PolicyReply, body=Policy, query=Preview)
def put_policy(call: Call) -> tuple[int, Any]:
    """Set the fields given, and keep the others. A new objective takes effect at once."""
    outcome = call.controller.amend_policy(call.body, call.query.dry_run)
    return 200, schemas.PolicyReply(**dict(outcome.after.state.policy), change=difference(outcome))


@Route("GET", "/v1/events", list[schemas.EventView])
def list_events(call: Call) -> tuple[int, Any]:
    """Why the plan changed and what failed, newest first."""
    return 200, [event._asdict() for event in reversed(call.node.journal.events)]


@Route("GET", "/v1/controllers", schemas.Controllers)
def list_controllers(call: Call) -> tuple[int, Any]:
    """The controllers that are running, which of them leads, and what is wrong among them."""
    return 200, controllers(call.node.roster())


def _deployment(call: Call) -> Deployment:
    if not (deployment := call.now.deployment):
        raise NotReady(call.now.obstacles[0])
    return deployment
